"""Cache-sized pieces of an image. In-place NumPy on these is several times as fast as on the whole."""

import math
from collections.abc import Iterator

import numpy as np

BLOCK_PIXELS = 1 << 17


def block_rows(shape: tuple[int, ...]) -> int:
    return max(1, BLOCK_PIXELS // max(1, math.prod(shape[1:])))


def row_blocks(shape: tuple[int, ...]) -> Iterator[slice]:
    """Yield slices that cut the first axis into cache-sized blocks."""
    step = block_rows(shape)
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))


def nan_unless(keep: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Copy the values, with NaN unless ``keep``. On a speckled mask, ``np.where`` is several times slower."""
    factor = np.asarray(keep).astype(np.float32)
    with np.errstate(invalid="ignore"):
        return values * np.divide(factor, factor, out=factor)


def zero_unless(keep: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Copy float values, with 0 unless ``keep``. As integers, NaN and infinity times 0 give 0 too."""
    return (values.view(f"i{values.itemsize}") * keep).view(values.dtype)
