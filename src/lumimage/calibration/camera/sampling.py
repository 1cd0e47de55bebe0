"""Reading a few rows of a frame or a cube."""

from itertools import accumulate, pairwise

import numpy as np

from lumimage.compute.lazy import row_chunks
from lumimage.model.frames import Frame

_SURVEY_VALUES = 1 << 17  # So many values give a variance to 0.4 %, and are read at once.
_SURVEY_ROWS = 8  # No more rows of a cube are read, for speed.


def read_block(frame: Frame, rows: slice) -> np.ndarray:
    """Read (rows, x, band) in the file's order. An image has one band, and a single spectrum serves every row."""
    block = frame.read(slice(None) if frame.source.shape[0] == 1 else rows)
    return block if block.ndim == 3 else block[..., np.newaxis]


def survey_rows(shape: tuple[int, ...]) -> slice:
    """Choose a few rows in the middle, for statistics."""
    count = int(np.clip(_SURVEY_VALUES // np.prod(shape[1:]), 1, _SURVEY_ROWS if len(shape) > 2 else 64))
    count = min(count, max(shape[0] // 4, 1)) if shape[1] > 1 else count
    start = max((shape[0] - count) // 2, 0)
    return slice(start, min(start + count, shape[0]))


def flattened(block: np.ndarray) -> np.ndarray:
    """Turn a block into (rows, x) if it has one band, and else into (pixel, band)."""
    return block[..., 0] if block.shape[-1] == 1 else block.reshape(-1, block.shape[-1])


def row_bands(shape: tuple[int, ...], height: int | None) -> list[slice]:
    """Cut the rows into the slices that ``row_chunks`` gives the heights of."""
    return [slice(*edges) for edges in pairwise([0, *accumulate(row_chunks(shape, height))])]
