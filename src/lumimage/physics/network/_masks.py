"""Small operations on masks and images. ``axis`` is the one along which a line runs."""

import numpy as np
from scipy import ndimage

AROUND = np.ones((3, 3), bool)


def run_labels(mask: np.ndarray, axis: int) -> np.ndarray:
    """A number for each unbroken run of true elements."""
    structure = np.zeros((3, 3), bool)
    structure[(slice(None), 1) if axis == 0 else (1, slice(None))] = True
    return ndimage.label(mask, structure)[0]


def run_lengths(mask: np.ndarray, axis: int) -> np.ndarray:
    """For each true element, the length of the unbroken run that it is part of."""
    labels = run_labels(mask, axis)
    return np.bincount(labels.ravel())[labels] * mask


def grown(mask: np.ndarray, reach: int = 1, axis: int | None = None) -> np.ndarray:
    return ndimage.maximum_filter(
        mask, 2 * reach + 1, mode="constant", axes=axis if axis is None else (axis,)
    )


def rim(mask: np.ndarray) -> np.ndarray:
    """The outermost elements."""
    return mask & ~ndimage.minimum_filter(mask, 3, mode="constant")


def bridged(mask: np.ndarray, axis: int, gap: int) -> np.ndarray:
    """With gaps of up to that length filled, where the mask lies on both sides."""
    before = np.maximum.accumulate(mask, axis)
    after = np.flip(np.maximum.accumulate(np.flip(mask, axis), axis), axis)
    return mask | (before & after & (run_lengths(~mask, axis) <= gap))


def touching(mask: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """The connected pieces of the mask that hold a seed."""
    labels = ndimage.label(mask, AROUND)[0]
    return np.isin(labels, labels[seeds & mask])


def pieces(mask: np.ndarray, diagonal: bool = True) -> list[np.ndarray]:
    """The flat indices of each connected piece."""
    labels = ndimage.label(mask, AROUND if diagonal else None)[0]
    return [index for (index,) in ndimage.value_indices(labels.ravel(), ignore_value=0).values()]


def filled(image: np.ndarray) -> np.ndarray:
    """With the nearest value in place of each NaN."""
    unknown = ~np.isfinite(image)
    if not unknown.any() or unknown.all():
        return image
    return image[tuple(ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True))]


def spread(values: np.ndarray) -> float:
    """The standard deviation, from the median deviation, so that outliers do not count."""
    return 1.4826 * float(np.median(abs(values - np.median(values)))) if values.size else 0.0


def median_along(image: np.ndarray, axis: int, length: int) -> np.ndarray:
    # SciPy's running median is many times faster on a single long row.
    rows = np.pad(np.moveaxis(image, axis, 1), ((0, 0), (length // 2,) * 2), "reflect")
    median = ndimage.median_filter(rows.ravel(), length).reshape(rows.shape)
    return np.moveaxis(median[:, length // 2 : -(length // 2)], 1, axis)
