"""The means of the local diode's maps with their errors, and whether the maps can be trusted."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._conditions import record_corrections
from lumimage.maps._mean_signal import mean_signal
from lumimage.maps.device._diode_plan import Plan
from lumimage.maps.device._ideality import Ideality
from lumimage.maps.device._net_signal import Illumination, Terminals
from lumimage.model.findings import Findings, KeyFigure
from lumimage.physics.device.local_diode import biases_from_terminals
from lumimage.physics.uncertainty import MODEL, Estimate, propagate

DIODE_MAPS = ("rs_local", "j0", "j02")
PATCH = 1.25
"""A pixel whose J0 is this many times the mean draws current from its neighbours."""
_KEYS = {
    "rs_local": ("rs_local_ohm_cm2", "Ω cm²"),
    "j0": ("j0_A_cm2", "A/cm²"),
    "j02": ("j02_A_cm2", "A/cm²"),
}
_MISFIT = "diode-model-misfit"
_IDEALITY_TOLERANCE = 0.05  # A measured ideality may differ by this share from the one that is used.
UNKNOWN_IDEALITY = 0.3  # This error is assumed for an ideality that the data says nothing about.
_SMALL_RESIDUAL_V = 5e-4  # A smaller misfit is under 2 % of the signal.
_FEW_FAILURES = 0.1  # The fit may fail in this share of the pixels, as under fingers, without a warning.
_FEW_PATCHES = 0.002  # Noise alone puts up to 0.13 % of the pixels 3 sigma above a limit.


def _lumped_fit(
    plan: Plan,
    weight: np.ndarray,
    second_diode: bool,
    terminals: Terminals,
    means: np.ndarray,
    ideality: float,
) -> np.ndarray:
    """Fit Rs, J0 and J02 to the mean signal, which responds to each error as the maps' means do."""
    points = np.array(plan.points)[weight > 0]
    vt, net, t_ratio = terminals.thermal_voltage, terminals.net(means)[points], terminals.t_ratio[points]
    relative, current = net / net.max(), 1e-3 * terminals.current[points]
    j_light = 1e-3 * terminals.j_light[points]
    diode = terminals.diode_current(means / net.max(), points, ideality)
    terms = [j_light, -diode, *([-np.sqrt(relative)] * second_diode)] if plan.method == "fit" else [current]
    response = vt * np.log(relative) - terminals.voltage[points]
    rows = np.column_stack([np.ones(points.size), *(term / t_ratio for term in terms), response])
    rows *= weight[weight > 0, None]
    if points.size <= len(terms) or not np.isfinite(rows).all():
        return np.full(3, np.nan)
    intercept, rs, *drops = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    first, second = (
        [*np.divide(drops, rs), np.nan][:2] if drops else (np.mean((j_light - current) / diode), np.nan)
    )
    return np.array([rs, first * np.exp(intercept / (ideality * vt)), second * np.exp(intercept / (2 * vt))])


def _weights(plan: Plan, terminals: Terminals, mean: Estimate, pixels: int) -> np.ndarray:
    """Weight each of the plan's points by one over its error in a typical pixel, or by 0 to leave it out."""
    points = list(plan.points)
    net = terminals.net(mean.value)[points]
    if plan.method == "equal-luminescence":
        distance = np.nan_to_num(abs(np.log(net / net[0])), nan=np.inf)
        return np.isin(np.arange(net.size), [0, 1 + distance[1:].argmin()]).astype(float)
    biases, _ = biases_from_terminals(
        terminals.voltage[points], terminals.j_light[points], terminals.current[points]
    )
    per_volt = 1 / (terminals.thermal_voltage + np.array([bias.drop for bias in biases]))
    noise = np.sqrt(terminals.net_variance(mean, pixels)[points])
    return np.nan_to_num(np.maximum(net, 0) / noise * per_volt)


def _ideality_figure(used: float, found: Estimate, stated: bool) -> tuple[KeyFigure, Estimate]:
    """Return the key figure, and the ideality as it enters J0: without error if it is set or rounded to 1."""
    if stated:
        return KeyFigure(used, "Ideality of the local diode, as set"), Estimate.of(used)
    if used == found.value:
        return KeyFigure.of(found, "Ideality of the local diode"), found
    miss = UNKNOWN_IDEALITY if np.isnan(found.value) else found.value - used
    rounded = Estimate(np.asarray(used), found.shifts).with_shift(f"{MODEL}/rounding", miss)
    return KeyFigure.of(rounded, "Ideality of the local diode"), Estimate.of(used)


