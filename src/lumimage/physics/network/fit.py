"""The fit, as a series of steps that each take a state and return a new one.

The first steps use a few operating points and let J0 vary freely. The later ones use all points.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from lumimage.physics.network._masks import filled, spread
from lumimage.physics.network.circuit import NoSolution, Solution, solve
from lumimage.physics.network.model import LOWER, UPPER, VALUE, Model
from lumimage.physics.network.observations import Observations, Weights, excess
from lumimage.physics.network.subspace import Subspace, prior_cost
from lumimage.physics.network.tangent import Tangent, misfit

MOST_STEPS = 22
ROUGHNESS = 0.025
"""By how much ``ln J0`` is expected to differ between neighbouring nodes where it is even."""
SIGNIFICANT = 5.0
"""A shunt or a break is kept if it exceeds this many standard deviations."""
MOST_SHUNTS = 12
_FIRST_ROUGHNESS = 0.08
_FIRST_POINTS = 7
_MOST_FIRST_STEPS = 11
_DIRECTIONS = 14
_SHUNT_SCALES = (1.0, 2.5, 6.0)
_LONGEST_FIELD_STEP = 1.5


@dataclass(frozen=True)
class Fit:
    observed: Observations
    points: np.ndarray
    """Those of ``observed`` that are in use, and that ``solution`` holds."""
    model: Model
    solution: Solution
    inflation: np.ndarray | float = 1.0
    """Factor on each node's variance, where the model misses by more than the noise."""
    steps: int = 0
    rough: bool = True
    settled: bool = False
    last_step: np.ndarray | None = None
    """Of the fields. It is a good direction to try again."""

    def tangent(self) -> Tangent:
        weights = Weights(self.observed[self.points], self.inflation)
        return Tangent(self.model, self.solution, weights, _FIRST_ROUGHNESS if self.rough else ROUGHNESS)

    def remainder(self) -> tuple[np.ndarray, np.ndarray]:
        """See ``Weights.remainder``."""
        observed = self.observed[self.points]
        images = misfit(self.model.circuit(), observed, self.solution.state)[0]
        return Weights(observed, self.inflation).remainder(images)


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
    """One Gauss-Newton step, which may also find and drop defects. A settled fit is returned as it is."""
    if fit.settled:
        return fit
    space = Subspace(fit.tangent(), _DIRECTIONS + 20)
    cost = float(space.residual @ space.residual)
    if fit.last_step is not None:
        space.add_fields(fit.last_step)
    space.grow(_DIRECTIONS, 1e-4 * cost)
    # While the step is long, what it is expected to leave says little about small defects.
    near = space.solve() < 0.5 * cost or fit.steps >= 5
    born = _try_shunts(space) if near else {}
    dropped = _drop_insignificant(space, born) if near else False
    moved, gain = _walk(fit, space, born)
    moved = replace(moved, steps=fit.steps + 1)
    calm = not dropped and all(index in space.held for index in born)
    if fit.rough and ((calm and gain < 0.05 * cost) or moved.steps >= _MOST_FIRST_STEPS):
        moved = _with_all_points(moved)
    elif not fit.rough and calm and gain < max(20, 1.5e-3 * cost):
        moved = replace(moved, settled=True)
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
    solution = solve(circuit, fit.observed.drive_of(circuit), fit.solution.state[nearest])
    return replace(fit, points=np.arange(len(scaled)), solution=solution, rough=False)


def _try_shunts(space: Subspace) -> dict[int, tuple[int, int]]:
    """Offer the step a shunt wherever the residual has the shape of one. Returns their directions and places."""
    model = space.tangent.model
    pull = filled(model.layout.image(-space.tangent.gradients(space.left())[1]))
    taken, born = [tuple(place) for place in model.shunts[:, 1:]], {}
    for scale in _SHUNT_SCALES:
        sharp = ndimage.gaussian_filter(pull, 0.7 * scale) - ndimage.gaussian_filter(pull, 1.4 * scale)
        tops = (sharp == ndimage.maximum_filter(sharp, 5)) & (sharp > 3 * spread(sharp)) & model.layout.cell
        places = [one for one in np.argwhere(tops)[np.argsort(-sharp[tops])] if _apart(one, taken)]
        for row, column in places[: min(2, MOST_SHUNTS + 2 - len(taken))]:
            trial = replace(model, shunts=np.vstack([model.shunts, (0, row, column)]))
            index = len(trial.unknowns()) - 3
            born[space.add(space.tangent.of_unknown(trial, index), trial.unknowns()[index])] = (row, column)
            taken.append((row, column))
    space.solve()
    if born:
        # The fields have taken up most of a shunt, and must be able to give it back.
        space.free_up(list(born)[_significance(space)[list(born)].argmax()], 3)
        space.grow(8, 3.0)
    return born


