"""The figures, the table of defects and the charts of a fitted network."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lumimage.maps.network._checks import check_fit, report_failure
from lumimage.maps.network._tasks import FitFailure, FitJob, FitResult
from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import ONE_SUN_MW_CM2
from lumimage.physics.network.defects import Defect
from lumimage.physics.network.parameters import Global
from lumimage.physics.uncertainty import NOISE, Estimate, propagate

_MIN_PERCENT, _MIN_PARTIAL_PERCENT = 0.002, 0.01  # A defect that costs less is not listed.
_NOTABLE_COST_PERCENT = 0.03  # Unplaced shunting that costs more efficiency is warned of.
_MIN_SECOND = 0.02
"""A second diode is reported if it carries this share of the first one's current at a typical voltage."""
_MIN_HIDDEN = 0.025
"""A hidden area is ignored below this share of the cell, since the grid's error at a busbar can mimic it."""
_GRID_ERROR = {Global.SHEET: 0.015, Global.INVERSE_N: 0.007}
"""These relative errors of the grid are assumed for every cell. They were seen in simulations on a finer grid."""
_COST_ERROR = 0.1
"""This relative error is assumed for a defect's cost. It covers the grid, and the choice of where a patch ends."""


def finish(measurement: Measurement, job: FitJob, values: Mapping[str, Any], findings: Findings) -> None:
    if isinstance(found := values["network"][0], FitFailure):
        report_failure(found, findings)
        return
    result, costed = found
    if result.following != job.shorts.following:
        findings.assume(
            "The network fits better with constant short-circuit luminescence, and so takes it as that."
        )
    job = job.of_kind(result.following)
    inputs = Inputs.of(measurement)
    faults = {name: (shift / values["mean"])[job.points] for name, shift in findings.signal_shifts.items()}
    unseen = _unseen_area(measurement, result, findings)
    current_scale = propagate(np.multiply, _scale(inputs.current_density), unseen)
    sheet = _parameter(Global.SHEET, job, result, inputs, faults)
    sheet = propagate(lambda r, j, t: r * t / j, sheet, current_scale, _scale(inputs.reference_temperature))
    ideality = propagate(np.reciprocal, _parameter(Global.INVERSE_N, job, result, inputs, faults))
    efficiency = _efficiency(job, result, inputs)
    findings.results |= {
        "network_efficiency_percent": KeyFigure.of(
            efficiency, "Efficiency of the network", "%", headline=True
        ),
        "sheet_resistance_ohm": KeyFigure.of(sheet, "Sheet resistance", "Ω", headline=True),
        "network_ideality": KeyFigure.of(ideality, "Ideality of the network's diodes"),
        **_further_figures(job, result),
    }
    findings.tables["defects"] = _defect_table(job, result, costed, efficiency, float(unseen.value))
    _add_charts(measurement, job, result, findings)
    check_fit(job, result, findings)
    leak = findings.results.get("network_shunt_cost_percent")
    if leak and leak.estimate.value > _NOTABLE_COST_PERCENT:
        findings.warn(
            "network-unplaced-shunt",
            f"Shunting that costs {leak.value:.2g} % of efficiency is not in the list of defects. It is spread evenly, "
            "lies under or beside the metal, or is too faint to place; a listed shunt may be worse than it reads. "
            "Scattered light can mimic it. Long exposures at low voltage in the dark show it best.",
        )


def _unseen_area(measurement: Measurement, result: FitResult, findings: Findings) -> Estimate:
    """Return the factor on all currents, if their densities refer to an area that is partly beside the mask."""
    if measurement.settings.sample.area_cm2 or (share := result.model.hidden_share) < _MIN_HIDDEN:
        return Estimate.of(1.0)
    findings.assume(
        f"The currents show dark diodes beside the mask, such as under a busbar. They are taken to add {share:.1%} "
        "to the cell's area, which lowers the resistances as much. Set sample.area_cm2 to settle it."
    )
    return Estimate.of(1 + share).with_shift("area/hidden", share / 2)


def _scale(estimate: Estimate) -> Estimate:
    """Return an estimate of 1 that has the relative errors of the largest element."""
    one = estimate[int(np.nanargmax(abs(estimate.value)))] if estimate.value.ndim else estimate
    return propagate(lambda value: value / one.value, one)


def _parameter(
    name: Global, job: FitJob, result: FitResult, inputs: Inputs, faults: Mapping[str, np.ndarray]
) -> Estimate:
    """Give a global parameter its error budget. Errors of a frame's voltage or signal act through its level."""
    errors, value, bias = result.errors, result.model.value(name), job.bias[job.points]
    voltage, temperature = inputs.cell_voltage[job.points], inputs.temperature[job.points]
    levels = propagate(lambda v, t: -v / t, voltage, temperature).shifts
    shifts = {source: one * temperature.value / bias.thermal_voltage for source, one in levels.items()}
    sensitivity = errors.level_sensitivity[name]
    moved = {
        source: sensitivity @ np.where(result.seen, one, 0) for source, one in {**shifts, **faults}.items()
    }
    # Half of the share of the pattern that stays unexplained is assumed to pass into the parameter.
    shares = [errors.sandwich_sigma[name] / value, _GRID_ERROR[name], result.misfit.unexplained / 2]
    estimate = Estimate(np.asarray(value), moved).with_shift(NOISE, errors.sigma(name))
    return estimate.with_shift("network-model", value * np.linalg.norm(shares))


def _percent(job: FitJob, watts: Any) -> Any:
    return 1e5 * watts / (ONE_SUN_MW_CM2 * job.area_cm2)


