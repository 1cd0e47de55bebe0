"""The frame table's columns for the camera's gain and for a grey filter in front of it."""

import re
from collections.abc import Sequence

import numpy as np

from lumimage.errors import InputError
from lumimage.io.tables.headers import words
from lumimage.io.tables.numbers import is_blank
from lumimage.io.tables.reader import TextTable
from lumimage.model.findings import Findings
from lumimage.model.verdicts import EVERY_MAP
from lumimage.settings import Settings

_GAIN = "(camera|cam|analog|analogue|em|emccd)?gain"
_SPELLINGS = {
    "gain": "(camera|cam|analog|analogue)?gain",
    "gain_factor": f"{_GAIN}(x|factor|linear)?",
    "gain_dB": f"{_GAIN}(in)?db",
    "filter_OD": "(camera|emission)?(nd|ndfilter|filter|filternd)?(in)?(od|opticaldensity)(filter)?",
}
_LIKE_A_GAIN = re.compile(r"\b(gain|iso|nd)\b")
_LEAST_ISO = 50  # A bare gain that is never lower is taken for an ISO number or a camera's own code.
MOST_DB, MOST_OD = 80, 8  # No amplifier gives more, and no image is taken through a darker filter.
_CURE = "Give the camera's gain as gain_factor or gain_dB, and a grey filter before the camera as filter_OD."


def gain_columns(
    table: TextTable,
    free: Sequence[int],
    signal: np.ndarray,
    suns: np.ndarray,
    settings: Settings,
    findings: Findings,
) -> dict[int, tuple[str, np.ndarray]]:
    """Find the ``free`` columns that state a gain or a filter: each one's field of ``Frame``, and its values.

    Empty cells are NaN. A column that seems to mean something else is left alone, and named.
    """
    found: dict[int, tuple[str, np.ndarray]] = {}
    for column in free:
        name, cells = words(table.headers[column].text), table.texts(column)
        kind = next(
            (kind for kind, one in _SPELLINGS.items() if re.fullmatch(one, name.replace(" ", ""))), ""
        )
        if all(map(is_blank, cells)) or not (kind or _LIKE_A_GAIN.search(name)):
            continue
        values = np.array([_number(cell) for cell in cells])
        varies = len({cell for cell, used in zip(cells, signal, strict=True) if used}) > 1
        where = f"In {table.path.name}, {table.title(column)}"
        if reason := _other_meaning(kind, values, signal, suns, settings):
            if varies or kind:
                message = f"{where} is not divided out, since {reason}. {_CURE}"
                doubted = varies and (kind != "filter_OD" or np.isinf(values).any())
                findings.warn("unused-column", message, cure=_CURE, doubts=EVERY_MAP if doubted else ())
            continue
        if kind == "gain" and np.nanmin(values) != 1 and np.nansum(values % 1):
            message = (
                f"{where} is divided out as a factor, which is wrong if it gives electrons per count. {_CURE}"
            )
            findings.warn("gain-assumed", message, cure=_CURE, doubts=EVERY_MAP)
        found[column] = (
            "filter_OD" if kind == "filter_OD" else "gain",
            10 ** (values / 20) if kind == "gain_dB" else values,
        )
    return _merged(table, found)


def _number(cell: str) -> float:
    """Read a cell such as ``12 dB``, ``4x`` or ``OD 0,6``. An empty one gives NaN, and any other text infinity."""
    if is_blank(cell):
        return np.nan
    try:
        return float(
            re.sub(r"(?i)^(od|x)|(db|od|x|\u00d7)$", "", cell.strip())
            .replace(",", ".")
            .replace("\u2212", "-")
        )
    except ValueError:
        return np.inf


def _other_meaning(
    kind: str, values: np.ndarray, signal: np.ndarray, suns: np.ndarray, settings: Settings
) -> str:
    """Say why a column cannot be what its header suggests; empty if it can."""
    given = values[~np.isnan(values)]
    if not kind:
        return "its header states neither a factor, dB nor an optical density"
    if not given.size or np.isinf(given).any():
        return "not all of its cells are numbers"
    if kind == "gain_dB":
        return f"no gain exceeds {MOST_DB} dB" if abs(given).max() > MOST_DB else ""
    if kind == "filter_OD":
        if given.min() < 0 or given.max() > MOST_OD:
            return f"an optical density lies between 0 and {MOST_OD}"
        return "suns falls with it, as with a filter in the exciting beam" * _dims_the_light(
            values, signal, suns
        )
    if given.min() <= 0:
        return f"a factor cannot be {given.min():g}"
    electrons = settings.camera.gain_e_per_count
    if kind == "gain" and electrons and electrons % 1 and np.isclose(given, electrons, rtol=0.01).any():
        return "it equals camera.gain_e_per_count, and so seems to give electrons per count"
    if kind == "gain" and given.min() >= _LEAST_ISO:
        return "it looks like an ISO number or a camera's own code"
    return ""


def _dims_the_light(density: np.ndarray, signal: np.ndarray, suns: np.ndarray) -> bool:
    """Tell whether denser filters go with less light. One in front of the camera would go with more."""
    lit = signal & (suns > 0)
    density, decades = np.nan_to_num(density[lit]), np.log10(suns[lit])
    if not lit.any() or not np.ptp(density) or not np.ptp(decades):
        return False
    # Two densities always lie on a line, so its slope must be that of a filter too.
    telling = np.unique(density).size > 2 or abs(np.polyfit(density, decades, 1)[0] + 1) < 0.25
    return bool(telling and np.corrcoef(density, decades)[0, 1] < -0.9)


def _merged(table: TextTable, found: dict[int, tuple[str, np.ndarray]]) -> dict[int, tuple[str, np.ndarray]]:
    """Let columns for one field fill each other's gaps, and refuse them if they differ."""
    merged: dict[str, np.ndarray] = {}
    for column, (field, values) in found.items():
        known = merged.setdefault(field, values)
        # Decibels are often rounded: 6 dB is 0.2 % short of a factor of 2.
        if (abs(known - values) > 0.01 * known).any():
            raise InputError(
                f"{table.path.name}: {table.title(column)} and an earlier column both give the {field}, and differ. "
                "Give the whole of it in one column."
            )
        merged[field] = np.where(np.isnan(known), values, known)
    return {column: (field, merged[field]) for column, (field, _) in found.items()}
