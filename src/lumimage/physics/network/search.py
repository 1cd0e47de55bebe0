"""Which shunts and breaks the network has: offering new ones to a step, and dropping those that fail their tests."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from lumimage.physics.network._masks import filled, spread
from lumimage.physics.network.model import LOWER, UPPER, VALUE, Model, Whole
from lumimage.physics.network.subspace import Subspace
from lumimage.physics.network.tangent import Tangent, misfit

SIGNIFICANT = 5.0
"""A shunt or a break is kept if it exceeds this many standard deviations. A new shunt needs a tenth more."""
OPTIONAL = {
    Whole.SECOND: 0.6 * SIGNIFICANT,
    Whole.HIDDEN: SIGNIFICANT,
    Whole.LEAK: SIGNIFICANT,
    Whole.VERTICAL: 3 * SIGNIFICANT,
}
"""Kept at 0 below that significance. Noise would otherwise let them weaken the shunts, or flatten J0."""
MOST_SHUNTS = 12
_LIKE_SECOND = 1 / 1.75
"""Below this ``1/n``, the first diode cannot be told from a second."""
_SCALES = (1.0, 2.5, 6.0)
_DIP_SCALE = 1.5
_CLEAR_DIP = 5.0

Offers = dict[int, tuple[int, int]]
"""For each direction that stands for a new shunt, its place on the grid."""


def _band_pass(image: np.ndarray, scale: float) -> np.ndarray:
    image = filled(image)
    return ndimage.gaussian_filter(image, 0.7 * scale) - ndimage.gaussian_filter(image, 1.4 * scale)


def _peaks(sharp: np.ndarray, cell: np.ndarray, least: float) -> np.ndarray:
    tops = cell & (sharp == ndimage.maximum_filter(sharp, 5)) & (sharp > least * spread(sharp[cell]))
    return np.argwhere(tops)[np.argsort(-sharp[tops])]


def offer_shunts(space: Subspace, dips: "Dips") -> Offers:
    """Adds a direction for the darkest spots, and wherever the step would leave a residual of a shunt's shape."""
    model, cell = space.tangent.model, space.tangent.model.layout.cell
    pull = model.layout.image(-space.tangent.gradients(space.left())[1])
    taken, offers = [tuple(place) for place in model.shunts[:, 1:]], {}
    for places in (
        _peaks(dips.darkness, cell, _CLEAR_DIP),
        *(_peaks(_band_pass(pull, one), cell, 3) for one in _SCALES),
    ):
        new = [one for one in places if all(np.hypot(*(one - other)) > 1.5 for other in taken)]
        for row, column in new[: min(2, MOST_SHUNTS + 2 - len(taken))]:
            trial = replace(model, shunts=np.vstack([model.shunts, (0, row, column)]))
            index = len(trial.unknowns()) - 3
            offers[space.add(space.tangent.of_unknown(trial, index), trial.unknowns()[index])] = (row, column)
            taken.append((row, column))
    space.solve()
    if offers:
        # The fields have taken up most of a shunt, and must be able to give it back.
        space.free_up(list(offers)[_significance(space)[list(offers)].argmax()], 2)
        space.grow(6, 3.0)
    return offers


