"""Averaging a rig's calibration frames, and storing them as ``io.calibration_file`` describes."""

import json
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from lumimage._version import __version__
from lumimage.calibration.camera.dark import Darks, exposure_groups
from lumimage.calibration.camera.flat_series import Levels, flat_series, is_tested
from lumimage.calibration.camera.linearity import Linearity
from lumimage.calibration.camera.noise import LOW_GAIN, ROUNDING_VARIANCE, Noise
from lumimage.calibration.camera.repeats import average_stored
from lumimage.calibration.camera.sampling import read_block, row_bands
from lumimage.calibration.camera.setup import calibrate_camera, flat_levels, images_of
from lumimage.calibration.imager import prepare_rig
from lumimage.calibration.optics.halo import Halo
from lumimage.calibration.optics.lens_setup import lens_to_store
from lumimage.calibration.optics.restoring import RestoringCamera
from lumimage.calibration.rig.light import average_light, check_blanks, with_leak
from lumimage.calibration.rig.scatter import file_correction, read_psf
from lumimage.calibration.spectral.axis import wavelengths
from lumimage.calibration.spectral.detector import Detector, alike_frames
from lumimage.calibration.spectral.lamp import lamp_alone
from lumimage.calibration.spectral.laser import laser_scale
from lumimage.calibration.spectral.needs import missing_for_lamp, missing_for_laser
from lumimage.calibration.spectral.plain_camera import photons_per_laser_count
from lumimage.calibration.spectral.rig_setup import flat_field, laser_stack
from lumimage.calibration.spectral.stack import clipped_values
from lumimage.errors import InputError
from lumimage.io.calibration_file import FIRST_KINDS, FORMAT, FORMAT_VERSION, KINDS, is_calibration
from lumimage.io.curves.lamp import read_camera_response, read_lamp
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement

_BLOCK_VALUES = 1 << 24  # A block takes 64 MB as float32.
_KEPT = {
    "camera": ("gain_e_per_count", "read_noise_e", "saturation_counts", "response"),
    "spectral": ("lamp_temperature_K", "laser_wavelength_nm", "reflectance", "filter_bandwidth_nm"),
}


def store_calibration(
    measurement: Measurement, out: Path, progress: Callable[[float], None] | None = None
) -> Findings:
    """Check the calibration frames as a run would, and write them to one file. ``progress`` may raise Cancelled."""
    import h5py

    findings = Findings()
    frames = [frame for frame in measurement.frames if frame.kind in KINDS]
    lens = lens_to_store(measurement, findings)
    _check_request(measurement, bool(frames or lens), out)
    noise, rig = _tried_out(measurement, frames, findings) if frames else (Noise(0.0, None), {})
    if lens:
        rig["lens"] = np.array([lens.coefficients])
    groups = [group for own in alike_frames(frames, measurement.settings) for group in exposure_groups(own)]
    # So that an earlier release can read all that it could have stored itself.
    version = 2 if rig or any(frame.kind not in FIRST_KINDS for frame in frames) else 1
    version = FORMAT_VERSION if lens or any(frame.throughput != 1 for frame in frames) else version
    out.parent.mkdir(parents=True, exist_ok=True)
    draft = out.with_name(f".{out.name}.{uuid4().hex}.part")
    try:
        with h5py.File(draft, "w", locking=False) as file:
            file.attrs.update(
                format=FORMAT,
                format_version=version,
                lumimage_version=__version__,
                created=datetime.now(UTC).isoformat(),
                settings=json.dumps(_settings(measurement, noise, findings)),
            )
            _write_curves(file.create_group("curves"), measurement, findings)
            axes, stored = file.create_group("axes"), file.create_group("frames")
            if rig:
                file.create_group("rig").attrs["shape"] = measurement.shape
                file["rig"].update(rig)
            for number, group in enumerate(groups):
                if progress:
                    progress(number / len(groups))
                _write_average(stored, str(number), group, measurement, noise)
                if (axis := wavelengths(group[0].source, measurement.settings)) is not None:
                    axes[str(number)] = axis
        with draft.open("r+b") as written:
            os.fsync(written.fileno())
        draft.replace(out)
    finally:
        draft.unlink(missing_ok=True)
    return findings


