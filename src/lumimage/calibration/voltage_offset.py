"""The one offset that turns the logarithm of the signal into volts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from lumimage.calibration.camera.noise import thinned
from lumimage.calibration.cell.offset_routes import Correction, best_first, correct_offset
from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.imager import bright_points
from lumimage.calibration.sample.cells import Cells, find_cells
from lumimage.calibration.signal import Image, Signal
from lumimage.calibration.voltage_references import (
    TELLING_STEP_K,
    Reference,
    open_circuit_references,
    references,
)
from lumimage.errors import Unsupported
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag
from lumimage.model.inputs import BAND_GAP, expected_band_gap
from lumimage.model.measurement import NEAR_TEMPERATURE_K, Measurement
from lumimage.model.verdicts import VOLTAGE_OFFSET
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import Estimate
from lumimage.physics.voltage import vint_from_signal, voltage_at_temperature

_GOOD_SIGNAL_TO_NOISE = 10.0
_FEW_UNLIT, _MANY_UNLIT = 0.02, 0.08  # These shares of dark pixels raise the offset by 0.5 and 2 mV.
_MOSTLY_VISIBLE = 0.75
BARELY_VISIBLE = 0.1
"""If less than this share of the pixels is above the noise, their mean shows the background, not the cell."""
_LITTLE_SATURATION = 0.01  # Losing this share of the pixels moves the offset by about 0.3 mV.
_MUCH_SATURATION = 0.2  # A frame with more of its pixels clipped cannot set the offset.
_COARSE_CROSSING_V = 0.06  # Over a wider step, of 2.3 kT, the current is far from linear in the voltage.
_SMALLEST_LIFT_V = 5e-5  # A smaller correction would be printed as 0.0 mV.
_OPEN_CIRCUITS_AGREE_V = 5e-4  # Two open circuits are assumed to give one offset within this.


@dataclass(frozen=True)
class Offset:
    volts: float
    """The offset of the sample as a whole, at ``temperature_K``."""
    temperature_K: float
    band_gap: Estimate
    """The band gap in eV, which moves the offset to other temperatures."""
    band_gap_origin: str
    reference: Reference | None = None
    spread: float = 0.0
    """The standard deviation of the voltage over the sample at the reference, in V."""
    unlit: float = 0.0
    """How far dark pixels within the mask have raised the offset, in V."""
    correction: Correction = field(default_factory=Correction)
    """What the model of the cell has added to ``volts``, and how well that is known."""
    per_pixel: np.ndarray | None = None
    per_pixel_variance: np.ndarray | None = None

    def moved(self, volts: np.ndarray | float, kelvin: np.ndarray | float) -> np.ndarray | float:
        """Move ``volts``, which is this offset or a part of ``per_pixel``, to another temperature."""
        if np.all(kelvin == self.temperature_K):
            return volts
        return voltage_at_temperature(volts, self.temperature_K, kelvin, self.band_gap.value)[()]

    def at(self, kelvin: float) -> np.ndarray | float:
        """What ``vint_from_signal`` adds to a frame of that temperature: a number, or one for each pixel."""
        return self.moved(self.volts if self.per_pixel is None else self.per_pixel, kelvin)


@dataclass(frozen=True)
class _Trial:
    """What one point would give as a reference, at its own temperature."""

    volts: float
    spread: float
    signal_to_noise: float
    saturated: float
    visible: float
    """The share of the pixels with a value that stand out of the noise."""


_Tried = tuple[Reference, list[_Trial]]


def module_cells(
    measurement: Measurement, image: Callable[[int], Image], mask: np.ndarray, findings: Findings
) -> Cells | None:
    """The cells of a module, from a bright point. None for a single cell, or if no grid fits."""
    count, grid = measurement.settings.sample.cells_in_series, measurement.settings.module
    if count == 1:
        return None
    cells = find_cells(image(bright_points(measurement)[0]).rate, mask, count, grid.rows, grid.columns)
    if cells is None:
        findings.warn(
            "cells-not-found",
            f"No grid of {count} cells was found, so they are taken as equally bright. If they are not, all voltages "
            "read low. Set module.rows and module.columns, or check sample.cells_in_series and the mask.",
            cure="Set module.rows and module.columns.",
            doubts=VOLTAGE_OFFSET,
        )
    return cells


def log_level(cell_means: np.ndarray) -> np.ndarray:
    """The mean over cells (the last axis) of the logarithm of their signal, leaving out cells with none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(cell_means)
        known = np.isfinite(logs)
        return np.where(known, logs, 0).sum(axis=-1) / known.sum(axis=-1)


