"""Which lines of a file are the rows of its table of numbers, and which rows of numbers lie outside it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from lumimage.io.tables.headers import parse_header
from lumimage.io.tables.numbers import is_blank, is_number, is_quantity
from lumimage.io.tables.rows import SPACES, Row, split

_FIRST_NUMBER_WITHIN = 50  # Only so many cells of a row are searched, since a map has thousands.


class RowShape(NamedTuple):
    """A row's first column with a number (-1 for none), its count of cells, and its count of numbers up to two."""

    first_number: int
    width: int
    numbers: int


def shape_of(cells: Sequence[str]) -> RowShape:
    numeric = [index for index, cell in enumerate(cells[:_FIRST_NUMBER_WITHIN]) if is_quantity(cell)]
    return RowShape(numeric[0] if numeric else -1, len(cells), min(2, len(numeric)))


def count_numbers(cells: Sequence[str]) -> int:
    """Count the cells that are numbers, or return 0 if a word comes before the first of them."""
    filled = [cell for cell in cells if not is_blank(cell)]
    return sum(map(is_quantity, filled)) if filled and is_quantity(filled[0]) else 0


def extent(rows: Sequence[Row], usual: RowShape) -> tuple[int, int]:
    """Find the start and stop of the rows of numbers. All that lies between must be numbers too.

    Data sets of different lengths may stand side by side, so a row may start or end with empty cells.
    """
    key, width, numbers = usual

    def is_data(row: Row, least: int) -> bool:
        cells = [] if row.is_comment else split(row.text, row.delimiter)
        return len(cells) >= key + least and (shape_of(cells)[0] == key or count_numbers(cells) >= numbers)

    def continues_upwards(index: int) -> bool:
        row = rows[index]
        if len(row.cells) > 1 and all(map(is_blank, row.cells)):
            return True
        if row.delimiter == SPACES:
            return not row.is_comment and count_numbers(row.cells) >= max(width, 2)
        return is_data(row, numbers) and not _heads_columns(rows, index)

    start = next(i for i, row in enumerate(rows) if not row.is_comment and shape_of(row.cells) == usual)
    while start and continues_upwards(start - 1):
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


def stray_numbers(rows: Sequence[Row], start: int, stop: int, width: int) -> list[Row]:
    """List the rows of numbers above or below the table, and those within it that are commented out."""

    def is_labelled_value(index: int) -> bool:
        between = 0 < index < start and rows[index - 1].is_comment and rows[index + 1].is_comment
        return between and not count_numbers(rows[index - 1].uncommented().cells)

    def is_stray(index: int, row: Row) -> bool:
        cells = row.uncommented().cells
        if row.is_comment:
            return count_numbers(cells) == sum(map(bool, cells)) >= min(width, 2)
        count = count_numbers(cells)
        if count == 1 and (index < start or width == 1):
            return width == len(cells) == 1 and not is_labelled_value(index)
        return count > 0 and 2 * count >= sum(map(bool, cells)) and not is_labelled_value(index)

    outside = (pair for pair in enumerate(rows) if not start <= pair[0] < stop or pair[1].is_comment)
    return [row for index, row in outside if is_stray(index, row)]


def _heads_columns(rows: Sequence[Row], index: int) -> bool:
    """Say whether a row is a header of wavelengths or light levels: an empty corner, and no header above."""
    cells, below = rows[index].cells, rows[index + 1].cells
    above = rows[index - 1].cells if index and not rows[index - 1].is_comment else []
    headed = len(above) >= len(cells) and (bool(above[0]) or count_numbers(above) > 0)
    return not cells[0] and any(below[:1]) and not headed


def _is_damaged(row: Row, key: int, width: int, expected: bool) -> bool:
    """Say whether only its first number keeps a row from being data. ``expected`` says that data is due here."""
    cells = row.cells
    if row.is_comment or len(cells) != width or width < key + 2 or not all(map(is_number, cells[key + 1 :])):
        return False
    first = cells[key]
    if first and (is_blank(first) or re.fullmatch(r"[-+]?inf(inity)?|#.*|[-+(]?\d\S*", first, re.IGNORECASE)):
        return not re.search(r"\d[/:.-]\d+[/:.-]\d", first)  # a date
    return expected and (not first or (first[-1].isdigit() and parse_header(first).unit is None))


def _after_labelled_values(rows: Sequence[Row], start: int) -> int:
    """Skip the settings that photon counters write as a "#name" line and a line with the value, in turn."""
    index = start
    while index + 2 < len(rows) and rows[index + 1].is_comment and not rows[index + 2].is_comment:
        index += 2
    labelled = start > 0 and rows[start - 1].is_comment and index - start >= 4 and index + 1 < len(rows)
    return index if labelled else start
