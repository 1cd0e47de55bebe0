"""Propagation of errors by source, to first order (JCGM 100:2008, section 5.1).

A value carries one *shift* for each source of error: how far it moves when that source is off by one standard
deviation. Shifts keep their sign, so an error that two values share cancels in their difference.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

NOISE = "noise"
"""The source behind every ``sigma``."""
MODEL = "model"
_ROUNDING = 1e-12
"""A shift below this share of the value is the rounding left by an error that has cancelled."""


class _SparseShifts(Mapping[str, np.ndarray]):
    """Shifts stored without their zeros, since the noise of one point of a curve moves few other points."""

    def __init__(self, shifts: Iterable[tuple[str, np.ndarray]], onto: Mapping[str, np.ndarray]) -> None:
        self._stored: dict[str, Any] = dict(onto._stored if isinstance(onto, _SparseShifts) else onto)
        for source, shift in shifts:
            moved = np.flatnonzero(shift != 0)
            sparse = 2 * moved.size < shift.size  # An index takes as much memory as a value.
            self._stored[source] = (shift.shape, moved, shift.flat[moved]) if sparse else shift

    def __getitem__(self, source: str) -> np.ndarray:
        if not isinstance(stored := self._stored[source], tuple):
            return stored
        shape, moved, values = stored
        shift = np.zeros(shape)
        shift.flat[moved] = values
        return shift

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)


@dataclass(frozen=True)
class Estimate:
    """A number or an array, with its shifts.

    Sources are independent of each other. Those called ``name/part`` are parts of ``name``, and a budget lists
    them as one. A shift of NaN is an error of unknown size, and makes the uncertainty NaN.

    Examples
    --------
    >>> area = Estimate.of(0.5).with_shift("area", 0.01)
    >>> density = propagate(lambda area: 15 / area, area).with_shift("noise", 0.8)
    >>> round(float(density.value), 1), round(float(density.uncertainty), 1)
    (30.0, 1.0)
    """

    value: np.ndarray
    shifts: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, value: "ArrayLike | Estimate") -> "Estimate":
        return value if isinstance(value, Estimate) else cls(np.asarray(value, float))

    def _with(self, shifts: Iterable[tuple[str, np.ndarray]]) -> "Estimate":
        return Estimate(self.value, _SparseShifts(shifts, onto=self.shifts))

    def with_shift(self, source: str, shift: ArrayLike) -> "Estimate":
        """Add an error that moves all elements together. It adds to a shift from the same source."""
        total = np.add(self.shifts.get(source, 0.0), shift)
        return self._with([(source, np.broadcast_to(total, self.value.shape))])

    def with_scatter(self, source: str, sigma: ArrayLike) -> "Estimate":
        """Add an error that is independent from one element to the next, as one part of the source for each."""
        sigmas = np.broadcast_to(sigma, self.value.shape)
        index = np.arange(sigmas.size).reshape(sigmas.shape)
        return self._with((f"{source}/{i}", np.where(index == i, sigmas, 0.0)) for i in index[sigmas != 0])

    def with_covariance(self, source: str, covariance: np.ndarray) -> "Estimate":
        """Add correlated errors of a vector's elements, such as those of a fit's parameters."""
        # Parameters may differ by many decades, so it is the correlation matrix that is diagonalised.
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        variances, directions = np.linalg.eigh(covariance / scale / scale[:, None])
        parts = directions.T * np.sqrt(np.maximum(variances, 0))[:, None] * scale
        return self._with((f"{source}/{i}", part) for i, part in enumerate(parts))

    def __getitem__(self, index: Any) -> "Estimate":
        picked = ((source, np.asarray(shift[index])) for source, shift in self.shifts.items())
        return Estimate(np.asarray(self.value[index]))._with(pair for pair in picked if pair[1].any())

    @property
    def budget(self) -> dict[str, np.ndarray]:
        """Each source's share of the uncertainty. The shares add in squares."""
        shares: dict[str, np.ndarray] = {}
        for source, shift in self.shifts.items():
            name = source.partition("/")[0]
            shares[name] = np.hypot(shares.get(name, 0.0), shift)
        return shares

    @property
    def uncertainty(self) -> np.ndarray:
        """The standard deviation from all sources together."""
        return np.sqrt(sum((np.square(shift) for shift in self.shifts.values()), np.zeros_like(self.value)))


def linearised(
    function: Callable[[np.ndarray], ArrayLike], at: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the first-order expansion of a smooth function, for ``propagate`` to call in place of a costly one.

    Parameters
    ----------
    function
        Called once. It gets a vector in each column, with elements of order 0.01 or more, and returns a result in
        each column.
    at
        The vector about which the function is expanded.

    Examples
    --------
    >>> area = linearised(lambda sides: sides[0] * sides[1], np.array([2.0, 3.0]))
    >>> round(float(area(np.array([2.1, 3.0]))), 6)
    6.3
    """
    steps = 1e-6 * np.maximum(abs(at), 0.01)
    results = np.asarray(function(np.column_stack([at, at[:, np.newaxis] + np.diag(steps)])), float)
    value, jacobian = results[..., 0], (results[..., 1:] - results[..., :1]) / steps
    return lambda moved: value + jacobian @ (moved - at)


def propagate(function: Callable[..., ArrayLike], *arguments: Any) -> Estimate:
    """Apply ``function`` to the arguments' values, and return the result with a shift for each of their sources.

    Parameters
    ----------
    function
        Returns a number or an array. It is called once with the values, and once more for each source.
    arguments
        An ``Estimate`` is passed as its value, shifted; anything else is passed as it is.

    Returns
    -------
    Estimate
        Where a source moves the result out of the function's range, the opposite shift stands in.

    Examples
    --------
    >>> voltage = Estimate.of([0.60, 0.71]).with_shift("offset", 0.002)
    >>> float(propagate(np.ptp, voltage).uncertainty.round(9))
    0.0
    """

    def result(moves: Mapping[int, np.ndarray], sign: int = 1) -> np.ndarray:
        moved = (one + sign * moves[i] if i in moves else one for i, one in enumerate(values))
        return np.asarray(function(*moved), float)

    def shifts() -> Iterator[tuple[str, np.ndarray]]:
        known, rounding = np.isfinite(value), _ROUNDING * abs(value)
        for source in dict.fromkeys(source for one in errors.values() for source in one):
            moves = {i: move for i, one in errors.items() if (move := one.get(source)) is not None}
            if any(np.any(move) for move in moves.values()):
                shift = result(moves) - value
                if (lost := known & ~np.isfinite(shift)).any():
                    shift = np.where(lost, value - result(moves, -1), shift)
                yield source, np.where(known & ~(abs(shift) < rounding), shift, 0.0)

    values = [one.value[()] if isinstance(one, Estimate) else one for one in arguments]
    errors = {i: one.shifts for i, one in enumerate(arguments) if isinstance(one, Estimate)}
    with np.errstate(all="ignore"):
        value = result({})
        return Estimate(value)._with(shifts())
