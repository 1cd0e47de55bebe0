"""Total photocurrent collection, from the luminescence's response to voltage at several light levels."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.calibration.cell.survey import Survey
from lumimage.compute.lazy import Step, at, map_points, sample_mean, step
from lumimage.maps._cell import CELL
from lumimage.maps._conditions import record_corrections, single_cell_missing
from lumimage.maps._mean_signal import mean_reductions, mean_signal
from lumimage.maps._planes import sample_box, sigma_map
from lumimage.maps._suspects import open_causes
from lumimage.maps._sweep_charts import VEXT, sweep_series
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.device._net_signal import Net, describe_net_signal, sigma_of_sum
from lumimage.model.findings import Chart, Findings, KeyFigure, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.cell.model import Cell, Terminals
from lumimage.physics.device.collection import light_weights
from lumimage.physics.device.jv import interpolator
from lumimage.physics.uncertainty import MODEL, Estimate
from lumimage.physics.voltage import slope_weights

_SAME_VOLTAGE_V = 1e-3  # Two points that are closer give no slope.
_WIDEST_STEP_V = 0.055  # This is about 2 kT/q, over which a parabola still follows the curve.
_WIDEST_LIGHT_STEP = 0.55
"""The trapezoid rule may span this many suns or, above one sun, this share of the light."""
_MOST_LEVELS = 8  # The frames of all these levels must be in memory at once.
_AGREEMENT = 0.03  # The map may differ by this share of JL from the terminal currents.
_MAPS = ("collection_total",)

Weights = dict[int, float]
"""A sum of ``Vt ln N`` over some points has this weight for each."""


def _slope_stencil(voltage: np.ndarray, level: np.ndarray, at_voltage: float) -> Weights | None:
    """Find the weights for the slope at a voltage, from the two or three points of a level around it."""
    chosen: list[int] = []
    for point in level[np.argsort(abs(voltage[level] - at_voltage), kind="stable")].tolist():
        gaps = abs(voltage[chosen] - voltage[point])
        reach = gaps.min(initial=abs(voltage[point] - at_voltage))
        if len(chosen) < 3 and reach <= _WIDEST_STEP_V and (gaps > _SAME_VOLTAGE_V).all():
            chosen.append(point)
    if (
        len(chosen) < 2
        or abs(np.clip(at_voltage, *np.sort(voltage[chosen])[[0, -1]]) - at_voltage) > _SAME_VOLTAGE_V
    ):
        return None
    return dict(zip(chosen, slope_weights(at_voltage, voltage[chosen]).tolist(), strict=True))


def _point_weights(light: Illumination, point: int, levels: Sequence[np.ndarray]) -> Weights | None:
    """Find the weights that give one point's total collection. ``levels`` ends with the point's own."""
    voltage = light.terminals.voltage
    found = [
        (light.measurement.suns[level].mean(), _slope_stencil(voltage, level, voltage[point]))
        for level in levels
    ]
    usable = [(suns, stencil) for suns, stencil in found if stencil]
    if len(usable) < 2 or not found[-1][1]:
        return None
    if len(usable) > _MOST_LEVELS:
        wanted = np.linspace(0, usable[-1][0], _MOST_LEVELS)[:, None]
        usable = [usable[i] for i in np.unique(abs(wanted - [suns for suns, _ in usable]).argmin(axis=1))]
    suns = np.array([suns for suns, _ in usable])
    if np.diff(suns).max() > _WIDEST_LIGHT_STEP * max(suns[-1], 1) or suns[0] > 1.05 * (suns[-1] - suns[0]):
        return None
    shares = zip(light_weights(suns).tolist(), usable, strict=True)
    return {index: share * weight for share, (_, stencil) in shares for index, weight in stencil.items()}


def _all_weights(light: Illumination) -> dict[int, Weights]:
    return {
        point: stencil
        for number, level in enumerate(light.levels)
        for point in level.tolist()
        if number and (stencil := _point_weights(light, point, light.levels[: number + 1]))
    }


def _missing(measurement: Measurement) -> str | None:
    if reason := single_cell_missing(measurement):
        return reason
    if _all_weights(Illumination(measurement)):
        return None
    return (
        "Needs neighbouring voltages (at most 50 mV apart) over the same range at several light levels, "
        "from the dark up in steps of at most half a sun."
    )


def _net(net: Net) -> np.ndarray:
    return net.read()[0]


def _collection(images: Sequence[np.ndarray], weights: Sequence[float]) -> np.ndarray:
    # The weights add to 0, so ratios to the first image do; they spare float32 a cancellation.
    total = 0 * images[0]
    for weight, image in zip(weights[1:], images[1:], strict=True):
        total += weight * np.log(image / images[0])
    return total


def _sigma(nets: Sequence[Net], weights: Sequence[float]) -> np.ndarray:
    """Each of the ``nets`` holds N in the place of its own rate."""
    return sigma_of_sum(nets, (weight / net.own.rate for weight, net in zip(weights, nets, strict=True)))


def _from_terminals(survey: Survey) -> np.ndarray:
    """Return ``(J(V, light) - J(V, dark)) / JL`` at each point whose voltage a dark curve reaches."""
    light = survey.light
    voltage, current = light.terminals.voltage, light.terminals.current
    dark = (light.measurement.suns == 0) & (current < 0)
    with np.errstate(all="ignore"):
        injected = np.exp(interpolator(voltage[dark], np.log(-current[dark]))(voltage))
        return (current + injected) / survey.cell.generated(light.terminals)


def _of_mean_signal(stencil: Weights, cell: Cell, terminals: Terminals, means: np.ndarray) -> float:
    """Return the collection of the mean signal, which responds to each error as the map's mean does."""
    points, weights = list(stencil), np.array(list(stencil.values()))
    rise = terminals.thermal_voltage * weights @ np.log(cell.net(terminals, means)[points])
    return rise / (weights @ terminals.voltage[points])


