"""Tables that stand one below the other in a file, with settings between them, as flash testers write."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

from lumimage.io.tables.extent import count_numbers
from lumimage.io.tables.header_lines import headers_above
from lumimage.io.tables.headers import parse_header
from lumimage.io.tables.numbers import is_blank, is_number, is_quantity
from lumimage.io.tables.reader import TextTable
from lumimage.io.tables.rows import SPACES, Row
from lumimage.io.tables.stamps import is_stamp

_FEWEST_ROWS = 3  # Fewer rows of numbers under a line of words are settings or results, and not a table.


def stacked_tables(table: TextTable, fits: Callable[[TextTable], bool]) -> list[TextTable]:
    """Split a file into its tables that ``fits`` accepts. A file with nothing between its rows stays one table.

    A line of names above a line of their values becomes labelled lines, which ``TextTable.stated`` reads.
    """
    rows = [row for row in table.lines if not row.is_comment]
    if not rows or rows[0].delimiter == SPACES:
        return [table]
    is_data = [_starts_with_number(row) for row in rows]
    heads = [
        index
        for index, row in enumerate(rows)
        if not is_data[index] and sum(is_data[index + 1 : index + 1 + _FEWEST_ROWS]) == _FEWEST_ROWS
        if _is_names(row) and fits(_table_at(table, rows, index, index + 1 + _FEWEST_ROWS))
    ]
    stops = [
        max(index for index in range(head + 2, end) if is_data[index] and is_data[index - 1]) + 1
        for head, end in pairwise([*heads, len(rows)])
    ]
    if not heads:
        return [table]
    around = [
        _settings(rows[start:head]) for start, head in zip([0, *stops], [*heads, len(rows)], strict=True)
    ]
    if stops[:-1] == heads[1:] and not any(labelled for labelled, _ in around):
        return [table]
    if stops[-1] == len(rows) and len(rows[-1].cells) < len(rows[-2].cells):
        raise table.error("the file is cut off in this row. Copy or export it again.", rows[-1])
    comments = [row for row in table.preamble if row.is_comment]
    unused = [row for _, others in around for row in others if count_numbers(row.cells) > 1]
    unused += [row for row in table.unused if row.is_comment]
    return [
        replace(
            _table_at(table, rows, head, stop),
            # What a table does not state itself, such as the area, may stand above the first.
            preamble=[*labelled, *others, rows[head]],
            footer=[*comments, *around[0][0], *around[0][1], *around[-1][0], *around[-1][1]],
            unused=unused,
        )
        for head, stop, (labelled, others) in zip(heads, stops, around, strict=False)
    ]


def _table_at(table: TextTable, rows: Sequence[Row], head: int, stop: int) -> TextTable:
    width = max(len(row.cells) for row in rows[head : head + 2])
    headers, _ = headers_above(rows[max(head - 1, 0) : head + 1], width)
    return replace(table, headers=headers, rows=rows[head + 1 : stop], header_row=rows[head])


def _settings(rows: Sequence[Row]) -> tuple[list[Row], list[Row]]:
    """Return a labelled line for each value under a name with a unit, and the rows that are no such pairs."""
    labelled, paired = [], set()
    for names, values in pairwise(rows):
        if _is_names(names) and _starts_with_number(values) and len(values.cells) <= len(names.cells):
            cells = zip(names.cells, values.cells, strict=False)
            if found := [pair for pair in cells if parse_header(pair[0]).unit and is_number(pair[1])]:
                labelled += [Row.of(values.line, pair) for pair in found]
            paired |= {names, values}
    return labelled, [row for row in rows if row not in paired]


def _starts_with_number(row: Row) -> bool:
    first = next((cell for cell in row.cells if not is_blank(cell)), "")
    return is_quantity(first) or is_stamp(first)


def _is_names(row: Row) -> bool:
    return len(row.cells) > 1 and not any(map(is_quantity, row.cells))
