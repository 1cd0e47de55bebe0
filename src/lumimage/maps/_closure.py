"""Whether the signal, put back into the cell's equations, gives the voltages and currents that were measured."""

from dataclasses import dataclass

import numpy as np

from lumimage.calibration.cell.survey import Survey
from lumimage.maps._suspects import Suspect, suspects
from lumimage.model.findings import Findings
from lumimage.model.sweeps import sweeps
from lumimage.physics.cell.currents import CurrentLaw, current_law
from lumimage.physics.cell.fit import bends_of
from lumimage.physics.cell.misfit import LEAST_POINTS, Explanation, explain
from lumimage.physics.cell.model import Sample
from lumimage.physics.cell.voltages import Drops, measure_drops, resolved_points

VOLTAGE_MISFIT = "voltage-misfit"
_MOVED = ("vint", "rs_local", "j0", "j02", "collection_total", "collection_estimate", "network_j0")
_HARMFUL_V = 7e-4
"""An rms error of this size leaves the median error of Vint below 1 mV, whatever its shape."""
_AS_GOOD = 4.0
"""An explanation whose score lies within this of the best, which is two standard deviations, may be the true one."""
_LARGEST_FALL = 0.1
"""On the plateau below maximum power, the lamp alone is assumed to vary the signal by less than this share."""


@dataclass(frozen=True)
class Closure:
    """The two laws of the cell at all points, with the parameters that the key points gave."""

    sample: Sample
    points: np.ndarray
    """The points of the measurement that the sample holds."""
    drops: Drops
    currents: CurrentLaw | None
    line_scatter: float
    """The scatter of the drops about what independent diodes give, in units of their errors."""
    reference: int
    """The index of the point among the drops that is nearest to the one at which the offset is set."""

    @classmethod
    def of(cls, survey: Survey, rate: np.ndarray, variance: np.ndarray) -> "Closure | None":
        if not (survey.fit and (found := survey.sample(rate, variance))):
            return None
        (sample, points, patches), fit = found, survey.fit
        if not (resolved := resolved_points(sample)).size:
            return None
        reference = int(abs(points[resolved] - survey.points[fit.reference]).argmin())
        with np.errstate(all="ignore"):
            drops = measure_drops(sample, fit.cell, fit.conductance[patches], resolved)
            currents = current_law(sample, fit.cell, fit.shares[patches], int(resolved[reference]))
        straight = drops.fit(*[drops.load] * bool(fit.cell.unlit))
        return cls(sample, points, drops, currents, straight.scatter, reference)

    def error_of_vint(self, explanation: Explanation) -> float:
        """Return the rms error of Vint in V that an explanation implies."""
        moved = explanation.pattern - explanation.pattern[self.reference]
        return float(np.hypot(np.sqrt(np.mean(moved**2)), explanation.unexplained))


def check_voltage_law(survey: Survey, closure: Closure | None, findings: Findings) -> None:
    if closure and _warn_if_signal_falls(survey, closure, findings):
        return
    if not closure or closure.drops.points.size < LEAST_POINTS:
        reason = (
            "The points are too few or too faint to test Vint against the measured voltages and currents."
        )
        if survey.light.measurement.settings.frames.series:
            reason = "The sample changes along a series, so its points cannot test each other."
        cure = "Take a sweep of five or more frames from maximum power to beyond open circuit, with their currents."
        findings.check(VOLTAGE_MISFIT, "unchecked", reason, ("vint",), cure)
        return
    drops, measurement = closure.drops, survey.light.measurement
    known = suspects(measurement, closure.points[drops.points], drops.signal, findings)
    bends = bends_of(drops, survey.cell)
    ranked = explain(drops, bends, {name: one.rows for name, one in known.items()})
    close = [one for one in ranked if one.score <= ranked[0].score + _AS_GOOD]
    harmful = [one for one in close if closure.error_of_vint(one) > _HARMFUL_V]
    if not harmful:
        reason = f"At {drops.points.size} points, Vint and the measured current give the measured voltage."
        findings.check(VOLTAGE_MISFIT, "sound", reason, _MOVED)
        return
    if drops.light.any() and not closure.sample.terminals.has_short and harmful[0].unexplained:
        reason = "Without a frame at short circuit, the luminescence that is left there cannot be told from a fault."
        findings.check(VOLTAGE_MISFIT, "unchecked", reason, _MOVED, "Take a lit frame at 0 V.")
        return
    # A fault that the cell itself explains about as well is a doubt, and no finding.
    certain = len(harmful) == len(close)
    message, cure = _in_words(harmful[0], closure, known, certain)
    biases, doubts = (_MOVED, ()) if certain else ((), _MOVED)
    findings.warn(VOLTAGE_MISFIT, f"{message} {cure}", biases, cure, doubts)


def _in_words(
    explanation: Explanation, closure: Closure, known: dict[str, Suspect], certain: bool
) -> tuple[str, str]:
    size = f"{1e3 * closure.error_of_vint(explanation):.1f} mV"
    lead = f"Vint and the measured currents {'do' if certain else 'may'} not give the measured voltages"
    if explanation.suspect is None or explanation.unexplained > closure.error_of_vint(explanation) / 2:
        cure = "Let the cell settle at each point, and repeat the first point at the end."
        return f"{lead}: they miss by {size}, for no single cause that the frames show.", cure
    cause, cure = known[explanation.suspect].describe(explanation)
    return f"{lead}, so Vint is off by some {size}. The likeliest cause is that {cause}.", cure


def _warn_if_signal_falls(survey: Survey, closure: Closure, findings: Findings) -> bool:
    """Look at the faint points too, where the law of the voltages says nothing: no cell dims as its voltage rises."""
    measurement, sample = survey.light.measurement, closure.sample
    signal, noise = np.full((2, len(measurement.points)), np.nan)
    signal[closure.points] = sample.rate.mean(axis=1)
    noise[closure.points] = np.sqrt(sample.variance.mean(axis=1))
    for sweep in sweeps(measurement):
        sweep = sweep[np.isfinite(signal[sweep]) & (measurement.voltage[sweep] >= 0)]
        # An error of the background is no larger than the noise of a pixel, or another check would find it.
        low, high = signal[sweep] - noise[sweep], signal[sweep] + noise[sweep]
        fallen = np.flatnonzero(high[1:] < (1 - _LARGEST_FALL) * low[:-1])
        if (
            fallen.size
            and low[fallen[0]] > 0
            and not np.isin(sweep[fallen[0]], closure.points[closure.drops.points])
        ):
            first, second = sweep[fallen[0] : fallen[0] + 2]
            cure = "State each frame's exposure, gain and filter in the table."
            message = (
                f"The signal falls by {1 - signal[second] / signal[first]:.0%} from point {first} to point {second}, "
                f"although the voltage rises. The likeliest cause is a gain, filter or light that differs. {cure}"
            )
            findings.warn(VOLTAGE_MISFIT, message, _MOVED, cure)
            return True
    return False
