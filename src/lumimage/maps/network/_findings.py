"""The figures, the table of defects and the charts of a fitted network."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lumimage.maps.network._checks import check_fit, report_failure
from lumimage.maps.network._steps import Failure, Job, Outcome
from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import ONE_SUN_MW_CM2
from lumimage.physics.network.defects import Defect
from lumimage.physics.network.model import Whole
from lumimage.physics.uncertainty import NOISE, Estimate, propagate

_LEAST_PERCENT, _LEAST_PARTIAL_PERCENT = 0.002, 0.01
_NOTABLE_COST_PERCENT = 0.03
_LEAST_SECOND = 0.02
"""Of the first diode's current at a typical voltage."""
_LEAST_HIDDEN = 0.025
"""Of the area. A smaller share may stand for the grid's error at a busbar."""
_GRID_ERROR = {Whole.SHEET: 0.015, Whole.SLOPE: 0.007}
"""As shares: what the grid alone does to simulated cells that were solved on a finer one."""
_PRICE_ERROR = 0.1
"""The same for a defect's cost. It covers the choice of where a patch ends."""


def finish(measurement: Measurement, job: Job, values: Mapping[str, Any], findings: Findings) -> None:
    if isinstance(found := values["network"][0], Failure):
        report_failure(found, findings)
        return
    outcome, priced = found
    inputs = Inputs.of(measurement)
    faults = {name: (shift / values["mean"])[job.points] for name, shift in findings.signal_shifts.items()}
    unseen = _unseen_area(measurement, outcome, findings)
    current_scale = propagate(np.multiply, _scale(inputs.current_density), unseen)
    sheet = _unknown(Whole.SHEET, job, outcome, inputs, faults)
    sheet = propagate(lambda r, j, t: r * t / j, sheet, current_scale, _scale(inputs.reference_temperature))
    ideality = propagate(np.reciprocal, _unknown(Whole.SLOPE, job, outcome, inputs, faults))
    efficiency = _efficiency(job, outcome, inputs)
    findings.results |= {
        "network_efficiency_percent": KeyFigure.of(
            efficiency, "Efficiency of the network", "%", headline=True
        ),
        "sheet_resistance_ohm": KeyFigure.of(sheet, "Sheet resistance", "Ω", headline=True),
        "network_ideality": KeyFigure.of(ideality, "Ideality of the network's diodes"),
        **_further_figures(job, outcome),
    }
    findings.tables["defects"] = _defect_table(job, outcome, priced, efficiency, float(unseen.value))
    _add_charts(measurement, job, outcome, findings)
    check_fit(job, outcome, findings)
    if (
        leak := findings.results.get("network_shunt_cost_percent")
    ) and leak.estimate.value > _NOTABLE_COST_PERCENT:
        findings.warn(
            "network-unplaced-shunt",
            f"Shunting that costs {leak.value:.2g} % of efficiency is not in the list of defects. It is spread evenly, "
            "lies under or beside the metal, or is too faint to place; a listed shunt may be worse than it reads. "
            "Scattered light can mimic it. Long exposures at low voltage in the dark show it best.",
        )


def _unseen_area(measurement: Measurement, outcome: Outcome, findings: Findings) -> Estimate:
    """The factor on all currents, if their densities refer to an area that is partly hidden beside the mask."""
    if measurement.settings.sample.area_cm2 or (share := outcome.model.hidden_share) < _LEAST_HIDDEN:
        return Estimate.of(1.0)
    findings.assume(
        f"The currents show dark diodes beside the mask, such as under a busbar. They are taken to add {share:.1%} "
        "to the cell's area, which lowers the resistances as much. Set sample.area_cm2 to settle it."
    )
    return Estimate.of(1 + share).with_shift("area/hidden", share / 2)


def _scale(estimate: Estimate) -> Estimate:
    """1, with the relative errors of the largest element."""
    one = estimate[int(np.nanargmax(abs(estimate.value)))] if estimate.value.ndim else estimate
    return propagate(lambda value: value / one.value, one)


def _unknown(
    name: Whole, job: Job, outcome: Outcome, inputs: Inputs, faults: Mapping[str, np.ndarray]
) -> Estimate:
    """An error of a frame's voltage or signal acts through its level."""
    precision, value, drive = outcome.precision, outcome.model.value(name), job.drive[job.points]
    levels = propagate(
        lambda v, t: -v / t, inputs.cell_voltage[job.points], inputs.temperature[job.points]
    ).shifts
    kelvin_per_volt = inputs.temperature.value[job.points] / drive.thermal_voltage
    shifts = {**{source: one * kelvin_per_volt for source, one in levels.items()}, **faults}
    moved = {
        source: precision.by_level[name] @ np.where(outcome.seen, one, 0) for source, one in shifts.items()
    }
    unexplained = outcome.misfit.beyond_noise / outcome.misfit.pattern
    model = np.linalg.norm([precision.disagreement[name], value * _GRID_ERROR[name], value * unexplained / 2])
    return (
        Estimate(np.asarray(value), moved)
        .with_shift(NOISE, precision.sigma(name))
        .with_shift("network-model", model)
    )


def _percent(job: Job, watts: Any) -> Any:
    return 1e5 * watts / (ONE_SUN_MW_CM2 * job.area_cm2)