def _check_request(measurement: Measurement, has_content: bool, out: Path) -> None:
    if not has_content:
        raise InputError(
            f"{measurement.path} has no dark, flat, lamp or laser frame, and no blank, illumination or checkerboard "
            "frame. Mark them in the kind column of its frame table."
        )
    check_blanks(measurement.frames_of("blank"))
    if out.exists() and not is_calibration(out):
        raise InputError(
            f"{out} exists and is not a lumimage calibration, so it is left alone. Choose another --out."
        )
    for kind, missing in (("lamp", missing_for_lamp), ("laser", missing_for_laser)):
        if measurement.frames_of(kind) and (lacking := missing(measurement)):  # type: ignore[arg-type]
            raise InputError(
                f"{measurement.path}: a calibration needs its {lacking}. Set one, or remove the frames."
            )


def _tried_out(
    measurement: Measurement, frames: Sequence[Frame], findings: Findings
) -> tuple[Noise, dict[str, np.ndarray]]:
    """Run each calibration step, so that a fault shows while the rig is still set up."""
    lit = [frame for frame in frames if frame.kind != "dark"]
    banded = any(len(frame.source.shape) == 3 for frame in frames if frame.kind != "lamp")
    plain = not (banded or measurement.is_spectral or any(f.wavelength_nm for f in lit if f.kind == "laser"))
    plain &= not measurement.settings.spectral.filter_bandwidth_nm
    if plain and any(len(frame.source.shape) == 2 for frame in frames):
        images = tuple(frame for frame in measurement.frames if len(frame.source.shape) == 2)
        camera = calibrate_camera(
            replace(measurement, frames=images), findings, lit[:2] if lit and lit[0] in images else ()
        )
        if measurement.frames_of("laser"):
            photons_per_laser_count(measurement, camera, findings)
        with_leak(measurement, camera)
        if light := images_of(measurement, "illumination"):
            average_light(camera, light)
        flats = images_of(measurement, "flat") if camera.background.groups else []
        series = _series_arrays(camera.linearity, flats, partial(flat_levels, camera), findings)
        return Noise(camera.read_variance, camera.gain), _scatter_arrays(measurement, findings) | series
    own = measurement if lit else replace(measurement, frames=tuple(frames))
    detector = Detector.of(own, findings)
    detector.check_darks(own.frames)
    if measurement.frames_of("lamp"):
        lamp = lamp_alone(measurement, detector, findings)
        if lasers := measurement.frames_of("laser"):
            flat = flat_field(measurement, detector, findings) if lamp.stack.is_one_spectrum else None
            like = detector.stack(lasers) if len(lasers[0].source.shape) == 3 else lamp.stack
            laser = laser_stack(measurement, detector, like if lamp.stack.is_one_spectrum else lamp.stack)
            laser_scale(measurement, laser, lamp, flat, findings)
    elif measurement.frames_of("laser"):
        raise InputError(f"{measurement.path}: laser spectra need {missing_for_lamp(measurement)}. Add them.")
    series = _series_arrays(detector.linearity, detector.series(measurement), detector.levels, findings)
    # Single spectra serve cubes of any size, while the group ``rig`` serves one size. Their frames hold the series too.
    return detector.noise, {} if measurement.shape == (1, 1) else series


def _settings(measurement: Measurement, noise: Noise, findings: Findings) -> dict[str, Any]:
    stated = measurement.settings.model_dump(exclude_unset=True)
    values = {f"{part}.{key}": stated.get(part, {}).get(key) for part, keys in _KEPT.items() for key in keys}
    for key in ("camera.gain_e_per_count", "spectral.laser_flux_cm2_s"):
        if figure := findings.results.get(key.partition(".")[2]):
            values[key] = figure.value
    gain = values["camera.gain_e_per_count"]
    darks = measurement.frames_of("dark")
    if gain and values["camera.read_noise_e"] is None and len(darks) > 1 and noise.floor > ROUNDING_VARIANCE:
        values["camera.read_noise_e"] = gain * float(np.sqrt(noise.floor - ROUNDING_VARIANCE))
    return {key: value for key, value in values.items() if value is not None}


