"""Fitting a luminescence decay with one or two exponentials on a constant background."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.recombination import effective_lifetime

_FEWEST_SAMPLES = 12
_SECOND_IS_NEEDED = 25.0
"""The drop in chi², in units of the scatter, that two more parameters do not reach by chance."""


@dataclass(frozen=True)
class DecayFit:
    """Times are in the unit of the data, and count from ``start``. The fastest part comes first."""

    start: float
    end: float
    amplitudes: np.ndarray
    lifetimes: np.ndarray
    lifetime_sigmas: np.ndarray
    background: float
    effective: float
    effective_sigma: float
    chi_square: float
    """Per degree of freedom. Near 1 for a good fit to photon counts; on other data it has no fixed scale."""
    chi_square_of_decay: float
    """Per sample, where the decay is above the background. A long flat end cannot dilute it."""
    samples: int
    counted: bool
    """Whether the data are photon counts."""

    def __call__(self, time: ArrayLike) -> np.ndarray:
        elapsed = np.asarray(time, dtype=float)[..., np.newaxis] - self.start
        return np.exp(-elapsed / self.lifetimes) @ self.amplitudes + self.background


def recorded(time: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Without the empty bins that pad a histogram beyond the laser's period, and the part-filled one before them."""
    filled = np.flatnonzero(counts)
    if not filled.size:
        raise ValueError("it holds no counts")
    last = filled[-1]
    before = np.median(counts[max(last - 20, 0) : last + 1])
    if before < 5:  # so few counts that empty bins are data
        busy = counts[max(last - 200, 0) : last + 1].mean() * (counts.size - 1 - last) > 20
        return (time[: last + 1], counts[: last + 1]) if busy else (time, counts)
    while last and counts[last] < min(before - 5 * np.sqrt(before), 0.8 * before):
        last -= 1
    return time[: last + 1], counts[: last + 1]


def background_before_pulse(counts: np.ndarray) -> float:
    """NaN if the record starts with the pulse."""
    top = int(counts.argmax())
    low = np.flatnonzero(counts[:top] < (counts[top] + counts[:top].min(initial=counts[top])) / 2)
    early = counts[: max(low[-1] - 3 * (top - low[-1]), 0)] if low.size else counts[:0]
    return float(early.mean()) if early.size >= 5 else np.nan


def one_over_e_time(time: ArrayLike, counts: ArrayLike, background: float = 0.0) -> float:
    """From the highest sample until the signal above the background has fallen to 1/e of it."""
    time, counts = np.asarray(time, dtype=float), np.asarray(counts, dtype=float)
    top = int(counts.argmax())
    level = background + (counts[top] - background) / np.e
    # Noise crosses the level early and recrosses it late; counting the samples above it evens that out.
    below = np.flatnonzero(counts[top:] < level)
    if not below.size:
        return np.nan
    last = top + np.count_nonzero(counts[top : top + 3 * below[0]] >= level) - 1
    if last + 1 >= counts.size:
        return np.nan
    pair = counts[last : last + 2]
    share = (pair[0] - level) / (pair[0] - pair[1]) if pair[0] >= level > pair[1] else 0.5
    return float(time[last] + share * (time[last + 1] - time[last]) - time[top])


def fit_decay(
    time: ArrayLike,
    counts: ArrayLike,
    exponentials: int | None = None,
    start: float | None = None,
    end: float | None = None,
) -> DecayFit:
    """Fit from the highest sample on, or between two times. By default, two exponentials only if needed.

    Whole, non-negative numbers are taken as photon counts and fitted by Poisson likelihood, which stays
    unbiased in bins with few counts. Other data get equal weights. Raises ValueError if there is no decay.
    """
    time, counts = recorded(np.asarray(time, dtype=float), np.asarray(counts, dtype=float))
    start = float(time[counts.argmax()]) if start is None else start
    inside = (time >= start) & (time <= (np.inf if end is None else end))
    if inside.sum() < _FEWEST_SAMPLES:
        raise ValueError(f"it has {inside.sum()} samples to fit, but needs {_FEWEST_SAMPLES}")
    fits = [
        _fit(time[inside], counts[inside], count) for count in ((exponentials,) if exponentials else (1, 2))
    ]
    best = fits[-1] if len(fits) == 1 or _needs_both(*fits) else fits[0]
    if not (best.effective_sigma < best.effective / 2 and best.effective < 10 * (best.end - best.start)):
        raise ValueError("it shows no decay that stands out of its noise")
    return best


