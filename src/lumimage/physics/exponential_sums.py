"""Fitting a sum of falling exponentials and a constant to one long record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_GROWTH = 0.03
"""Samples are summed in bins that are this share of their time wide, which costs next to no information."""
_LEAST_NOISE = 1e-4
"""Of the highest value, for data that show no noise at all."""
_TRIAL_LIFETIMES = 16


@dataclass(frozen=True, eq=False)
class Record:
    """Samples from the start of the fit on. Whole, non-negative values are taken as photon counts."""

    elapsed: np.ndarray
    values: np.ndarray

    @cached_property
    def counted(self) -> bool:
        return bool((self.values >= 0).all() and (self.values == np.round(self.values)).all())

    @cached_property
    def height(self) -> float:
        return float(abs(self.values).max()) or 1.0

    @cached_property
    def sizes(self) -> np.ndarray:
        """How many samples each bin holds."""
        return np.diff(self._starts, append=self.values.size)

    @cached_property
    def means(self) -> np.ndarray:
        """Of each bin, as shares of ``height``."""
        return self._mean(self.values / self.height)

    def shapes(self, lifetimes: np.ndarray) -> np.ndarray:
        """The mean of ``exp(-t/tau)`` over each bin, as (bin, lifetime), to second order in the bin's width."""
        centre, spread = self._moments
        return np.exp(-centre / lifetimes) * (1 + spread / (2 * lifetimes**2))

    def sigmas(self, expected: np.ndarray) -> np.ndarray:
        """The noise of ``means``."""
        if self.counted:
            return np.sqrt(np.maximum(expected, 1e-3 / self.height) / (self.height * self.sizes))
        return np.sqrt(self._mean(self.variance) / self.sizes)

    def residuals(self, expected: np.ndarray) -> np.ndarray:
        """For counts, the roots of the Poisson deviance: their least squares is the likeliest fit."""
        from scipy.special import xlogy

        if not self.counted:
            return (self.means - expected) / self.sigmas(expected)
        seen, due = (one * self.height * self.sizes for one in (self.means, np.maximum(expected, 1e-15)))
        return np.sign(seen - due) * np.sqrt(np.maximum(2 * (due - seen + xlogy(seen, seen / due)), 0))

    @cached_property
    def variance(self) -> np.ndarray:
        """Of each sample of an analogue signal over ``height``: a constant, and a part that grows with it.

        Fourth differences hold the noise, 70 times over, and next to nothing of a smooth decay.
        """
        from scipy.optimize import nnls

        values = self.values / self.height
        smooth = np.convolve(np.pad(values, 2, "edge"), np.ones(5) / 5, "valid")
        terms = np.column_stack([np.ones(values.size), np.maximum(smooth - np.median(smooth[-10:]), 0)])
        squares = np.diff(values, 4) ** 2 / 70
        variance = np.full(values.size, squares.mean() + _LEAST_NOISE**2)
        for _ in range(4):
            inner = variance[2:-2]
            factors = nnls(terms[2:-2] / inner[:, None], np.minimum(squares / inner, 16))[0]
            variance = np.maximum(terms @ factors, max(_LEAST_NOISE**2, 1e-4 * factors.sum()))
        return variance

    @cached_property
    def _starts(self) -> np.ndarray:
        steps = np.arange(np.log(self.values.size) / _GROWTH)
        return np.unique(np.minimum(np.exp(steps * _GROWTH).astype(int) - 1, self.values.size - 1))

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        centre = self._mean(self.elapsed)
        return centre[:, None], self._mean((self.elapsed - np.repeat(centre, self.sizes)) ** 2)[:, None]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts) / self.sizes


@dataclass(frozen=True)
class Sum:
    """Amplitudes and background are shares of the record's height. The fastest part comes first."""

    amplitudes: np.ndarray
    lifetimes: np.ndarray
    background: float
    covariance: np.ndarray
    """Of the amplitudes, the logarithms of the lifetimes, and the background, if the noise is as modelled."""
    misfit: float
    """The sum of the squared residuals of the bins."""
    freedom: int

    @property
    def reduced_misfit(self) -> float:
        return self.misfit / max(self.freedom, 1)


def with_one_more(record: Record, known: np.ndarray) -> Sum:
    """The best fit with one lifetime more than those ``known``.

    The new one is sought over the whole range first: a fit from a single guess can miss a short, high part.
    """
    from scipy.optimize import nnls

    step = np.diff(record.elapsed).min()
    weights = 1 / record.sigmas(np.maximum(record.means, 1 / (record.height * record.sizes)))
    lowest = 0.0 if record.counted else min(record.means.min(), 0.0) - 0.1
    trials = []
    for lifetime in np.geomspace(step / 2, record.elapsed[-1], _TRIAL_LIFETIMES):
        lifetimes = np.append(known, lifetime)
        terms = np.column_stack([record.shapes(lifetimes), np.ones(weights.size)])
        factors, miss = nnls(terms * weights[:, None], (record.means - lowest) * weights, maxiter=1000)
        trials.append((miss, np.concatenate([factors[:-1], np.log(lifetimes), factors[-1:] + lowest])))
    trials.sort(key=lambda trial: trial[0])
    fits = [_refined(record, start) for _, start in trials[: 2 if known.size else 1]]
    return min(fits, key=lambda fit: fit.misfit)


def _refined(record: Record, start: np.ndarray) -> Sum:
    from scipy.optimize import least_squares

    count = start.size // 2
    shortest, longest = np.log(np.diff(record.elapsed).min() / 10), np.log(record.elapsed[-1] * 100)
    lower = np.array([0] * count + [shortest] * count + [0 if record.counted else -2])
    upper = np.array([np.inf] * count + [longest] * count + [2])

    def model(values: np.ndarray) -> np.ndarray:
        return record.shapes(np.exp(values[count:-1])) @ values[:count] + values[-1]

    def slopes(values: np.ndarray) -> np.ndarray:
        shapes, longer = (record.shapes(np.exp(values[count:-1] + step)) for step in (0, 1e-6))
        return np.column_stack([shapes, (longer - shapes) * values[:count] / 1e-6, np.ones(len(shapes))])

    def jacobian(values: np.ndarray) -> np.ndarray:
        expected = model(values)
        nudge = 1e-3 * record.sigmas(expected)
        return (
            slopes(values)
            * ((record.residuals(expected + nudge) - record.residuals(expected)) / nudge)[:, None]
        )

    start = np.clip(start, lower + 1e-9, upper - 1e-9)
    found = least_squares(
        lambda values: record.residuals(model(values)),
        start,
        jacobian,
        (lower, upper),
        x_scale="jac",
        max_nfev=150,
    )
    order = np.argsort(found.x[count:-1])
    values = found.x[[*order, *(order + count), -1]]
    weighted = slopes(values) / record.sigmas(model(values))[:, None]
    normal = weighted.T @ weighted
    covariance = np.linalg.inv(normal + np.diag(np.diag(normal) * 1e-12 + 1e-30))
    freedom = record.sizes.size - values.size
    return Sum(values[:count], np.exp(values[count:-1]), values[-1], covariance, 2 * found.cost, freedom)