def cell_totals(labels: np.ndarray, count: int, rate: np.ndarray) -> np.ndarray:
    """Give (1, 2, count): the sum of the signal over each cell, and its number of pixels with a value."""
    inside = np.isfinite(rate) & (labels > 0)
    cells = labels[inside].astype(np.intp) - 1
    return np.array([[np.bincount(cells, rate[inside], count), np.bincount(cells, minlength=count)]])


def find_band_gap(measurement: Measurement, signal: Signal, cells: Cells | None) -> tuple[Estimate, str]:
    """Find the band gap in eV and its origin: from open circuits at two temperatures, or else as expected."""
    expected = expected_band_gap(measurement)
    if (
        not isinstance(measurement.settings.voltage.offset, str)
        or np.ptp(measurement.temperature) < TELLING_STEP_K
    ):
        return expected
    try:
        first = _choose(measurement, references(measurement), signal, cells, Findings())
    except Unsupported:
        return expected
    if other := _unlike_open_circuit(measurement, first[0]):
        others = _trials(measurement, other, signal, cells)
        if all(one.visible >= _MOSTLY_VISIBLE and one.saturated <= _LITTLE_SATURATION for one in others):
            return _measured_gap(
                measurement, first, (other, others), expected[0]
            ), "open circuit at two temperatures"
    return expected


def find_offset(
    measurement: Measurement,
    signal: Signal,
    cells: Cells | None,
    findings: Findings,
    survey: Survey | None = None,
) -> Offset:
    """Find the voltage offset from the frames next to open circuit, or the lowest of a dark series.

    A ``survey`` adds what the shunt, the shadows and the short-circuit luminescence do at open circuit.
    """
    setting, kelvin = measurement.settings.voltage.offset, measurement.reference_temperature
    gap, origin = survey.light.band_gap if survey else find_band_gap(measurement, signal, cells)
    if not isinstance(setting, str):
        findings.assume(
            f"The voltage offset of {setting:g} V is given for {kelvin:.2f} K. It holds only for the optics, camera, "
            "flat field and kind of cell that it was measured with."
        )
        return Offset(float(setting), kelvin, gap, origin)
    candidates = list(references(measurement))
    if survey and (opened := [one for one in candidates if one.exact]):
        candidates[: len(opened)] = best_first(survey, opened)
    reference, trials = _choose(measurement, candidates, signal, cells, findings)
    volts = _weighted_offset(measurement, reference, trials, kelvin, float(gap.value))
    even = measurement.settings.sample.cells_in_series == 1 and setting != "pixel"
    correction = Correction()
    if survey and reference.exact:
        correction = correct_offset(survey, signal, reference, volts, even)
    _describe(measurement, reference, setting == "pixel", cells, correction, findings)
    unlit = (
        0.0
        if cells or setting == "pixel" or correction.extrapolated
        else _check_unlit(trials, kelvin, findings)
    )
    offset = Offset(
        volts + correction.lift, kelvin, gap, origin, reference, trials[0].spread, unlit, correction
    )
    return _for_each_pixel(measurement, signal, offset, reference) if setting == "pixel" else offset


def _check_unlit(trials: list[_Trial], kelvin: float, findings: Findings) -> float:
    """Tell by how many volts the pixels that give no light in a bright frame raise the offset."""
    best = max(trials, key=lambda trial: trial.signal_to_noise)
    if not (best.signal_to_noise >= _GOOD_SIGNAL_TO_NOISE and 0 < best.visible < 1 - _FEW_UNLIT):
        return 0.0
    volts = float(-thermal_voltage(kelvin) * np.log(best.visible))
    cure = "If the dark part is metal or lies beside the cell, leave it out with a drawn sample.mask."
    doubt = (
        f"{1 - best.visible:.0%} of the mask gives no light in the frame that sets the offset. It counts in the "
        f"average, which raises all voltages by {1e3 * volts:.1f} mV. {cure}"
    )
    if best.visible < 1 - _MANY_UNLIT:
        findings.warn("dark-in-mask", doubt)
    findings.check("dark-in-mask", "unchecked", doubt, VOLTAGE_OFFSET, cure)
    return volts


