"""The collected share of the photocurrent, from the luminescence against that at open circuit."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.compute.lazy import Step, at, map_points, sample_mean
from lumimage.errors import Unsupported
from lumimage.maps._mean_signal import mean_reductions, mean_signal
from lumimage.maps._planes import from_means, lazy_number, number, sigma_map
from lumimage.maps._sweep_charts import VEXT, sweep_series
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.device._net_signal import single_cell_missing
from lumimage.maps.intensity.odf import ANALYSIS as DIODE_FACTOR
from lumimage.model.findings import Chart, Findings, KeyFigure
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import OpenCircuit, light_levels, open_circuits, short_circuit
from lumimage.physics.device.collection import collection_from_ratio, ideality_from_sweep
from lumimage.physics.uncertainty import MODEL, Estimate, propagate

_MAPS = ("collection_estimate",)
_AGREEMENT = 0.03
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


def _ideality(context: Context, levels: Sequence[Level]) -> tuple[da.Array, list[int]]:
    """Also the points of the sweep that it is fitted to; none if it is the optical diode factor."""
    if series := context.use(DIODE_FACTOR):
        return sample_mean(series.odf), []
    current = context.measurement.current
    for level, _ in levels:
        known = level[np.isfinite(current[level])]
        wanted = np.linspace(current[known].min(), current[known].max(), 5)[:, None]
        points = np.unique(known[abs(wanted - current[known]).argmin(axis=1)])
        if points.size >= 3:
            fit = partial(ideality_from_sweep, current=current[points])
            return from_means(fit, context.signal.mean, points.tolist()), points.tolist()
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


def _sigma(
    weights: Sequence[float], own: int | None, ideality: np.ndarray, estimate: np.ndarray, *blocks: np.ndarray
) -> np.ndarray:
    """The blocks are rate and variance of the point, then of those around open circuit. It may be number ``own``."""
    n, noises = number(ideality), [v / rate / rate for rate, v in zip(blocks[::2], blocks[1::2], strict=True)]
    roots = [weight * rate ** (1 / n) for weight, rate in zip(weights, blocks[2::2], strict=True)]
    total = noises[0] * (own is None)
    for place, (root, noise) in enumerate(zip(roots, noises[1:], strict=True)):
        total += np.square(root / sum(roots) - (place == own)) * noise
    return (1 - estimate) / n * np.sqrt(total)


def _curve(levels: Sequence[Level], means: np.ndarray, n: float) -> np.ndarray:
    curve = np.full(means.size, np.nan)
    for level, opened in levels:
        roots = np.maximum(means[list(opened.points)], 0) ** (1 / n)
        curve[level] = collection_from_ratio(means[level], max(np.dot(opened.weights, roots), 0) ** n, n)
    return curve


def _misfit(current: np.ndarray, curve: np.ndarray, level: np.ndarray) -> float:
    """How far the curve is from proportional to the terminal current, up to open circuit; NaN with few points."""
    known = level[np.isfinite((current + curve)[level]) & (curve[level] > 0.1)]
    if known.size < 3:
        return np.nan
    scale = curve[known] @ current[known] / (current[known] @ current[known])
    return float(abs(curve[known] - scale * current[known]).max())


def _check(misfit: float, findings: Findings) -> None:
    cure = "Use collection_total for a map: it needs neighbouring voltages at several light levels."
    if misfit > _AGREEMENT:
        reason = (
            f"The curve collection_estimate is up to {misfit:.2f} from the shape of the terminal current."
        )
        findings.check("own-open-circuit", "biased", reason, _MAPS, cure)
    else:
        reason = "collection_estimate takes each pixel to be at its own open circuit when the cell is; defects are not."
        findings.check("own-open-circuit", "unchecked", reason, _MAPS, cure)


def _finish(
    measurement: Measurement,
    levels: Sequence[Level],
    fitted: list[int],
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    n, mean = float(values["ideality"]), mean_signal(values, findings, measurement)
    source = "a fit to the luminescence and the current" if fitted else "the optical diode factor"
    if not n > 0:
        message = f"collection_estimate has no values: {source} gave no ideality."
        findings.warn("no-ideality", message)
        findings.check(
            "no-ideality", "unchecked", message, _MAPS, "Take open-circuit frames at two light levels."
        )
        return
    findings.assume(
        f"collection_estimate is 1 - (S/S_oc)^(1/n), with n = {n:.3f} from {source}. It takes every pixel to "
        "be at its own open circuit when the cell is, so the map reads far too high at shunts and defects."
    )
    if fitted:
        shifts = propagate(ideality_from_sweep, mean[fitted], measurement.current[fitted]).shifts
    else:
        shifts = findings.results["odf"].estimate.shifts if "odf" in findings.results else {}
    curve = propagate(partial(_curve, levels), mean, Estimate(np.asarray(n), shifts))
    findings.add_curve("collection_estimate", curve)
    misfit = _misfit(measurement.current, curve.value, levels[0][0])
    _check(misfit, findings)
    shorts = [short for level, _ in levels if (short := short_circuit(measurement, level)) is not None]
    if shorts and np.isfinite(curve.value[shorts[0]]):
        # A relative error e of the ideality moves a loss x by e x ln x. That peaks at e / 2.72, and shows as misfit.
        lost = 1 - curve.value[shorts[0]]
        of_model = np.nan_to_num(misfit, nan=_AGREEMENT) * np.e * lost * np.log(max(lost, 1e-9))
        label = "Collection at short circuit, Jsc/JL"
        findings.results["collection_sc"] = KeyFigure.of(curve[shorts[0]].with_shift(MODEL, of_model), label)
    series = sweep_series(measurement, measurement.cell_voltage, curve.value)
    findings.charts.append(Chart("Collection estimated from the luminescence ratio", VEXT, "J / JL", series))


def _build(context: Context) -> Output:
    measurement, signal = context.measurement, context.signal
    levels = _levels(measurement)
    ideality, fitted = _ideality(context, levels)
    exponent = lazy_number(ideality, signal.rate)
    references = {point: opened for level, opened in levels for point in level.tolist()}

    def images(point: int, second: xr.DataArray) -> list[Any]:
        return [at(array, p) for p in (point, *references[point].points) for array in (signal.rate, second)]

    steps: list[Step | None] = [None] * measurement.suns.size
    sigmas = list(steps)
    for point, opened in references.items():
        steps[point] = partial(_estimate, opened.weights), [exponent, *images(point, signal.flags)]
    estimate = map_points("collection-estimate", steps, signal.rate)
    for point, opened in references.items():
        own = opened.points.index(point) if point in opened.points else None
        inputs = [exponent, at(estimate, point), *images(point, signal.variance)]
        sigmas[point] = partial(_sigma, opened.weights, own), inputs
    maps = {
        "collection_estimate": estimate,
        **sigma_map("collection_estimate", sigmas, signal, context.findings),
    }
    reductions = {"ideality": ideality, **mean_reductions(signal)}
    return Output(maps, reductions, partial(_finish, measurement, levels, fitted))


ANALYSIS = Analysis(
    name="collection_estimate",
    maps=with_sigma(
        "collection_estimate", "Collected share J/JL, from the luminescence ratio", "1", "viridis"
    ),
    missing=_missing,
    build=_build,
    order=34,
    may_use=(DIODE_FACTOR,),
)
