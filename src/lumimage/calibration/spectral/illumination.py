"""How the excitation falls on a sample that is seen through a spectrograph."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from lumimage.calibration.camera.sampling import survey_rows
from lumimage.calibration.rig.light import MOST_LOST, illumination
from lumimage.calibration.spectral.detector import Detector, size_text
from lumimage.calibration.spectral.laser import find_line
from lumimage.calibration.spectral.spectrograph import Spectrograph
from lumimage.calibration.spectral.stack import Stack, pixel_mean, row_slices
from lumimage.errors import InputError
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement


def spectral_illumination(
    measurement: Measurement, detector: Detector, rig: Spectrograph, mask: np.ndarray, findings: Findings
) -> np.ndarray | None:
    """Give ``Signal.illumination``, as ``sample.illumination`` asks for it."""
    return illumination(
        measurement, measurement.frames_of, partial(_from_frames, detector, rig, mask), mask, findings
    )


def _from_frames(
    detector: Detector, rig: Spectrograph, mask: np.ndarray, frames: Sequence[Frame]
) -> np.ndarray:
    shape = mask.shape
    stack = detector.stack(frames)
    if stack.shape[:2] != shape:
        raise InputError(
            f"The {frames[0].kind} frame {frames[0].label} has the size {size_text(frames[0])}, but shows how the "
            f"light falls only on the signal's {shape[0]} x {shape[1]} pixels. Retake it with those."
        )
    is_line = frames[0].kind == "laser"
    line = find_line(stack, row_slices(stack), detector.settings) if is_line else slice(None)
    image = _picture(stack, rig, line) if line else np.zeros(shape)
    if np.isnan(image[mask]).mean() > MOST_LOST:
        raise InputError(f"Much of {frames[0].label} is saturated. Retake it at half the detector's range.")
    return image


def _picture(stack: Stack, rig: Spectrograph, bands: slice) -> np.ndarray:
    """Sum a stack over ``bands``, and take out each pixel's sensitivity to that light."""
    middle, lamp = survey_rows(stack.first.source.shape), rig.lamp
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
