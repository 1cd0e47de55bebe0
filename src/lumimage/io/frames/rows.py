"""Turns the rows of a frame table into frames."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.io.frames.columns import COLUMNS, CONDITIONS, assign_columns, kind_of, with_given_units
from lumimage.io.frames.file_names import FileFinder
from lumimage.io.frames.gains import gain_columns
from lumimage.io.frames.headers import with_header_conditions
from lumimage.io.frames.times import header_time, table_times, time_columns
from lumimage.io.frames.unfilled import LOGGED, set_unfilled_aside
from lumimage.io.tables.numbers import is_blank, split_unit
from lumimage.io.tables.reader import TextTable
from lumimage.io.tables.rows import WORKBOOK, Row, line_ranges, split
from lumimage.io.units import conversion
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame, Kind
from lumimage.model.source import Source
from lumimage.model.verdicts import EVERY_MAP
from lumimage.physics.constants import HC_EV_NM, ONE_SUN_MW_CM2
from lumimage.settings import Settings

_POSITIVE = ("exposure_s", "temperature_K", "wavelength_nm")


@dataclass(frozen=True)
class Entry:
    """One row of a frame table, checked but with its file not yet opened."""

    row: Row
    name: str
    page: int | None
    fields: Mapping[str, Any]
    """These are keyword arguments of ``Frame``."""

    @property
    def is_signal(self) -> bool:
        return self.fields.get("kind", "signal") == "signal"


def frames_of_table(table: TextTable, folder: Path, settings: Settings, findings: Findings) -> list[Frame]:
    finder = FileFinder(folder)
    sources: dict[Path, Source] = {}
    listed = []
    for entry in entries_of(table, settings, findings):
        path = finder.find(entry.name)
        if path is None:
            raise table.error(
                f"the file '{entry.name}' does not exist in {folder}. {finder.cure(entry.name)}", entry.row
            )
        if path not in sources:
            sources[path] = _opened(path, settings, table, entry.row)
        listed.append((entry, sources[path]))
    _check_reuse(table, listed, findings)
    _check_short_rows(table, [entry for entry, _ in listed], findings)
    frames = [frame for entry, source in listed for frame in _frames_of_entry(table, entry, source)]
    return with_header_conditions(frames, findings)


def _frames_of_entry(table: TextTable, entry: Entry, source: Source) -> list[Frame]:
    pages = _pages(table, entry, source)
    frames = [Frame(source=source, page=page, row=entry.row.line or None, **entry.fields) for page in pages]
    # The time of a row that stands for a stack is that of its first page.
    start, delays = frames[0].time_s, [header_time(frame) - header_time(frames[0]) for frame in frames]
    if start is None or not np.isfinite(delays).all():
        return frames
    return [replace(frame, time_s=start + delay) for frame, delay in zip(frames, delays, strict=True)]


def entries_of(table: TextTable, settings: Settings, findings: Findings) -> Iterator[Entry]:
    table = with_given_units(table, settings.frames.units)
    _report_unused(table, findings)
    assigned = assign_columns(table, findings)
    if not table.rows:
        raise table.error("it has a header but no rows. Add a row for each frame.")
    table, unfilled = set_unfilled_aside(table, assigned, LOGGED if settings.frames.log else ())
    texts = {field: table.texts(column) for field, column in assigned.items()}
    numeric = [field for field in (*CONDITIONS, "page") if field in assigned]
    numbers = {field: _numbers(table, field, assigned[field], findings) for field in numeric}
    numbers["time_s"] = _times(table, settings)
    kinds = texts.get("kind", [""] * len(table.rows))
    signal = np.array([is_blank(cell) or kind_of(cell) == "signal" for cell in kinds])
    suns = np.array(numbers.get("suns", [None] * signal.size), float)
    free = [column for column in range(len(table.headers)) if column not in assigned.values()]
    gains = gain_columns(table, free, signal, suns, settings, findings)
    numbers |= {
        field: [None if np.isnan(one) else float(one) for one in own] for field, own in gains.values()
    }
    extra = {
        name: table.texts(column)
        for column, name in enumerate(column_names(table))
        if column in free and column not in gains
    }
    for index, row in enumerate(table.rows):
        if not texts["file"][index]:
            raise table.error("the 'file' cell is empty. Name the frame's file, or remove the row.", row)
        fields: dict[str, Any] = {
            field: values[index] for field, values in numbers.items() if values[index] is not None
        }
        fields["extra"] = {name: cells[index] for name, cells in extra.items() if cells[index]}
        fields["extra"] |= unfilled[index]
        if "kind" in texts:
            fields["kind"] = _kind(table, row, texts["kind"][index])
        if "point" in texts and not is_blank(texts["point"][index]):
            fields["point"] = texts["point"][index]
        yield Entry(row, texts["file"][index], fields.pop("page", None), fields)


def column_names(table: TextTable) -> list[str]:
    """Return the headers as written, made unique."""
    names: list[str] = []
    for number, header in enumerate(table.headers, 1):
        is_unique = header.text and header.text not in names
        names.append(header.text if is_unique else f"{header.text} column {number}".strip())
    return names


def _report_unused(table: TextTable, findings: Findings) -> None:
    if commented := [row for row in table.unused if row.is_comment]:
        findings.assume(f"Frames that {table.path.name} comments out are not used: {line_ranges(commented)}.")
    replace(table, unused=[row for row in table.unused if not row.is_comment]).report(findings)


def _numbers(table: TextTable, field: str, column: int, findings: Findings) -> list[float | int | None]:
    values = _in_field_unit(table, field, column, findings)
    is_integer = not COLUMNS[field].units
    for row, cell, value in zip(table.rows, table.texts(column), values, strict=True):
        if field in _POSITIVE and (value <= 0 or value == math.inf):
            need = "above absolute zero" if field == "temperature_K" else "above 0"
        elif field in ("suns", "page") and value < 0:
            need = "0 or more"
        elif is_integer and not math.isnan(value) and not value.is_integer():
            need = "a whole number"
        else:
            continue
        raise table.error(f"{table.title(column)} is {cell}, but must be {need}. Correct it.", row)
    return [
        None if math.isnan(value) else int(value) if is_integer else float(value) + 0.0 for value in values
    ]


def _times(table: TextTable, settings: Settings) -> list[float | None]:
    """Read each row's time in seconds. A column that cannot be read is an error only if the times are needed."""
    try:
        if columns := time_columns(table):
            times = table_times(table, columns, settings.frames.date_order)
            return [None if math.isnan(time) else float(time) for time in times]
    except InputError:
        if "time" in (settings.frames.series, settings.frames.log_join):
            raise
    return [None] * len(table.rows)


