"""Where in a file the table lies: its delimiter, its header and its rows."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lumimage.io.tables.extent import RowShape, extent, shape_of, stray_numbers
from lumimage.io.tables.header_lines import (
    LONGEST_HEADER_LINE,
    header_cells,
    headers_above,
    is_unit_row,
    with_units,
)
from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.numbers import is_blank, is_quantity
from lumimage.io.tables.rows import SPACES, Row, split, trimmed

Lines = Sequence[tuple[int, str]]

_SAMPLED_LINES = 100  # The delimiter is judged on about this many lines, to keep large files quick.
_HEADER_WITHIN_LINES = 500


@dataclass(frozen=True)
class TableLayout:
    headers: list[Header]
    preamble: list[Row]
    rows: list[Row]
    footer: list[Row]
    header_row: Row | None = None
    is_convincing: bool = True
    """This is false for what may be no more than a few notes, such as on a workbook's cover sheet."""
    stray: Sequence[Row] = ()
    """These rows of numbers lie outside the table."""
    lines: Sequence[Row] = ()


def numeric_layout(lines: Lines, delimiters: Sequence[str]) -> TableLayout | None:
    """Find the block of numbers in a file, whatever lies above and below it."""
    step = max(1, len(lines) // _SAMPLED_LINES)
    sample = [text for number, text in lines[::-step] if not Row(number, text, SPACES).is_comment]
    delimiter = max(delimiters, key=lambda candidate: _delimiter_score(sample, candidate))
    shapes = Counter(shape_of(trimmed(split(text, delimiter))) for text in sample)
    usual = max(shapes, key=lambda shape: shapes[shape] * _weight(shape), default=None)
    if usual is None or usual.first_number < 0:
        return None
    rows = [Row(number, text, delimiter) for number, text in lines]
    start, stop = extent(rows, usual)
    body = [row for row in rows[start:stop] if not row.is_comment]
    width = max(usual.width, len(body[0].cells))
    above = rows[start - 1].cells if start and delimiter != SPACES else []
    if closed := _without_doubled_delimiters(body, above):
        body, width = closed, sum(map(bool, above))
        above = list(filter(None, above))
    named = len(above)
    if named > width and any(len(row.cells) == named for row in body[:: max(1, len(body) // _SAMPLED_LINES)]):
        width = named  # The data set on the right is the shorter one, and starts later.
    headers, header_row = headers_above(rows[:start], width)
    if header_row:
        # A logger that was restarted writes its header again.
        body = [row for row in body if row.text != header_row.text]
    convincing = usual.numbers > 1 and len(body) > 2
    stray = stray_numbers(rows, start, stop, width)
    return TableLayout(headers, rows[:start], body, rows[stop:], header_row, convincing, stray, rows)


def named_layout(
    lines: Lines,
    delimiters: Sequence[str],
    is_key: Callable[[Header], bool],
    is_known: Callable[[Header], bool],
) -> TableLayout | None:
    """Find the table under the line that names the most known columns."""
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
    return TableLayout(
        [parse_header(name) for name in names], rows[:start], rows[start:], [], rows[index], best_rank[0]
    )


def _without_doubled_delimiters(body: Sequence[Row], header: Sequence[str]) -> list[Row]:
    """Close the gaps of a program that lines up its columns with extra tabs, or return no rows if it is none.

    The gaps are no missing values if the rows are wider than the header, and each fills as many cells as it.
    """
    gap, names = body[0].delimiter, sum(map(bool, header))
    doubled = re.compile(f'{re.escape(gap)}(?:[ "]*{re.escape(gap)})+')
    if names < 2 or any(map(is_quantity, header)) or not any(doubled.search(row.text) for row in body):
        return []
    if all(len(row.cells) == names for row in body) or any(
        sum(map(bool, row.cells)) != names for row in body
    ):
        return []
    if names < len(header) and len({len(row.cells) for row in body} | {len(header)}) == 1:
        return []  # An empty column parts two data sets.
    return [Row(row.line, doubled.sub(gap, row.text.strip().strip(gap)), gap) for row in body]


def _delimiter_score(sample: Sequence[str], delimiter: str) -> tuple[int, int, int]:
    """Count the lines that a delimiter splits into numbers alone, into some numbers, and into just one."""
    pure = mixed = single = 0
    for text in sample:
        cells = [cell for cell in split(text[:400], delimiter)[: 40 if len(text) <= 400 else -1] if cell]
        numbers = sum(map(is_quantity, cells))
        pure += numbers > 1 and all(is_quantity(cell) or is_blank(cell) for cell in cells)
        mixed += numbers > 1
        single += numbers == len(cells) == 1
    return pure, mixed, single


def _weight(shape: RowShape) -> float:
    """Weigh down rows that look like "name, value", of which a short table may have more than it has data."""
    first, _, numbers = shape
    return 0 if first < 0 else (1 if first == 0 else 0.1) * (1 if numbers > 1 else 0.1)
