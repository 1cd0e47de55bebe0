"""Model selection: candidate shunts are added to a step, and parameters that are not significant are dropped."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lumimage.physics.images import fill_nearest
from lumimage.physics.network.gauss_newton import Subspace
from lumimage.physics.network.jacobian import Jacobian, misfit
from lumimage.physics.network.parameters import LOWER, UPPER, VALUE, Global, NetworkModel
from lumimage.physics.robust import robust_sigma

SIGNIFICANT = 5.0
"""A shunt or a break is kept if it exceeds this many standard deviations. A new shunt needs a tenth more."""
OPTIONAL = {
    Global.SECOND_DIODE: 0.6 * SIGNIFICANT,
    Global.HIDDEN: SIGNIFICANT,
    Global.LEAK: SIGNIFICANT,
    Global.VERTICAL: 3 * SIGNIFICANT,
}
"""These are fixed at 0 below so many sigmas. Noise would otherwise let them weaken the shunts, or flatten J0."""
MAX_SHUNTS = 12  # Each costs three sparse solves per point and iteration.
_LIKE_SECOND = 1 / 1.75
"""If ``1/n`` is below this, the first diode cannot be told from a second of ideality 2."""
_SCALES = (1.0, 2.5, 6.0)  # The residual is searched for shunts at these widths, in nodes.
_DIP_SCALE = 1.5  # A shunt's dip is measured at this width, in nodes.
_CLEAR_DIP = 5.0  # A dark spot of this many sigmas of the texture is tried as a shunt.

Candidates = dict[int, tuple[int, int]]
"""The place on the grid of each candidate shunt, by the index of its direction in the subspace."""


def _band_pass(image: np.ndarray, scale: float) -> np.ndarray:
    image = fill_nearest(image)
    return ndimage.gaussian_filter(image, 0.7 * scale) - ndimage.gaussian_filter(image, 1.4 * scale)


def _peaks(sharp: np.ndarray, cell: np.ndarray, least: float) -> np.ndarray:
    tops = cell & (sharp == ndimage.maximum_filter(sharp, 5)) & (sharp > least * robust_sigma(sharp[cell]))
    return np.argwhere(tops)[np.argsort(-sharp[tops])]


def add_candidate_shunts(space: Subspace, dips: "Dips") -> Candidates:
    """Add candidate shunts at the darkest spots, and wherever the step would leave a residual of a shunt's shape."""
    model, cell = space.jacobian.model, space.jacobian.model.layout.cell
    descent = model.layout.image(-space.jacobian.rmatvec(space.predicted_residual())[1])
    taken, candidates = [tuple(place) for place in model.shunts[:, 1:]], {}
    for places in (
        _peaks(dips.darkness, cell, _CLEAR_DIP),
        *(_peaks(_band_pass(descent, one), cell, 3) for one in _SCALES),
    ):
        new = [one for one in places if all(np.hypot(*(one - other)) > 1.5 for other in taken)]
        for row, column in new[: min(2, MAX_SHUNTS + 2 - len(taken))]:
            trial = replace(model, shunts=np.vstack([model.shunts, (0, row, column)]))
            index = len(trial.parameters()) - 3
            direction = space.add(space.jacobian.column(trial, index), trial.parameters()[index])
            candidates[direction] = (row, column)
            taken.append((row, column))
    space.solve()
    if candidates:
        # The fields have taken up most of a shunt, and must be able to give it back.
        space.marginalise(list(candidates)[_significance(space)[list(candidates)].argmax()], 2)
        space.grow(6, 3.0)
    return candidates