def _weighted_offset(
    measurement: Measurement, reference: Reference, trials: list[_Trial], kelvin: float, gap: float
) -> float:
    own, temperatures = [trial.volts for trial in trials], measurement.temperature[list(reference.points)]
    return float(np.dot(reference.weights, voltage_at_temperature(own, temperatures, kelvin, gap)))


def _for_each_pixel(measurement: Measurement, signal: Signal, offset: Offset, reference: Reference) -> Offset:
    per_pixel, variance = np.zeros(measurement.shape, np.float32), np.zeros(measurement.shape, np.float32)
    for index, weight in zip(reference.points, reference.weights, strict=True):
        image, kelvin = signal.image(index), measurement.temperature[index]
        vt = thermal_voltage(kelvin)
        own = -vint_from_signal(image.rate, vt, -measurement.cell_voltage[index], image.flags)
        per_pixel += weight * voltage_at_temperature(own, kelvin, offset.temperature_K, offset.band_gap.value)
        with np.errstate(divide="ignore", invalid="ignore"):
            variance += float(weight * vt) ** 2 * image.variance / np.square(image.rate)
    return replace(
        offset, per_pixel=per_pixel + np.float32(offset.correction.lift), per_pixel_variance=variance
    )


def _unlike_open_circuit(measurement: Measurement, reference: Reference) -> Reference | None:
    """The open circuit furthest in temperature from the reference, unless a stated band gap will do."""
    kelvin = measurement.temperature
    stated = measurement.settings.absorber.band_gap_eV and np.ptp(kelvin) <= NEAR_TEMPERATURE_K
    if stated or not reference.exact or np.ptp(kelvin) < TELLING_STEP_K:
        return None

    def step(other: Reference) -> float:
        own, its = (np.dot(one.weights, kelvin[list(one.points)]) for one in (reference, other))
        return abs(own - its)

    other = max(open_circuit_references(measurement), key=step)
    return other if step(other) >= TELLING_STEP_K else None


def _measured_gap(measurement: Measurement, first: _Tried, second: _Tried, guess: Estimate) -> Estimate:
    """The band gap for which both open circuits give the same offset, weighted against the guess."""

    def difference(gap: float) -> float:
        kelvin = measurement.reference_temperature
        return _weighted_offset(measurement, *first, kelvin, gap) - _weighted_offset(
            measurement, *second, kelvin, gap
        )

    per_eV = difference(1) - difference(0)
    weights = np.array([per_eV / _OPEN_CIRCUITS_AGREE_V, 1 / max(float(guess.uncertainty), 1e-6)]) ** 2
    gap = np.average([-difference(0) / per_eV, float(guess.value)], weights=weights)
    return Estimate.of(gap).with_shift(BAND_GAP, weights.sum() ** -0.5)


def _trials(
    measurement: Measurement, reference: Reference, signal: Signal, cells: Cells | None
) -> list[_Trial]:
    return [_trial(measurement, index, signal.image(index), signal.mask, cells) for index in reference.points]


def _choose(
    measurement: Measurement,
    candidates: Iterable[Reference],
    signal: Signal,
    cells: Cells | None,
    findings: Findings,
) -> _Tried:
    poor = []
    for reference in candidates:
        trials = _trials(measurement, reference, signal, cells)
        ratio = min(trial.signal_to_noise for trial in trials)
        visible, saturated = min(t.visible for t in trials), max(t.saturated for t in trials)
        bright = visible >= _MOSTLY_VISIBLE and (ratio >= _GOOD_SIGNAL_TO_NOISE or not signal.noise_known)
        if bright and saturated <= _LITTLE_SATURATION:
            return reference, trials
        if visible >= BARELY_VISIBLE and saturated <= _MUCH_SATURATION:
            poor.append((ratio * (1 - saturated / _MUCH_SATURATION), saturated, reference, trials))
    if not poor:
        raise Unsupported(
            "Every frame that could set the voltage offset is saturated or holds no signal. Retake the open-circuit "
            "frame with a fitting exposure, or set voltage.offset from an earlier calibration."
        )
    _, saturated, reference, trials = max(poor, key=lambda entry: entry[0])
    fault = f"is {saturated:.0%} saturated" if saturated > _LITTLE_SATURATION else "has little signal"
    findings.warn(
        "offset-uncertain",
        f"The voltage offset rests on {reference.description}, which {fault}. All voltages share its error. "
        "Retake it with a fitting exposure.",
        VOLTAGE_OFFSET,
        "Retake the open-circuit frame with an exposure that fills about half of the camera's range.",
    )
    return reference, trials


