"""Fitting a luminescence decay with up to four exponentials on a constant background."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.recombination import effective_lifetime
from lumimage.physics.exponential_sums import DecayRecord, ExponentialSum, fit_one_more_term
from lumimage.physics.uncertainty import NOISE, Estimate

MOST_PARTS = 4
_FEWEST_SAMPLES = 12  # Four parts and a background are nine parameters.
_PART_IS_NEEDED = 25.0
"""Two more parameters lower chi², in units of the scatter, by this much in 4 of a million fits by chance."""
_PART_IS_LIKELY = 10.0  # Chance reaches this drop once in about 150 fits.
_DRAWS = 40  # This many simulated repeats give a scatter to 11 %.


@dataclass(frozen=True)
class DecayFit:
    """A fitted sum of exponentials, fastest first. Times are in the unit of the data, and count from ``start``."""

    start: float
    end: float
    amplitudes: np.ndarray
    lifetimes: np.ndarray
    lifetime_sigmas: np.ndarray
    background: float
    effective: float
    effective_sigma: float
    chi_square: float
    """The reduced chi² is near 1 for a good fit to photon counts. On other data it has no fixed scale."""
    chi_square_of_decay: float
    """This reduced chi² is over bins that widen with time, so that a long flat end cannot dilute it."""
    samples: int
    counted: bool  # True if the data are photon counts.
    share_sigmas: np.ndarray | None = None
    background_sigma: float = np.nan
    rival: "DecayFit | None" = None
    """A fit with more parts that follows the data better than chance would let it, if there is one."""
    pulse_delay: float = 0.0
    """How long before ``start`` the decay may have begun. 0 if the caller chose the start."""

    def shares(self, earlier: float = 0.0) -> np.ndarray:
        """Each part's share of the amplitude, at the start or that long before it."""
        amplitudes = (self.amplitudes + 1e-300) * np.exp(np.minimum(earlier / self.lifetimes, 50))
        return amplitudes / amplitudes.sum()

    def effective_estimate(self) -> Estimate:
        """The effective lifetime, with what the moment of the pulse and a further part would change."""
        estimate = Estimate.of(self.effective).with_shift(NOISE, self.effective_sigma)
        estimate = estimate.with_shift(
            "model/pulse", self.shares(self.pulse_delay) @ self.lifetimes - self.effective
        )
        return estimate.with_shift("model/parts", self.rival.effective - self.effective if self.rival else 0)

    def __call__(self, time: ArrayLike) -> np.ndarray:
        elapsed = np.asarray(time, dtype=float)[..., np.newaxis] - self.start
        return np.exp(-elapsed / self.lifetimes) @ self.amplitudes + self.background


