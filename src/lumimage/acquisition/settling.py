"""Telling from a run of readings whether a cell has settled."""

import numpy as np

_SIGMAS = 3.0  # A smaller change is put down to the meter's noise.
_SLOWEST_S = 60.0
"""A drift is taken to go on for at most this long. What is slower shows when the first point is taken again."""


def reading_noise(values: np.ndarray) -> float:
    """Estimate the noise of one reading from second differences, which a smooth drift hardly enters."""
    return float(np.sqrt(np.mean(np.diff(values, 2) ** 2) / 6)) if values.size > 2 else 0.0


def drift_to_come(values: np.ndarray, seconds: float) -> float:
    """Estimate how far evenly spaced readings, which took ``seconds``, have yet to move. It is 0 if they are flat.

    The means of the last three quarters are continued as an exponential decay.

    Examples
    --------
    >>> round(drift_to_come(np.exp(-np.arange(400) / 100), seconds=4.0), 2)
    0.03
    """
    size = values.size // 4
    blocks = values[-3 * size :].reshape(3, size)
    first, second = np.diff(blocks.mean(axis=1))
    sigma = reading_noise(blocks.ravel()) * np.sqrt(2 / size)
    if abs(first + second) <= _SIGMAS * sigma:
        return 0.0
    if first * second < 0:
        return float(abs(second))
    # Noise must not make the decay look faster than it is.
    earlier, later = abs(first) - sigma, abs(second) + sigma
    blocks_to_come = later / (earlier - later) if earlier > later else np.inf
    return float(abs(second) * min(blocks_to_come, 4 * _SLOWEST_S / max(seconds, 1e-9)))
