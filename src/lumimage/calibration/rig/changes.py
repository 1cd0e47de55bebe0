"""Whether the sample changed during the measurement, from points that were measured twice."""

from collections.abc import Iterator
from dataclasses import dataclass
from heapq import nlargest
from itertools import repeat

import numpy as np

from lumimage.calibration.rig.readings import TOLERANCE, Readings
from lumimage.model.findings import Findings
from lumimage.model.inputs import expected_band_gap
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import light_levels, negligible_current
from lumimage.model.verdicts import EVERY_MAP
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import Estimate

CHANGED = "sample-changed"
_MOST_PAIRS = 100  # Only the widest pairs are compared, for speed.
_SAME_VOLTAGE_V = 1e-3  # A step this small moves the signal by 4 %, which is allowed for.
_SAME_CURRENT = 1e-3  # Currents within this share differ by under 0.03 mV in Vint.
_SAME_TEMPERATURE_K = 0.5  # Without a voltage, a larger difference cannot be allowed for.
_REPEATABLE = 0.01
"""Lamps and shutters repeat a signal to within this share."""
_LEAST_RESPONSE = 0.15  # A smaller dVint/dVext would blow noise up into a change.
_REPEAT_THE_FIRST = "Repeat the first point at the end of the measurement."
_HOLD_STEADY = (
    "Log each frame's temperature (a temperature_K column), or let the sample settle on a cooled stage first."
)


@dataclass(frozen=True)
class _Pair:
    """Two points that were measured alike. Sizes are changes of the signal's logarithm."""

    first: int
    second: int
    change: float
    """The change beyond what the logged conditions explain."""
    sigma: float
    slack: float
    """The uncertainty of the change that the logged conditions explain."""
    response: float
    """The share of a change in the cell's emission that shows. At a fixed voltage, the current takes the rest."""

    @property
    def excess(self) -> float:
        return max(abs(self.change) - self.slack, 0.0)

    def is_changed(self, jitter: float) -> bool:
        noise = float(np.hypot(self.sigma, jitter))
        return self.excess > max(_REPEATABLE, 4 * noise, TOLERANCE * self.response)

    def size(self, jitter: float) -> float:
        """Give the change in the cell's emission, less the frames' jitter, which is a source of error of its own."""
        unexplained = np.sqrt(max(self.excess**2 - jitter**2, 0) + self.sigma**2)
        return float(np.copysign(unexplained, self.change)) / self.response


def _twice_measured(measurement: Measurement, usable: np.ndarray) -> Iterator[tuple[int, int, bool]]:
    """Pair each point with its later repeats, and tell for each pair whether the voltage was held."""
    voltage, current, suns = measurement.cell_voltage, measurement.current, measurement.suns
    no_contacts = np.isnan(voltage) & np.isnan(current)
    floating = (suns > 0) & (negligible_current(current, suns, measurement.current_unit) | no_contacts)
    for level in light_levels(suns):
        left = level[usable[level]]
        while left.size > 1:
            first, later = left[0], left[1:]
            held = abs(voltage[later] - voltage[first]) <= _SAME_VOLTAGE_V
            driven = abs(current[later] - current[first]) < _SAME_CURRENT * abs(current[first])
            # Neighbours in a sweep may share a current just because the meter is coarse.
            driven &= (suns[first] == 0) & (later > first + 1)
            same = held | driven | (floating[first] & floating[later])
            yield from zip(repeat(int(first)), later[same].tolist(), held[same].tolist())
            left = later[~same]


def _response(readings: Readings, point: int) -> float:
    """Estimate ``dVint/dVext`` from the step of a sweep that lies nearest to the point; 1 if there is none."""
    measurement = readings.measurement
    voltage, suns = measurement.cell_voltage, measurement.suns
    same_light = readings.visible & (abs(suns - suns[point]) <= 0.02 * suns[point])
    logs, steps = np.log(np.where(same_light, readings.mean, np.nan)), np.diff(voltage)
    slopes = thermal_voltage(measurement.temperature[point]) * np.diff(logs) / steps
    usable = np.isfinite(slopes) & (abs(steps) > _SAME_VOLTAGE_V / 4)
    if not usable.any():
        return 1.0
    away = abs(voltage - voltage[point])
    nearest = (away[1:] + away[:-1])[usable].argmin()
    return float(np.clip(slopes[usable][nearest], _LEAST_RESPONSE, 1))


