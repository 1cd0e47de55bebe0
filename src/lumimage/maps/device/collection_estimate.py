"""The collected share of the photocurrent, from the luminescence against that at open circuit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lumimage.calibration.cell.offset_routes import SHORT_CIRCUIT_GLOW
from lumimage.calibration.cell.survey import Survey
from lumimage.compute.lazy import Step, at, map_points, sample_mean, step
from lumimage.errors import Unsupported
from lumimage.maps._cell import CELL
from lumimage.maps._conditions import single_cell_missing
from lumimage.maps._mean_signal import mean_reductions, mean_signal
from lumimage.maps._planes import lazy_number, number, sample_box, sigma_map
from lumimage.maps._sweep_charts import VEXT, sweep_series
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.device._ideality import UNKNOWN_IDEALITY, measured_ideality
from lumimage.maps.device._net_signal import Net
from lumimage.maps.device.total_collection import ANALYSIS as TOTAL_COLLECTION
from lumimage.maps.intensity.odf import ANALYSIS as DIODE_FACTOR
from lumimage.model.findings import Chart, Findings, KeyFigure
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import OpenCircuit, light_levels, open_circuits, short_circuit
from lumimage.physics.blocks import nan_unless
from lumimage.physics.cell.model import Cell
from lumimage.physics.device.collection import collection_from_ratio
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


class Shares(NamedTuple):
    """The shares of the photocurrent that the model of the cell gives, at one point or at each."""

    kept: Any = 1.0
    """This is what the shunt leaves."""
    lost_at_open: Any = 1.0
    """This recombines at open circuit, where the shunt and the unlit diodes take the rest."""

    def collected(self, plain: np.ndarray) -> np.ndarray:
        """Correct the share that a cell without either would collect."""
        return self.kept - self.lost_at_open * (1 - plain)


def _shares(survey: Survey, levels: Sequence[Level]) -> Shares:
    terminals, cell = survey.light.terminals, survey.cell
    generated = np.where(terminals.jsc > 0, cell.generated(terminals), np.nan)
    kept = np.nan_to_num(cell.photocurrent(terminals) / generated, nan=1)
    unlit = np.nan_to_num(cell.unlit * cell.dark_current(terminals) / generated)
    lost = np.ones(kept.size)
    for level, oc in levels:
        lost[level] = np.dot(oc.weights, (kept - unlit)[list(oc.points)])
    return Shares(kept, lost)


def _unflagged(net: Net, flags: np.ndarray) -> np.ndarray:
    return nan_unless(flags == 0, net.contacted())


def _roots(weights: Sequence[float], rates: Sequence[np.ndarray], n: float) -> list[Any]:
    """Weigh each ``S^(1/n)``, in units of the first. That spares the slow power where there is no other."""
    others = zip(weights[1:], rates[1:], strict=True)
    return [float(weights[0]), *(float(weight) * (rate / rates[0]) ** (1 / n) for weight, rate in others)]


def _estimate(
    weights: Sequence[float], ideality: Any, shares: Shares, nets: list[Net], flags: list
) -> np.ndarray:
    """Return J/JL at a point, whose images come before those of the points around open circuit."""
    n, (own, *opens) = number(ideality), map(_unflagged, nets, flags)
    oc = sum(_roots(weights, opens, n))
    # Noise takes the signal below 0 where nothing recombines. A power that keeps the sign lets it average out.
    return shares.collected(1 - np.copysign((abs(own) / opens[0]) ** (1 / n) / oc, own))


def _sigma(
    point: int, oc: OpenCircuit, nets: dict[int, Net], ideality: Any, shares: Shares, estimate: Any
) -> np.ndarray:
    """Return the noise of the estimate at a point, which may itself be one of those around open circuit."""
    n, rates = number(ideality), {p: net.contacted() for p, net in nets.items()}
    # The root is steepest at 0, so a signal within its noise has the error of one that equals its noise.
    rates[point] = np.maximum(abs(rates[point]), np.sqrt(nets[point].own.variance))
    roots = dict(zip(oc.points, _roots(oc.weights, [rates[p] for p in oc.points], n), strict=True))
    slopes = {p: (roots.get(p, 0) / sum(roots.values()) - (p == point)) / rate for p, rate in rates.items()}
    total = sum(np.square(slopes[p]) * net.own.variance for p, net in nets.items())
    if short := next((net.short for net in nets.values() if net.constant), None):
        total = total + np.square(sum(slopes[p] * net.constant for p, net in nets.items())) * short.variance
    lost = (rates[point] / rates[oc.points[0]]) ** (1 / n) * (shares.lost_at_open / n / sum(roots.values()))
    return lost * np.sqrt(total) + 0 * estimate


def _curve(survey: Survey, cell: Cell, levels: Sequence[Level], means: np.ndarray, n: float) -> np.ndarray:
    curve, means = (
        np.full(means.size, np.nan),
        np.maximum(cell.contacted(survey.light.terminals, means), 0),
    )
    for level, oc in levels:
        roots = means[list(oc.points)] ** (1 / n)
        curve[level] = collection_from_ratio(means[level], max(np.dot(oc.weights, roots), 0) ** n, n)
    return _shares(survey, levels).collected(curve)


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
    survey: Survey, levels: Sequence[Level], fitted: bool, values: Mapping[str, Any], findings: Findings
) -> None:
    measurement = survey.light.measurement
    n, mean = float(values["ideality"]), mean_signal(values, findings, measurement)
    source = "a fit to the luminescence and the current" if fitted else "the optical diode factor"
    if not n > 0:
        message = f"collection_estimate has no values: {source} gave no ideality."
        findings.warn(
            "no-ideality", message, doubts=_MAPS, cure="Take open-circuit frames at two light levels."
        )
        return
    findings.assume(
        f"collection_estimate is 1 - (S/S_oc)^(1/n), with n = {n:.3f} from {source}, less what a shunt takes. It "
        "takes every pixel to be at its own open circuit when the cell is, so it reads far too high at defects."
    )
    if fitted:
        shifts = measured_ideality(survey, mean).shifts
    else:
        shifts = findings.results["odf"].estimate.shifts if "odf" in findings.results else {}
    curve = propagate(partial(_curve, survey, survey.cell, levels), mean, Estimate(np.asarray(n), shifts))
    findings.add_curve("collection_estimate", curve)
    misfit = _misfit(survey.cell.series_current(survey.light.terminals), curve.value, levels[0][0])
    _check(measurement, misfit, findings)
    shorts = [short for level, _ in levels if (short := short_circuit(measurement, level)) is not None]
    if shorts and np.isfinite(curve.value[shorts[0]]):
        loss = max(1 - curve.value[shorts[0]], 0)
        found = curve[shorts[0]].with_shift(MODEL, _model_error(loss, np.nan_to_num(misfit, nan=_AGREEMENT)))
        if survey.fit:
            # Luminescence that stays constant is no loss, and the sweeps may leave its share in doubt.
            doubt = survey.fit.following_sigma * (1 if survey.cell.following < 0.5 else -1)
            other = replace(survey.cell, following=survey.cell.following + doubt)
            moved = _curve(survey, other, levels, mean.value, n)[shorts[0]]
            found = found.with_shift(SHORT_CIRCUIT_GLOW, moved - found.value)
        findings.results["collection_sc"] = KeyFigure.of(found, "Collection at short circuit, Jsc/JL")
    series = sweep_series(measurement, measurement.cell_voltage, curve.value)
    findings.charts.append(Chart("Collection estimated from the luminescence ratio", VEXT, "J / JL", series))


def _build(context: Context) -> Output:
    measurement, signal, survey = context.measurement, context.signal, context.need(CELL).survey
    levels, diode = _levels(measurement), survey.fit.diode if survey.fit else None
    # A shunt and constant luminescence both bend the optical diode factor, so the model of the cell comes first.
    fitted = bool(diode and diode.error(0) < UNKNOWN_IDEALITY)
    ideality: Any
    exponent: Any
    if fitted:
        ideality, exponent = survey.cell.ideality, np.full((1, 1), survey.cell.ideality)
    elif series := context.use(DIODE_FACTOR):
        exponent = lazy_number(ideality := sample_mean(series.odf), signal.rate)
    else:
        raise Unsupported(
            "Needs the ideality: open circuit at two or more light levels, or three different currents at one."
        )
    steps: list[Step | None] = [None] * measurement.suns.size
    noise, all_shares = {}, _shares(survey, levels)
    for point, oc in ((point, oc) for level, oc in levels for point in level.tolist()):
        points, shares = (point, *oc.points), Shares(*(float(one[point]) for one in all_shares))
        # Only a constant part of the short-circuit image is needed, so without one it is not read.
        nets = [net if net.constant else net._replace(short=None) for net in Net.at(survey, signal, points)]
        flags, each = [at(signal.flags, p) for p in points], partial(step, ideality=exponent, shares=shares)
        steps[point] = each(_estimate, weights=oc.weights, nets=nets, flags=flags)
        noise[point] = partial(each, _sigma, point=point, oc=oc, nets=dict(zip(points, nets, strict=True)))
    maps = {
        "collection_estimate": map_points(
            "collection-estimate", steps, signal.rate, within=sample_box(signal)
        )
    }
    estimates = partial(at, maps["collection_estimate"])
    sigmas = [noise[p](estimate=estimates(p)) if p in noise else None for p in range(len(steps))]
    maps |= sigma_map("collection_estimate", sigmas, signal, context.findings)
    reductions = {"ideality": ideality, **mean_reductions(signal)}
    return Output(maps, reductions, partial(_finish, survey, levels, fitted))


ANALYSIS = Analysis(
    name="collection_estimate",
    subject="Collection",
    maps=with_sigma(
        "collection_estimate", "Collected share J/JL, from the luminescence ratio", "1", "viridis"
    ),
    missing=_missing,
    build=_build,
    order=34,
    needs=(CELL,),
    may_use=(DIODE_FACTOR,),
)
