"""The internal voltage of each pixel."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.calibration.sample.cells import Cells
from lumimage.calibration.signal import Signal
from lumimage.calibration.voltage_offset import (
    BARELY_VISIBLE,
    Offset,
    cell_totals,
    find_offset,
    log_level,
    module_cells,
    references,
)
from lumimage.compute.lazy import at, map_points, plane, reduce_points
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.voltage._vint_curves import describe_voltages
from lumimage.model.findings import Curve, Figure, Findings
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.voltage import vint_from_signal, vint_sigma_from_signal

_CURVE = Curve("vint_V")
_ONE_TEMPERATURE_K = 0.5


@dataclass(frozen=True, kw_only=True)
class Voltages(Output):
    vint: xr.DataArray
    """In V, per cell."""
    curve: Curve
    """``vint`` of the sample's mean signal."""
    offset: Offset
    thermal_voltage: np.ndarray
    """In V, for each point."""
    cells: Cells | None
    cell_means: da.Array
    """(point, cell) mean signal; one column if there are no ``cells``."""


def _missing(measurement: Measurement) -> str | None:
    if not isinstance(measurement.settings.voltage.offset, str) or next(references(measurement), None):
        return None
    return (
        "Needs a voltage offset: a lit frame at or around open circuit (with voltage_V, suns and a current of or "
        "through 0), a dark series with voltage_V, or the setting voltage.offset or voltage.offset_point."
    )


def _vint(
    vt: float, rate: np.ndarray, flags: np.ndarray, per_pixel: Any = None, *, offset: float
) -> np.ndarray:
    return vint_from_signal(rate, vt, offset if per_pixel is None else per_pixel, flags)


def _sigma(
    vt: float, vint: np.ndarray, rate: np.ndarray, variance: np.ndarray, fixed: np.ndarray
) -> np.ndarray:
    sigma = np.sqrt(np.square(vint_sigma_from_signal(rate, variance, vt)) + fixed)
    np.copyto(sigma, np.nan, where=np.isnan(vint))
    return sigma


def _without_offset(flags: np.ndarray, per_pixel: np.ndarray) -> np.ndarray:
    return ((flags == 0) & np.isnan(per_pixel)) * np.uint8(Flag.NO_FIT)


def _maps(signal: Signal, offset: Offset, vt: np.ndarray) -> dict[str, xr.DataArray]:
    rate, flags, points = signal.rate, signal.flags, range(vt.size)
    per_pixel = [] if offset.per_pixel is None else [plane(offset.per_pixel, rate)]
    steps = [
        (partial(_vint, vt[i], offset=offset.volts), [at(rate, i), at(flags, i), *per_pixel]) for i in points
    ]
    maps = {"vint": map_points("vint", steps, rate)}
    if per_pixel:
        lacking = [(_without_offset, [at(flags, i), *per_pixel]) for i in points]
        maps["flags"] = map_points("no-offset", lacking, rate, np.uint8)
    if signal.noise_known:
        # A per-pixel offset cancels the flat field and its noise, but brings the noise of its own frames.
        variance = offset.per_pixel_variance if per_pixel else float(vt.mean()) ** 2 * signal.flat_variance
        fixed = plane(np.broadcast_to(np.asarray(variance, np.float32), signal.mask.shape), rate)
        sigmas = [
            (partial(_sigma, vt[i]), [at(maps["vint"], i), at(rate, i), at(signal.variance, i), fixed])
            for i in points
        ]
        maps["vint_sigma"] = map_points("vint-sigma", sigmas, rate)
    return maps


def _totals(count: int, rate: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return cell_totals(labels, count, rate)


def _means(totals: np.ndarray) -> np.ndarray:
    sums, counts = totals.sum(axis=0)
    return sums / counts


def _cell_means(signal: Signal, cells: Cells | None) -> da.Array:
    if cells is None:
        return signal.mean[:, np.newaxis]
    labels = plane(cells.labels, signal.rate)
    steps = [
        (partial(_totals, cells.count), [at(signal.rate, i), labels]) for i in range(signal.rate.shape[0])
    ]
    return reduce_points("cell-means", steps, _means, (cells.count,))


def _row_counts(flags: np.ndarray) -> np.ndarray:
    """How many pixels of the sample have a value, and how many are lost in the noise."""
    return np.array(
        [[flags.size - np.count_nonzero(flags), np.count_nonzero(flags == Flag.BELOW_NOISE.value)]]
    )


def _visible_share(counts: np.ndarray) -> float:
    good, faint = counts.sum(axis=0)
    return good / (good + faint)


def _finish(
    measurement: Measurement, offset: Offset, vt: np.ndarray, values: Mapping[str, Any], findings: Findings
) -> None:
    means = values["cell_means"]
    vint = np.where(values["visible"] >= BARELY_VISIBLE, vt * log_level(means) + offset.volts, np.nan)
    if means.shape[1] > 1 and np.isfinite(vint).any():
        brightest = means[np.nanargmax(vint)]
        if dark := int(np.count_nonzero(~(brightest > 0.02 * np.nanmedian(brightest)))):
            findings.warn(
                "dark-cells",
                f"{dark} cell(s) give next to no light, so their voltage is unknown and may be far lower than shown. "
                "The offset shares the terminal voltage among all cells, so the others may read too low.",
            )
    findings.add_curve(_CURVE, vint)
    describe_voltages(measurement, vint, offset, findings)


def _build(context: Context) -> Voltages:
    measurement, signal, findings = context.measurement, context.signal, context.findings
    temperature = measurement.temperature
    vt = np.array([thermal_voltage(kelvin) for kelvin in temperature])
    if np.ptp(temperature) > _ONE_TEMPERATURE_K:
        findings.warn(
            "temperature-varies",
            f"The temperature runs from {temperature.min():.1f} to {temperature.max():.1f} K, but one voltage offset "
            "serves all points. Expect an error of about 2 mV per kelvin from the offset's own temperature.",
        )
    stated = (
        "temperature_K" in measurement.settings.sample.model_fields_set
        or measurement.points[0].frames[0].temperature_K
    )
    findings.assume(
        f"The sample's temperature is {temperature.mean():.2f} K" + ("." if stated else ", by default.")
    )
    cells = module_cells(measurement, signal.image, signal.mask, findings)
    offset = find_offset(measurement, signal, cells, findings)
    findings.results["voltage_offset_V"] = Figure(offset.volts, "Voltage offset", "V", offset.sigma)
    if not signal.noise_known:
        findings.skipped["vint_sigma"] = (
            "Needs the camera's gain: set camera.gain_e_per_count, or repeat a flat or the open-circuit frame."
        )
    cell_means = _cell_means(signal, cells)
    counts = [(_row_counts, [at(signal.flags, i)]) for i in range(vt.size)]
    maps = _maps(signal, offset, vt)
    return Voltages(
        maps=maps,
        reductions={"cell_means": cell_means, "visible": reduce_points("visible", counts, _visible_share)},
        finish=partial(_finish, measurement, offset, vt),
        vint=maps["vint"],
        curve=_CURVE,
        offset=offset,
        thermal_voltage=vt,
        cells=cells,
        cell_means=cell_means,
    )


ANALYSIS = Analysis(
    name="vint",
    maps=(
        MapInfo("vint", "Internal voltage", "V", "inferno"),
        MapInfo("vint_sigma", "Uncertainty of the internal voltage", "V", "cividis"),
    ),
    missing=_missing,
    build=_build,
    order=10,
)
