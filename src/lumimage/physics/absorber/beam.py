"""The shape of the light that excites a sample."""

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.radiometry import spot_level
from lumimage.physics.images import fill_nearest

_LEAST_LIGHT = 1e-3  # The profile is held above this share of its centre, since it is divided by.
_CENTRE = 0.9  # Light within 10 % of the brightest moves the QFLS by under 3 meV.
_FEWEST_ACROSS = 5  # With fewer pixels a side, a paraboloid fits nearly anything.
_LIKE_A_BEAM = 0.85  # A beam's paraboloid is assumed to explain this share of the variance (R²).
_LIT = 0.02  # Pixels under this share of the brightest are taken as background.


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
    width = np.sqrt(np.count_nonzero(image > level / 2))
    smooth = ndimage.gaussian_filter(fill_nearest(image), width / 30, mode="nearest")
    return np.maximum(smooth / level, _LEAST_LIGHT).astype(np.float32)


def centre_weights(light: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """``1 / light`` on the pixels of the sample that get at least 90 % of its best light, and 0 elsewhere."""
    return np.where(mask & (light >= _CENTRE * min(light[mask].max(), 1)), 1 / light, 0).astype(np.float32)


def beam_in_glow(image: np.ndarray) -> float:
    """Return a (y, x) picture's median over its maximum if it has the shape of a Gaussian beam, and else NaN.

    A gradient has no maximum, and dark edges or grains are no paraboloid in the logarithm.
    """
    lit = image > _LIT * np.nanmax(image, initial=0)
    if min(lit.any(axis=0).sum(), lit.any(axis=1).sum()) < _FEWEST_ACROSS:
        return np.nan
    places, level = np.argwhere(lit), np.log(image[lit])
    y, x = (2 * (places - places.min(axis=0)) / np.ptp(places, axis=0) - 1).T
    terms = np.column_stack([np.ones_like(x), y, x, y * y, x * x, x * y])
    fit = np.linalg.lstsq(terms, level)[0]
    hessian = np.array([[2 * fit[3], fit[5]], [fit[5], 2 * fit[4]]])
    strongest, weakest = np.linalg.eigvalsh(hessian)
    # A beam curves down along both axes, within a factor of ten, and has its centre in or near the picture.
    fits = np.var(level - terms @ fit) < (1 - _LIKE_A_BEAM) * np.var(level)
    if not (fits and weakest < 0.1 * strongest < 0) or abs(np.linalg.solve(hessian, fit[1:3])).max() > 1.2:
        return np.nan
    return float(np.exp(np.median(level) - (terms @ fit).max()))
