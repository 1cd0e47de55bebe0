"""The means of the local diode's maps with their errors, and whether the maps can be trusted."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.cell.offset_routes import SHORT_CIRCUIT_GLOW, SHUNTED
from lumimage.calibration.cell.survey import Survey
from lumimage.maps._cell import closure
from lumimage.maps._conditions import record_corrections
from lumimage.maps._mean_signal import mean_signal
from lumimage.maps.device._diode_checks import (
    DIODE_MAPS,
    check_diode_law,
    check_failures,
    check_independence,
    check_kind_of_glow,
    check_pin,
    check_split,
)
from lumimage.maps.device._diode_plan import Plan
from lumimage.maps.device._ideality import UNKNOWN_IDEALITY, measured_ideality
from lumimage.maps.device._net_signal import net_variance
from lumimage.model.findings import Findings, KeyFigure
from lumimage.physics.cell.fit import FOLLOWING_SIGMA
from lumimage.physics.cell.model import EDGE_SHARE_SIGMA, Terminals
from lumimage.physics.device.local_diode import biases_from_terminals
from lumimage.physics.uncertainty import MODEL, Estimate, propagate

_KEYS = {
    "rs_local": ("rs_local_ohm_cm2", "Ω cm²"),
    "j0": ("j0_A_cm2", "A/cm²"),
    "j02": ("j02_A_cm2", "A/cm²"),
}


def _lumped_fit(
    plan: Plan,
    survey: Survey,
    weight: np.ndarray,
    second_diode: bool,
    terminals: Terminals,
    means: np.ndarray,
    ideality: float,
    edge_share: float,
    following: float,
) -> np.ndarray:
    """Fit Rs, J0 and J02 to the mean signal, which responds to each error as the maps' means do."""
    points, cell = (
        np.array(plan.points)[weight > 0],
        replace(survey.cell.with_following(following), edge_share=edge_share),
    )
    vt, net, t_ratio = (
        terminals.thermal_voltage,
        cell.junction(terminals, means)[0][points],
        terminals.t_ratio[points],
    )
    relative, signal = net / net.max(), cell.contacted(terminals, means)[points] / net.max()
    j_light, current = (1e-3 * column[points] for column in survey.pixel_currents(terminals, cell))
    diode = signal ** (1 / ideality)
    terms = [j_light, -diode, *([-np.sqrt(signal)] * second_diode)] if plan.method == "fit" else [current]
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


def _weights(plan: Plan, survey: Survey, mean: Estimate, pixels: int) -> np.ndarray:
    """Weight each of the plan's points by one over its error in a typical pixel, or by 0 to leave it out."""
    points, terminals = list(plan.points), survey.light.terminals
    net = survey.cell.net(terminals, mean.value)[points]
    if plan.method == "equal-luminescence":
        distance = np.nan_to_num(abs(np.log(net / net[0])), nan=np.inf)
        return np.isin(np.arange(net.size), [0, 1 + distance[1:].argmin()]).astype(float)
    j_light, current = (column[points] for column in survey.pixel_currents())
    biases, _ = biases_from_terminals(terminals.voltage[points], j_light, current)
    per_volt = 1 / (terminals.thermal_voltage + np.array([bias.drop for bias in biases]))
    noise = np.sqrt(net_variance(survey, mean, pixels)[points])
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
    survey: Survey,
    pixels: int,
    ideality: Estimate,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    light = survey.light
    mean, kelvin = mean_signal(values, findings, light.measurement), light.measurement.reference_temperature
    with np.errstate(all="ignore"):
        weight = _weights(plan, survey, mean, pixels)
    edge_share = Estimate.of(0.0).with_shift(SHUNTED, EDGE_SHARE_SIGMA)
    kind = survey.fit.following_sigma if survey.fit else FOLLOWING_SIGMA
    following = Estimate.of(survey.cell.following).with_shift(SHORT_CIRCUIT_GLOW, -kind)
    fit = partial(_lumped_fit, plan, survey, weight, "j02" in values)
    lumped = light.propagate(fit, mean, ideality, edge_share, following)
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
        check_kind_of_glow(name, abs(shifts.get(SHORT_CIRCUIT_GLOW, 0) / value), findings)


def finish_diodes(
    plan: Plan,
    survey: Survey,
    used: float,
    pixels: int,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    """Add the key figures and checks of the local diode, for a sample of that many ``pixels``."""
    light = survey.light
    settings = light.measurement.settings.diode
    found = measured_ideality(survey, mean_signal(values, findings, light.measurement))
    findings.results["diode_method"] = KeyFigure(plan.method, "Method for the local resistance")
    findings.results["diode_ideality"], ideality = _ideality_figure(
        used, found, settings.ideality != "auto" or settings.second_diode
    )
    _add_means(plan, survey, pixels, ideality, values, findings)
    if np.isfinite(residual := values.get("diode_residual", np.nan)):
        findings.results["diode_residual_V"] = KeyFigure(
            float(residual), "Mean residual of the local diode", "V"
        )
    check_failures(plan, float(values["failed"]), findings)
    laws = closure(survey, values)
    if plan.method != "equal-luminescence":
        check_diode_law(survey, laws, used, found, values, findings)
    if "j02" in values:
        check_split(survey, laws, used, findings)
    check_independence(survey.light.measurement, laws, values, findings)
    check_pin(plan, survey, findings)
    record_corrections(light.measurement, float(light.band_gap[0].value), findings)
