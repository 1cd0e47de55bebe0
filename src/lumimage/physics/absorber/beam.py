"""The shape of the light that excites a sample."""

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.radiometry import spot_level

_LEAST_LIGHT = 1e-3
_CENTRE = 0.9
_FEWEST_ACROSS = 5
_LIKE_A_BEAM = 0.85
_LIT = 0.02


def beam_profile(image: ArrayLike) -> np.ndarray:
    """The light at each pixel as a share of that at the beam's centre, from a (y, x) picture of it.

    Speckle is smoothed over a thirtieth of the spot's width, and a NaN takes its nearest neighbour's value.

    Examples
    --------
    >>> beam_profile([[10.0, 40.0, 20.0]]).round(2).tolist()
    [[0.25, 1.0, 0.5]]
    """
    from scipy import ndimage

    image = np.asarray(image, float)
    level = spot_level(image, is_spot=True)[0]
    if not level > 0:
        raise ValueError("it holds next to no light")
    nearest = ndimage.distance_transform_edt(~np.isfinite(image), return_distances=False, return_indices=True)
    width = np.sqrt(np.count_nonzero(image > level / 2))
    smooth = ndimage.gaussian_filter(image[tuple(nearest)], width / 30, mode="nearest")
    return np.maximum(smooth / level, _LEAST_LIGHT).astype(np.float32)


def centre_weights(light: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """``1 / light`` on the pixels of the sample that get at least 90 % of its best light, and 0 elsewhere."""
    return np.where(mask & (light >= _CENTRE * min(light[mask].max(), 1)), 1 / light, 0).astype(np.float32)


def beam_in_glow(image: np.ndarray) -> float:
    """If a (y, x) picture falls off from one summit as a Gaussian beam does: its median over that summit. Else NaN.

    A gradient has no summit, and dark edges or grains are no paraboloid in the logarithm.
    """
    lit = image > _LIT * np.nanmax(image, initial=0)
    if min(lit.any(axis=0).sum(), lit.any(axis=1).sum()) < _FEWEST_ACROSS:
        return np.nan
    places, level = np.argwhere(lit), np.log(image[lit])
    y, x = (2 * (places - places.min(axis=0)) / np.ptp(places, axis=0) - 1).T
    terms = np.column_stack([np.ones_like(x), y, x, y * y, x * x, x * y])
    fit = np.linalg.lstsq(terms, level)[0]
    bend = np.array([[2 * fit[3], fit[5]], [fit[5], 2 * fit[4]]])
    strongest, weakest = np.linalg.eigvalsh(bend)
    if not (
        weakest < 0.1 * strongest < 0 and np.var(level - terms @ fit) < (1 - _LIKE_A_BEAM) * np.var(level)
    ):
        return np.nan
    if abs(np.linalg.solve(bend, fit[1:3])).max() > 1.2:
        return np.nan
    return float(np.exp(np.median(level) - (terms @ fit).max()))
