"""Morphology of masks and lines. ``axis`` is the axis along which a line runs."""

import numpy as np
from scipy import ndimage

_EIGHT_NEIGHBOURS = np.ones((3, 3), bool)


def run_labels(mask: np.ndarray, axis: int) -> np.ndarray:
    """Label each unbroken run of true elements along the axis."""
    structure = np.zeros((3, 3), bool)
    structure[(slice(None), 1) if axis == 0 else (1, slice(None))] = True
    return ndimage.label(mask, structure)[0]


def run_lengths(mask: np.ndarray, axis: int) -> np.ndarray:
    """Give each true element the length of the unbroken run that it is part of."""
    labels = run_labels(mask, axis)
    return np.bincount(labels.ravel())[labels] * mask


def dilate(mask: np.ndarray, reach: int = 1, axis: int | None = None) -> np.ndarray:
    axes = None if axis is None else (axis,)
    return ndimage.maximum_filter(mask, 2 * reach + 1, mode="constant", axes=axes)


def rim(mask: np.ndarray) -> np.ndarray:
    """Select the outermost elements of the mask."""
    return mask & ~ndimage.minimum_filter(mask, 3, mode="constant")


def close_gaps(mask: np.ndarray, axis: int, gap: int) -> np.ndarray:
    """Fill each gap of up to ``gap`` elements that has the mask on both sides."""
    before = np.maximum.accumulate(mask, axis)
    after = np.flip(np.maximum.accumulate(np.flip(mask, axis), axis), axis)
    return mask | (before & after & (run_lengths(~mask, axis) <= gap))


def components_with(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """Select the connected components of the mask that hold a seed."""
    labels = ndimage.label(mask, _EIGHT_NEIGHBOURS)[0]
    return np.isin(labels, labels[seeds & mask])


def components(mask: np.ndarray, diagonal: bool = True) -> list[np.ndarray]:
    """List the flat indices of each connected component."""
    labels = ndimage.label(mask, _EIGHT_NEIGHBOURS if diagonal else None)[0]
    return [index for (index,) in ndimage.value_indices(labels.ravel(), ignore_value=0).values()]


def median_along(image: np.ndarray, axis: int, length: int) -> np.ndarray:
    # SciPy's running median is many times faster on a single long row.
    rows = np.pad(np.moveaxis(image, axis, 1), ((0, 0), (length // 2,) * 2), "reflect")
    median = ndimage.median_filter(rows.ravel(), length).reshape(rows.shape)
    return np.moveaxis(median[:, length // 2 : -(length // 2)], 1, axis)
