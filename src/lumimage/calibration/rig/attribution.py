"""Sharing out a glow among its possible causes, by how each one varies from point to point."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

_PRICE_OF_A_CAUSE = 16.0
"""A cause is named if it lowers chi-square by this much, which is four sigma."""
_PRICE_OF_RANK = 0.7  # This much chi-square breaks a tie in favour of the likelier cause.


@dataclass(frozen=True, eq=False)
class Cause:
    name: str
    pattern: np.ndarray
    """The cause's glow at each point, but for a factor."""
    signed: bool = True
    """Whether that factor may be negative, as after a correction that took too much."""


@dataclass(frozen=True)
class Share:
    """The glow that one cause accounts for at each point."""

    found: np.ndarray
    doubt: np.ndarray
    """How much more or less it could be. It is large where another cause would look the same."""

    def __add__(self, other: "Share") -> "Share":
        return Share(self.found + other.found, np.hypot(self.doubt, other.doubt))

    @property
    def error(self) -> np.ndarray:
        """One standard deviation of the error that it leaves."""
        return np.copysign(np.hypot(self.found, self.doubt), self.found)


def attribute(glow: np.ndarray, sigma: np.ndarray, causes: Sequence[Cause]) -> dict[str, Share]:
    """Share a glow among the fewest causes that explain it. Among equally good ones, the earlier wins.

    Points with a NaN take no part. Causes with one name get one share.
    """
    known = np.isfinite(glow + sigma + sum(cause.pattern for cause in causes)) & (sigma > 0)
    shares = {cause.name: Share(np.zeros(glow.size), np.zeros(glow.size)) for cause in causes}
    causes = [cause for cause in causes if cause.pattern[known].any()]
    if not causes:
        return shares
    target = glow[known] / sigma[known]
    design = np.column_stack([cause.pattern[known] / sigma[known] for cause in causes])
    chosen, misfit = _fewest(design, target, np.array([cause.signed for cause in causes]))
    for index, cause in enumerate(causes):
        columns = [index, *(other for other in chosen if other != index)]
        sizes, errors, _ = _fit(design[:, columns], target)
        found, doubt = sizes[0], errors[0] * np.sqrt(misfit)
        if index not in chosen:
            # No cause gives more light than there is at any point.
            there = design[:, index] != 0
            ceiling = np.min((abs(target[there]) + 2) / abs(design[there, index]))
            rival = any(causes[other].name == cause.name for other in chosen)
            found, doubt = 0.0, 0.0 if rival else min(abs(found) + doubt, ceiling)
        pattern = np.nan_to_num(cause.pattern)
        shares[cause.name] += Share(found * pattern, doubt * abs(pattern))
    return shares


def _fit(design: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Fit the sizes, with their errors and chi-square. Columns that cannot be told apart get very large errors."""
    norms = np.linalg.norm(design, axis=0)
    unit = design / norms
    covariance = np.linalg.inv(unit.T @ unit + 1e-12 * np.eye(norms.size))
    sizes = covariance @ (unit.T @ target)
    left = target - unit @ sizes
    return sizes / norms, np.sqrt(abs(np.diag(covariance))) / norms, float(left @ left)


def _fewest(design: np.ndarray, target: np.ndarray, signed: np.ndarray) -> tuple[tuple[int, ...], float]:
    """Choose the fewest columns that fit, and give them with the best reduced chi-square (at least 1)."""
    fits: dict[tuple[int, ...], float] = {(): float(target @ target)}
    for size in range(1, min(design.shape) + 1):
        for columns in combinations(range(design.shape[1]), size):
            sizes, _, chi_square = _fit(design[:, columns], target)
            if (signed[list(columns)] | (sizes >= 0)).all():
                fits[columns] = chi_square
    misfit = max(1.0, min(fits[columns] / max(target.size - len(columns), 1) for columns in fits))

    def cost(columns: tuple[int, ...]) -> float:
        return fits[columns] / misfit + _PRICE_OF_A_CAUSE * len(columns) + _PRICE_OF_RANK * sum(columns)

    return min(fits, key=cost), misfit
