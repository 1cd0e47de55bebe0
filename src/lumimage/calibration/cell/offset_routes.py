"""What the model of the cell adds to the voltage offset that open circuit gives, and how well that is then known.

There are two routes. At open circuit, Vint lies above Voc by what the shunt and the unlit diodes draw through the
resistances. In the dark at zero current, Vint equals the terminal voltage; that state is extrapolated to.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.signal import Signal
from lumimage.calibration.voltage_references import Reference
from lumimage.physics.cell.model import EDGE_SHARE_SIGMA

SHUNTED, SHORT_CIRCUIT_GLOW = "shunted", "short-circuit-glow"
USUAL_DROP_V = 0.03
"""Where the resistance is unknown, the photocurrent of one sun is assumed to drop this much in it, as in 1 Ω cm²."""
_SAME_OFFSET_V = 5e-4
"""Routes that agree within this, which is 2 % of the signal, leave open circuit in charge."""
_USEFUL_ERROR_V = 7e-4
"""An extrapolation with a larger error cannot improve on open circuit."""
_LIFT_ERROR = 0.03
"""On simulated rings and rims, the extrapolation misses by up to this share of what it corrects, or of their drop."""
_PIN_LIFT_ERROR = 0.3
"""In a pin junction it misses by this share, since no published law gives the drop in one under injection."""
_SMALL_SHUNT_SHARE = 0.01
"""A shunt that takes less of the photocurrent moves the offset by less than 0.3 mV through the internal resistance."""


@dataclass(frozen=True)
class Correction:
    lift: float = 0.0
    """How far Vint lies above the terminal voltage at the reference, in V."""
    shadows: float = 0.0
    """The error in V if the shaded parts draw current at open circuit, and no second route shows it."""
    spread: float = np.nan
    """The error in V that the second route leaves room for; NaN without one."""
    disagreement: float = 0.0
    """By how many volts the two routes differ, beyond twice the error of the second."""
    errors: dict[str, float] = field(default_factory=dict)
    """The errors in V that both routes share, by source."""
    extrapolated: bool = False
    """Whether the extrapolation has set the offset."""
    load_per_sun: float = 0.0
    """The most that shaded parts can lift Vint at an open circuit under one sun, in V."""


def best_first(survey: Survey, open_circuits: list[Reference]) -> list[Reference]:
    """Order the open circuits, which come dimmest first since lateral currents are least there."""
    terminals, points = survey.light.terminals, [one.points[0] for one in open_circuits]
    shunted = survey.cell.shunt * terminals.voltage[points] > _SMALL_SHUNT_SHARE * terminals.jsc[points]
    # Under dim light, a pin junction's resistance is so high that even a shunt too small to find lifts Vint.
    if shunted.any() or survey.cell.pin:
        open_circuits = open_circuits[::-1]
    if survey.fit and (survey.cell.pin or not survey.fit.obeys_voltage_law):
        # The drop is then far from linear in the current, so it is better measured than interpolated.
        return sorted(open_circuits, key=lambda one: one.is_interpolated)
    return open_circuits


def correct_offset(
    survey: Survey, signal: Signal, reference: Reference, volts: float, even: bool
) -> Correction:
    """Correct the offset ``volts``, which makes Vint equal Vext at an open circuit.

    ``even`` says that one offset should suit the typical pixel, which is not so for the cells of a module.
    """
    terminals, cell, fit, points = survey.light.terminals, survey.cell, survey.fit, list(reference.points)

    def at_reference(values: np.ndarray) -> float:
        return float(np.dot(reference.weights, values[points]))

    means = np.full(terminals.voltage.size, np.nan)
    for point in {*points, *terminals.short[points].tolist()} - {-1} if fit else ():
        known = fit.means[survey.points.index(point)] if fit and point in survey.points else None
        means[point] = np.nanmean(survey.patches.means(signal.image(point).rate)) if known is None else known
    resistance = cell.resistance + cell.internal_resistance(terminals, means)
    drop = at_reference(resistance * terminals.jsc)
    drop = drop if drop > 0 else USUAL_DROP_V * at_reference(survey.light.measurement.suns)
    # A shaded diode lies at a lower voltage than the lit ones, and draws about half of their photocurrent.
    shadows = survey.shaded_share / 2 * drop
    if not fit:
        return Correction(shadows=shadows)
    per_sun = max(cell.unlit, survey.shaded_share) * drop / at_reference(terminals.suns)
    correction = partial(Correction, load_per_sun=per_sun)
    unseen = fit.doubtful_unlit * at_reference(resistance * cell.dark_current(terminals))
    shadows = max(shadows, unseen)
    lift = at_reference(cell.open_circuit_excess(terminals, means))
    other_kind = replace(cell, following=cell.following - fit.following_sigma)
    shunt_drop = cell.resistance * np.hypot(cell.shunt, np.nan_to_num(fit.shunt_sigma)) * terminals.voltage
    # The shunt may also lie within the internal resistance, and then adds nothing to the signal.
    inside = lift - at_reference(replace(cell, shunt=0.0).open_circuit_excess(terminals, means))
    errors = {
        SHUNTED: float(np.hypot(EDGE_SHARE_SIGMA * at_reference(shunt_drop), inside / 2)),
        SHORT_CIRCUIT_GLOW: abs(at_reference(other_kind.open_circuit_excess(terminals, means)) - lift),
    }
    equilibrium, sigma = fit.equilibrium_offset
    # The extrapolation sees the contacted grains alone. The others are at Voc too, and count in the signal.
    gap = equilibrium + terminals.thermal_voltage * np.log1p(-cell.uncontacted) - volts - lift
    if not (even and np.isfinite(gap) and (sigma < _USEFUL_ERROR_V or 0 < sigma < lift * bool(cell.unlit))):
        return correction(lift, max(shadows, bool(cell.unlit) * lift / 2), errors=errors)
    if fit.obeys_voltage_law and (cell.unlit or abs(gap) > max(3 * sigma, _SAME_OFFSET_V)):
        load = cell.resistance * cell.unlit * cell.dark_current(terminals)[survey.points[fit.reference]]
        spread = float(
            np.hypot(sigma, (_PIN_LIFT_ERROR if cell.pin else _LIFT_ERROR) * max(abs(lift + gap), load))
        )
        return correction(lift + gap, spread=spread, errors=errors, extrapolated=True)
    disagreement = float(np.sqrt(max(gap**2 - 4 * sigma**2, 0)))
    return correction(lift, shadows, float(np.hypot(gap, sigma)), disagreement, errors)
