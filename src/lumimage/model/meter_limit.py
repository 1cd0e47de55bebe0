"""Finding the points at which a source meter held its current limit, and never reached the voltage that it logs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumimage.model.conditions import SAME_TEMPERATURE_K
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import SHORT_CIRCUIT_V, level_name, light_levels, negligible_current
from lumimage.physics.constants import thermal_voltage

_JITTER = 0.01  # A meter is assumed to hold its limit to within this share.
_LEAST_SPAN_V = 4e-3  # Measured voltages of one cell at one current are assumed to differ by less.
_FLATTER = 0.25
"""An injected current rises at least as a resistor's does. Under this share of that rise, it is being held."""
_LEAST_IDEALITY = 0.6  # No knee is sharper than that of Auger recombination, whose ideality is 2/3.
_OTHER_LIGHT = 1.1  # Light levels this far apart cannot give one photocurrent.


def with_meter_limits(measurement: Measurement, findings: Findings) -> Measurement:
    """Mark the points whose logged voltage was not reached, and warn of them."""
    limited = np.flatnonzero(_at_limit(measurement, -1) | _at_limit(measurement, 1))
    if not limited.size:
        return measurement
    voltage, suns = measurement.voltage, measurement.suns
    names = ", ".join(f"{i} ({voltage[i]:.4g} V, {level_name(suns[i])})" for i in limited[:12])
    more = f" and {limited.size - 12} more" if limited.size > 12 else ""
    findings.warn(
        "meter-limited",
        f"The meter was at its current limit, {abs(measurement.current[limited]).max():.4g} "
        f"{measurement.current_unit}, at points {names}{more}, so it never reached those voltages. They enter no "
        "offset, fit or resistance, while vint there holds. Raise the limit, or log the measured voltage.",
    )
    points = tuple(replace(point, reached=i not in limited) for i, point in enumerate(measurement.points))
    marked = replace(measurement, points=points)
    findings.add_curve("cell_voltage_V", marked.cell_voltage)
    return marked


def _at_limit(measurement: Measurement, sign: int) -> np.ndarray:
    """Mark the points at a limit of the extracted current (``sign`` 1) or of the injected one (-1)."""
    flow, suns = sign * measurement.current, measurement.suns
    known = np.isfinite(flow + measurement.voltage)
    flows = known & (flow > 0) & ~negligible_current(flow, suns, measurement.current_unit)
    top = flows & (flow >= (1 - _JITTER) * flow[flows].max(initial=0))
    sweeps = [one for one in _steady_sweeps(measurement, known) if top[one].any()]
    if sign < 0:
        held = any(_stops_rising(measurement, one, top[one]) for one in sweeps)
    else:
        lit = [one for one in sweeps if suns[one[0]] > 0]
        held = _ignores_light(measurement, lit, top) or any(_has_corner(measurement, i, top[i]) for i in lit)
    return top & held


def _steady_sweeps(measurement: Measurement, known: np.ndarray) -> list[np.ndarray]:
    """Group the points by light and temperature, each group by rising voltage."""
    found, kelvin = [], measurement.temperature
    for level in light_levels(measurement.suns):
        left = level[known[level]]
        while left.size:
            alike = abs(kelvin[left] - kelvin[left[0]]) <= SAME_TEMPERATURE_K
            found.append(left[alike][np.argsort(measurement.voltage[left[alike]], kind="stable")])
            left = left[~alike]
    return found


def _stops_rising(measurement: Measurement, sweep: np.ndarray, top: np.ndarray) -> bool:
    """Tell whether the injected current stays the same over the last steps of a sweep."""
    voltage, flow = measurement.voltage[sweep], -measurement.current[sweep]
    least = _LEAST_SPAN_V * measurement.settings.sample.cells_in_series
    first = int(top.argmax())
    if not first or not top[first:].all() or voltage[first] <= 0:
        return False
    # A measured voltage that drifts at one current moves by less than the sweep's steps.
    steps = np.diff(voltage[: first + 1])
    step = steps[steps > least][-3:].min(initial=np.inf) if (steps > least).any() else least
    span = np.ptp(voltage[top])
    return bool(
        span >= max(least, 0.7 * step) and np.ptp(flow[top]) / flow.max() < _FLATTER * span / voltage[-1]
    )


def _ignores_light(measurement: Measurement, sweeps: Sequence[np.ndarray], top: np.ndarray) -> bool:
    """Tell whether the greatest extracted current is the same at two light levels, on a plateau or at 0 V."""
    suns = [measurement.suns[one[0]] for one in sweeps]
    voltages = [
        measurement.voltage[one[top[one]]] / measurement.settings.sample.cells_in_series for one in sweeps
    ]
    # A current source gives one current at every light level too, but at one forward voltage each.
    set_by_voltage = any(one.min() < SHORT_CIRCUIT_V or np.ptp(one) > SHORT_CIRCUIT_V for one in voltages)
    return set_by_voltage and max(suns) > _OTHER_LIGHT * min(suns)


def _has_corner(measurement: Measurement, sweep: np.ndarray, top: np.ndarray) -> bool:
    """Tell whether the extracted current meets its plateau more abruptly than any diode's can."""
    voltage, flow, count = measurement.voltage[sweep], measurement.current[sweep], int(top.sum())
    if not 2 <= count < top.size or not top[:count].all():
        return False
    # The whole sample's voltage counts, since one cell of a module may limit its current.
    scale = _LEAST_IDEALITY * thermal_voltage(measurement.temperature[sweep[0]])
    lacking = flow.max() - flow
    least = (lacking[count:] * np.exp((voltage[count - 1] - voltage[count:]) / scale)).max()
    return bool(
        least > max(3 * lacking[:count].max(), 0.002 * flow.max()) and voltage[count] > voltage[count - 1]
    )
