"""Calibrating the spectrograph from a few rows of a measurement, and refusing what does not fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumimage.calibration.camera.flat import flat_factor
from lumimage.calibration.imager import bright_points
from lumimage.calibration.rig.light import MOST_LOST
from lumimage.calibration.spectral.axis import axis_unit, same_bands, span
from lumimage.calibration.spectral.background import Backgrounds, prepare_blank, scattered_lines
from lumimage.calibration.spectral.detector import PHOTONS_PER_COUNT, Detector
from lumimage.calibration.spectral.lamp import Lamp, prepare_lamp
from lumimage.calibration.spectral.laser import find_line, laser_scale
from lumimage.calibration.spectral.needs import (
    is_precalibrated,
    missing_for_lamp,
    missing_for_laser,
    missing_for_spectra,
    stated_unit,
)
from lumimage.calibration.spectral.spectrograph import Spectrograph
from lumimage.calibration.spectral.stack import Counts, Stack, band_sum_image, pixel_mean, row_slices
from lumimage.errors import InputError
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import EVERY_MAP, SPECTRAL_RESPONSE
from lumimage.physics.absorber.radiometry import band_widths, energy_from_wavelength, per_eV_from_per_nm
from lumimage.physics.constants import thermal_voltage

_UNCALIBRATED_SHARE = 0.05  # Leaving out more of the light would move voltages by over 1.3 mV.


def prepare_spectrograph(measurement: Measurement, detector: Detector, findings: Findings) -> Spectrograph:
    limits, bright = measurement.settings.spectral.range_nm, bright_points(measurement)[0]
    detector.learn_noise(detector.stack(measurement.points[bright].frames, limits))
    signals = tuple(detector.stack(point.frames, limits) for point in measurement.points)
    _check_signals(measurement, signals)
    first, kt = signals[0], thermal_voltage(measurement.temperature.min())
    step_kt = float(np.median(np.diff(energy_from_wavelength(first.wavelength)))) / kt
    jacobian = per_eV_from_per_nm(1.0, first.wavelength)
    backgrounds = Backgrounds.of(measurement, signals, prepare_blank(measurement, detector, first, findings))
    rig = Spectrograph(signals, backgrounds, "counts", jacobian, 1.0, detector.noise_known, step_kt)
    if missing_for_spectra(measurement):
        return replace(rig, per_band=1 / band_widths(rig.energy), step_kt=np.inf)
    corrections = measurement.settings.corrections
    asked = {
        "register_drift": corrections.register_drift,
        "psf": corrections.psf not in (None, "none"),
        "lens": corrections.undoes_lens,
    }
    for key in (key for key, wanted in asked.items() if wanted):
        unused = f"corrections.{key} is for plain images, not spectra."
        findings.warn("correction-not-applied", unused, doubts=EVERY_MAP)
    counts = backgrounds.counts(bright, first.middle)
    rig = replace(rig, lines=scattered_lines(measurement, first.wavelength, counts, findings))
    if is_precalibrated(measurement):
        unit = stated_unit(first.first, measurement.settings)
        findings.assume(
            f"The spectra are calibrated already, in {unit}; a value of exactly 0 has no weight in fits."
        )
        return replace(rig, level="absolute", scale=PHOTONS_PER_COUNT)
    if missing_for_lamp(measurement):
        return _uncalibrated(rig, measurement, detector, findings)
    lamp = _fitting_lamp(measurement, detector, first, findings)
    _check_range(lamp, first, counts, rig.lines)
    flat = flat_field(measurement, detector, findings) if lamp.stack.is_one_spectrum else None
    rig = replace(rig, level="relative", lamp=lamp, flat=flat)
    if missing_for_laser(measurement):
        return rig
    laser = laser_stack(measurement, detector, first)
    scale = laser_scale(measurement, laser, lamp, flat, findings)
    return replace(rig, level="absolute", scale=scale, laser=laser)


def _check_signals(measurement: Measurement, signals: Sequence[Stack]) -> None:
    first, settings = signals[0], measurement.settings
    if first.wavelength.size < 2:
        raise InputError(f"{first.first.label} has one band. Give each point two or more wavelengths.")
    for stack in signals:
        if not same_bands(first.wavelength, stack.wavelength):
            raise InputError(
                f"{stack.first.label} ({span(stack.wavelength)}) has other wavelengths than {first.first.label} "
                f"({span(first.wavelength)}). All points need the same: analyse them apart."
            )
    raw = [frame for frame in measurement.frames_of("signal") if not stated_unit(frame, settings)]
    if is_precalibrated(measurement) and (clash := [*raw, *measurement.frames_of("lamp")]):
        raise InputError(
            f"The spectra are calibrated already (by their file or spectral.unit), but {clash[0].label} is in "
            "counts. Remove either that frame, or the unit."
        )


def _uncalibrated(
    rig: Spectrograph, measurement: Measurement, detector: Detector, findings: Findings
) -> Spectrograph:
    source = rig.signals[0].first.source
    per_eV = source.axis is not None and axis_unit(source, measurement.settings) == "eV"
    findings.warn(
        "no-spectral-calibration",
        f"The spectra are taken as photons per {'eV' if per_eV else 'nm'} with an even response. The real response "
        f"shifts the peak, often by 10 meV or more. To correct it, add {missing_for_lamp(measurement)}.",
        biases=SPECTRAL_RESPONSE,
        cure=f"Add {missing_for_lamp(measurement)}.",
    )
    # A band of the mean width keeps its counts.
    density = np.ones(rig.wavelength.size) if per_eV else rig.per_band
    per_band = density / np.mean(density * band_widths(rig.energy))
    return replace(rig, per_band=per_band, flat=flat_field(measurement, detector, findings))


def _fitting_lamp(measurement: Measurement, detector: Detector, signal: Stack, findings: Findings) -> Lamp:
    stack, bands = detector.stack(measurement.frames_of("lamp")), signal.wavelength
    stack.check_pixels(signal.shape, signal.first.label, or_one_spectrum=True)
    inside = bands[(bands >= stack.wavelength[-1]) & (bands <= stack.wavelength[0])]
    if signal.is_filter_series and (unseen := np.setdiff1d(inside.round(1), stack.wavelength.round(1))).size:
        raise InputError(
            f"The lamp was not taken through the filter at {unseen[0]:g} nm, and filters differ too much to "
            "interpolate. Add a lamp frame with that wavelength_nm."
        )
    return prepare_lamp(stack, measurement.settings, findings)


def _check_range(lamp: Lamp, signal: Stack, counts: Counts, lines: Sequence[slice]) -> None:
    """Refuse spectra that have much of their light in bands beyond the lamp's calibration."""
    wavelength, known = signal.wavelength, lamp.known
    beyond = (wavelength < known.min() - 1e-3) | (wavelength > known.max() + 1e-3)
    light = np.nan_to_num(pixel_mean(counts.rate))
    light = light - np.percentile(light, 10) if not signal.darks else light
    for line in lines:
        light[line] = 0
    noise = np.sqrt(np.nansum(pixel_mean(counts.variance)[beyond]) / counts.saturated.size)
    if beyond.all() or light[beyond].sum() > _UNCALIBRATED_SHARE * abs(light.sum()) + 5 * noise:
        raise InputError(
            f"The lamp calibration ({lamp.stack.first.label} with its spectrum) covers {span(known)}, but much of "
            f"the light in {signal.first.label} ({span(wavelength)}) lies outside that wavelength range. Calibrate "
            "over all of it, or narrow spectral.range_nm."
        )


