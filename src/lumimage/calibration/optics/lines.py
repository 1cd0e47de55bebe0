"""Follows the long edges of a grid through a picture: the gaps and busbars of a module, or a checkerboard."""

from collections.abc import Iterator

import numpy as np
import scipy

from lumimage.physics.images import fill_nearest
from lumimage.physics.robust import robust_sigma

_STEP = 4  # An edge is located in every fourth column.
_FAINTEST = 0.08  # An edge with under this share of the contrast of the strong ones is taken for texture.
_ABOVE_NOISE = 0.35
"""The smoothed slope has a tenth of the noise of neighbours' difference, so this share of that is 3.5 sigma."""
_STEEPEST = 0.35
"""Perspective tilts a line by up to this slope against the others. Steeper edges are corners and cracks."""
_CATCH_PX = 1.0  # An edge this close to where a line is heading continues it.
_LONGEST_BREAK = 0.17  # A line may vanish for this share of the picture: a dark cell, or a square of a board.
_SHORTEST = 0.3  # A line over less than this share of the grid shows too little bending.
_LEAST_FILL = 0.3  # Edges of one sense make up half of a checkerboard's line; chance gives far less.
_ROUGHEST_PX = 0.35  # Rounding to whole pixels gives 0.29, and edges that were caught by chance give more.
_FEWEST_POINTS = 8


def find_lines(picture: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Find the long, smooth edges in the grid's two directions, each as its points ``x + iy``.

    The grid may be turned and seen at a slant. Pixels that are NaN show no edge.
    """
    known = np.isfinite(picture)
    if min(picture.shape) < 2 * _FEWEST_POINTS or not known.any():
        return [], []
    filled = fill_nearest(picture).astype(np.float32)
    turn = _direction(filled)
    y, x = np.nonzero(known[::4, ::4])
    upright = 4 * (x + 1j * y) / turn
    across, down = (np.arange(part.min(), part.max() + 4) for part in (upright.real, upright.imag))
    places = (across + 1j * down[:, np.newaxis]) * turn
    where = [places.imag, places.real]
    turned = scipy.ndimage.map_coordinates(filled, where, order=1, mode="nearest")
    # The rim of what is known cuts edges short, and so would shift them.
    inner = scipy.ndimage.minimum_filter(known, 5, mode="constant")
    valid = scipy.ndimage.map_coordinates(inner, where, order=0)
    origin = complex(across[0], down[0])
    return (
        [(origin + x + 1j * y) * turn for x, y in _level_lines(turned, valid)],
        [(origin + x + 1j * y) * turn for y, x in _level_lines(turned.T, valid.T)],
    )


def _direction(picture: np.ndarray) -> complex:
    """Find the direction of most edges, within 45 degrees of the x axis, as a complex number of length 1."""
    down, across = np.gradient(scipy.ndimage.gaussian_filter(picture, 1.5))
    gradient = (across + 1j * down)[::2, ::2]
    return complex(
        np.exp(0.25j * np.angle(np.sum(np.square(abs(gradient)) * np.exp(4j * np.angle(gradient)))))
    )


def _level_lines(picture: np.ndarray, valid: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find the lines that run roughly along x, as x and y."""
    smooth = scipy.ndimage.gaussian_filter1d(picture, _STEP / 2, axis=1)
    rise = scipy.ndimage.gaussian_filter1d(smooth[:, ::_STEP], 1.0, axis=0, order=1)
    sideways = scipy.ndimage.gaussian_filter1d(np.gradient(smooth, axis=1)[:, ::_STEP], 1.0, axis=0)
    usable = valid[:, ::_STEP] & (abs(sideways) < _STEEPEST * abs(rise))
    if usable.any():
        usable &= abs(rise) > _ABOVE_NOISE * robust_sigma(np.diff(picture)[:, ::_STEP][valid[:, :-1:_STEP]])
    if not usable.any():
        return []
    usable &= abs(rise) > _FAINTEST * np.percentile(abs(rise[usable]), 99)
    # The two flanks of a narrow gap are followed apart, so that a line cannot jump from one to the other.
    tracks = [track for sense in (1, -1) for track in _followed(_edges(sense * rise, usable))]
    lines = [line for track in tracks if (line := _smooth_part(track))]
    width = _STEP * np.ptp(np.percentile(np.nonzero(usable)[1], [2, 98]))
    return [(x, y) for x, y in lines if np.ptp(x) >= _SHORTEST * width]


def _edges(rise: np.ndarray, usable: np.ndarray) -> Iterator[np.ndarray]:
    """Yield for each column where the picture rises most steeply, to a fraction of a pixel."""
    before, here, after = rise[:-2].T, rise[1:-1].T, rise[2:].T
    peaks = usable[1:-1].T & (here > 0) & (here > before) & (here >= after)
    for column, (rows,) in enumerate(map(np.nonzero, peaks)):
        low, top, high = before[column, rows], here[column, rows], after[column, rows]
        yield rows + 1 + (low - high) / (2 * ((low - top) + (high - top)))


def _followed(columns: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """Join the edges of successive columns into tracks, each a y for every column, NaN where it is not seen."""
    edges = list(columns)
    count = len(edges)
    # Each track has the sums of a straight fit to its points, which fade so that it can follow a bend.
    fading = np.exp(-1 / (_LONGEST_BREAK * count))
    sums, names, last = np.zeros((5, 0)), np.zeros(0, int), np.zeros(0, int)
    owners, started = [], 0
    for x, found in enumerate(edges):
        weight, sum_x, sum_y, sum_xx, sum_xy = sums
        # The added 0.1 keeps a track of one point level.
        slope = (sum_xy - sum_x * sum_y / weight) / (sum_xx - sum_x**2 / weight + 0.1 * weight)
        heading = (sum_y + slope * (x * weight - sum_x)) / weight
        near = abs(found[:, np.newaxis] - heading) < _CATCH_PX
        # An edge goes to the best founded track that it continues, or else starts one.
        owner = (near * weight).argmax(axis=1) if names.size else np.zeros(found.size, int)
        new = np.flatnonzero(~near.any(axis=1))
        owner[new] = names.size + np.arange(new.size)
        sums = np.hstack([sums * fading, np.zeros((5, new.size))])
        names, last = np.append(names, started + np.arange(new.size)), np.append(last, new)
        started += new.size
        sums[:, owner] += np.array([np.ones_like(found), x + 0 * found, found, x * x + 0 * found, x * found])
        last[owner] = x
        owners.append(names[owner])
        # A track of few points knows its direction too poorly to cross a long break.
        alive = x - last <= np.minimum(_LONGEST_BREAK * count, 4 * sums[0])
        sums, names, last = sums[:, alive], names[alive], last[alive]
    name, y = np.concatenate(owners), np.concatenate(edges)
    column = np.repeat(np.arange(count), [one.size for one in edges])
    for own in np.flatnonzero(np.bincount(name) >= max(_FEWEST_POINTS, count // 15)):
        track = np.full(count, np.nan)
        track[column[name == own]] = y[name == own]
        yield track


def _smooth_part(track: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Leave out the points far from a parabola, such as at a cell's cut corner. None if the track is no line."""
    x = np.flatnonzero(np.isfinite(track))
    y = track[x]
    misses = y - np.polyval(np.polyfit(x, y, 2), x)
    kept = abs(misses) <= 2.5 * misses.std()
    if misses[kept].std() > _ROUGHEST_PX or kept.sum() < max(_FEWEST_POINTS, _LEAST_FILL * np.ptp(x)):
        return None
    return _STEP * x[kept], y[kept]
