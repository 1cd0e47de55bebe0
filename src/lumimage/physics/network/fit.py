"""The fit, as a series of steps that each take a state and return a new one.

The first steps use a few operating points and let J0 vary freely. The later ones use all points.
"""

from dataclasses import dataclass, replace

import numpy as np

from lumimage.physics.network.circuit import NoSolution, solve
from lumimage.physics.network.model import LOWER, UPPER, VALUE, Model
from lumimage.physics.network.observations import Observations, Weights, excess
from lumimage.physics.network.search import (
    OPTIONAL,
    Dips,
    Offers,
    drop_doubtful,
    offer_shunts,
    without_dropped,
)
from lumimage.physics.network.subspace import Subspace, prior_cost
from lumimage.physics.network.tangent import Tangent, misfit

MOST_STEPS = 16
ROUGHNESS = 0.025
"""By how much ``ln J0`` is expected to differ between neighbouring nodes where it is even."""
_FIRST_ROUGHNESS = 0.08
_FIRST_POINTS = 6
_MOST_FIRST_STEPS = 9
_DIRECTIONS = 10
_CALM_GROWTH = 0.1
"""Of ``ln J0`` in a step. A patch needs several steps to loosen its own smoothing."""
_LONGEST_FIELD_STEP = 1.5


@dataclass(frozen=True)
class Fit:
    observed: Observations
    points: np.ndarray
    """Those of ``observed`` that are in use, and that ``state`` holds."""
    model: Model
    state: np.ndarray
    inflation: np.ndarray | float = 1.0
    """Factor on each node's variance, where the model misses by more than the noise."""
    steps: int = 0
    rough: bool = True
    ended: bool = False
    settled: bool = False
    """Whether it ended because further steps would gain little."""
    last_step: np.ndarray | None = None
    """Of the fields. It is a good direction to try again."""

    def weights(self) -> Weights:
        observed = self.observed[self.points]
        pattern = observed.drive.log_emission(self.state[:, self.model.parts[0]])
        return Weights(observed, pattern - pattern[abs(observed.current).argmin()], self.inflation)

    def tangent(self) -> Tangent:
        return Tangent(self.model, self.state, self.weights(), _FIRST_ROUGHNESS if self.rough else ROUGHNESS)

    def remainder(self) -> tuple[np.ndarray, np.ndarray]:
        """See ``Weights.remainder``."""
        weights = self.weights()
        return weights.remainder(misfit(self.model, weights.observed, self.state)[0])


def spread_out(voltage: np.ndarray, light: np.ndarray, current: np.ndarray, number: int) -> np.ndarray:
    """That many operating points, as different from each other as can be, in their own order.

    Examples
    --------
    >>> voltage = np.linspace(0.5, 0.7, 9)
    >>> spread_out(voltage, np.zeros(9), -voltage, 3).tolist()
    [0, 4, 8]
    """
    places = np.column_stack([one / (np.ptp(one) or 1) for one in (voltage, light, current)])
    chosen = [int(np.argmin(current))]
    while len(chosen) < min(number, len(places)):
        distance = np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1)
        distance[chosen] = -1
        chosen.append(int(distance.argmax()))
    return np.sort(chosen)


def begin(model: Model, observed: Observations) -> Fit:
    """The state before the first step."""
    seen = np.flatnonzero(np.isfinite(observed.variance).any(axis=1))
    lit = observed[seen]
    points = seen[spread_out(lit.drive.voltage, lit.drive.light, lit.current, _FIRST_POINTS)]
    circuit = model.circuit()
    return _reweighted(Fit(observed, points, model, solve(circuit, observed[points].drive_of(circuit))))