def _check_against_terminals(gaps: np.ndarray, findings: Findings) -> None:
    code, gap = "total-collection-mismatch", np.nanmax(gaps, initial=0)
    if gap > _AGREEMENT:
        causes, cure = open_causes(
            findings,
            ("the steps of voltage or light are too coarse", "take finer steps"),
            (
                "the temperature is wrong, or the resistance changes with light",
                "measure the cell's temperature",
            ),
        )
        message = f"collection_total differs by up to {gap:.2f} from the terminal currents: {causes}."
        findings.warn(code, message, _MAPS, cure)
    elif np.isfinite(gaps).any():
        findings.check(
            code, "sound", f"collection_total meets the terminal currents within {gap:.3f}.", _MAPS
        )
    else:
        reason = "No dark curve reaches the voltages of collection_total, so the terminal currents cannot confirm it."
        cure = "Take a dark sweep, with its currents, at the same voltages."
        findings.check(code, "unchecked", reason, _MAPS, cure)


def _finish(
    survey: Survey, stencils: Mapping[int, Weights], values: Mapping[str, Any], findings: Findings
) -> None:
    light = survey.light
    record_corrections(light.measurement, float(light.band_gap[0].value), findings)
    measurement, mean = light.measurement, values["mean"]
    findings.add_curve("collection_total", mean)
    if np.isnan(mean).all():
        message = "Some of the frames that collection_total needs are too dim: expose longer."
        findings.warn("no-total-collection", message, doubts=_MAPS, cure="Expose for longer.")
        return
    voltage, terminals = (
        measurement.cell_voltage,
        np.where(np.isfinite(mean), _from_terminals(survey), np.nan),
    )
    known = np.flatnonzero(np.isfinite(mean))
    nearest = known[np.argmin(abs(np.log(measurement.suns[known])) + 0.1 * voltage[known])]
    label = f"Total collection at {voltage[nearest]:.3g} V, {measurement.suns[nearest]:.3g} sun"
    gaps = abs(mean - terminals)
    signal = mean_signal(values, findings, measurement)
    shifts = light.propagate(partial(_of_mean_signal, stencils[nearest], survey.cell), signal).shifts
    # The terminal currents show what the finite steps cost. Without them, half of what would pass the check.
    steps = np.nan_to_num(gaps[nearest], nan=_AGREEMENT / 2)
    findings.results["collection_total"] = KeyFigure.of(
        Estimate(mean[nearest], shifts).with_shift(MODEL, steps), label
    )
    series: list[Series] = sweep_series(measurement, voltage, mean, "luminescence")
    series += sweep_series(measurement, voltage, terminals, "terminals", dashed=True)
    findings.charts.append(Chart("Total photocurrent collection", VEXT, "(J light - J dark) / JL", series))
    _check_against_terminals(gaps, findings)


def _build(context: Context) -> Output:
    signal, findings, survey = context.signal, context.findings, context.need(CELL).survey
    light = survey.light
    stencils, count = _all_weights(light), light.j_light.size
    describe_net_signal(
        light, sorted({point for stencil in stencils.values() for point in stencil}), _MAPS, findings
    )
    findings.assume(
        "collection_total is the mean of Vt dlnN/dVext from the dark to each point's light level, by the trapezoid "
        f"rule. {count - len(stencils)} point(s) without neighbours in voltage and light have none."
    )
    nets, box = Net.at(survey, signal, range(count)), sample_box(signal)
    # Each N serves several points, so it is worked out once.
    net = map_points("net", [step(_net, net=one) for one in nets], signal.rate, within=box)
    nets = [one._replace(own=one.own._replace(rate=at(net, i))) for i, one in enumerate(nets)]
    steps: list[Step | None] = [None] * count
    sigmas = list(steps)
    for point, stencil in stencils.items():
        weights = [light.terminals.thermal_voltage * weight for weight in stencil.values()]
        steps[point] = step(_collection, images=[at(net, i) for i in stencil], weights=weights)
        sigmas[point] = step(_sigma, nets=[nets[i] for i in stencil], weights=weights)
    maps = {"collection_total": map_points("collection-total", steps, signal.rate, within=box)}
    maps |= sigma_map("collection_total", sigmas, signal, findings)
    reductions = {"mean": sample_mean(maps["collection_total"]), **mean_reductions(signal)}
    return Output(maps, reductions, partial(_finish, survey, stencils))


ANALYSIS = Analysis(
    name="total_collection",
    subject="Collection",
    maps=(
        MapInfo("collection_total", "Total photocurrent collection", "1", "viridis"),
        MapInfo("collection_total_sigma", "Uncertainty of the total collection", "1", "cividis"),
    ),
    missing=_missing,
    build=_build,
    order=32,
    needs=(CELL,),
)
