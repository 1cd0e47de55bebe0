"""What a run says about the rig once all frames are read: its corrections, its faults and its checks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lumimage.calibration.camera.camera import Camera
from lumimage.calibration.camera.linearity import Linearity
from lumimage.calibration.camera.noise import thinned, typical
from lumimage.calibration.rig.backgrounds import SCATTER, check_backgrounds, share_out
from lumimage.calibration.rig.changes import check_changes
from lumimage.calibration.rig.quality import report_quality
from lumimage.calibration.rig.readings import Readings, spread
from lumimage.calibration.rig.response import check_response
from lumimage.calibration.rig.scatter import Glow, check_scatter, effect_left, scatter_size
from lumimage.calibration.rig.zero_and_scale import check_zero_and_scale
from lumimage.model.corrections import record_correction
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import PIXEL_SENSITIVITY, VOLTAGE_OFFSET


@dataclass(frozen=True, eq=False)
class Rig:
    """What the report needs beside the frames' statistics."""

    sensor: Camera
    """The camera that corrects background, linearity, leak and flat field."""
    whole: Camera
    """The camera that undoes scatter, the lens and drift too, but has no mask."""
    glow: Glow | None
    """Where to look for scatter; None if the sample has no margin."""
    scatter_undone: float | None
    """How far undoing scatter moved the signal's logarithm; None if scatter is not corrected."""
    illumination: np.ndarray | None
    overview: np.ndarray


def report_rig(
    measurement: Measurement, rig: Rig, camera: Camera, quality: np.ndarray, findings: Findings
) -> None:
    """Report the corrections and checks of plain images. ``camera`` is the one that made ``quality``."""
    with np.errstate(all="ignore"):
        readings = Readings.of(measurement, camera, quality)
        on_sample = ~camera.unusable & ~rig.sensor.unusable
        _report_dark(readings, rig.sensor, findings)
        if has_flat := bool(np.ndim(rig.sensor.flat_variance)):
            size = readings.millivolts(spread(np.log(_on(rig.sensor.factor, on_sample))))
            effect = f"Vint or QFLS moves by up to {size} between pixels."
            record_correction(findings, "Flat field", effect, "corrections.flat=false")
        fit = partial(effect_left, measurement, rig.whole, rig.glow) if rig.glow else None
        undone = rig.scatter_undone is not None
        check_detector(readings, rig.sensor.linearity, has_flat, findings, undone, fit)
        _report_light(readings, rig, on_sample, findings)
        report_quality(measurement, quality, findings)
        check_changes(readings, findings)


def check_detector(
    readings: Readings,
    linearity: Linearity | None,
    has_flat: bool,
    findings: Findings,
    scatter_undone: bool = False,
    fit_scatter: Callable[[], float] | None = None,
) -> None:
    """Check the flat field, linearity, shutter, darks, leak, stray light and scatter, of images or of spectra."""
    shares = share_out(readings, scatter_undone)
    _check_flat(readings.measurement, has_flat, findings)
    check_response(readings, linearity, findings)
    check_backgrounds(readings, shares, findings)
    check_zero_and_scale(readings, linearity, findings)
    check_scatter(readings, shares[SCATTER] if shares else None, scatter_undone, fit_scatter, findings)
    # A clipped pixel is brighter than the average one, and is missing from the mean.
    readings.leave(findings, "saturated", -readings.saturated * readings.mean)


def _on(image: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return thinned(image)[thinned(pixels) > 0]


def _report_dark(readings: Readings, sensor: Camera, findings: Findings) -> None:
    background = sensor.background
    if not background.groups and background.offset is None:
        return
    offset = typical(background.masters[0] if background.offset is None else background.offset)
    level = readings.share((offset + sensor.dark_current * readings.seconds) * readings.per_count)
    effect = f"Vint or QFLS falls by {readings.largest(np.log1p(level))}."
    record_correction(
        findings, "Dark frames" if background.groups else "Camera offset", effect, "corrections.dark=false"
    )


def _check_flat(measurement: Measurement, has_flat: bool, findings: Findings) -> None:
    # An offset for each pixel takes up its sensitivity, as any ratio of frames does.
    maps = PIXEL_SENSITIVITY + (() if measurement.settings.voltage.offset == "pixel" else VOLTAGE_OFFSET)
    if has_flat:
        frames = "lamp or flat" if measurement.is_spectral else "flat"
        findings.check(
            "no-flat", "sound", f"The camera's uneven sensitivity is corrected, with {frames} frames.", maps
        )
    else:
        reason = "With no flat field, the lens's vignetting shows as a pattern of the sample: 2.6 mV for each 10 %."
        cure = "Add frames of an even light source (kind = flat), through the same lens, aperture and filter."
        cure = cure if measurement.settings.corrections.flat else "Set corrections.flat = true."
        findings.check("no-flat", "unchecked", reason, maps, cure)


def _report_light(readings: Readings, rig: Rig, on_sample: np.ndarray, findings: Findings) -> None:
    measurement = readings.measurement
    if (leak := rig.sensor.leak) and measurement.suns.any():
        level = np.nanmean(_on(leak.rate, on_sample) * _on(rig.sensor.factor, on_sample)) * measurement.suns
        # The leak may have been all that a point showed.
        left = np.maximum(readings.mean, 3 * readings.floor)
        effect = readings.largest(np.log1p(level.clip(min=0) / left))
        record_correction(findings, "Leak", f"Vint or QFLS falls by {effect}.", "corrections.leak=false")
    if rig.scatter_undone is not None:
        effect = f"Vint or QFLS moves by {scatter_size(readings, rig.scatter_undone)}."
        record_correction(findings, "Scatter", effect, "corrections.psf=none")
    if rig.illumination is not None and (light := _on(rig.illumination, on_sample)).size:
        low, high = np.percentile(light, [2.5, 97.5])
        effect = (
            f"The light runs from {low:.0%} to {high:.0%} of the stated level. Maps that use the light level move "
            f"by as much, which is {readings.millivolts(np.log(high / low))} at open circuit."
        )
        record_correction(findings, "Uneven light", effect, "sample.illumination=even")
