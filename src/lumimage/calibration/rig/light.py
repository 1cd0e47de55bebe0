"""What blank and illumination frames say about the excitation: how much leaks, and how evenly it falls."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.camera.leak import Leak
from lumimage.calibration.camera.noise import Noise, typical
from lumimage.calibration.camera.setup import images_of
from lumimage.calibration.optics.lens import Lens
from lumimage.errors import InputError
from lumimage.io.calibration_file import StoredSource
from lumimage.io.formats import open_source
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame, Kind
from lumimage.model.measurement import Measurement
from lumimage.model.source import Source
from lumimage.physics.absorber.beam import beam_profile
from lumimage.physics.images import fill_nearest
from lumimage.settings import Settings

MOST_LOST = 0.2
"""The share of the pixels that blank or illumination frames may have lost to saturation or darkness."""
_LEAST_LIGHT = 1e-3  # A pixel with under this share of the mean light counts as unlit.


def average_light(
    camera: Camera, frames: Sequence[Frame], levels: Sequence[float] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """Average frames to counts per second before the flat field, and give the variance of that.

    Blanks are divided by their light ``levels``. Their variance leaves out the darks, which the signal may share.
    """
    average, seconds = camera.average(frames, levels)
    if (lost := camera.share(np.isnan(average.rate))) > MOST_LOST:
        raise InputError(
            f"{lost:.0%} of the {frames[0].kind} frames ({frames[0].label}, ...) is saturated. "
            "Retake them with a shorter exposure."
        )
    noise = Noise(
        sum(map(camera.frame_floor, seconds)) if levels else camera.floor(seconds), camera.gain or 1.0
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        variance = noise(average.rate * average.seconds) / np.square(average.seconds)
    return average.rate, np.asarray(variance, np.float32)


def check_blanks(blanks: Sequence[Frame]) -> None:
    for frame in blanks:
        if not frame.suns:
            raise InputError(
                f"{frame.label} is a blank frame with no light level, so its leak cannot be scaled to the other "
                "frames. Fill in its suns; if the light was off, make it a dark frame."
            )


def blanks_in_use(measurement: Measurement, blanks: Sequence[Frame]) -> Sequence[Frame]:
    """Give the blanks that are to be subtracted, and refuse them if a light level is missing."""
    if not blanks or not measurement.settings.corrections.leak:
        return ()
    check_blanks(blanks)
    if not np.isnan(measurement.suns).any():
        return blanks
    if isinstance(blanks[0].source, StoredSource) and not measurement.is_spectral:
        return ()
    raise InputError(
        f"{blanks[0].label} is a blank frame, but the signal frames have no light level to scale it to. "
        "Fill in their suns."
    )


def with_leak(measurement: Measurement, camera: Camera) -> Camera:
    """Give the camera the leak that the blank frames show, if any are in use."""
    if not (blanks := blanks_in_use(measurement, images_of(measurement, "blank"))):
        return camera
    levels = [frame.suns or 0.0 for frame in blanks]
    rate, variance = average_light(camera, blanks, levels)
    suns = np.average(levels, weights=[frame.seconds * frame.averaged for frame in blanks])
    leak = Leak(rate, variance, typical(rate), typical(variance), float(suns))
    dose = sum(camera.dose(Exposure.of(frame)) * frame.averaged * (frame.suns or 0.0) for frame in blanks)
    in_leak = sum(camera.background.weights(frame.seconds) * frame.averaged for frame in blanks) / dose
    return replace(camera, leak=leak, background=replace(camera.background, in_leak=in_leak))


def illumination_factor(light: ArrayLike, mask: ArrayLike | None = None) -> np.ndarray:
    """Give the factor on the light level at each pixel, with a mean of 1 over the sample.

    Parameters
    ----------
    light
        (y, x), proportional to the excitation: an illumination frame after ``correct_frame``. A NaN takes its
        nearest neighbour's value.
    mask
        True on the sample; by default, everywhere.

    Returns
    -------
    numpy.ndarray
        float32, finite and above 0. It is 1 beside the sample.

    Examples
    --------
    >>> illumination_factor([[30.0, 50.0]]).tolist()
    [[0.75, 1.25]]
    """
    image = np.asarray(light, np.float32)
    inside = np.ones(image.shape, bool) if mask is None else np.asarray(mask, bool)
    image = np.nan_to_num(fill_nearest(np.where(inside, image, np.float32(np.nan))), posinf=0, neginf=0)
    mean = float(image[inside].mean(dtype=float))
    if not mean > 0 or np.mean(image[inside] < _LEAST_LIGHT * mean) > MOST_LOST:
        raise ValueError("much of the sample has no light in it")
    image = np.maximum(image, _LEAST_LIGHT * mean)
    return np.where(inside, image / image[inside].mean(dtype=float), 1).astype(np.float32)


def illumination(
    measurement: Measurement,
    frames_of: Callable[[Kind], Sequence[Frame]],
    picture: Callable[[Sequence[Frame]], np.ndarray],
    mask: np.ndarray,
    findings: Findings,
) -> np.ndarray | None:
    """Give ``Signal.illumination``, from the frames or the file that ``sample.illumination`` asks for.

    ``picture`` turns frames, whether images or cubes, into one image that is proportional to the light.
    """
    setting = measurement.settings.sample.illumination
    frames = frames_of("laser" if setting == "laser" else "illumination")
    is_file = setting not in ("auto", "laser")
    if setting == "even" or mask.size == 1 or (setting == "auto" and not (frames and measurement.suns.any())):
        return None
    if not (is_file or frames):
        raise InputError(
            f'sample.illumination = "laser" needs laser frames that show the exciting beam, but {measurement.name} '
            "has no picture of the laser. Add one (kind = laser), or give an image file as sample.illumination."
        )
    name = Path(setting).name if is_file else frames[0].label
    image = open_like(Path(setting), mask.shape, "illumination image").read(0) if is_file else picture(frames)
    try:
        light = beam_profile(image) if setting == "laser" else illumination_factor(image, mask)
    except ValueError as error:
        raise InputError(
            f"The illumination from {name} cannot be used: {error}. Retake it at half the detector's range, with a "
            'white card over the sample\'s whole place, or set sample.illumination = "even".'
        ) from None
    meaning = "holds at the centre of the beam" if setting == "laser" else "is its mean over the sample"
    findings.assume(f"The light at each pixel follows {name}, and suns {meaning}.")
    return light


def measure_illumination(
    measurement: Measurement,
    camera: Camera,
    mask: np.ndarray,
    findings: Findings,
    descatter: Callable[[np.ndarray], np.ndarray] | None = None,
    lens: Lens | None = None,
) -> np.ndarray | None:
    """Give ``Signal.illumination`` for plain images. It is 1 beside the sample."""
    seen = lens.distorted_mask(mask) if lens else mask

    def picture(frames: Sequence[Frame]) -> np.ndarray:
        rate, variance = average_light(camera, frames)
        light = np.where(camera.unusable, np.float32(np.nan), rate * camera.factor)
        if frames[0].kind == "laser":
            return light
        with np.errstate(divide="ignore", invalid="ignore"):
            # Under ten sigma, noise would move the light at a pixel by over 10 %.
            if camera.gain and typical(np.where(seen, rate / np.sqrt(variance), np.nan)) < 10:
                raise InputError(
                    f"The illumination frames ({frames[0].label}, ...) hold next to no light where the sample lies. "
                    "Retake them at about half the camera's range."
                )
        return descatter(light) if descatter else light

    light = illumination(measurement, partial(images_of, measurement), picture, seen, findings)
    if lens and light is not None:
        light = lens.undistorted(fill_nearest(np.where(seen, light, np.nan)))
    return None if light is None else np.where(mask, light, 1).astype(np.float32)


def open_like(path: Path, shape: tuple[int, ...], what: str) -> Source:
    """Open an image that the settings name, and refuse it unless it has the frames' ``shape``."""
    source = open_source(path, Settings())
    if source.shape != shape:
        raise InputError(
            f"The {what} {path.name} has the size {' x '.join(map(str, source.shape))}, but the frames have "
            f"{shape[0]} x {shape[1]}. Make it from a frame with the same binning and region."
        )
    return source
