"""The parameters of the fitted junction and its losses, with their errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lumimage.maps.device._net_signal import Illumination, Terminals
from lumimage.model.findings import Findings, KeyFigure, Table
from lumimage.model.inputs import Inputs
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


def unknowns_with_errors(
    fit: JunctionFit, light: Illumination, vint: Estimate, of_pixels: Mapping[str, float]
) -> Estimate:
    """The fit's unknowns and, last, ``Vt``. ``vint`` is at the reference temperature.

    ``of_pixels`` holds what some of them are when the pixels are not lumped into one cell.
    """

    def predicted(terminals: Terminals, suns: np.ndarray) -> np.ndarray:
        return fit.predict(terminals.voltage, suns, terminals.thermal_voltage, terminals.warmth)

    def refitted(curves: np.ndarray, vint: np.ndarray, current: np.ndarray, kelvin: float) -> np.ndarray:
        return np.append(fit.refit(curves, vint, current), thermal_voltage(kelvin))

    inputs = Inputs.of(light.measurement)
    curves = light.propagate(predicted, inputs.suns)
    found = propagate(refitted, curves, vint, inputs.current_density, inputs.reference_temperature)
    # Scatter up to the nominal errors of the points counts as noise, and what is beyond them as misfit.
    covariance, noise = np.pad(fit.covariance, (0, 1)), min(fit.spare / max(fit.cost, 1e-30), 1)
    found = found.with_covariance(f"{NOISE}/fit", noise * covariance)
    found = found.with_covariance(f"{MODEL}/fit", (1 - noise) * covariance)
    for name, value in of_pixels.items():
        own = np.arange(found.value.size) == UNKNOWNS.index(name)
        found = found.with_shift(f"{_UNEVEN}/{name}", np.where(own, np.nan_to_num(value - found.value), 0))
    return found


def add_parameters(
    fit: JunctionFit, unknowns: Estimate, rival: JunctionFit | None, findings: Findings
) -> None:
    """``rival`` is the other model's fit, if the curves do not rule it out."""
    names = {**_FIELDS, "transport": _TRANSPORT[fit.junction.model]}

    def fields(x: np.ndarray) -> list[np.ndarray]:
        junction = fit.problem.junction(x[:-1], x[-1])
        return [getattr(junction, field) for field in names]

    found = propagate(linearised(fields, unknowns.value), unknowns)
    for number, (field, (key, label, unit)) in enumerate(names.items()):
        value, sigma, estimate = getattr(fit.junction, field), fit.sigma[field], found[number]
        if rival and field in _FIELDS:
            estimate = estimate.with_shift(f"{MODEL}/choice", getattr(rival.junction, field) - value)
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
    """For each of ``LOSS_CASES``. The power at a maximum does not care how far the maximum moves."""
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
    fit: JunctionFit, unknowns: Estimate, rival: JunctionFit | None, suns: Estimate, findings: Findings
) -> None:
    efficiency = _efficiencies(fit, unknowns, suns)
    if rival:
        other = _percent(
            np.array(list(rival.junction.max_powers(float(suns.value)).values())), float(suns.value)
        )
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
    columns: dict[str, list[Any]] = {
        "model": list(LOSS_CASES),
        "efficiency_percent": efficiency.value.tolist(),
    }
    findings.tables["resistance_losses"] = Table("Efficiency without each resistance", columns)


def add_measured_efficiencies(
    inputs: Inputs, vint: Estimate, level: np.ndarray, suns: Estimate, findings: Findings
) -> None:
    current = inputs.current_density[level]
    for kind, symbol, voltage in (
        ("terminal", "Vext", inputs.cell_voltage[level]),
        ("internal", "Vint", vint[level]),
    ):
        if best := max_power(voltage.value, current.value):
            # The maximum answers to each error as the point nearest to it does.
            near = int(np.nanargmax(voltage.value * current.value))
            power = propagate(np.multiply, voltage[near], current[near])
            power = propagate(np.multiply, power, best.power / power.value)
            label = f"Efficiency from the measured J × {symbol}"
            findings.results[f"efficiency_{kind}_percent"] = KeyFigure.of(
                propagate(_percent, power, suns), label, "%"
            )