def _trial(
    measurement: Measurement, index: int, image: Image, mask: np.ndarray, cells: Cells | None
) -> _Trial:
    known = np.isfinite(image.rate)
    count = np.count_nonzero(known)
    saturated = np.count_nonzero(mask & (image.flags & Flag.SATURATED.value != 0)) / np.count_nonzero(mask)
    mean = image.rate.sum(axis=1, where=known).sum(dtype=float) / count if count else np.nan
    if not mean > 0:
        return _Trial(np.nan, np.nan, 0.0, saturated, 0.0)
    variances = thinned(image.variance)[thinned(known) > 0]
    variance = float(variances.mean()) if variances.size else float(np.nanmean(image.variance))
    means = np.array([mean])
    if cells:
        totals, counts = cell_totals(cells.labels, cells.count, image.rate)[0]
        means = totals / np.maximum(counts, 1)
    vt = thermal_voltage(measurement.temperature[index])
    volts = measurement.cell_voltage[index] - vt * log_level(means)
    ratio = mean / np.sqrt(variance) if variance > 0 else np.inf
    visible = (image.flags.size - np.count_nonzero(image.flags)) / count
    return _Trial(float(volts), vt * _log_spread(image.rate, ratio), float(ratio), saturated, visible)


def _log_spread(rate: np.ndarray, signal_to_noise: float) -> float:
    """The standard deviation of ln S beyond the noise. Quartiles keep metal and dust out of it."""
    sample = thinned(rate)
    if not (sample := sample[sample > 0]).size:
        return 0.0
    low, high = np.percentile(sample, [25, 75])
    return float(np.sqrt(max((np.log(high / low) / 1.349) ** 2 - signal_to_noise**-2, 0)))


def _describe(
    measurement: Measurement,
    reference: Reference,
    per_pixel: bool,
    cells: Cells | None,
    correction: Correction,
    findings: Findings,
) -> None:
    subject = "the signal averaged over the sample"
    if per_pixel:
        subject = (
            "each pixel's own signal, so that real differences of voltage at that point are removed too,"
        )
    elif cells:
        subject = f"the mean over the {cells.count} cells of the logarithm of their signal"
    findings.assume(f"The voltage offset makes {subject} give Vint = Vext at {reference.description}.")
    if correction.extrapolated:
        findings.assume(
            f"The offset is then moved by {1e3 * correction.lift:+.1f} mV, so that the typical pixel has Vint = Vext "
            "where the sweeps extrapolate to no light and no current."
        )
    elif correction.lift >= _SMALLEST_LIFT_V:
        findings.assume(
            f"The offset is then raised by {1e3 * correction.lift:.1f} mV, for the short-circuit luminescence and the "
            "currents that remain at open circuit."
        )
    if not reference.exact:
        findings.warn(
            "offset-under-current",
            f"No open-circuit frame sets the voltage offset: Vint = Vext is assumed at {reference.description}. "
            "All voltages are off by the resistive drop there, and Rs is too low at currents near it.",
        )
    gap = np.ptp(measurement.cell_voltage[list(reference.points)])
    if gap > _COARSE_CROSSING_V and reference.is_interpolated:
        cure = "Add a frame near zero current."
        message = f"Open circuit is interpolated over a step of {1e3 * gap:.0f} mV. {cure}"
        findings.warn("offset-uncertain", message, cure=cure, doubts=VOLTAGE_OFFSET)
