"""Differential photocurrent collection: how the internal voltage follows the terminal one."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.cell.survey import Survey
from lumimage.compute.lazy import Step, at, map_points, step
from lumimage.maps._cell import CELL
from lumimage.maps._planes import Frame, frame, sample_box, sigma_map
from lumimage.maps._sweep_charts import VEXT, sweep_series
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.device.total_collection import ANALYSIS as TOTAL_COLLECTION
from lumimage.maps.voltage.rs import ANALYSIS as RESISTANCE, Resistance
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES, Voltages
from lumimage.model.findings import Chart, Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import LARGEST_STEP_V, level_name, light_levels, short_circuit, slope_neighbours
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.voltage import (
    corrected_collection,
    slope_from_samples,
    slope_weights,
    voltage_at_temperature,
)

_SIZEABLE = 0.1  # If this share of the signal is there at 0 V, dVint/dVext reads low by as much.
_CODE = "collection-theorem-violated"

Stencils = Mapping[int, tuple[list[int], np.ndarray]]


def _missing(measurement: Measurement) -> str | None:
    if slope_neighbours(measurement):
        return None
    return f"Needs a sweep: frames at two or more voltages, at most {LARGEST_STEP_V:.1f} V apart, at one light level."


def _at_reference(measurement: Measurement, voltages: Voltages, curve: np.ndarray) -> np.ndarray:
    """Refer voltages to one temperature, so that warming between two frames does not read as a slope."""
    offset = voltages.offset
    return voltage_at_temperature(curve, measurement.temperature, offset.temperature_K, offset.band_gap.value)


def _collection(
    weights: np.ndarray, vint: list, kelvin: np.ndarray, to_K: float, gap: float | None
) -> np.ndarray:
    """Return the slope of Vint. With a band gap, the voltages are first referred to ``to_K``."""
    if gap is not None:
        vint = [voltage_at_temperature(one, own, to_K, gap) for one, own in zip(vint, kelvin, strict=True)]
    return slope_from_samples(weights, *vint)


def _sigma(weights: Sequence[float], frames: Sequence[Frame], collection: np.ndarray) -> np.ndarray:
    """Return the noise of ``sum(weight ln S)``. The flat field and the offset cancel in a slope."""
    total = collection * 0
    for weight, (rate, variance) in zip(weights, frames, strict=True):
        total += weight**2 * variance / rate / rate
    return np.sqrt(total, out=total)


def _slope(stencils: Stencils, curve: np.ndarray) -> np.ndarray:
    slope = np.full(curve.size, np.nan)
    for index, (points, weights) in stencils.items():
        slope[index] = slope_from_samples(weights, *curve[points])
    return slope


def _check_theorem(
    measurement: Measurement, vint: np.ndarray, gap: np.ndarray, known: np.ndarray, findings: Findings
) -> None:
    """Warn where short-circuit luminescence makes dVint/dVext understate the collection.

    ``gap`` is the corrected collection less the derivative, which shows this without a short-circuit frame.
    """
    ranges, checked = [], False
    for level in light_levels(measurement.suns):
        if measurement.suns[level[0]] == 0:
            continue
        violated = gap[level] > 2 * _SIZEABLE
        if (sc := short_circuit(measurement, level)) is not None:
            checked = True
            vt = thermal_voltage(measurement.temperature[sc])
            violated |= np.exp((vint[sc] - vint[level]) / vt) > _SIZEABLE
        if (voltages := measurement.cell_voltage[level[violated & known[level]]]).size:
            span = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (voltages.min(), voltages.max())))
            ranges.append(f"{span} V and {level_name(measurement.suns[level[0]])}")
    if ranges:
        possible = {
            "the map collection_total": not TOTAL_COLLECTION.missing(measurement),
            "the curve collection_corrected": np.isfinite(gap).any(),
        }
        instead = " or ".join(name for name, made in possible.items() if made)
        cure = f"Use {instead}." if instead else "Log the current and give the area, to have this corrected."
        findings.warn(
            _CODE,
            f"At {', and at '.join(ranges)}, short-circuit luminescence is a sizeable part of the signal. "
            f"There the map dVint/dVext understates the collection of photocurrent. {cure}",
            ("collection",),
        )
    elif checked:
        reason = "Short-circuit luminescence is a small part of the signal, so dVint/dVext is the collection."
        findings.check(_CODE, "sound", reason, ("collection",))
    else:
        reason = "No frame shows the short-circuit luminescence, which would make dVint/dVext understate collection."
        findings.check(_CODE, "unchecked", reason, ("collection",), "Take a lit frame at 0 V.")


def _corrected(survey: Survey, stencils: Stencils, vint: np.ndarray, rs: np.ndarray) -> np.ndarray:
    """Correct the collection, from the lit pixels' own current and the contacted part of their voltage."""
    terminals, cell = survey.light.terminals, survey.cell
    current = cell.series_current(terminals)
    rise = (cell.contacted_vint(terminals, vint) - vint) * terminals.t_ratio
    # Beyond open circuit, the lit pixels' current may pass through 0 where that of the terminals does not.
    divisor = np.where(abs(current) > abs(terminals.current) / 2, current, np.nan)
    return corrected_collection((rs * terminals.current + 1e3 * rise) / divisor, _slope(stencils, current))


