"""Finds the pixels that show the sample."""

import numpy as np
import scipy

from lumimage.physics.images import fill_nearest

_WORKING_SIZE = 384
# The thresholds below are assumptions about how a sample and its glow look. None follows from the noise.
_HALF_BIN = np.log(1.25)  # The histogram counts the pixels within this factor of each brightness.
_DEEP_VALLEY = 0.2  # A valley holds at most this share of the lower of the peaks beside it.
_EDGE_HEIGHT = 0.48  # A blurred edge lies at about half the height of what is beside it.
_SPECK_SHARE = 0.02  # A piece with less than this share of the largest one's area is dropped.
_LEAST_GLOW = 0.03  # A glow covers at least this share of the area,
_BRIGHTEST_GLOW = 0.5  # has at most this share of the sample's brightness,
_ENCLOSED = 0.75  # runs round this share of the sample's edge,
_LEAST_STEP = 1.8  # is darker by this factor across that edge,
_LEAST_FADING = 1.15  # and fades by this factor from its inner half to its outer half.
_HOT_SPOT_SHARE = 0.08  # A bright part with less of the area is a hot spot, and gets no outline.
_FAINTEST_STEP = (
    1.4  # A dead part still scatters light, and so stands out by this factor from its surroundings.
)
_UPHILL = 1.1  # A pixel that is this much brighter than a neighbour on the sample is on it too.
_FAINT = 0.05  # A layer with less than this share of the sample's brightness may be background.


