"""The sheets of an Excel workbook, as lines of text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from lumimage.errors import InputError
from lumimage.io.tables.rows import WORKBOOK

MAX_UNPACKED_BYTES = 2**28  # These three limits keep a wrong or damaged file from exhausting the memory.
MAX_OLD_BYTES = 2**26
MAX_CELLS = 5_000_000
_DAY_ZERO = datetime(1899, 12, 31)
_ZIP = b"PK\x03\x04"
# A compound file, or the bare records of Excel 2 to 4 that some instruments still write.
_OLD_EXCEL = (b"\xd0\xcf\x11\xe0", b"\x09\x00\x04\x00", b"\x09\x02\x06\x00", b"\x09\x04\x06\x00", b"\x09\x08")


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, *_OLD_EXCEL))


def read_sheets(content: bytes, path: Path) -> dict[str, str]:
    """Return the text of each visible sheet, by name. A formula gives its stored result and is never run."""
    try:
        if content.startswith(_OLD_EXCEL):
            return _old_sheets(content, path)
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
            f"{path} is cut off, corrupt, protected by a password or not an Excel workbook. "
            "Save it again as .xlsx or as CSV."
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
    return _cell_text(cell.value, cell.number_format)


def _cell_text(value: Any, number_format: str | None) -> str:
    if type(value) in (int, float) and "%" in (number_format or ""):
        return f"{value * 100:.15g}%"
    if isinstance(value, datetime) and value < _DAY_ZERO + timedelta(60):
        value -= _DAY_ZERO  # A duration beyond a day that is formatted as a time comes as a date in 1900.
    if isinstance(value, timedelta) and value.days >= 0:
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return " ".join(str(value).replace(WORKBOOK, " ").splitlines())


def _old_sheets(content: bytes, path: Path) -> dict[str, str]:
    import xlrd

    if len(content) > MAX_OLD_BYTES:
        raise _too_large(path)
    book = xlrd.open_workbook(
        file_contents=content, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
    )
    sheets = [sheet for sheet in book.sheets() if not sheet.visibility]
    if any(sheet.nrows * sheet.ncols > MAX_CELLS for sheet in sheets):
        raise _too_large(path)
    return {
        sheet.name: "\n".join(
            WORKBOOK.join(_old_text(cell, book) for cell in row) for row in sheet.get_rows()
        )
        for sheet in sheets
    }


def _old_text(cell: Any, book: Any) -> str:
    import xlrd

    if cell.ctype == xlrd.XL_CELL_ERROR:
        return str(xlrd.error_text_from_code[cell.value])
    if cell.ctype == xlrd.XL_CELL_DATE:
        # No measurement is dated within ten years of the workbook's first day.
        if cell.value < 3650:
            return _cell_text(timedelta(milliseconds=round(cell.value * 86_400_000)), "")
        return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
    if cell.ctype != xlrd.XL_CELL_NUMBER:
        return _cell_text(cell.value, "")
    style = book.format_map.get(book.xf_list[cell.xf_index].format_key) if book.xf_list else None
    return _cell_text(int(cell.value) if cell.value.is_integer() else cell.value, style and style.format_str)


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path} is over the limit for a workbook ({MAX_CELLS:,} cells in a sheet, "
        f"{MAX_UNPACKED_BYTES:,} bytes unpacked, {MAX_OLD_BYTES:,} bytes as .xls). Save the table alone as CSV."
    )
