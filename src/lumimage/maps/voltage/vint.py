"""The internal voltage of each pixel."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.sample.cells import Cells
from lumimage.calibration.signal import Signal
from lumimage.calibration.voltage_offset import (
    BARELY_VISIBLE,
    Offset,
    cell_totals,
    find_offset,
    log_level,
)
from lumimage.calibration.voltage_references import references
from lumimage.compute.lazy import at, map_points, plane, reduce_points, step
from lumimage.maps._cell import CELL
from lumimage.maps._conditions import check_conditions, record_corrections
from lumimage.maps._mean_signal import mean_reductions, mean_signal
from lumimage.maps._planes import Frame, frame, sample_box, sigma_map
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.voltage._vint_checks import check_voltages
from lumimage.maps.voltage._vint_curves import add_key_figures, voltage_charts
from lumimage.maps.voltage._vint_errors import expected_excess, vint_with_errors
from lumimage.model.findings import Curve, Findings, KeyFigure
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage
from lumimage.physics.voltage import vint_from_signal

_CURVE = Curve("vint_V")


@dataclass(frozen=True, kw_only=True)
class Voltages(Output):
    vint: xr.DataArray
    """The internal voltage is in V, per cell."""
    curve: Curve
    """This curve is Vint of the sample's mean signal; ``findings.estimate`` gives it with its errors."""
    offset: Offset
    thermal_voltage: np.ndarray
    """Each point has its own kT/q, in V."""
    common_variance: np.ndarray
    """This (y, x) variance, in V², is the noise that all of a pixel's voltages share."""
    cells: Cells | None
    cell_means: da.Array
    """The mean signal has the shape (point, cell), with one column if there are no ``cells``."""


def _missing(measurement: Measurement) -> str | None:
    if not isinstance(measurement.settings.voltage.offset, str) or next(references(measurement), None):
        return None
    return (
        "Needs a voltage offset: a lit frame at or around open circuit (with voltage_V, suns and a current of or "
        "through 0), a dark series with voltage_V, or the setting voltage.offset or voltage.offset_point."
    )


