"""Weighted linear regression in every pixel at once, one image at a time.

The state holds running means and sums of products about them (Welford's update). Unlike plain sums of
products these keep their digits in float32, and they take the intercept out of the equations.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import DTypeLike

BLOCK_PIXELS = 1 << 15
"""All planes of the state fit in the processor's cache for a block of this many pixels."""
_WEIGHT, _COUNT, _MEANS = 0, 1, 2


def pixel_blocks(size: int) -> Iterator[slice]:
    return (slice(start, min(start + BLOCK_PIXELS, size)) for start in range(0, size, BLOCK_PIXELS))


def empty_state(terms: int, pixels: int, dtype: DTypeLike = np.float32, anchored: bool = False) -> np.ndarray:
    """Start a fit with that many terms beside the intercept. ``anchored`` holds the intercept at 0."""
    variables = terms + 1
    state = np.zeros((_MEANS + variables + variables * (variables + 1) // 2, pixels), dtype)
    state[_WEIGHT] = 1e-30  # This avoids 0/0 where the first images have no weight.
    if anchored:
        state[_WEIGHT], state[_COUNT] = 1e20, 1  # This is an exact observation at the origin.
    return state


def add_observation(state: np.ndarray, weight: np.ndarray, variables: Sequence[np.ndarray | float]) -> None:
    """Add one observation, the terms and then the response, in place. All must be finite, even at weight 0."""
    total = state[_WEIGHT] + weight
    share = weight / total
    gain = np.multiply(share, state[_WEIGHT])
    state[_WEIGHT] = total
    state[_COUNT] += weight > 0
    steps = [value - mean for value, mean in zip(variables, state[_MEANS:], strict=False)]
    row, scratch, weighted = _MEANS + len(steps), total, np.empty_like(total)
    for first, step in enumerate(steps):
        state[_MEANS + first] += np.multiply(step, share, out=scratch)
        np.multiply(step, gain, out=weighted)
        for other in steps[first:]:
            state[row] += np.multiply(weighted, other, out=scratch)
            row += 1


@dataclass(frozen=True)
class Regression:
    """A fit's results, with one value per pixel. The variances hold if the weights are inverse variances."""

    slopes: list[np.ndarray]
    means: np.ndarray
    """The weighted means of the terms and, last, of the response."""
    weight: np.ndarray
    dof: np.ndarray
    """The degrees of freedom: observations less fitted parameters."""
    chi_square: np.ndarray
    independence: np.ndarray
    """The smallest share of a term's spread that the terms before it do not explain."""
    pivots: list[np.ndarray]
    multipliers: dict[tuple[int, int], np.ndarray]
    """These are L, and ``pivots`` is D, in the factors L D Lᵀ of the centred normal matrix."""

    @property
    def intercept(self) -> np.ndarray:
        return self.means[-1] - sum(
            slope * mean for slope, mean in zip(self.slopes, self.means, strict=False)
        )

    def variance(self, gradient: Sequence[np.ndarray | float]) -> np.ndarray:
        """Return the variance of ``gradient @ slopes``. The mean response is independent of the slopes."""
        return self.covariance(gradient, gradient)

    def covariance(
        self, first: Sequence[np.ndarray | float], second: Sequence[np.ndarray | float]
    ) -> np.ndarray:
        """Return the covariance of ``first @ slopes`` and ``second @ slopes``."""
        left = self._reduced(first)
        parts = zip(left, left if second is first else self._reduced(second), self.pivots, strict=True)
        return np.asarray(sum(one * (other / pivot) for one, other, pivot in parts))

    def _reduced(self, gradient: Sequence[np.ndarray | float]) -> list[np.ndarray]:
        reduced: list[np.ndarray] = []
        for term, value in enumerate(gradient):
            earlier = sum(self.multipliers[k, term] * reduced[k] for k in range(term))
            reduced.append(np.asarray(value - earlier))
        return reduced

    def error_scale(self, noise_known: bool, expected: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the factor on each variance: ``expected``, unless the reduced chi-square is 4 sigma above it."""
        scatter = np.where(self.dof > 0, self.chi_square / self.dof, np.nan)
        if not noise_known:
            return scatter
        return np.where(scatter > expected * (1 + 4 * np.sqrt(2 / self.dof)), scatter, expected)


def solve(state: np.ndarray, terms: int) -> Regression:
    """Solve the normal equations of all pixels by Gaussian elimination. Call it with floating-point warnings off."""
    pairs = combinations_with_replacement(range(terms + 1), 2)
    original = dict(zip(pairs, state[_MEANS + terms + 1 :], strict=True))
    sums, multipliers = dict(original), {}
    for pivot in range(terms):
        for row in range(pivot + 1, terms + 1):
            multipliers[pivot, row] = sums[pivot, row] / sums[pivot, pivot]
            for column in range(row, terms + 1):
                sums[row, column] = sums[row, column] - multipliers[pivot, row] * sums[pivot, column]
    slopes: dict[int, np.ndarray] = {}
    for term in reversed(range(terms)):
        slopes[term] = multipliers[term, terms] - sum(
            multipliers[term, later] * slopes[later] for later in slopes
        )
    return Regression(
        slopes=[slopes[term] for term in range(terms)],
        means=state[_MEANS : _MEANS + terms + 1],
        weight=state[_WEIGHT],
        dof=state[_COUNT] - (terms + 1),
        chi_square=np.maximum(sums[terms, terms], 0),
        independence=np.min([sums[term, term] / original[term, term] for term in range(terms)], axis=0),
        pivots=[sums[term, term] for term in range(terms)],
        multipliers=multipliers,
    )


def updated(
    state: np.ndarray | None,
    start: Callable[[int], np.ndarray],
    add: Callable[..., None],
    *images: np.ndarray,
) -> np.ndarray:
    """Return a copy of a (plane, y, x) state, after ``add(state, *images)`` on each cache-sized block."""
    flat = [image.reshape(-1) for image in images]
    old = None if state is None else state.reshape(len(state), -1)
    new = start(flat[0].size) if old is None else np.empty_like(old)
    for block in pixel_blocks(flat[0].size):
        if old is not None:
            new[:, block] = old[:, block]
        add(new[:, block], *(image[block] for image in flat))
    return new.reshape(-1, *images[0].shape)


def by_blocks(function: Callable[[np.ndarray], Sequence[np.ndarray]], state: np.ndarray) -> np.ndarray:
    """Apply ``function`` to each cache-sized block of a (plane, y, x) state, giving float32 (result, y, x)."""
    flat = state.reshape(len(state), -1)
    results = np.empty((0, 0), np.float32)
    for block in pixel_blocks(flat.shape[1]):
        parts = function(flat[:, block])
        if not results.size:
            results = np.empty((len(parts), flat.shape[1]), np.float32)
        results[:, block] = parts
    return results.reshape(-1, *state.shape[1:])
