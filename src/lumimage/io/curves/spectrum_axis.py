"""The spectral axis of a text file: which column holds it, and in what unit."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from lumimage.io.curves.spectral_units import LIGHT_UNIT, SURELY_NM
from lumimage.io.curves.text_image import IMAGE_CURE, SMALLEST_SIDE
from lumimage.io.tables.headers import Header
from lumimage.io.tables.reader import TextTable
from lumimage.io.tables.rows import Row
from lumimage.io.units import conversion, convert
from lumimage.settings import Settings

FEWEST_BANDS = 3
_WAVELENGTH = re.compile(r"wave ?l|wellenl|lambda|λ|^wl$")
_OF_LIGHT = re.compile(rf"{_WAVELENGTH.pattern}|energ|^(e|nm|um|μm|ev)$")
_SHIFT = re.compile(r"raman ?shift|^shift$|^rel\b")
_PER_CM = re.compile(rf"{_SHIFT.pattern}|wave ?number|wellenzahl|^wave$|^cm ?1$|^1 cm$")
_OTHER_AXIS = re.compile(r"frequency|^(time|delay|voltage|voc|temperature|pixels?)$")
_STATED_UNIT = re.compile(r'(?:#AxisUnit\[1\]|(?i:#?XAxis ?Unit)|##XUNITS)[\s=;,|"]+((?:rel\. )?[^\s_;,|"]+)')
"""This matches the axis unit as Horiba's LabSpec, WITec and JCAMP-DX write it."""
_IN_CM = ("raman", "wavenumber", "1/cm")
_OPTICAL_NM = (150.0, 3000.0)  # A column named wavelength that has no unit is taken as nm only in this range.
_SILICON_DETECTOR_NM = (300.0, 1100.0)  # An axis headed "Wave" within this range may well be in nm.
_LARGEST_SURE_SHIFT = 5000.0
"""An axis below this many 1/cm is a Raman shift: as a wavenumber it is past 2 µm, and a Raman detector's range."""


def is_axis(header: Header) -> bool:
    named = _OF_LIGHT.search(header.name) or _PER_CM.search(header.name) or _is_per_cm(header.unit)
    return bool(named) and not LIGHT_UNIT.search(header.unit or "")


def axis_column(table: TextTable) -> int:
    """Find the axis column, preferring wavelengths and energies to wavenumbers. With none named, it is the first."""
    named = [index for index, header in enumerate(table.headers) if is_axis(header)]
    if not named and _OTHER_AXIS.search(table.headers[0].name):
        raise table.error(
            f"its first column is {table.headers[0].text!r}, so it is not a spectrum that can be read. "
            "Export it against wavelength or photon energy."
        )
    return min(named, key=lambda index: not _OF_LIGHT.search(table.headers[index].name), default=0)


def axis_fields(
    table: TextTable, axis: np.ndarray, header: Header, rows: Sequence[Row], settings: Settings
) -> dict[str, Any]:
    """Give a source's ``axis``, ``axis_unit`` and ``laser_nm``. ``rows`` has each value's line, for messages."""
    if len(axis) < FEWEST_BANDS:
        raise table.error(f"it has {len(axis)} wavelength(s), too few for a spectrum. Export it whole.")
    laser = _stated_laser(table)
    factor, unit = _unit(table, axis, header, settings)
    if unit == "1/cm" and laser and axis.max() < _LARGEST_SURE_SHIFT:
        unit = "raman"
    _check(table, axis, rows, may_be_shift=unit in _IN_CM or settings.spectral.axis == "raman")
    with np.errstate(over="ignore"):
        return {"axis": axis * factor, "axis_unit": unit, "laser_nm": laser}


def _check(table: TextTable, axis: np.ndarray, rows: Sequence[Row], may_be_shift: bool) -> None:
    picture = f" {IMAGE_CURE}" if len(table.headers) >= SMALLEST_SIDE else ""
    if len(bad := np.flatnonzero(np.isnan(axis) if may_be_shift else ~(axis > 0))):
        raise table.error(
            "the wavelength or energy is missing or not above 0. The first column must be the spectral axis. "
            f'For a Raman shift, set spectral.axis = "raman".{picture}',
            rows[bad[0]],
        )
    steps = np.sign(np.diff(axis))
    if len(bad := np.flatnonzero((steps == 0) | (steps != np.sign(steps.sum())))):
        raise table.error(
            f"the spectral axis repeats or turns back at {axis[bad[0] + 1]:g}. "
            f"Give each wavelength once and in order, with each spectrum in its own column.{picture}",
            rows[bad[0] + 1],
        )


def _unit(table: TextTable, axis: np.ndarray, header: Header, settings: Settings) -> tuple[float, str | None]:
    """Return a factor for the axis values, and their unit once it is applied."""
    written = _written_unit(table, header)
    if _is_per_cm(written) or (written is None and _PER_CM.search(header.name)):
        if _SHIFT.search(header.name) or re.match("rel", written or "", re.IGNORECASE):
            return 1.0, "raman"
        # Renishaw's WiRE heads its axis "Wave" in any unit, and most often that is a Raman shift.
        other_unit = axis.max() < SURELY_NM or _lies_in(axis, _SILICON_DETECTOR_NM)
        return 1.0, None if header.name == "wave" and not written and other_unit else "1/cm"
    if written is None:
        return 1.0, "nm" if _WAVELENGTH.search(header.name) and _lies_in(axis, _OPTICAL_NM) else None
    known = [name for name in ("nm", "um", "eV") if conversion(written, name)]
    for name in sorted(known, key=lambda name: convert(1.0, written, name) != 1):
        return convert(1.0, written, name) or 1.0, name
    if settings.spectral.axis:
        return 1.0, None
    raise table.error(
        f"the axis is in {written!r}, which is no wavelength or energy. Export it in nm, µm or eV, "
        "or give its unit with spectral.axis."
    )


def _written_unit(table: TextTable, header: Header) -> str | None:
    if header.unit:
        return header.unit
    if header.name in ("nm", "um", "μm", "ev"):
        return header.name
    stated = (_STATED_UNIT.match(row.text.lstrip('"')) for row in table.preamble)
    return next((found[1].replace("1/CM", "1/cm") for found in stated if found), None)


def _is_per_cm(unit: str | None) -> bool:
    return conversion(re.sub(r"(?i)^rel\w*\.? *", "", unit or ""), "1/cm") == (1, 0)


def _lies_in(axis: np.ndarray, limits: tuple[float, float]) -> bool:
    return bool(limits[0] <= axis.min() and axis.max() <= limits[1])


def _stated_laser(table: TextTable) -> float | None:
    for _, header, cells in table.labelled_lines():
        if header.is_named("laser", "laser wavelength", "excitation wavelength", "exc wavelength"):
            found = re.match(r"(\d{3,4}(?:[.,]\d+)?) ?(nm)?", cells[0])
            if found and (found[2] or header.unit == "nm") and float(found[1].replace(",", ".")) >= 100:
                return float(found[1].replace(",", "."))
    return None