def _vint(kelvin: float, offset: Offset, volts: Any, rate: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return vint_from_signal(rate, thermal_voltage(kelvin), offset.moved(volts, kelvin), flags)


def _sigma(vt: float, share: float, vint: np.ndarray, own: Frame, common: np.ndarray) -> np.ndarray:
    """Return the noise of Vint. It partly cancels in a frame that has a ``share`` in a per-pixel offset."""
    variance = (1 - 2 * share) * float(vt) ** 2 * own.variance / own.rate / own.rate
    return np.sqrt(abs(variance + common)) + 0 * vint


def _without_offset(flags: np.ndarray, per_pixel: np.ndarray) -> np.ndarray:
    return ((flags == 0) & np.isnan(per_pixel)) * np.uint8(Flag.NO_FIT)


def _common_variance(signal: Signal, offset: Offset) -> np.ndarray:
    """A per-pixel offset cancels the flat field and its noise, but brings the noise of its own frames."""
    variance = offset.per_pixel_variance
    if variance is None:
        variance = np.asarray(thermal_voltage(offset.temperature_K) ** 2 * signal.flat_variance, np.float32)
    return np.broadcast_to(variance, signal.mask.shape)


def _maps(
    signal: Signal, offset: Offset, kelvin: np.ndarray, common: np.ndarray, findings: Findings
) -> dict[str, xr.DataArray]:
    rate, flags, points = signal.rate, signal.flags, range(kelvin.size)
    # A task gets its rows of a per-pixel offset as a block, not all of it as an argument.
    volts = offset.volts if offset.per_pixel is None else plane(offset.per_pixel, rate)
    voltage = partial(
        step, _vint, offset=replace(offset, per_pixel=None, per_pixel_variance=None), volts=volts
    )
    steps = [voltage(kelvin=kelvin[i], rate=at(rate, i), flags=at(flags, i)) for i in points]
    maps, shares = {"vint": map_points("vint", steps, rate, within=sample_box(signal))}, np.zeros(kelvin.size)
    if offset.per_pixel is not None:
        lacking = [step(_without_offset, flags=at(flags, i), per_pixel=volts) for i in points]
        maps["flags"] = map_points("no-offset", lacking, rate, np.uint8)
        if offset.reference:
            shares[list(offset.reference.points)] = offset.reference.weights
    sigma = partial(step, _sigma, common=plane(common, rate))
    sigmas = [
        sigma(vt=BOLTZMANN_EV_K * kelvin[i], share=share, vint=at(maps["vint"], i), own=frame(signal, i))
        for i, share in enumerate(shares.tolist())
    ]
    return maps | sigma_map("vint", sigmas, signal, findings)


def _totals(count: int, rate: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return cell_totals(labels, count, rate)


def _means(totals: np.ndarray) -> np.ndarray:
    sums, counts = totals.sum(axis=0)
    return sums / counts


def mean_of_each_cell(signal: Signal, cells: Cells | None) -> da.Array:
    if cells is None:
        return signal.mean[:, np.newaxis]
    totals = partial(step, _totals, count=cells.count, labels=plane(cells.labels, signal.rate))
    steps = [totals(rate=at(signal.rate, i)) for i in range(signal.rate.shape[0])]
    return reduce_points("cell-means", steps, _means, (cells.count,))


def _row_counts(flags: np.ndarray) -> np.ndarray:
    """Count the pixels that have a value, and those that are lost in the noise."""
    faint = np.count_nonzero(flags == Flag.BELOW_NOISE.value)
    return np.array([[flags.size - np.count_nonzero(flags), faint]])


def _visible_share(counts: np.ndarray) -> float:
    good, faint = counts.sum(axis=0)
    return good / (good + faint)


def _finish(
    survey: Survey, offset: Offset, vt: np.ndarray, values: Mapping[str, Any], findings: Findings
) -> None:
    measurement = survey.light.measurement
    means, volts = values["cell_means"], offset.moved(offset.volts, measurement.temperature)
    vint = np.where(values["visible"] >= BARELY_VISIBLE, vt * log_level(means) + volts, np.nan)
    if means.shape[1] > 1 and np.isfinite(vint).any():
        brightest = means[np.nanargmax(vint)]
        # A cell with 2 % of the usual signal lies 100 mV lower, and stray light may be all that it shows.
        if dark := int(np.count_nonzero(~(brightest > 0.02 * np.nanmedian(brightest)))):
            findings.warn(
                "dark-cells",
                f"{dark} cell(s) give next to no light, so their voltage is unknown and may be far lower than shown. "
                "The offset shares the terminal voltage among all cells, so the others may read too low.",
                ("vint",),
                "Take a frame at a current high enough for every cell to glow, and name it in voltage.offset_point.",
            )
    mean = mean_signal(values, findings, measurement)
    excess = expected_excess(survey, offset, mean.value)
    curve, stated = vint_with_errors(measurement, offset, vint, mean, excess)
    findings.add_curve(_CURVE, curve)
    if measurement.lead_drop.any():
        findings.add_curve("cell_voltage_V", measurement.cell_voltage)
    findings.results["voltage_offset_V"] = KeyFigure.of(
        stated, f"Voltage offset at {offset.temperature_K:.2f} K", "V"
    )
    add_key_figures(measurement, curve, offset.band_gap, findings)
    findings.charts += voltage_charts(measurement, curve.value)
    check_voltages(survey, curve, excess, offset, findings)
    record_corrections(measurement, float(offset.band_gap.value), findings)


def _build(context: Context) -> Voltages:
    measurement, signal, findings = context.measurement, context.signal, context.findings
    vt = BOLTZMANN_EV_K * measurement.temperature
    survey, cells = context.need(CELL).survey, context.need(CELL).cells
    offset = find_offset(measurement, signal, cells, findings, survey)
    check_conditions(measurement, offset.band_gap, offset.band_gap_origin, findings)
    cell_means = mean_of_each_cell(signal, cells)
    counts = [step(_row_counts, flags=at(signal.flags, i)) for i in range(vt.size)]
    visible = reduce_points("visible", counts, _visible_share)
    common = _common_variance(signal, offset)
    maps = _maps(signal, offset, measurement.temperature, common, findings)
    return Voltages(
        maps=maps,
        reductions={"cell_means": cell_means, "visible": visible, **mean_reductions(signal)},
        finish=partial(_finish, survey, offset, vt),
        vint=maps["vint"],
        curve=_CURVE,
        offset=offset,
        thermal_voltage=vt,
        common_variance=common,
        cells=cells,
        cell_means=cell_means,
    )


ANALYSIS = Analysis(
    name="vint",
    subject="Voltage",
    maps=with_sigma("vint", "Internal voltage", "V", "inferno", main=1),
    missing=_missing,
    expected=lambda measurement: not (measurement.is_spectral or measurement.settings.frames.series),
    build=_build,
    order=10,
    needs=(CELL,),
)
