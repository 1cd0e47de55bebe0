"""The one parser of dates, times of day and durations in table cells and file names."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import numpy as np

from lumimage.io.tables.numbers import is_blank

DAY_S, HOUR_S = 86400.0, 3600.0
COMPACT_STAMP = (
    r"((?:19|20)\d\d)[-_.]?(\d\d)[-_.]?(\d\d)[-_Tt ]?(\d\d)[-_.h]?(\d\d)[-_.m]?(\d\d)(?:s|[.,](\d+))?"
)
"""This matches a date and time as file names spell it, with no colon: 20240301_142530."""

_DATES_S = (3e8, 4e9)  # Counted from 1970 these are 1979 and 2096; as an elapsed time, the first is 9 years.
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,4})(?: ?d(?:ays?)?,? |\.(?=\d\d:\d\d:)))?"
    r"(?P<hours>\d{1,5}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:[.,]\d+|:\d{3})?))? ?(?P<half>[ap]m)?",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.:])(\d\d?)\2(\d\d?)(?!\d)[_T]?(.*)")
_OPEN_ORDER = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)(?!\d)[_T]?(.*)")
_NAMED_MONTH = re.compile(
    r"(?=.*\b\d{4}\b).*\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE
)
_ZONES_H = {"UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}
_ZONES_H |= {"EET": 2, "EEST": 3, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_ZONES_H |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_YEAR_LIKE_S = 300 * DAY_S  # A step this long is a day that was taken for the year.
_Moment = tuple[datetime, str | None, int | None]
"""A moment is a time on the wall clock, and the name and the offset in seconds of its zone, if stated."""


def is_dated(seconds: float) -> bool:
    """Say whether a time counts from 1970, and not from the start of a measurement or from midnight."""
    return bool(_DATES_S[0] < seconds < _DATES_S[1])


def is_clock(cell: str) -> bool:
    """Say whether a cell is a time of day or a duration, with no date."""
    return bool(_CLOCK.fullmatch(cell))


def is_stamp(cell: str) -> bool:
    """Say whether a cell looks like a date, a time of day, or both."""
    forms = (_CLOCK.fullmatch, _YEAR_FIRST.match, _OPEN_ORDER.match, _NAMED_MONTH.match)
    return len(cell) < 60 and bool(re.fullmatch(COMPACT_STAMP, cell) or any(form(cell) for form in forms))


def seconds_from_stamps(
    cells: Sequence[str], order: str | None = None, near: float | None = None
) -> np.ndarray:
    """Convert stamps to seconds since 1970, or since the first midnight if they give no date. Blanks are NaN.

    ``order`` is the setting ``frames.date_order``. Without it, a date such as 01/02/24 is read as the one nearest
    to ``near``. A stamp without a zone is in this computer's. Raises ValueError with a sentence for the user.

    >>> seconds_from_stamps(["23:59:50", "00:00:10"]).tolist()
    [86390.0, 86410.0]
    """
    filled = [index for index, cell in enumerate(cells) if not is_blank(cell)]
    stamps = [cells[index] for index in filled]
    if odd := [stamp for stamp in stamps if not is_stamp(stamp)]:
        raise _no_date(odd[0])
    seconds = np.full(len(cells), np.nan)
    seconds[filled] = (
        _clock_seconds(stamps) if all(map(is_clock, stamps)) else _date_seconds(stamps, order, near)
    )
    return seconds


def on_day_of(clock_s: np.ndarray, moment: float) -> np.ndarray:
    """Date times of day, given as seconds since their first midnight, so that they lie nearest to a moment."""
    known = np.isfinite(clock_s)
    midnight = datetime.fromtimestamp(moment).replace(hour=0, minute=0, second=0, microsecond=0)
    own_s = (datetime.fromtimestamp(moment) - midnight).total_seconds()
    days_before = min(
        [*range(int(clock_s[known].max() // DAY_S) + 1), -1],
        key=lambda days: abs(clock_s[known] - days * DAY_S - own_s).min() // (DAY_S / 2),
    )
    seconds = clock_s.copy()
    seconds[known] = _local_seconds([midnight + timedelta(-days_before, one) for one in clock_s[known]])
    return seconds


def _clock_seconds(stamps: Sequence[str]) -> np.ndarray:
    seconds = []
    for found in filter(None, map(_CLOCK.fullmatch, stamps)):
        if found["seconds"] is None and not found["half"]:
            raise ValueError(
                f"{found[0]!r} may be hours and minutes, or minutes and seconds. Write hh:mm:ss."
            )
        hours = int(found["hours"])
        if found["half"]:
            hours = hours % 12 + 12 * (found["half"].lower() == "pm")
        within_minute = float(re.sub("[,:]", ".", found["seconds"] or "0"))
        whole = DAY_S * int(found["days"] or 0) + HOUR_S * hours + 60 * int(found["minutes"])
        seconds.append(whole + within_minute)
    midnights = np.diff(seconds, prepend=seconds[:1]) < -DAY_S / 2
    return seconds + DAY_S * np.cumsum(midnights) * (max(seconds, default=0) < DAY_S)


def _date_seconds(stamps: Sequence[str], order: str | None, near: float | None) -> np.ndarray:
    """Convert dates to seconds, trying each order of day, month and year that they leave open."""
    first = next(filter(None, map(_OPEN_ORDER.match, stamps)), None)
    if order or not first:
        return _in_order(stamps, order or "ymd")
    readings, errors = [], []
    for one in ("dmy", "ymd") if first[2] == "." else ("mdy", "dmy", "ymd"):
        try:
            readings.append(_in_order(stamps, one))
        except ValueError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    # A series that goes on over midnight has short steps, and the wrong order adds a month or a year to one.
    for longest in (_YEAR_LIKE_S, DAY_S / 2):
        readings = [one for one in readings if (np.diff(np.sort(one)) < longest).all()] or readings
    if any(np.ptp(one - readings[0]) > 2 * HOUR_S for one in readings):
        raise ValueError(
            f"in {first[0]!r} the day and the month cannot be told apart. "
            'Set frames.date_order = "dmy", "mdy" or "ymd".'
        )
    return readings[0] if near is None else min(readings, key=lambda one: abs(one - near).min())


def _in_order(stamps: Sequence[str], order: str) -> np.ndarray:
    moments = [_moment(stamp, order) for stamp in stamps]
    try:
        return _zoned_seconds(moments)
    except (OverflowError, OSError):
        raise _no_date(stamps[0]) from None


def _zoned_seconds(moments: Sequence[_Moment]) -> np.ndarray:
    walls, names, offsets = zip(*moments, strict=True)
    as_utc = np.array([wall.replace(tzinfo=UTC).timestamp() for wall in walls])
    if None not in offsets:
        return as_utc - offsets
    if None in names:
        stated = np.array(offsets, dtype=float)
        return np.where(np.isnan(stated), _local_seconds(walls), as_utc - stated)
    if len(set(names)) > 1:
        if unknown := sorted(set(names) - _ZONES_H.keys()):
            raise ValueError(
                f"the zone changes, and {unknown[0]!r} is not known. Give offsets such as +02:00."
            )
        as_utc -= [HOUR_S * _ZONES_H[name] for name in names]
    # A name such as CST stands for several zones, so names give only the steps, and the start is local time.
    return as_utc - as_utc[0] + walls[0].timestamp()


def _local_seconds(walls: Sequence[datetime]) -> np.ndarray:
    """Convert times on the wall clock to seconds since 1970, across this computer's changes of the clock."""
    seconds: list[float] = []
    for wall in walls:
        early, late = wall.timestamp(), wall.replace(fold=1).timestamp()
        if late < early:
            # The hour that summer time skips was logged, so this clock never changed.
            return np.array([(one - walls[0]).total_seconds() for one in walls]) + walls[0].timestamp()
        # In the hour that comes twice, a step back shows that it is the second time.
        seconds.append(late if seconds and early < seconds[-1] else early)
    return np.array(seconds)


