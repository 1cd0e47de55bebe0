"""The errors of the sample's internal voltage: those of its inputs, and what its own curve shows."""

from dataclasses import dataclass

import numpy as np

from lumimage.calibration.cell.offset_routes import USUAL_DROP_V
from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.voltage_offset import Offset
from lumimage.calibration.voltage_references import Reference, open_circuit_references
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import light_levels
from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.physics.voltage import voltage_at_temperature

OFFSET = "offset"
_CONFIRMED_V = 3e-4  # Two routes that agree this well differ by little more than the meter's error.
_WEIGHTING_ERROR = 0.08
"""Voc is the mean of Vint weighted by each pixel's conductance, which is taken to vary by 25 % and to correlate with
Vint by a third. This share of Vint's spread is then the error of the plain mean."""


@dataclass(frozen=True)
class OpenCircuitMismatch:
    """The difference ``Vint - Vext`` at an open circuit, where it should be 0."""

    volts: float
    suns: float
    place: Reference


def expected_excess(survey: Survey, offset: Offset, means: np.ndarray) -> np.ndarray:
    """Give the ``Vint - Vext`` that the model expects at each open circuit, so that it meets the offset's own."""
    excess = survey.cell.open_circuit_excess(survey.light.terminals, means)
    if not (reference := offset.reference) or not reference.exact:
        return excess
    return excess + offset.correction.lift - np.dot(reference.weights, excess[list(reference.points)])


def vint_with_errors(
    measurement: Measurement, offset: Offset, vint: np.ndarray, mean: Estimate, excess: np.ndarray
) -> tuple[Estimate, Estimate]:
    """Attach their errors to the curve ``vint`` of the ``mean`` signal, and to the voltage offset.

    ``excess`` is the ``Vint - Vext`` that the model of the cell expects at each open circuit.
    """
    inputs, reference = Inputs.of(measurement), offset.reference
    vt = BOLTZMANN_EV_K * measurement.temperature
    level = (vint - offset.moved(offset.volts, measurement.temperature)) / vt

    def curve_and_offset(
        signal: np.ndarray, kelvin: np.ndarray, stated_K: float, gap: float, vext: np.ndarray
    ) -> np.ndarray:
        logarithm, volts = BOLTZMANN_EV_K * kelvin * (level + np.log(signal / mean.value)), offset.volts
        if reference:
            each = voltage_at_temperature(vext - logarithm, kelvin, stated_K, gap)
            volts = np.dot(reference.weights, each[list(reference.points)]) + offset.correction.lift
        return np.append(logarithm + voltage_at_temperature(volts, stated_K, kelvin, gap), volts)

    # A given offset belongs to its stated temperature, whatever that of this sample really is.
    stated_K = inputs.reference_temperature if reference else offset.temperature_K
    both = propagate(
        curve_and_offset, mean, inputs.temperature, stated_K, offset.band_gap, inputs.cell_voltage
    )
    both = Estimate(np.append(vint, offset.volts), both.shifts)
    own = _offset_error(measurement, offset, Estimate(vint - excess, both[:-1].shifts), inputs.cell_voltage)
    for source, error in {OFFSET: own, **offset.correction.errors}.items():
        both = both.with_shift(source, error)
    return both[:-1], both[-1]


def error_of_route(offset: Offset) -> float:
    """Estimate, in V, how far an uneven or shaded cell moves the offset. A second route narrows or widens that."""
    if (routes := offset.correction).extrapolated:
        return routes.spread
    # The logarithm of a mean lies above the mean of the logarithms by half their variance.
    of_logarithm = offset.spread**2 / (2 * thermal_voltage(offset.temperature_K))
    expected = np.linalg.norm([of_logarithm, _WEIGHTING_ERROR * offset.spread, offset.unlit, routes.shadows])
    return float(max(np.fmin(expected, routes.spread), routes.disagreement))


def _offset_error(measurement: Measurement, offset: Offset, curve: Estimate, vext: Estimate) -> float:
    """Estimate, in V, how far Vint may differ from Vext at the points that set the offset."""
    reference, vint = offset.reference, curve.value
    if reference is None:
        return measurement.settings.uncertainty.offset_V
    uneven = error_of_route(offset)
    if offset.correction.extrapolated:
        return uneven
    if not reference.exact:
        return float(np.hypot(uneven, _neglected_drop(measurement, reference, vint)))
    found = mismatches(measurement, reference, vint)
    main = min(found, key=lambda one: abs(np.log(one.suns)), default=None)
    squares = [_drop_at_zero_current(measurement, reference, vint) ** 2]
    # Under more light, more current flows sideways. That is no error of an offset that a second route confirms.
    if main and not (offset.correction.spread < _CONFIRMED_V):
        # What the other sources of error explain of it is in the budget already.
        around = list(main.place.points)
        drop = propagate(np.dot, main.place.weights, propagate(np.subtract, curve[around], vext[around]))
        squares.append(main.volts**2 - float(np.nan_to_num(drop.uncertainty)) ** 2)
    return float(np.sqrt(uneven**2 + max(squares)))


def mismatches(
    measurement: Measurement, reference: Reference | None, vint: np.ndarray
) -> list[OpenCircuitMismatch]:
    """Compare Vint with Vext at the other open circuits, except those dimmer than the reference."""
    least = measurement.suns[reference.points[0]] * 0.98 if reference and reference.exact else 0
    found = [
        OpenCircuitMismatch(_drop_at_zero_current(measurement, other, vint), suns, other)
        for other in open_circuit_references(measurement)
        if (suns := measurement.suns[other.points[0]]) >= least
        and not (reference and other.points == reference.points)
    ]
    return [one for one in found if np.isfinite(one.volts)]


def _nearest_in_current(measurement: Measurement, point: int, drop: np.ndarray) -> list[int]:
    """List one point for each current at that point's light level, the smallest currents first."""
    level = next(level for level in light_levels(measurement.suns) if point in level)
    level = level[np.isfinite((drop + measurement.current)[level]) & (measurement.cell_voltage[level] > 0)]
    level = level[np.unique(measurement.current[level], return_index=True)[1]]
    return level[np.argsort(abs(measurement.current[level]), kind="stable")].tolist()


def _drop_at_zero_current(measurement: Measurement, oc: Reference, vint: np.ndarray) -> float:
    """Interpolate Vint - Vext to zero current, by a parabola if there is a third point at a similar step."""
    drop, current, points = vint - measurement.cell_voltage, measurement.current, list(oc.points)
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
    return float(np.dot(oc.weights, drop[points]))


def _neglected_drop(measurement: Measurement, reference: Reference, vint: np.ndarray) -> float:
    """Multiply the reference's current by the resistance that the rest of its sweep shows."""
    drop, (point,) = vint - measurement.cell_voltage, reference.points
    sweep = _nearest_in_current(measurement, point, drop) if np.isfinite(measurement.suns[point]) else []
    if len(sweep) < 2 or point not in sweep:
        return USUAL_DROP_V
    return float(abs(np.polyfit(measurement.current[sweep], drop[sweep], 1)[0] * measurement.current[point]))
