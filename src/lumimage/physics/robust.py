"""Estimates from many values, among which there may be outliers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

SMALL_PRODUCT = 1 << 18  # For more multiplications at once, OpenBLAS starts threads that hold up our own.
_MAD_PER_SIGMA = 0.6744897501960817
"""The median absolute deviation of a normal distribution is this many standard deviations."""


def quantile(values: np.ndarray, share: float, axis: int | None = None) -> Any:
    """Give what ``np.nanquantile`` gives, many times as fast along a short axis. With no value, it is NaN.

    Examples
    --------
    >>> quantile(np.array([[1.0, 4.0, np.nan], [3.0, 1.0, 2.0]]), 0.5, axis=1)
    array([2.5, 2. ])
    """
    ordered = np.sort(values.ravel() if axis is None else np.moveaxis(values, axis, -1))
    *shape, size = ordered.shape
    if not size:
        return np.full(shape, np.nan)[()]
    # NaN is sorted to the end.
    last = size - 1 - np.isnan(ordered).sum(axis=-1) if np.isnan(ordered[..., -1]).any() else size - 1
    place, starts = share * np.maximum(last, 0), np.arange(0, ordered.size, size).reshape(shape)
    low, high = (ordered.take(starts + end(place).astype(int)) for end in (np.floor, np.ceil))
    return low + (high - low) * np.asarray(place % 1, np.result_type(values.dtype, np.float32))


def robust_sigma(values: ArrayLike, axis: int | None = None, centre: float | None = None) -> Any:
    """Estimate the standard deviation from the median absolute deviation, so that outliers do not count.

    Deviations are taken from the median, or from ``centre``: give 0 for residuals and differences.
    Values that are NaN are left out. With no value at all, the result is NaN.

    Examples
    --------
    >>> round(float(robust_sigma([9.0, 10.0, 11.0, 10.0, 1000.0])), 2)
    1.48
    """
    data = np.asarray(values)
    data = np.where(np.isfinite(data), data, np.nan)
    middle = quantile(data, 0.5, axis) if centre is None else centre
    middle = middle if axis is None or centre is not None else np.expand_dims(middle, axis)
    return quantile(abs(data - middle), 0.5, axis) / _MAD_PER_SIGMA


def non_negative_fit(rows: np.ndarray) -> np.ndarray:
    """Fit the last of a few long rows as a sum of the others, by least squares with no negative coefficient.

    Examples
    --------
    >>> non_negative_fit(np.array([[1.0, 1, 1], [0, 1, 2], [3, 2, 1]])).round(6)
    array([2., 0.])
    """
    from scipy.optimize import nnls

    # Any square root of the rows' products poses the same problem, in far fewer equations.
    parts = np.array_split(rows, 1 + rows.size * len(rows) // SMALL_PRODUCT, axis=1)
    products = np.sum([part @ part.T for part in parts], axis=0)
    sizes = np.sqrt(products.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
    # Rounding must not give a row of zeros anything to fit with.
    root = (vectors * np.sqrt(values.clip(min=0))).T * (products.diagonal() > 0)
    return nnls(root[:, :-1], root[:, -1], maxiter=100 * len(rows))[0] * sizes[-1] / sizes[:-1]