def sample_mask(
    image: np.ndarray, noise: float = 0.0, is_module: bool = False, background_share: float = 0.2
) -> np.ndarray:
    """Find the sample in one bright, background-free image.

    The sample is what an edge sets off from darker surroundings; with no such edge it fills the picture.
    A glow round it belongs to the surroundings. Each piece gets its convex outline and a module one
    four-sided outline, so that shunts, cracks and dark cells stay inside.

    Parameters
    ----------
    image : ndarray
        (y, x), in any unit that is proportional to light.
    noise : float
        Standard deviation of one dark pixel, in the same unit.
    is_module : bool
        Whether the pieces are the cells of one module.
    background_share : float
        Surroundings brighter than this share of the sample count as a dim part of it, unless they enclose it.

    Returns
    -------
    ndarray of bool
        True on the sample.

    Examples
    --------
    >>> image = np.zeros((40, 40))
    >>> image[10:30, 10:30] = 1000
    >>> int(sample_mask(image).sum())
    400
    """
    factor = -(-max(image.shape) // _WORKING_SIZE)
    if min(image.shape) < 8 * factor:
        return np.ones(image.shape, bool)
    found = _find(_reduced(image, factor), noise / min(factor, 2), is_module, background_share)
    if found is None:
        return np.ones(image.shape, bool)

    outline, edge_level = found
    if factor == 1:
        return outline
    core = scipy.ndimage.binary_erosion(outline, np.ones((3, 3)), border_value=1)
    rim = scipy.ndimage.binary_dilation(outline, np.ones((3, 3)))
    level = np.where(core, -np.inf, np.where(rim, edge_level, np.inf)).astype(np.float32)
    level = level.repeat(factor, 1)[:, : image.shape[1]]
    mask, certain = np.empty(image.shape, bool), level == -np.inf
    for start in range(factor):
        rows = image[start::factor]
        mask[start::factor] = (rows > level[: len(rows)]) | certain[: len(rows)]
    return mask


def _reduced(image: np.ndarray, factor: int) -> np.ndarray:
    """Average up to four pixels of each bin, which is quicker than all, and fill each NaN from its neighbours."""
    starts = {0} if factor == 1 else {factor // 4, 3 * factor // 4}
    rows, columns = (np.arange(0, size, factor) for size in image.shape)
    picks = [
        image[(rows + dy).clip(max=image.shape[0] - 1)][:, (columns + dx).clip(max=image.shape[1] - 1)]
        for dy in starts
        for dx in starts
    ]
    finite = np.isfinite(picks)
    count = finite.sum(axis=0)
    small = np.where(finite, picks, 0).sum(axis=0) / np.where(count, count, np.nan)
    return np.nan_to_num(fill_nearest(small.astype(np.float32)))


def _find(
    small: np.ndarray, noise: float, is_module: bool, background_share: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return the outline, and for each place the brightness at which its edge was drawn."""
    found, outer = None, np.ones(small.shape, bool)
    valleys = _valleys(small, noise)
    for threshold in [*valleys, _otsu_threshold(small)]:
        values = small[outer]
        below, above = values[values <= threshold], values[values > threshold]
        if not (below.size and above.size):
            continue
        dim, bright = np.median(below), np.median(above)
        is_dark = dim <= background_share * bright
        outermost = found is None and threshold in valleys and is_dark
        if not outermost and (dim > _BRIGHTEST_GLOW * bright or below.size < _LEAST_GLOW * values.size):
            continue
        is_speck = above.size < _HOT_SPOT_SHARE * values.size
        if is_speck and not (is_dark and threshold in valleys and _border_share(outer) > 0.5):
            continue
        inner, edge_level = _outline_above(small, threshold, is_module)
        if not inner.any() or not (is_dark or _border_share(inner) == 0):
            continue
        if found is None and is_dark and not is_module and threshold not in valleys:
            # With no valley, the threshold runs through the sample's own dim parts, so its sharp edges must decide.
            whole, level = _outline_along_edges(small, inner, noise)
            if whole is not None:
                return whole, level
        if outermost or _is_background(small, outer, inner) or _is_glow(small, outer, inner, is_module):
            found, outer = (inner, edge_level), inner
    return found


def _outline_above(small: np.ndarray, threshold: float, is_module: bool) -> tuple[np.ndarray, np.ndarray]:
    # The height of a lone bright pixel would cut into the edge beside it.
    small = scipy.ndimage.grey_opening(small, size=(2, 2))
    reach = 2 * max(3, max(small.shape) // 48) + 1
    edge_level = np.maximum(_EDGE_HEIGHT * scipy.ndimage.maximum_filter(small, reach), threshold)
    return _outline(_grown_uphill(small > edge_level, small), is_module), edge_level


def _outline_along_edges(
    small: np.ndarray, bright: np.ndarray, noise: float
) -> tuple[np.ndarray | None, np.ndarray]:
    """Follow the sharp edges that run on from the bright part, round dim sides and dead corners.

    There is no outline unless such edges make up most of it, and it is mostly within the frame.
    """
    smooth, width = scipy.ndimage.median_filter(small, 3), 2 * max(2, max(small.shape) // 100) + 1
    high, low = scipy.ndimage.maximum_filter(smooth, width), scipy.ndimage.minimum_filter(smooth, width)
    floor = max(3 * noise, _FAINT / 2 * float(np.median(small[bright])))
    steep, level = high > np.maximum(_FAINTEST_STEP * low, low + floor), (high + low) / 2
    joined = scipy.ndimage.binary_propagation(bright, np.ones((3, 3)), bright | steep)
    outline = _outline(bright | (joined & (smooth > level)), is_module=False)
    rim = outline & ~scipy.ndimage.binary_erosion(outline, border_value=1)
    sharp = rim.any() and steep[rim].mean() > 0.5 and _border_share(outline) < 1 - _ENCLOSED
    return outline if sharp else None, np.where(steep, level, np.inf)


def _grown_uphill(bright: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Add the steep slopes within the sample, which look like edges but are brighter than the sample below them."""
    while True:
        dimmest_beside = scipy.ndimage.minimum_filter(np.where(bright, small, np.inf), 3)
        if not (uphill := ~bright & (small > _UPHILL * dimmest_beside)).any():
            return bright
        bright = bright | uphill


def _valleys(small: np.ndarray, noise: float) -> list[float]:
    """List the valleys of the histogram, the darkest first. Levels within three sigmas of zero count as one."""
    bright = float(np.sort(small, axis=None)[-max(8, small.size // 500)])
    floor = max(3 * noise, 0.004 * bright)
    if bright <= floor:
        return []
    levels = np.sort(np.log(np.maximum(small, floor)), axis=None)
    candidates = np.arange(np.log(floor), np.log(bright) + _HALF_BIN, _HALF_BIN / 3)
    histogram = np.searchsorted(levels, candidates + _HALF_BIN) - np.searchsorted(
        levels, candidates - _HALF_BIN
    )
    peaks = np.minimum(np.maximum.accumulate(histogram), np.maximum.accumulate(histogram[::-1])[::-1])
    darker = np.searchsorted(levels, candidates)
    enough = (darker >= 0.01 * levels.size) & (levels.size - darker >= max(8, 0.002 * levels.size))
    depth = np.where(enough, histogram / np.maximum(peaks, 1), 1.0)
    if not (deep := np.flatnonzero(depth <= _DEEP_VALLEY)).size:
        # No edge, but much of the picture is dark: a spot of light that fades out.
        return [max(floor, 0.02 * bright)] if np.mean(small <= floor) > 0.1 else []
    runs = np.split(deep, np.flatnonzero(np.diff(deep) > 1) + 1)
    bottoms = (run[depth[run] <= depth[run].min() + 0.01] for run in runs)
    return [float(np.exp(candidates[bottom[bottom.size // 2]])) for bottom in bottoms]


def _otsu_threshold(small: np.ndarray) -> float:
    """Return Otsu's threshold of the square roots, for an edge whose valley is filled by noise or blur."""
    roots = np.sort(np.sqrt(small[::2, ::2].clip(min=0)), axis=None).astype(float)
    darker = np.arange(1, roots.size)
    separation = np.cumsum(roots - roots.mean())[:-1] ** 2 / (darker * darker[::-1])
    return float(roots[separation.argmax() :][:2].mean() ** 2)


def _is_background(image: np.ndarray, outer: np.ndarray, inner: np.ndarray) -> bool:
    """A faint layer that runs on to the picture's border, round a sample that does not, is background."""
    layer = outer & ~inner
    if _border_share(inner) > 0 or not _border_share(layer) > 0.02:
        return False
    return bool(np.median(image[layer]) < _FAINT * np.median(image[inner]))


def _is_glow(image: np.ndarray, outer: np.ndarray, inner: np.ndarray, is_module: bool) -> bool:
    """Tell whether the dim layer between two outlines belongs to the surroundings.

    Glow lies on all sides of the sample, behind a step, and fades outwards or runs on to the picture's border.
    A cracked-off piece lies on one side, a resistive part has no step, and a ring of weak cells ends at an edge.
    """

    if inner.all():
        return False
    distance = scipy.ndimage.distance_transform_cdt(~inner) - scipy.ndimage.distance_transform_cdt(inner)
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
    return bool(fades or _border_share(outer) > 0.5 or (not is_module and outer.mean() > 0.85))


def _border_share(outline: np.ndarray) -> float:
    """Return the share of the picture's border that lies within the outline."""
    return float(np.concatenate([outline[0], outline[-1], outline[:, 0], outline[:, -1]]).mean())


def _outline(bright: np.ndarray, is_module: bool) -> np.ndarray:
    from skimage.measure import label
    from skimage.morphology import convex_hull_image

    # Busbars, scribes and cracks do not split a sample.
    gap = max(1, max(bright.shape) // 64)
    pieces = label(scipy.ndimage.maximum_filter(bright, 2 * gap + 1)) * bright
    sizes = np.bincount(pieces.ravel())
    sizes[0] = 0
    kept = np.flatnonzero(sizes > max(3, _SPECK_SHARE * sizes.max() / (10 if is_module else 1)))
    if is_module and kept.size:
        return _four_sided(np.isin(pieces, kept))
    outline = np.zeros_like(bright)
    for piece in (pieces == number for number in kept):
        thin = min(piece.any(axis=0).sum(), piece.any(axis=1).sum()) < 2
        outline |= piece if thin else convex_hull_image(piece, offset_coordinates=False)
    return outline


def _four_sided(bright: np.ndarray) -> np.ndarray:
    """Return the convex outline, with the corners that dark cells have cut off put back."""
    points = np.argwhere(bright)
    try:
        hull = scipy.spatial.ConvexHull(points)
    except scipy.spatial.QhullError:
        return bright
    lengths = np.linalg.norm(np.diff(points[hull.simplices], axis=1)[:, 0], axis=1)
    angles = np.arctan2(*hull.equations[:, :2].T)
    # The rectangle of least area gives the four directions; perspective may turn a side by some degrees.
    corners = points[hull.vertices]
    areas = [
        np.ptp(corners @ [np.sin(a), np.cos(a)]) * np.ptp(corners @ [np.cos(a), -np.sin(a)]) for a in angles
    ]
    inside = np.ones(bright.shape, bool)
    rows, columns = np.ogrid[: bright.shape[0], : bright.shape[1]]
    for side in angles[np.argmin(areas)] + np.arange(4) * np.pi / 2:
        facing = np.cos(angles - side) > np.cos(np.radians(15))
        normal = (
            hull.equations[np.argmax(lengths * facing), :2] if facing.any() else (np.sin(side), np.cos(side))
        )
        inside &= rows * normal[0] + columns * normal[1] <= (corners @ normal).max() + 1e-6
    return inside
