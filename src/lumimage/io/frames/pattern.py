"""Conditions from file names, by a pattern such as ``*_{exposure_s}s_{voltage_V}V.tif``."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from lumimage.errors import InputError
from lumimage.io.frames.columns import CONDITIONS, field_of
from lumimage.io.frames.times import is_time
from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.reader import TextTable
from lumimage.io.tables.rows import Row
from lumimage.io.tables.stamps import COMPACT_STAMP

NUMBER = r"[-+]?[0-9]+(?:[.,p][0-9]+)?(?:e[-+]?[0-9]+)?"
"""File names often spell 0.62 as 0p62."""
_STAMP = re.sub(r"\((?!\?)", "(?:", COMPACT_STAMP)
_MOST_WILDCARDS = 8  # The time to match a name grows steeply with their number.


def number_text(written: str) -> str:
    return re.sub("[,pP]", ".", written)


def pattern_table(pattern: str, folder: Path, names: Sequence[str]) -> TextTable:
    """Make a frame table from those file names that match the pattern."""
    expression, headers = _compile(pattern)
    numeric = list(map(_is_quantity, headers))
    rows = []
    for name in names:
        if found := expression.fullmatch(unicodedata.normalize("NFC", name)):
            cells = zip(found.groups(), numeric, strict=True)
            rows.append(
                Row.of(0, [name, *(number_text(cell) if is_number else cell for cell, is_number in cells)])
            )
    return TextTable(folder / pattern, [parse_header("file"), *headers], rows)


def depth_of(pattern: str) -> int:
    """Count the levels of folders that the pattern reaches into."""
    return len(re.findall(r"[/\\]", re.sub(r"\{[^{}]*\}", "", pattern)))


def _is_quantity(header: Header) -> bool:
    return field_of(header) in CONDITIONS or (is_time(header) and header.unit is not None)


def _compile(pattern: str) -> tuple[re.Pattern[str], list[Header]]:
    parts, headers, wildcards = [], [], 0
    for piece in re.split(r"(\{[^{}]*\}|\*+|\?)", unicodedata.normalize("NFC", pattern)):
        if piece.startswith("*") or piece == "{}":
            parts.append("[^/]*?")
            wildcards += 1
        elif piece.startswith("{") and piece.endswith("}"):
            headers.append(parse_header(piece[1:-1].partition(":")[0]))
            is_number = _is_quantity(headers[-1]) or field_of(headers[-1]) == "page"
            text = (
                rf"({_STAMP}|[^/]+?)" if is_time(headers[-1]) and headers[-1].name != "date" else "([^/]+?)"
            )
            # A wildcard must not eat the first digits of a number.
            parts.append(rf"(?<![0-9])(?<![0-9][.,p])({NUMBER})" if is_number else text)
            wildcards += not is_number
        elif "{" in piece or "}" in piece:
            raise InputError(
                f"frames.pattern {pattern!r} has a brace with no partner. Write fields as {{voltage_V}}."
            )
        else:
            parts.append("[^/]" if piece == "?" else re.escape(piece.replace("\\", "/")))
    if wildcards > _MOST_WILDCARDS:
        raise InputError(
            f"frames.pattern has over {_MOST_WILDCARDS} wildcards and text fields. Join some in one *."
        )
    return re.compile("".join(parts), re.IGNORECASE), headers