def _write_curves(curves: Any, measurement: Measurement, findings: Findings) -> None:
    spectral = measurement.settings.spectral
    if spectral.lamp_spectrum and measurement.frames_of("lamp"):
        curve = read_lamp(Path(spectral.lamp_spectrum), findings, spectral)
        curves["lamp_spectrum"] = [curve.wavelength, curve.values]
    if spectral.camera_response:
        curve = read_camera_response(Path(spectral.camera_response), findings, spectral)
        curves["camera_response"] = [curve.wavelength, curve.values]


def _write_average(
    stored: Any, name: str, group: Sequence[Frame], measurement: Measurement, noise: Noise
) -> None:
    first, shape = group[0], group[0].source.shape
    darks = Darks(tuple(group), None).surveyed()
    variance = darks.floor if first.kind == "dark" and darks.repeatable else None
    # The counts still hold their offset, which only makes the test for cosmic rays more lenient.
    hits = Noise((variance or noise.floor) + ROUNDING_VARIANCE, None if variance else noise.gain or LOW_GAIN)
    dataset, limits = stored.create_dataset(name, shape, np.float32), [first.source.saturation or np.inf]
    for rows in row_bands(shape, max(_BLOCK_VALUES // int(np.prod(shape[1:])), 1)):
        average = _average(group, rows, measurement.settings.camera.saturation_counts, hits, limits)
        dataset[rows] = average.reshape(-1, *shape[1:])
    about = {
        "kind": first.kind,
        "exposure_s": first.exposure_s,
        "wavelength_nm": None if first.kind == "dark" else first.wavelength_nm,
        "suns": first.suns if first.kind == "blank" else None,
        "gain": first.gain,
        "filter_OD": first.filter_OD,
        "averaged": darks.count,
        "saturation": float(min(limits)) if np.isfinite(min(limits)) else None,
        "linearized": first.source.linearized,
        "noise_variance": variance,
    }
    dataset.attrs["frame"] = json.dumps(about)


def _average(
    group: Sequence[Frame], rows: slice, stated: float | None, hits: Noise, limits: list[float]
) -> np.ndarray:
    """Average some rows of frames. A value clipped in any keeps its clipped level, which is added to ``limits``."""
    ceiling: list[np.ndarray] = []

    def blocks() -> Iterator[tuple[np.ndarray, float]]:
        for frame in group:
            raw = read_block(frame, rows)
            if (clipped := clipped_values(raw, frame, stated)) is not None:
                limits.append(float(raw[clipped].min()))
                ceiling[:] = [np.fmax(np.where(clipped, raw, np.nan), ceiling[0] if ceiling else np.nan)]
            yield raw, 1.0

    average = average_stored(group, blocks(), hits).rate
    return np.where(np.isnan(ceiling[0]), average, ceiling[0]) if ceiling else average


def _series_arrays(
    found: Linearity | None, flats: Sequence[Frame], levels: Levels, findings: Findings
) -> dict[str, np.ndarray]:
    """Report a tested detector's delay and non-linearity, and give its ``flat_series`` for storing."""
    if not (found and is_tested(found)):
        return {}
    findings.results["shutter_delay_s"] = KeyFigure(found.delay_s, "Shutter delay", "s", headline=True)
    departure = found.departure if found.bend else 0.0
    findings.results["nonlinearity"] = KeyFigure(departure, "Non-linearity", "fraction", headline=True)
    return {} if (series := flat_series(flats, levels)) is None else {"flat_series": series}


def _scatter_arrays(measurement: Measurement, findings: Findings) -> dict[str, np.ndarray]:
    """Give the kernel that ``corrections.psf`` asks for, for storing."""
    if (psf := measurement.settings.corrections.psf) in (None, "none"):
        return {}
    if psf == "edge":
        camera = prepare_rig(measurement, Findings())[1].whole if measurement.points else None
        halo = camera.deconvolution if isinstance(camera, RestoringCamera) else None
        if not isinstance(halo, Halo):
            raise InputError(
                f'{measurement.path}: corrections.psf = "edge" needs a bright signal frame of a sample with a dark '
                "margin round it. Add one, or remove the setting."
            )
    elif not isinstance(halo := file_correction(Path(psf), measurement.shape, findings), Halo):
        return {"psf": read_psf(Path(psf), measurement.shape)}
    findings.results["scattered_share"] = KeyFigure(halo.share, "Scattered light", "fraction", headline=True)
    return {"halo": np.array([halo.radii, halo.values])}
