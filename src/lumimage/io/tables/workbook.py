"""The sheets of an Excel workbook, as lines of text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lumimage.errors import InputError
from lumimage.io.tables.rows import WORKBOOK

MAX_UNPACKED_BYTES = 2**28
MAX_CELLS = 5_000_000
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_sheets(content: bytes, path: Path) -> dict[str, str]:
    """The text of each visible sheet, by name. A formula gives its stored result and is never run."""
    if content.startswith(_OLD_EXCEL):
        raise InputError(
            f"{path} is an old or password-protected workbook. Save it as plain .xlsx or as CSV."
        )
    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise _too_large(path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
            sheets = zip(_sheets(content, results=True), _sheets(content, results=False), strict=True)
            return {sheet.title: "\n".join(_lines(sheet, formulas, path)) for sheet, formulas in sheets}
    except InputError:
        raise
    except Exception as error:  # The zip, XML and workbook layers each fail in their own ways.
        raise InputError(
            f"{path} is cut off, corrupt or not an Excel workbook. Save it again as .xlsx or as CSV."
        ) from error


def _sheets(content: bytes, results: bool) -> list[Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results, keep_links=False)
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs state a wrong size, which would cut rows off.
    return sheets


def _lines(sheet: Any, formulas: Any, path: Path) -> Iterator[str]:
    count = 0
    for row, written in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        count += len(row) + 1
        if count > MAX_CELLS:
            raise _too_large(path)
        yield WORKBOOK.join(map(_text, row, written))


def _text(cell: Any, written: Any) -> str:
    if cell.value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return "=formula with no stored result" if written.data_type == "f" and cell.data_type == "n" else ""
    if type(cell.value) in (int, float) and "%" in (cell.number_format or ""):
        return f"{cell.value * 100:.15g}%"
    return " ".join(str(cell.value).replace(WORKBOOK, " ").splitlines())


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is over the limit for a workbook ({MAX_CELLS:,} cells in a sheet, "
        f"{MAX_UNPACKED_BYTES:,} bytes unpacked). Save the table alone as CSV."
    )
