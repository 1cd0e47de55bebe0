"""Fitting a sum of falling exponentials and a constant to one long record."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

_GROWTH = 0.03
"""Samples are summed in bins that are this share of their time wide, which costs next to no information."""
_LEAST_NOISE = 1e-4  # Data with no visible noise are given this share of their highest value.
_TRIAL_LIFETIMES = 16


@dataclass(frozen=True, eq=False)
class DecayRecord:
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
        """The number of samples in each bin."""
        return np.diff(self._starts, append=self.values.size)

    @cached_property
    def means(self) -> np.ndarray:
        """The mean of each bin, as a share of ``height``."""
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
        """Return weighted residuals. Those of counts are Poisson deviances, so least squares is maximum likelihood."""
        from scipy.special import xlogy

        if not self.counted:
            return (self.means - expected) / self.sigmas(expected)
        observed, predicted = (
            one * self.height * self.sizes for one in (self.means, np.maximum(expected, 1e-15))
        )
        return np.sign(observed - predicted) * np.sqrt(
            np.maximum(2 * (predicted - observed + xlogy(observed, observed / predicted)), 0)
        )

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of each analogue sample over ``height``: a constant, and a part that grows with the signal.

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
class ExponentialSum:
    """Amplitudes and background are shares of the record's height. The fastest part comes first."""

    amplitudes: np.ndarray
    lifetimes: np.ndarray
    background: float
    covariance: np.ndarray
    """The covariance of the amplitudes, the log lifetimes and the background, if the noise is as modelled."""
    chi_square: float  # This is summed over the bins, not over the samples.
    dof: int

    @property
    def reduced_chi_square(self) -> float:
        return self.chi_square / max(self.dof, 1)


def fit_one_more_term(record: DecayRecord, known: np.ndarray) -> ExponentialSum:
    """The best fit with one lifetime more than those ``known``.

    The new one is sought over the whole range first: a fit from a single guess can residual a short, high part.
    """
    from scipy.optimize import nnls

    step = np.diff(record.elapsed).min()
    weights = 1 / record.sigmas(np.maximum(record.means, 1 / (record.height * record.sizes)))
    lowest = 0.0 if record.counted else min(record.means.min(), 0.0) - 0.1
    trials = []
    for lifetime in np.geomspace(step / 2, record.elapsed[-1], _TRIAL_LIFETIMES):
        lifetimes = np.append(known, lifetime)
        terms = np.column_stack([record.shapes(lifetimes), np.ones(weights.size)])
        factors, residual = nnls(terms * weights[:, None], (record.means - lowest) * weights, maxiter=1000)
        trials.append((residual, np.concatenate([factors[:-1], np.log(lifetimes), factors[-1:] + lowest])))
    trials.sort(key=lambda trial: trial[0])
    fits = [_refined(record, start) for _, start in trials[: 2 if known.size else 1]]
    return min(fits, key=lambda fit: fit.chi_square)


def _refined(record: DecayRecord, start: np.ndarray) -> ExponentialSum:
    from scipy.optimize import least_squares

    count = start.size // 2
    shortest, longest = np.log(np.diff(record.elapsed).min() / 10), np.log(record.elapsed[-1] * 100)
    lower = np.array([0] * count + [shortest] * count + [0 if record.counted else -2])
    upper = np.array([np.inf] * count + [longest] * count + [2])

    def model(values: np.ndarray) -> np.ndarray:
        return record.shapes(np.exp(values[count:-1])) @ values[:count] + values[-1]

    def model_jacobian(values: np.ndarray) -> np.ndarray:
        shapes, longer = (record.shapes(np.exp(values[count:-1] + step)) for step in (0, 1e-6))
        return np.column_stack([shapes, (longer - shapes) * values[:count] / 1e-6, np.ones(len(shapes))])

    def jacobian(values: np.ndarray) -> np.ndarray:
        expected = model(values)
        nudge = 1e-3 * record.sigmas(expected)
        per_model = (record.residuals(expected + nudge) - record.residuals(expected)) / nudge
        return model_jacobian(values) * per_model[:, None]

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
    weighted = model_jacobian(values) / record.sigmas(model(values))[:, None]
    normal = weighted.T @ weighted
    covariance = np.linalg.inv(normal + np.diag(np.diag(normal) * 1e-12 + 1e-30))
    dof = record.sizes.size - values.size
    return ExponentialSum(
        values[:count], np.exp(values[count:-1]), values[-1], covariance, 2 * found.cost, dof
    )
