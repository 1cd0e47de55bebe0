"""The noise of any function by numerical differentiation, against which variance formulas are tested."""

import numpy as np


def first_order_sigma(function, values, variances, step=1e-6):
    """Move each of the independent ``values`` in turn by a relative step, and add the effects in squares."""
    values, total = np.asarray(values, float), 0.0
    for index, variance in enumerate(variances):
        change = np.zeros_like(values)
        change[index] = step * values[index]
        slope = (np.asarray(function(values + change)) - function(values - change)) / (2 * change[index])
        total = total + slope**2 * variance
    return np.sqrt(total)
