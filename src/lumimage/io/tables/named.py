"""Tables of mixed text and numbers, found by the names in their header."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from lumimage.errors import InputError
from lumimage.io.tables.extent import count_numbers
from lumimage.io.tables.header_lines import header_spans
from lumimage.io.tables.headers import Header
from lumimage.io.tables.layout import named_layout
from lumimage.io.tables.reader import TextTable, find_layouts, wrong_width
from lumimage.io.tables.rows import SPACES, WORD, Row, has_open_quote, split, word_text
from lumimage.io.tables.sheets import SheetChoice

_MOST_LINES_IN_A_CELL = 50  # A quoted cell that runs on for longer is taken to lack its closing quote.


def read_named_table(
    path: Path,
    sheet: SheetChoice,
    is_key: Callable[[Header], bool],
    is_known: Callable[[Header], bool],
    is_row: Callable[[Sequence[str]], bool],
    may_be_short: Callable[[Sequence[str]], bool],
) -> TextTable | None:
    """Read the table whose header has known names, or return None if no line has any.

    ``is_row`` rescues a row that looks like a comment. ``may_be_short`` says of a row that only spaces
    divide whether the cells it lacks can be taken to be the last ones.
    """
    layouts = find_layouts(path, lambda lines, delimiters: named_layout(lines, delimiters, is_key, is_known))
    layout = sheet.among(path, layouts, lambda one: one.is_convincing) if layouts else None
    if layout is None or layout.header_row is None:
        return None
    lines = list(_whole_rows(path, layout.rows))
    rows = [row for row in lines if not row.is_comment or is_row(row.cells)]
    # Sorting in a spreadsheet can move rows above the header.
    outside = [*layout.preamble, *(row for row in lines if row.is_comment and not is_row(row.cells))]
    unused = [row for row in outside if is_row(cells := row.uncommented().cells) or count_numbers(cells) > 1]
    # A logger that was restarted writes its header again.
    rows = [row for row in rows if row.text != layout.header_row.text]
    if layout.header_row.delimiter == SPACES:
        rows = _aligned(rows, layout.header_row) or [
            _unaligned(path, row, len(layout.headers), may_be_short) for row in rows
        ]
    if layout.header_row.delimiter == ",":
        _refuse_split_decimals(path, rows, len(split(layout.header_row.text, ",")))
    return TextTable(path, layout.headers, rows, layout.preamble, header_row=layout.header_row, unused=unused)


def _whole_rows(path: Path, lines: Sequence[Row]) -> Iterator[Row]:
    """Join the lines of a quoted cell that holds line breaks."""
    remaining = iter(lines)
    for row in remaining:
        while not row.text.lstrip().startswith("#") and has_open_quote(row.text, row.delimiter):
            following = next(remaining, None)
            if following is None or following.line - row.line > _MOST_LINES_IN_A_CELL:
                raise InputError(f"{path}, line {row.line}: a quotation mark is never closed. Close it.")
            row = Row(row.line, f"{row.text}\n{following.text}", row.delimiter)
        yield row


def _aligned(rows: Sequence[Row], header: Row) -> list[Row]:
    """Put back the rows' empty cells by position, or return no rows unless all cells lie under their headers."""
    if "\t" in header.text or "  " not in header.text.strip() + "".join(row.text.strip() for row in rows):
        return []
    spans = header_spans(header.text)
    placed = [Row.of(row.line, cells) for row in rows if (cells := _by_position(row.text, spans))]
    return placed if len(placed) == len(rows) else []


def _unaligned(path: Path, row: Row, width: int, may_be_short: Callable[[Sequence[str]], bool]) -> Row:
    cells = row.cells
    if len(cells) != width:
        cells = _by_counting(row.text, width) or cells
    if len(cells) > width or (len(cells) < width and not may_be_short(cells)):
        raise wrong_width(path, row, len(cells), width)
    return Row.of(row.line, cells)


def _by_position(text: str, spans: Sequence[tuple[str, int, int]]) -> list[str] | None:
    """Split a row of an aligned table, in which each cell starts or ends where its header does."""
    cells = [""] * len(spans)
    for phrase in re.finditer(r"\S+(?: \S+)*", text):
        under = [
            i for i, (_, start, end) in enumerate(spans) if start < phrase.end() and phrase.start() < end
        ]
        pieces = [phrase] if len(under) == 1 else list(WORD.finditer(text, *phrase.span()))
        for piece in pieces:
            fits = [i for i in under if piece.start() == spans[i][1] or piece.end() == spans[i][2]]
            if len(fits) != 1 or cells[fits[0]]:
                return None
            quoted = WORD.fullmatch(piece[0])
            cells[fits[0]] = word_text(quoted) if quoted else piece[0]
    return cells


def _by_counting(text: str, width: int) -> list[str] | None:
    """Split a row at a fixed number of spaces, which a program leaves on both sides of an empty cell."""
    hidden = WORD.sub(lambda found: found[0].replace(" ", "\0"), text)
    for count in range(1, 9):
        cells = hidden.split(SPACES * count)
        if len(cells) == width and all(cell == cell.strip() for cell in cells):
            return [cell.replace("\0", " ").strip('"') for cell in cells]
    return None


def _refuse_split_decimals(path: Path, rows: Sequence[Row], width: int) -> None:
    """Refuse a row whose values a decimal comma has pushed along, which empty cells at its end can hide."""
    cells = [split(row.text, ",") for row in rows]
    trailing_comma = all(len(each) == width + 1 and not each[-1] for each in cells)
    for row, each in zip(rows, cells, strict=True):
        halves = any(left.lstrip("+-").isdigit() and right.isdigit() for left, right in pairwise(each))
        if len(each) > width and halves and not trailing_comma:
            raise wrong_width(path, row, len(each), width)
