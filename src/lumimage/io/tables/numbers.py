"""Numbers in table cells: decimal points or commas, grouped thousands, and cells that are left blank."""

import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from lumimage.io.tables.headers import Header
from lumimage.io.units import convert, is_unit

_BLANKS = frozenset(["", "-", "--", "---", "–", "—", "nan", "na", "n/a", "n.a.", "#n/a", "none", "null"])
# Programs on Windows write these where a calculation has no result.
_BLANKS |= {sign + word for sign in ("", "-") for word in ("1.#inf", "1.#ind", "1.#qnan", "1,#inf", "1,#ind")}
_EXPONENT = r"(?:[eE][-+]?\d{1,4})?"
_PLAIN = re.compile(rf"[-+]?(?:\d+(?:\.\d*)?|\.\d+|\d*,\d+){_EXPONENT}", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_WITH_UNIT = re.compile(rf"([-+−]?[\d.,]*\d{_EXPONENT})\s*([^\d\s.,].*)")
_NOT_DIGITS = re.compile(r"[^-+0-9eE. ]")


class UnitError(ValueError):
    """A number is sound, but its unit is missing or does not fit."""


def is_blank(cell: str) -> bool:
    return cell.lower() in _BLANKS


def is_number(cell: str) -> bool:
    cell = cell.replace("−", "-")
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


def split_unit(cell: str) -> tuple[str, str | None]:
    """Split a cell such as "50 ms" into its number and its unit."""
    found = None if is_number(cell) else _WITH_UNIT.fullmatch(cell)
    return (found[1], found[2].strip("[]() ")) if found else (cell, None)


def is_quantity(cell: str) -> bool:
    """Say whether a cell is a number, with or without a unit."""
    number, unit = split_unit(cell)
    return is_number(number) and (unit is None or is_unit(unit))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Find the decimal marks that these cells prove to be in use. 1,234 and 1.234 prove nothing."""
    marks: set[str] = set()
    for cell in cells:
        if "," not in cell and "." not in cell:
            continue
        number, unit = split_unit(cell.replace("−", "-"))
        # A file name such as 0.62V.tif says nothing of the numbers beside it.
        if _AMBIGUOUS.fullmatch(number) or (unit and not is_unit(unit)):
            continue
        if grouped := _GROUPED.fullmatch(number):
            marks.update(grouped[2] or {".": ",", ",": "."}.get(grouped[1], ""))
        elif _PLAIN.fullmatch(number):
            marks.add("," if "," in number else ".")
    return marks


def parse_number(cell: str, marks: set[str], grouped: bool = False) -> float:
    """Read a cell's number, or NaN if it is blank. Raises ValueError with a sentence for the user.

    ``marks`` are the decimal marks in use around the cell, and ``grouped`` says that its
    neighbours are known to group their thousands.
    """
    if is_blank(cell):
        return math.nan
    text = cell.replace("−", "-")
    if (unclear := _AMBIGUOUS.fullmatch(text)) and marks != {unclear[1]}:
        whole = text.replace(unclear[1], "")
        if not grouped or len(marks) != 1:
            raise ValueError(
                f"{cell!r} could be a decimal number or {whole}. Write {whole}, or {cell}0 for the decimal, "
                "and use one decimal mark throughout."
            )
        text = whole
    elif not unclear and (found := _GROUPED.fullmatch(text)):
        text = text.replace(found[1], "")
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text.replace(",", "."))):
        raise ValueError(f"{cell[:40]!r} is not a number. Write one such as 0.62 or 1.5e-3.")
    return value


def groups_thousands(cells: Iterable[str]) -> bool:
    """Say whether any cell groups its thousands beyond doubt, as 1,234.5 and 1.234.567 do."""
    return any(_GROUPED.fullmatch(cell) and not _AMBIGUOUS.fullmatch(cell) for cell in cells)


def parse_quantity(
    cell: str, header: Header, unit: str | None, assume: str | None, marks: set[str], grouped: bool = False
) -> float:
    number, own_unit = split_unit(cell)
    if unit is None or is_blank(cell) or not is_number(number):
        return parse_number(cell, marks, grouped)
    given = own_unit or header.unit or assume
    if given is None:
        raise UnitError(
            f"no unit is given. State it in the header, as in '{header.text or 'name'} ({unit})'."
        )
    value = convert(parse_number(number, marks, grouped), given, unit)
    if value is None or not np.isfinite(value):
        raise UnitError(f"{cell[:40]!r} in {given[:40]!r} cannot be converted to {unit}. Correct the unit.")
    return value


def plain_numbers(cells: Sequence[str], mark: str | None) -> np.ndarray | None:
    """Read a row of plain numbers quickly, or return None if a cell needs a closer look."""
    text = " ".join(cells)
    if mark is None or (mark == "," and "." in text) or _NOT_DIGITS.search(text := text.replace(mark, ".")):
        return None
    try:
        values = np.array(text.split(" "), dtype=float)
    except ValueError:
        return None
    return values if len(values) == len(cells) and np.isfinite(values).all() else None
