"""The camera's noise, and estimates of it from frames."""

from dataclasses import dataclass

import numpy as np

_SAMPLE_PIXELS = 60_000  # So many pixels give a variance to 0.6 %.
_MOST_FLICKER = 0.2  # Frames that differ by a larger share are assumed not to be repeats.
ROUNDING_VARIANCE = 1 / 12
LOW_GAIN = 0.25
"""The electrons per count that stand in for an unknown gain, so that too few cosmic rays are rejected."""
NOISE_SIGMAS = 3.0
"""A signal counts as seen if it is this many times its own noise."""


@dataclass(frozen=True)
class Noise:
    """The noise of one frame, in counts."""

    floor: float
    """Variance with no signal."""
    gain: float | None = None
    """Electrons per count; None leaves out the shot noise."""

    def __call__(self, counts: np.ndarray) -> np.ndarray | float:
        """Give the variance of background-free counts."""
        return self.floor + np.clip(counts, np.float32(0), np.inf) / self.gain if self.gain else self.floor

    @property
    def detection_limit(self) -> float:
        """The counts that equal three times their own noise."""
        half_shot = NOISE_SIGMAS**2 / (2 * self.gain) if self.gain else 0.0
        return half_shot + float(np.sqrt(half_shot**2 + NOISE_SIGMAS**2 * self.floor))


def thinning_step(image: np.ndarray) -> int:
    """Give the step between the pixels of ``thinned``. It is odd, to meet every column parity."""
    return int(np.sqrt(image.size / _SAMPLE_PIXELS)) | 1


def thinned(image: np.ndarray) -> np.ndarray:
    """Give an even sample of the pixels, large enough for statistics."""
    step = thinning_step(image)
    return image[::step, ::step].astype(np.float32).ravel()


def typical(image: np.ndarray) -> float:
    """Give the median of the finite pixels; 0 if there are none."""
    sample = thinned(image)
    sample = sample[np.isfinite(sample)]
    return float(np.median(sample)) if sample.size else 0.0


def clipped_variance(values: np.ndarray) -> float:
    """Give the variance without outliers. Unlike one from the median deviation, it suits whole-number counts."""
    values = values[np.isfinite(values)]
    if values.size < 8:
        return np.nan
    deviation = abs(values - np.median(values))
    # The 90th percentile of a normal deviation is 1.645 sigma.
    kept = values[deviation <= 4.5 * np.percentile(deviation, 90) / 1.645]
    return float(kept.var(dtype=float))


def floor_from_pair(first: np.ndarray, second: np.ndarray) -> float:
    """Give the variance of one dark frame, from two of them. Fixed patterns cancel."""
    with np.errstate(invalid="ignore"):
        return clipped_variance(thinned(first) - thinned(second)) / 2


def floor_from_neighbours(image: np.ndarray, darkest_only: bool = False) -> float:
    """Give the variance of one frame from its pixel-to-pixel scatter.

    With ``darkest_only``, from the unlit part of a lit frame; NaN if it has none, for texture is not noise.
    """
    if image.shape[1] < 4:
        return np.nan
    left, right, beside = (thinned(image[:, start : image.shape[1] - 2 + start]) for start in (0, 1, 2))
    with np.errstate(invalid="ignore"):
        steps = left - right
    if darkest_only:
        # A third pixel picks the dark ones, so that the choice does not narrow their scatter.
        dim, middle, bright = np.percentile(np.nan_to_num(beside, posinf=0, neginf=0), [5, 10, 99])
        steps = steps[beside <= middle]
        if dim > 0.1 * bright or clipped_variance(steps) > (0.05 * bright) ** 2:
            return np.nan
    return clipped_variance(steps) / 2


def gain_from_pair(first: np.ndarray, second: np.ndarray, floor: float) -> float | None:
    """Estimate electrons per count from two dark-subtracted frames of one scene and exposure (photon transfer)."""
    first, second = thinned(first), thinned(second)
    usable = np.isfinite(first) & np.isfinite(second)
    first, second = first[usable], second[usable]
    if first.size < 100:
        return None
    level = (first + second) / 2
    bright = level > max(10 * np.sqrt(floor), 0.3 * np.percentile(level, 99), 0)
    if bright.sum() < 100 or second[bright].sum() <= 0:
        return None
    first, second, level = first[bright], second[bright], level[bright]
    flicker = first.sum() / second.sum()
    if not abs(flicker - 1) < _MOST_FLICKER:
        return None
    # The difference has the variance 2 level flicker / gain + (1 + flicker²) floor.
    read = np.mean(floor / level) * (1 + flicker**2) / (2 * flicker)
    shot = clipped_variance((first - flicker * second) / np.sqrt(2 * level * flicker)) - read
    # Shot noise far under the floor would be lost in the floor's own error.
    return float(1 / shot) if shot > max(0.3 * read, 1e-9) else None