def _in_field_unit(table: TextTable, field: str, column: int, findings: Findings) -> np.ndarray:
    units = COLUMNS[field].units
    given = table.headers[column].unit or next(
        (split_unit(cell)[1] for cell in table.texts(column) if cell), None
    )
    unit = next((unit for unit in units if given and conversion(given, unit)), units[0] if units else None)
    assumed = "suns" if table.headers[column].is_named("suns", "sun") else None
    values = table.numbers(column, unit, assume=assumed, blanks=True)
    if unit == "eV":
        with np.errstate(divide="ignore", over="ignore"):
            return HC_EV_NM / values
    if unit == "mW/cm²":
        findings.warn(
            "suns-from-power",
            f"In {table.path.name}, {table.title(column)} is a power density, and "
            f"{ONE_SUN_MW_CM2:g} mW/cm² is taken as one sun. That holds for sunlight: for a laser, give suns.",
        )
        return values / ONE_SUN_MW_CM2
    return values


def _kind(table: TextTable, row: Row, cell: str) -> Kind:
    kind = "signal" if is_blank(cell) else kind_of(cell)
    if kind is None:
        raise table.error(
            f"the kind {cell[:40]!r} is not known. Write one of: {', '.join(get_args(Kind))}.", row
        )
    return kind


def _opened(path: Path, settings: Settings, table: TextTable, row: Row) -> Source:
    try:
        return open_source(path, settings)
    except InputError as error:
        if not row.line:
            raise
        raise InputError(f"{error} (Line {row.line} of {table.path.name} names this file.)") from error


def _pages(table: TextTable, entry: Entry, source: Source) -> Sequence[int]:
    if entry.page is None:
        return range(source.pages)
    if entry.page >= source.pages:
        raise table.error(
            f"there is no page {entry.page} in '{entry.name}', which holds {source.pages}. "
            f"Pages count from 0, so give one from 0 to {source.pages - 1}.",
            entry.row,
        )
    return [entry.page]


def _check_reuse(table: TextTable, listed: Sequence[tuple[Entry, Source]], findings: Findings) -> None:
    """Catch a frame that is listed twice, since one exposure cannot have been taken under two conditions."""
    seen: dict[tuple[Source, int | None], Entry] = {}
    repeated = []
    for entry, source in listed:
        if not entry.is_signal:
            continue
        first = seen.setdefault((source, entry.page), entry)
        if first is not entry and entry.page is None and source.pages > 1:
            raise table.error(
                f"'{entry.name}' is a stack of {source.pages}, and line {first.row.line} already stands for all its "
                "pages. Add a 'page' column that says which page each row means, from 0.",
                entry.row,
            )
        if first is not entry:
            repeated.append(
                f"'{entry.name}' is listed on both line {first.row.line} and line {entry.row.line}"
            )
    if repeated:
        more = f", and {len(repeated) - 1} more rows repeat a frame" if repeated[1:] else ""
        cause, cure = f"In {table.path.name}, {repeated[0]}{more}.", "Check the file names."
        findings.warn("repeated-file", f"{cause} {cure}", doubts=EVERY_MAP, cure=cure)


def _check_short_rows(table: TextTable, entries: Sequence[Entry], findings: Findings) -> None:
    """Warn of a short row among full ones, which was cut off or has lost a cell."""
    rows = [entry.row for entry in entries if entry.is_signal and entry.row.delimiter != WORKBOOK]
    short = [row for row in rows if len(split(row.text, row.delimiter)) < len(table.headers)]
    if 0 < len(short) < len(rows) / 2:
        cause = f"Line {short[0].line} of {table.path.name} has fewer cells than the others."
        cure = "Check that it is whole."
        message = f"{cause} Its last ones are taken as empty. {cure}"
        findings.warn("short-row", message, doubts=EVERY_MAP, cure=cure)
