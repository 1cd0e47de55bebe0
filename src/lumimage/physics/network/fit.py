"""The outer loop of the least-squares fit: Gauss-Newton iterations with a backtracking line search.

A coarse stage uses a few operating points and smooths J0 little. The final stage uses all points.
"""

from dataclasses import dataclass, replace

import numpy as np

from lumimage.physics.network.circuit import ConvergenceError, solve
from lumimage.physics.network.gauss_newton import Subspace, prior_chi_square
from lumimage.physics.network.jacobian import Jacobian, misfit
from lumimage.physics.network.observations import Observations, Weights, reduced_chi_square
from lumimage.physics.network.parameters import LOWER, UPPER, VALUE, NetworkModel
from lumimage.physics.network.selection import (
    OPTIONAL,
    Candidates,
    Dips,
    add_candidate_shunts,
    drop_insignificant,
    without_dropped,
)

MAX_ITERATIONS = 16
ROUGHNESS = 0.025
"""The prior's standard deviation of ``ln J0`` between neighbouring nodes where J0 is even. It is an assumption."""
_COARSE_ROUGHNESS = 0.08
_COARSE_POINTS = 6
_MAX_COARSE_ITERATIONS = 9
_DIRECTIONS = 10  # Each field direction costs two sparse solves per point.
_STABLE_GROWTH = 0.1
"""The fit goes on while ``ln J0`` grows by more in one iteration, since a patch loosens its prior step by step."""
_MAX_FIELD_STEP = 1.5  # The linearisation in ln J0 does not hold for longer steps.
_STEPS_TO_COMPARE = 1  # One step with all points takes up what the coarse stage could not know of them.
_CLEARLY_BETTER = 9.0  # This fall of chi-square is three standard deviations.
_GLOW_TOLERANCE = 1e-3  # The glow is read again until it moves the signal of the brightest frames by less.


@dataclass(frozen=True)
class NetworkFit:
    observed: Observations
    points: np.ndarray
    """The indices of the operating points that are in use, and that ``state`` holds."""
    model: NetworkModel
    state: np.ndarray
    inflation: np.ndarray | float = 1.0
    """The factor on each node's variance, which exceeds 1 where the model misses by more than the noise."""
    steps: int = 0
    final_steps: int = 0
    """This many of the ``steps`` have used all points."""
    coarse: bool = True
    finished: bool = False
    converged: bool = False
    """True if the fit ended because further iterations would gain little."""
    last_step: np.ndarray | None = None
    """The last step of the fields, which is a good direction to try again. None if the line search failed."""

    def weights(self) -> Weights:
        observed = self.observed[self.points]
        pattern = observed.bias.log_emission(self.state[:, self.model.parts[0]])
        return Weights(observed, pattern - pattern[abs(observed.current).argmin()], self.inflation)

    def jacobian(self) -> Jacobian:
        roughness = _COARSE_ROUGHNESS if self.coarse else ROUGHNESS
        return Jacobian(self.model, self.state, self.weights(), roughness)

    def remove_nuisance(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the fit's residuals as ``Weights.remove_nuisance`` splits them."""
        weights = self.weights()
        return weights.remove_nuisance(misfit(self.model, weights.observed, self.state)[0])


def most_distinct_points(
    voltage: np.ndarray, light: np.ndarray, current: np.ndarray, number: int
) -> np.ndarray:
    """Choose ``number`` operating points that differ as much as possible, and return their sorted indices.

    Examples
    --------
    >>> voltage = np.linspace(0.5, 0.7, 9)
    >>> most_distinct_points(voltage, np.zeros(9), -voltage, 3).tolist()
    [0, 4, 8]
    """
    places = np.column_stack([one / (np.ptp(one) or 1) for one in (voltage, light, current)])
    chosen = [int(np.argmin(current))]
    while len(chosen) < min(number, len(places)):
        distance = np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1)
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return np.sort(chosen)


def start_fit(model: NetworkModel, observed: Observations) -> NetworkFit:
    """Solve the initial model at the points of the coarse stage."""
    seen = np.flatnonzero(np.isfinite(observed.variance).any(axis=1))
    lit = observed[seen]
    points = seen[most_distinct_points(lit.bias.voltage, lit.bias.light, lit.current, _COARSE_POINTS)]
    circuit = model.circuit()
    return _reweighted(NetworkFit(observed, points, model, solve(circuit, observed[points].bias_of(circuit))))


