"""The collected share of the photocurrent, from the luminescence against that at open circuit."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from lumimage.compute.lazy import at, map_points, sample_mean
from lumimage.errors import Unsupported
from lumimage.maps._planes import from_means, lazy_number, number
from lumimage.maps._sweep_charts import VEXT, sweep_series
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.device._net_signal import single_cell_missing
from lumimage.maps.intensity.odf import ANALYSIS as DIODE_FACTOR
from lumimage.model.findings import Chart, Figure, Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import OpenCircuit, light_levels, open_circuits, short_circuit
from lumimage.physics.device.collection import collection_from_ratio, ideality_from_sweep

Level = tuple[np.ndarray, OpenCircuit]


def _levels(measurement: Measurement) -> list[Level]:
    """Each light level that has open circuit and more, nearest to one sun first."""
    opened = open_circuits(measurement)
    found = [
        (level, oc) for level in light_levels(measurement.suns) for oc in opened if oc.points[0] in level
    ]
    loaded = [
        (level, oc)
        for level, oc in found
        if np.nanmax(abs(measurement.cell_voltage[level] - oc.voltage)) > 0.005
    ]
    return sorted(loaded, key=lambda entry: abs(np.log(entry[1].suns)))


def _missing(measurement: Measurement) -> str | None:
    if reason := single_cell_missing(measurement):
        return reason
    return None if _levels(measurement) else "Needs lit frames at open circuit and at another voltage."


def _ideality(context: Context, levels: Sequence[Level]) -> tuple[da.Array, str]:
    if series := context.use(DIODE_FACTOR):
        return sample_mean(series.odf), "the optical diode factor"
    current = context.measurement.current
    for level, _ in levels:
        known = level[np.isfinite(current[level])]
        wanted = np.linspace(current[known].min(), current[known].max(), 5)[:, None]
        points = np.unique(known[abs(wanted - current[known]).argmin(axis=1)])
        if points.size >= 3:
            fit = partial(ideality_from_sweep, current=current[points])
            return from_means(
                fit, context.signal.mean, points.tolist()
            ), "a fit to the luminescence and the current"
    raise Unsupported(
        "Needs the ideality: open circuit at two or more light levels, or three different currents at one."
    )


def _estimate(weights: Sequence[float], ideality: np.ndarray, *blocks: np.ndarray) -> np.ndarray:
    """The blocks are rate and flags of the point, then of those around open circuit."""
    n = number(ideality)
    own, *opens = (
        np.where(flags == 0, rate, np.nan) for rate, flags in zip(blocks[::2], blocks[1::2], strict=True)
    )
    opened = sum(weight * rate ** (1 / n) for weight, rate in zip(weights, opens, strict=True)) ** n
    return collection_from_ratio(own, opened, np.float32(n))


def _finish(
    measurement: Measurement,
    levels: Sequence[Level],
    source: str,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    n, means = float(values["ideality"]), values["means"]
    if not n > 0:
        findings.warn("no-ideality", f"collection_estimate has no values: {source} gave no ideality.")
        return
    findings.assume(
        f"collection_estimate is 1 - (S/S_oc)^(1/n), with n = {n:.3f} from {source}. It takes every pixel to "
        "be at its own open circuit when the cell is, so the map reads far too high at shunts and defects."
    )
    curve = np.full(means.size, np.nan)
    for level, opened in levels:
        roots = np.maximum(means[list(opened.points)], 0) ** (1 / n)
        curve[level] = collection_from_ratio(means[level], max(np.dot(opened.weights, roots), 0) ** n, n)
    findings.add_curve("collection_estimate", curve)
    shorts = [short for level, _ in levels if (short := short_circuit(measurement, level)) is not None]
    if shorts and np.isfinite(curve[shorts[0]]):
        findings.results["collection_sc"] = Figure(
            float(curve[shorts[0]]), "Collection at short circuit, Jsc/JL"
        )
    series = sweep_series(measurement, measurement.cell_voltage, curve)
    findings.charts.append(Chart("Collection estimated from the luminescence ratio", VEXT, "J / JL", series))


def _build(context: Context) -> Output:
    measurement, signal = context.measurement, context.signal
    levels = _levels(measurement)
    ideality, source = _ideality(context, levels)
    exponent, steps = lazy_number(ideality, signal.rate), {}
    for level, opened in levels:
        for point in level.tolist():
            images = [at(array, p) for p in (point, *opened.points) for array in (signal.rate, signal.flags)]
            steps[point] = (partial(_estimate, opened.weights), [exponent, *images])
    estimate = map_points(
        "collection-estimate", [steps.get(i) for i in range(measurement.suns.size)], signal.rate
    )
    reductions = {"ideality": ideality, "means": signal.mean}
    return Output(
        {"collection_estimate": estimate}, reductions, partial(_finish, measurement, levels, source)
    )


ANALYSIS = Analysis(
    name="collection_estimate",
    maps=(MapInfo("collection_estimate", "Collected share J/JL, from the luminescence ratio", "1"),),
    missing=_missing,
    build=_build,
    order=34,
    may_use=(DIODE_FACTOR,),
)
