"""Dates and times of day in table cells and file names, as seconds."""

import re
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from lumimage.io.tables.numbers import is_blank

DAY_S = 86400.0
COMPACT_STAMP = (
    r"((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_Tt ]?(\d\d)[-_.h]?(\d\d)[-_.m]?(\d\d)(?:s|[.,](\d+))?"
)
"""This matches a date and time as file names spell it, with no colon: 20240301_142530."""

_DATES_S = (3e8, 4e9)  # Counted from 1970 these are 1979 and 2096; as an elapsed time, the first is 9 years.
_CLOCK = re.compile(r"(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([ap]m)?", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.:])(\d\d?)\2(\d\d?)(?!\d)[_T]?(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d)_?(.*)")
_NAMED_MONTH = re.compile(
    r"(?=.*\b\d{4}\b).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE
)


def is_dated(seconds: float) -> bool:
    """Say whether a time counts from 1970, and not from the start of a measurement or from midnight."""
    return bool(_DATES_S[0] < seconds < _DATES_S[1])


def is_stamp(cell: str) -> bool:
    """Say whether a cell looks like a date, a time of day, or both."""
    forms = (_CLOCK.fullmatch, _YEAR_FIRST.match, _YEAR_LAST.match, _NAMED_MONTH.match)
    return len(cell) < 60 and bool(re.fullmatch(COMPACT_STAMP, cell) or any(form(cell) for form in forms))


def seconds_from_stamps(cells: Sequence[str]) -> np.ndarray:
    """Convert stamps to seconds since 1970, or since the first midnight if they give no date. Blanks are NaN.

    A stamp without a zone is in this computer's. Raises ValueError with a sentence for the user.

    >>> seconds_from_stamps(["23:59:50", "00:00:10"]).tolist()
    [86390.0, 86410.0]
    """
    filled = [index for index, cell in enumerate(cells) if not is_blank(cell)]
    stamps = [cells[index] for index in filled]
    seconds = np.full(len(cells), np.nan)
    seconds[filled] = _clock_seconds(stamps) if all(map(_CLOCK.fullmatch, stamps)) else _date_seconds(stamps)
    return seconds


def _clock_seconds(stamps: Sequence[str]) -> np.ndarray:
    seconds = []
    for found in filter(None, map(_CLOCK.fullmatch, stamps)):
        if found[3] is None and not found[4]:
            raise ValueError(
                f"{found[0]!r} may be hours and minutes, or minutes and seconds. Write hh:mm:ss."
            )
        hours = int(found[1]) % 12 + 12 * (found[4].lower() == "pm") if found[4] else int(found[1])
        seconds.append(3600 * hours + 60 * int(found[2]) + float((found[3] or "0").replace(",", ".")))
    midnights = np.diff(seconds, prepend=seconds[:1]) < -DAY_S / 2
    return seconds + DAY_S * np.cumsum(midnights) * (max(seconds, default=0) < DAY_S)


def _date_seconds(stamps: Sequence[str]) -> np.ndarray:
    """Convert dates to seconds. One like 01/02/2024 is refused if its two readings could change the intervals."""
    dates = [found for found in map(_YEAR_LAST.match, stamps) if found]
    day_first = any(found[2] == "." or int(found[1]) > 12 for found in dates)
    month_first = any(int(found[3]) > 12 for found in dates)
    seconds = np.array([_moment(stamp, day_first) for stamp in stamps])
    if not day_first and not month_first and len({found.group(1, 3, 4) for found in dates}) > 1:
        raise ValueError(
            f"in {dates[0][0]!r} the day and the month cannot be told apart. Write dates as 2024-03-01."
        )
    return seconds


def _moment(stamp: str, day_first: bool) -> float:
    from dateutil import parser

    text = stamp
    if found := re.fullmatch(COMPACT_STAMP, stamp):
        text = "{}-{}-{} {}:{}:{}.{}".format(*found.groups("0"))
    elif found := _YEAR_FIRST.match(stamp):
        text = f"{found[1]}-{found[3]:0>2}-{found[4]:0>2} {found[5]}"
    elif found := _YEAR_LAST.match(stamp):
        day, month = found.group(1, 3) if day_first else found.group(3, 1)
        text = f"{found[4] if len(found[4]) == 4 else '20' + found[4]}-{month:0>2}-{day:0>2} {found[5]}"
    try:
        if not found and not _NAMED_MONTH.match(stamp):
            raise ValueError
        # Names of zones such as CET are ambiguous, and one table has one zone.
        zones = lambda _, offset: offset  # noqa: E731
        return parser.parse(text, default=datetime(2000, 1, 1), tzinfos=zones).timestamp()
    except (ValueError, OverflowError, OSError):
        raise ValueError(
            f"{stamp[:40]!r} is not a date and time. Write one as 2024-03-01 14:25:30."
        ) from None