def advance(fit: Fit) -> Fit:
    """One Gauss-Newton step, which may also find and drop defects. A fit that has ended is returned as it is."""
    if fit.ended:
        return fit
    space = Subspace(fit.tangent())
    cost = float(space.residual @ space.residual)
    if fit.last_step is not None:
        space.add_fields(fit.last_step)
    space.grow(_DIRECTIONS, 1e-4 * cost)
    # While the step is long, what it is expected to leave says little about small defects.
    near = space.solve() < 0.5 * cost or fit.steps >= 5
    offers: Offers = {}
    if near:
        dips = Dips(space.tangent)
        offers = offer_shunts(space, dips) if fit.steps < MOST_STEPS - 2 else {}
        drop_doubtful(space, offers, dips)
    moved, gain = _walk(fit, space, offers)
    moved = replace(moved, steps=fit.steps + 1)
    # A step that fell short of its promise may do better under the next weights. A second failure ends that.
    stuck = moved.last_step is None and fit.last_step is None
    progress = max(gain, space.solve() / 3) / cost
    growth = (moved.model.fields - fit.model.fields)[fit.model.parts[0]].max()
    calm = space.held - set(OPTIONAL) == set(offers) and (fit.rough or growth < _CALM_GROWTH)
    if fit.rough and (stuck or (calm and progress < 0.05) or moved.steps >= _MOST_FIRST_STEPS):
        moved = _with_all_points(moved)
    elif not fit.rough and (stuck or moved.steps == MOST_STEPS or (calm and progress < max(20 / cost, 2e-3))):
        moved = replace(moved, ended=True, settled=progress < max(20 / cost, 0.02))
    return _reweighted(moved)


def _reweighted(fit: Fit) -> Fit:
    """A node that misses by more than its noise counts less, so that what the model lacks does not bend the rest."""
    ratio = excess(fit.observed[fit.points], fit.remainder()[0])
    least = 1.0 if fit.observed.noise_known else max(float(np.nanmedian(ratio)), 0.1)
    return replace(fit, inflation=np.fmax(ratio - least, least))


def _with_all_points(fit: Fit) -> Fit:
    circuit, drive = fit.model.circuit(), fit.observed.drive
    scaled = np.column_stack([drive.voltage, drive.light / (drive.light.max() or 1) / 10])
    nearest = np.linalg.norm(scaled[:, None] - scaled[fit.points], axis=2).argmin(axis=1)
    state = solve(circuit, fit.observed.drive_of(circuit), fit.state[nearest])
    return replace(fit, points=np.arange(len(scaled)), state=state, rough=False)


def _walk(fit: Fit, space: Subspace, offers: Offers) -> tuple[Fit, float]:
    """Take the step, or as much of it as lowers the cost. Returns the new state, and its gain: 0 if none did."""
    size = len(fit.model.unknowns())
    new = np.reshape([(0, *place) for place in offers.values()], (-1, 3))
    start = replace(fit.model, shunts=np.vstack([fit.model.shunts, new]))
    step = np.concatenate([space.step[:size], np.outer(space.step[list(offers)], [1, 0, 0]).ravel()])
    table, observed = start.unknowns(), space.tangent.observed
    fields = space.field_step()
    before = space.residual @ space.residual + prior_cost(start, table)
    # Dropping a defect may cost something.
    allowed = max(-2 * space.solve(), 0) + 30 * len(space.held - set(offers))
    factors = None if fit.rough else space.tangent.factors
    for share in (1, 0.4, 0.15, 0.03):
        values = np.clip(table[:, VALUE] + share * step, table[:, LOWER], table[:, UPPER])
        model = start.with_values(
            values, start.fields + np.clip(share * fields, -_LONGEST_FIELD_STEP, _LONGEST_FIELD_STEP)
        )
        try:
            state = solve(circuit := model.circuit(), observed.drive_of(circuit), fit.state, factors)
        except NoSolution:
            continue
        gain = before - np.sum(space.tangent.residual(model, state) ** 2) - prior_cost(model, table)
        if gain > -allowed:
            return replace(fit, model=without_dropped(model), state=state, last_step=fields), float(gain)
    return replace(fit, last_step=None), 0.0