def _efficiency(job: Job, outcome: Outcome, inputs: Inputs) -> Estimate:
    """The measured currents hold it, so the model's error is how far it misses them, and how far off they lie."""
    best, drive = outcome.best, job.drive[job.points]
    full = job.one_sun.light[0] * job.layout.area.sum()
    away = np.hypot(
        job.current[job.points] - best.current, (drive.light - job.one_sun.light) * job.layout.area.sum()
    )
    away = np.hypot(away / full, (drive.voltage - best.voltage) / best.voltage)
    near = np.argsort(away)[:3]
    point = int(job.points[near[0]])
    drop = propagate(lambda voltage: voltage - job.drive.voltage[point], inputs.cell_voltage[point])
    efficiency = propagate(
        lambda j, suns, volts: _percent(job, (best.voltage + volts) * best.current) * j / suns,
        _scale(inputs.current_density),
        _scale(inputs.suns) if (inputs.suns.value > 0).any() else 1.0,
        drop,
    )
    missed = np.sqrt(np.mean(outcome.misfit.current[near] ** 2))
    model = np.hypot(_percent(job, best.voltage * missed), 0.01 * away[near[0]] * efficiency.value)
    noise = _percent(job, outcome.losses["diodes"].sum()) * outcome.precision.sigma(Whole.LEVEL)
    return efficiency.with_shift(NOISE, noise).with_shift("network-model", model)


def _further_figures(job: Job, outcome: Outcome) -> dict[str, KeyFigure]:
    model, figures = outcome.model, {}
    if (leak := model.value(Whole.LEAK)) > 3 * (sigma := outcome.precision.sigma(Whole.LEAK)) > 0:
        label = "Shunt resistance that has no place in the picture"
        figures["network_shunt_ohm_cm2"] = KeyFigure(1 / leak, label, "Ω cm²", sigma / leak**2)
        cost = (
            _percent(job, outcome.losses["shunts"].sum())
            * leak
            / np.sum(model.circuit().shunt)
            * model.layout.area.sum()
        )
        figures["network_shunt_cost_percent"] = KeyFigure(
            float(cost), "Efficiency lost to shunting that has no place", "% abs.", cost * sigma / leak
        )
    if (second := model.value(Whole.SECOND)) > _LEAST_SECOND * np.exp(model.value(Whole.LEVEL)):
        j02, label = model.circuit().j02, "Saturation current density of the network's second diode"
        figures["network_j02_A_cm2"] = KeyFigure(
            j02, label, "A/cm²", j02 * outcome.precision.sigma(Whole.SECOND) / second
        )
    heat = sum(outcome.losses[part].sum() for part in ("sheet", "metal", "series"))
    label = "Series resistance that makes the network's heat at maximum power"
    figures["network_rs_ohm_cm2"] = KeyFigure(
        float(heat / outcome.best.current**2 * job.area_cm2), label, "Ω cm²"
    )
    figures["network_vmp_V"] = KeyFigure(outcome.best.voltage, "Voltage of the network at maximum power", "V")
    figures["network_misfit_V"] = KeyFigure(
        outcome.misfit.beyond_noise, "Misfit of the network beyond the noise", "V"
    )
    figures["network_grid"] = KeyFigure("{} x {}".format(*job.layout.grid.shape), "Nodes of the network")
    return figures


def _defect_table(
    job: Job, outcome: Outcome, priced: list[tuple[Defect, float]], efficiency: Estimate, unseen: float
) -> Table:
    listed = [(one, _percent(job, watts)) for one, watts in priced]
    listed = [
        (one, cost)
        for one, cost in listed
        if cost >= (_LEAST_PARTIAL_PERCENT if one.partial else _LEAST_PERCENT)
    ]
    defects, costs = [one for one, _ in listed], np.array([cost for _, cost in listed])
    places = np.reshape([job.layout.grid.place(*one.place) for one in defects], (-1, 2)).round(1)
    shared = [
        _PRICE_ERROR,
        efficiency.uncertainty / efficiency.value,
        outcome.misfit.beyond_noise / outcome.misfit.pattern,
    ]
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


def _add_charts(measurement: Measurement, job: Job, outcome: Outcome, findings: Findings) -> None:
    density, modelled = 1e3 / job.area_cm2, np.full(job.current.size, np.nan)
    modelled[job.points] = density * (job.current[job.points] + outcome.misfit.current)
    findings.add_curve("network_current_mA_cm2", modelled)
    voltage, measured = measurement.cell_voltage, measurement.current_density
    series = [
        Series("network at 1 sun", outcome.curve[:, 0], density * outcome.curve[:, 1], "line", 0),
        Series("network at each point", voltage[job.points], modelled[job.points], "points", 0),
        Series("measured", voltage, measured, "rings", 1),
    ]
    findings.charts.append(Chart("JV curve of the network", "Voltage (V)", "J (mA/cm²)", series))
    parts = {name: float(_percent(job, watts.sum())) for name, watts in outcome.losses.items()}
    title = "Power lost at the maximum power point"
    findings.tables["network_losses"] = Table(
        title, {"part": list(parts), "loss_percent": list(parts.values())}
    )
    bars = [Series("loss", list(parts), list(parts.values()), "bars")]
    findings.charts.append(Chart(title, "", "% of the incident power", bars))
