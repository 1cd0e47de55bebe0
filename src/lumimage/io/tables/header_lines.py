"""The header of a table, which may be commented out, divided by spaces, or have its units on a second line."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest

from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.numbers import is_blank, is_number
from lumimage.io.tables.rows import DELIMITERS, SPACES, WORD, Row, split, trimmed, word_text
from lumimage.io.units import convert, is_unit

LONGEST_HEADER_LINE = 10_000  # The limit, in characters, bounds the time spent on trying each way to split.
_SYMBOL_AND_UNIT = re.compile(r"[A-Za-z] ?[(\[].+[)\]]")  # "V (V)" would pass for the unit V².
_ARBITRARY = re.compile(r"a\.? ?u\.?|arb\.?.*", re.IGNORECASE)


def header_cells(row: Row) -> list[str]:
    return [text for text, _, _ in header_spans(row.text)] if row.delimiter == SPACES else row.cells


def header_spans(text: str) -> list[tuple[str, int, int]]:
    """Split a header line that only spaces divide, and give where each header starts and ends."""
    spans: list[tuple[str, int, int]] = []
    aligned = "  " in text.strip() or "\t" in text.strip()
    for found in WORD.finditer(text):
        word = word_text(found)
        quoted = found[1] is not None
        if spans and not quoted and _continues(spans[-1][0], word, aligned, found.start() - spans[-1][2]):
            spans[-1] = (f"{spans[-1][0]} {word}", spans[-1][1], found.end())
        else:
            spans.append((word, found.start(), found.end()))
    return spans


def _continues(header: str, word: str, aligned: bool, gap: int) -> bool:
    """Say whether a word belongs to the header before it, as in "Exposure" "time" "(ms)"."""
    if sum(map(header.count, "([")) > sum(map(header.count, ")]")) or header.endswith("/"):
        return True
    if word.startswith(("(", "[", "/")):
        return True
    second_word = word.lower() in ("time", "density", "name", "intensity", "level")
    return second_word and gap == 1 and parse_header(header).unit is None and (aligned or header.istitle())


def headers_above(preamble: Sequence[Row], width: int) -> tuple[list[Header], Row | None]:
    # A line of numbers, such as a count of the rows, may lie between the header and the block.
    if preamble and not preamble[-1].is_comment and all(map(is_number, preamble[-1].cells)):
        preamble = preamble[:-1]
    plain = [row for row in preamble if not row.is_comment]
    # LOANA lists its columns one to a line: "Label1: Voltage [V]".
    labels = [" ".join(row.cells[1:]) for row in plain if re.match(r"Label\d+:", row.text)]
    if len(labels) == width:
        return _padded(labels, width), None
    if preamble and _is_section_title(preamble[-1]):
        return _padded([], width), None
    for candidates in (plain, preamble):
        last = [(row, _split_to_width(row.uncommented(), width)) for row in candidates[-3:]]
        for (row, names), (_, units) in pairwise(last):
            if _is_header(names, width) and is_unit_row(units):
                return _padded(with_units(names, units), width), row
        if last and _is_header(last[-1][1], width):
            return _padded(last[-1][1], width), last[-1][0]
    return _padded([], width), None


def _is_section_title(row: Row) -> bool:
    found = re.fullmatch(r"\[([A-Za-z ]{4,})\]", "".join(row.cells)) if len(row.cells) == 1 else None
    return bool(found and not is_unit(found[1]))


def _split_to_width(row: Row, width: int) -> list[str]:
    """Split a header line into ``width`` cells. It may be divided in another way than the numbers are."""
    if row.delimiter != SPACES and len(cells := row.cells) > 1:
        # Renishaw's WiRE doubles the tabs between its headers, and not those between its numbers.
        filled = list(filter(None, cells))
        return filled if len(cells) > width == len(filled) and cells[0] else cells
    text = row.text.strip()[:LONGEST_HEADER_LINE]
    ways = [
        *(trimmed(split(text, delimiter)) for delimiter in DELIMITERS[:-1]),
        re.split(r"\s{2,}", text),
        header_cells(Row(row.line, text, SPACES)),
        re.split(r"(?<=[)\]])\s+(?![^(]*\))", text),
        split(text, SPACES),
    ]
    if row.delimiter != SPACES:
        ways = [cells for cells in ways if any(parse_header(cell).unit for cell in cells[:1])]
    alone = [text] if width == 1 or _names_axis(text) else []
    return next((cells for cells in ways if len(cells) == width), alone)


def _is_header(cells: Sequence[str], width: int) -> bool:
    if not cells or is_number(cells[0]) or re.search(r"(?i)^\[data\]$|:$|=", cells[0]):
        return False
    # "Exposure (ms), 50" above a block with no header is a setting.
    is_setting = len(cells) == 2 and is_number(cells[1]) and not _names_axis(cells[0])
    return len(cells) <= width + 1 and not is_setting


def _names_axis(cell: str) -> bool:
    header = parse_header(cell)
    return not header.name or header.is_named(
        "wavelength", "lambda", "λ", "energy", "photon energy", "nm", "eV"
    )


def is_unit_row(cells: Sequence[str]) -> bool:
    units = [cell for cell in cells if not is_blank(cell)]
    # Most cells in brackets mark the row even if one is a word, which would otherwise make it the header.
    if sum(bool(re.fullmatch(r"\[.+\]", unit)) for unit in units) > max(2, len(units) / 2):
        return not any(map(is_number, units))
    return bool(units) and all(
        not is_number(unit)
        and not _SYMBOL_AND_UNIT.fullmatch(unit)
        and (is_unit(unit) or unit[0] + unit[-1] in ("()", "[]") or _ARBITRARY.fullmatch(unit))
        for unit in units
    )


def with_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    return [_with_unit(name, unit) for name, unit in zip_longest(names, units, fillvalue="")]


def _with_unit(name: str, unit: str) -> str:
    bare = unit[1:-1] if unit.startswith(("(", "[")) else unit
    if is_blank(bare) or convert(1.0, parse_header(name).unit or "", bare) == 1:
        return name
    return f"{name} ({bare})"


def _padded(names: Sequence[str], width: int) -> list[Header]:
    return [parse_header(name) for name in [*names, *[""] * (width - len(names))]]


def name_and_values(row: Row) -> list[str]:
    """Split a line such as "Area (cm²): 0.5" into its name and its values."""
    if row.delimiter != " " and len(cells := row.cells) > 1 and not re.search(r"[:=]\s*\S", cells[0]):
        return cells
    for delimiter in ("\t", ";"):
        if len(cells := trimmed(split(row.text.strip(), delimiter))) > 1:
            return cells
    if found := re.match(r"([^:=]+)[:=](.+)", row.text.strip(row.delimiter + '" ')):
        return [found[1].strip(), found[2].strip()]
    words = split(row.text, " ")
    first = next((index for index, word in enumerate(words) if index and is_number(word)), len(words))
    return [" ".join(words[:first]), *words[first:]]
