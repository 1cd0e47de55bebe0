"""What spectrometers' own exports say about their columns, outside the headers or in shorthand."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumimage.io.tables.headers import Header, parse_header
from lumimage.io.tables.reader import TextTable
from lumimage.io.units import is_unit

_LETTERS = {"W": "wavelength", "D": "dark", "R": "reference", "S": "sample", "P": "processed"}
"""Ocean Optics' Jaz heads its columns with these letters."""
_STATED_VALUES = re.compile(r'\W*y[ _]?(?:axis)?[ _]?units?"?[\s=:;,|\x1f]+(.*)', re.IGNORECASE)
_UNNAMED = re.compile("|y|calculated|processed|result")
_RESULT = re.compile(r"\b(calculated|processed|result|corrected|subtracted)\b")
_AUXILIARY = re.compile(
    r"\b(dark|background|bg|error|err|sigma|std|stdev|uncertainty|noise|pixel|index|row|column|frame|roi)\b"
)
_RATIO = re.compile(r"\b(transmi(ssion|ttance)|reflect(ion|ance)|absorbance)$")
_KIND_OF_RESULT = re.compile(f"{_RESULT.pattern}|{_RATIO.pattern}|scope|irradiance")
_DECIBELS = re.compile(r"(?<![a-z])dB(?:m|W)?(?![a-z])", re.IGNORECASE)
_STATED_ROWS = re.compile(
    r"\W*number of pixels in (?:processed spectrum|spectrum|file)\W+(\d{1,9})\b", re.IGNORECASE
)
_END = re.compile(r"\W*(endoffile|end (processed )?spectral data)", re.IGNORECASE)


def with_stated_headers(table: TextTable) -> TextTable:
    """Spell out the headers, and refuse a file that ends before it says that it does."""
    _require_whole(table)
    headers = list(table.headers)
    if {"W", "D", "S"} <= {header.text.upper() for header in headers}:
        headers = [replace(header, name=_LETTERS.get(header.text.upper(), header.name)) for header in headers]
    lines = (_STATED_VALUES.match(row.text) for row in table.preamble)
    if stated := next((found[1].strip('" \t;,|\x1f') for found in lines if found), None):
        said = (
            Header(stated, "", stated) if is_unit(stated) or _DECIBELS.match(stated) else parse_header(stated)
        )
        bare = [
            i for i, header in enumerate(headers) if i and not header.unit and _UNNAMED.fullmatch(header.name)
        ]
        # Beside a calculated column, the one headed Y is the raw signal, whatever the line above says.
        meant = [index for index in bare if is_result(headers[index])] or bare
        for index in bare:
            own = said if index in meant else Header("", "raw", None)
            headers[index] = replace(own, text=headers[index].text)
    return replace(table, headers=headers)


def is_result(header: Header) -> bool:
    return bool(_RESULT.search(header.name))


def is_auxiliary(header: Header) -> bool:
    """Say whether a column only goes with a spectrum, as its dark or its error does. "Dark corrected" does not."""
    name = re.sub("dark|background|bg", "", header.name) if is_result(header) else header.name
    return bool(_AUXILIARY.search(name))


def result_columns(table: TextTable, columns: Sequence[int]) -> list[int]:
    """Find the result among the sample, dark and reference of one measurement. Other tables have none."""
    named = {table.headers[index].name: index for index in columns}
    if not {"sample", "dark"} <= named.keys():
        return []
    results = [
        index
        for index in columns
        if not table.headers[index].is_named("sample", "reference") and not is_auxiliary(table.headers[index])
    ]
    # Under other names, the columns may be further samples.
    if not all(_KIND_OF_RESULT.search(table.headers[index].name) for index in results) or results[1:]:
        return []
    # A result that was never calculated is written as zeros.
    return [index for index in results if np.nan_to_num(table.matrix([index])).any()] or [named["sample"]]


def ratio_in(table: TextTable, header: Header) -> str | None:
    """Name the quantity if the header or the file's ending says that it is a ratio to a lamp, and no emission."""
    found = _RATIO.search(header.name) or _RATIO.search(table.path.suffix.lower())
    return found[0] if found else None


def linear(values: np.ndarray, header: Header) -> np.ndarray:
    """Undo the logarithm of values in decibels. Their scale is then arbitrary."""
    if not _DECIBELS.search(header.unit or header.name.rpartition(" ")[2]):
        return values
    with np.errstate(over="ignore"):
        return 10 ** (values / 10)


def _require_whole(table: TextTable) -> None:
    if any(_END.match(row.text) for row in table.footer):
        return
    counts = [int(found[1]) for row in table.preamble if (found := _STATED_ROWS.match(row.text))]
    # A time series has a row for each spectrum, and its pixels go across.
    if counts and max(len(table.rows), len(table.headers)) < counts[0]:
        cause = f"it states {counts[0]} pixels, but has {len(table.rows)}"
    elif any("[SpectrumHeader]" in row.text for row in table.preamble):
        cause = "it lacks its last line, [EndOfFile]"
    elif table.find("sample") and table.find("dark") and len(table.rows[-1].cells) < len(table.rows[0].cells):
        cause = f"line {table.rows[-1].line} is incomplete"
    else:
        return
    raise table.error(f"the file is cut off: {cause}. Copy or export it again.")
