"""How the excitation falls on a sample that is seen through a spectrograph."""

from collections.abc import Sequence

import numpy as np

from lumimage.calibration.rig.light import MOST_LOST
from lumimage.calibration.spectral.detector import Detector
from lumimage.calibration.spectral.laser import find_line
from lumimage.calibration.spectral.spectrograph import Spectrograph
from lumimage.calibration.spectral.stack import Stack, pixel_mean, row_slices
from lumimage.errors import InputError
from lumimage.model.frames import Frame


def light_picture(
    detector: Detector, rig: Spectrograph, mask: np.ndarray, frames: Sequence[Frame]
) -> np.ndarray:
    """Turn illumination or laser frames into one image that is proportional to the exciting light."""
    stack = detector.stack(frames)
    stack.check_pixels(mask.shape, "the signal")
    is_line = frames[0].kind == "laser"
    line = find_line(stack, row_slices(stack), detector.settings) if is_line else slice(None)
    image = _picture(stack, rig, line) if line else np.zeros(mask.shape)
    if np.isnan(image[mask]).mean() > MOST_LOST:
        raise InputError(f"Much of {frames[0].label} is saturated. Retake it at half the detector's range.")
    return image


def _picture(stack: Stack, rig: Spectrograph, bands: slice) -> np.ndarray:
    """Sum a stack over ``bands``, and take out each pixel's sensitivity to that light."""
    middle, lamp = stack.middle, rig.lamp
    wavelength, weights = stack.wavelength[bands], np.fmax(pixel_mean(stack.read(middle).rate)[bands], 0)
    if lamp and not weights[(wavelength >= lamp.known.min()) & (wavelength <= lamp.known.max())].any():
        wavelength, weights = lamp.known, np.ones(lamp.known.size)
    typical = pixel_mean(lamp.response(middle, wavelength).factor) if lamp else np.nan
    pieces = []
    for rows in row_slices(stack):
        counts = stack.read(rows)
        piece = np.where(counts.saturated, np.nan, np.nansum(counts.rate[..., bands], axis=-1))
        if lamp:
            sensitivity = typical / lamp.response(rows, wavelength).factor
            with np.errstate(all="ignore"):
                piece = piece * (np.isfinite(sensitivity) @ weights) / (np.nan_to_num(sensitivity) @ weights)
        pieces.append(piece if rig.flat is None else piece * rig.flat[rows])
    return np.concatenate(pieces)