def _moment(stamp: str, order: str) -> _Moment:
    from dateutil import parser

    text = stamp
    if found := re.fullmatch(COMPACT_STAMP, stamp):
        text = "{}-{}-{} {}:{}:{}.{}".format(*found.groups("0"))
    elif found := _YEAR_FIRST.match(stamp) or _OPEN_ORDER.match(stamp):
        parts = dict(zip("ymd" if len(found[1]) == 4 else order, found.group(1, 3, 4), strict=True))
        year = {2: "20", 4: ""}.get(len(parts["y"]), "?") + parts["y"]
        if "?" in year or int(parts["m"]) > 12 or int(parts["d"]) > 31:
            raise _no_date(stamp)
        text = f"{year}-{parts['m']:0>2}-{parts['d']:0>2} {found[5].strip(', ')}".strip()
    elif not _NAMED_MONTH.match(stamp):
        raise _no_date(stamp)
    text = re.sub(r"(\d:\d\d:\d\d)(?::(?=\d{3}\b)|,(?=\d))", r"\1.", text)
    with suppress(ValueError):  # This is fifty times as quick, which a log of a million rows needs.
        if (plain := datetime.fromisoformat(text)).tzinfo is None:
            return plain, None, None
    zones: list[tuple[str | None, int | None]] = [(None, None)]
    try:
        wall = parser.parse(text, default=datetime(2000, 1, 1), tzinfos=lambda *zone: zones.append(zone))
    except (ValueError, OverflowError):
        raise _no_date(stamp) from None
    return wall, *zones[-1]


def _no_date(stamp: str) -> ValueError:
    return ValueError(f"{stamp[:40]!r} is not a date and time. Write one as 2024-03-01 14:25:30.")
