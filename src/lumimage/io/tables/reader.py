"""The one reader of tables: frame tables, spectra, lamp certificates, JV curves and decays."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, compress, islice
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.tables.header_lines import name_and_values
from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.layout import Lines, TableLayout, numeric_layout
from lumimage.io.tables.numbers import (
    UnitError,
    decimal_marks,
    groups_thousands,
    is_blank,
    is_number,
    parse_number,
    parse_quantity,
    plain_numbers,
)
from lumimage.io.tables.rows import DELIMITERS, WORKBOOK, Row, line_ranges, numbered_lines
from lumimage.io.tables.sheets import ANY_SHEET, SheetChoice
from lumimage.io.tables.workbook import is_workbook, read_sheets
from lumimage.io.text import decode, read_bytes
from lumimage.io.units import is_garbled, repaired
from lumimage.model.findings import Findings

MAX_LINES = 2_000_000  # This and the next limit keep a wrong file from exhausting the memory.
MAX_CELLS = 2**26
_CELLS_FOR_DECIMAL_MARK = 20_000  # Only these first cells are searched, since a map has millions.


@dataclass(frozen=True, eq=False)
class TextTable:
    """Cells as text, with the means to read them as numbers. Columns are counted from 0."""

    path: Path
    headers: Sequence[Header]
    """Each column has a header, whose text is empty where the file gives none."""
    rows: Sequence[Row]
    preamble: Sequence[Row] = ()
    """The preamble is all lines above the first row, including comments and the header line."""
    footer: Sequence[Row] = ()
    header_row: Row | None = None
    unused: Sequence[Row] = ()
    """These rows of numbers in the file are not among ``rows``. Every reader warns of them through ``notes``."""
    units_setting: str | None = None
    """Messages name this setting or option as the way to give a column its unit."""
    lines: Sequence[Row] = ()
    """These are all lines of the file or the sheet."""
    sheet: str | None = None
    """The sheet has its name here if the workbook has others."""

    @property
    def notes(self) -> dict[str, str]:
        """Return the warnings about the table, as messages by code."""
        notes = {}
        if self.unused:
            notes["unused-rows"] = (
                f"In {self.path.name}, {len(self.unused)} row(s) of numbers are not used: "
                f"{line_ranges(self.unused)}. They are incomplete, commented out, or apart from the table. "
                "If they are data, complete them or move them into the table."
            )
        if garbled := [header for header in self.headers if is_garbled(header.unit or "")]:
            notes["garbled-unit"] = (
                f"In {self.path.name}, the unit in {garbled[0].text!r} has a damaged character, and is read as "
                f"{repaired(garbled[0].unit or '')!r}. If that is wrong, correct the header."
            )
        return notes

    def report(self, findings: Findings) -> None:
        for code, message in self.notes.items():
            findings.warn(code, message)

    def data_set(self, *columns: int) -> "TextTable":
        """Keep the rows that these columns fill. Where all are empty, a row belongs to a data set beside them.

        Rows at either end that fill only some of them become ``unused``.
        """
        filled = np.array([[not is_blank(cell) for cell in self.texts(column)] for column in columns])
        if filled.all() or not (whole := np.flatnonzero(filled.all(axis=0))).size:
            return self
        inside = (np.arange(len(self.rows)) >= whole[0]) & (np.arange(len(self.rows)) <= whole[-1])
        rows, cut = (list(compress(self.rows, filled.any(axis=0) & part)) for part in (inside, ~inside))
        return replace(self, rows=rows, unused=[*self.unused, *cut])

    def error(self, cause_and_cure: str, row: Row | None = None) -> InputError:
        sheet = f", sheet {self.sheet!r}" if self.sheet else ""
        line = f", line {row.line}" if row and row.line else ""
        return InputError(f"{self.path}{sheet}{line}: {cause_and_cure}")

    def find(self, *names: str, unit: str | None = None) -> int | None:
        """Find the first column with one of the names, which are tried in order.

        With ``unit``, columns that state a unit of another quantity are passed over.
        """
        for name in names:
            for column, header in enumerate(self.headers):
                if header.is_named(name) and not (unit and header.unit and not header.is_in(unit)):
                    return column
        return None

    def texts(self, column: int) -> list[str]:
        return [cells[column] if column < len(cells) else "" for cells in self._cells]

    def numbers(
        self, column: int, unit: str | None = None, *, assume: str | None = None, blanks: bool = False
    ) -> np.ndarray:
        """Read a column as numbers in ``unit``, or as written if that is None.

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
                values[index] = parse_quantity(cell, header, unit, assume, marks, grouped)
            except ValueError as error:
                unit_cure = isinstance(error, UnitError) and self.units_setting
                cure = f" Or give the unit with {self.units_setting}." if unit_cure else ""
                raise self.error(f"in {self.title(column)}, {error}{cure}", self.rows[index]) from None
        return values

    def matrix(self, columns: Sequence[int]) -> np.ndarray:
        """Read those columns as written into a (row, column) array, with NaN for blanks. This is quick."""
        values = np.empty((len(self.rows), len(columns)))
        mark = next(iter(self.marks)) if len(self.marks) == 1 else None
        for index, row in enumerate(self.rows):
            cells = self._cells_of(row)
            chosen = [cells[column] if column < len(cells) else "" for column in columns]
            plain = plain_numbers(chosen, mark)
            values[index] = plain if plain is not None else self._numbers_of(row, chosen, columns)
        return values

    def stated(self, *names: str, unit: str | None = None, assume: str | None = None) -> list[float]:
        """Read the numbers on the first line above or below the table that has one of the names, if any has.

        Reads "Area [cm²]<tab>0.5", "Cell area:<tab>3.96<tab>[cm²]" and "Wavelength = 639 nm".
        Lines that state a unit of another quantity are passed over.
        """
        for row, header, cells in self.labelled_lines():
            if not header.is_named(*names) or (unit and header.unit and not header.is_in(unit)):
                continue
            marks = decimal_marks(cells) or self.marks
            try:
                return [parse_quantity(cell, header, unit, assume, marks) for cell in cells]
            except ValueError as error:
                raise self.error(f"in {header.text!r}, {error}", row) from None
        return []

    def labelled_lines(self) -> Iterator[tuple[Row, Header, list[str]]]:
        """Yield each line above or below the table that gives a name and then values."""
        for row in chain(self.preamble, self.footer):
            name, *cells = name_and_values(row.uncommented())
            if cells and cells[-1].startswith("[") and cells[-1].endswith("]"):
                name = f"{name.rstrip(':= ')} {cells.pop()}"
            if cells:
                yield row, parse_header(name), cells

    def title(self, column: int) -> str:
        """Name a column as messages do."""
        text = self.headers[column].text
        return f"column {text[:60]!r}" if text and not is_number(text) else f"column {column + 1}"

    @cached_property
    def marks(self) -> set[str]:
        """Return the decimal marks in use. If no cell proves one, it is guessed from the delimiter."""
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


