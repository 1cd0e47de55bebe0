"""Averaging repeated frames, one at a time, without their cosmic rays."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from lumimage.calibration.camera.noise import ROUNDING_VARIANCE, Noise
from lumimage.model.frames import Frame
from lumimage.physics.blocks import nan_unless, row_blocks, zero_unless

_SIGMAS = 5.0  # Noise passes this at one pixel in three million.
_FLICKER = 0.05
"""A lamp may vary by this share between repeats without its brightest frame counting as a hit."""

CountVariance = Callable[[np.ndarray], np.ndarray | float]


@dataclass(frozen=True)
class Average:
    rate: np.ndarray
    """The mean counts per second; NaN where no frame had a value."""
    seconds: np.ndarray | float
    """The exposure that went into each pixel."""
    rejected: int = 0
    """Pixels at which one frame was left out as a cosmic ray."""


def average_repeats(
    frames: Iterable[tuple[np.ndarray, float]], variance: CountVariance | None = None
) -> Average:
    """Average pairs of counts and exposure as total counts over total time. NaN counts are left out.

    With ``variance``, which gives the variance of one frame from its counts, each pixel's brightest frame
    is left out if the others cannot explain it. Memory does not depend on the number of frames.
    """
    count = 0
    for counts, exposure in frames:
        if not count:
            total, seconds = (np.zeros(counts.shape, np.float32) for _ in range(2))
            peaks = np.zeros((2, *counts.shape), np.float32)
            peaks[0] = -np.inf
        count += 1
        for rows in row_blocks(counts.shape):
            _add(counts[rows], exposure, total[rows], seconds[rows], peaks[:, rows])
    if not count:
        raise ValueError("There are no frames to average.")
    rejected = 0
    with np.errstate(divide="ignore", invalid="ignore"):
        for rows in row_blocks(total.shape):
            if variance and count > 1:
                rejected += _reject(total[rows], seconds[rows], peaks[:, rows], variance)
            total[rows] /= seconds[rows]
    return Average(total, seconds, rejected)


def average_stored(
    frames: Sequence[Frame], counts: Iterable[tuple[np.ndarray, float]], noise: Noise | None
) -> Average:
    """Average the ``counts`` and exposures of frames, each weighted by the number of exposures that it holds.

    The averages in a stored calibration have lost their cosmic rays already, so none are sought among them.
    """
    numbers = [frame.averaged for frame in frames]
    pairs = zip(counts, numbers, strict=True)
    weighted = ((values * np.float32(n) if n > 1 else values, n * seconds) for (values, seconds), n in pairs)
    return average_repeats(weighted, noise if max(numbers) == 1 else None)


def average_frames(
    frames: Iterable[np.ndarray], gain_e_per_count: float | None = None, read_noise_e: float = 0.0
) -> np.ndarray:
    """Give the float32 mean of frames of one exposure. Given the gain, cosmic rays are left out."""
    gain = gain_e_per_count
    noise = Noise((read_noise_e / gain) ** 2 + ROUNDING_VARIANCE, gain) if gain else None
    return average_repeats(((frame, 1.0) for frame in frames), noise).rate


def _add(
    counts: np.ndarray, exposure: float, total: np.ndarray, seconds: np.ndarray, peaks: np.ndarray
) -> None:
    """Add a frame to the sums. ``peaks`` holds the rate and the exposure of each pixel's brightest frame."""
    peak_rate, peak_seconds = peaks
    values = counts.astype(np.float32)
    usable = np.isfinite(values)
    complete = usable.all()
    total += values if complete else zero_unless(usable, values)
    seconds += exposure if complete else usable * np.float32(exposure)
    values /= exposure
    # Copying where a speckled mask says so is several times slower than this arithmetic.
    if not (complete and (peak_seconds == exposure).all()):
        brighter = usable & (values > peak_rate)
        peak_seconds *= ~brighter
        peak_seconds += brighter * np.float32(exposure)
    np.fmax(peak_rate, values if complete else nan_unless(usable, values), out=peak_rate)


def _reject(total: np.ndarray, seconds: np.ndarray, peaks: np.ndarray, variance: CountVariance) -> int:
    peak_rate, peak_seconds = peaks
    peak = peak_rate * peak_seconds
    share = peak_seconds / (seconds - peak_seconds)
    expected = (total - peak) * share
    excess = peak - expected
    allowed = _SIGMAS**2 * variance(expected) * (1 + share) + np.square(_FLICKER * expected)
    hit = (excess * abs(excess) > allowed) & (seconds > 1.001 * peak_seconds)
    if hits := int(np.count_nonzero(hit)):
        total[hit] -= peak[hit]
        seconds[hit] -= peak_seconds[hit]
    return hits
