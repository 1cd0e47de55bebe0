"""Which rows of a meter's log belong to which frame: by name, by bias and light, by time, or in order."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import groupby
from pathlib import PureWindowsPath

import numpy as np

from lumimage.io.frames.file_names import comparable
from lumimage.io.frames.meter_log import MeterLog
from lumimage.io.frames.unfilled import UNFILLED
from lumimage.io.tables.rows import line_ranges
from lumimage.io.tables.stamps import is_dated
from lumimage.model.frames import Frame
from lumimage.settings import Settings

Matches = dict[Frame, np.ndarray]
"""The indices of each frame's rows."""
CURRENTS = ("current_A", "current_mA_cm2")

_NEAR_V = 0.0051
"""Per cell. File names round voltages to 10 mV."""
_NEAR_SHARE = 0.05
_SAME = 0.2
"""Of what counts as near: readings that differ by less are of one operating point."""
_NEAR_S = 2.0
"""Some file systems round times to this."""


class Mismatch(Exception):
    """Why one way of joining fails, as a sentence."""


@dataclass(frozen=True)
class Matcher:
    frames: Sequence[Frame]
    log: MeterLog
    settings: Settings

    @cached_property
    def stated(self) -> set[str]:
        """The conditions that some signal frame has."""
        signals = [frame for frame in self.frames if frame.kind == "signal"]
        fields = ("voltage_V", *CURRENTS, "suns")
        return {field for field in fields if any(getattr(frame, field) is not None for frame in signals)}

    @cached_property
    def targets(self) -> list[Frame]:
        """Signal frames, less those that state no bias and no light, which are dark frames."""
        return [frame for frame in self.frames if frame.kind == "signal" and not self._is_dark(frame)]

    def keys(self, frame: Frame) -> dict[str, float]:
        """What the frame and the log both state. Currents lose their sign, whose convention may differ."""
        own = {field: getattr(frame, field) for field in ("voltage_V", "suns")}
        if own["suns"] is None and "suns" in self.stated and frame.extra.get("suns") != UNFILLED:
            own["suns"] = 0.0
        if frame.voltage_V is None:
            area = self.settings.sample.area_cm2
            own["current_A"] = frame.current_A
            own["current_mA_cm2"] = frame.current_mA_cm2
            if area and frame.current_A is not None:
                own["current_mA_cm2"] = 1e3 * frame.current_A / area
            elif area and frame.current_mA_cm2 is not None:
                own["current_A"] = 1e-3 * frame.current_mA_cm2 * area
        return {
            field: value for field, value in own.items() if value is not None and field in self.log.values
        }

    def by_name(self) -> Matches:
        rows: dict[str, list[int]] = {}
        for index, name in enumerate(self.log.files or ()):
            written = PureWindowsPath(comparable(name))
            rows.setdefault(written.name, []).append(index)
        matches = {}
        for frame in self.targets:
            names = map(comparable, (frame.source.path.name, frame.source.path.stem))
            own = next((rows[name] for name in names if name in rows), None)
            if own is None:
                raise Mismatch(f"no row names {frame.label}.")
            matches[frame] = np.array([own[frame.page]] if len(own) == frame.source.pages else own)
        return self._checked(matches)

    def by_bias(self) -> Matches:
        if not any(map(self.keys, self.targets)):
            raise Mismatch("the frames state no bias or light that it has too.")
        matches = {}
        for frame in self.targets:
            if (rows := self._nearest(frame)).size:
                matches[frame] = rows
            elif frame.voltage_V is None or frame.current_A is frame.current_mA_cm2 is None:
                wanted = ", ".join(f"{field} = {value:g}" for field, value in self.keys(frame).items())
                raise Mismatch(f"no row has the {wanted or 'unknown conditions'} of {frame.label}.")
        return self._checked(matches)

    def by_time(self, starts: Sequence[float]) -> Matches:
        """``starts`` are the times at which the exposures of ``targets`` began."""
        if "time_s" not in self.log.values:
            raise Mismatch(self.log.untimed)
        times = self.log.values["time_s"] - self.settings.frames.log_offset_s
        dated = is_dated(np.nanmax(times))
        if self.log.by_the_clock and not dated and is_dated(min(starts)):
            times = (
                times
                + datetime.fromtimestamp(min(starts)).replace(hour=0, minute=0, second=0).timestamp() // 1
            )
        elif dated != is_dated(min(starts)):
            raise Mismatch("only one of the log and the frames has dates, so their times cannot be compared.")
        pairs = zip(self.targets, starts, strict=True)
        matches = self._checked({frame: self._around(frame, start, times) for frame, start in pairs})
        if len(times) <= len(matches) and len({int(rows[0]) for rows in matches.values()}) < len(times):
            raise Mismatch(
                "frames share a row while another row has no frame, so the two clocks seem to differ."
            )
        return matches

    def in_order(self) -> Matches:
        """One row, or one run of equal rows, for each frame, file or operating point."""
        rows = [np.array([index]) for index in range(len(self.log.table.rows))]
        signals = [frame for frame in self.frames if frame.kind == "signal"]
        units: list[Callable[[Frame], Hashable]] = [id, lambda frame: frame.source, _operating_point]
        groupings = [
            [list(run) for _, run in groupby(frames, unit)]
            for unit in units
            for frames in (self.targets, signals, self.frames)
        ]
        for readings in (rows, self._plateaus()):
            for groups in (groups for groups in groupings if len(groups) == len(readings)):
                own = {frame: run for group, run in zip(groups, readings, strict=True) for frame in group}
                return self._checked({frame: own[frame] for frame in self.targets})
        raise Mismatch(f"it has {len(rows)} rows for {len(self.targets)} signal frames.")

    def _is_dark(self, frame: Frame) -> bool:
        known = "suns" in self.stated and len(self.stated) > 1 and UNFILLED not in frame.extra.values()
        return known and not frame.is_driven

    def _near(self, field: str, value: float) -> float:
        if field == "voltage_V":
            return _NEAR_V * self.settings.sample.cells_in_series
        largest = float(np.nanmax(abs(self.log.values[field]), initial=0))
        return _NEAR_SHARE * abs(value) + (1e-2 if field in CURRENTS else 1e-3) * largest + 1e-30

    def _reach(self, field: str, value: float) -> float:
        """A stated current or light level other than 0 is met within its own share."""
        return _NEAR_SHARE * abs(value) if value and field != "voltage_V" else self._near(field, value)

    def _distance(self, frame: Frame) -> np.ndarray:
        """Of each row from what the frame states; near is up to 1."""
        distance = np.zeros(len(self.log.table.rows))
        for field, value in self.keys(frame).items():
            logged = self.log.values[field]
            gap = abs(logged) - abs(value) if field in CURRENTS else logged - value
            distance = np.maximum(distance, np.nan_to_num(abs(gap) / self._reach(field, value), nan=np.inf))
        return distance

    def _nearest(self, frame: Frame) -> np.ndarray:
        keys, distance = self.keys(frame), self._distance(frame)
        rows = np.flatnonzero(distance <= (1 if keys else -1))
        if "voltage_V" in keys and rows.size:
            # Among the rows of this light, a fine sweep has several near the voltage.
            gaps = abs(self.log.values["voltage_V"][rows] - keys["voltage_V"])
            rows = rows[gaps <= gaps.min() + _SAME * self._near("voltage_V", 0)]
        elif frame.voltage_V is None and set(keys) == {"suns"} and "voltage_V" in self.stated:
            # Beside frames with a bias, one without is at open circuit.
            for field in set(CURRENTS) & set(self.log.values):
                rows = rows[abs(self.log.values[field][rows]) <= self._near(field, 0)]
        return rows

    def _around(self, frame: Frame, start: float, times: np.ndarray) -> np.ndarray:
        """The rows within the exposure, or else the nearest, if it is clearly the nearest."""
        gaps = np.nan_to_num(np.maximum(start - times, times - start - (frame.exposure_s or 0)), nan=np.inf)
        if (during := np.flatnonzero(gaps <= 0)).size:
            return during
        steps = np.diff(np.unique(times[np.isfinite(times)]))
        if gaps.min() > max(_NEAR_S, np.median(steps) / 2 if steps.size else 0):
            raise Mismatch(f"its nearest row is {gaps.min():.3g} s from {frame.label}.")
        rivals = np.flatnonzero(gaps <= 2 * gaps.min())
        return rivals if self._spread(rivals) else np.array([gaps.argmin()])

    def _spread(self, rows: np.ndarray) -> str | None:
        """A quantity in which these rows are not of one operating point."""
        for field in ("voltage_V", "suns", *CURRENTS) if rows.size > 1 else ():
            if field in self.log.values and (values := _known(self.log.values[field][rows])).size:
                share = 1 if field == "suns" else 2 * _SAME
                if np.ptp(values) > share * self._near(field, float(np.median(values))):
                    return field
        return None

    def _plateaus(self) -> list[np.ndarray]:
        starts = [0]
        for index in range(1, len(self.log.table.rows)):
            starts += [index] if self._spread(np.array([starts[-1], index])) else []
        return np.split(np.arange(len(self.log.table.rows)), starts[1:])

    def _checked(self, matches: Matches) -> Matches:
        """Each frame's rows agree with it and with each other, and frames that differ share none."""
        users: dict[int, Frame] = {}
        for frame, rows in matches.items():
            if field := self._spread(rows):
                raise Mismatch(f"{self._lines(rows)} all fit {frame.label}, but differ in {field}.")
            if self._distance(frame)[rows].min() > 1:
                raise Mismatch(f"the bias or light in {self._lines(rows)} is not that of {frame.label}.")
            first = users.setdefault(int(rows[0]), frame)
            if _conditions(first) != _conditions(frame):
                raise Mismatch(
                    f"{self._lines(rows[:1])} fits both {first.label} and {frame.label}, which differ."
                )
        return matches

    def _lines(self, rows: np.ndarray) -> str:
        return line_ranges(self.log.table.rows[index] for index in rows)


def _known(values: np.ndarray) -> np.ndarray:
    return values[np.isfinite(values)]


def _conditions(frame: Frame) -> tuple[float | None, ...]:
    driven = (frame.current_A, frame.current_mA_cm2) if frame.voltage_V is None else ()
    return frame.voltage_V, frame.suns or 0, *driven


def _operating_point(frame: Frame) -> Hashable:
    stated = frame.voltage_V is not None or frame.current_A is not None or frame.current_mA_cm2 is not None
    return frame.kind, frame.point or (_conditions(frame) if stated else id(frame))