def iterate(fit: NetworkFit) -> NetworkFit:
    """Take one Gauss-Newton step, which may also add and drop defects. A finished fit is returned as it is."""
    if fit.finished:
        return fit
    space = Subspace(fit.jacobian())
    cost = float(space.residual @ space.residual)
    if fit.last_step is not None:
        space.add_fields(fit.last_step)
    space.grow(_DIRECTIONS, 1e-4 * cost)
    # While the step is long, what it is expected to leave says little about small defects.
    near = space.solve() < 0.5 * cost or fit.steps >= 5
    candidates: Candidates = {}
    if near:
        dips = Dips(space.jacobian)
        candidates = add_candidate_shunts(space, dips) if fit.steps < MAX_ITERATIONS - 2 else {}
        drop_insignificant(space, candidates, dips)
    moved, gain = _line_search(fit, space, candidates)
    moved = replace(moved, steps=fit.steps + 1, final_steps=fit.final_steps + (not fit.coarse))
    # A step that fell short of its promise may do better under the next weights. A second failure ends that.
    stuck = moved.last_step is None and fit.last_step is None
    progress = max(gain, space.solve() / 3) / cost
    growth = (moved.model.fields - fit.model.fields)[fit.model.parts[0]].max()
    stable = space.fixed - set(OPTIONAL) == set(candidates) and (fit.coarse or growth < _STABLE_GROWTH)
    # A stage ends when chi-square would fall by under 5 % (coarse), or by under 20 or 0.2 % (final).
    if fit.coarse and (stuck or (stable and progress < 0.05) or moved.steps >= _MAX_COARSE_ITERATIONS):
        moved = _with_all_points(moved)
    elif not fit.coarse and (
        stuck or moved.steps == MAX_ITERATIONS or (stable and progress < max(20 / cost, 2e-3))
    ):
        moved = replace(moved, finished=True, converged=progress < max(20 / cost, 0.02))
    return _reweighted(_with_glow(moved))


def keep_best(fits: tuple[NetworkFit, ...]) -> tuple[NetworkFit, ...]:
    """Drop all but one of some fits to different accounts of the same frames, once each has used all its points.

    The currents and the frames' levels decide, since the fields can adapt to the pictures. The first fit is preferred.
    """
    if len(fits) == 1 or not all(fit.finished or fit.final_steps >= _STEPS_TO_COMPARE for fit in fits):
        return fits
    costs: list[float] = []
    for fit in fits:
        current = misfit(fit.model, fit.observed, fit.state)[1] / fit.observed.current_sigma
        costs.append(
            np.sum(fit.remove_nuisance()[1] ** 2) + current @ current + _CLEARLY_BETTER * bool(costs)
        )
    return (fits[int(np.argmin(costs))],)


def _with_glow(fit: NetworkFit) -> NetworkFit:
    """Scale the glow so that the model's short-circuit signal is the measured one, now that ``C`` is better known."""
    observed, circuit = fit.observed[fit.points], fit.model.circuit()
    if not circuit.glow:
        return fit
    bias, known = observed.bias_of(circuit), np.isfinite(observed.variance)
    net = observed.predict(circuit, circuit.flows(bias, fit.state).diodes)[0]
    shorted = observed.shorted(circuit)
    factor = np.median((observed.short_ratio * np.exp(net - shorted.log_signal))[known])
    if abs(factor - 1) * np.percentile(observed.short_ratio[known], 25) < _GLOW_TOLERANCE:
        return fit
    model = replace(fit.model, glow=circuit.glow * float(np.clip(factor, 0.5, 2)))
    return replace(fit, model=model, state=solve(model.circuit(), bias, fit.state))


def _reweighted(fit: NetworkFit) -> NetworkFit:
    """Weight down each node that misses by more than its noise, so that it does not bend the rest."""
    ratio = reduced_chi_square(fit.observed[fit.points], fit.remove_nuisance()[0])
    least = 1.0 if fit.observed.noise_known else max(float(np.nanmedian(ratio)), 0.1)
    return replace(fit, inflation=np.fmax(ratio - least, least))


def _with_all_points(fit: NetworkFit) -> NetworkFit:
    circuit, bias = fit.model.circuit(), fit.observed.bias
    scaled = np.column_stack([bias.voltage, bias.light / (bias.light.max() or 1) / 10])
    nearest = np.linalg.norm(scaled[:, None] - scaled[fit.points], axis=2).argmin(axis=1)
    state = solve(circuit, fit.observed.bias_of(circuit), fit.state[nearest])
    return replace(fit, points=np.arange(len(scaled)), state=state, coarse=False)


def _line_search(fit: NetworkFit, space: Subspace, candidates: Candidates) -> tuple[NetworkFit, float]:
    """Backtrack along the step until chi-square falls. Return the new fit and that fall, which is 0 on failure."""
    size = len(fit.model.parameters())
    new = np.reshape([(0, *place) for place in candidates.values()], (-1, 3))
    start = replace(fit.model, shunts=np.vstack([fit.model.shunts, new]))
    step = np.concatenate([space.step[:size], np.outer(space.step[list(candidates)], [1, 0, 0]).ravel()])
    table, observed = start.parameters(), space.jacobian.observed
    fields = space.field_step()
    before = space.residual @ space.residual + prior_chi_square(start, table)
    # Dropping a defect may raise chi-square by 30, which is a little over 5 sigma.
    allowed = max(-2 * space.solve(), 0) + 30 * len(space.fixed - set(candidates))
    factors = None if fit.coarse else space.jacobian.factors
    for share in (1, 0.4, 0.15, 0.03):
        values = np.clip(table[:, VALUE] + share * step, table[:, LOWER], table[:, UPPER])
        change = np.clip(share * fields, -_MAX_FIELD_STEP, _MAX_FIELD_STEP)
        model = replace(start.with_values(values), fields=start.fields + change)
        try:
            state = solve(circuit := model.circuit(), observed.bias_of(circuit), fit.state, factors)
        except ConvergenceError:
            continue
        gain = before - np.sum(space.jacobian.residual(model, state) ** 2) - prior_chi_square(model, table)
        if gain > -allowed:
            return replace(fit, model=without_dropped(model), state=state, last_step=fields), float(gain)
    return replace(fit, last_step=None), 0.0
