"""The flat field: how the sensitivity of lens and sensor varies over the picture."""

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.camera.bad_pixels import dead_pixels
from lumimage.calibration.camera.dark import subtract_background
from lumimage.physics.blocks import row_blocks


def flat_factor(flat: np.ndarray) -> np.ndarray:
    """Give the flat-field correction: a dark-subtracted flat's mean divided by each pixel. It is NaN at dead pixels."""
    flat = np.asarray(flat, np.float32)
    dead = dead_pixels(flat)
    factor = flat.copy()
    factor[dead] = 0
    mean = factor.sum(axis=-1).sum(dtype=float) / max(dead.size - np.count_nonzero(dead), 1)
    factor[dead] = np.nan
    return np.divide(float(mean), factor, out=factor)


def correct_frame(
    raw: np.ndarray, dark: ArrayLike = 0.0, factor: ArrayLike = 1.0, exposure_s: float = 1.0
) -> np.ndarray:
    """Give ``(raw - dark) * factor / exposure_s`` in float32 counts per second. ``factor`` is from ``flat_factor``."""
    rate = np.empty(raw.shape, np.float32)
    darks, factors = (np.broadcast_to(np.asarray(term, np.float32), raw.shape) for term in (dark, factor))
    for rows in row_blocks(raw.shape):
        part = rate[rows]
        np.copyto(part, raw[rows], casting="unsafe")
        subtract_background(part, [(darks[rows], 1)])
        part *= factors[rows]
        if exposure_s != 1:
            part *= 1 / exposure_s
    return rate
