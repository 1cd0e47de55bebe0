"""Propagation of errors by source, to first order (JCGM 100:2008, section 5.1).

A value carries one *shift* for each source of error: how far it moves when that source is off by one standard
deviation. Shifts keep their sign, so an error that two values share cancels in their difference.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

NOISE = "noise"
"""The source behind every ``sigma``."""
MODEL = "model"
_MOST_PARTS = 64
_ROUNDING = 1e-12
"""A smaller share of the value is left over from an error that has cancelled."""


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

    def with_shift(self, source: str, shift: ArrayLike) -> "Estimate":
        """With an error that moves all elements together. It adds to a shift from the same source."""
        total = np.broadcast_to(np.add(self.shifts.get(source, 0.0), shift), self.value.shape)
        return Estimate(self.value, {**self.shifts, source: total})

    def with_scatter(self, source: str, sigma: ArrayLike) -> "Estimate":
        """With an error that each element of a curve has on its own.

        In a long curve, far-apart elements share a part, with signs that are as good as random. Each keeps its
        own error, sums come out right to about a tenth, and the cost does not grow with the length squared.
        """
        sigmas, index = np.broadcast_to(sigma, self.value.shape), np.arange(self.value.size)
        signs = np.where(index < _MOST_PARTS, 1, np.random.default_rng(0).choice([-1, 1], index.size))
        part = (index % _MOST_PARTS).reshape(self.value.shape)
        signed = sigmas * signs.reshape(self.value.shape)
        parts = {f"{source}/{i}": np.where(part == i, signed, 0.0) for i in np.unique(part[sigmas != 0])}
        return Estimate(self.value, {**self.shifts, **parts})

    def with_covariance(self, source: str, covariance: np.ndarray) -> "Estimate":
        """With errors of a vector's elements that depend on each other, as a fit's parameters do."""
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        variances, directions = np.linalg.eigh(covariance / scale / scale[:, None])
        parts = directions.T * np.sqrt(np.maximum(variances, 0))[:, None] * scale
        return Estimate(self.value, {**self.shifts, **{f"{source}/{i}": one for i, one in enumerate(parts)}})

    def __getitem__(self, index: Any) -> "Estimate":
        picked = {source: np.asarray(shift[index]) for source, shift in self.shifts.items()}
        return Estimate(np.asarray(self.value[index]), {s: one for s, one in picked.items() if one.any()})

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
        """One standard deviation, from all sources."""
        return np.sqrt(sum((np.square(shift) for shift in self.shifts.values()), np.zeros_like(self.value)))


def linearised(
    function: Callable[[np.ndarray], ArrayLike], at: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The tangent of a smooth function of a few numbers, for ``propagate`` to call in place of a costly one.

    Parameters
    ----------
    function
        Called once. It gets a vector in each column, with elements of order 0.01 or more, and returns a result in
        each column.
    at
        Where the tangent touches.

    Examples
    --------
    >>> area = linearised(lambda sides: sides[0] * sides[1], np.array([2.0, 3.0]))
    >>> round(float(area(np.array([2.1, 3.0]))), 6)
    6.3
    """
    steps = 1e-6 * np.maximum(abs(at), 0.01)
    results = np.asarray(function(np.column_stack([at, at[:, np.newaxis] + np.diag(steps)])), float)
    value, slopes = results[..., 0], (results[..., 1:] - results[..., :1]) / steps
    return lambda moved: value + slopes @ (moved - at)


def propagate(function: Callable[..., ArrayLike], *arguments: Any) -> Estimate:
    """``function`` of the arguments' values, with a shift for each source that any argument has.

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

    def shifted(source: str, sign: int = 1) -> np.ndarray:
        def moved(one: Estimate) -> Any:
            return (one.value + sign * one.shifts[source] if source in one.shifts else one.value)[()]

        with np.errstate(all="ignore"):
            return np.asarray(
                function(*(moved(a) if isinstance(a, Estimate) else a for a in arguments)), float
            )

    value, shifts = shifted(""), {}
    estimates = [one for one in arguments if isinstance(one, Estimate)]
    for source in dict.fromkeys(s for one in estimates for s, shift in one.shifts.items() if np.any(shift)):
        with np.errstate(all="ignore"):
            shift = shifted(source) - value
            if (lost := ~np.isfinite(shift) & np.isfinite(value)).any():
                shift = np.where(lost, value - shifted(source, -1), shift)
        shifts[source] = np.where(np.isfinite(value) & ~(abs(shift) < _ROUNDING * abs(value)), shift, 0.0)
    return Estimate(value, shifts)
