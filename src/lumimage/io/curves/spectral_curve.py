"""Tables of one quantity against wavelength or energy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves.spectral_units import SURELY_NM, nanometres
from lumimage.io.tables.given_units import GivenUnits
from lumimage.io.tables.headers import Header
from lumimage.io.tables.numbers import is_blank, split_unit
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.units import is_unit
from lumimage.model.findings import Findings

_WAVELENGTH = ("wavelength", "wavelengths", "lambda", "λ", "wl", "wellenlänge")
_ENERGY = ("energy", "photon energy", "e", "energie")
_ROUNDING = 1e-6  # A table's ends are widened by this fraction, since converting from eV rounds them.


@dataclass(frozen=True, eq=False)
class SpectralCurve:
    wavelength: np.ndarray
    """The wavelengths are in nm, and rise."""
    values: np.ndarray

    def at(self, wavelength: np.ndarray | float) -> np.ndarray:
        """Interpolate the curve linearly at wavelengths in nm. Beyond the table's ends it is NaN."""
        low, high = self.wavelength[0] * (1 - _ROUNDING), self.wavelength[-1] * (1 + _ROUNDING)
        inside = (wavelength >= low) & (wavelength <= high)
        return np.where(inside, np.interp(wavelength, self.wavelength, self.values), np.nan)

    @property
    def span(self) -> str:
        return f"{self.wavelength[0]:.0f} to {self.wavelength[-1]:.0f} nm"


@dataclass(frozen=True, eq=False)
class CurveFile:
    curve: SpectralCurve
    header: Header
    """This is the header of the column of values."""
    on_energy_axis: bool
    table: TextTable


def read_curve(
    path: Path, *names: str, units: str | None = None, findings: Findings | None = None
) -> CurveFile:
    """Read the first column with one of the ``names``, or else the one beside the axis, against wavelength.

    ``units`` is the setting ``spectral.curve_units``. Without ``findings`` to warn in, unused rows are an error.
    """
    table = read_table(path)
    axis, column = _columns(table, names)
    table = _with_units(table.data_set(axis, column), axis, column, GivenUnits(units, "spectral.curve_units"))
    if findings:
        table.report(findings)
    elif table.unused:
        raise InputError(table.notes["unused-rows"])
    header, values = _values(table, column)
    positions, unit = _axis(table, axis)
    if not (positions > 0).all():
        row = table.rows[int(np.argmin(positions > 0))]
        raise table.error(f"{table.title(axis)} must be above 0. Remove the line.", row)
    wavelength = nanometres(positions, unit)
    order = np.argsort(wavelength, kind="stable")
    if (repeated := np.flatnonzero((np.diff(wavelength[order]) == 0) & (np.diff(values[order]) != 0))).size:
        raise table.error(
            "this wavelength has two values. Remove one of them.", table.rows[order[repeated[0] + 1]]
        )
    wavelength, first = np.unique(wavelength, return_index=True)
    if wavelength.size < 2 or not values.max() > 0:
        raise table.error("it needs two or more wavelengths, and a value above 0. Export it whole.")
    return CurveFile(SpectralCurve(wavelength, values[first]), header, unit == "eV", table)


def _columns(table: TextTable, names: Sequence[str]) -> tuple[int, int]:
    """Find the columns of the axis and the values. Data sets side by side each have their own axis before them."""
    axis = table.find(*_WAVELENGTH, *_ENERGY) or 0
    column = next((found for name in names if (found := table.find(name)) not in (None, axis)), None)
    if column is None:
        worded = (
            i for i, one in enumerate(table.headers) if i != axis and set(one.name.split()) & set(names)
        )
        column = next(worded, None)
    if column is None:
        filled = (i for i in range(axis + 1, len(table.headers)) if not all(map(is_blank, table.texts(i))))
        column = next(filled, axis - 1 if axis else 1)
    nearer = [i for i in range(axis + 2, column) if table.headers[i].is_named(*_WAVELENGTH, *_ENERGY)]
    return max(nearer, default=axis), column


def _with_units(table: TextTable, axis: int, column: int, given: GivenUnits) -> TextTable:
    """Apply the given units: one of length or energy to the axis, and any other to the values."""
    headers = list(table.headers)
    for entry in given.entries:
        index = axis if entry.is_in("nm", "eV") else column
        if index < len(headers) and not is_unit(headers[index].unit or ""):
            headers[index] = replace(headers[index], unit=entry.unit)
    return replace(table, headers=headers, units_setting=given.setting)


def _values(table: TextTable, column: int) -> tuple[Header, np.ndarray]:
    """Read a column with its header, to which a unit in the cells is moved, as from Excel's "90.5%"."""
    first = table.texts(column)[0] if column < len(table.headers) and table.rows else ""
    unit = split_unit(first)[1]
    if not (unit and is_unit(unit)):
        values = table.numbers(column)
        return table.headers[column], values
    return replace(table.headers[column], unit=unit), table.numbers(column, unit)


def _axis(table: TextTable, column: int) -> tuple[np.ndarray, str]:
    header = table.headers[column]
    if header.unit:
        unit = "eV" if header.is_in("eV") else "nm"
        return table.numbers(column, unit), unit
    positions = table.numbers(column)
    if header.is_named(*_ENERGY) and positions.max() < SURELY_NM:
        return positions, "eV"
    if positions.min() > SURELY_NM and not header.is_named(*_ENERGY):
        return positions, "nm"
    if header.is_named(*_WAVELENGTH) and positions.min() > 0.1 and positions.max() < SURELY_NM:
        return positions, "um"
    raise table.error(
        f"{table.title(column)} runs from {positions.min():g} to {positions.max():g}, which could be µm or eV. "
        "State the unit in a header, as in 'Wavelength (um)' or 'Energy (eV)', or set spectral.curve_units."
    )
