"""Spectra in text files: one, one per column, or a point-scanned map."""

import re
from collections.abc import Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lumimage.io.curves.luqy import is_luqy, luqy_header
from lumimage.io.curves.scan_grid import grid_of
from lumimage.io.tables.headers import Header
from lumimage.io.tables.numbers import is_number, parse_number, split_unit
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.tables.rows import SPACES, Row
from lumimage.io.units import conversion, convert, is_unit
from lumimage.model.source import ArraySource, Source
from lumimage.settings import Settings

AxisUnit = Literal["nm", "um", "eV"]

_FEWEST_BANDS = 3
_AXIS_NAME = re.compile(r"wavel|wellenl|lambda|λ|energ|^(wl|e|nm|um|μm|ev)$")
_OTHER_AXIS = re.compile(r"wave ?number|raman|frequency|^(time|delay|voltage|voc|temperature|pixels?)$")
_NOT_A_SPECTRUM = re.compile(
    r"\b(dark|background|bg|error|err|sigma|std|stdev|uncertainty|noise|pixel|index|row|column|frame|roi)\b"
)
_LIGHT = re.compile(r"(?i:photon|watt|\bph\b)|(?<![A-Za-z])[mµμunpk]?W(?![a-z]{3})|(?i:\b[mµμunp]?w\b)")


def open_spectra(path: Path, settings: Settings) -> Source:
    """Reads the whole file. The axis and the units stay as the file gives them."""
    table = read_table(path)
    bands = _map_axis_row(table)
    return _read_map(table, bands) if bands else _read_columns(table)


def _read_columns(table: TextTable) -> Source:
    axis_column = _axis_column(table)
    columns, unit, notes = _spectrum_columns(table, axis_column)
    values = table.matrix([axis_column, *columns])
    axis, axis_unit = _axis(table, values[:, 0], _axis_unit(table, table.headers[axis_column]), table.rows)
    _refuse_further_axes(table, columns, values)
    header: tuple[dict[str, float], ...] = _exposures(table, len(columns))
    if conversion(table.headers[columns[0]].unit or "", "counts/s") == (1, 0):
        header = ({"exposure_s": 1.0},) * len(columns)  # already divided by the exposure
    if is_luqy(table):
        header, luqy_notes = luqy_header(table, len(columns))
        notes |= luqy_notes
    data = values[:, 1:].T[:, None, None, :]
    return _source(table, data, axis=axis, axis_unit=axis_unit, unit=unit, header=header, notes=notes)


def _axis_column(table: TextTable) -> int:
    named = [index for index, header in enumerate(table.headers) if _is_axis(header)]
    if not named and _OTHER_AXIS.search(table.headers[0].name):
        raise table.error(
            f"its first column is {table.headers[0].text!r}, so it is not a spectrum that can be read. "
            "Export it against wavelength or photon energy."
        )
    return named[0] if named else 0


def _is_axis(header: Header) -> bool:
    return bool(_AXIS_NAME.search(header.name)) and not _LIGHT.search(header.unit or "")


def _spectrum_columns(table: TextTable, axis: int) -> tuple[list[int], str | None, dict[str, str]]:
    """The columns that are spectra, their unit if they are calibrated, and notes on the others."""
    headers = list(table.headers)
    for index in range(axis + 2, len(headers)):
        # One header may stand over several columns.
        headers[index] = headers[index] if headers[index].text else headers[index - 1]
    after = range(axis + 1, len(headers)) or [index for index in range(axis) if headers[index].text]
    first = [*table.rows[0].cells, *[""] * len(headers)]
    numeric = [index for index in after if is_number(first[index]) or any(map(is_number, table.texts(index)))]
    others = [index for index in numeric if not _is_axis(headers[index])]
    spectra = [index for index in others if not _NOT_A_SPECTRUM.search(headers[index].name)] or others
    if not spectra:
        raise table.error("it has no column of intensities after the axis. A spectrum needs both.")
    calibrated = [index for index in spectra if _light_unit(headers[index])]
    unit = _light_unit(headers[calibrated[0]]) if calibrated else None
    chosen = [index for index in calibrated if _light_unit(headers[index]) == unit] or spectra
    left = [table.title(index) for index in others if index not in chosen]
    notes = {}
    if left and not is_luqy(table):
        notes["unused-column"] = (
            f"In {table.path.name}, {', '.join(left[:5])} is not read as a spectrum. "
            "To use a dark spectrum, save it as a file of its own and list it in the frame table."
        )
    return chosen, unit, notes


def _light_unit(header: Header) -> str | None:
    unit = header.unit or (header.text if "/" in header.text and is_unit(header.text) else "")
    if any(conversion(unit, flux) for flux in ("1/(s m2 nm)", "1/(s m2 eV)", "W/(m2 nm)", "W/(m2 eV)")):
        return unit
    # In "PL (5 mW)" and "PL_5_mW" the power names the excitation.
    excitation = re.fullmatch(r"[\d.,]+ ?\w+(/c?m\^?[2²])?", unit) or re.search(r"\d$", header.name)
    return unit if _LIGHT.search(unit) and not excitation else None


