"""Tells the glow round a sample from a dim part of the sample."""

import numpy as np

_ENCLOSED = 0.75
_LEAST_STEP = 1.8
_LEAST_FADING = 1.15


def is_glow(image: np.ndarray, outer: np.ndarray, inner: np.ndarray, is_module: bool) -> bool:
    """Whether the dim layer between two outlines belongs to the surroundings.

    Glow lies on all sides of the sample, behind a step, and fades outwards or runs on to the picture's border.
    A cracked-off piece lies on one side, a resistive part has no step, and a ring of weak cells ends at an edge.
    """
    from scipy.ndimage import distance_transform_cdt

    if inner.all():
        return False
    distance = distance_transform_cdt(~inner) - distance_transform_cdt(inner)
    width = max(3, max(image.shape) // 80)
    inside, beside, beyond = (abs(distance - steps * width) <= 1 for steps in (-1, 1, 3))
    if not inside.any() or np.count_nonzero(beside & outer) <= _ENCLOSED * np.count_nonzero(beside):
        return False
    high, low = np.median(image[inside]), np.median(image[beside])
    lower = np.median(image[beyond & outer]) if (beyond & outer).any() else low
    # A spot of light falls as steeply further out, and an edge does not.
    if high < _LEAST_STEP * low or high * lower**2 < low**3:
        return False
    layer = outer & (distance >= width)
    if not layer.any():
        return False
    near = distance[layer] <= np.median(distance[layer])
    fades = not near.all() and np.median(image[layer][near]) > _LEAST_FADING * np.median(image[layer][~near])
    return bool(fades or reaches_border(outer) or (not is_module and outer.mean() > 0.85))


def reaches_border(outline: np.ndarray) -> bool:
    """Whether the picture's border, and no edge, ends it for the most part."""
    return bool(np.concatenate([outline[0], outline[-1], outline[:, 0], outline[:, -1]]).mean() > 0.5)