def _finish(
    survey: Survey,
    stencils: Stencils,
    voltages: Voltages,
    rs: Resistance | None,
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    measurement = survey.light.measurement
    vint, vext = findings.curve(voltages.curve), measurement.cell_voltage
    referred = _at_reference(measurement, voltages, vint)
    collection = _slope(stencils, referred)
    findings.add_curve("collection", collection)
    corrected = np.full(vint.size, np.nan)
    if rs:
        corrected = _corrected(survey, stencils, referred, findings.curve(rs.curve))
        findings.add_curve("collection_corrected", corrected)
    _check_theorem(measurement, vint, corrected - collection, np.isfinite(collection), findings)
    series = sweep_series(measurement, vext, collection, "dVint/dVext")
    series += sweep_series(measurement, vext, corrected, "corrected", dashed=True)
    caption = "The corrected value, 1 + Rs dJ/dVext, also holds where Rs depends on voltage."
    findings.charts.append(Chart("Photocurrent collection", VEXT, "Collection", series, caption=caption))


def _build(context: Context) -> Output:
    measurement, voltages, rs = context.measurement, context.need(VOLTAGES), context.use(RESISTANCE)
    signal, offset, kelvin = context.signal, voltages.offset, measurement.temperature
    vint, vext = voltages.vint, _at_reference(measurement, voltages, measurement.cell_voltage)
    stencils = {
        i: (points, slope_weights(vext[i], vext[points]))
        for i, points in slope_neighbours(measurement).items()
        if np.unique(vext[points]).size == len(points)
    }
    widest = max(abs(vext[points] - vext[i]).max() for i, (points, _) in stencils.items())
    context.findings.assume(
        "Collection is the slope of Vint through each point and its neighbours in the sweep, "
        f"up to {1e3 * widest:.0f} mV away. At the ends of a sweep it is the slope to the one neighbour."
    )
    steps: list[Step | None] = [None] * vext.size
    sigmas, to_K, gap = (
        list(steps),
        offset.temperature_K,
        float(offset.band_gap.value) if np.ptp(kelvin) else None,
    )
    for index, (points, weights) in stencils.items():
        images = [at(vint, point) for point in points]
        steps[index] = step(
            _collection, weights=weights, vint=images, kelvin=kelvin[points], to_K=to_K, gap=gap
        )
    maps = {"collection": map_points("collection", steps, vint, within=sample_box(signal))}
    for index, (points, weights) in stencils.items():
        frames, per_log = (
            [frame(signal, point) for point in points],
            (weights * thermal_voltage(to_K)).tolist(),
        )
        sigmas[index] = step(_sigma, weights=per_log, frames=frames, collection=at(maps["collection"], index))
    maps |= sigma_map("collection", sigmas, signal, context.findings)
    return Output(maps, finish=partial(_finish, context.need(CELL).survey, stencils, voltages, rs))


ANALYSIS = Analysis(
    name="collection",
    subject="Collection",
    maps=with_sigma("collection", "Photocurrent collection dVint/dVext", "1", "viridis", main=2),
    missing=_missing,
    build=_build,
    order=30,
    needs=(VOLTAGES, CELL),
    may_use=(RESISTANCE,),
)
