"""The one reader of tables: frame tables, spectra, lamp certificates, JV curves and decays."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.layout import Layout, Lines, numeric_layout
from lumimage.io.tables.numbers import (
    decimal_marks,
    groups_thousands,
    is_blank,
    is_number,
    parse_number,
    split_unit,
)
from lumimage.io.tables.rows import DELIMITERS, WORKBOOK, Row, numbered_lines, split, trimmed
from lumimage.io.tables.workbook import is_workbook, read_sheets
from lumimage.io.text import decode, read_bytes
from lumimage.io.units import conversion, convert

MAX_LINES = 2_000_000
MAX_CELLS = 2**26
_CELLS_FOR_DECIMAL_MARK = 20_000
_NOT_DIGITS = re.compile(r"[^-+0-9eE. ]")


@dataclass(frozen=True, eq=False)
class TextTable:
    """Cells as text, with the means to read them as numbers. Columns are counted from 0."""

    path: Path
    headers: Sequence[Header]
    """One for each column; with empty text where the file has none."""
    rows: Sequence[Row]
    preamble: Sequence[Row] = ()
    """The lines above the first row, with comments and the header line."""
    footer: Sequence[Row] = ()
    header_row: Row | None = None

    def error(self, cause_and_cure: str, row: Row | None = None) -> InputError:
        return InputError(f"{self.path}{f', line {row.line}' if row and row.line else ''}: {cause_and_cure}")

    def find(self, *names: str, unit: str | None = None) -> int | None:
        """The first column with one of the names, which are tried in order.

        With ``unit``, columns that state a unit of another quantity are passed over.
        """
        for name in names:
            for column, header in enumerate(self.headers):
                if header.is_named(name) and not (unit and header.unit and not conversion(header.unit, unit)):
                    return column
        return None

    def texts(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for cells in self._cells]

    def numbers(
        self, column: int, unit: str | None = None, *, assume: str | None = None, blanks: bool = False
    ) -> np.ndarray:
        """A column in ``unit``, or as written if that is None.

        ``assume`` is the unit of a column that states none; without it, that is an error.
        Blank cells are NaN if ``blanks``, and otherwise an error.
        """
        if column >= len(self.headers):
            raise self.error(
                f"it has {len(self.headers)} column(s), but needs {column + 1}. Export it whole."
            )
        cells, header = self.texts(column), self.headers[column]
        marks = self.marks if len(self.marks) == 1 else decimal_marks(cells) or self.marks
        grouped = groups_thousands(cells)
        values = np.empty(len(cells))
        for index, cell in enumerate(cells):
            try:
                if is_blank(cell) and not blanks:
                    raise ValueError("the value is missing. Fill it in, or remove the line.")
                values[index] = _quantity(cell, header, unit, assume, marks, grouped)
            except ValueError as error:
                raise self.error(f"in {self.title(column)}, {error}", self.rows[index]) from None
        return values

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        """Those columns as written, as (row, column), with NaN for blanks. Quick on large tables."""
        values = np.empty((len(self.rows), len(columns)))
        mark = next(iter(self.marks)) if len(self.marks) == 1 else None
        for index, row in enumerate(self.rows):
            cells = self._cells_of(row)
            chosen = [cells[column] if column < len(cells) else "" for column in columns]
            plain = _plain_numbers(chosen, mark)
            values[index] = plain if plain is not None else self._numbers_of(row, chosen, columns)
        return values

    def stated(self, *names: str, unit: str | None = None, assume: str | None = None) -> list[float]:
        """The numbers on the first line around the table that has one of the names; none if there is none.

        Reads "Area [cm²]<tab>0.5", "Cell area:<tab>3.96<tab>[cm²]" and "Wavelength = 639 nm".
        Lines that state a unit of another quantity are passed over.
        """
        for row, header, cells in self.labelled_lines():
            if not header.is_named(*names) or (unit and header.unit and not conversion(header.unit, unit)):
                continue
            marks = decimal_marks(cells) or self.marks
            try:
                return [_quantity(cell, header, unit, assume, marks, False) for cell in cells]
            except ValueError as error:
                raise self.error(f"in {header.text!r}, {error}", row) from None
        return []

    def labelled_lines(self) -> Iterator[tuple[Row, Header, list[str]]]:
        """Each line around the table that gives a name and then values."""
        for row in chain(self.preamble, self.footer):
            name, *cells = _name_and_values(row.uncommented())
            if cells and cells[-1].startswith("[") and cells[-1].endswith("]"):
                name = f"{name.rstrip(':= ')} {cells.pop()}"
            if cells:
                yield row, parse_header(name), cells

    def title(self, column: int) -> str:
        """How messages name a column."""
        text = self.headers[column].text
        return f"column {text[:60]!r}" if text and not is_number(text) else f"column {column + 1}"

    @cached_property
    def marks(self) -> set[str]:
        """The decimal marks in use: one, or both, or none if the table leaves it open."""
        head = [self.header_row] if self.header_row else []
        cells = chain.from_iterable(row.cells for row in chain(self.rows, head))
        if found := decimal_marks(islice(cells, _CELLS_FOR_DECIMAL_MARK)):
            return found
        # Semicolons go with decimal commas, so there 1.000 may well be a thousand.
        return {","} if self.rows and self.rows[0].delimiter == ";" else {"."}

    @cached_property
    def _cells(self) -> list[list[str]]:
        return [self._cells_of(row) for row in self.rows]

    def _cells_of(self, row: Row) -> list[str]:
        cells = row.cells
        short = row.delimiter == " " and len(cells) < len(self.headers)
        if short or len(cells) > len(self.headers):
            raise wrong_width(self.path, row, len(cells), len(self.headers))
        return cells

    def _numbers_of(self, row: Row, cells: Sequence[str], columns: Sequence[int]) -> list[float]:
        values = []
        for cell, column in zip(cells, columns, strict=True):
            try:
                values.append(parse_number(cell, self.marks, self._grouped))
            except ValueError as error:
                raise self.error(f"in {self.title(column)}, {error}", row) from None
        return values

    @cached_property
    def _grouped(self) -> bool:
        return groups_thousands(chain.from_iterable(row.cells for row in self.rows))


def read_table(path: Path) -> TextTable:
    """The table of numbers in a text file or workbook, with or without a header."""
    layout = find_layout(path, numeric_layout)
    if layout is None:
        raise InputError(f"{path}: it holds no table of numbers. Export the data as columns, such as in CSV.")
    if len(layout.rows) * len(layout.headers) > MAX_CELLS:
        raise InputError(f"{path}: the table is over the limit of {MAX_CELLS:,} cells. Split it.")
    return TextTable(path, layout.headers, layout.rows, layout.preamble, layout.footer, layout.header_row)


def find_layout(path: Path, finder: Callable[[Lines, Sequence[str]], Layout | None]) -> Layout | None:
    content = read_bytes(path)
    if not is_workbook(content):
        text = decode(content, path)
        if text.count("\n") > MAX_LINES:
            raise InputError(f"{path}: it is over the limit of {MAX_LINES:,} lines. Split it.")
        return finder(numbered_lines(text), DELIMITERS)
    sheets = {
        name: finder(numbered_lines(text), [WORKBOOK]) for name, text in read_sheets(content, path).items()
    }
    found = {name: layout for name, layout in sheets.items() if layout and layout.rows}
    if len(found) > 1:
        found = {name: layout for name, layout in found.items() if layout.is_convincing} or found
    if len(found) > 1:
        raise InputError(
            f"{path}: the sheets {', '.join(map(repr, found))} each hold a table. Hide or delete all but one."
        )
    return next(iter(found.values()), None)


def wrong_width(path: Path, row: Row, count: int, width: int) -> InputError:
    cures = {
        ",": "Decimal commas need semicolons or tabs between the cells, and text with a comma needs quotes.",
        " ": "Where spaces divide the cells, write - in an empty one, and put text with spaces in quotes.",
    }
    cure = cures.get(row.delimiter, "Give each column a header, or remove the extra cells.")
    return InputError(
        f"{path}, line {row.line}: it has {count} cells, but the table has {width} columns. {cure}"
    )


def _quantity(
    cell: str, header: Header, unit: str | None, assume: str | None, marks: set[str], grouped: bool
) -> float:
    number, own_unit = split_unit(cell)
    if unit is None or is_blank(cell) or not is_number(number):
        return parse_number(cell, marks, grouped)
    given = own_unit or header.unit or assume
    if given is None:
        raise ValueError(
            f"no unit is given. State it in the header, as in '{header.text or 'name'} ({unit})'."
        )
    value = convert(parse_number(number, marks, grouped), given, unit)
    if value is None or not np.isfinite(value):
        raise ValueError(f"{cell[:40]!r} in {given[:40]!r} cannot be converted to {unit}. Correct the unit.")
    return value


def _plain_numbers(cells: Sequence[str], mark: str | None) -> np.ndarray | None:
    """The quick way through a row, or None if a cell needs a closer look."""
    text = " ".join(cells)
    if mark is None or (mark == "," and "." in text) or _NOT_DIGITS.search(text := text.replace(mark, ".")):
        return None
    try:
        values = np.array(text.split(" "), dtype=float)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None


def _name_and_values(row: Row) -> list[str]:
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
