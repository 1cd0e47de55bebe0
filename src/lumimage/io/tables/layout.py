"""Where in a file the table lies: its delimiter, its header and its rows."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lumimage.io.tables.header_lines import (
    LONGEST_HEADER_LINE,
    header_cells,
    headers_above,
    is_unit_row,
    with_units,
)
from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.numbers import is_blank, is_number, is_quantity
from lumimage.io.tables.rows import SPACES, Row, split, trimmed

Lines = Sequence[tuple[int, str]]

_SAMPLED_LINES = 100
_HEADER_WITHIN_LINES = 500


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
    headers, header_row = headers_above(rows[:start], width)
    return Layout(headers, rows[:start], body, rows[stop:], header_row, usual[2] > 1 and len(body) > 2)


def named_layout(
    lines: Lines,
    delimiters: Sequence[str],
    is_key: Callable[[Header], bool],
    is_known: Callable[[Header], bool],
) -> Layout | None:
    """The table under the line that names the most known columns."""
    best, best_rank = None, (False, False, 0, False)
    for index, (number, text) in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in delimiters if len(text) < LONGEST_HEADER_LINE else ():
            row = Row(number, text, delimiter)
            headers = [parse_header(cell) for cell in header_cells(row.uncommented())]
            known = sum(map(is_known, headers))
            # Prose splits at spaces too, and may hold a word such as "file".
            if (row.is_comment and known < 2) or (delimiter == SPACES and 2 * known <= len(headers) - 2):
                continue
            rank = (any(map(is_key, headers)), not row.is_comment, known, delimiter != SPACES)
            if known and rank > best_rank:
                best, best_rank = (index, delimiter), rank
        if best_rank[0] and best_rank[1] and best_rank[2] > 2:
            break
    if best is None:
        return None
    index, delimiter = best
    rows = [Row(number, text, delimiter) for number, text in lines]
    names, start = header_cells(rows[index].uncommented()), index + 1
    if (
        rows[start:]
        and is_unit_row(rows[start].cells)
        and (delimiter != SPACES or len(rows[start].cells) == len(names))
    ):
        names, start = with_units(names, rows[start].cells), start + 1
    return Layout(
        [parse_header(name) for name in names], rows[:start], rows[start:], [], rows[index], best_rank[0]
    )


def _fitness(sample: Sequence[str], delimiter: str) -> tuple[int, int, int]:
    """How many lines split into numbers alone, how many into some numbers, and how many into just one."""
    pure = mixed = single = 0
    for text in sample:
        cells = [cell for cell in split(text[:400], delimiter)[: 40 if len(text) <= 400 else -1] if cell]
        numbers = sum(map(is_quantity, cells))
        pure += numbers > 1 and all(is_quantity(cell) or is_blank(cell) for cell in cells)
        mixed += numbers > 1
        single += numbers == len(cells) == 1
    return pure, mixed, single


def _shape(cells: Sequence[str]) -> tuple[int, int, int]:
    """The first column that holds a number, the width, and the count of numbers up to two."""
    numeric = [index for index, cell in enumerate(cells[:50]) if is_quantity(cell)]
    return numeric[0] if numeric else -1, len(cells), min(2, len(numeric))


def _weight(shape: tuple[int, int, int]) -> float:
    """A short table may have more lines of "name, value" above it than it has rows."""
    first, _, numbers = shape
    return 0 if first < 0 else (1 if first == 0 else 0.1) * (1 if numbers > 1 else 0.1)


def _extent(rows: Sequence[Row], usual: tuple[int, int, int]) -> tuple[int, int]:
    """From the first row of numbers to the last. What lies between must be numbers too."""
    key, width, numbers = usual

    def is_data(row: Row, least: int) -> bool:
        cells = [] if row.is_comment else split(row.text, row.delimiter)
        return len(cells) >= key + least and _shape(cells)[0] == key

    start = next(index for index, row in enumerate(rows) if not row.is_comment and _shape(row.cells) == usual)
    while start and rows[start].delimiter != SPACES and is_data(rows[start - 1], numbers):
        start -= 1
    stop = next(index for index in range(len(rows), 0, -1) if is_data(rows[index - 1], 1))
    # A damaged first row must not pass for the header, nor a damaged last one for a remark.
    headed = (
        start > 1 and len(rows[start - 2].cells) == width and parse_header(rows[start - 2].cells[key]).unit
    )
    if start and _is_damaged(rows[start - 1], key, width, bool(headed)):
        start -= 1
    if stop < len(rows) and _is_damaged(rows[stop], key, width, True):
        stop += 1
    return _after_labelled_values(rows[:stop], start), stop


def _is_damaged(row: Row, key: int, width: int, expected: bool) -> bool:
    """Whether only its first number keeps a row from being data. ``expected``: a header lies right above."""
    cells = row.cells
    if row.is_comment or len(cells) != width or width < key + 2 or not all(map(is_number, cells[key + 1 :])):
        return False
    first = cells[key]
    if first and (is_blank(first) or re.fullmatch(r"[-+]?inf(inity)?|#.*|[-+]?\d\S*", first, re.IGNORECASE)):
        return not re.search(r"\d[/:.-]\d+[/:.-]\d", first)  # a date
    return expected and (not first or (first[-1].isdigit() and parse_header(first).unit is None))


def _after_labelled_values(rows: Sequence[Row], start: int) -> int:
    """Photon counters write their settings as a "#name" line and a line with the value, in turn."""
    index = start
    while index + 2 < len(rows) and rows[index + 1].is_comment and not rows[index + 2].is_comment:
        index += 2
    labelled = start > 0 and rows[start - 1].is_comment and index - start >= 4 and index + 1 < len(rows)
    return index if labelled else start
