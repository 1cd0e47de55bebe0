"""Lining up two pictures that may lie any way round, and deciding whether they show the same sample."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from lumimage.calibration.registration.fitting import AFFINE, PERSPECTIVE, Fit, Pair, polished
from lumimage.calibration.registration.grain import Grain, shared_grain
from lumimage.calibration.registration.picture import FINEST, LEVELS, Picture
from lumimage.calibration.registration.search import (
    from_corners,
    from_keypoints,
    from_lines,
    rescaled,
    slid,
    stretched,
)
from lumimage.calibration.registration.warp import Warp

Method = Literal["auto", "force", "none"]
_SMALLEST_PX = 12
_LEAST_MATCH = 0.2  # Unrelated pictures reach about this match, once the best of all warps is chosen.
_PLAUSIBLE = 0.75  # A way round stays in the running if it reaches this share of the best match.
_TIE, _LEAST_LEAD = 0.07, 0.025
"""The ways to lay two different cells of one design on one another match within this share, or this much."""
_TELLING_SIGMAS = 3.0  # The grain must favour another way round by this much to overrule the least turned.
_SETTLED_MATCH = 0.8  # Above this match, no edge of the sample is left without its partner.
_WELL_LAID = 0.7  # A sample that lies askew stays below this match.
_SURE_MATCH = 0.6  # Below this, a cracked cell that lies upside down or stretched can match about as well.
_CERTAIN = 0.7  # No further guess is tried once the grain correlates by this much.


@dataclass(frozen=True, eq=False)
class Alignment:
    warp: Warp = field(default_factory=Warp)
    basis: Literal["grain", "outline", "none"] = "none"
    """The grain shows that it is one sample, while the outline, busbars and gaps show only one design."""
    correlation: float = np.nan
    """The grain of the two pictures correlates by this much."""
    match: float = np.nan
    """Their edges and lines correlate by this much."""
    is_unsure: bool = False
    """Whether damage or cropping has left too few lines in common to rule out a wrong fit."""


class _Trial(NamedTuple):
    warp: Warp
    match: float
    grain: Grain


def orientation(warp: Warp, x: float, y: float) -> tuple[float, bool]:
    """Return the rotation at that place in degrees (clockwise on the screen), and whether the warp mirrors."""
    linear = warp.linear(x, y)
    return float(np.degrees(np.arctan2(-linear[0, 1], linear[1, 1]))), bool(np.linalg.det(linear) < 0)


def _squared(pair: Pair, fit: Fit, model: np.ndarray) -> Fit:
    """Try other stretches, in case an edge of the sample has found a crack for its partner."""
    if fit.match > _SETTLED_MATCH:
        return fit
    other = pair.refined(stretched(pair.first, pair.second, fit.warp.matrix).warp, model, settled=0.03)
    return max(fit, other, key=lambda one: one.match)


def _tried(first: Picture, second: Picture, guesses: Iterable[Fit], known: list[_Trial]) -> list[_Trial]:
    """Add to the ``known`` trials those guesses that stand a chance, refined, and each only once."""
    fits, trials = sorted(guesses, key=lambda fit: -fit.match), list(known)
    coarse, fine = ((first.reduced(size), second.reduced(size)) for size in LEVELS[:2])

    def is_new(pair: Pair, warp: Warp) -> bool:
        return not any(pair.distance(warp, one.warp) < 0.7 for one in trials)

    for warp in (fit.warp for fit in fits if fit.match >= _PLAUSIBLE**2 * fits[0].match):
        pair = Pair(*coarse, warp)
        fit = pair.refined(warp, AFFINE, settled=0.03)
        if is_new(pair, fit.warp) and is_new(pair, warp := _squared(pair, fit, AFFINE).warp):
            pair = Pair(*fine, warp)
            fit = pair.refined(warp, PERSPECTIVE, settled=0.02)
            trials.append(_Trial(*fit, shared_grain(pair, fit.warp)))
    return trials


def _likeliest(first: Picture, second: Picture, trials: list[_Trial]) -> _Trial:
    """Choose the least turned of the trials that match well, unless the grain or the finer lines favour another."""
    top = max(one.match for one in trials)
    left = [one for one in trials if one.match >= min(_PLAUSIBLE * top, top)]
    best = max((one.grain for one in left), key=lambda grain: grain.correlation)
    if best.sigmas > _TELLING_SIGMAS:
        slack = _TELLING_SIGMAS * best.chance
        strength = np.arctanh(np.clip([one.grain.correlation for one in left], -0.999, 0.999))
        left = [one for one, own in zip(left, strength, strict=True) if own >= strength.max() - slack]

    def way_round(trial: _Trial) -> tuple[bool, int, int]:
        turn, mirrored = orientation(trial.warp, *first.middle)
        quarters = round(turn / 90) % 4
        return mirrored, min(quarters, 4 - quarters), quarters

    ways = {way_round(one): one for one in sorted(left, key=lambda one: one.match)}
    finer = first.reduced(LEVELS[2]), second.reduced(LEVELS[2])
    if len(ways) > 1 and finer[0] is not first.reduced(LEVELS[1]):
        matches = {
            way: Pair(*finer, one.warp).refined(one.warp, PERSPECTIVE, 3, 0.05).match
            for way, one in ways.items()
        }
        top = max(matches.values())
        ways = {way: one for way, one in ways.items() if matches[way] >= top - max(_TIE * top, _LEAST_LEAD)}
    return ways[min(ways)]


def _trials(first: Picture, second: Picture) -> list[_Trial]:
    """Try ever more costly guesses, until one is certain."""
    coarse, fine = ((first.reduced(size), second.reduced(size)) for size in LEVELS[:2])
    trials: list[_Trial] = []

    def by_corners() -> bool:
        """Tell whether the sample has been laid well in all the ways in which a rectangle can lie."""
        return all(one.is_rectangle for one in fine) and any(one.match > _WELL_LAID for one in trials)

    stages = (
        lambda: [slid(*coarse, np.eye(3))] if 0.5 < Pair(*coarse, Warp()).zoom < 2 else [],
        lambda: (
            [slid(*coarse, guess) for guess in from_corners(*fine)]
            + [rescaled(*coarse, guess) for guess in from_lines(*fine)]
        ),
        lambda: [] if by_corners() else [Fit(Warp(guess), 1.0) for guess in from_keypoints(*fine)],
    )
    for stage in stages:
        trials = _tried(first, second, stage(), trials)
        if any(one.grain.is_same and one.grain.correlation > _CERTAIN for one in trials):
            break
    return trials


def aligned(first: Picture, second: Picture, method: Method = "auto") -> Alignment | None:
    """Find how the second picture lies on the first, or return None if they surely show different samples."""
    if method == "none" or min(*first.extent, *second.extent) < _SMALLEST_PX:
        return Alignment() if first.sample.shape == second.sample.shape else None
    first, second = first.reduced(FINEST), second.reduced(FINEST)
    best = _likeliest(first, second, _trials(first, second))
    pair = Pair(first.reduced(LEVELS[1]), second.reduced(LEVELS[1]), best.warp)
    fit = _squared(pair, Fit(best.warp, best.match), PERSPECTIVE)
    warp = polished(first, second, fit.warp).warp
    grain = shared_grain(pair, warp)
    if grain.is_same:
        return Alignment(warp, "grain", grain.correlation, fit.match)
    if method != "force" and (grain.is_other or fit.match < _LEAST_MATCH):
        return None
    spoiled = grain.is_damaged or pair.first.is_whole != pair.second.is_whole
    return Alignment(warp, "outline", grain.correlation, fit.match, spoiled and fit.match < _SURE_MATCH)