def drop_insignificant(space: Subspace, candidates: Candidates, dips: "Dips") -> None:
    """Fix insignificant parameters at zero one at a time, since two that stand for one defect each look needless."""
    model = space.jacobian.model
    old = {model.first_shunt + 3 * number: tuple(shunt[1:]) for number, shunt in enumerate(model.shunts)}
    shunts = old | candidates
    seen = {index: dips.measure(place, space.table[index, VALUE]) for index, place in shunts.items()}
    while kept := [
        one for one in (*range(len(model.global_table), model.first_shunt), *shunts) if one not in space.fixed
    ]:
        needed, reached = np.full(space.step.size, SIGNIFICANT), space.table[:, VALUE] + space.step
        needed[list(shunts)] = [needed_significance(reached[index], *seen[index]) for index in shunts]
        margin = _significance(space) / np.minimum(needed, 1e9) - 1
        margin[list(candidates)] -= 0.1
        crowded = sum(index in shunts for index in kept) > MAX_SHUNTS
        weakest = min((index for index in kept if index in shunts or not crowded), key=margin.__getitem__)
        if margin[weakest] > 0 and not crowded:
            break
        space.fixed.add(weakest)
        if weakest in old:
            place = slice(weakest + 1, weakest + 3)
            space.table[place, [LOWER, UPPER]] = space.table[place, [VALUE]]
        space.solve()
    if model.value(Global.INVERSE_N) < _LIKE_SECOND:
        space.fixed.add(Global.SECOND_DIODE)
        space.solve()
    for name, least in OPTIONAL.items():
        if _significance(space)[name] > 0 and (name != Global.LEAK or set(shunts) - space.fixed):
            space.marginalise(name, 2)
            if _significance(space)[name] < least:
                space.fixed.add(name)
                space.solve()


def without_dropped(model: NetworkModel) -> NetworkModel:
    kept = model.breaks > 1e-9
    cuts = tuple(cut for cut, keep in zip(model.cuts, kept, strict=True) if keep)
    shunts = model.shunts[model.shunts[:, 0] > 1e-12]
    return replace(model, cuts=cuts, breaks=model.breaks[kept], shunts=shunts)


def _significance(space: Subspace) -> np.ndarray:
    reached, sigma = space.table[:, VALUE] + space.step, np.sqrt(np.diag(space.covariance()))
    at_top = np.isclose(reached, space.table[:, UPPER])
    return np.where(sigma > 0, reached / np.where(sigma > 0, sigma, 1), np.where(at_top, np.inf, 0))


class Dips:
    """A shunt darkens every frame around it. One that the pictures do not show would need a bright spot in ``C``.

    The fit itself leaves ``C`` free, so that dust is no defect. This test keeps it from explaining small errors of
    the model by a shunt and a bright spot that cancel.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, layout, weight = jacobian, jacobian.model.layout, jacobian.weights.weight
        self.bare = (weight.sum(axis=0) > 0) & ~layout.metal[layout.cell]
        images = misfit(jacobian.model, jacobian.observed, jacobian.state)[0]
        self.darkness = self._sharp((weight * images).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300))
        self.texture = robust_sigma(self.darkness[layout.cell][self.bare])
        self.point = int(weight.sum(axis=1).argmax())

    def _sharp(self, values: np.ndarray) -> np.ndarray:
        return _band_pass(self.jacobian.model.layout.image(np.where(self.bare, values, np.nan)), _DIP_SCALE)

    def measure(self, place: tuple[float, ...], present: float) -> tuple[float, float]:
        """Return the conductance in S that the dip at ``place`` stands for, and its error, given ``present``."""
        jacobian, point = self.jacobian, self.point
        source = replace(jacobian.model, shunts=np.array([(1, *place)])).point_shunts()
        source *= jacobian.flows.potential[point, jacobian.sheet]
        fall = jacobian.factors[point].solve(np.pad(source, (0, jacobian.on_metal.size)))[jacobian.sheet]
        dip = self._sharp(fall * jacobian.gain[point])
        near = tuple(slice(max(round(at) - 2, 0), round(at) + 3) for at in place)
        unit = max(dip[near].max(), 1e-30)
        return (self.darkness + present * dip)[near].max() / unit, self.texture / unit


def needed_significance(conductance: float, seen: float, error: float) -> float:
    """Return the sigmas that a shunt needs: up to twice the usual if its dip ``seen`` is faint, and inf with none."""
    if conductance > max(2 * seen, seen + 2 * error, error):
        return np.inf
    return SIGNIFICANT * float(np.interp(seen, [1.5 * error, 3.5 * error], [2, 1]))
