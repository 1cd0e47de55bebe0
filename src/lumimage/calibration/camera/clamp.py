"""A black level at or below zero, which cuts off the lower part of the noise and of every faint signal."""

from dataclasses import dataclass

import numpy as np

from lumimage.model.frames import Frame

_FEWEST_ZEROS = 0.03  # A smaller share of zeros lifts the mean by under 1 % of the noise.
_FEWEST_IN_TAIL = 20  # Fewer values above zero give no width.
_LEAST_NOISE = 0.6  # Narrower noise, in steps of the converter, is that of counted photons or of rounding.
_WINDOW = 7  # The side of a square whose share of zeros is known to 7 %.
_TAIL_ERROR = 0.25
"""Read noise is not quite Gaussian, so what is inferred from its tail is assumed to be off by this share."""
_OUT_OF_SIGHT = 4.0  # With no tail left, the level lies at least about this many sigma below zero.


@dataclass(frozen=True)
class Clamp:
    """What a dark frame would read if it could go below zero, in counts."""

    level: float
    sigma: float
    error: float
    """One standard deviation of ``level``."""
    edge: float = 0.5
    """Values below this read as zero."""
    measured: bool = True
    """False if the darks hold next to nothing but zeros, so that ``level`` is only a bound."""

    def restore(self, raw: np.ndarray) -> np.ndarray:
        """Replace each zero by the mean of what it may stand for, as the share of zeros around it tells."""
        from scipy.ndimage import maximum_filter, uniform_filter
        from scipy.special import ndtr, ndtri

        counts, zero = raw.astype(np.float32), raw == 0
        if not zero.any():
            return counts
        share, in_dark = (
            uniform_filter(zero.astype(np.float32), _WINDOW),
            ndtr((self.edge - self.level) / self.sigma),
        )
        # A pixel counts as unlit if any square that holds it looks like a dark. This keeps edges sharp.
        unlit = maximum_filter(share, _WINDOW)[zero] >= in_dark - np.sqrt(in_dark * (1 - in_dark)) / _WINDOW
        below = np.where(unlit, in_dark, share[zero].clip(1e-3, in_dark)).clip(max=1 - 1e-12)
        z = ndtri(below)
        counts[zero] = self.edge - self.sigma * (z + np.exp(-z * z / 2) / np.sqrt(2 * np.pi) / below)
        return counts


def can_clamp(frame: Frame) -> bool:
    """Tell whether the frame holds the camera's own counts, so that its zeros can be counted."""
    return frame.averaged == 1 and not frame.source.linearized and frame.source.unit is None


def find_clamp(values: np.ndarray, read_noise: float | None = None) -> Clamp | None:
    """Fit a normal distribution that is cut off at zero to dark values; None if they are not cut off.

    ``read_noise``, in counts, is what the settings state. Only it tells a dark of zeros from a camera with no noise.
    """
    from scipy.special import ndtri

    values = values[np.isfinite(values)]
    tail = values[values > 0]
    if not values.size or values.min() < 0 or tail.size > (1 - _FEWEST_ZEROS) * values.size:
        return None
    if read_noise is not None and read_noise < _LEAST_NOISE / 2:
        return None
    if tail.size >= _FEWEST_IN_TAIL:
        # Hot pixels and cosmic rays are no part of the tail.
        values = values[values <= 8 * np.median(tail)]
        tail = values[values > 0]
        step = float(np.gcd.reduce(tail.astype(np.int64))) if (tail == np.rint(tail)).all() else 0.0
        # Zeros far below all other values are padding or dead pixels.
        if np.quantile(tail, 0.05) > max(step, np.median(tail) / 2) and tail.size > values.size / 20:
            return None
        edges = np.unique([0, *np.quantile(tail, [0.2, 0.4, 0.6, 0.8], method="lower")]) + step / 2
        shares = np.array([np.mean(values <= edge) for edge in edges])
        edges, shares = edges[shares < 1], shares[shares < 1]
        if edges.size > 1 and tail.size > 0.003 * values.size:
            sigma, level = map(float, np.polyfit(ndtri(shares), edges, 1))
            is_poisson = read_noise is None and abs(values.var() - step * values.mean()) < 0.15 * values.var()
            if sigma < (1 if is_poisson else _LEAST_NOISE) * step:
                return None
            lift = float(np.minimum(values, edges[-1] + 3 * sigma).mean()) - level
            error = np.hypot(_TAIL_ERROR * lift, (sigma + 2 * abs(lift)) / np.sqrt(tail.size))
            return Clamp(level, sigma, float(error), step / 2)
    if read_noise is None or read_noise < _LEAST_NOISE:
        return None
    return Clamp(-_OUT_OF_SIGHT * read_noise, read_noise, _OUT_OF_SIGHT * read_noise, measured=False)
