"""Lining up two pictures, and deciding whether they show the same sample."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from lumimage.comparison.registration import (
    PERSPECTIVE,
    SIMILARITY,
    Correlation,
    Pair,
    Picture,
    local_linear,
    magnification,
)
from lumimage.comparison.resampling import without_background

Method = Literal["auto", "force", "none"]
_SEARCH_PX, _FINE_PX = 160, 600
_SMALLEST_PX = 12
_SAME_OUTLINE = 0.88
_BEYOND_CHANCE = 4.5  # The correlation must exceed that of unrelated samples by this many sigmas.
_LEAST_SHARE = 0.6  # One sample must reach this share of the correlation that the noise allows.
_PLAIN = 0.9  # A correlation above this shows one sample, whatever the noise seems to be.
_CLEARLY_BETTER = 0.7


@dataclass(frozen=True, eq=False)
class Alignment:
    matrix: np.ndarray
    """This matrix takes (x, y, 1) of the first picture to the second."""
    basis: Literal["grain", "outline", "none"]
    """The pictures were lined up by this feature."""
    correlation: float = np.nan


def _fitted(kind: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    from skimage.transform import estimate_transform

    return estimate_transform(kind, first, second).params


def _between_frames(first: Picture, second: Picture, own: np.ndarray) -> np.ndarray:
    return second.to_frame @ own @ np.linalg.inv(first.to_frame)


def _from_outlines(first: Picture, second: Picture) -> Iterator[np.ndarray]:
    """Yield the eight ways to put corner on corner, the least turned first and the mirrored ones last."""
    if first.corners is None or second.corners is None:
        return
    for mirror in (1, -1):
        for turn in (0, 2, 1, 3):
            flip, corners = np.diag([mirror, 1, 1]), np.roll(second.corners[::mirror], turn, axis=0)
            own = _fitted("similarity", first.corners * [mirror, 1], corners) @ flip
            distance = np.hypot(*(first.corners @ own[:2, :2].T + own[:2, 2] - corners).T).max()
            if distance > 0.2 * np.ptp(corners, axis=0).min():
                continue
            if distance > 1.5 and first.is_whole and second.is_whole:
                yield _between_frames(first, second, _fitted("projective", first.corners, corners))
            yield _between_frames(first, second, own)


def _from_keypoints(first: Picture, second: Picture) -> Iterator[np.ndarray]:
    """Yield a mapping from matched keypoints, for a round sample or one that the frame cuts off."""
    from skimage.feature import SIFT, match_descriptors
    from skimage.measure import ransac
    from skimage.transform import SimilarityTransform

    found = []
    for picture in (first, second):
        detail = without_background(picture.smooth_log(0.5), picture.usable, 31) * picture.usable
        sift = SIFT()
        try:
            sift.detect_and_extract((detail / (6 * detail.std() + 1e-9)).clip(-0.5, 0.5) + 0.5)
        except (RuntimeError, IndexError):  # It found no keypoint.
            return
        found.append(sift)
    pairs = match_descriptors(found[0].descriptors, found[1].descriptors, max_ratio=0.85)
    if len(pairs) >= 4:
        points = tuple(one.positions[chosen, ::-1] for one, chosen in zip(found, pairs.T, strict=True))
        model, agreeing = ransac(points, SimilarityTransform, 2, 1.5, max_trials=300, rng=0)
        if model and agreeing.sum() >= 4 and 0.1 < model.scale < 10:
            yield _between_frames(first, second, model.params)


def _is_same(correlation: Correlation, least_share: float = _LEAST_SHARE) -> bool:
    strength = np.arctanh(min(correlation.value, 0.999))
    telling = strength > _BEYOND_CHANCE * correlation.chance and (
        _could_tell(correlation) or correlation.value > _PLAIN
    )
    return bool(telling and correlation.value > least_share * correlation.possible)


def _could_tell(correlation: Correlation) -> bool:
    return bool(np.arctanh(0.95 * correlation.possible) > max(0.5, _BEYOND_CHANCE * correlation.chance))


def _generators(matrix: np.ndarray) -> np.ndarray:
    return PERSPECTIVE if abs(matrix[2, :2]).max() > 1e-12 else SIMILARITY


class _Fit(NamedTuple):
    matrix: np.ndarray
    correlation: Correlation
    misfit: float


def _tried(first: Picture, second: Picture, guess: np.ndarray) -> _Fit:
    pair = Pair(first, second, guess)
    matrix, misfit = pair.refined(guess, _generators(guess))
    return _Fit(matrix, pair.correlation(matrix), misfit)


def _polished(first: Picture, second: Picture, matrix: np.ndarray) -> np.ndarray:
    """Refine the mapping at a finer resolution, with perspective only where that fits clearly better."""
    pair = Pair(first.reduced(_FINE_PX), second.reduced(_FINE_PX), matrix)
    matrix, misfit = pair.refined(matrix, _generators(matrix))
    if _generators(matrix) is SIMILARITY:
        tilted, less = pair.refined(matrix, PERSPECTIVE, rounds=6)
        return tilted if less < _CLEARLY_BETTER * misfit else matrix
    return matrix


def _by_outline(first: Picture, second: Picture, guesses: list[np.ndarray]) -> Alignment | None:
    """Choose the first of the guesses whose outlines overlap about equally well."""
    overlaps = np.array([Pair(first, second, guess).overlap(guess) for guess in guesses])
    if overlaps.max(initial=0) < _SAME_OUTLINE:
        return None
    guess = guesses[int(np.argmax(overlaps > overlaps.max() - 0.02))]
    # Fingers and busbars place it more finely, but noise alone must not move it.
    pair = Pair(first, second, guess)
    matrix, misfit = pair.refined(guess, _generators(guess))
    better = misfit < 0.9 * pair.refined(guess, SIMILARITY, rounds=1)[1] < np.inf
    return Alignment(matrix if better else guess, "outline")


def aligned(first: Picture, second: Picture, method: Method = "auto") -> Alignment | None:
    """Find how the second picture lies on the first, or return None if they do not show the same sample."""
    same_size = first.sample.shape == second.sample.shape
    extents = (one.sample.any(axis=axis).sum() for one in (first, second) for axis in (0, 1))
    if method == "none" or min(extents) < _SMALLEST_PX:
        return Alignment(np.eye(3), "none") if same_size else None
    small = first.reduced(_SEARCH_PX), second.reduced(_SEARCH_PX)
    guesses = list(_from_outlines(*small))
    tried = [_tried(*small, guess) for guess in [*guesses, *[np.eye(3)] * same_size]]
    if not any(_is_same(one.correlation) and one.correlation.value > 0.7 for one in tried):
        tried += [_tried(*small, guess) for guess in _from_keypoints(*small)]
    if same := [one for one in tried if _is_same(one.correlation, _LEAST_SHARE * (method != "force"))]:
        # A symmetric pattern fits in several ways; the least turned is then the likeliest.
        unlike = np.array([1 - one.correlation.value for one in same])
        best = same[int(np.argmax(unlike < 1.2 * unlike.min() + 1e-3))]
        return Alignment(_polished(first, second, best.matrix), "grain", best.correlation.value)
    if method != "force" and tried and _could_tell(tried[0].correlation):
        return None
    # A grain too faint to vouch for the sample may still tell which way round it lies.
    closest = min(tried[: len(guesses)], key=lambda one: one.misfit, default=None)
    if closest and closest.misfit < _CLEARLY_BETTER * tried[0].misfit:
        guesses = [closest.matrix]
    return _by_outline(*small, guesses)


def described(alignment: Alignment, shape: tuple[int, ...]) -> tuple[float, float, bool]:
    """Return the rotation in degrees (clockwise on the screen), the scale, and whether the picture is mirrored."""
    linear = local_linear(alignment.matrix, shape)
    turn = np.degrees(np.arctan2(-linear[0, 1], linear[1, 1]))
    return float(turn), magnification(alignment.matrix, shape), bool(np.linalg.det(linear) < 0)
