"""What blank and illumination frames say about the excitation: how much leaks, and how evenly it falls."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.camera.drift import filled
from lumimage.calibration.camera.leak import Leak
from lumimage.calibration.camera.noise import Noise, typical
from lumimage.calibration.camera.repeats import Average, average_repeats
from lumimage.errors import InputError
from lumimage.io.calibration_file import StoredSource
from lumimage.io.formats import open_source
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame, Kind
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.beam import beam_profile
from lumimage.settings import Settings

_MOST_LOST = 0.2
"""The share of the pixels that blank or illumination frames may have lost to saturation or darkness."""
_LEAST_LIGHT = 1e-3


def images_of(measurement: Measurement, kind: Kind) -> list[Frame]:
    return [frame for frame in measurement.frames_of(kind) if len(frame.source.shape) == 2]


def average_light(
    camera: Camera, frames: Sequence[Frame], levels: Sequence[float] = ()
) -> tuple[Average, np.ndarray]:
    """Counts per second and per light level, before the flat field; and the variance of that."""
    seconds = [frame.seconds for frame in frames for _ in range(frame.averaged)]
    nets = (
        (
            camera.net_counts(replace(Exposure.read(frame), suns=0.0))[0] * np.float32(frame.averaged),
            camera.exposed(frame.seconds) * frame.averaged * level,
        )
        for frame, level in zip(frames, levels or [1.0] * len(frames), strict=True)
    )
    average = average_repeats(nets, camera.hit_noise(seconds) if len(seconds) == len(frames) else None)
    if (lost := camera.share(np.isnan(average.rate))) > _MOST_LOST:
        raise InputError(
            f"{lost:.0%} of the {frames[0].kind} frames ({frames[0].label}, ...) is saturated. "
            "Retake them with a shorter exposure."
        )
    noise = Noise(camera.floor(seconds), camera.gain or 1.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return average, np.asarray(noise(average.rate * average.seconds) / np.square(average.seconds), "f4")


def check_blanks(blanks: Sequence[Frame]) -> None:
    for frame in blanks:
        if not frame.suns:
            raise InputError(
                f"{frame.label} is a blank frame with no light level, so its leak cannot be scaled to the other "
                "frames. Fill in its suns; if the light was off, make it a dark frame."
            )


def measure_leak(measurement: Measurement, camera: Camera) -> Leak | None:
    """From the blank frames; None if there are none, or if the correction is switched off."""
    blanks = images_of(measurement, "blank")
    if not blanks or not measurement.settings.corrections.leak:
        return None
    check_blanks(blanks)
    if np.isnan(measurement.suns).any():
        if isinstance(blanks[0].source, StoredSource):
            return None
        raise InputError(
            f"{blanks[0].label} is a blank frame, but the signal frames have no light level to scale it to. "
            "Fill in their suns."
        )
    average, variance = average_light(camera, blanks, [frame.suns or 0.0 for frame in blanks])
    suns = np.average([f.suns or 0.0 for f in blanks], weights=[f.seconds * f.averaged for f in blanks])
    return Leak(average.rate, variance, typical(average.rate), typical(variance), float(suns))


def illumination_factor(light: ArrayLike, mask: ArrayLike | None = None) -> np.ndarray:
    """The factor on the light level at each pixel, with a mean of 1 over the sample.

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
    image = filled(np.where(inside, image, np.float32(np.nan)))
    mean = float(image[inside].mean(dtype=float))
    if not mean > 0 or np.mean(image[inside] < _LEAST_LIGHT * mean) > _MOST_LOST:
        raise ValueError("much of the sample has no light in it")
    image = np.maximum(image, _LEAST_LIGHT * mean)
    return np.where(inside, image / image[inside].mean(dtype=float), 1).astype(np.float32)


def measure_illumination(
    measurement: Measurement,
    camera: Camera,
    mask: np.ndarray,
    findings: Findings,
    descatter: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray | None:
    """``Signal.illumination``, from the frames or the file that ``sample.illumination`` asks for."""
    setting, frames = measurement.settings.sample.illumination, images_of(measurement, "illumination")
    if setting == "even" or (setting == "auto" and not (frames and measurement.suns.any())):
        return None
    if setting == "laser":
        return _beam(measurement, camera, mask, findings)
    if setting == "auto":
        name, light = f"{len(frames)} illumination frame(s) ({frames[0].label})", _light(camera, frames, mask)
        light = descatter(light) if descatter else light
    else:
        name, light = Path(setting).name, light_from_file(Path(setting), mask.shape)
    try:
        factor = illumination_factor(light, mask)
    except ValueError as error:
        raise InputError(
            f"The illumination from {name} cannot be used: {error}. Cover the sample's whole place with the "
            'white card, or set sample.illumination = "even".'
        ) from None
    findings.assume(f"The light at each pixel follows {name}, and suns is its mean over the sample.")
    return factor


def _beam(measurement: Measurement, camera: Camera, mask: np.ndarray, findings: Findings) -> np.ndarray:
    if not (frames := images_of(measurement, "laser")):
        raise InputError(
            f'sample.illumination is "laser", but {measurement.name} has no picture of the laser. '
            "Add one (kind = laser), or remove the setting."
        )
    average = average_light(camera, frames)[0]
    try:
        beam = beam_profile(np.where(camera.unusable, np.nan, average.rate * camera.factor))
    except ValueError as error:
        raise InputError(f"The laser frame {frames[0].label} cannot be used: {error}. Retake it.") from None
    findings.assume(
        f"The light at each pixel follows {frames[0].label}, and suns holds at the beam's centre."
    )
    return np.where(mask, beam, 1).astype(np.float32)


def _light(camera: Camera, frames: Sequence[Frame], mask: np.ndarray) -> np.ndarray:
    average, variance = average_light(camera, frames)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(mask, average.rate / np.sqrt(variance), np.nan)
    if camera.gain and typical(ratio) < 10:
        raise InputError(
            f"The illumination frames ({frames[0].label}, ...) hold next to no light where the sample lies. "
            "Retake them at about half the camera's range."
        )
    return np.where(camera.unusable, np.float32(np.nan), average.rate * camera.factor)


def light_from_file(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    source = open_source(path, Settings())
    if source.shape != shape:
        raise InputError(
            f"The illumination image {path.name} has the size {' x '.join(map(str, source.shape))}, but the "
            f"frames have {shape[0]} x {shape[1]}. Take it with the same binning and region."
        )
    return source.read(0)
