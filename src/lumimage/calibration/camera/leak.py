"""Excitation light that reaches the camera through the filter."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Leak:
    """What the blank frames show, before the flat field."""

    rate: np.ndarray
    """The leak in counts per second at one sun; NaN where every blank is saturated."""
    variance: np.ndarray
    """The variance of ``rate`` without that of the darks, which ``Camera.floor`` counts."""
    typical_rate: float
    typical_variance: float
    suns: float
    """The mean light level of the blank frames."""

    def at(self, pixels: Any) -> "Leak":
        return replace(self, rate=self.rate[pixels], variance=self.variance[pixels])

    def added_variance(
        self, dose: float, gain: float | None, rows: slice | None = None, used: np.ndarray | float = 1.0
    ) -> np.ndarray | float:
        """Give the variance that the leak's shot noise and the blanks add, in ``rows`` or at a typical pixel.

        ``dose`` is suns times seconds, and ``used`` is the share of it that was not clipped at each pixel.
        """
        rate = self.typical_rate if rows is None else self.rate[rows]
        variance = self.typical_variance if rows is None else self.variance[rows]
        return np.clip(rate, 0, np.inf) * (dose / (gain or 1.0) / used) + variance * dose**2


def subtract_leak(signal: ArrayLike, blank: ArrayLike, suns: float, blank_suns: float = 1.0) -> np.ndarray:
    """Take the leaked excitation light out of a frame: ``S = S_seen - blank * suns / blank_suns``.

    Parameters
    ----------
    signal, blank
        Counts per second, as ``correct_frame`` gives them. The blank shows a stand-in that does not glow.
    suns, blank_suns
        The light level of each.

    Returns
    -------
    numpy.ndarray
        Counts per second, float32.

    Examples
    --------
    >>> subtract_leak([130.0, 90.0], [60.0, 40.0], suns=0.5).tolist()
    [100.0, 70.0]
    """
    if not blank_suns > 0:
        raise ValueError(f"A blank needs a light level above 0, not {blank_suns}.")
    return np.subtract(signal, np.multiply(blank, suns / blank_suns), dtype=np.float32)
