"""Filters and interpolation for large pictures, and for pictures that have gaps."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from lumimage.physics.blocks import row_blocks
from lumimage.physics.robust import SMALL_PRODUCT

_SAMPLE_PIXELS = 1 << 18
_LAYERS = 5  # A cubic spline feels a step at this distance by a thousandth.
_TILE_PX = 16  # Larger tiles of a filter multiply mostly zeros, and smaller ones mostly their overlap.


def filtered(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Correlate both axes of a finite image with an odd number of weights. Its edge pixels are taken to go on.

    As a product of matrices, tile by tile, this is three times as fast as SciPy's filters.
    """
    width, reach = image.shape[1], len(weights) // 2
    band = sliding_window_view(np.pad(weights, _TILE_PX - 1), _TILE_PX)[:, ::-1].astype(image.dtype, "C")
    result, count = np.empty(image.shape, image.dtype), -(-width // _TILE_PX)
    step = max(1, SMALL_PRODUCT // band.size)
    for rows in row_blocks(image.shape):
        size = rows.stop - rows.start
        part = image.take(np.arange(-reach, size + -size % _TILE_PX + reach) + rows.start, 0, mode="clip")
        tiles = sliding_window_view(part, len(band), 0)[::_TILE_PX].swapaxes(1, 2)
        down = np.empty((len(tiles), _TILE_PX, width), image.dtype)
        for columns in (slice(left, left + step) for left in range(0, width, step)):
            np.matmul(band.T, tiles[..., columns], out=down[..., columns])
        padded = np.empty((size, count * _TILE_PX + 2 * reach), image.dtype)
        padded[:, reach : reach + width] = down = down.reshape(-1, width)[:size]
        padded[:, :reach], padded[:, reach + width :] = down[:, :1], down[:, -1:]
        tiles = sliding_window_view(padded, len(band), 1)[:, ::_TILE_PX].swapaxes(0, 1) @ band
        result[rows] = tiles.swapaxes(0, 1).reshape(size, -1)[:, :width]
    return result


def blurred(image: np.ndarray, sigma: float, truncate: float = 4.0) -> np.ndarray:
    """Blur a finite image by a Gaussian that is cut off at ``truncate`` times its sigma."""
    reach = int(truncate * sigma + 0.5)
    weights = np.exp(-0.5 * np.square(np.arange(-reach, reach + 1) / (sigma or 1)))
    return filtered(image, weights / weights.sum())


def interpolated(images: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate (..., y, x) images linearly at (2, y, x) rows and columns. Edge pixels are taken to go on.

    This is several times as fast as SciPy's ``map_coordinates``. No place may be NaN.
    """
    *lead, height, width = images.shape
    flat, result = images.reshape(*lead, -1), np.empty((*lead, *places.shape[1:]), images.dtype)
    for rows in row_blocks(places.shape[1:]):
        y, x = places[0, rows].clip(0, height - 1), places[1, rows].clip(0, width - 1)
        row, column = np.floor(y), np.floor(x)
        index, down, across = row.astype(np.intp) * width + column.astype(np.intp), y - row, x - column
        a, b, c, d = (flat.take(index + step, -1, mode="clip") for step in (0, 1, width, width + 1))
        above, below = a + (b - a) * across, c + (d - c) * across
        result[..., rows, :] = above + (below - above) * down
    return result


def inner(sample: np.ndarray, pixels: int) -> np.ndarray:
    """Remove the sample's rim, where pixels also see the surroundings, and that of the frame."""
    # On a large mask, this is many times faster than SciPy's minimum filter.
    for _ in range(pixels):
        rows, sample = sample[:-2] & sample[1:-1] & sample[2:], np.zeros_like(sample)
        sample[1:-1, 1:-1] = rows[:, :-2] & rows[:, 1:-1] & rows[:, 2:]
    return sample


def extended(image: np.ndarray, known: np.ndarray | None = None) -> np.ndarray:
    """Fill each gap layer by layer with the mean of its neighbours, so that filters meet no edge."""
    known = np.isfinite(image) if known is None else known & np.isfinite(image)
    if known.all() or not known.any():
        return image if known.any() else np.zeros_like(image)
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
