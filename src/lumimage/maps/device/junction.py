"""The pn and pin models fitted to the whole sample, and the efficiency that each resistance costs."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.calibration.cell.survey import Survey
from lumimage.errors import Unsupported
from lumimage.maps._cell import CELL
from lumimage.maps._suspects import open_causes
from lumimage.maps._sweep_charts import VEXT, VINT, sweep_series
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.device import _junction_figures as figures
from lumimage.maps.device._rs_split import SPLIT_MAPS, fit_models, split_maps
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.findings import Chart, Curve, Findings, KeyFigure, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, light_levels
from lumimage.physics.cell.model import Terminals
from lumimage.physics.constants import ONE_SUN_MW_CM2
from lumimage.physics.device.junction import LOSS_CASES, Junction, Model
from lumimage.physics.device.junction_fit import JunctionFit, better_model
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.physics.voltage import voltage_at_temperature

_LEAST_POINTS = 5  # Each gives two values, against six unknowns.
_GOOD_VINT_V, _GOOD_CURRENT = 2e-3, 0.015  # A model fits within 4 and 3 times the nominal errors of a point.
_MISFIT = "junction-model-misfit"
_SWEEP = "Sweep the lit cell from short circuit to beyond open circuit, and add a sweep in the dark."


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


def _fit_chart(
    vext: np.ndarray, vint: np.ndarray, suns: np.ndarray, fits: Mapping[Model, JunctionFit]
) -> Chart:
    series = [Series("measured", vext, vint, "points", 7)]
    spans = [
        (np.nanmin(vext[i], initial=9), np.nanmax(vext[i], initial=0), suns[i[0]]) for i in light_levels(suns)
    ]
    lines = [(np.linspace(low, high, 80), light) for low, high, light in spans if high > low]
    for colour, (model, fit) in enumerate(fits.items()):
        # NaN breaks the line between light levels.
        x = np.concatenate([np.append(grid, np.nan) for grid, _ in lines])
        y = np.concatenate([np.append(fit.junction.solve(grid, light)[0], np.nan) for grid, light in lines])
        series.append(Series(f"{model} model", x, y, "line" if model == "pn" else "dashed", colour))
    span = float(np.nanmin(vint)) - 0.03, float(np.nanmax(vint)) + 0.01
    return Chart("Fits of the pn and pin models", VEXT, VINT, series, y_range=span)


def _add_split_curves(
    measurement: Measurement, terminals: Terminals, junction: Junction, findings: Findings
) -> None:
    vext = measurement.cell_voltage
    with np.errstate(all="ignore"):
        vint, current = junction.solve_lit(terminals.voltage, measurement.suns, terminals.t_ratio)
        total = 1e3 * (vint - terminals.voltage) * terminals.t_ratio / current
    internal = np.where(abs(current) > 1e-6, total - junction.r_ext, np.nan)
    findings.add_curve("rs_internal_ohm_cm2", internal)
    span = [np.nanmin(vext), np.nanmax(vext)]
    series = sweep_series(measurement, vext, np.where(internal > 1e-4, internal, np.nan), "internal")
    series.append(Series("external", span, [max(junction.r_ext, 1e-4)] * 2, "dashed", 7))
    title = f"Internal and external resistance in the {junction.model} model"
    findings.charts.append(Chart(title, VEXT, "Resistance (Ω cm²)", series, log_y=True))


def _power_chart(measurement: Measurement, level: np.ndarray, vint: np.ndarray, junction: Junction) -> Chart:
    suns, current = float(measurement.suns[level].mean()), measurement.current_density[level]
    series = []
    for colour, (case, kept) in enumerate(LOSS_CASES.items()):
        voltage, power = junction.keeping(*kept).power_curve(suns, 150)
        series.append(Series(f"model {case}", voltage, power, "line", colour))
    top = 1.1 * max(float(np.max(one.y)) for one in series)
    for symbol, voltage, colour in (("Vext", measurement.cell_voltage[level], 0), ("Vint", vint[level], 3)):
        shown = (current >= 0) & (voltage >= 0)
        series.append(
            Series(f"measured J × {symbol}", voltage[shown], (voltage * current)[shown], "points", colour)
        )
    return Chart(f"Power at {level_name(suns)}", "Voltage (V)", "Power (mW/cm²)", series, y_range=(0, top))


def _check_model(fit: JunctionFit, clear: bool, values: Mapping[str, Any], findings: Findings) -> None:
    model = fit.junction.model
    misses = f"misses Vint by {1e3 * fit.vint_rms:.1f} mV and the current by {fit.current_rms:.1%} (rms)"
    if fit.vint_rms > _GOOD_VINT_V or fit.current_rms > _GOOD_CURRENT:
        message = (
            f"Even the {model} model {misses}. Take its parameters, the losses and the split of Rs as rough."
        )
        findings.warn(_MISFIT, message, SPLIT_MAPS, open_causes(findings)[1])
    else:
        findings.check(_MISFIT, "sound", f"The {model} model fits: it {misses}.", SPLIT_MAPS)
    if "pin" in values and bool(values["pin"]) != (model == "pin"):
        message = (
            f"All points favour the {model} model, but the few behind rs_internal and rs_external favour the other. "
            "Do not rely on these maps."
        )
        findings.warn(_MISFIT, message, SPLIT_MAPS, _SWEEP)
    if not clear:
        reason = "The curves do not tell the pn from the pin model; the figures are those of the pn model."
        findings.assume(reason)
        cure = "Add lit frames at voltages where short-circuit luminescence is a tenth to half of the signal."
        findings.check("junction-model", "unchecked", reason, ("rs_internal",), cure)


def _add_figures(
    fit: JunctionFit,
    alternative: JunctionFit | None,
    light: Illumination,
    level: np.ndarray,
    unknowns: Estimate,
    vint: Estimate,
    findings: Findings,
) -> None:
    figures.add_parameters(fit, unknowns, alternative, findings)
    # The losses follow from these two, so they must be known to a fifth and to a twentieth.
    junction, sigma = fit.junction, fit.sigma
    if not (sigma["ideality"] < 0.2 * junction.ideality and sigma["j_light"] < 0.05 * junction.j_light):
        message = f"The curves leave the ideality or the photocurrent open, so no losses are given. {_SWEEP}"
        findings.warn("ill-conditioned-fit", message, SPLIT_MAPS, _SWEEP)
        return
    inputs = Inputs.of(light.measurement)
    suns = propagate(np.mean, inputs.suns[level])
    findings.assume(
        f"Efficiencies are those at {level_name(float(suns.value))} of the rig's own light, counted as "
        f"{ONE_SUN_MW_CM2:g} mW/cm² per sun and not corrected for its spectrum."
    )
    figures.add_losses(fit, unknowns, alternative, suns, findings)
    figures.add_measured_efficiencies(inputs, vint, level, suns, findings)
    findings.charts.append(_power_chart(light.measurement, level, vint.value, fit.junction))


def _finish(
    survey: Survey, voltages: Curve, level: np.ndarray, values: Mapping[str, Any], findings: Findings
) -> None:
    light = survey.light
    measurement, terminals, inputs = light.measurement, light.terminals, Inputs.of(light.measurement)
    kelvin, gap = (inputs.temperature, inputs.reference_temperature), light.band_gap[0]
    vint = propagate(voltage_at_temperature, findings.estimate(voltages), *kelvin, gap)
    vint = light.propagate(survey.cell.contacted_vint, vint)
    measured, vext = propagate(voltage_at_temperature, vint, *kelvin[::-1], gap), terminals.voltage
    if not (fits := fit_models(survey, vint.value)):
        message = "Too few points are bright enough to fit the pn and pin models."
        findings.warn(_MISFIT, message, SPLIT_MAPS, "Expose the frames of the sweep for longer.")
        return
    model, clear = better_model(fits)
    fit, alternative = (
        fits[model],
        None if clear else next((fits[name] for name in fits if name != model), None),
    )
    findings.results["junction_model"] = KeyFigure(model if clear else "undecided", "Model that fits better")
    _check_model(fit, clear, values, findings)
    findings.tables["junction_models"] = figures.comparison(fits)
    findings.charts.append(_fit_chart(vext, vint.value, measurement.suns, fits))
    _add_split_curves(measurement, terminals, fit.junction, findings)
    pixel_values = {"r_ext": values.get("rs_external", np.nan), "ideality": values["ideality"]}
    unknowns = figures.unknowns_with_errors(fit, light, vint, pixel_values)
    _add_figures(fit, alternative, light, level, unknowns, measured, findings)


def _build(context: Context) -> Output:
    measurement, voltages = context.measurement, context.need(VOLTAGES)
    reference, level = voltages.offset.reference, _main_sweep(measurement)
    if level is None or (reference and not reference.exact):
        raise Unsupported("Needs an exact voltage offset: take the lit sweep through open circuit.")
    survey = context.need(CELL).survey
    maps, reductions = split_maps(context, voltages, level)
    reductions["ideality"] = survey.fit.diode.ideality if survey.fit and survey.fit.diode else np.nan
    return Output(maps, reductions, partial(_finish, survey, voltages.curve, level))


ANALYSIS = Analysis(
    name="junction",
    subject="Resistance",
    maps=(
        *with_sigma("rs_external", "External series resistance", "Ω cm²", "magma"),
        *with_sigma("rs_internal", "Internal series resistance", "Ω cm²", "magma", log=True),
    ),
    missing=_missing,
    build=_build,
    order=36,
    needs=(VOLTAGES, CELL),
)