def _efficiency(job: FitJob, result: FitResult, inputs: Inputs) -> Estimate:
    """Estimate the efficiency. Its model error grows with the misfit and the distance of the nearest points."""
    best, bias = result.best, job.bias[job.points]
    currents = (job.current[job.points] - best.current) / job.photocurrent
    away = np.linalg.norm(
        [currents, bias.light / job.one_sun.light - 1, bias.voltage / best.voltage - 1], axis=0
    )
    near = np.argsort(away)[:3]
    point = int(job.points[near[0]])
    drop = propagate(lambda voltage: voltage - job.bias.voltage[point], inputs.cell_voltage[point])
    efficiency = propagate(
        lambda j, suns, volts: _percent(job, (best.voltage + volts) * best.current) * j / suns,
        _scale(inputs.current_density),
        _scale(inputs.suns) if (inputs.suns.value > 0).any() else 1.0,
        drop,
    )
    missed = np.sqrt(np.mean(result.misfit.current[near] ** 2))
    # Extrapolating by the whole range of current, light or voltage is assumed to cost 1 % of the efficiency.
    model = np.hypot(_percent(job, best.voltage * missed), 0.01 * away[near[0]] * efficiency.value)
    noise = _percent(job, result.losses["diodes"].sum()) * result.errors.sigma(Global.LOG_J)
    return efficiency.with_shift(NOISE, noise).with_shift("network-model", model)


def _further_figures(job: FitJob, result: FitResult) -> dict[str, KeyFigure]:
    model, figures = result.model, {}
    if (leak := model.value(Global.LEAK)) > 3 * (sigma := result.errors.sigma(Global.LEAK)) > 0:
        label = "Shunt resistance that has no place in the picture"
        figures["network_shunt_ohm_cm2"] = KeyFigure(1 / leak, label, "Ω cm²", sigma / leak**2)
        share = leak * model.layout.area.sum() / model.circuit().shunt.sum()
        cost = share * _percent(job, result.losses["shunts"].sum())
        figures["network_shunt_cost_percent"] = KeyFigure(
            float(cost), "Efficiency lost to shunting that has no place", "% abs.", cost * sigma / leak
        )
    if (second := model.value(Global.SECOND_DIODE)) > _MIN_SECOND * np.exp(model.value(Global.LOG_J)):
        j02, label = model.circuit().j02, "Saturation current density of the network's second diode"
        sigma = j02 * result.errors.sigma(Global.SECOND_DIODE) / second
        figures["network_j02_A_cm2"] = KeyFigure(j02, label, "A/cm²", sigma)
    heat = sum(result.losses[part].sum() for part in ("sheet", "metal", "series"))
    label = "Series resistance that makes the network's heat at maximum power"
    return figures | {
        "network_rs_ohm_cm2": KeyFigure(float(heat / result.best.current**2 * job.area_cm2), label, "Ω cm²"),
        "network_vmp_V": KeyFigure(result.best.voltage, "Voltage of the network at maximum power", "V"),
        "network_misfit_V": KeyFigure(
            result.misfit.beyond_noise, "Misfit of the network beyond the noise", "V"
        ),
        "network_grid": KeyFigure("{} x {}".format(*job.layout.grid.shape), "Nodes of the network"),
    }


def _defect_table(
    job: FitJob, result: FitResult, costed: list[tuple[Defect, float]], efficiency: Estimate, unseen: float
) -> Table:
    least = {False: _MIN_PERCENT, True: _MIN_PARTIAL_PERCENT}
    listed = [(one, watts) for one, watts in costed if _percent(job, watts) >= least[one.partial]]
    defects, costs = [one for one, _ in listed], _percent(job, np.array([watts for _, watts in listed]))
    places = np.reshape([job.layout.grid.place(*one.place) for one in defects], (-1, 2)).round(1)
    shared = [_COST_ERROR, efficiency.uncertainty / efficiency.value, result.misfit.unexplained]
    columns: dict[str, Any] = {
        "kind": [one.kind for one in defects],
        "efficiency_cost_percent": costs,
        "y": places[:, 0],
        "x": places[:, 1],
        "size_mm": np.array([10 * one.size_cm for one in defects]),
        "resistance_ohm": np.array([one.resistance_ohm / unseen for one in defects]),
        "j0_ratio": np.array([one.j0_ratio for one in defects]),
        "cost_uncertainty_percent": costs * [np.linalg.norm([one.noise, *shared]) for one in defects],
        "detail": [one.name for one in defects],
    }
    return Table("Defects, by the efficiency that healing each would gain", columns, on_map="network_loss")


def _add_charts(measurement: Measurement, job: FitJob, result: FitResult, findings: Findings) -> None:
    density, modelled = 1e3 / job.area_cm2, np.full(job.current.size, np.nan)
    modelled[job.points] = density * (job.current[job.points] + result.misfit.current)
    findings.add_curve("network_current_mA_cm2", modelled)
    voltage, measured = measurement.cell_voltage, measurement.current_density
    series = [
        Series("network at 1 sun", result.curve[:, 0], density * result.curve[:, 1], "line", 0),
        Series("network at each point", voltage[job.points], modelled[job.points], "points", 0),
        Series("measured", voltage, measured, "rings", 1),
    ]
    findings.charts.append(Chart("JV curve of the network", "Voltage (V)", "J (mA/cm²)", series))
    parts = {name: float(_percent(job, watts.sum())) for name, watts in result.losses.items()}
    title = "Power lost at the maximum power point"
    columns: dict[str, Any] = {"part": list(parts), "loss_percent": list(parts.values())}
    findings.tables["network_losses"] = Table(title, columns)
    bars = [Series("loss", list(parts), list(parts.values()), "bars")]
    findings.charts.append(Chart(title, "", "% of the incident power", bars))
