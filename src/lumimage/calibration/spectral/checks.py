"""Putting spectra through the same checks as plain images, by their sums over the bands."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.calibration.camera.beside import BESIDE_COLUMNS, zone_levels
from lumimage.calibration.camera.leak import Leak
from lumimage.calibration.rig.changes import check_changes
from lumimage.calibration.rig.quality import check_saturation
from lumimage.calibration.rig.readings import Readings
from lumimage.calibration.rig.report import check_detector
from lumimage.calibration.spectral.cube import Cube
from lumimage.calibration.spectral.spectrograph import Spectrograph
from lumimage.calibration.spectral.stack import brightest_counts, pixel_mean
from lumimage.compute.lazy import at, plane, reduce_points, step
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag
from lumimage.physics.absorber.radiometry import band_widths

_TAIL_SHARE = 0.03
"""A tail is fitted from a tenth of the peak downwards, so it rests on about this share of the peak's counts."""


def point_statistics(cube: Cube, rate: xr.DataArray, flags: xr.DataArray) -> da.Array:
    """Give a row per point: the sums of ``_row_sums`` over the sample, then ``BESIDE_COLUMNS``."""
    planes = {"rate": rate, "flags": flags, "variance": cube.plane("variance"), "peak": cube.plane("peak")}
    points = range(len(rate))
    steps = [step(_row_sums, **{name: at(array, i) for name, array in planes.items()}) for i in points]
    sums = reduce_points("spectral-quality", steps, partial(np.sum, axis=0), (7,))
    if cube.beside is None:
        return da.concatenate([sums, da.full((len(rate), len(BESIDE_COLUMNS)), np.nan)], axis=1)
    zones, unmasked = np.zeros(cube.mask.shape, np.uint8), cube.plane("unmasked")
    zones[cube.beside.pixels] = np.where(np.arange(cube.beside.factor.size) < cube.beside.near, 1, 2)
    zone = plane(zones, rate)
    steps = [step(_in_zones, rate=at(unmasked, i), zone=zone) for i in points]
    beside = reduce_points("beside", steps, _zone_levels, (len(BESIDE_COLUMNS),))
    return da.concatenate([sums, beside], axis=1)


def _row_sums(rate: np.ndarray, variance: np.ndarray, peak: np.ndarray, flags: np.ndarray) -> np.ndarray:
    known, inside = np.isfinite(rate), flags & Flag.OUTSIDE.value == 0
    lost = (inside & (flags & flag.value > 0) for flag in (Flag.SATURATED, Flag.BELOW_NOISE))
    values = (np.where(known, one, 0) for one in (rate, variance, peak))
    return np.column_stack([one.sum(axis=1, dtype=float) for one in (*values, known, *lost, inside)])


def _in_zones(rate: np.ndarray, zone: np.ndarray) -> np.ndarray:
    return np.column_stack([rate[zone > 0], zone[zone > 0]])


def _zone_levels(pixels: np.ndarray) -> np.ndarray:
    rate, zone = pixels.T
    return zone_levels(rate[zone == 1], rate[zone == 2])


def _leak(cube: Cube) -> Leak | None:
    """Sum the blanks over their bands, on the scale of the signal."""
    if not (blank := cube.rig.backgrounds.blank):
        return None
    per_count = cube.rig.typical_factor / cube.rig.scale * band_widths(cube.rig.energy)
    rate = sum(
        weight * np.nansum(pixel_mean(stack.read(stack.middle).rate) * per_count) for stack, weight in blank
    )
    return Leak(np.asarray(rate), np.zeros(()), float(rate), 0.0, 1 / sum(weight for _, weight in blank))


def _compared(rig: Spectrograph, peak: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Give the counts and exposures of the tails, the lamp and the laser. The lamp's exposure cancels."""
    pairs = [(_TAIL_SHARE * counts, own) for counts, own in zip(peak, seconds, strict=True) if counts > 0]
    if rig.lamp:
        pairs.append((brightest_counts(rig.lamp.stack).max(), seconds[0]))
    if rig.laser:
        pairs.append((brightest_counts(rig.laser).max(), rig.laser.first.seconds))
    return np.reshape(pairs, (-1, 2)).T


def report_cube(cube: Cube, statistics: np.ndarray, findings: Findings) -> None:
    """Record the checks of the detector and the rig, from the computed ``point_statistics``."""
    measurement, rig, points = cube.measurement, cube.rig, cube.measurement.points
    seconds = np.array([np.mean([frame.seconds for frame in point.frames]) for point in points])
    with np.errstate(all="ignore"):
        sums, known, lost, inside, beside = np.split(statistics.T, [3, 4, 6, 7])
        (mean, variance, peak), (saturated, faint) = sums / known, lost / inside
        floor, mean_sigma = np.sqrt([variance, variance / known[0]])
        compared = _compared(rig, peak, seconds) if cube.linearity else np.zeros((2, 0))
        own = peak / seconds, cube.background, _leak(cube), compared
        readings = Readings(measurement, mean, seconds, floor, mean_sigma, saturated, beside, *own)
        sees_each_pixel = rig.lamp is not None and rig.lamp.stack.shape[:2] == cube.mask.shape
        has_flat = sees_each_pixel or rig.flat is not None or cube.mask.size == 1
        check_detector(readings, cube.linearity, has_flat, findings)
        names = np.array([point.frames[0].source.path.name for point in points])
        check_saturation(measurement, saturated, np.arange(len(points)), names, findings)
        check_changes(readings, findings)
    if len(measurement.frames_of("signal")) > 1:
        findings.check(
            "drift", "unchecked", "Spectra are not checked for a sample that moves between frames."
        )
    if faint.max() > 0.5:
        findings.warn(
            "weak-signal",
            f"Up to {faint.max():.0%} of the sample's spectra are lost in the noise (point {faint.argmax()}). "
            "Lengthen the exposure, or take repeats.",
        )
