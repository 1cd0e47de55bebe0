"""Spectra in text files: one, one per column, or a point-scanned map."""

import re
from collections.abc import Iterable
from dataclasses import replace
from itertools import compress, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.io.curves.luqy import is_luqy, luqy_header
from lumimage.io.curves.scan_grid import scan_cube
from lumimage.io.curves.spectral_units import LIGHT_UNIT
from lumimage.io.curves.spectrometer import (
    is_auxiliary,
    linear,
    ratio_in,
    result_columns,
    with_stated_headers,
)
from lumimage.io.curves.spectrum_axis import FEWEST_BANDS, axis_column, axis_fields, is_axis
from lumimage.io.curves.text_image import counts_pixels, open_image
from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.numbers import decimal_marks, is_number, parse_number, parse_quantity
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.tables.rows import SPACES, Row
from lumimage.io.tables.sheets import SheetChoice
from lumimage.io.units import conversion, is_unit, repaired
from lumimage.model.source import ArraySource, Source
from lumimage.settings import Settings

_SERIAL_NUMBER = re.compile(r"\s*\([^)]*\d[^)]*\)$")


def open_spectra(path: Path, settings: Settings) -> Source:
    """Open a text file as spectra, a map of them, or a picture. The axis and units stay as the file gives them."""
    sheet = SheetChoice(settings.frames.sheet, "frames.sheet")
    table = with_stated_headers(read_table(path, sheet, lambda one: any(map(is_axis, one.headers))))
    if settings.frames.text != "image" and (bands := _map_axis_row(table)):
        return _read_map(table, bands, settings)
    return open_image(table, settings, _exposures(table, 1)) or _read_columns(table, settings)


def _read_columns(table: TextTable, settings: Settings) -> Source:
    axis = axis_column(table)
    columns, unit, notes = _spectrum_columns(table, axis, settings.frames.dataset)
    table, values, columns = _on_one_axis(table, axis, columns, notes)
    bands = _bands_per_spectrum(table, axis, values)
    fields = axis_fields(table, values[:bands, 0], table.headers[axis], table.rows, settings)
    own = [linear(one, table.headers[column]) for one, column in zip(values[:, 1:].T, columns, strict=True)]
    spectra = np.reshape(own, (-1, bands))
    if ratio := ratio_in(table, table.headers[columns[0]]):
        notes["not-emission"] = (
            f"{table.path.name} holds {ratio}, and is analysed as if it were luminescence."
        )
    if bands < len(values) and all(header.is_named("x", "y") for header in table.headers[:axis]):
        starts = replace(table, rows=table.rows[::bands])
        return _scan(starts, starts.matrix(range(axis)), spectra, unit=unit, **fields)
    header: tuple[dict[str, float], ...] = _exposures(table, len(spectra))
    if conversion(table.headers[columns[0]].unit or "", "counts/s") == (1, 0):
        header = ({"exposure_s": 1.0},) * len(spectra)  # already divided by the exposure
    if is_luqy(table):
        header, luqy_notes = luqy_header(table, len(spectra))
        notes |= luqy_notes
    counts = _raw_counts(table) if unit and len(spectra) == 1 else None
    data = spectra[:, None, None, :]
    return _source(table, data, notes, unit=unit, header=header, counts=counts, **fields)


