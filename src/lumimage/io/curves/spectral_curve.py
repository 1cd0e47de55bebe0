"""Tables of one quantity against wavelength or energy."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumimage.io.curves.spectral_units import SURELY_NM, nanometres
from lumimage.io.tables.headers import Header
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.units import conversion

_WAVELENGTH = ("wavelength", "wavelengths", "lambda", "λ", "wl", "wellenlänge")
_ENERGY = ("energy", "photon energy", "e", "energie")
_SLACK = 1e-6


@dataclass(frozen=True, eq=False)
class Curve:
    wavelength: np.ndarray
    """In nm, rising."""
    values: np.ndarray

    def at(self, wavelength: np.ndarray | float) -> np.ndarray:
        """Interpolated, and NaN beyond the table's ends."""
        inside = (wavelength >= self.wavelength[0] * (1 - _SLACK)) & (
            wavelength <= self.wavelength[-1] * (1 + _SLACK)
        )
        return np.where(inside, np.interp(wavelength, self.wavelength, self.values), np.nan)

    @property
    def span(self) -> str:
        return f"{self.wavelength[0]:.0f} to {self.wavelength[-1]:.0f} nm"


@dataclass(frozen=True, eq=False)
class CurveFile:
    curve: Curve
    header: Header
    """Of the values."""
    on_energy_axis: bool
    table: TextTable


def read_curve(path: Path, *names: str) -> CurveFile:
    """The axis, and the first column with one of the ``names`` or else the one beside the axis."""
    table = read_table(path)
    axis = table.find(*_WAVELENGTH, *_ENERGY) or 0
    column = next((found for name in names if (found := table.find(name)) not in (None, axis)), None)
    if column is None:
        column = axis + 1 if axis == 0 or axis + 1 < len(table.headers) else axis - 1
    values = table.numbers(column)
    positions, unit = _axis(table, axis)
    if not (positions > 0).all():
        row = table.rows[int(np.argmin(positions > 0))]
        raise table.error(f"{table.title(axis)} must be above 0. Remove the line.", row)
    wavelength = nanometres(positions, unit)
    order = np.argsort(wavelength, kind="stable")
    if (twins := np.flatnonzero((np.diff(wavelength[order]) == 0) & (np.diff(values[order]) != 0))).size:
        raise table.error(
            "this wavelength has two values. Remove one of them.", table.rows[order[twins[0] + 1]]
        )
    wavelength, first = np.unique(wavelength, return_index=True)
    if wavelength.size < 2 or not values.max() > 0:
        raise table.error("it needs two or more wavelengths, and a value above 0. Export it whole.")
    return CurveFile(Curve(wavelength, values[first]), table.headers[column], unit == "eV", table)


def _axis(table: TextTable, column: int) -> tuple[np.ndarray, str]:
    header = table.headers[column]
    if header.unit:
        unit = "eV" if conversion(header.unit, "eV") else "nm"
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
        "State the unit in a header, as in 'Wavelength (um)' or 'Energy (eV)'."
    )
