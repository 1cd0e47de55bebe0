"""Hot and dead pixels. Each is judged against its neighbours, so glow and vignetting do not count."""

import numpy as np

from lumimage.calibration.camera.noise import clipped_variance, thinned, typical

_HOT_SIGMAS = 10.0  # Noise never reaches this, even among 100 million pixels.
_DEAD_BESIDE_NEIGHBOURS = 0.5  # A pixel with under this share of its neighbours' light is dead.
_UNLIT = 0.02  # Under this share of the usual level, a flat would only amplify noise.


def _neighbour_median(image: np.ndarray, where: np.ndarray) -> np.ndarray:
    rows, columns = np.nonzero(where)
    around = [
        image[abs(rows + dy).clip(max=image.shape[0] - 1), abs(columns + dx).clip(max=image.shape[1] - 1)]
        for dy in (-2, 0, 2)
        for dx in (-2, 0, 2)
        if dy or dx
    ]
    return np.median(np.nan_to_num(around), axis=0)


def hot_pixels(dark: np.ndarray, smallest_excess: float = 0.0) -> np.ndarray:
    """Find the pixels of an averaged dark frame that lie ten times the usual scatter above their neighbours."""
    bad = ~np.isfinite(dark)
    excess = np.maximum(_HOT_SIGMAS * np.sqrt(clipped_variance(thinned(dark))), smallest_excess)
    if (suspect := dark > typical(dark) + excess).any():
        bad[suspect] |= dark[suspect] > _neighbour_median(dark, suspect) + excess
    return bad


def dead_pixels(flat: np.ndarray) -> np.ndarray:
    """Find the pixels of a dark-subtracted flat with no value, next to no light, or half their neighbours' light."""
    sample = thinned(flat)
    sample = sample[np.isfinite(sample)]
    usual = float(np.percentile(sample, 75)) if sample.size else np.nan
    bad = ~((flat > max(_UNLIT * usual, 0)) & (flat < np.inf))
    suspect = (flat < _DEAD_BESIDE_NEIGHBOURS * usual) & ~bad
    if suspect.any():
        bad[suspect] = flat[suspect] < _DEAD_BESIDE_NEIGHBOURS * _neighbour_median(flat, suspect)
    return bad
