"""The errors of the sample's internal voltage: those of its inputs, and what its own curve shows."""

from dataclasses import dataclass

import numpy as np

from lumimage.calibration.voltage_offset import Offset
from lumimage.calibration.voltage_references import Reference, open_circuit_references
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import light_levels
from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.physics.voltage import voltage_at_temperature

OFFSET = "offset"
_USUAL_DROP_V = 0.03
"""At a lone dark point: about one sun's current through 1 Ω cm²."""
_FOLLOWS_RESISTANCE = 0.08
"""Voc is the mean of Vint weighted by each pixel's conductance, which is taken to vary by 25 % and to correlate with
Vint by a third. This share of Vint's spread is then the error of the plain mean."""


@dataclass(frozen=True)
class Mismatch:
    """``Vint - Vext`` at an open circuit, where it should be 0."""

    volts: float
    suns: float
    place: Reference


def vint_with_errors(
    measurement: Measurement, offset: Offset, vint: np.ndarray, mean: Estimate
) -> tuple[Estimate, Estimate]:
    """The curve ``vint`` of the ``mean`` signal, and the offset, each with its shifts."""
    inputs, reference = Inputs.of(measurement), offset.reference
    level = (vint - offset.moved(offset.volts, measurement.temperature)) / (
        BOLTZMANN_EV_K * measurement.temperature
    )

    def curve_and_offset(
        signal: np.ndarray, kelvin: np.ndarray, stated_K: float, gap: float, vext: np.ndarray
    ) -> np.ndarray:
        logarithm, volts = BOLTZMANN_EV_K * kelvin * (level + np.log(signal / mean.value)), offset.volts
        if reference:
            each = voltage_at_temperature(vext - logarithm, kelvin, stated_K, gap)
            volts = np.dot(reference.weights, each[list(reference.points)])
        return np.append(logarithm + voltage_at_temperature(volts, stated_K, kelvin, gap), volts)

    # A given offset belongs to its stated temperature, whatever that of this sample really is.
    stated_K = inputs.reference_temperature if reference else offset.temperature_K
    both = propagate(
        curve_and_offset, mean, inputs.temperature, stated_K, offset.band_gap, inputs.cell_voltage
    )
    both = Estimate(np.append(vint, offset.volts), both.shifts)
    both = both.with_shift(OFFSET, _offset_error(measurement, offset, both[:-1], inputs.cell_voltage))
    return both[:-1], both[-1]


def _offset_error(measurement: Measurement, offset: Offset, curve: Estimate, vext: Estimate) -> float:
    """In V: how far the condition that set the offset may be from the truth."""
    reference, vint = offset.reference, curve.value
    if reference is None:
        return measurement.settings.uncertainty.offset_V
    # The logarithm of a mean lies above the mean of the logarithms by half their variance.
    of_logarithm = offset.spread**2 / (2 * thermal_voltage(offset.temperature_K))
    uneven = np.linalg.norm([of_logarithm, _FOLLOWS_RESISTANCE * offset.spread, offset.unlit])
    if not reference.exact:
        return float(np.hypot(uneven, _neglected_drop(measurement, reference, vint)))
    found = mismatches(measurement, reference, vint)
    main = min(found, key=lambda one: abs(np.log(one.suns)), default=None)
    squares = [_drop_at_zero_current(measurement, reference, vint) ** 2]
    if main:
        # What the other sources of error explain of it is in the budget already.
        around = list(main.place.points)
        drop = propagate(np.dot, main.place.weights, propagate(np.subtract, curve[around], vext[around]))
        squares.append(main.volts**2 - float(np.nan_to_num(drop.uncertainty)) ** 2)
    return float(np.sqrt(uneven**2 + max(squares)))


def mismatches(measurement: Measurement, reference: Reference | None, vint: np.ndarray) -> list[Mismatch]:
    """At the other open circuits. Those dimmer than the reference were passed over for their poor signal."""
    least = measurement.suns[reference.points[0]] * 0.98 if reference and reference.exact else 0
    found = [
        Mismatch(_drop_at_zero_current(measurement, other, vint), suns, other)
        for other in open_circuit_references(measurement)
        if (suns := measurement.suns[other.points[0]]) >= least
        and not (reference and other.points == reference.points)
    ]
    return [one for one in found if np.isfinite(one.volts)]


def _nearest_in_current(measurement: Measurement, point: int, drop: np.ndarray) -> list[int]:
    """Points of that one's light level with a drop, one for each current, the smallest currents first."""
    level = next(level for level in light_levels(measurement.suns) if point in level)
    level = level[np.isfinite((drop + measurement.current)[level]) & (measurement.cell_voltage[level] > 0)]
    level = level[np.unique(measurement.current[level], return_index=True)[1]]
    return level[np.argsort(abs(measurement.current[level]), kind="stable")].tolist()


def _drop_at_zero_current(measurement: Measurement, opened: Reference, vint: np.ndarray) -> float:
    """By a parabola where a third point allows it, so that it also shows the error of a straight line."""
    drop, current, points = vint - measurement.cell_voltage, measurement.current, list(opened.points)
    if len(points) == 2 and np.isfinite(drop[points]).all():
        step = np.ptp(current[points])
        apart = [
            point
            for point in _nearest_in_current(measurement, points[0], drop)
            if 0.3 * step < abs(current[point] - current[points]).min() < 3 * step
        ]
        if apart:
            three = [*points, apart[0]]
            return float(np.polyfit(current[three] / step, drop[three], 2)[-1])
    return float(np.dot(opened.weights, drop[points]))


def _neglected_drop(measurement: Measurement, reference: Reference, vint: np.ndarray) -> float:
    """The reference's current times the resistance that the rest of its sweep shows."""
    drop, (point,) = vint - measurement.cell_voltage, reference.points
    sweep = _nearest_in_current(measurement, point, drop) if np.isfinite(measurement.suns[point]) else []
    if len(sweep) < 2 or point not in sweep:
        return _USUAL_DROP_V
    return float(abs(np.polyfit(measurement.current[sweep], drop[sweep], 1)[0] * measurement.current[point]))
