"""Turning what a file's header states into the fields of a ``Source``."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np

from lumimage.io.tables.stamps import seconds_from_stamps
from lumimage.io.units import convert


def decoded(content: bytes) -> str:
    """Decode a text header, which Windows programs often write in their code page."""
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def bare(unit: object) -> str:
    """A unit without the brackets, quotes and padding of a header. ImageJ writes µ as an escape."""
    return "" if unit is None else str(unit).strip(" \t\0[]()\"'").lower().replace("\\u00b5", "µ")


def micrometres_per(unit: object) -> float | None:
    return convert(1.0, bare(unit), "um")


def seconds_per(unit: object) -> float | None:
    return convert(1.0, bare(unit), "s")


def posix_time(text: object) -> float | None:
    """POSIX seconds of a date with its time, written year first. Without a zone it is local time."""
    with suppress(ValueError):
        if re.match(r"\d{4}\D\d\d\D\d\d[T ]\d\d:", stamp := str(text).strip(" \0")):
            return float(seconds_from_stamps([stamp])[0])
    return None


def stated_number(value: Any, scale: float | None = 1.0) -> float | None:
    """Multiply a header's value by its unit, be it possible or not. Give None if either is absent."""
    try:
        # Without the rounding, 400000 µs would not equal 0.4 s.
        return float(f"{float(value) * scale:.15g}") if scale else None
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        return None


def page_headers(
    exposures: Iterable[float | None],
    times: Iterable[float | None] = (),
    shared: Mapping[str, float] | None = None,
) -> tuple[Mapping[str, float], ...]:
    """Make ``Source.header`` from each page's exposure and time, and from the values that all pages share."""
    header = tuple(
        {key: value for key, value in (("exposure_s", seconds), ("time_s", time)) if value is not None}
        | dict(shared or {})
        for seconds, time in zip_longest(exposures, times)
    )
    return header if any(header) else ()


def full_scale(dtype: np.dtype, bits: float | None = None) -> float | None:
    """The highest count of an integer type, or of the fewer bits that a header says are in use."""
    if dtype.kind not in "ui":
        return None
    limit = float(np.iinfo(dtype).max)
    return min(limit, 2.0 ** int(bits) - 1) if bits and 8 <= bits <= 64 else limit


def number_and_unit(text: object) -> tuple[str, str]:
    """The number and the unit of a header value such as "14,5 ms"."""
    found = re.fullmatch(r"\s*([\d.,]+(?:[eE][-+]?\d+)?)\s*(.*)", str(text))
    return (found[1].replace(",", "."), found[2]) if found else ("", "")


def summed_exposure(name: str, seconds: float | None, count: int, notes: dict[str, str]) -> float | None:
    """The exposure of a frame that the camera summed from several, with a note that says so."""
    if not seconds or count <= 1:
        return seconds
    notes["summed-exposures"] = (
        f"Each frame of {name} is the sum of {count} exposures of {seconds:g} s, so it counts as "
        f"{seconds * count:g} s. Its dark frames must be summed in the same way."
    )
    return seconds * count


def calibrated_unit(text: object) -> str | None:
    """A stated unit of the values, if it is one of light and not counts or arbitrary."""
    return str(text).strip() if re.search(r"(?i:photon|watt)|\b[mµμun]?W\b", str(text)) else None