def _spectrum_columns(
    table: TextTable, axis: int, choice: str | None
) -> tuple[list[int], str | None, dict[str, str]]:
    """Find the columns that are spectra, their unit if they are calibrated, and warnings about the others."""
    headers = list(table.headers)
    for index in range(axis + 2, len(headers)):
        # One header may stand over several columns.
        headers[index] = headers[index] if headers[index].text else headers[index - 1]
    first = [*table.rows[0].cells, *[""] * len(headers)]

    def with_numbers(columns: Iterable[int]) -> list[int]:
        return [i for i in columns if is_number(first[i]) or any(map(is_number, table.texts(i)))]

    before = (index for index in range(axis) if headers[index].text)
    numeric = with_numbers(range(axis + 1, len(headers))) or with_numbers(before)
    others = [index for index in numeric if not is_axis(headers[index])]
    if choice and (picked := [i for i in others if choice in (table.headers[i].text, str(i + 1))]):
        return picked[:1], _light_unit(headers[picked[0]]), {}
    if result := result_columns(table, others):
        return result, _light_unit(headers[result[0]]), _about_result(table, result[0])
    spectra = [i for i in others if not is_auxiliary(headers[i]) and not headers[i].is_named("raw")] or others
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


def _about_result(table: TextTable, column: int) -> dict[str, str]:
    if not table.headers[column].is_named("sample"):
        return {}
    return {
        "unused-column": f"{table.path.name} has no column of results, so {table.title(column)} is read, and its "
        "dark is not subtracted. To use it, export the spectrum corrected for the dark."
    }


def _light_unit(header: Header) -> str | None:
    unit = header.unit or (header.text if "/" in header.text and is_unit(header.text) else "")
    if any(conversion(unit, flux) for flux in ("1/(s m2 nm)", "1/(s m2 eV)", "W/(m2 nm)", "W/(m2 eV)")):
        return unit
    # In "PL (5 mW)" and "PL_5_mW" the power names the excitation.
    excitation = re.fullmatch(r"[\d.,]+ ?\w+(/c?m\^?[2²])?", unit) or re.search(r"\d$", header.name)
    return unit if LIGHT_UNIT.search(repaired(unit)) and not excitation else None


def _is_another_axis(header: Header, axis: Header) -> bool:
    """Say whether a column is the axis of another data set, and not the same axis in another unit."""
    names = {one.name.rstrip("0123456789 ") for one in (header, axis)}
    return is_axis(header) and header.unit == axis.unit and bool(axis.unit or len(names) == 1)


def _on_one_axis(
    table: TextTable, axis: int, columns: list[int], notes: dict[str, str]
) -> tuple[TextTable, np.ndarray, list[int]]:
    """Return the rows that hold spectra, their values with the axis first, and the columns that were used.

    Spectra side by side may each have an axis before them, and differ in length, if the axes agree.
    """
    axes = [
        i for i in range(axis + 1, max(columns)) if _is_another_axis(table.headers[i], table.headers[axis])
    ]
    axes = [max((i for i in axes if i < columns[0]), default=axis), *(i for i in axes if i > columns[0])]
    positions, values = np.split(table.matrix([*axes, *columns]), [len(axes)], axis=1)
    merged = np.fmax.reduce(positions, axis=1)
    if (differs := (abs(positions - merged[:, None]) > 1e-6 * abs(merged[:, None])).any(axis=0)).any():
        raise table.error(
            f"{table.title(axes[max(1, int(differs.argmax()))])} is a second axis that differs from the first. "
            "Save one file for each, or set frames.dataset to the header or number of one spectrum's column."
        )
    for column, spectrum in zip(columns, values.T, strict=True):
        if (both := np.isfinite(spectrum + merged)).any() and np.array_equal(spectrum[both], merged[both]):
            raise table.error(f"{table.title(column)} repeats the axis. Remove it, or head it 'wavelength'.")
    # A column that goes on for rows where the axis has ended belongs to another data set.
    own = np.isnan(values[np.isnan(merged)]).all(axis=0)
    if own.any() and not own.all():
        titles = ", ".join(table.title(column) for column in compress(columns, ~own))
        notes["unused-column"] = (
            f"In {table.path.name}, {titles} is not read: it has values where the axis has none."
        )
        values, columns = values[:, own], list(compress(columns, own))
    if not (used := np.isfinite(merged) | np.isfinite(values).any(axis=1)).all():
        table = replace(table, rows=list(compress(table.rows, used)))
    return table, np.column_stack([merged, values])[used], columns


