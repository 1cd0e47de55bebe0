"""Everything that turns the frames of one measurement into its signal, prepared from a few of them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lumimage.calibration.camera.beside import Beside
from lumimage.calibration.camera.camera import Camera, Corrected, Exposure
from lumimage.calibration.camera.noise import thinned
from lumimage.calibration.camera.setup import calibrate_camera
from lumimage.calibration.drawn_mask import drawn_mask
from lumimage.calibration.optics.halo import Halo
from lumimage.calibration.optics.lens_fit import overview
from lumimage.calibration.optics.lens_setup import requested_lens
from lumimage.calibration.optics.psf import Deconvolution
from lumimage.calibration.optics.restoring import RestoringCamera
from lumimage.calibration.registration.drift import Profiles, Reference, edge_profiles, profile_shift
from lumimage.calibration.rig.light import measure_illumination, open_like, with_leak
from lumimage.calibration.rig.report import Rig
from lumimage.calibration.rig.scatter import Glow, edge_correction, file_correction, scatter_effect
from lumimage.calibration.sample.contact import find_contact
from lumimage.calibration.sample.mask import sample_mask
from lumimage.calibration.sample.neighbours import middle_module
from lumimage.calibration.sample.parts import Parts, find_parts
from lumimage.calibration.sample.views import View, Views
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.flags import Flag
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import light_levels

_TRIES = 3  # So many points are read, at most, to find one that shows the sample.


@dataclass(frozen=True, eq=False)
class Imager:
    camera: Camera
    reference_profiles: Profiles | None = None

    @property
    def mask(self) -> np.ndarray:
        """The contacted, unshaded pixels."""
        return self.camera.flags & (Flag.OUTSIDE | Flag.SHADED).value == 0

    @property
    def shaded(self) -> np.ndarray:
        shaded = self.camera.flags & Flag.SHADED.value != 0
        return shaded if shaded.any() else np.broadcast_to(False, shaded.shape)

    def with_shaded(self, unmasked: Camera) -> "Imager":
        """Give the imager whose shaded pixels have values too, from the camera as it was before any mask."""
        return replace(
            self, camera=unmasked.without(self.camera.flags & Flag.OUTSIDE.value != 0, Flag.OUTSIDE)
        )

    def read(self, frames: Sequence[Frame]) -> Corrected:
        """Read, correct and average the frames of one point."""
        shifts, known = [], self.reference_profiles

        def exposures() -> Iterator[Exposure]:
            for exposure in map(Exposure.read, frames):
                shifts.append(profile_shift(exposure.raw, known) if known else (np.nan, np.nan))
                yield exposure

        corrected = self.camera.correct_repeats(exposures(), [frame.seconds for frame in frames])
        return corrected if corrected.shifts is not None else replace(corrected, shifts=np.array(shifts))


def bright_points(measurement: Measurement) -> list[int]:
    """Order the points by how likely they are to show the whole sample, bright and even."""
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
    # At the start of a time series, no part has gone dark yet.
    start = [0] * (measurement.settings.frames.series == "time")
    return list(dict.fromkeys([*order, *start, count // 2, 0, count - 1]))


def prepare_rig(measurement: Measurement, findings: Findings) -> tuple[Imager, Rig]:
    """Prepare all corrections from the calibration frames and a bright point, and up to two that differ from it."""
    candidates, settings = bright_points(measurement)[:_TRIES], measurement.settings
    sensor = calibrate_camera(measurement, findings, measurement.points[candidates[0]].frames)
    sensor = with_leak(measurement, sensor)
    if measurement.points[0].frames[0].source.linearized:
        findings.assume("The pictures' tone curve is taken to be sRGB, and is undone.")
    seen = View.of(measurement, sensor, candidates)
    whole, view = _restoring(measurement, sensor, seen, findings)
    outline = None if settings.sample.mask == "none" else find_outline(measurement, view.image, view.noise)
    label = measurement.points[view.point].frames[0].label
    mask = choose_mask(measurement, view.image, view.noise, label, findings, outline)
    lens = whole.lens if isinstance(whole, RestoringCamera) else None
    if lens:
        # A drawn mask lies on the sensor's pixels, as an image of the light does.
        drawn = settings.sample.mask not in ("auto", "none")
        mask = lens.undistorted(~mask, smooth=True) == 0 if drawn else mask & ~whole.unusable
    parts = find_parts(Views(measurement, whole, view), mask, outline, findings)
    glow, beside = _margin(view, mask if outline is None else mask | outline, parts.glow, whole)
    descatter = whole.deconvolution if isinstance(whole, RestoringCamera) else None
    scattered = lens.undistorted(seen.corrected.rate) if lens and descatter else seen.corrected.rate
    effect = scatter_effect(scattered, thinned(view.corrected.rate), glow.outline) if descatter else None
    camera = replace(_masked(whole, parts), beside=beside)
    illumination = measure_illumination(measurement, sensor, parts.cell, findings, descatter, lens)
    rig = Rig(sensor, whole, glow if beside else None, effect, illumination, overview(view.image, parts.cell))
    return Imager(camera, edge_profiles(view.first.raw)), rig


def _masked(camera: Camera, parts: Parts) -> Camera:
    return replace(camera, flags=camera.flags | flags) if (flags := parts.flags).any() else camera


def _margin(
    view: View, bright: np.ndarray, substrate: np.ndarray | None, camera: Camera
) -> tuple[Glow, Beside | None]:
    """Give the outline of all that glows, contacted or not, and the dark margin round it."""
    glow = Glow(view.point, bright if substrate is None else bright | substrate, substrate is not None)
    beside = Beside.around(glow.outline, view.image, camera.factor)
    return glow, beside and replace(beside, has_substrate=glow.has_substrate)


def _restoring(
    measurement: Measurement, sensor: Camera, seen: View, findings: Findings
) -> tuple[Camera, View]:
    """Make the camera undo scatter, the lens and drift too, as the settings ask, and correct the bright frame again."""
    corrections = measurement.settings.corrections
    deconvolution: Halo | Deconvolution | None = None
    if corrections.psf == "edge":
        outline = find_outline(measurement, seen.image, seen.noise)
        contact = find_contact(Views(measurement, sensor, seen), outline)
        glow, beside = _margin(seen, outline, contact.glow if contact else None, sensor)
        deconvolution = edge_correction(measurement, sensor, glow if beside else None, findings)
    elif corrections.psf and corrections.psf != "none":
        deconvolution = file_correction(Path(corrections.psf), measurement.shape, findings)
    label = measurement.points[seen.point].frames[0].label
    lens = requested_lens(measurement, seen.image, label, findings)
    if not (deconvolution or lens or corrections.register_drift):
        return sensor, seen
    camera = RestoringCamera.around(sensor, deconvolution, lens)
    view = View.of(measurement, camera, [seen.point])
    if corrections.register_drift:
        outline = find_outline(measurement, view.image, view.noise)
        camera = replace(camera, reference=Reference.of(view.image, outline))
        findings.assume(
            f"Each frame is moved onto {label}, following any turn or bend, with linear interpolation."
        )
    return camera, view


def find_outline(measurement: Measurement, image: np.ndarray, noise: float) -> np.ndarray:
    """Find the outline of all that glows in the picture."""
    # Without a dark frame, the surroundings stand at the camera's offset.
    darks = measurement.frames_of("dark") and measurement.settings.corrections.dark
    share = 0.2 if darks or measurement.points[0].frames[0].source.black_subtracted else 0.5
    return sample_mask(image, noise, measurement.settings.sample.cells_in_series > 1, share)


def choose_mask(
    measurement: Measurement,
    image: np.ndarray,
    noise: float,
    name: str,
    findings: Findings,
    outline: np.ndarray | None = None,
) -> np.ndarray:
    """Give the mask that the settings ask for; an automatic one is found in ``image``, which messages call ``name``."""
    sample = measurement.settings.sample
    if sample.mask == "none":
        mask = np.ones(measurement.shape, bool)
        findings.assume("The whole picture counts as the sample.")
    elif sample.mask == "auto":
        mask = find_outline(measurement, image, noise) if outline is None else outline
        mask = middle_module(image, mask, measurement.settings, findings)
        found = "no edge, so all" if mask.all() else f"its outline, and {mask.mean():.0%}"
        findings.assume(
            f"The automatic mask looked for the sample in {name}: it found {found} of the picture counts as "
            "the sample."
        )
    else:
        drawn = open_like(Path(sample.mask), measurement.shape, "mask")
        mask = drawn_mask(drawn, measurement.points[0].frames[0].source, image, findings)
        findings.assume(f"The sample is where {Path(sample.mask).name} is not 0.")
    findings.results["sample_pixels"] = KeyFigure(int(np.count_nonzero(mask)), "Pixels on the sample")
    return mask
