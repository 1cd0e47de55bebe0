"""Which rows of a meter's log belong to which frame: by name, by bias and light, by time, or in order."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import PureWindowsPath

import numpy as np

from lumimage.io.frames.columns import CURRENTS
from lumimage.io.frames.file_names import comparable
from lumimage.io.frames.log_sweeps import BiasStep, open_circuit_rows, rows_by_light
from lumimage.io.frames.meter_log import MeterLog
from lumimage.io.frames.times import with_times
from lumimage.io.frames.unfilled import UNFILLED
from lumimage.io.tables.rows import line_ranges
from lumimage.io.tables.stamps import is_dated, on_day_of
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.settings import Settings

Matches = dict[Frame, np.ndarray]
"""A match gives the indices of each frame's rows in the log."""

_TOLERANCE_V = 0.0051
"""A logged voltage matches within this for each cell in series, since file names round to 10 mV."""
_RELATIVE_TOLERANCE = 0.05  # Stated currents and light levels are assumed to be nominal values, good to 5 %.
_REPEAT_FRACTION = 0.2
"""Readings that differ by less than this fraction of the tolerance are taken as one operating point."""
_SAME_VOC_V = 0.002  # Readings of Voc this close are repeats, since a tenth more light adds more.
_TOLERANCE_S = 2.0
"""A row this close in time always matches, since some file systems round times to 2 s."""


class JoinError(Exception):
    """One way of joining a log to the frames fails, for the reason in the message."""