def _refuse_further_axes(table: TextTable, columns: Sequence[int], values: np.ndarray) -> None:
    """Pairs of columns, each with its own axis, can be read only where the axes are the same."""
    axis = _axis_column(table)
    for column in range(axis + 1, max(columns)):
        header = table.headers[column]
        alike = _is_axis(header) and header.unit == table.headers[axis].unit
        if alike and not np.allclose(table.matrix([column])[:, 0], values[:, 0], rtol=1e-6):
            raise table.error(
                f"{table.title(column)} is a second axis that differs from the first. Save one file for each."
            )
    for column, spectrum in zip(columns, values.T[1:], strict=True):
        if np.array_equal(spectrum, values[:, 0]):
            raise table.error(f"{table.title(column)} repeats the axis. Remove it, or head it 'wavelength'.")


def _exposures(table: TextTable, pages: int) -> tuple[dict[str, float], ...]:
    names = ("exposure", "exposure time", "integration time", "acq time")
    for _, header, cells in table.labelled_lines():
        unit = header.unit or split_unit(cells[0])[1]
        readable = all(is_number(split_unit(cell)[0]) for cell in cells) and len(cells) in (1, pages)
        if header.is_named(*names) and unit and conversion(unit, "s") and readable:
            seconds = table.stated(header.name, unit="s")
            if min(seconds) > 0:
                return tuple({"exposure_s": value} for value in seconds * (pages // len(seconds)))
    return ()


def _axis_unit(table: TextTable, header: Header | None) -> str | None:
    if header and header.unit:
        return header.unit
    if header and header.name in ("nm", "um", "μm", "ev"):
        return header.name
    for row in table.preamble:
        # Horiba's LabSpec
        if found := re.match(r"#AxisUnit\[1\]=\s*(\S+)", row.text):
            return found[1]
    return None


def _axis(
    table: TextTable, axis: np.ndarray, unit: str | None, rows: Sequence[Row]
) -> tuple[np.ndarray, AxisUnit | None]:
    if len(axis) < _FEWEST_BANDS:
        raise table.error(f"it has {len(axis)} wavelength(s), too few for a spectrum. Export it whole.")
    if len(bad := np.flatnonzero(~(axis > 0))):
        raise table.error(
            "the wavelength or energy is missing or not above 0. The first column must be the spectral axis.",
            rows[bad[0]],
        )
    steps = np.sign(np.diff(axis))
    if len(bad := np.flatnonzero((steps == 0) | (steps != np.sign(steps.sum())))):
        raise table.error(
            f"the spectral axis repeats or turns back at {axis[bad[0] + 1]:g}. "
            "Give each wavelength once and in order, with each spectrum in its own column.",
            rows[bad[0] + 1],
        )
    if unit is None:
        return axis, None
    known: tuple[AxisUnit, ...] = ("nm", "um", "eV")
    for name in known:
        if convert(1.0, unit, name) == 1:
            return axis, name
    for name in known:
        if found := conversion(unit, name):
            with np.errstate(over="ignore"):
                return axis * found[0], name
    raise table.error(
        f"the axis is in {unit!r}, which is no wavelength or energy. Export it in nm, µm or eV."
    )


def _map_axis_row(table: TextTable) -> Row | None:
    """A map has its wavelengths in a row, above all columns but the one or two of the position."""
    row = next((row for row in reversed(table.preamble) if not row.is_comment), None)
    if row is None:
        return None
    cells = row.cells
    labels = list(takewhile(lambda cell: not is_number(cell), cells))
    bands = len(cells) - len(labels)
    if bands < _FEWEST_BANDS or not all(map(is_number, cells[len(labels) :])):
        return None
    positions = len(table.headers) - bands
    aligned = len(labels) == positions or (not labels and row.delimiter == SPACES)
    # With one column before the numbers, it could as well be spectra in columns that numbers head.
    line_scan = positions == 1 and not any(labels) and bands > len(table.rows)
    in_columns = any(_is_axis(header) for header in table.headers[:2])
    return row if aligned and (positions == 2 or line_scan) and not in_columns else None


def _read_map(table: TextTable, axis_row: Row) -> Source:
    try:
        bands = np.array([parse_number(cell, table.marks) for cell in axis_row.cells if is_number(cell)])
    except ValueError as error:
        raise table.error(str(error), axis_row) from None
    axis, axis_unit = _axis(table, bands, _axis_unit(table, None), [axis_row] * len(bands))
    values = table.matrix(range(len(table.headers)))
    grid = grid_of(table, values[:, : -len(axis)], len(axis))
    cube = np.full((1, *grid.shape, len(axis)), np.nan)
    cube[0, grid.rows, grid.columns] = values[:, -len(axis) :]
    return _source(
        table,
        cube,
        axis=axis,
        axis_unit=axis_unit,
        pixel_size_um=grid.pixel_size_um,
        header=_exposures(table, 1),
        notes=grid.notes,
    )


def _source(table: TextTable, data: np.ndarray, **described: Any) -> Source:
    # Photon fluxes per joule lie beyond float32.
    data = np.ascontiguousarray(data, dtype=np.float64)
    data.flags.writeable = False
    return ArraySource(
        path=table.path,
        pages=len(data),
        shape=data.shape[1:],
        dtype=data.dtype,
        data=data,
        partial_reads=True,
        **described,
    )
