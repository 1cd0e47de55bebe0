"""When each frame was taken: from the frame table, the files' headers, or the file system."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

from lumimage.errors import InputError
from lumimage.io.tables.headers import Header, words
from lumimage.io.tables.numbers import is_blank
from lumimage.io.tables.reader import TextTable
from lumimage.io.tables.stamps import is_clock, is_dated, is_stamp, seconds_from_stamps
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame

_NAMES = (
    *("time", "timestamp", "date time", "date and time", "acquisition time", "time of day", "unix time"),
    *("elapsed", "elapsed time", "time elapsed", "relative time", "date"),
)
_FRACTIONS = {"fractional seconds": 1.0, "fractional": 1.0, "milliseconds": 1e-3, "millisecond": 1e-3}
_UNIX_TIME = re.compile(r"[12]\d{9}(?:[.,]\d*)?")
_CURE = "Add a time_s column to the frame table, or {time_s} to frames.pattern."


def is_time(header: Header) -> bool:
    return header.is_named(*_NAMES) or (header.is_named("t") and header.is_in("s"))


def time_columns(table: TextTable) -> list[int]:
    """Find the column that holds the time, or the two that hold a date and a time of day."""
    filled = [
        column
        for column, header in enumerate(table.headers)
        if is_time(header) and not all(map(is_blank, table.texts(column)))
    ]
    dates = [column for column in filled if table.headers[column].is_named("date")]
    others = [column for column in filled if column not in dates]
    others.sort(key=lambda column: table.headers[column].text != "time_s")
    if dates and others and all(map(_is_time_of_day, table.texts(others[0]))):
        return [dates[0], others[0]]
    return others[:1] or [date for date in dates[:1] if any(":" in cell for cell in table.texts(date))]


def table_times(
    table: TextTable, columns: Sequence[int], order: str | None = None, near: float | None = None
) -> np.ndarray:
    """Read the times of a table in seconds, with NaN for blanks. Dates count from 1970.

    ``order`` and ``near`` are those of ``seconds_from_stamps``. A column of fractions of a second is added.
    """
    times = _seconds(table, columns, order, near)
    for column, header in enumerate(table.headers):
        if (unit := _FRACTIONS.get(words(header.text))) and not np.nansum(times % 1):
            fractions = table.numbers(column, blanks=True) * unit
            times = times + (np.nan_to_num(fractions) if not (fractions >= 1).any() else 0)
    return times


def _seconds(table: TextTable, columns: Sequence[int], order: str | None, near: float | None) -> np.ndarray:
    cells = table.texts(columns[-1])
    if columns[1:]:
        dates = map(_day, table.texts(columns[0]))
        cells = [
            "" if is_blank(time) else f"{date} {time}".strip()
            for date, time in zip(dates, cells, strict=True)
        ]
    first = next(cell for cell in cells if not is_blank(cell))
    if not is_stamp(first):
        unix = _UNIX_TIME.fullmatch(first)
        return table.numbers(columns[-1], "s", assume="s" if unix else None, blanks=True)
    try:
        return seconds_from_stamps(cells, order, near)
    except ValueError as error:
        raise table.error(f"in {table.title(columns[0])}, {error}") from None


def _day(cell: str) -> str:
    """Reduce a workbook's date to the day. It comes as its midnight, or unformatted as a count of days."""
    if re.fullmatch(r"[3-6]\d{4}", cell):
        return f"{datetime(1899, 12, 30) + timedelta(int(cell)):%Y-%m-%d}"
    return re.sub(r"[ T]0?0:00:00$", "", cell)


def with_times(frames: Sequence[Frame], findings: Findings) -> list[Frame]:
    """Give every signal frame a time, or raise InputError if nothing states one."""
    signals = [frame for frame in frames if frame.kind == "signal"]
    lacking = [frame for frame in signals if frame.time_s is None]
    if not lacking:
        return list(frames)
    if len(lacking) < len(signals):
        # With no bias and no light it is a dark frame, which needs no time.
        any_driven = any(frame.is_driven for frame in signals)
        if not (lacking := [frame for frame in lacking if frame.is_driven or not any_driven]):
            return list(frames)
        raise InputError(f"{lacking[0].label} has no time, but other frames have one. Fill in its time.")
    times = _header_times(signals, findings) or _file_times(signals, findings)
    by_frame = dict(zip(signals, times, strict=True))
    return [replace(frame, time_s=by_frame[frame]) if frame in by_frame else frame for frame in frames]


def from_first_frame(frames: Sequence[Frame], findings: Findings | None = None) -> list[Frame]:
    """Convert dates to seconds since the first signal frame. Other times stay as they are."""
    dated = [f.time_s for f in frames if f.kind == "signal" and f.time_s is not None and is_dated(f.time_s)]
    if not dated:
        return list(frames)
    start = min(dated)
    if findings:
        findings.assume(
            f"Times count from the first frame, at {datetime.fromtimestamp(start):%Y-%m-%d %H:%M:%S}."
        )
    return [f if f.time_s is None else replace(f, time_s=round(f.time_s - start, 6)) for f in frames]


def header_time(frame: Frame) -> float:
    return frame.header.get("time_s", math.nan)


def _is_time_of_day(cell: str) -> bool:
    return is_blank(cell) or is_clock(cell) or (len(cell) == 6 and cell.isdigit())


def _header_times(signals: Sequence[Frame], findings: Findings) -> list[float]:
    times = [header_time(frame) for frame in signals]
    one_clock = all(map(is_dated, times)) or len({frame.source for frame in signals}) == 1
    if not one_clock or not np.isfinite(times).all() or (len(times) > 1 and not np.ptp(times)):
        return []
    findings.assume("The time of each frame is the acquisition time in its file's header.")
    return times


def _file_times(signals: Sequence[Frame], findings: Findings) -> list[float]:
    if len({frame.source for frame in signals}) < len(signals):
        raise InputError(
            f"{signals[0].source.path.parent}: the pages of a stack state no times of their own. "
            "Give each page a row in the frame table, with a page and a time_s column."
        )
    times = [frame.source.path.stat().st_mtime for frame in signals]
    # Real frames lie at least their exposures apart. One that states none is assumed to take 50 ms.
    exposed = sum(sorted(frame.exposure_s or 0.05 for frame in signals)[:-1])
    if np.ptp(times) < exposed:
        raise InputError(
            f"{signals[0].source.path.parent}: the frames state no times, and their files were all written within "
            f"{np.ptp(times):.2g} s, which is too short to have taken them. They were probably copied. {_CURE}"
        )
    reason = "The time of each frame is the time at which its file was last changed, which copying can alter."
    findings.assume(reason)
    findings.check("file-times", "unchecked", reason, ("t80",), _CURE)
    # A file is written when its exposure has ended.
    return [time - (frame.exposure_s or 0) for time, frame in zip(times, signals, strict=True)]
