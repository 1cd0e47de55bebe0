"""The scatter of values among which there are outliers."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_MAD_PER_SIGMA = 0.6744897501960817
"""The median absolute deviation of a normal distribution is this many standard deviations."""


def robust_sigma(values: ArrayLike, axis: int | None = None, centre: float | None = None) -> Any:
    """Estimate the standard deviation from the median absolute deviation, so that outliers do not count.

    Deviations are taken from the median, or from ``centre``: give 0 for residuals and differences.
    Values that are NaN are left out. With no value at all, the result is NaN.

    Examples
    --------
    >>> round(float(robust_sigma([9.0, 10.0, 11.0, 10.0, 1000.0])), 2)
    1.48
    """
    data: Any = np.ma.masked_invalid(values, copy=False)
    if not data.count() and axis is None:
        return np.nan
    median: Any = np.ma.median if data.mask.any() else np.median
    data = data if data.mask.any() else data.data
    middle = median(data, axis=axis, keepdims=True) if centre is None else centre
    return np.ma.filled(median(abs(data - middle), axis=axis), np.nan)[()] / _MAD_PER_SIGMA
