"""Which column of a frame table means what."""

import difflib
import re
from dataclasses import dataclass
from typing import get_args

import numpy as np

from lumimage.io.frames.times import is_time, time_columns
from lumimage.io.tables.given_units import GivenUnits
from lumimage.io.tables.headers import Header, words
from lumimage.io.tables.numbers import is_blank, is_number, split_unit
from lumimage.io.tables.reader import TextTable
from lumimage.io.units import conversion
from lumimage.model.findings import Findings
from lumimage.model.frames import Kind
from lumimage.model.verdicts import EVERY_MAP

KINDS: dict[str, Kind] = {kind: kind for kind in get_args(Kind)}
KINDS |= {"darkframe": "dark", "background": "dark", "flatfield": "flat"}


@dataclass(frozen=True)
class Column:
    """The names and units by which a column is recognised. The first name is the one in the manual."""

    names: tuple[str, ...]
    units: tuple[str, ...] = ()
    symbols: tuple[str, ...] = ()
    """These names are too vague to count without a fitting unit."""


COLUMNS = {
    "file": Column(("file", "file name", "files", "file path", "path", "image file")),
    "page": Column(("page", "page index", "page number")),
    "kind": Column(("kind",)),
    "point": Column(("point", "operating point")),
    "voltage_V": Column(("voltage", "bias", "vext", "vbias"), ("V",), ("v", "u")),
    "current_A": Column(("current",), ("A",), ("i", "bias")),
    "current_mA_cm2": Column(("current density",), ("mA/cm²",), ("current", "j", "i")),
    "suns": Column(
        ("suns", "sun", "illumination"),
        ("suns", "mW/cm²"),
        ("light", "intensity", "light intensity", "light level", "illumination intensity", "irradiance"),
    ),
    "exposure_s": Column(
        ("exposure", "exposure time", "integration time", "exp time"),
        ("s",),
        ("exp", "t exp", "integration", "t int"),
    ),
    "temperature_K": Column(("temperature", "temp"), ("K",), ("t",)),
    "wavelength_nm": Column(
        ("wavelength", "filter wavelength"),
        ("nm", "eV"),
        ("energy", "photon energy", "lambda", "λ"),
    ),
}
CONDITIONS = tuple(field for field, column in COLUMNS.items() if column.units)
CURRENTS = ("current_A", "current_mA_cm2")
_QUALIFIER = re.compile("terminal|cell|sample|device|module|bias|applied|measured|external|smu")


def kind_of(cell: str) -> Kind | None:
    return KINDS.get(words(cell).replace(" ", ""))


def field_of(header: Header, unit: str | None = None) -> str | None:
    """Return the field of ``Frame`` that a header stands for. ``unit`` is the unit in the cells, if any."""
    unit = header.unit or unit
    core = " ".join(word for word in header.name.split() if not _QUALIFIER.fullmatch(word))
    spellings = (header, Header(header.text, core, unit))
    for field, column in COLUMNS.items():
        named = any(spelling.is_named(*column.names, *column.symbols) for spelling in spellings)
        if named and unit and _fits(unit, column):
            return field
    for field, column in COLUMNS.items():
        if header.is_named(*column.names) and (column.units or not _has_suffix(header)):
            return field
    if header.is_named("laser intensity") and unit and conversion(unit, "suns"):
        return "suns"
    return None


def with_given_units(table: TextTable, units: str | None) -> TextTable:
    """Give the headers that state no unit those of the setting ``frames.units``."""
    fields = [_field_by_name(header) for header in table.headers if not header.unit]

    def fitting(header: Header) -> tuple[str, ...]:
        if is_time(header) and not header.is_named("t"):
            # A bare "ms" is meant for the exposure, if that lacks a unit too.
            return ("s",) if "exposure_s" not in fields or header.name in (units or "").lower() else ()
        field = _field_by_name(header)
        return ("A", "mA/cm²") if field in CURRENTS else COLUMNS[field].units if field else ()

    return GivenUnits(units, "frames.units").fill(table, fitting)


def _field_by_name(header: Header) -> str | None:
    return next((f for f in CONDITIONS if header.is_named(*COLUMNS[f].names, *COLUMNS[f].symbols)), None)