def _add_means(
    plan: Plan,
    light: Illumination,
    pixels: int,
    ideality: Estimate,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    mean, kelvin = mean_signal(values, findings, light.measurement), light.measurement.reference_temperature
    with np.errstate(all="ignore"):
        weight = _weights(plan, light.terminals, mean, pixels)
    lumped = light.propagate(partial(_lumped_fit, plan, weight, "j02" in values), mean, ideality)
    means = {name: values.get(name, np.nan) for name in DIODE_MAPS}
    j0_label = f"Mean J0 (ideality {float(ideality.value):.3g}, {kelvin:.2f} K)"
    if plan.method == "two-image":
        means["j0"], j0_label = lumped.value[1], j0_label.replace("Mean J0", "J0 of the cell, from Voc")
    labels = ("Mean local series resistance", j0_label, f"Mean J02 ({kelvin:.2f} K)")
    for number, (name, value) in enumerate(means.items()):
        if not np.isfinite(value):
            continue
        own = lumped[number]
        shifts = own.shifts if name == "j02" else propagate(np.multiply, own, value / own.value).shifts
        if not np.isfinite(own.value):
            shifts = {MODEL: np.asarray(np.nan)}  # Without the lumped fit, the error is of unknown size.
        key, unit = _KEYS[name]
        findings.results[key] = KeyFigure.of(Estimate(np.asarray(value, float), shifts), labels[number], unit)


def _check_diode_law(used: float, found: Estimate, values: Mapping[str, Any], findings: Findings) -> None:
    seen, reasons = float(found.value), []
    if abs(seen / used - 1) > _IDEALITY_TOLERANCE and "j02" not in values:
        reasons.append(f"the luminescence follows the current with an ideality of {seen:.2f}, not {used:g}")
    # A misfit counts once it is half of the squared residual, and so outweighs the noise.
    if values.get("misfit", 0) > max(_SMALL_RESIDUAL_V, 0.7 * values.get("diode_residual", 0)) ** 2:
        reasons.append(f"the fit misses by {1e3 * np.sqrt(values['misfit']):.1f} mV beyond the noise")
    elif "misfit" not in values and values.get("diode_residual", 0) > 2 * _SMALL_RESIDUAL_V:
        reasons.append(f"the fit misses by {1e3 * values['diode_residual']:.1f} mV, unless that is noise")
    if reasons:
        cure = (
            "Check the temperature and the camera's linearity; then try diode.second_diode, another diode.ideality, "
            'or diode.method = "equal-luminescence", which needs no diode law.'
        )
        message = f"The cell is not the diode that rs_local and j0 assume: {', and '.join(reasons)}. {cure}"
        findings.warn(_MISFIT, message, DIODE_MAPS, cure)
    elif np.isfinite(seen + values.get("diode_residual", np.nan)):
        findings.check(
            _MISFIT, "sound", f"A diode of ideality {used:.3g} fits the pixels and the current.", DIODE_MAPS
        )
    else:
        reason = (
            f"The frames are too few or too alike to test the diode law, with its ideality of {used:.3g}."
        )
        cure = (
            "Take five or more frames under forward bias, with their currents, at two or more light levels."
        )
        findings.check(_MISFIT, "unchecked", reason, DIODE_MAPS, cure)


def _check_independence(patches: float, findings: Findings) -> None:
    """Judge the independence of the pixels by the share with a clearly raised J0, which may be NaN."""
    cure = "Set network.fit = true, and use network_j0: it allows for currents between pixels."
    if patches <= _FEW_PATCHES:
        reason = (
            "J0 is nearly even, so little current flows between pixels, and they act as independent diodes."
        )
        findings.check("lateral-currents", "sound", reason, DIODE_MAPS)
    else:
        reason = (
            "Each pixel is taken as an independent diode. Currents between pixels can make a peak of J0 read"
        )
        findings.check("lateral-currents", "unchecked", f"{reason} several times too low.", DIODE_MAPS, cure)


def _check_failures(plan: Plan, failed: float, findings: Findings) -> None:
    if failed > _FEW_FAILURES:
        cause = "It is too noisy, or the points too alike"
        cure = "expose longer, or vary current and light more."
        if plan.degenerate:
            cause = "The points do not tell resistance from recombination"
            cure = "add frames under load and at other light."
        message = f"rs_local has no value in {failed:.0%} of the sample's pixels. {cause}: {cure}"
        findings.warn("ill-conditioned-fit", message, DIODE_MAPS, cure.capitalize())


def finish_diodes(
    plan: Plan,
    light: Illumination,
    search: Ideality,
    pixels: int,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    """Add the key figures and checks of the local diode, for a sample of that many ``pixels``."""
    used, settings = float(values["ideality"]), light.measurement.settings.diode
    found = search.estimate(values["found"], light, mean_signal(values, findings, light.measurement))
    findings.results["diode_method"] = KeyFigure(plan.method, "Method for the local resistance")
    findings.results["diode_ideality"], ideality = _ideality_figure(
        used, found, settings.ideality != "auto" or settings.second_diode
    )
    _add_means(plan, light, pixels, ideality, values, findings)
    if np.isfinite(residual := values.get("diode_residual", np.nan)):
        findings.results["diode_residual_V"] = KeyFigure(
            float(residual), "Mean residual of the local diode", "V"
        )
    _check_failures(plan, float(values["failed"]), findings)
    if plan.method != "equal-luminescence":
        _check_diode_law(used, found, values, findings)
    _check_independence(float(values.get("patches", np.nan)), findings)
    record_corrections(light.measurement, float(light.band_gap[0].value), findings)
