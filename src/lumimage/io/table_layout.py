"""Where in a file the table lies: its delimiter, its header and its rows."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from lumimage.io.headers import Header, parse_header
from lumimage.io.table_numbers import is_blank, is_number
from lumimage.io.table_rows import DELIMITERS, SPACES, WORD, Row, split, trimmed, word_text
from lumimage.io.units import is_unit

Lines = Sequence[tuple[int, str]]

_SAMPLED_LINES = 100
_HEADER_WITHIN_LINES = 500
_LONGEST_HEADER_LINE = 10_000
_ARBITRARY = re.compile(r"a\.? ?u\.?|arb\.?.*", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    headers: list[Header]
    preamble: list[Row]
    rows: list[Row]
    footer: list[Row]
    header_row: Row | None = None
    is_convincing: bool = True
    """False for what may be no more than a few notes, such as on a workbook's cover sheet."""


def numeric_layout(lines: Lines, delimiters: Sequence[str]) -> Layout | None:
    """The block of numbers in a file, whatever lies above and below it."""
    step = max(1, len(lines) // _SAMPLED_LINES)
    sample = [text for number, text in lines[::-step] if not Row(number, text, SPACES).is_comment]
    delimiter = max(delimiters, key=lambda candidate: _fitness(sample, candidate))
    shapes = Counter(_shape(trimmed(split(text, delimiter))) for text in sample)
    usual = max(shapes, key=lambda shape: shapes[shape] * _weight(shape), default=None)
    if usual is None or usual[0] < 0:
        return None
    rows = [Row(number, text, delimiter) for number, text in lines]
    start, stop = _extent(rows, usual)
    body = [row for row in rows[start:stop] if not row.is_comment]
    width = max(usual[1], len(body[0].cells))
    headers, header_row = _headers_above(rows[:start], width)
    return Layout(headers, rows[:start], body, rows[stop:], header_row, usual[2] > 1 and len(body) > 2)


def named_layout(
    lines: Lines,
    delimiters: Sequence[str],
    is_key: Callable[[Header], bool],
    is_known: Callable[[Header], bool],
) -> Layout | None:
    """The table under the line that names the most known columns."""
    best, best_rank = None, (False, 0, False, False)
    for index, (number, text) in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in delimiters if len(text) < _LONGEST_HEADER_LINE else ():
            row = Row(number, text, delimiter)
            headers = [parse_header(cell) for cell in header_cells(row.uncommented())]
            known = sum(map(is_known, headers))
            # Prose splits at spaces too, and may hold a word such as "file".
            if (row.is_comment and known < 2) or (delimiter == SPACES and 2 * known <= len(headers) - 2):
                continue
            rank = (any(map(is_key, headers)), known, not row.is_comment, delimiter != SPACES)
            if known and rank > best_rank:
                best, best_rank = (index, delimiter), rank
        if best_rank[0] and best_rank[1] > 2 and best_rank[2]:
            break
    if best is None:
        return None
    index, delimiter = best
    rows = [Row(number, text, delimiter) for number, text in lines]
    names, start = header_cells(rows[index].uncommented()), index + 1
    if (
        rows[start:]
        and _is_unit_row(rows[start].cells)
        and (delimiter != SPACES or len(rows[start].cells) == len(names))
    ):
        names, start = _with_units(names, rows[start].cells), start + 1
    return Layout(
        [parse_header(name) for name in names], rows[:start], rows[start:], [], rows[index], best_rank[0]
    )


def header_cells(row: Row) -> list[str]:
    return [text for text, _, _ in header_spans(row.text)] if row.delimiter == SPACES else row.cells


def header_spans(text: str) -> list[tuple[str, int, int]]:
    """The headers of a line that only spaces divide, and where each starts and ends."""
    spans: list[tuple[str, int, int]] = []
    aligned = "  " in text.strip() or "\t" in text.strip()
    for found in WORD.finditer(text):
        word = word_text(found)
        if (
            spans
            and found[1] is None
            and _continues(spans[-1][0], word, aligned, found.start() - spans[-1][2])
        ):
            spans[-1] = (f"{spans[-1][0]} {word}", spans[-1][1], found.end())
        else:
            spans.append((word, found.start(), found.end()))
    return spans


def _continues(header: str, word: str, aligned: bool, gap: int) -> bool:
    """Whether a word belongs to the header before it: "Exposure" "time" "(ms)"."""
    if sum(map(header.count, "([")) > sum(map(header.count, ")]")) or header.endswith("/"):
        return True
    if word.startswith(("(", "[", "/")):
        return True
    second_word = word.lower() in ("time", "density", "name", "intensity", "level")
    return second_word and gap == 1 and parse_header(header).unit is None and (aligned or header.istitle())


def _fitness(sample: Sequence[str], delimiter: str) -> tuple[int, int]:
    """How many lines split into numbers alone, and then how many into some numbers."""
    pure = mixed = 0
    for text in sample:
        cells = [cell for cell in split(text[:400], delimiter)[: 40 if len(text) <= 400 else -1] if cell]
        numbers = sum(map(is_number, cells))
        pure += numbers > 1 and all(is_number(cell) or is_blank(cell) for cell in cells)
        mixed += numbers > 1
    return pure, mixed


def _shape(cells: Sequence[str]) -> tuple[int, int, int]:
    """The first column that holds a number, the width, and the count of numbers up to two."""
    numeric = [index for index, cell in enumerate(cells[:50]) if is_number(cell)]
    return numeric[0] if numeric else -1, len(cells), min(2, len(numeric))


def _weight(shape: tuple[int, int, int]) -> float:
    """A short table may have more lines of "name, value" above it than it has rows."""
    first, _, numbers = shape
    return 0 if first < 0 else (1 if first == 0 else 0.1) * (1 if numbers > 1 else 0.1)


def _extent(rows: Sequence[Row], usual: tuple[int, int, int]) -> tuple[int, int]:
    """From the first row of numbers to the last. What lies between must be numbers too."""
    key, _, numbers = usual

    def is_data(row: Row, least: int) -> bool:
        cells = [] if row.is_comment else row.cells
        return len(cells) >= key + least and is_number(cells[key]) and _shape(cells)[0] == key

    start = next(index for index, row in enumerate(rows) if not row.is_comment and _shape(row.cells) == usual)
    while start and rows[start].delimiter != SPACES and is_data(rows[start - 1], numbers):
        start -= 1
    stop = next(index for index in range(len(rows), 0, -1) if is_data(rows[index - 1], 1))
    return _after_labelled_values(rows[:stop], start), stop


def _after_labelled_values(rows: Sequence[Row], start: int) -> int:
    """Photon counters write their settings as a "#name" line and a line with the value, in turn."""
    index = start
    while index + 2 < len(rows) and rows[index + 1].is_comment and not rows[index + 2].is_comment:
        index += 2
    labelled = start > 0 and rows[start - 1].is_comment and index - start >= 4 and index + 1 < len(rows)
    return index if labelled else start


def _headers_above(preamble: Sequence[Row], width: int) -> tuple[list[Header], Row | None]:
    plain = [row for row in preamble if not row.is_comment]
    # LOANA lists its columns one to a line: "Label1: Voltage [V]".
    labels = [" ".join(row.cells[1:]) for row in plain if re.match(r"Label\d+:", row.text)]
    if len(labels) == width:
        return _padded(labels, width), None
    for candidates in (plain, preamble):
        last = [(row, _fitted(row.uncommented(), width)) for row in candidates[-3:]]
        for (row, names), (_, units) in pairwise(last):
            if _is_header(names, width) and _is_unit_row(units):
                return _padded(_with_units(names, units), width), row
        if last and _is_header(last[-1][1], width):
            return _padded(last[-1][1], width), last[-1][0]
    return _padded([], width), None


def _fitted(row: Row, width: int) -> list[str]:
    """A header line's cells. It may be divided in another way than the numbers are."""
    if row.delimiter != SPACES and len(row.cells) > 1:
        return row.cells
    text = row.text.strip()[:_LONGEST_HEADER_LINE]
    ways = [
        *(trimmed(split(text, delimiter)) for delimiter in DELIMITERS[:-1]),
        re.split(r"\s{2,}", text),
        header_cells(Row(row.line, text, SPACES)),
        re.split(r"(?<=[)\]])\s+(?![^(]*\))", text),
        split(text, SPACES),
    ]
    if row.delimiter != SPACES:
        ways = [cells for cells in ways if any(parse_header(cell).unit for cell in cells[:1])]
    alone = [text] if width == 1 or parse_header(text).unit else []
    return next((cells for cells in ways if len(cells) == width), alone)


def _is_header(cells: Sequence[str], width: int) -> bool:
    if not cells or cells[0].endswith(":") or "=" in cells[0] or is_number(cells[0]):
        return False
    # "Exposure (ms), 50" above a block with no header is a setting.
    return len(cells) <= width + 1 and not (
        len(cells) == 2 and is_number(cells[1]) and not _names_axis(cells[0])
    )


def _names_axis(cell: str) -> bool:
    return bool(re.search(r"wavel|lambda|λ|energy|^$|^nm$|^ev$", parse_header(cell).name))


def _is_unit_row(cells: Sequence[str]) -> bool:
    units = [cell for cell in cells if not is_blank(cell)]
    return bool(units) and all(
        not is_number(unit)
        and (is_unit(unit) or unit[0] + unit[-1] in ("()", "[]") or _ARBITRARY.fullmatch(unit))
        for unit in units
    )


def _with_units(names: Sequence[str], units: Sequence[str]) -> list[str]:
    return [
        name if is_blank(unit) else f"{name} {unit}" if unit[0] in "([" else f"{name} ({unit})"
        for name, unit in zip_longest(names, units, fillvalue="")
    ]


def _padded(names: Sequence[str], width: int) -> list[Header]:
    return [parse_header(name) for name in [*names, *[""] * (width - len(names))]]