def _pair(readings: Readings, gap: Estimate, first: int, second: int, held: bool) -> _Pair | None:
    """Compare two points; None if their logged temperatures differ in a way that cannot be allowed for."""
    own, both = readings.measurement, [first, second]
    kelvin, voltage, suns = own.temperature[both], own.cell_voltage[both], own.suns[both]
    vt, warming = thermal_voltage(kelvin.mean()), kelvin[1] / kelvin[0] - 1
    seen = float(np.log(readings.mean[second] / readings.mean[first]))
    sigma = float(np.hypot(*readings.share(readings.mean_sigma)[both]))
    slack = 1.5 * float(np.ptp(np.log(suns))) if suns[0] > 0 else 0.0
    if np.isnan(voltage).any():
        is_steady = np.ptp(kelvin) <= _SAME_TEMPERATURE_K
        return _Pair(first, second, seen, sigma, slack, 1.0) if is_steady else None
    response, step = _response(readings, first) if held else 1.0, (voltage[1] - voltage[0]) / vt
    brightening = ((float(gap.value) - voltage[0]) / vt + 1) * warming
    slack += response * (0.25 * abs(brightening) + abs(float(gap.uncertainty) / vt * warming))
    change = seen - response * (brightening + step)
    if held:
        return _Pair(first, second, change, sigma, slack + response * abs(step) / 2, response)
    # At one current a cell is as bright at any temperature, so a signal that follows a falling voltage is a change too.
    return _Pair(first, second, max(change, seen, key=abs), sigma, slack, response)


def check_changes(readings: Readings, findings: Findings) -> None:
    measurement, count = readings.measurement, readings.mean.size
    # In a series over time or temperature, the change is what is measured.
    if count < 2 or measurement.settings.frames.series:
        return
    if any(warning.code == "drift" for warning in findings.warnings):
        findings.check(CHANGED, "unchecked", "The sample moved, so its repeated points cannot be compared.")
        return
    twice = _twice_measured(measurement, readings.visible & (readings.saturated < 0.01))
    widest, gap = nlargest(_MOST_PAIRS, twice, lambda one: one[1] - one[0]), expected_band_gap(measurement)[0]
    pairs = [pair for found in widest if (pair := _pair(readings, gap, *found))]
    if not pairs:
        reason = "No point was measured twice, so a change of the sample, such as warming, would not show."
        findings.check(CHANGED, "unchecked", reason, cure=_REPEAT_THE_FIRST)
        return
    jitter = np.sqrt(2) * measurement.settings.uncertainty.repeatability
    changed = [pair for pair in pairs if pair.is_changed(jitter)]
    pair = max(changed or pairs, key=lambda one: (one.second - one.first, one.excess))
    progress = ((np.arange(count) - pair.first) / (pair.second - pair.first)).clip(-2, 2)
    readings.leave(findings, CHANGED, -readings.mean * np.expm1(-pair.size(jitter) * progress))
    if changed:
        _warn(readings, max(changed, key=lambda one: one.excess / one.response), findings)
    elif pair.second - pair.first < (count - 1) / 2:
        reason = (
            "The points that were measured twice span too little of the measurement to show a slow change."
        )
        findings.check(CHANGED, "unchecked", reason, cure=_REPEAT_THE_FIRST)
    elif 2 * pair.sigma > TOLERANCE:
        reason = "The points that were measured twice are too dim to show a change of the sample."
        findings.check(
            CHANGED, "unchecked", reason, cure="Repeat a bright point at the end of the measurement."
        )
    else:
        within = readings.millivolts(np.hypot(pair.change, pair.sigma))
        reason = f"Points {pair.first} and {pair.second} were measured alike, and agree within {within}."
        findings.check(CHANGED, "sound", reason, cure=_HOLD_STEADY)


def _warn(readings: Readings, pair: _Pair, findings: Findings) -> None:
    size, seconds = pair.change / pair.response, readings.seconds[[pair.first, pair.second]]
    causes = "The sample warmed or degraded, or the lamp drifted"
    if seconds.max() > 1.5 * seconds.min():
        causes += "; or, as the exposures differ, the camera is not linear"
    findings.warn(
        CHANGED,
        f"Point {pair.second} repeats {readings.place(pair.first)}, but is {abs(np.expm1(pair.change)):.1%} "
        f"{'brighter' if pair.change > 0 else 'dimmer'} than its conditions explain. {causes}. Vint or QFLS may be "
        f"off by {readings.millivolts(size)} between the two{readings.as_resistance(size)}. {_HOLD_STEADY}",
        EVERY_MAP,
        _HOLD_STEADY,
    )
