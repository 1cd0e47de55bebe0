"""What lies under the spectra once the dark is gone: leaked excitation, a baseline, and scattered laser lines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lumimage.calibration.camera.dark import Darks
from lumimage.calibration.rig.light import blanks_in_use
from lumimage.calibration.spectral.axis import same_bands, span
from lumimage.calibration.spectral.detector import Detector
from lumimage.calibration.spectral.needs import missing_for_spectra
from lumimage.calibration.spectral.repairs import scattered_line
from lumimage.calibration.spectral.stack import Counts, Stack, pixel_mean
from lumimage.errors import InputError
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.baseline import Baseline, find_baseline
from lumimage.physics.absorber.bins import binned, remove_lines
from lumimage.physics.absorber.radiometry import energy_from_wavelength
from lumimage.physics.absorber.spectra import scatter
from lumimage.physics.constants import thermal_voltage

Blank = tuple[tuple[Stack, float], ...]
"""The blank frames of each light level, with the weight that takes them to one sun."""
_OWN_LEVELS = 2.5
"""Spectra whose levels scatter this many times as much as their noise each get their own."""
_FEWEST_QUIET = 12  # Fewer bands without emission give no level for a single spectrum.
_APART = 5.0
"""A spectrum gets its own level if that lies this many standard errors from the common one."""


@dataclass(frozen=True)
class PointBaseline:
    """The baseline of one point."""

    baseline: Baseline
    shape: np.ndarray
    """What a level of 1 adds to the rate of each band."""
    unit: str
    each_pixel: bool = False


@dataclass(frozen=True, eq=False)
class Backgrounds:
    signals: Sequence[Stack]
    suns: np.ndarray
    temperature: np.ndarray
    blank: Blank
    has_axis: bool
    removes: bool
    _known: dict[int, PointBaseline] = field(default_factory=dict)

    @classmethod
    def of(cls, measurement: Measurement, signals: Sequence[Stack], blank: Blank) -> "Backgrounds":
        # The images of a filter series share no readout, and so no level.
        removes = measurement.settings.spectral.baseline == "auto" and not signals[0].is_filter_series
        has_axis = not missing_for_spectra(measurement)
        return cls(signals, measurement.suns, measurement.temperature, blank, has_axis, removes)

    def _less_blank(self, point: int, rows: slice, masters: Mapping[Darks, np.ndarray] | None) -> Counts:
        counts = self.signals[point].read(rows, masters)
        errors = dict(zip(self.signals[point].darks, self.signals[point].dark_errors, strict=True))
        for stack, weight in self.blank if self.suns[point] > 0 else ():
            leak, scale = stack.read(rows), np.float32(weight * self.suns[point])
            np.subtract(counts.rate, scale * leak.rate, out=counts.rate)
            added = scale**2 * leak.variance
            # The error of a dark that is subtracted from both cancels in their difference.
            for darks, error in zip(stack.darks, scale * stack.dark_errors, strict=True):
                added -= 2 * error * errors.get(darks, 0.0)
                errors[darks] = errors.get(darks, 0.0) - error
            np.add(counts.variance, added, out=counts.variance, where=counts.variance > 0)
        return counts

    def counts(self, point: int, rows: slice, masters: Mapping[Darks, np.ndarray] | None = None) -> Counts:
        """Read some rows of one point, with neither leak nor baseline."""
        counts = self._less_blank(point, rows, masters)
        if not (self.has_axis and self.removes):
            return counts
        found = self.at(point)
        if np.any(level := _levels(counts.rate, found)):
            offset = np.asarray(level * found.shape, np.float32)
            np.subtract(counts.rate, offset, out=counts.rate, where=counts.variance > 0)
        return counts

    def at(self, point: int) -> PointBaseline:
        """Find a point's baseline in a few rows, which are read when it is first needed."""
        if point not in self._known:
            stack = self.signals[point]
            counts = self._less_blank(point, stack.middle, None)
            with np.errstate(all="ignore"):
                self._known[point] = _background(stack, counts, self.temperature[point])
        return self._known[point]


