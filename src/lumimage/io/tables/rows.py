"""Lines of a table, and how they split into cells."""

import csv
import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby

from lumimage.io.tables.csv_writer import original_text

SPACES = " "
DELIMITERS = ("\t", ";", ",", "|", SPACES)
WORKBOOK = "\x1f"
"""This delimiter joins the cells of a worksheet's row, so that it can be treated as a line."""

WORD = re.compile(r'"((?:[^"]|"")*)"(?=[ \t]|$)|[^ \t]+')
_COMMENT = re.compile(r'[\s"]*(?:#(?!N/A|[A-Z/0]+[!?])|//|%(?![\t;,|\x1f]))[#%/]* *')


@dataclass(frozen=True, slots=True)
class Row:
    line: int
    """Lines of the file are counted from 1."""
    text: str
    delimiter: str

    @classmethod
    def of(cls, line: int, cells: Iterable[str]) -> "Row":
        return cls(line, WORKBOOK.join(cells), WORKBOOK)

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))

    @property
    def cells(self) -> list[str]:
        """Split the row into cells, less the empty ones at its end. They are not kept, since a map has millions."""
        return trimmed(split(self.text, self.delimiter))

    def uncommented(self) -> "Row":
        found = _COMMENT.match(self.text)
        if not found:
            return self
        quote = '"' if '"' in found[0] else ""
        return Row(self.line, quote + self.text[found.end() :], self.delimiter)


def numbered_lines(text: str) -> list[tuple[int, str]]:
    """Number the lines from 1, and keep those that hold more than delimiters and ruling."""
    return [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t\xa0;,|"-=_*+' + WORKBOOK)
    ]


def line_ranges(rows: Iterable[Row]) -> str:
    """Name the rows' lines for a message, as in "lines 3, 7 to 12"."""
    lines = sorted({row.line for row in rows})
    runs = [[line for _, line in run] for _, run in groupby(enumerate(lines), lambda pair: pair[1] - pair[0])]
    texts = [f"{run[0]} to {run[-1]}" if run[1:] else str(run[0]) for run in runs]
    return f"line{'s' if lines[1:] else ''} {', '.join(texts[:8])}{', ...' if texts[8:] else ''}"


def split(text: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        cells = [word_text(found) for found in WORD.finditer(text)]
    elif '"' in text and delimiter != WORKBOOK:
        cells = _split_quoted(text, delimiter)[0]
    else:
        cells = text.split(delimiter)
    cells = [cell.strip() for cell in cells]
    return [original_text(cell) for cell in cells] if "'" in text else cells


def word_text(found: re.Match[str]) -> str:
    return found[0] if found[1] is None else found[1].replace('""', '"')


def has_open_quote(text: str, delimiter: str) -> bool:
    """Say whether a quoted cell goes on in the next line."""
    return '"' in text and delimiter not in (SPACES, WORKBOOK) and _split_quoted(text, delimiter)[1]


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _split_quoted(text: str, delimiter: str) -> tuple[list[str], bool]:
    reader = csv.reader([text, ""], delimiter=delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num > 1
    except csv.Error:  # a cell over the csv module's limit
        return text.split(delimiter), False
