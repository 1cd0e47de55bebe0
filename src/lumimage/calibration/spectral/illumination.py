"""How the excitation falls on a sample that is seen through a spectrograph."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lumimage.calibration.camera.sampling import survey_rows
from lumimage.calibration.rig.light import illumination_factor, light_from_file
from lumimage.calibration.spectral.detector import Detector, size_text
from lumimage.calibration.spectral.laser import find_line
from lumimage.calibration.spectral.spectrograph import Spectrograph
from lumimage.calibration.spectral.stack import Stack, pixel_mean, row_slices
from lumimage.errors import InputError
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.beam import beam_profile

_MOST_LOST = 0.2


def spectral_illumination(
    measurement: Measurement, detector: Detector, rig: Spectrograph, mask: np.ndarray, findings: Findings
) -> np.ndarray | None:
    """``Signal.illumination``, as ``sample.illumination`` asks for it."""
    setting = measurement.settings.sample.illumination
    frames = measurement.frames_of("laser" if setting == "laser" else "illumination")
    if setting == "even" or mask.size == 1 or (setting == "auto" and not frames):
        return None
    is_file = setting not in ("auto", "laser")
    name = Path(setting).name if is_file else frames[0].label if frames else ""
    image = (
        light_from_file(Path(setting), mask.shape)
        if is_file
        else _from_frames(frames, detector, rig, mask.shape)
    )
    try:
        if np.isnan(image[mask]).mean() > _MOST_LOST:
            raise ValueError("much of it is saturated")
        light = beam_profile(image) if setting == "laser" else illumination_factor(image, mask)
    except ValueError as error:
        raise InputError(
            f"{name} does not show how the light falls: {error}. Retake it at half the detector's range."
        ) from None
    meaning = "holds at the centre of the beam" if setting == "laser" else "is its mean over the sample"
    findings.assume(f"The light at each pixel follows {name}, and suns {meaning}.")
    return light


def _from_frames(
    frames: Sequence[Frame], detector: Detector, rig: Spectrograph, shape: tuple[int, ...]
) -> np.ndarray:
    if not frames:
        raise InputError(
            'sample.illumination = "laser" needs laser frames that show the exciting beam. Add them, or give a '
            "picture of the beam as sample.illumination."
        )
    stack = detector.stack(frames)
    if stack.shape[:2] != shape:
        raise InputError(
            f"The {frames[0].kind} frame {frames[0].label} has the size {size_text(frames[0])}, but shows how the "
            f"light falls only on the signal's {shape[0]} x {shape[1]} pixels. Retake it with those."
        )
    is_line = frames[0].kind == "laser"
    line = find_line(stack, row_slices(stack), detector.settings) if is_line else slice(None)
    return _picture(stack, rig, line) if line else np.zeros(shape)


def _picture(stack: Stack, rig: Spectrograph, bands: slice) -> np.ndarray:
    """The sum over those bands, with each pixel's sensitivity to that light taken out."""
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
