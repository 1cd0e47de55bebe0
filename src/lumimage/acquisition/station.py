"""The rig at work: readings that have settled, pictures, their recording, and the news of all three."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.acquisition.options import Limits, Plan
from lumimage.acquisition.progress import Progress, Reading
from lumimage.acquisition.rig import Rig
from lumimage.acquisition.safety import GuardedRig
from lumimage.acquisition.settling import drift_to_come, reading_noise
from lumimage.errors import LumimageError
from lumimage.io.settings_file import load_settings
from lumimage.live.recorder import checked_image
from lumimage.live.session import Live

_FEWEST_READINGS = 8  # Three blocks of two, after two that are dropped, can show a drift.
_PACE_S = 1e-3  # Readings are at least this far apart, however fast the meter answers.
WATCH_READINGS, _WATCH_PACE_S = 32, 0.01
"""The first large steps are watched for longer, to learn whether the cell is a slow one."""
_MOST_AVERAGED, _LONGEST_AVERAGE_S = 256, 5.0  # A noisy meter is not averaged for longer at one point.
_OVER_LIMIT = 1.05  # A source is assumed to hold its limit to within this factor.
_TOLERANCE_V = 1e-4
"""A cell's voltage is wanted to this, a fifth of what ``sound`` allows. Drift gets a third of it, and noise half."""


@dataclass(frozen=True)
class Settled:
    """The mean of the last readings at one point. Each pair of numbers is for the voltage and the current."""

    reading: Reading
    count: int
    noise: np.ndarray
    """This is the noise of a single reading."""
    tolerance: np.ndarray

    def agrees_with(self, later: np.ndarray) -> bool:
        allowed = 3 * self.tolerance + 5 * self.noise * np.sqrt(1 / self.count + 1 / len(later))
        return bool((abs(later.mean(axis=0) - self.reading[:2]) <= allowed).all())


