"""The collected share of the photocurrent, from the luminescence against that at open circuit."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from lumimage.compute.lazy import Step, at, map_points, sample_mean, step
from lumimage.errors import Unsupported
from lumimage.maps._mean_signal import mean_reductions, mean_signal
from lumimage.maps._planes import Frame, frame, from_means, lazy_number, number, sigma_map
from lumimage.maps._sweep_charts import VEXT, sweep_series
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.device._net_signal import single_cell_missing
from lumimage.maps.device.total_collection import ANALYSIS as TOTAL_COLLECTION
from lumimage.maps.intensity.odf import ANALYSIS as DIODE_FACTOR
from lumimage.model.findings import Chart, Findings, KeyFigure
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import OpenCircuit, light_levels, open_circuits, short_circuit
from lumimage.physics.device.collection import collection_from_ratio, ideality_from_sweep
from lumimage.physics.uncertainty import MODEL, Estimate, propagate

_MAPS = ("collection_estimate",)
_AGREEMENT = 0.03  # The curve may differ by this share of JL from the shape of the terminal current.
Level = tuple[np.ndarray, OpenCircuit]


def _levels(measurement: Measurement) -> list[Level]:
    """Each light level that has open circuit and more, nearest to one sun first."""
    # A level counts if one of its points lies more than 5 mV from open circuit.
    loaded = [
        (level, oc)
        for level in light_levels(measurement.suns)
        for oc in open_circuits(measurement)
        if oc.points[0] in level and np.nanmax(abs(measurement.cell_voltage[level] - oc.voltage)) > 0.005
    ]
    return sorted(loaded, key=lambda entry: abs(np.log(entry[1].suns)))


def _missing(measurement: Measurement) -> str | None:
    if reason := single_cell_missing(measurement):
        return reason
    return None if _levels(measurement) else "Needs lit frames at open circuit and at another voltage."


def _ideality(context: Context, levels: Sequence[Level]) -> tuple[da.Array, list[int]]:
    """Return the ideality, and the points that it is fitted to: none if it is the optical diode factor."""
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


def _estimate(weights: Sequence[float], ideality: np.ndarray, rates: list, flags: list) -> np.ndarray:
    """Return J/JL at a point, whose images come before those of the points around open circuit."""
    n = number(ideality)
    own, *opens = (np.where(flag == 0, rate, np.nan) for rate, flag in zip(rates, flags, strict=True))
    oc = sum(weight * rate ** (1 / n) for weight, rate in zip(weights, opens, strict=True)) ** n
    return collection_from_ratio(own, oc, np.float32(n))


def _sigma(point: int, oc: OpenCircuit, frames: dict[int, Frame], ideality: Any, estimate: Any) -> np.ndarray:
    """Return the noise of the estimate at a point, which may itself be one of those around open circuit."""
    n = number(ideality)
    roots = {p: weight * frames[p].rate ** (1 / n) for p, weight in zip(oc.points, oc.weights, strict=True)}
    total = sum(
        np.square(roots.get(p, 0) / sum(roots.values()) - (p == point)) * (variance / rate / rate)
        for p, (rate, variance) in frames.items()
    )
    return (1 - estimate) / n * np.sqrt(total)


def _curve(levels: Sequence[Level], means: np.ndarray, n: float) -> np.ndarray:
    curve = np.full(means.size, np.nan)
    for level, oc in levels:
        roots = np.maximum(means[list(oc.points)], 0) ** (1 / n)
        curve[level] = collection_from_ratio(means[level], max(np.dot(oc.weights, roots), 0) ** n, n)
    return curve


def _misfit(current: np.ndarray, curve: np.ndarray, level: np.ndarray) -> float:
    """Return how far the curve is from proportional to the extracted current, or NaN with too few points."""
    known = level[np.isfinite((current + curve)[level]) & (curve[level] > 0.1)]
    if known.size < 3:
        return np.nan
    scale = curve[known] @ current[known] / (current[known] @ current[known])
    return float(abs(curve[known] - scale * current[known]).max())


def _model_error(loss: float, misfit: float) -> float:
    """A relative error d of the ideality moves a loss x by d x ln x. That peaks at d / e, and shows as misfit."""
    return misfit * np.exp(1) * loss * np.log(max(loss, 1e-9))


def _check(measurement: Measurement, misfit: float, findings: Findings) -> None:
    cure = "Use the map collection_total in place of collection_estimate."
    if TOTAL_COLLECTION.missing(measurement):
        cure = "Sweep the same voltages in the dark and at several light levels, for a true map of the collection."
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
        findings.warn(
            "no-ideality", message, doubts=_MAPS, cure="Take open-circuit frames at two light levels."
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
    _check(measurement, misfit, findings)
    shorts = [short for level, _ in levels if (short := short_circuit(measurement, level)) is not None]
    if shorts and np.isfinite(curve.value[shorts[0]]):
        of_model = _model_error(1 - curve.value[shorts[0]], np.nan_to_num(misfit, nan=_AGREEMENT))
        label = "Collection at short circuit, Jsc/JL"
        findings.results["collection_sc"] = KeyFigure.of(curve[shorts[0]].with_shift(MODEL, of_model), label)
    series = sweep_series(measurement, measurement.cell_voltage, curve.value)
    findings.charts.append(Chart("Collection estimated from the luminescence ratio", VEXT, "J / JL", series))


def _build(context: Context) -> Output:
    measurement, signal = context.measurement, context.signal
    levels = _levels(measurement)
    ideality, fitted = _ideality(context, levels)
    exponent = lazy_number(ideality, signal.rate)
    references = {point: oc for level, oc in levels for point in level.tolist()}
    steps: list[Step | None] = [None] * measurement.suns.size
    sigmas = list(steps)
    for point, oc in references.items():
        rates, flags = ([at(array, p) for p in (point, *oc.points)] for array in (signal.rate, signal.flags))
        steps[point] = step(_estimate, weights=oc.weights, ideality=exponent, rates=rates, flags=flags)
    maps = {"collection_estimate": map_points("collection-estimate", steps, signal.rate)}
    for point, oc in references.items():
        frames, own = (
            {p: frame(signal, p) for p in (point, *oc.points)},
            at(maps["collection_estimate"], point),
        )
        sigmas[point] = step(_sigma, point=point, oc=oc, frames=frames, ideality=exponent, estimate=own)
    maps |= sigma_map("collection_estimate", sigmas, signal, context.findings)
    reductions = {"ideality": ideality, **mean_reductions(signal)}
    return Output(maps, reductions, partial(_finish, measurement, levels, fitted))


ANALYSIS = Analysis(
    name="collection_estimate",
    subject="Collection",
    maps=with_sigma(
        "collection_estimate", "Collected share J/JL, from the luminescence ratio", "1", "viridis"
    ),
    missing=_missing,
    build=_build,
    order=34,
    may_use=(DIODE_FACTOR,),
)
