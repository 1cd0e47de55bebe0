"""The points of a temperature series from which the line to 0 K is drawn."""

from dataclasses import dataclass

import numpy as np

from lumimage.model.conditions import SAME_TEMPERATURE_K, Conditions
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import open_circuits

_LEAST_RANGE_K = 10.0  # Even over this range, the way to 0 K multiplies each voltage's error by 30.


@dataclass(frozen=True)
class Anchor:
    """One state of the sample at one temperature. Open circuit may lie between two points of a sweep."""

    kelvin: float
    volts: float
    """This is the terminal voltage per cell."""
    points: tuple[int, ...]
    weights: tuple[float, ...]


def missing_for_temperature(measurement: Measurement) -> str | None:
    if measurement.settings.frames.series != "temperature":
        return 'Needs a temperature series: set frames.series = "temperature".'
    if np.ptp(measurement.temperature) == 0:
        return "Needs the temperature of each frame: add a temperature_K column to the frame table."
    return None


def _from_points(measurement: Measurement, chosen: np.ndarray) -> list[Anchor]:
    kelvin, volts = measurement.temperature, measurement.cell_voltage
    return [Anchor(float(kelvin[i]), float(volts[i]), (int(i),), (1.0,)) for i in np.flatnonzero(chosen)]


def _temperature_steps(temperature: np.ndarray) -> list[list[int]]:
    """Group the points that follow one another at one temperature."""
    steps = [[0]]
    for point in range(1, temperature.size):
        if abs(temperature[point] - temperature[steps[-1][0]]) > SAME_TEMPERATURE_K:
            steps.append([])
        steps[-1].append(point)
    return steps


def _interpolated(measurement: Measurement, resting: np.ndarray) -> list[Anchor]:
    """Interpolate to open circuit within each sweep that has no frame there."""
    found = []
    for step in _temperature_steps(measurement.temperature):
        for one in open_circuits(measurement, np.array(step)):
            if not resting[list(one.points)].any():
                kelvin = float(measurement.temperature[one.points[0]])
                found.append(Anchor(kelvin, one.voltage, one.points, one.weights))
    return found


def _best_set(measurement: Measurement, anchors: list[Anchor]) -> list[Anchor]:
    """Keep the anchors at one light level (or dark current) that span the most kelvins, and lie nearest one sun."""
    low, high = sorted(measurement.settings.sample.activation_range_K or (0, np.inf))
    anchors = [one for one in anchors if low <= one.kelvin <= high]
    conditions, sets = Conditions.of(measurement)[[one.points[0] for one in anchors]], {}
    for n in range(len(anchors)):
        own = conditions[n]
        alike = own.same_current(conditions) if own.suns == 0 else own.same_light(conditions)
        kelvin = conditions.temperature[alike]
        if alike.any() and np.ptp(kelvin) >= _LEAST_RANGE_K:
            light = -abs(np.log(own.suns)) if own.suns > 0 else -np.nan_to_num(abs(own.current))
            sets[tuple(np.flatnonzero(alike))] = (round(np.ptp(kelvin) / _LEAST_RANGE_K), light)
    return [anchors[n] for n in max(sets, key=sets.__getitem__, default=())]


def voltage_anchors(measurement: Measurement) -> list[Anchor]:
    """Choose the points at open circuit or, failing that, those at the lowest steady current in the dark."""
    forward = measurement.cell_voltage > 0
    resting = Conditions.of(measurement).open_circuit & forward
    lit = sorted(
        [*_from_points(measurement, resting), *_interpolated(measurement, resting)],
        key=lambda one: one.points,
    )
    dark = _from_points(measurement, forward & (measurement.suns == 0) & (measurement.current < 0))
    return _best_set(measurement, lit) or _best_set(measurement, dark)


def qfls_anchors(measurement: Measurement) -> list[Anchor]:
    return _best_set(measurement, _from_points(measurement, Conditions.of(measurement).open_circuit))