def recorded(time: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the empty bins that pad a histogram beyond the laser's period, and the part-filled one before them."""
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
    """Return the mean counts before the pulse, or NaN if the record starts with it."""
    top = int(counts.argmax())
    low = np.flatnonzero(counts[:top] < (counts[top] + counts[:top].min(initial=counts[top])) / 2)
    early = counts[: max(low[-1] - 3 * (top - low[-1]), 0)] if low.size else counts[:0]
    return float(early.mean()) if early.size >= 5 else np.nan


def one_over_e_time(time: ArrayLike, counts: ArrayLike, background: float = 0.0) -> float:
    """Return the time from the highest sample until the signal above the background has fallen to 1/e.

    Parameters
    ----------
    time, counts
        Rising times in any unit, and the signal at each.
    background
        In the unit of ``counts``.

    Returns
    -------
    float
        In the unit of ``time``; NaN if the signal never falls that far.

    Examples
    --------
    >>> time = np.arange(100.0)
    >>> round(one_over_e_time(time, 5 + np.exp(-time / 20), background=5), 1)
    20.0
    """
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
    """Fit ``sum(A exp(-t/tau)) + background``. By default with as many parts as the data need, up to four.

    Whole, non-negative numbers are taken as photon counts and fitted by Poisson likelihood, which stays
    unbiased in bins with few counts. Other data are weighted by their own scatter.

    Parameters
    ----------
    time, counts
        Rising times in any unit, and the signal at each.
    exponentials
        How many parts to fit.
    start, end
        The range of the fit, in the unit of ``time``; else from the highest sample to the last.

    Returns
    -------
    DecayFit
        Its ``effective`` lifetime is ``sum(A tau)/sum(A)``. Raises ValueError if there is no decay.

    Examples
    --------
    >>> time = np.arange(400.0)
    >>> fit = fit_decay(time, 0.75 * np.exp(-time / 4) + 0.25 * np.exp(-time / 60))
    >>> fit.lifetimes.round(1).tolist(), round(fit.effective, 1)
    ([4.0, 60.0], 18.0)
    """
    time, counts = recorded(np.asarray(time, dtype=float), np.asarray(counts, dtype=float))
    delay = _pulse_delay(time, counts) if start is None else 0.0
    start = float(time[counts.argmax()]) if start is None else start
    inside = (time >= start) & (time <= (np.inf if end is None else end))
    if inside.sum() < _FEWEST_SAMPLES:
        raise ValueError(f"it has {inside.sum()} samples to fit, but needs {_FEWEST_SAMPLES}")
    # Noise makes a spike of the highest of many like samples, so there only a clear further part counts.
    picked = start - time[np.argmax(counts >= (counts.max() + np.median(counts)) / 2)] > 2 * delay > 0
    time = time[inside]
    record = DecayRecord(time - time[0], counts[inside])
    with np.errstate(all="ignore"):
        sums, needed = _nested_fits(record, exponentials or 1)
        fits = [_with_errors(record, one, float(time[0])) for one in sums]
    sound = [fit for fit in fits[:needed] if _is_determined(fit, time[1] - time[0])]
    best = fits[exponentials - 1] if exponentials else (sound or fits[:1])[-1]
    if not (best.effective_sigma < best.effective / 2 and best.effective < 10 * (best.end - best.start)):
        raise ValueError("it shows no decay that stands out of its noise")
    likely = needed + (
        not picked
        and needed < len(sums)
        and _chi_square_drop(sums[needed - 1], sums[needed]) > _PART_IS_LIKELY
    )
    return replace(best, rival=fits[likely - 1] if likely > best.lifetimes.size else None, pulse_delay=delay)


def one_over_e_estimate(time: np.ndarray, counts: np.ndarray, background: float, fit: DecayFit) -> Estimate:
    """``one_over_e_time``, with its scatter and bias on simulated repeats of the fitted decay."""
    from scipy.ndimage import uniform_filter1d

    value = one_over_e_time(time, counts, background)
    near = (time >= fit.start) & (time <= fit.start + 6 * np.fmax(value, fit.effective))
    if near.sum() < 3:
        return Estimate.of(value).with_shift(NOISE, np.nan)
    time, clean, random = time[near], fit(time[near]), np.random.default_rng(0)
    noise = np.sqrt(abs(clean) if fit.counted else uniform_filter1d((counts[near] - clean) ** 2, 25).clip(0))
    draws = [one_over_e_time(time, random.normal(clean, noise), background) for _ in range(_DRAWS)]
    # The highest sample is high by chance too, which shortens the time.
    bias = np.mean(draws) - one_over_e_time(time, clean, background)
    estimate = Estimate.of(value).with_shift(NOISE, np.std(draws, ddof=1)).with_shift("model/peak", bias)
    return estimate.with_shift("model/pulse", _earlier_one_over_e(fit, time))


def _earlier_one_over_e(fit: DecayFit, time: np.ndarray) -> float:
    """How the time changes if the decay began ``pulse_delay`` before the highest sample."""
    light = np.exp(-(time[:, None] - fit.start) / fit.lifetimes)
    late, early = (one_over_e_time(time, light @ fit.shares(delay)) for delay in (0.0, fit.pulse_delay))
    return early - late


def _pulse_delay(time: np.ndarray, counts: np.ndarray) -> float:
    """Return the time from half way up the rise to its top, plus half a sample."""
    if counts.size < 2:
        return 0.0
    base = counts[: counts.argmax() + 1].min()
    half, top = (int(np.argmax(counts >= base + share * (counts.max() - base))) for share in (0.5, 0.9))
    return float(time[top] - time[half] + (time[1] - time[0]) / 2)


def _nested_fits(record: DecayRecord, fewest: int) -> tuple[list[ExponentialSum], int]:
    """Fits with 1, 2, ... parts, and how many parts the data need. One past the most shows what that leaves out."""
    sums, needed = [fit_one_more_term(record, np.empty(0))], 1
    while len(sums) < fewest or (needed == len(sums) <= MOST_PARTS and sums[-1].dof > 4):
        sums.append(richer := fit_one_more_term(record, sums[-1].lifetimes))
        if _chi_square_drop(sums[needed - 1], richer) > _PART_IS_NEEDED:
            needed = len(sums)
    return sums, needed


def _chi_square_drop(plain: ExponentialSum, richer: ExponentialSum) -> float:
    return (plain.chi_square - richer.chi_square) / max(richer.reduced_chi_square, 1)


def _is_determined(fit: DecayFit, step: float) -> bool:
    """Tell whether all lifetimes are two sigmas from 0. A part that ends within one sample is exempt."""
    parts = (fit.lifetime_sigmas < fit.lifetimes / 2) | (fit.lifetimes < step)
    return bool(parts.all() and fit.effective_sigma < fit.effective / 2 and parts.size <= MOST_PARTS)


def _with_errors(record: DecayRecord, found: ExponentialSum, start: float) -> DecayFit:
    amplitudes, lifetimes, count = found.amplitudes + 1e-300, found.lifetimes, found.lifetimes.size
    model = np.exp(-record.elapsed[:, None] / lifetimes) @ amplitudes + found.background
    variance = np.maximum(model, 1e-3 / record.height) / record.height if record.counted else record.variance
    squares = (record.values / record.height - model) ** 2 / variance
    covariance = found.covariance * max(found.reduced_chi_square, 1 if record.counted else 0)
    effective, total = effective_lifetime(amplitudes, lifetimes), amplitudes.sum()
    gradient = np.concatenate([lifetimes - effective, amplitudes * lifetimes, [0]]) / total
    share_jacobian = (np.eye(count) - amplitudes[:, None] / total) / total
    sigmas = np.sqrt(np.diag(covariance))
    return DecayFit(
        start=start,
        end=start + float(record.elapsed[-1]),
        amplitudes=record.height * found.amplitudes,
        lifetimes=lifetimes,
        lifetime_sigmas=lifetimes * sigmas[count:-1],
        background=float(record.height * found.background),
        effective=effective,
        effective_sigma=float(np.sqrt(gradient @ covariance @ gradient)),
        chi_square=float(squares.sum() / max(squares.size - sigmas.size, 1)),
        chi_square_of_decay=found.reduced_chi_square,
        samples=squares.size,
        counted=record.counted,
        share_sigmas=np.sqrt(np.diag(share_jacobian @ covariance[:count, :count] @ share_jacobian.T)),
        background_sigma=float(record.height * sigmas[-1]),
    )
