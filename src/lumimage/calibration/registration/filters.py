"""Filters for pictures that have gaps."""

import numpy as np
import scipy

_SAMPLE_PIXELS = 1 << 18
_LAYERS = 5  # A cubic spline feels a step at this distance by a thousandth.


def inner(sample: np.ndarray, pixels: int) -> np.ndarray:
    """Remove the sample's rim, where pixels also see the surroundings, and that of the frame."""
    # On a large mask, this is many times faster than SciPy's minimum filter.
    for _ in range(pixels):
        padded = np.pad(sample, 1)
        rows = padded[:-2] & padded[1:-1] & padded[2:]
        sample = rows[:, :-2] & rows[:, 1:-1] & rows[:, 2:]
    return sample


def extended(image: np.ndarray, known: np.ndarray | bool = True) -> np.ndarray:
    """Fill each gap layer by layer with the mean of its neighbours, so that filters meet no edge."""
    known = known & np.isfinite(image)
    if known.all() or not known.any():
        return np.where(known, image, np.float32(0))
    values, have, gaps = np.pad(np.where(known, image, np.float32(0)), 1), np.pad(known, 1), np.pad(~known, 1)
    beside = known | have[:-2, 1:-1] | have[2:, 1:-1] | have[1:-1, :-2] | have[1:-1, 2:]
    steps = (np.arange(-1, 2)[:, np.newaxis] * have.shape[1] + np.arange(-1, 2)).reshape(9, 1)
    # Only the pixels of each layer are visited, which in a large picture are few.
    layer = np.flatnonzero(np.pad(beside, 1) & gaps)
    for _ in range(_LAYERS):
        around = layer + steps
        values.put(layer, values.take(around).sum(axis=0) / have.take(around).sum(axis=0))
        have.put(layer, True)
        gaps.put(layer, False)
        layer = np.unique(around[gaps.take(around)])
    values[gaps] = np.mean(image, where=known)
    return values[1:-1, 1:-1]


def without_background(image: np.ndarray, valid: np.ndarray, size: int | tuple[int, int]) -> np.ndarray:
    """Subtract from each pixel the mean of the valid pixels in a window of that size."""
    weight = scipy.ndimage.uniform_filter(valid.astype(image.dtype), size, mode="constant")
    total = scipy.ndimage.uniform_filter(np.where(valid, image, 0), size, mode="constant")
    return image - total / np.maximum(weight, 1e-4)


def noise_from_scatter(image: np.ndarray) -> float:
    """Estimate the noise of one pixel from mixed second differences, in which slopes and straight lines cancel."""
    if min(image.shape) < 3:
        return np.nan
    step = max(1, image.size // _SAMPLE_PIXELS)
    rows = image[:-2:step] - 2 * image[1:-1:step] + image[2::step]
    rough = abs(np.diff(rows, 2, axis=1))
    rough = rough[np.isfinite(rough)]
    # Sharp features may touch half of the pixels, so the lower quartile is used, which is 0.3186 sigmas.
    # The differences multiply the noise by 6.
    return float(np.percentile(rough, 25) / (6 * 0.3186)) if rough.size >= 16 else np.nan