def assign_columns(table: TextTable, findings: Findings) -> dict[str, int]:
    """Find the column of each field, and warn of or refuse one that looks like a missing condition."""
    candidates: dict[str, list[int]] = {}
    for index, header in enumerate(table.headers):
        cells = [cell for cell in table.texts(index) if not is_blank(cell)]
        field = field_of(header, split_unit(cells[0])[1] if cells else None)
        if header.is_named("type", "frame type", "image type") and cells and all(map(kind_of, cells)):
            field = "kind"
        if field:
            candidates.setdefault(field, []).append(index)
    assigned = {field: _choose(table, field, indices) for field, indices in candidates.items()}
    present = {*assigned, *(CURRENTS if assigned.keys() & CURRENTS else ())}
    lacking = [field for field in COLUMNS if field not in present]
    # "Time (ms)" may well be the exposure.
    clocks = [i for i in time_columns(table) if "exposure_s" not in lacking or _is_clock(table.headers[i])]
    for index in range(len(table.headers)):
        if index not in (*assigned.values(), *clocks) and not all(map(is_blank, table.texts(index))):
            _check_unused(table, index, lacking, findings)
    _check_lines_above(table, lacking, findings)
    if "file" not in assigned:
        found = ", ".join(repr(header.text) for header in table.headers[:20])
        raise table.error(
            f"there is no 'file' column, only {found}. Add one that names each frame's file.",
            table.header_row,
        )
    return assigned


def _is_clock(header: Header) -> bool:
    return not header.is_named("time", "t") or header.text in ("time_s", "time_min", "time_h")


def _fits(unit: str, column: Column) -> bool:
    return any(conversion(unit, wanted) for wanted in column.units)


def _has_suffix(header: Header) -> bool:
    """Say whether the header is like "file_a", which is not the file column, unlike "page (from 0)"."""
    return header.unit is not None and not header.text.endswith((")", "]"))


def _choose(table: TextTable, field: str, indices: list[int]) -> int:
    """Choose among several columns for one field, preferring the manual's name. Two with that must agree."""
    column = COLUMNS[field]
    filled = [index for index in indices if any(table.texts(index))] or indices
    first, *others = [index for index in filled if table.headers[index].is_named(column.names[0])] or filled
    for other in others:
        if table.texts(other) != table.texts(first) and not _same_numbers(table, column, first, other):
            raise table.error(
                f"{table.title(first)} and {table.title(other)} both give the {column.names[0]}, and differ. "
                "Remove or rename one of them.",
                table.header_row,
            )
    return first


def _same_numbers(table: TextTable, column: Column, *indices: int) -> bool:
    if not column.units:
        return False
    first, other = (table.numbers(index, column.units[0], blanks=True) for index in indices)
    # Two units of one reading may be rounded differently, so 0.1 % counts as the same.
    return bool(np.allclose(first, other, rtol=1e-3, atol=0, equal_nan=True))


def _check_unused(table: TextTable, index: int, lacking: list[str], findings: Findings) -> None:
    header = table.headers[index]
    for field in lacking:
        if _is_misspelt(header, COLUMNS[field].names[0]):
            raise table.error(
                f"{table.title(index)} is not known, but is very like {field!r}, which the table lacks. "
                f"Correct the header, or rename it if it means something else.",
                table.header_row,
            )
    if field := next((field for field in lacking if _resembles(header, COLUMNS[field])), ""):
        cause = f"{table.path.name} has no {field} column, and its {table.title(index)} is not used."
        cure = f"If that is the {COLUMNS[field].names[0]}, rename it, keeping its unit."
        findings.warn("unused-column", f"{cause} {cure}", doubts=EVERY_MAP, cure=cure)


def _check_lines_above(table: TextTable, lacking: list[str], findings: Findings) -> None:
    for row, header, cells in table.labelled_lines():
        number, unit = split_unit(cells[0])
        if is_number(number) and (field := field_of(header, unit)) in lacking and field in CONDITIONS:
            findings.warn(
                "unused-column",
                f"Line {row.line} of {table.path.name} states the {header.name}, but lines above the header are "
                f"not read. Give it in a {field} column.",
            )


def _is_misspelt(header: Header, name: str) -> bool:
    written, name = header.name.replace(" ", ""), name.replace(" ", "")
    if written != name and sorted(written) == sorted(name):
        return True
    # Short names lie too close to other words: "runs" is no misspelt "suns".
    return len(name) > 5 and abs(len(written) - len(name)) <= 1 and _similarity(written, name) >= 0.8


def _resembles(header: Header, column: Column) -> bool:
    name = column.names[0]
    if abs(len(header.name) - len(name)) <= 2 and _similarity(header.name, name) >= 0.75:
        return True
    if not column.units:
        return name in header.name.split()
    if name == "wavelength":
        # Other lengths, and the laser's wavelength, are common and harmless.
        return header.is_in(*column.units) and bool({"filter", "band", "wl"} & {*header.name.split()})
    if name in header.name.replace(" ", "") or _fits(header.unit or header.text, column):
        return True
    return header.is_named(*column.symbols) and (header.unit is None or name == "suns")


def _similarity(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first, second).ratio()
