"""The parameters of the fitted junction and its losses, with their errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.model.findings import Findings, KeyFigure, Table
from lumimage.model.inputs import Inputs
from lumimage.physics.cell.model import Terminals
from lumimage.physics.constants import ONE_SUN_MW_CM2, thermal_voltage
from lumimage.physics.device.junction import LOSS_CASES, Model
from lumimage.physics.device.junction_fit import UNKNOWNS, JunctionFit
from lumimage.physics.device.jv import max_power
from lumimage.physics.uncertainty import MODEL, NOISE, Estimate, linearised, propagate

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
_LOSSES = {"internal": "internal resistance", "external": "external resistance", "both": "both resistances"}
_UNEVEN = f"{MODEL}/uneven"


def _with_scatter_about(fit: JunctionFit, unknowns: Estimate) -> Estimate:
    """Count scatter up to the nominal errors of the points as noise, and what is beyond them as misfit."""
    covariance, noise = np.pad(fit.covariance, (0, 1)), fit.dof / max(fit.chi_square, fit.dof)
    unknowns = unknowns.with_covariance(f"{NOISE}/fit", noise * covariance)
    return unknowns.with_covariance(f"{MODEL}/fit", (1 - noise) * covariance)


def unknowns_with_errors(
    fit: JunctionFit, light: Illumination, vint: Estimate, pixel_values: Mapping[str, float]
) -> Estimate:
    """Return the fit's unknowns and, last, ``Vt``, with their errors. ``vint`` is at the reference temperature.

    ``pixel_values`` holds what some of them are when the pixels are not lumped into one cell.
    """

    def predicted(terminals: Terminals, suns: np.ndarray) -> np.ndarray:
        return fit.predict(terminals.voltage, suns, terminals.thermal_voltage, terminals.t_ratio)

    def refitted(curves: np.ndarray, vint: np.ndarray, current: np.ndarray, kelvin: float) -> np.ndarray:
        return np.append(fit.refit(curves, vint, current), thermal_voltage(kelvin))

    inputs = Inputs.of(light.measurement)
    curves = light.propagate(predicted, inputs.suns)
    found = propagate(refitted, curves, vint, inputs.current_density, inputs.reference_temperature)
    found = _with_scatter_about(fit, found)
    for name, value in pixel_values.items():
        own = np.arange(found.value.size) == UNKNOWNS.index(name)
        found = found.with_shift(f"{_UNEVEN}/{name}", np.where(own, np.nan_to_num(value - found.value), 0))
    return found


def add_parameters(
    fit: JunctionFit, unknowns: Estimate, alternative: JunctionFit | None, findings: Findings
) -> None:
    """Add the model's parameters. ``alternative`` is the other model's fit, if the curves allow it too."""
    names = {**_FIELDS, "transport": _TRANSPORT[fit.junction.model]}
    if (share := fit.junction.open_share) < 1:
        findings.assume(
            f"The resistances and currents of the {fit.junction.model} model refer to the open {share:.0%} of the "
            "area. Its shunt and its efficiencies refer to the whole cell."
        )

    def fields(x: np.ndarray) -> list[np.ndarray]:
        junction = fit.problem.junction(x[:-1], x[-1])
        return [getattr(junction, field) for field in names]

    found = propagate(linearised(fields, unknowns.value), unknowns)
    for number, (field, (key, label, unit)) in enumerate(names.items()):
        value, sigma, estimate = getattr(fit.junction, field), fit.sigma[field], found[number]
        if alternative and field in _FIELDS:
            estimate = estimate.with_shift(f"{MODEL}/choice", getattr(alternative.junction, field) - value)
        # A resistance below its error is still worth stating if that error is under 0.1 Ω cm².
        determined = sigma < value or field == "conductance" or (field == "r_ext" and sigma < 0.1)
        # Beside the budget, sigma is the whole scatter about the fit, whatever its cause.
        figure = replace(KeyFigure.of(estimate, label, unit, field in ("ideality", "r_ext")), sigma=sigma)
        findings.results[key] = figure if determined else KeyFigure(None, label, unit)


def comparison(fits: Mapping[Model, JunctionFit]) -> Table:
    columns: dict[str, list[Any]] = {"model": list(fits)}
    for field, (key, *_) in _FIELDS.items():
        columns[key] = [getattr(fit.junction, field) for fit in fits.values()]
    for model, (key, *_) in _TRANSPORT.items():
        columns[key] = [fit.junction.transport if name == model else np.nan for name, fit in fits.items()]
    columns["vint_residual_mV"] = [1e3 * fit.vint_rms for fit in fits.values()]
    columns["current_residual_percent"] = [100 * fit.current_rms for fit in fits.values()]
    return Table("The pn and pin models, fitted to all curves together", columns)


def _percent(power: np.ndarray, suns: float) -> np.ndarray:
    return 100 * power / (ONE_SUN_MW_CM2 * suns)


def _efficiencies(fit: JunctionFit, unknowns: Estimate, suns: Estimate) -> Estimate:
    """Return the efficiency in each of ``LOSS_CASES``. To first order, the best voltage can stay fixed."""
    curves = [fit.junction.keeping(*kept).power_curve(float(suns.value)) for kept in LOSS_CASES.values()]
    best = [voltage[power.argmax()] for voltage, power in curves]

    def efficiencies(x: np.ndarray) -> np.ndarray:
        junction = fit.problem.junction(x[:-2], x[-2])
        cases = zip(LOSS_CASES.values(), best, strict=True)
        return _percent(
            np.array([v * junction.keeping(*kept).solve(v, x[-1])[1] for kept, v in cases]), x[-1]
        )

    both = propagate(np.append, unknowns, suns)
    return propagate(linearised(efficiencies, both.value), both)


def add_losses(
    fit: JunctionFit, unknowns: Estimate, alternative: JunctionFit | None, suns: Estimate, findings: Findings
) -> None:
    efficiency = _efficiencies(fit, unknowns, suns)
    if alternative:
        light = float(suns.value)
        other = _percent(np.array(list(alternative.junction.max_powers(light).values())), light)
        efficiency = efficiency.with_shift(f"{MODEL}/choice", other - efficiency.value)
    # The measured currents fix the efficiency, however the model shares out the losses.
    own = {source: shift for source, shift in efficiency[0].shifts.items() if not source.startswith(_UNEVEN)}
    findings.results["efficiency_percent"] = KeyFigure.of(
        replace(efficiency[0], shifts=own), "Efficiency of the fitted model", "%"
    )
    for part, words in _LOSSES.items():
        loss = propagate(np.subtract, efficiency[list(LOSS_CASES).index(f"without {part}")], efficiency[0])
        label = f"Efficiency lost to {words}"
        findings.results[f"loss_{part}_percent"] = KeyFigure.of(
            loss, label, "% abs.", headline=part == "both"
        )
    columns: dict[str, Any] = {"model": list(LOSS_CASES), "efficiency_percent": efficiency.value.tolist()}
    findings.tables["resistance_losses"] = Table("Efficiency without each resistance", columns)


def add_measured_efficiencies(
    inputs: Inputs, vint: Estimate, level: np.ndarray, suns: Estimate, findings: Findings
) -> None:
    current = inputs.current_density[level]
    voltages = ("terminal", "Vext", inputs.cell_voltage[level]), ("internal", "Vint", vint[level])
    for kind, symbol, voltage in voltages:
        if best := max_power(voltage.value, current.value):
            # The maximum responds to each error as the point nearest to it does.
            near = int(np.nanargmax(voltage.value * current.value))
            power = propagate(np.multiply, voltage[near], current[near])
            power = propagate(np.multiply, power, best.power / power.value)
            label = f"Efficiency from the measured J × {symbol}"
            findings.results[f"efficiency_{kind}_percent"] = KeyFigure.of(
                propagate(_percent, power, suns), label, "%"
            )