def _mean_spectrum(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(counts.rate)
    variance = pixel_mean(np.where(known, counts.variance, np.nan)) / np.maximum(known.sum(axis=(0, 1)), 1)
    # A band that the instrument set to 0 in many of the spectra shows no level.
    return pixel_mean(counts.rate), np.where(pixel_mean(counts.variance > 0) > 0.8, np.sqrt(variance), 0)


def _background(stack: Stack, counts: Counts, kelvin: float) -> PointBaseline:
    energy, shot = energy_from_wavelength(stack.wavelength), stack.parts[0][0]
    rate, sigma = _mean_spectrum(counts)
    if shot.factor is None:
        shape, unit = np.full(energy.size, 1 / (shot.seconds * shot.frame.amplification)), "counts"
    elif not stack.is_filter_series and (found := _from_raw_counts(stack, rate, kelvin)):
        return found
    else:
        factors = [own.factor[own.order][stack.bands] for own, *_ in stack.parts if own.factor is not None]
        shape, unit = np.concatenate(factors), "in the file's unit"
    found = PointBaseline(find_baseline(energy, rate / shape, sigma / shape, kelvin), shape, unit)
    quiet = found.baseline.quiet
    if counts.saturated.size < 4 or not _FEWEST_QUIET <= quiet.size < 0.95 * energy.size:
        return found
    noise = 1.25 * np.median(sigma[quiet] / shape[quiet]) * np.sqrt(counts.saturated.size / quiet.size)
    each = replace(found, each_pixel=True)
    return each if np.std(_levels(counts.rate, each)) > _OWN_LEVELS * noise else found


def _levels(rate: np.ndarray, found: PointBaseline) -> np.ndarray | float:
    """Give the baseline's level: the common one, except in spectra whose emission-free bands clearly differ."""
    quiet, common = found.baseline.quiet, found.baseline.level
    if not _FEWEST_QUIET <= quiet.size < 0.95 * rate.shape[-1]:
        return common
    levels = rate[..., quiet] / found.shape[quiet].astype(np.float32)
    if found.each_pixel:
        return _own_levels(levels, common)
    first, second = (half.mean(axis=-1) - common for half in np.array_split(levels, 2, axis=-1))
    apart = abs(first + second) / 2 > _APART * levels.std(axis=-1) / np.sqrt(quiet.size)
    # A baseline is level, and the tail of some emission is not.
    apart &= abs(first - second) < abs(first + second) / 4
    if not apart.any():
        return common
    each = np.full((*apart.shape, 1), common, np.float32)
    each[apart] = _own_levels(levels[apart], common)
    return each


def _own_levels(levels: np.ndarray, common: float) -> np.ndarray:
    """Give the median level of each spectrum's emission-free bands, as (rows, x, 1)."""
    return np.median(np.where(np.isnan(levels), np.float32(common), levels), axis=-1, keepdims=True)


def _from_raw_counts(stack: Stack, rate: np.ndarray, kelvin: float) -> PointBaseline | None:
    """Find the baseline in the raw counts of a calibrated file, which show it even where the flux was set to 0."""
    shots, energy = stack.parts[0], energy_from_wavelength(stack.wavelength)
    columns = [(shot.frame.source.counts, shot) for shot in shots]
    pages = [raw[shot.frame.page][shot.order][stack.bands] for raw, shot in columns if raw is not None]
    if len(pages) < len(shots):
        return None
    raw = np.mean(pages, axis=0)
    baseline = find_baseline(energy, raw, scatter(raw[np.newaxis])[0], kelvin)
    used = (rate > 0) & (raw - max(baseline.level, 0) > 0.02 * (np.nanmax(raw) - baseline.level))
    if not baseline.seen or used.sum() < _FEWEST_QUIET:
        return None
    # The response is smooth, which tells whether the instrument took the level out of the flux.
    fits = [_smooth(energy, np.log(rate / (raw - zero)), used) for zero in (0.0, baseline.level)]
    (kept, kept_roughness), (removed, roughness) = fits
    if kept_roughness < roughness:
        return PointBaseline(baseline._replace(quiet=baseline.quiet[:0]), np.exp(kept), "counts")
    return PointBaseline(baseline._replace(level=0.0, quiet=baseline.quiet[:0]), np.exp(removed), "counts")


def _smooth(x: np.ndarray, y: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, float]:
    curve = np.polynomial.Polynomial.fit(x[used], y[used], 4)(np.clip(x, x[used][0], x[used][-1]))
    return curve, float(np.median(abs(y - curve)[used]))


def prepare_blank(measurement: Measurement, detector: Detector, signal: Stack, findings: Findings) -> Blank:
    if not (frames := blanks_in_use(measurement, measurement.frames_of("blank"))):
        return ()
    limits = measurement.settings.spectral.range_nm
    levels = {frame.suns or 0.0: [one for one in frames if one.suns == frame.suns] for frame in frames}
    stacks = {suns: detector.stack(group, limits) for suns, group in levels.items()}
    for stack in stacks.values():
        stack.check_pixels(signal.shape, signal.first.label, or_one_spectrum=True)
        if not same_bands(stack.wavelength, signal.wavelength):
            raise InputError(
                f"The blank {stack.first.label} has other wavelengths than {signal.first.label}. Retake it with those."
            )
    doses = {suns: suns * sum(frame.seconds for frame in group) for suns, group in levels.items()}
    findings.assume(
        f"The leak in {len(frames)} blank frame(s) is scaled by suns, and subtracted band by band."
    )
    return tuple((stack, doses[suns] / sum(doses.values()) / suns) for suns, stack in stacks.items())


def scattered_lines(
    measurement: Measurement, wavelength: np.ndarray, counts: Counts, findings: Findings
) -> tuple[slice, ...]:
    """Find the bands of the stated laser, and of any line that is too narrow to be emission."""
    (rate, sigma), laser_nm = _mean_spectrum(counts), measurement.settings.spectral.laser_wavelength_nm
    kt, cut = thermal_voltage(measurement.temperature.min()), np.zeros(wavelength.size, bool)
    with np.errstate(all="ignore"):
        bins = binned(energy_from_wavelength(wavelength), rate[np.newaxis], sigma[np.newaxis], kt)
        cut |= remove_lines(bins, kt)[0, bins.of_band]
    if line := laser_nm and scattered_line(wavelength, rate, sigma, laser_nm):
        cut[line] = True
    ends = np.flatnonzero(np.diff(cut, prepend=False, append=False)).reshape(-1, 2)
    lines = tuple(slice(int(start), int(stop)) for start, stop in ends)
    for bands in lines:
        findings.assume(f"A line at {span(wavelength[bands])}, taken for scattered laser light, is cut out.")
    return lines