def _apart(place: np.ndarray, others: list[tuple]) -> bool:
    return all(np.hypot(*(place - other)) > 1.5 for other in others)


def _significance(space: Subspace) -> np.ndarray:
    reached, sigma = space.table[:, VALUE] + space.step, np.sqrt(np.diag(space.covariance()))
    at_top = np.isclose(reached, space.table[:, UPPER])
    return np.where(sigma > 0, reached / np.where(sigma > 0, sigma, 1), np.where(at_top, np.inf, 0))


def _drop_insignificant(space: Subspace, born: dict[int, tuple[int, int]]) -> bool:
    """One at a time, since two that stand for the same defect each look needless. True if an old one went."""
    model = space.tangent.model
    shunts = [*range(model.first_shunt, len(model.unknowns()), 3), *born]
    defects = [*range(len(model.whole), model.first_shunt), *shunts]
    while kept := [index for index in defects if index not in space.held]:
        # A newcomer needs more, so that none comes and goes for ever.
        margin = _significance(space) - SIGNIFICANT * np.where(
            np.isin(np.arange(space.step.size), list(born)), 1.2, 1
        )
        crowded = sum(index in shunts for index in kept) > MOST_SHUNTS
        weakest = min((index for index in kept if index in shunts or not crowded), key=margin.__getitem__)
        if margin[weakest] > 0 and not crowded:
            break
        space.held.add(weakest)
        if weakest in shunts and weakest not in born:
            space.table[weakest + 1 : weakest + 3, [LOWER, UPPER]] = space.table[
                weakest + 1 : weakest + 3, [VALUE]
            ]
        space.solve()
    return bool(space.held - set(born))


def _walk(fit: Fit, space: Subspace, born: dict[int, tuple[int, int]]) -> tuple[Fit, float]:
    """Take the step, or as much of it as lowers the cost. Returns the new state, and what it gained."""
    size = len(fit.model.unknowns())
    new = np.reshape([(0, *place) for place in born.values()], (-1, 3))
    start = replace(fit.model, shunts=np.vstack([fit.model.shunts, new]))
    step = np.concatenate([space.step[:size], np.outer(space.step[list(born)], [1, 0, 0]).ravel()])
    table, observed = start.unknowns(), space.tangent.observed
    fields = np.clip(space.field_step(), -_LONGEST_FIELD_STEP, _LONGEST_FIELD_STEP)
    before = space.residual @ space.residual + prior_cost(start, table)
    allowed = (1.2 * SIGNIFICANT) ** 2 * len(space.held - set(born))
    for share in (1, 0.4, 0.1):
        values = np.clip(table[:, VALUE] + share * step, table[:, LOWER], table[:, UPPER])
        model = start.with_values(values, start.fields + share * fields)
        try:
            solution = solve(circuit := model.circuit(), observed.drive_of(circuit), fit.solution.state)
        except NoSolution:
            continue
        gain = before - np.sum(space.tangent.residual(model, solution.state) ** 2) - prior_cost(model, table)
        if gain > -allowed:
            return replace(fit, model=_pruned(model), solution=solution, last_step=fields), float(gain)
    return replace(fit, last_step=None), 0.0


def _pruned(model: Model) -> Model:
    kept = model.breaks > 1e-9
    cuts = tuple(cut for cut, keep in zip(model.cuts, kept, strict=True) if keep)
    return replace(
        model, cuts=cuts, breaks=model.breaks[kept], shunts=model.shunts[model.shunts[:, 0] > 1e-12]
    )
