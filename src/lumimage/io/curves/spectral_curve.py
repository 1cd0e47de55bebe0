"""Tables of one quantity against wavelength or energy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves.spectral_units import SURELY_NM, nanometres
from lumimage.io.curves.spectrometer import (
    is_auxiliary,
    is_result,
    linear,
    result_columns,
    with_stated_headers,
)
from lumimage.io.tables.given_units import GivenUnits
from lumimage.io.tables.headers import Header
from lumimage.io.tables.numbers import is_quantity, split_unit
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.tables.sheets import SheetChoice, is_listed
from lumimage.io.units import is_unit
from lumimage.model.findings import Findings
from lumimage.settings.spectral import Spectral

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
    path: Path, *names: str, spectral: Spectral | None = None, findings: Findings | None = None
) -> CurveFile:
    """Read the column with one of the ``names``, or else the only one beside the axis, against wavelength.

    ``spectral`` gives the units, column and sheet that the file leaves open. Without ``findings`` to warn in,
    unused rows are an error.
    """
    spectral = spectral or Spectral()
    sheet = SheetChoice(spectral.curve_sheet, "spectral.curve_sheet")
    table = with_stated_headers(read_table(path, sheet, lambda one: bool(_named(one, names))))
    axis, column = _columns(table, names, str(spectral.curve_column or ""))
    given = GivenUnits(spectral.curve_units, "spectral.curve_units")
    table = _with_units(table.data_set(axis, column), axis, column, given)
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


def _named(table: TextTable, names: Sequence[str]) -> list[int]:
    """Find the columns with the first of the names that any has, or else with a name among their words."""
    headers = {i: one for i, one in enumerate(table.headers) if not _is_axis(one) and not is_auxiliary(one)}
    exact = ([i for i, one in headers.items() if one.is_named(name)] for name in names)
    return next(filter(None, exact), [i for i, one in headers.items() if set(one.name.split()) & set(names)])


def _is_axis(header: Header) -> bool:
    return header.is_named(*_WAVELENGTH, *_ENERGY)


def _value_column(table: TextTable, axis: int, names: Sequence[str], choice: str) -> int:
    """Let the user's choice, the names and the units decide which column is meant, and ask if they cannot."""
    headers = table.headers
    others = [i for i in range(len(headers)) if i != axis and not _is_axis(headers[i])]
    others = [i for i in others if any(map(is_quantity, table.texts(i)))] or others
    if not others:
        return axis - 1 if axis else 1  # Reading it says that it is missing.
    left = [i for i in others if is_listed(headers[i].text, choice)]
    left = left or [i for i in _named(table, names) if i in others] or result_columns(table, others) or others
    tests: list[Callable[[Header], bool]] = [
        lambda one: not is_auxiliary(one) and "raw" not in one.name.split(),
        lambda one: not one.is_in("nm", "eV", "s", "K", "V", "A"),
        is_result,
    ]
    for test in tests:
        left = [i for i in left if test(headers[i])] or left
    if left[1:] and (numbered := [i for i in others if is_listed(str(i + 1), choice)]):
        left = numbered
    if left[1:]:
        listing = "; ".join(f"{i + 1}: {headers[i].text or 'no header'}" for i in left[:12])
        tried = f" {choice!r} does not pick one." if choice else ""
        raise table.error(
            f"several columns could be the curve ({listing}). "
            f"Give the header or the number of one as spectral.curve_column.{tried}"
        )
    return left[0]


def _columns(table: TextTable, names: Sequence[str], choice: str) -> tuple[int, int]:
    """Find the columns of the axis and the values. Data sets side by side each have their own axis before them."""
    axis = table.find(*_WAVELENGTH, *_ENERGY) or 0
    column = _value_column(table, axis, names, choice)
    nearer = [i for i in range(axis + 2, column) if _is_axis(table.headers[i])]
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
        return table.headers[column], linear(values, table.headers[column])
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
