"""A few pixels beside the sample. They should be dark, so whatever they show is a fault of the rig."""

from dataclasses import dataclass

import numpy as np

BESIDE_COLUMNS = ("near", "far", "near_sigma", "far_sigma")
GUARD = 1.5
"""Pixels this close to the outline may show the sample's blurred edge."""
_WORKING_SIZE = 384  # Larger pictures are thinned to this many pixels a side, for speed.
_FEWEST, _MOST = 30, 1500  # The pixels of a zone: fewer give no level, and more only cost time.
_LEAST_STEP = 0.2  # An edge is assumed to fall by at least this share of the sample's brightness.
_MOST_GLOW = 1 / 3  # A glow that is brighter than this share of the rim is assumed to be the sample's own.


@dataclass(frozen=True, eq=False)
class Beside:
    """Two zones: a narrow band round the sample, and the part of the picture that is farthest from it."""

    pixels: tuple[np.ndarray, np.ndarray]
    near: int
    """The number of pixels, first in ``pixels``, that form the band."""
    factor: np.ndarray
    """The flat field's correction at each of ``pixels``."""
    has_substrate: bool = False
    """Whether the zones lie round a substrate that glows, and not round the cell alone."""

    @classmethod
    def around(cls, outline: np.ndarray, image: np.ndarray, factor: np.ndarray) -> "Beside | None":
        """Choose the zones in a bright ``image`` that is NaN at bad pixels; None if the sample leaves no margin."""
        step = -(-max(outline.shape) // _WORKING_SIZE)
        inside, seen = outline[::step, ::step], image[::step, ::step]
        if inside.all():
            return None
        from scipy.ndimage import binary_erosion, distance_transform_edt

        distance = np.where(np.isfinite(seen), distance_transform_edt(~inside), 0)
        if np.count_nonzero(free := distance > GUARD) < 2 * _FEWEST:
            return None
        middle = np.median(distance[free])
        zones = [free & (distance <= min(GUARD + 2 + max(inside.shape) / 200, middle)), distance >= middle]
        near, far = (_plain_pixels(zone & free, seen) for zone in zones)
        sample = seen[inside & np.isfinite(seen)]
        rim = inside & ~binary_erosion(inside, iterations=3, border_value=1) & np.isfinite(seen)
        if min(near.size, far.size) < _FEWEST or not rim.any():
            return None
        body, edge, band, away = map(np.median, (sample[::7], seen[rim], seen.flat[near], seen.flat[far]))
        # A spot of light that fades out has no edge, and what surrounds it is no margin.
        if not (edge - band >= _LEAST_STEP * (body - band) and band - away <= _MOST_GLOW * (edge - away)):
            return None
        rows, columns = (step * index for index in np.unravel_index(np.append(near, far), inside.shape))
        return cls((rows, columns), near.size, factor[rows, columns])


def zone_levels(near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Give ``BESIDE_COLUMNS`` from the pixels of the two zones."""
    return np.array([_level(near), _level(far)]).T.ravel()


def _plain_pixels(zone: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Pick flat indices evenly from a zone, leaving out what glows there, such as a probe."""
    index = np.flatnonzero(zone)
    if not index.size:
        return index
    index = index[:: -(-index.size // _MOST)]
    values = image.flat[index]
    low, high = np.percentile(values, [15, 70])
    return index[values <= high + 4 * (high - low) + 1e-4 * abs(high)]


def _level(values: np.ndarray) -> tuple[float, float]:
    """Give the mean of the values and its standard error, without the extremes, which removes cosmic rays."""
    values = np.sort(values[np.isfinite(values)])
    if values.size < _FEWEST // 2:
        return np.nan, np.nan
    cut = 1 + values.size // 100
    values = values[cut:-cut].astype(float)
    return values.mean(), values.std() / np.sqrt(values.size)