def drop_doubtful(space: Subspace, offers: Offers, dips: "Dips") -> None:
    """Holds them at zero one at a time, since two that stand for the same defect each look needless."""
    model = space.tangent.model
    old = {model.first_shunt + 3 * number: tuple(shunt[1:]) for number, shunt in enumerate(model.shunts)}
    shunts = old | offers
    seen = {index: dips.measure(place, space.table[index, VALUE]) for index, place in shunts.items()}
    while kept := [
        one for one in (*range(len(model.whole), model.first_shunt), *shunts) if one not in space.held
    ]:
        needed, reached = np.full(space.step.size, SIGNIFICANT), space.table[:, VALUE] + space.step
        needed[list(shunts)] = [needed_significance(reached[index], *seen[index]) for index in shunts]
        margin = _significance(space) / np.minimum(needed, 1e9) - 1
        margin[list(offers)] -= 0.1
        crowded = sum(index in shunts for index in kept) > MOST_SHUNTS
        weakest = min((index for index in kept if index in shunts or not crowded), key=margin.__getitem__)
        if margin[weakest] > 0 and not crowded:
            break
        space.held.add(weakest)
        if weakest in old:
            place = slice(weakest + 1, weakest + 3)
            space.table[place, [LOWER, UPPER]] = space.table[place, [VALUE]]
        space.solve()
    if model.value(Whole.SLOPE) < _LIKE_SECOND:
        space.held.add(Whole.SECOND)
        space.solve()
    for name, least in OPTIONAL.items():
        if _significance(space)[name] > 0 and (name != Whole.LEAK or set(shunts) - space.held):
            space.free_up(name, 2)
            if _significance(space)[name] < least:
                space.held.add(name)
                space.solve()


def without_dropped(model: Model) -> Model:
    kept = model.breaks > 1e-9
    cuts = tuple(cut for cut, keep in zip(model.cuts, kept, strict=True) if keep)
    return replace(
        model, cuts=cuts, breaks=model.breaks[kept], shunts=model.shunts[model.shunts[:, 0] > 1e-12]
    )


def _significance(space: Subspace) -> np.ndarray:
    reached, sigma = space.table[:, VALUE] + space.step, np.sqrt(np.diag(space.covariance()))
    at_top = np.isclose(reached, space.table[:, UPPER])
    return np.where(sigma > 0, reached / np.where(sigma > 0, sigma, 1), np.where(at_top, np.inf, 0))


class Dips:
    """A shunt darkens every frame around it. One that the pictures do not show would need a bright spot in ``C``.

    The fit itself leaves ``C`` free, so that dust is no defect. This test keeps it from explaining small errors of
    the model by a shunt and a bright spot that cancel.
    """

    def __init__(self, tangent: Tangent) -> None:
        self.tangent, layout, weight = tangent, tangent.model.layout, tangent.weights.weight
        self.bare = (weight.sum(axis=0) > 0) & ~layout.metal[layout.cell]
        images = misfit(tangent.model, tangent.observed, tangent.state)[0]
        self.darkness = self._sharp((weight * images).sum(axis=0) / np.maximum(weight.sum(axis=0), 1e-300))
        self.grain = spread(self.darkness[layout.cell][self.bare])
        self.point = int(weight.sum(axis=1).argmax())

    def _sharp(self, values: np.ndarray) -> np.ndarray:
        return _band_pass(self.tangent.model.layout.image(np.where(self.bare, values, np.nan)), _DIP_SCALE)

    def measure(self, place: tuple[float, ...], present: float) -> tuple[float, float]:
        """The conductance in S that the dip there stands for, and its error. The model holds ``present`` already."""
        tangent, point = self.tangent, self.point
        source = replace(tangent.model, shunts=np.array([(1, *place)])).point_shunts()
        source *= tangent.flows.potential[point, tangent.sheet]
        fall = tangent.factors[point].solve(np.pad(source, (0, tangent.on_metal.size)))[tangent.sheet]
        dip = self._sharp(fall * tangent.gain[point])
        near = tuple(slice(max(round(at) - 2, 0), round(at) + 3) for at in place)
        unit = max(dip[near].max(), 1e-30)
        return (self.darkness + present * dip)[near].max() / unit, self.grain / unit


def needed_significance(conductance: float, seen: float, error: float) -> float:
    """For a shunt whose dip stands for ``seen``: up to twice the usual, and beyond reach if there is no dip."""
    if conductance > max(2 * seen, seen + 2 * error, error):
        return np.inf
    return SIGNIFICANT * float(np.interp(seen, [1.5 * error, 3.5 * error], [2, 1]))
