"""Fitting ``amplitude * exp(-decay * x)`` to many noisy curves at once.

The fit matches the sum and the centre of mass of the data, which is the most likely answer under shot noise.
Unlike a straight line through logarithms it has no bias at low signal, and takes negative values.
"""

from typing import NamedTuple

import numpy as np

from lumimage.physics.absorber.spectra import dot, misfit_scale

_MOST_STEPS = 30
_SETTLED = 2e-3
"""Newton's method squares the error, so a step this small leaves one of some 1e-6."""


class Exponential(NamedTuple):
    log_amplitude: np.ndarray
    decay: np.ndarray
    centre: np.ndarray
    """The x at which the curve is best known."""
    level_variance: np.ndarray
    """Of the curve's logarithm at ``centre``."""
    decay_variance: np.ndarray
    covariance: np.ndarray


def fit_exponential(
    x: np.ndarray, y: np.ndarray, sigma: np.ndarray | None, used: np.ndarray, decay: float, free: bool
) -> Exponential:
    """Fit (sample, curve) float32 arrays in which ``y`` and ``sigma`` are 0 wherever ``used`` is False.

    ``decay`` is the fixed value, or where a free one starts. Without ``sigma``, the scatter gives the errors.
    """
    everywhere = bool(used.all())
    mask = None if everywhere else used.astype(np.float32)
    freedom = np.asarray(len(used) if everywhere else used.sum(axis=0), np.float32) - (1 + free)
    total = y.sum(axis=0)
    centre = dot(x, y) / total
    decays = np.full(total.shape, decay, np.float32)
    shape = _shape(x, decays[:1], mask)
    spread = np.full_like(total, np.inf)
    if free:
        decays, spread, shape = _match_centre(x, centre, decays, shape, mask)
    amplitude = np.where(freedom >= 1, total / shape.sum(axis=0), np.nan)
    variance, scale = _variances(
        y / amplitude, None if sigma is None else sigma / amplitude, shape, mask, freedom
    )
    scale = scale * (amplitude / total) ** 2
    level = variance.sum(axis=0)
    if not free:
        return Exponential(np.log(amplitude), decays, centre, level * scale, 0 * scale, 0 * scale)
    first, second = dot(variance, x), dot(variance, x * x)
    return Exponential(
        np.log(amplitude),
        decays,
        centre,
        level * scale,
        (second - 2 * centre * first + centre**2 * level) * scale / spread**2,
        (centre * level - first) * scale / spread,
    )


def _shape(x: np.ndarray, decays: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    shape = x * -decays
    np.exp(shape, out=shape)
    return shape if mask is None else shape * mask


def _match_centre(
    x: np.ndarray, centre: np.ndarray, decays: np.ndarray, shape: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Newton steps until the model's centre of mass is the data's. NaN where it never is."""
    square = x * x
    for _ in range(_MOST_STEPS):
        weight = shape.sum(axis=0)
        mean = dot(shape, x) / weight
        spread = dot(shape, square) / weight - mean**2
        width = np.sqrt(spread)
        step = np.clip((mean - centre) / width, -1, 1)
        decays = decays + step / width
        shape = _shape(x, decays, mask)
        moving = abs(step) > _SETTLED
        if not moving.any():
            break
    return np.where(moving, np.nan, decays), spread, shape


def _variances(
    y: np.ndarray, sigma: np.ndarray | None, shape: np.ndarray, mask: np.ndarray | None, freedom: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's variance, and a factor on those that the residuals call for. Overwrites ``y``."""
    weight = 1 / shape if mask is None else mask / np.maximum(shape, 1e-30)
    y -= shape
    y *= y
    scatter = dot(y, weight) / freedom
    if sigma is None:
        return shape, scatter
    sigma *= sigma
    return sigma, misfit_scale(scatter * (freedom + 1) / dot(sigma, weight), freedom)
