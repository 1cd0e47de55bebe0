"""CSV files that both programs and spreadsheets read as they were meant."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

# A spreadsheet runs such a cell as a formula, unless an apostrophe leads it. Text that has apostrophes
# there already gains one too, so that reading can always take one away.
_FORMULA = re.compile(r"'*(?:\s*[-=+@＝＋－＠]|[\t\r])")
_NUMBER = re.compile(r"[-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:[eE][-+]?\d+)?")


def write_csv(path: Path, columns: Mapping[str, Sequence[Any] | np.ndarray]) -> None:
    """Write columns of equal length. None and NaN are empty cells."""
    text = csv_line(columns) + "".join(map(csv_line, zip(*columns.values(), strict=True)))
    # Excel shows accents and Ω rightly only after a byte-order mark; plain ASCII is spared it.
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    Path(path).write_bytes(text.encode(encoding, errors="replace"))


def csv_line(values: Iterable[Any]) -> str:
    """Format one row with its line end, for files that grow a row at a time."""
    return (",".join(_quoted(cell_text(value)) for value in values) or '""') + "\n"


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, float | np.floating):
        # The shortest text that reads back as the same number, in the value's own precision.
        return str(value) if math.isfinite(value) else ""
    text = str(value)
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def original_text(cell: str) -> str:
    """Undo what ``cell_text`` did to text that looked like a formula."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _quoted(text: str) -> str:
    # Semicolons and tabs too: a spreadsheet in another locale starts a new cell at them.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', text) else text
