"""Turning the 2 x 2 colour mosaic of a sensor into one picture.

Luminescence has one spectrum, so each colour of pixel sees the same picture with a sensitivity of its own.
"""

import math
from pathlib import Path

import numpy as np

from lumimage.errors import InputError

_SAMPLES = 20_000
_LEAST_IMBALANCE = 0.01
"""A weaker pattern moves the voltage by under 0.3 mV."""
_SIGNIFICANT = 5
"""A pattern must exceed this many standard errors of the medians."""
_FAINTEST_COUNTS = 16
_NOISIEST = 0.3
_WEAKEST = 0.1
"""A colour with less than this share of the mean sensitivity would be mostly noise."""


def summed(values: np.ndarray) -> np.ndarray:
    """The sum of each 2 x 2 block."""
    height, width = (size // 2 * 2 for size in values.shape)
    return sum(values[y:height:2, x:width:2].astype(np.int32) for y, x in np.ndindex(2, 2))  # type: ignore[return-value]


def balanced(path: Path, counts: np.ndarray, clipped: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Scale each colour to the mean sensitivity, which keeps the sum. A frame with no pattern is kept."""
    ratios = [_ratios(counts, clipped, y, x) for y, x in np.ndindex(2, 2)]
    if min(map(len, ratios)) < 16:
        return counts
    medians = np.array([np.median(one) for one in ratios])
    spreads = np.array([np.median(abs(one - middle)) for one, middle in zip(ratios, medians, strict=True)])
    # In a dark frame, a pattern is a flaw of the black level and says nothing of sensitivity.
    if spreads.mean() > _NOISIEST:
        return counts
    noise = 2 * spreads.max() / math.sqrt(min(map(len, ratios)))
    alike = colours.reshape(-1, 1) == colours.reshape(1, -1)
    # The two greens differ only by the sample's own fine structure, such as fingers.
    structure = abs(medians[:, None] - medians)[alike].max()
    if np.ptp(medians) <= max(_LEAST_IMBALANCE, _SIGNIFICANT * noise, 2 * structure) or medians.mean() <= 0:
        return counts
    sensitivity = alike @ medians / alike.sum(axis=1) / medians.mean()
    if sensitivity.min() < _WEAKEST:
        raise InputError(
            f"{path}: the pixels of one colour see next to nothing of this light, so they cannot be scaled to match "
            'the others. Set frames.mosaic = "sum", which adds up each 2 x 2 block.'
        )
    for (y, x), share in zip(np.ndindex(2, 2), sensitivity, strict=True):
        counts[y::2, x::2] = np.rint(counts[y::2, x::2] * np.float32(1 / share))
    return counts


def _ratios(counts: np.ndarray, clipped: np.ndarray, y: int, x: int) -> np.ndarray:
    """Bright pixels of one place in the block, over a mean round them in which each place has equal weight."""
    step = 2 * max(1, math.isqrt(counts.size // (4 * _SAMPLES)))
    rows, columns = (
        np.arange(2 + start, size - 1, step) for start, size in zip((y, x), counts.shape, strict=True)
    )
    around, spoiled = np.zeros((len(rows), len(columns))), np.zeros((len(rows), len(columns)), bool)
    for down, across in np.ndindex(3, 3):
        picked = np.ix_(rows + down - 1, columns + across - 1)
        around += counts[picked] * (2 - abs(down - 1)) * (2 - abs(across - 1)) / 16
        spoiled |= clipped[picked]
    if spoiled.all():
        return np.empty(0)
    bright = ~spoiled & (around > max(0.25 * np.percentile(around[~spoiled], 99.5), _FAINTEST_COUNTS))
    return counts[np.ix_(rows, columns)][bright] / around[bright]