class Station:
    """Works a rig for one recording. The folder is first written to when there is a frame to keep."""

    def __init__(
        self,
        rig: Rig,
        folder: Path,
        limits: Limits,
        plan: Plan,
        overrides: dict[str, Any],
        progress: Callable[[Progress], None] | None,
    ) -> None:
        self.rig, self.folder, self.limits = GuardedRig(rig, limits), folder, limits
        self.settings = load_settings(folder, overrides=overrides)
        self.overrides = {"compute.compact": True, **overrides}
        self.step, self.pictures, self.recorded = "Starting", 0, 0
        self.notes: list[str] = []
        self.least_readings = _FEWEST_READINGS
        """A cell that has once been slow gets this many readings, even where noise hides its drift."""
        own: Any = rig
        has_clock = all(callable(getattr(rig, name, None)) for name in ("clock", "sleep"))
        self._clock: Callable[[], float] = own.clock if has_clock else time.monotonic
        self._sleep: Callable[[float], None] = own.sleep if has_clock else time.sleep
        self.nearest_exposure: Callable[[float], float] = getattr(rig, "nearest_exposure", float)
        ends = {
            key: self.nearest_exposure(getattr(plan, key)) for key in ("min_exposure_s", "max_exposure_s")
        }
        self.plan = plan.model_copy(update=ends)
        self._start, self._progress = self._clock(), progress
        self._live: Live | None = None
        self._newest: Reading | None = None
        self._points = 0
        self._shape: tuple[int, ...] | None = None

    @property
    def elapsed_s(self) -> float:
        return float(self._clock() - self._start)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def readings(self, count: int, pace_s: float = _PACE_S) -> np.ndarray:
        """Read the meter so many times, and give a row of volts and amperes for each."""
        rows = []
        for _ in range(count):
            due = self._clock() + pace_s
            rows.append(self.rig.read())
            self._newest = Reading(*rows[-1], self.rig.suns or 0.0)
            self._tell()
            if (early := due - self._clock()) > 0:
                self._sleep(early)
        return np.array(rows).reshape(-1, 2)

    def checked_readings(self, count: int, pace_s: float = _PACE_S) -> np.ndarray:
        """Take readings, and stop if they are no numbers or show too much current."""
        rows: list[np.ndarray] = []
        while len(rows) < count:
            rows.append(self.readings(1, pace_s)[0])
            if not np.isfinite(rows[-1]).all():
                raise LumimageError(f"The meter read {rows[-1][0]} V and {rows[-1][1]} A. Check its ranges.")
            # Two readings must agree, so that a spike of noise ends nothing.
            if (
                len(rows) > 1
                and min(abs(rows[-1][1]), abs(rows[-2][1])) > _OVER_LIMIT * self.limits.max_current_A
            ):
                raise LumimageError(
                    f"The meter read {rows[-1][1]:.3g} A, although max_current_A is "
                    f"{self.limits.max_current_A:g}. Make the source keep to the limit that set_voltage gives it."
                )
        return np.array(rows).reshape(-1, 2)

    def wait(self, count: int) -> None:
        """Wait for so many readings, but no longer than the plan lets a cell settle."""
        end_s = self.elapsed_s + self.plan.max_settling_s
        while count > 0 and self.elapsed_s < end_s:
            count -= len(self.checked_readings(2))

    def settle(self, tolerance_A: float, watch: bool = False) -> Settled:
        """Read until the voltage and the current have stopped moving, and their means are known well enough."""
        tolerance = np.array([_TOLERANCE_V * self.settings.sample.cells_in_series, tolerance_A])
        start, drifted = self.elapsed_s, False
        rows = self.checked_readings(*((WATCH_READINGS, _WATCH_PACE_S) if watch else (_FEWEST_READINGS,)))
        while True:
            waited, last = self.elapsed_s - start, rows[-(len(rows) // 2) :]
            noise = np.array([reading_noise(column) for column in rows[len(rows) // 4 :].T])
            drifts = (np.array([drift_to_come(column, waited) for column in rows.T]) > tolerance / 3).any()
            is_vague = (noise > tolerance / 2 * np.sqrt(len(last))).any()
            averages = is_vague and len(rows) < _MOST_AVERAGED and waited < _LONGEST_AVERAGE_S
            is_early = len(rows) < self.least_readings or waited < self.plan.min_settling_s
            if waited >= self.plan.max_settling_s or not (drifts or averages or is_early):
                break
            drifted |= bool(drifts)
            more = min(len(rows) / 4, len(rows) * (self.plan.max_settling_s / max(waited, 1e-9) - 1))
            rows = np.vstack([rows, self.checked_readings(max(math.ceil(more), 2))])
        if drifts and self.plan.max_settling_s:
            self.note(
                f"The cell still drifted after {self.plan.max_settling_s:g} s at some points. Raise "
                "max_settling_s, or let it rest under light first."
            )
        if drifted:
            self.least_readings = max(self.least_readings, len(rows) // 3)
            last = rows[-max(len(rows) // 8, 4) :]
        volts, amperes = last.mean(axis=0).tolist()
        return Settled(Reading(volts, amperes, self.rig.suns or 0.0), len(last), noise, tolerance)

    def snap(self, exposure_s: float) -> np.ndarray:
        """Take a picture, which counts as a trial unless it is then recorded."""
        raw = checked_image(self.rig.snap(exposure_s), self._shape)
        self._shape, self.pictures = raw.shape, self.pictures + 1
        return raw

    def show_trial(self, raw: np.ndarray) -> None:
        self._tell(picture=raw)

    def record(self, raw: np.ndarray, reading: Reading | None = None, **conditions: Any) -> None:
        """Save a frame with its conditions. A signal frame has a ``reading``."""
        if reading:
            conditions |= {"voltage_V": reading.volts, "current_A": reading.amperes, "suns": reading.suns}
            self._newest = reading
        self._live = self._live or Live(self.folder, overrides=self.overrides)
        self.recorded = self._live.record(raw, **conditions)
        is_new = conditions.get("point") == self._points
        self._points += is_new
        preview = partial(self._live.preview, raw, **conditions) if reading else None
        self._tell(picture=raw, recorded=conditions.get("kind", "signal"), new_point=is_new, _preview=preview)

    def saved(self) -> str:
        return f"The {self.recorded} frame(s) so far are in {self.folder}." if self.recorded else ""

    def close(self) -> None:
        if self._live:
            self._live.close()

    def _tell(self, **news: Any) -> None:
        if self._progress:
            self._progress(Progress(self.step, self.pictures, self.elapsed_s, self._newest, **news))
