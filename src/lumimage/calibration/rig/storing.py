"""What a stored calibration keeps of the rig beside its averaged frames."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from lumimage.calibration.camera.camera import Camera
from lumimage.calibration.camera.flat_series import Levels, flat_series, is_tested
from lumimage.calibration.camera.linearity import Linearity
from lumimage.calibration.camera.setup import flat_levels
from lumimage.calibration.imager import prepare_rig
from lumimage.calibration.optics.halo import Halo
from lumimage.calibration.optics.restoring import RestoringCamera
from lumimage.calibration.rig.light import average_light, images_of, with_leak
from lumimage.calibration.rig.scatter import file_correction, read_psf
from lumimage.errors import InputError
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement


def rig_arrays(measurement: Measurement, camera: Camera, findings: Findings) -> dict[str, np.ndarray]:
    """Give the arrays for a stored calibration's group ``rig``, and try out the blank and illumination frames."""
    with_leak(measurement, camera)
    if frames := images_of(measurement, "illumination"):
        average_light(camera, frames)
    flats = images_of(measurement, "flat") if camera.background.groups else []
    series = series_arrays(camera.linearity, flats, partial(flat_levels, camera), findings)
    return _scatter(measurement, findings) | series


def series_arrays(
    found: Linearity | None, flats: Sequence[Frame], levels: Levels, findings: Findings
) -> dict[str, np.ndarray]:
    """Report a tested detector's delay and non-linearity, and give its ``flat_series`` for storing."""
    if not (found and is_tested(found)):
        return {}
    findings.results["shutter_delay_s"] = KeyFigure(found.delay_s, "Shutter delay", "s", headline=True)
    departure = found.departure if found.bend else 0.0
    findings.results["nonlinearity"] = KeyFigure(departure, "Non-linearity", "fraction", headline=True)
    return {} if (series := flat_series(flats, levels)) is None else {"flat_series": series}


def _scatter(measurement: Measurement, findings: Findings) -> dict[str, np.ndarray]:
    psf = measurement.settings.corrections.psf
    if psf in (None, "none"):
        return {}
    found = _halo(measurement) if psf == "edge" else file_correction(Path(psf), measurement.shape, findings)
    if not isinstance(found, Halo):
        return {"psf": read_psf(Path(psf), measurement.shape)}
    findings.results["scattered_share"] = KeyFigure(found.share, "Scattered light", "fraction", headline=True)
    return {"halo": np.array([found.radii, found.values])}


def _halo(measurement: Measurement) -> Halo:
    camera = prepare_rig(measurement, Findings())[1].whole if measurement.points else None
    if isinstance(camera, RestoringCamera) and isinstance(camera.deconvolution, Halo):
        return camera.deconvolution
    raise InputError(
        f'{measurement.path}: corrections.psf = "edge" needs a bright signal frame of a sample with a dark margin '
        "round it. Add one, or remove the setting."
    )