@dataclass(frozen=True)
class Matcher:
    frames: Sequence[Frame]
    log: MeterLog
    settings: Settings

    @cached_property
    def stated(self) -> set[str]:
        """Name the conditions that at least one signal frame states."""
        signals = [frame for frame in self.frames if frame.kind == "signal"]
        fields = ("voltage_V", *CURRENTS, "suns")
        return {field for field in fields if any(getattr(frame, field) is not None for frame in signals)}

    @cached_property
    def targets(self) -> list[Frame]:
        """List the frames to match: signal frames, except those that state no bias and no light and so are dark."""
        return [frame for frame in self.frames if frame.kind == "signal" and not self._is_dark(frame)]

    def keys(self, frame: Frame) -> dict[str, float]:
        """Return the frame's value of each condition that the log has too."""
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
                raise JoinError(f"no row names {frame.label}.")
            matches[frame] = np.array([own[frame.page]] if len(own) == frame.source.pages else own)
        return self._checked(matches)

    def by_bias(self, findings: Findings) -> Matches:
        if not any(map(self.keys, self.targets)):
            raise JoinError("the frames state no bias or light that it has too.")
        matches, opened = {}, []
        for frame in self.targets:
            if (rows := self._nearest(frame)).size:
                matches[frame] = rows
            elif self._unlit_current and frame.suns and _conditions(frame) == (None, frame.suns, None, None):
                opened.append(frame)
            elif frame.voltage_V is None or frame.current_A is frame.current_mA_cm2 is None:
                wanted = ", ".join(f"{field} = {value:g}" for field, value in self.keys(frame).items())
                raise JoinError(f"no row has the {wanted or 'unknown conditions'} of {frame.label}.")
        try:
            self._checked(matches)
        except JoinError as reason:
            matches = self._checked(matches | self._by_sweeps(matches, reason, findings))
        matches |= self._open_circuits(opened, matches, findings) if opened else {}
        return {frame: matches[frame] for frame in self.targets if frame in matches}

    def by_time(self, findings: Findings) -> Matches:
        """Match each frame to the rows that were logged during its exposure, or else to the nearest."""
        if "time_s" not in self.log.values:
            raise JoinError(self.log.untimed)
        starts = [frame.time_s or 0.0 for frame in with_times(self.targets, findings)]
        times, offset = self.log.values["time_s"], self.settings.frames.log_offset_s
        dated = is_dated(np.nanmax(times))
        if self.log.times_of_day and not dated and is_dated(min(starts)):
            times = on_day_of(times, min(starts) + offset)
        elif dated != is_dated(min(starts)):
            raise JoinError(
                "only one of the log and the frames has dates, so their times cannot be compared."
            )
        pairs = zip(self.targets, starts, strict=True)
        matches = self._checked({frame: self._around(frame, start, times - offset) for frame, start in pairs})
        if len(times) <= len(matches) and len({int(rows[0]) for rows in matches.values()}) < len(times):
            raise JoinError(
                "frames share a row while another row has no frame, so the two clocks seem to differ."
            )
        return matches

    def in_order(self) -> Matches:
        """Match one row, or one run of equal rows, to each frame, file or operating point in turn."""
        rows = [np.array([index]) for index in range(len(self.log.table.rows))]
        signals = [frame for frame in self.frames if frame.kind == "signal"]
        units: list[Callable[[Frame], Hashable]] = [id, lambda frame: frame.source, _operating_point]
        groupings = [
            [list(run) for _, run in groupby(frames, unit)]
            for unit in units
            for frames in (self.targets, signals, self.frames)
        ]
        for readings in (rows, self._plateaus(np.arange(len(rows)))):
            for groups in (groups for groups in groupings if len(groups) == len(readings)):
                own = {frame: run for group, run in zip(groups, readings, strict=True) for frame in group}
                return self._checked({frame: own[frame] for frame in self.targets})
        raise JoinError(f"it has {len(rows)} rows for {len(self.targets)} signal frames.")

    def fits_in_order(self) -> bool:
        try:
            return bool(self.in_order())
        except JoinError:
            return False

    @cached_property
    def _unlit_current(self) -> str | None:
        """Name the log's current, if it has a voltage too but no light level, so that the two must tell it."""
        if "suns" in self.log.values or "voltage_V" not in self.log.values:
            return None
        return next((field for field in CURRENTS if field in self.log.values), None)

    def _open_circuits(self, frames: Sequence[Frame], biased: Matches, findings: Findings) -> Matches:
        """Give lit frames with no bias the rows with no current that no other frame has, by rising voltage."""
        volts, current = self.log.values["voltage_V"], self.log.values[self._unlit_current or ""]
        spare = np.setdiff1d(open_circuit_rows(volts, current), np.concatenate([[], *biased.values()]))
        spare = spare[volts[spare].argsort()]
        levels = np.split(spare, np.flatnonzero(np.diff(volts[spare]) > _SAME_VOC_V) + 1)
        lights = sorted({frame.suns or 0 for frame in frames})
        found = dict(zip(lights, levels, strict=False)) if spare.size and len(levels) == len(lights) else {}
        for frame in frames:
            sweep = [rows[0] for other, rows in biased.items() if other.suns == frame.suns]
            voc = volts[found[frame.suns or 0][0]] if found else np.nan
            # Along a sweep of the same light, the current changes its sign there and nowhere else.
            if not found or len(set(np.sign((volts[sweep] - voc) * current[sweep])) - {0}) > 1:
                raise JoinError(f"no one reading with zero current fits the open circuit of {frame.label}.")
        findings.assume(
            f"Lit frames with no bias get the rows of {self.log.table.path.name} that have no current."
        )
        return self._checked({frame: np.sort(found[frame.suns or 0]) for frame in frames})

    def _by_sweeps(self, matches: Matches, reason: JoinError, findings: Findings) -> Matches:
        """Share out the rows of each voltage among the frames' light levels, if the log has no light of its own."""
        points = {f: (f.voltage_V, f.suns or 0.0) for f in matches if f.voltage_V is not None}
        lights = sorted({suns for _, suns in points.values()})
        if not (field := self._unlit_current) or len(lights) < 2:
            raise reason
        steps = []
        for voltage, frame in {voltage: frame for frame, (voltage, _) in points.items()}.items():
            own = sorted({suns for other, suns in points.values() if other == voltage})
            visits = self._visits(matches[frame], field)
            if len(visits) < len(own):
                # The leads' resistance moves the lit and the dark reading apart.
                visits = self._visits(np.flatnonzero(self._distance(frame) <= 1), field)
            # A sweep may have gone on where no frame was taken.
            is_every_sweep = len(visits) > len(own) and self._varying_field(np.concatenate(visits))
            steps.append(BiasStep(voltage, lights if is_every_sweep else own, visits))
        signs = {"injected": [1], "extracted": [-1], "auto": [1, -1]}[self.settings.frames.current_sign]
        tried = (
            rows_by_light(steps, sign * self.log.values[field], lambda rows: bool(self._varying_field(rows)))
            for sign in signs
        )
        fitting = [found for found in tried if found]
        if not fitting:
            raise JoinError(
                f"{reason} Its currents do not show one sweep for each of the frames' light levels."
            )
        if fitting[1:]:
            raise JoinError(f"{reason} Set frames.current_sign, so that the current can tell lit from dark.")
        findings.assume(
            f"{self.log.table.path.name} states no light level. Of its sweeps over the same voltages, "
            "the one that extracts more current is taken to have more light."
        )
        return {frame: fitting[0][point] for frame, point in points.items()}

    def _visits(self, rows: np.ndarray, field: str) -> list[np.ndarray]:
        return self._plateaus(rows[np.isfinite(self.log.values[field][rows])])

    def _is_dark(self, frame: Frame) -> bool:
        known = "suns" in self.stated and len(self.stated) > 1 and UNFILLED not in frame.extra.values()
        return known and not frame.is_driven

    def _tolerance(self, field: str, value: float) -> float:
        if field == "voltage_V":
            return _TOLERANCE_V * self.settings.sample.cells_in_series
        # Near zero, the meter's offset is assumed to be up to 1 % of the largest current or 0.1 % of the most light.
        largest = float(np.nanmax(abs(self.log.values[field]), initial=0))
        return _RELATIVE_TOLERANCE * abs(value) + (1e-2 if field in CURRENTS else 1e-3) * largest + 1e-30

    def _distance(self, frame: Frame) -> np.ndarray:
        """Give each row's distance from the frame's conditions, in tolerances. The sign of a current is ignored."""
        distance = np.zeros(len(self.log.table.rows))
        for field, value in self.keys(frame).items():
            logged = self.log.values[field]
            gap = abs(logged) - abs(value) if field in CURRENTS else logged - value
            # A stated current or light level other than 0 must be met without the allowance for an offset.
            is_relative = value and field != "voltage_V"
            tolerance = _RELATIVE_TOLERANCE * abs(value) if is_relative else self._tolerance(field, value)
            distance = np.maximum(distance, np.nan_to_num(abs(gap) / tolerance, nan=np.inf))
        return distance

    def _nearest(self, frame: Frame) -> np.ndarray:
        keys, distance = self.keys(frame), self._distance(frame)
        rows = np.flatnonzero(distance <= (1 if keys else -1))
        if "voltage_V" in keys and rows.size:
            # Among the rows of this light, a fine sweep has several near the voltage.
            gaps = abs(self.log.values["voltage_V"][rows] - keys["voltage_V"])
            rows = rows[gaps <= gaps.min() + _REPEAT_FRACTION * self._tolerance("voltage_V", 0)]
        elif frame.voltage_V is None and set(keys) == {"suns"} and "voltage_V" in self.stated:
            # Beside frames with a bias, one without is at open circuit.
            for field in set(CURRENTS) & set(self.log.values):
                rows = rows[abs(self.log.values[field][rows]) <= self._tolerance(field, 0)]
        return rows

    def _around(self, frame: Frame, start: float, times: np.ndarray) -> np.ndarray:
        """Find the rows within the exposure, or else the nearest, if it is clearly the nearest."""
        gaps = np.nan_to_num(np.maximum(start - times, times - start - (frame.exposure_s or 0)), nan=np.inf)
        if (during := np.flatnonzero(gaps <= 0)).size:
            return during
        steps = np.diff(np.unique(times[np.isfinite(times)]))
        if gaps.min() > max(_TOLERANCE_S, np.median(steps) / 2 if steps.size else 0):
            raise JoinError(f"its nearest row is {gaps.min():.3g} s from {frame.label}.")
        # A row up to twice as far away could as well be the frame's, and must then have the same conditions.
        rivals = np.flatnonzero(gaps <= 2 * gaps.min())
        return rivals if self._varying_field(rivals) else np.array([gaps.argmin()])

    def _varying_field(self, rows: np.ndarray) -> str | None:
        """Name a quantity that varies too much for these rows to be one operating point, if there is one."""
        for field in ("voltage_V", "suns", *CURRENTS) if rows.size > 1 else ():
            if (values := self.log.readings(field, rows)).size:
                fraction = 1 if field == "suns" else 2 * _REPEAT_FRACTION
                if np.ptp(values) > fraction * self._tolerance(field, float(np.median(values))):
                    return field
        return None

    def _plateaus(self, rows: np.ndarray) -> list[np.ndarray]:
        """Split rows into runs that follow each other in the log and are one operating point."""
        starts = [0]
        for index in range(1, rows.size):
            if rows[index] > rows[index - 1] + 1 or self._varying_field(rows[[starts[-1], index]]):
                starts.append(index)
        return np.split(rows, starts[1:]) if rows.size else []

    def _checked(self, matches: Matches) -> Matches:
        """Check that each frame's rows agree with it and each other, and that frames that differ share none."""
        users: dict[int, Frame] = {}
        for frame, rows in matches.items():
            if field := self._varying_field(rows):
                raise JoinError(f"{self._lines(rows)} all fit {frame.label}, but differ in {field}.")
            if self._distance(frame)[rows].min() > 1:
                raise JoinError(f"the bias or light in {self._lines(rows)} is not that of {frame.label}.")
            first = users.setdefault(int(rows[0]), frame)
            if _conditions(first) != _conditions(frame):
                raise JoinError(
                    f"{self._lines(rows[:1])} fits both {first.label} and {frame.label}, which differ."
                )
        return matches

    def _lines(self, rows: np.ndarray) -> str:
        return line_ranges(self.log.table.rows[index] for index in rows)


def _conditions(frame: Frame) -> tuple[float | None, ...]:
    driven = (frame.current_A, frame.current_mA_cm2) if frame.voltage_V is None else ()
    return frame.voltage_V, frame.suns or 0, *driven


def _operating_point(frame: Frame) -> Hashable:
    stated = frame.voltage_V is not None or frame.current_A is not None or frame.current_mA_cm2 is not None
    return frame.kind, frame.point or (_conditions(frame) if stated else id(frame))
