"""The pn and pin models fitted to the whole sample, and the efficiency that each resistance costs."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.errors import Unsupported
from lumimage.maps._sweep_charts import VEXT, VINT, sweep_series
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.device._rs_split import split_maps
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.findings import Chart, Curve, Figure, Findings, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, light_levels
from lumimage.physics.constants import ONE_SUN_MW_CM2
from lumimage.physics.device.junction_fit import (
    LOSS_CASES,
    Junction,
    JunctionFit,
    Model,
    better_model,
    fit_both,
)
from lumimage.physics.device.jv import max_power

_LEAST_POINTS = 5
_GOOD_VINT_V, _GOOD_CURRENT = 2e-3, 0.015
_FIELDS = {
    "ideality": ("ideality", "Ideality", ""),
    "r_ext": ("r_ext_ohm_cm2", "External series resistance", "Ω cm²"),
    "j0": ("model_j0_mA_cm2", "J0 of the model", "mA/cm²"),
    "j_light": ("j_light_mA_cm2", "Photocurrent JL at one sun", "mA/cm²"),
    "conductance": ("shunt_mS_cm2", "Shunt conductance", "mS/cm²"),
}
_TRANSPORT = {
    "pn": ("j_b_mA_cm2", "Transport current JB", "mA/cm²"),
    "pin": ("r0_ohm_cm2", "Prefactor R0 of the internal resistance", "Ω cm²"),
}


def _main_sweep(measurement: Measurement) -> np.ndarray | None:
    """The lit level nearest to one sun that has three or more currents, some of them extracted."""
    current, suns = measurement.current_density, measurement.suns
    levels = [level[np.isfinite((current + measurement.voltage)[level])] for level in light_levels(suns)]
    swept = [level for level in levels if level.size >= 3 and suns[level[0]] > 0 and current[level].max() > 0]
    return min(swept, key=lambda level: abs(np.log(suns[level[0]])), default=None)


def _missing(measurement: Measurement) -> str | None:
    if measurement.current_unit == "A":
        return "Needs the cell's area to turn current into current density: set sample.area_cm2."
    if _main_sweep(measurement) is None or np.isfinite(measurement.current_density).sum() < _LEAST_POINTS:
        return "Needs a lit voltage sweep with its currents, and five or more points in all; best with a dark sweep."
    return None


def _add_parameters(fit: JunctionFit, findings: Findings) -> None:
    for field, (key, label, unit) in {**_FIELDS, "transport": _TRANSPORT[fit.junction.model]}.items():
        value, sigma = getattr(fit.junction, field), fit.sigma[field]
        determined = sigma < value or field == "conductance" or (field == "r_ext" and sigma < 0.1)
        headline = determined and field in ("ideality", "r_ext")
        findings.results[key] = Figure(
            value if determined else None, label, unit, sigma if determined else None, headline
        )


def _comparison(fits: Mapping[Model, JunctionFit]) -> Table:
    columns: dict[str, list[Any]] = {"model": list(fits)}
    for field, (key, *_) in _FIELDS.items():
        columns[key] = [getattr(fit.junction, field) for fit in fits.values()]
    for model, (key, *_) in _TRANSPORT.items():
        columns[key] = [fit.junction.transport if name == model else np.nan for name, fit in fits.items()]
    columns["vint_residual_mV"] = [1e3 * fit.vint_rms for fit in fits.values()]
    columns["current_residual_percent"] = [100 * fit.current_rms for fit in fits.values()]
    return Table("The pn and pin models, fitted to all curves together", columns)


def _fit_chart(measurement: Measurement, vint: np.ndarray, fits: Mapping[Model, JunctionFit]) -> Chart:
    vext, suns = measurement.cell_voltage, measurement.suns
    series = [Series("measured", vext, vint, "points", 7)]
    for colour, (model, fit) in enumerate(fits.items()):
        # NaN breaks the line between light levels.
        spans = [
            (np.nanmin(vext[i], initial=9), np.nanmax(vext[i], initial=0), suns[i[0]])
            for i in light_levels(suns)
        ]
        lines = [(np.linspace(low, high, 80), light) for low, high, light in spans if high > low]
        x = np.concatenate([np.append(grid, np.nan) for grid, _ in lines])
        y = np.concatenate([np.append(fit.junction.solve(grid, light)[0], np.nan) for grid, light in lines])
        series.append(Series(f"{model} model", x, y, "line" if model == "pn" else "dashed", colour))
    span = float(np.nanmin(vint)) - 0.03, float(np.nanmax(vint)) + 0.01
    return Chart("Fits of the pn and pin models", VEXT, VINT, series, y_range=span)


def _add_split_curves(measurement: Measurement, junction: Junction, findings: Findings) -> None:
    vext = measurement.cell_voltage
    with np.errstate(all="ignore"):
        vint, current = junction.solve(vext, measurement.suns)
        internal = np.where(abs(current) > 1e-6, 1e3 * (vint - vext) / current - junction.r_ext, np.nan)
    findings.add_curve("rs_internal_ohm_cm2", internal)
    span = [np.nanmin(vext), np.nanmax(vext)]
    series = sweep_series(measurement, vext, np.where(internal > 1e-4, internal, np.nan), "internal")
    series.append(Series("external", span, [max(junction.r_ext, 1e-4)] * 2, "dashed", 7))
    title = f"Internal and external resistance in the {junction.model} model"
    findings.charts.append(Chart(title, VEXT, "Resistance (Ω cm²)", series, log_y=True))


def _add_losses(
    measurement: Measurement, level: np.ndarray, vint: np.ndarray, junction: Junction, findings: Findings
) -> None:
    suns, current = float(measurement.suns[level].mean()), measurement.current_density[level]
    percent = 100 / (ONE_SUN_MW_CM2 * suns)
    findings.assume(
        f"Efficiencies are those at {level_name(suns)} of the rig's own light, counted as {ONE_SUN_MW_CM2:g} mW/cm² "
        "per sun and not corrected for its spectrum."
    )
    efficiency = {case: percent * power for case, power in junction.max_powers(suns).items()}
    findings.results["efficiency_percent"] = Figure(
        efficiency["as it is"], "Efficiency of the fitted model", "%"
    )
    for part, words in {
        "internal": "internal resistance",
        "external": "external resistance",
        "both": "both resistances",
    }.items():
        loss = efficiency[f"without {part}"] - efficiency["as it is"]
        findings.results[f"loss_{part}_percent"] = Figure(
            loss, f"Efficiency lost to {words}", "% abs.", headline=part == "both"
        )
    series = []
    for colour, (case, kept) in enumerate(LOSS_CASES.items()):
        voltage, power = junction.keeping(*kept).power_curve(suns)
        series.append(Series(f"model {case}", voltage[::4], power[::4], "line", colour))
    measured = (
        ("terminal", "Vext", measurement.cell_voltage, 0),
        ("internal", "Vint", vint, 3),
    )
    for kind, symbol, voltages, colour in measured:
        voltage = voltages[level]
        shown = (current >= 0) & (voltage >= 0)
        series.append(
            Series(f"measured J × {symbol}", voltage[shown], (voltage * current)[shown], "points", colour)
        )
        if best := max_power(voltage, current):
            label = f"Efficiency from the measured J × {symbol}"
            findings.results[f"efficiency_{kind}_percent"] = Figure(percent * best.power, label, "%")
    top = 1.1 * efficiency["without both"] / percent
    findings.charts.append(
        Chart(f"Power at {level_name(suns)}", "Voltage (V)", "Power (mW/cm²)", series, y_range=(0, top))
    )
    columns: dict[str, list[Any]] = {
        "model": list(efficiency),
        "efficiency_percent": list(efficiency.values()),
    }
    findings.tables["resistance_losses"] = Table("Efficiency without each resistance", columns)


def _finish(
    measurement: Measurement,
    voltages: Curve,
    level: np.ndarray,
    vt: float,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    vint = findings.curve(voltages)
    fits = fit_both(measurement.cell_voltage, vint, measurement.current_density, measurement.suns, vt)
    if not fits:
        findings.warn(
            "junction-model-misfit", "Too few points are bright enough to fit the pn and pin models."
        )
        return
    model, clear = better_model(fits)
    fit = fits[model]
    findings.results["junction_model"] = Figure(model if clear else "undecided", "Model that fits better")
    if not clear:
        findings.assume(
            "The curves do not tell the pn from the pin model; the figures are those of the pn model."
        )
    if fit.vint_rms > _GOOD_VINT_V or fit.current_rms > _GOOD_CURRENT:
        findings.warn(
            "junction-model-misfit",
            f"Even the {model} model misses Vint by {1e3 * fit.vint_rms:.1f} mV and the current by "
            f"{fit.current_rms:.1%} (rms). Take its parameters, the losses and the split of Rs as rough.",
        )
    if "pin" in values and bool(values["pin"]) != (model == "pin"):
        findings.warn(
            "junction-model-misfit",
            f"All points favour the {model} model, but the few behind rs_internal and rs_external favour the other. "
            "Do not rely on these maps.",
        )
    _add_parameters(fit, findings)
    findings.tables["junction_models"] = _comparison(fits)
    findings.charts.append(_fit_chart(measurement, vint, fits))
    _add_split_curves(measurement, fit.junction, findings)
    if (
        fit.sigma["ideality"] < 0.2 * fit.junction.ideality
        and fit.sigma["j_light"] < 0.05 * fit.junction.j_light
    ):
        _add_losses(measurement, level, vint, fit.junction, findings)
    else:
        findings.warn(
            "ill-conditioned-fit",
            "The curves leave the ideality or the photocurrent open, so no losses are given. Sweep from short "
            "circuit to beyond open circuit.",
        )


def _build(context: Context) -> Output:
    measurement, voltages = context.measurement, context.need(VOLTAGES)
    reference, level = voltages.offset.reference, _main_sweep(measurement)
    if level is None or (reference and not reference.exact):
        raise Unsupported("Needs an exact voltage offset: take the lit sweep through open circuit.")
    vt = float(voltages.thermal_voltage.mean())
    maps, reductions = split_maps(context, voltages, level, vt)
    return Output(maps, reductions, partial(_finish, measurement, voltages.curve, level, vt))


ANALYSIS = Analysis(
    name="junction",
    maps=(
        MapInfo("rs_external", "External series resistance", "Ω cm²", "magma"),
        MapInfo("rs_internal", "Internal series resistance", "Ω cm²", "magma", log=True),
    ),
    missing=_missing,
    build=_build,
    order=36,
    needs=(VOLTAGES,),
)
