"""Everything that turns the frames of one measurement into its signal, prepared from a few of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lumimage.calibration.camera.camera import Camera, Corrected, Exposure
from lumimage.calibration.camera.drift import Profiles, edge_profiles, fine_structure, profile_shift
from lumimage.calibration.camera.restoring import RestoringCamera
from lumimage.calibration.camera.scatter import Deconvolution
from lumimage.calibration.camera.setup import calibrate_camera
from lumimage.calibration.rig.light import measure_illumination, measure_leak
from lumimage.calibration.sample.mask import sample_mask
from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.model.findings import Figure, Findings
from lumimage.model.flags import Flag
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import light_levels
from lumimage.settings import Settings

_TRIES = 3


@dataclass(frozen=True, eq=False)
class Imager:
    camera: Camera
    reference_profiles: Profiles | None = None
    illumination: np.ndarray | None = None

    @property
    def mask(self) -> np.ndarray:
        return self.camera.flags & Flag.OUTSIDE.value == 0

    def read(self, frames: Sequence[Frame]) -> Corrected:
        """Read, correct and average the frames of one point."""
        shifts = []

        def exposures() -> Iterator[Exposure]:
            for exposure in map(Exposure.read, frames):
                known = self.reference_profiles
                shifts.append(
                    profile_shift(edge_profiles(exposure.raw), known) if known else (np.nan, np.nan)
                )
                yield exposure

        corrected = self.camera.correct_repeats(exposures(), [frame.seconds for frame in frames])
        return corrected if corrected.shifts is not None else replace(corrected, shifts=np.array(shifts))


def bright_points(measurement: Measurement) -> list[int]:
    """Points in the order in which they are likely to show the whole sample, bright and even."""
    voltage, current = measurement.voltage, measurement.current
    levels = light_levels(measurement.suns)
    order: list[int] = []
    for level in levels[::-1]:
        if measurement.suns[level[0]] > 0 and np.isfinite(current[level]).any():
            # Reverse bias may pass as little current as open circuit does, but gives no light.
            rank = np.where(voltage[level] < 0.1, np.inf, np.nan_to_num(abs(current[level]), nan=0))
        else:
            rank = -np.nan_to_num(np.where(np.isnan(voltage[level]), -current[level], voltage[level]))
        order.append(int(level[rank.argmin()]))
    # A level with nothing but a short-circuit frame is the last resort.
    order.sort(key=lambda index: bool(voltage[index] < 0.1))
    count = len(measurement.points)
    return list(dict.fromkeys([*order, count // 2, 0, count - 1]))


def prepare_imager(measurement: Measurement, findings: Findings) -> Imager:
    """Reads the darks, the flats and one bright point."""
    candidates = [measurement.points[index].frames for index in bright_points(measurement)[:_TRIES]]
    camera = calibrate_camera(measurement, findings, candidates[0])
    if candidates[0][0].source.linearized:
        findings.assume("The pictures' tone curve is taken to be sRGB, and is undone.")
    corrections = measurement.settings.corrections
    camera = sensor = replace(camera, leak=measure_leak(measurement, camera))
    if corrections.psf or corrections.register_drift:
        camera = RestoringCamera.around(camera, _deconvolution(measurement, findings))
    for frames in candidates:
        first = Exposure.read(frames[0])
        reference = camera.correct_repeats([first], [first.seconds])
        if np.count_nonzero(reference.flags == 0) > 0.005 * reference.flags.size:
            break
    if isinstance(camera, RestoringCamera) and corrections.register_drift:
        camera = replace(camera, reference_structure=fine_structure(reference.rate))
        findings.assume(f"Each frame is shifted onto {frames[0].label}, with linear interpolation.")
    image = reference.rate
    if reference.frames[0, 1] > 0:
        top = np.nanmax(image, initial=first.raw.max() / first.seconds)
        image = np.where(reference.flags & Flag.SATURATED.value, np.float32(top), image)
    noise = np.sqrt(reference.floor) / reference.seconds
    mask = choose_mask(measurement, image, noise, frames[0].label, findings)
    illumination = measure_illumination(measurement, sensor, mask, findings)
    camera = camera if mask.all() else camera.without(~mask, Flag.OUTSIDE)
    return Imager(camera, edge_profiles(first.raw), illumination)


def choose_mask(
    measurement: Measurement, image: np.ndarray, noise: float, name: str, findings: Findings
) -> np.ndarray:
    """The mask that the settings ask for; an automatic one is found in ``image``, which messages call ``name``."""
    sample = measurement.settings.sample
    if sample.mask == "none":
        mask = np.ones(measurement.shape, bool)
        findings.assume("The whole picture counts as the sample.")
    elif sample.mask == "auto":
        # Without a dark frame, the surroundings stand at the camera's offset.
        share = 0.2 if measurement.frames_of("dark") else 0.5
        mask = sample_mask(image, noise, sample.cells_in_series > 1, share)
        found = (
            "no edge, so all of the picture"
            if mask.all()
            else f"its outline, and {mask.mean():.0%} of the picture"
        )
        findings.assume(
            f"The automatic mask looked for the sample in {name}: it found {found} counts as the sample."
        )
    else:
        mask = _mask_from_file(Path(sample.mask), measurement.shape)
        findings.assume(f"The sample is where {Path(sample.mask).name} is not 0.")
    findings.results["sample_pixels"] = Figure(int(np.count_nonzero(mask)), "Pixels on the sample")
    return mask


def _mask_from_file(path: Path, shape: tuple[int, int]) -> np.ndarray:
    source = open_source(path, Settings())
    if source.shape != shape:
        raise InputError(
            f"The mask {path.name} has the size {' x '.join(map(str, source.shape))}, but the frames have "
            f"{shape[0]} x {shape[1]}. Draw the mask on one of the frames."
        )
    values = np.nan_to_num(source.read(0))
    # JPEG leaves a haze beside each edge.
    mask = values > 0.2 * values.max() if path.suffix.lower() in (".jpg", ".jpeg") else values != 0
    if not mask.any():
        raise InputError(f"The mask {path.name} is 0 everywhere. Paint the sample with any other value.")
    return mask


def _deconvolution(measurement: Measurement, findings: Findings) -> Deconvolution | None:
    if not measurement.settings.corrections.psf:
        return None
    path = Path(measurement.settings.corrections.psf)
    psf = open_source(path, Settings()).read(0)
    try:
        deconvolution = Deconvolution.from_psf(psf, measurement.shape)
    except ValueError as error:
        raise InputError(f"The point-spread function {path.name} cannot be used: {error}.") from None
    rim = np.concatenate([psf[0], psf[-1], psf[:, 0], psf[:, -1]])
    if min(psf.shape) > 8 and np.median(rim) * psf.size > 0.3 * psf.sum(dtype=float):
        findings.warn(
            "psf-background",
            f"Much of the light in {path.name} is an even background, which is now undone as if it were scatter. "
            "Subtract a dark frame from the point-spread function.",
        )
    findings.assume(
        f"Scatter is undone with {path.name}, which raises the noise {np.sqrt(deconvolution.noise_gain):.2g} times."
    )
    return deconvolution