def read_table(
    path: Path, sheet: SheetChoice = ANY_SHEET, fits: Callable[[TextTable], bool] = lambda _: True
) -> TextTable:
    """Read the table of numbers in a text file or workbook, with or without a header.

    Of several sheets, the one that ``fits`` is read, since it has the quantities that the caller needs.
    """
    layouts = find_layouts(path, numeric_layout)
    if not layouts:
        raise InputError(f"{path}: it holds no table of numbers. Export the data as columns, such as in CSV.")
    tables = {
        name: TextTable(
            *(path, one.headers, one.rows, one.preamble, one.footer, one.header_row, one.stray),
            lines=one.lines,
            sheet=name if len(layouts) > 1 else None,
        )
        for name, one in layouts.items()
    }

    def has_quantities(table: TextTable) -> bool:
        with suppress(InputError):
            return is_convincing(table) and fits(table)
        return False

    def is_convincing(table: TextTable) -> bool:
        return layouts[table.sheet or ""].is_convincing

    table = sheet.among(path, tables, has_quantities, is_convincing)
    if len(table.rows) * len(table.headers) > MAX_CELLS:
        raise InputError(f"{path}: the table is over the limit of {MAX_CELLS:,} cells. Split it.")
    return table


def find_layouts(
    path: Path, finder: Callable[[Lines, Sequence[str]], TableLayout | None]
) -> dict[str, TableLayout]:
    """Find the table of each sheet that has one, by the sheet's name. That of a text file has an empty name."""
    content = read_bytes(path)
    if is_workbook(content):
        sheets = read_sheets(content, path)
        found = {name: finder(numbered_lines(text), [WORKBOOK]) for name, text in sheets.items()}
        return {name: layout for name, layout in found.items() if layout and layout.rows}
    text = decode(content, path)
    if text.count("\n") > MAX_LINES:
        raise InputError(f"{path}: it is over the limit of {MAX_LINES:,} lines. Split it.")
    layout = finder(numbered_lines(text), DELIMITERS)
    return {"": layout} if layout else {}


def wrong_width(path: Path, row: Row, count: int, width: int) -> InputError:
    cures = {
        ",": "Decimal commas need semicolons or tabs between the cells, and text with a comma needs quotes.",
        " ": "Where spaces divide the cells, write - in an empty one, and put text with spaces in quotes.",
    }
    cure = cures.get(row.delimiter, "Give each column a header, or remove the extra cells.")
    return InputError(
        f"{path}, line {row.line}: it has {count} cells, but the table has {width} columns. {cure}"
    )