def _needs_both(one: DecayFit, two: DecayFit) -> bool:
    scatter = max(two.chi_square, 1.0 if two.counted else 1e-12)
    gain = (one.chi_square * (one.samples - 3) - two.chi_square * (two.samples - 5)) / scatter
    return bool(gain > _SECOND_IS_NEEDED and (two.lifetime_sigmas < two.lifetimes / 2).all())


def _fit(time: np.ndarray, counts: np.ndarray, count: int) -> DecayFit:
    from scipy.optimize import least_squares
    from scipy.special import xlogy

    elapsed, height = time - time[0], float(abs(counts).max()) or 1.0
    counted = bool((counts >= 0).all() and (counts == np.round(counts)).all())

    def model(values: np.ndarray) -> np.ndarray:
        return height * (np.exp(-elapsed[:, None] / np.exp(values[count:-1])) @ values[:count] + values[-1])

    def residuals(values: np.ndarray) -> np.ndarray:
        if not counted:
            return (counts - model(values)) / height
        expected = np.maximum(model(values), 1e-12)
        deviance = 2 * (expected - counts + xlogy(counts, counts / expected))
        return np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0))

    floor = max(float(counts[-max(counts.size // 10, 3) :].mean()) / height, 1e-9)
    shortest, longest = np.log(np.diff(elapsed).min() / 10), np.log(elapsed[-1] * 100)
    guess = np.log(np.fmin(one_over_e_time(elapsed, counts, floor * height), elapsed[-1] / 3) + elapsed[1])
    lifetimes = np.clip(guess + np.array([0.0] if count == 1 else [-0.7, 1.2]), shortest, longest)
    bounds = (
        [0] * count + [shortest] * count + [0 if counted else -1],
        [np.inf] * count + [longest] * count + [2],
    )
    with np.errstate(all="ignore"):
        found = least_squares(
            residuals, [*[1 / count] * count, *lifetimes, floor], bounds=bounds, x_scale="jac"
        )
        values = found.x
        amplitudes, lifetimes = values[:count], np.exp(values[count:-1])
        decays = np.exp(-elapsed[:, None] / lifetimes)
        noise = np.sqrt(np.maximum(model(values), 1e-3)) if counted else np.full(time.size, height)
        slopes = np.column_stack(
            [decays, decays * amplitudes * elapsed[:, None] / lifetimes, elapsed * 0 + 1]
        )
        slopes *= (height / noise)[:, None]
        misses = ((counts - model(values)) / noise) ** 2
        chi_square = float(misses.sum() / (time.size - values.size))
        lit = np.count_nonzero(decays @ amplitudes > max(values[-1], 1 / height))
        of_decay = float(misses[: max(lit, _FEWEST_SAMPLES)].mean())
        normal = slopes.T @ slopes
        normal += np.diag(np.diag(normal) * 1e-12 + 1e-30)
        covariance = np.linalg.inv(normal) * (max(chi_square, of_decay, 1) if counted else chi_square)
        effective = effective_lifetime(amplitudes + 1e-300, lifetimes)
        gradient = np.concatenate([lifetimes - effective, amplitudes * lifetimes, [0]]) / amplitudes.sum()
        sigmas = lifetimes * np.sqrt(np.diag(covariance)[count:-1])
        effective_sigma = float(np.sqrt(gradient @ covariance @ gradient))
    order = np.argsort(lifetimes)
    return DecayFit(
        float(time[0]),
        float(time[-1]),
        height * amplitudes[order],
        lifetimes[order],
        sigmas[order],
        float(height * values[-1]),
        effective,
        effective_sigma,
        chi_square,
        of_decay,
        time.size,
        counted,
    )