def _bands_per_spectrum(table: TextTable, axis: int, values: np.ndarray) -> int:
    """Count the rows of one spectrum, since maps and series may list one spectrum below the other."""
    again = np.flatnonzero(values[:, 0] == values[:1, 0])
    if not axis or values.shape[1] > 2 or again.size < 2 or again[1] < FEWEST_BANDS:
        return len(values)
    bands = int(again[1])
    differs = np.flatnonzero(values[bands:, 0] != values[:-bands, 0])
    if differs.size or len(values) % bands:
        row = table.rows[differs[0] + bands if differs.size else -1]
        raise table.error(
            "this spectrum is cut off, or has other wavelengths than the first. Export it again.", row
        )
    return bands


def _raw_counts(table: TextTable) -> np.ndarray | None:
    in_counts = [
        index
        for index, header in enumerate(table.headers)
        if header.is_in("counts") and not is_auxiliary(header)
    ]
    return table.matrix(in_counts).T if len(in_counts) == 1 else None


def _exposures(table: TextTable, pages: int) -> tuple[dict[str, float], ...]:
    names = ("exposure", "exposure time", "integration time", "acq time")
    for _, header, written in table.labelled_lines():
        # SpectraSuite adds the spectrometer's serial number: "100000 (USB2+H1)".
        cells = [cell for cell in (_SERIAL_NUMBER.sub("", cell) for cell in written) if cell]
        if not header.is_named(*names) or len(cells) not in (1, pages):
            continue
        try:
            marks = decimal_marks(cells) or table.marks
            seconds = [parse_quantity(cell, header, "s", None, marks) for cell in cells]
        except ValueError:
            continue
        if all(value > 0 for value in seconds):
            return tuple({"exposure_s": value} for value in seconds * (pages // len(seconds)))
    return ()


def _map_axis_row(table: TextTable) -> Row | None:
    """Find the row of a map's wavelengths, which stands above all columns but the one or two of the position."""
    row = next((row for row in reversed(table.preamble) if not row.is_comment), None)
    if row is None:
        return None
    cells = row.cells
    labels = list(takewhile(lambda cell: not is_number(cell), cells))
    bands = len(cells) - len(labels)
    if bands < FEWEST_BANDS or counts_pixels(cells[-bands:]) or not all(map(is_number, cells[-bands:])):
        return None
    positions = len(table.headers) - bands
    aligned = len(labels) == positions or (not labels and row.delimiter == SPACES)
    # With one column before the numbers, it could as well be spectra in columns that numbers head.
    line_scan = positions == 1 and not any(labels) and bands > len(table.rows)
    in_columns = any(is_axis(header) for header in table.headers[:2])
    return row if aligned and (positions == 2 or line_scan) and not in_columns else None


def _read_map(table: TextTable, axis_row: Row, settings: Settings) -> Source:
    try:
        bands = np.array([parse_number(cell, table.marks) for cell in axis_row.cells if is_number(cell)])
    except ValueError as error:
        raise table.error(str(error), axis_row) from None
    fields = axis_fields(table, bands, parse_header(""), [axis_row] * len(bands), settings)
    positions, spectra = np.split(table.matrix(range(len(table.headers))), [-len(bands)], axis=1)
    table = replace(table, unused=[row for row in table.unused if row is not axis_row])
    return _scan(table, positions, spectra, **fields)


def _scan(table: TextTable, positions: np.ndarray, spectra: np.ndarray, **described: Any) -> Source:
    """Make the source of a point scan, whose table has a row for each spectrum."""
    cube, size_um, notes = scan_cube(table, positions, spectra)
    return _source(table, cube[None], notes, pixel_size_um=size_um, header=_exposures(table, 1), **described)


def _source(table: TextTable, data: np.ndarray, notes: dict[str, str], **described: Any) -> Source:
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
        notes=table.notes | notes,
        **described,
    )