def laser_stack(measurement: Measurement, detector: Detector, signal: Stack) -> Stack:
    """Stack the laser frames, and refuse them if they do not fit the signal."""
    frames, laser_nm = measurement.frames_of("laser"), measurement.settings.spectral.laser_wavelength_nm
    if any(len(frame.source.shape) == 2 and not frame.wavelength_nm for frame in frames):
        if not laser_nm:
            raise InputError(f"{frames[0].label} is one image. Set spectral.laser_wavelength_nm.")
        frames = tuple(replace(frame, wavelength_nm=frame.wavelength_nm or laser_nm) for frame in frames)
    stack = detector.stack(frames)
    stack.check_pixels(signal.shape, signal.first.label, or_one_spectrum=True)
    if not stack.is_filter_series:
        _check_spacing(stack, signal)
    return stack


def _check_spacing(laser: Stack, signal: Stack) -> None:
    """Refuse laser bands over 10 % wider or narrower than the signal's, since counts grow with a band's width."""
    low, high = np.clip(laser.wavelength[[-1, 0]], [signal.wavelength[-1], 0], [np.inf, signal.wavelength[0]])
    own, wanted = (
        np.interp(-(low + high) / 2, -s.wavelength, band_widths(s.wavelength)) for s in (laser, signal)
    )
    if laser.first.source.axis is None or abs(own / wanted - 1) > 0.1:
        raise InputError(
            f"The bands of {laser.first.label} are not as wide as those of {signal.first.label} ({wanted:.3g} nm), "
            "so the absolute calibration does not carry over. Retake it with the same grating and binning."
        )


def flat_field(measurement: Measurement, detector: Detector, findings: Findings) -> np.ndarray | None:
    """Give the flat field's correction, for data whose lamp, if any, does not see each pixel."""
    flats = measurement.frames_of("flat")
    if not (flats and measurement.settings.corrections.flat) or measurement.shape == (1, 1):
        return None
    stack = detector.stack(flats)
    stack.check_pixels(measurement.shape, "the signal")
    image, clipped, _ = band_sum_image(stack)
    findings.assume("The flat field, summed over its bands, evens out the pixels.")
    return flat_factor(np.where(clipped, np.nan, image))


def light_picture(
    detector: Detector, rig: Spectrograph, mask: np.ndarray, frames: Sequence[Frame]
) -> np.ndarray:
    """Turn illumination or laser frames into one image of the exciting light, free of each pixel's sensitivity."""
    stack, lamp = detector.stack(frames), rig.lamp
    stack.check_pixels(mask.shape, "the signal")
    bands = (
        find_line(stack, row_slices(stack), detector.settings) if frames[0].kind == "laser" else slice(None)
    )
    if bands is None:
        return np.zeros(mask.shape)
    wavelength, weights = (
        stack.wavelength[bands],
        np.fmax(pixel_mean(stack.read(stack.middle).rate)[bands], 0),
    )
    if lamp and not weights[(wavelength >= lamp.known.min()) & (wavelength <= lamp.known.max())].any():
        wavelength, weights = lamp.known, np.ones(lamp.known.size)
    image, clipped, _ = band_sum_image(stack, bands=bands)
    image[clipped] = np.nan
    if lamp:
        typical = pixel_mean(lamp.response(stack.middle, wavelength).factor)
        for rows in row_slices(stack):
            sensitivity = typical / lamp.response(rows, wavelength).factor
            with np.errstate(all="ignore"):
                image[rows] *= (np.isfinite(sensitivity) @ weights) / (np.nan_to_num(sensitivity) @ weights)
    image = image if rig.flat is None else image * rig.flat
    if np.isnan(image[mask]).mean() > MOST_LOST:
        raise InputError(f"Much of {frames[0].label} is saturated. Retake it at half the detector's range.")
    return image
