"""Fitting ``amplitude * exp(-decay * x)`` to many noisy curves at once.

The fit matches the sum and the centre of mass of the data, which is the most likely answer under shot noise.
Unlike a straight line through logarithms it has no bias at low signal, and takes negative values.
"""

from typing import NamedTuple

import numpy as np

from lumimage.physics.absorber.spectra import dot, variance_scale

_MOST_STEPS = 30
_TOLERANCE = 2e-3
"""Newton's method squares the error, so a step this small leaves one of some 1e-6."""


class Exponential(NamedTuple):
    log_amplitude: np.ndarray
    decay: np.ndarray
    centre: np.ndarray  # The curve is best known at this x, the data's centre of mass.
    level_variance: np.ndarray  # The level is the curve's logarithm at ``centre``.
    decay_variance: np.ndarray
    covariance: np.ndarray  # This is the covariance of the level and the decay.


def fit_exponential(
    x: np.ndarray, y: np.ndarray, sigma: np.ndarray | None, used: np.ndarray, decay: float, free: bool
) -> Exponential:
    """Fit (sample, curve) float32 arrays in which ``y`` and ``sigma`` are 0 wherever ``used`` is False.

    ``decay`` is the fixed value, or where a free one starts. Without ``sigma``, the scatter gives the errors.
    """
    mask = None if used.all() else used.astype(np.float32)
    count = np.asarray(len(used) if mask is None else used.sum(axis=0), np.float32)
    dof = count - (1 + free)
    total = y.sum(axis=0)
    centre = dot(x, y) / total
    decays = np.full(total.shape, decay, np.float32)
    shape = _shape(x, decays[:1], mask)
    x_variance = np.full_like(total, np.inf)
    if free:
        decays, x_variance, shape = _match_centre(x, centre, decays, shape, mask)
    amplitude = np.where(dof >= 1, total / shape.sum(axis=0), np.nan)
    weight = 1 / shape if mask is None else mask / shape.clip(1e-30, np.inf)
    # Without sigma, each variance is taken as proportional to the model, as shot noise is.
    variance, scale = shape, dot(np.square(y / amplitude - shape), weight) / dof
    if sigma is not None:
        variance = np.square(sigma / amplitude)
        scale = variance_scale(scale * count / dot(variance, weight), dof)
    scale = scale * (amplitude / total) ** 2
    level, decay_variance, covariance = variance.sum(axis=0), 0 * scale, 0 * scale
    if free:
        first, second = dot(variance, x), dot(variance, x * x)
        decay_variance = (second - 2 * centre * first + centre**2 * level) * scale / x_variance**2
        covariance = (centre * level - first) * scale / x_variance
    return Exponential(np.log(amplitude), decays, centre, level * scale, decay_variance, covariance)


def _shape(x: np.ndarray, decays: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    shape = x * -decays
    np.exp(shape, out=shape)
    return shape if mask is None else shape * mask


def _match_centre(
    x: np.ndarray, centre: np.ndarray, decays: np.ndarray, shape: np.ndarray, mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take Newton steps until the model's centre of mass is the data's. The decay is NaN where that fails."""
    square = x * x
    for _ in range(_MOST_STEPS):
        weight = shape.sum(axis=0)
        mean = dot(shape, x) / weight
        x_variance = dot(shape, square) / weight - mean**2
        width = np.sqrt(x_variance)
        step = np.clip((mean - centre) / width, -1, 1)
        decays = decays + step / width
        shape = _shape(x, decays, mask)
        moving = abs(step) > _TOLERANCE
        if not moving.any():
            break
    return np.where(moving, np.nan, decays), x_variance, shape
