"""Operations on images in which NaN marks a pixel with no value."""

from collections.abc import Sequence

import numpy as np

_NARROW_BIN = 8  # Up to this width, adding whole columns is faster than summing bin by bin.


def bin_mean(image: np.ndarray, factor: int | Sequence[int]) -> np.ndarray:
    """Average the finite pixels in bins of ``factor`` pixels a side, or of (rows, columns) pixels.

    The last bins of each axis may be smaller. A bin with no finite pixel is NaN.

    Examples
    --------
    >>> bin_mean(np.array([[1.0, 3.0, 7.0], [np.nan, 2.0, 9.0]]), 2)
    array([[2., 8.]])
    """
    rows, columns = (int(size) for size in np.broadcast_to(factor, 2))
    dtype = np.result_type(image.dtype, np.float32)
    total = np.zeros((-(-image.shape[0] // rows), image.shape[1]), dtype)
    count = np.zeros(total.shape, np.min_scalar_type(rows))
    # Adding whole rows first needs no copy of the full image.
    for start in range(rows):
        part = image[start::rows]
        finite, summed = np.isfinite(part), total[: len(part)]
        np.add(summed, part, out=summed, where=True if finite.all() else finite)
        count[: len(part)] += finite.view(np.uint8)
    with np.errstate(invalid="ignore"):
        return _column_sums(total, columns, dtype) / _column_sums(count, columns, dtype)


def _column_sums(values: np.ndarray, columns: int, dtype: np.dtype) -> np.ndarray:
    if columns > _NARROW_BIN:
        return np.add.reduceat(values, np.arange(0, values.shape[1], columns), axis=1, dtype=dtype)
    sums = values[:, ::columns].astype(dtype)
    for start in range(1, columns):
        part = values[:, start::columns]
        sums[:, : part.shape[1]] += part
    return sums


def bounding_box(mask: np.ndarray) -> tuple[slice, slice]:
    """Give the rows and the columns that hold all the True pixels of a mask, or the whole of an empty one."""
    rows, columns = (
        slice(int(used.argmax()), used.size - int(np.flip(used).argmax()))
        for used in (mask.any(1), mask.any(0))
    )
    return rows, columns


def fill_nearest(image: np.ndarray) -> np.ndarray:
    """Put the nearest finite value in place of each NaN. An image with none or only those is returned as is."""
    from scipy.ndimage import distance_transform_edt

    unknown = ~np.isfinite(image)
    if not unknown.any() or unknown.all():
        return image
    return image[tuple(distance_transform_edt(unknown, return_distances=False, return_indices=True))]
