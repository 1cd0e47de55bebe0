"""The wafer's sheet resistance from its internal voltage, and the series resistance that it predicts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.compute.lazy import at, map_points, step
from lumimage.maps._sweep_charts import VINT, sweep_series
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.electrical.electrical import ANALYSIS as CURVES, ElectricalCurves
from lumimage.maps.voltage.rs import ANALYSIS as RESISTANCE, Resistance
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES, Voltages
from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import best_power_point
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.settings.lateral import Lateral

if TYPE_CHECKING:
    from lumimage.electrical.contact import RsCurve, Transport

_WAFER_KEYS = ("thickness_um", "doping_cm3", "carriers")
_GRID_KEYS = ("r_tco_ohm", "pitch_um", "finger_um")
_SILICON_V = 0.8
"""Auger recombination keeps silicon below this voltage at one sun."""
_STEP_V = 1e-4
"""The step of the numerical derivative lies far below kT/q."""


def _unset(settings: Lateral, keys: tuple[str, ...]) -> str:
    return ", ".join(f"lateral.{key}" for key in keys if getattr(settings, key) is None)


def _missing(measurement: Measurement) -> str | None:
    unset = _unset(measurement.settings.lateral, _WAFER_KEYS)
    return f"Needs the wafer's properties: set {unset}." if unset else None


def _sigma(transport: "Transport", vint: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    sides = (transport.sheet_resistance(vint.astype(float) + change) for change in (-_STEP_V, _STEP_V))
    return np.subtract(*sides) / (2 * _STEP_V) * sigma


def _compare(
    measurement: Measurement, transport: "Transport", vint: Estimate, measured: Estimate, findings: Findings
) -> None:
    from lumimage.electrical.contact import STATED_SHARE, warn_below_prediction

    best = best_power_point(measurement.cell_voltage, measurement.current, measurement.suns)
    if best is None or np.isnan(vint.value[best]):
        best = int(np.nanargmax(vint.value))
    there, rs, stated = float(vint.value[best]), float(measured.value[best]), transport.settings.rho_c_ohm_cm2
    rho_c = (
        Estimate.of(stated) if stated else propagate(transport.contact_resistance, vint[best], measured[best])
    )
    if np.isnan(rho_c.value):
        if np.isfinite(rs):
            warn_below_prediction(transport, there, rs, findings)
        findings.assume(
            "No Rs is predicted: that needs lateral.rho_c_ohm_cm2, or a measured Rs that allows solving for it."
        )
        return
    predicted = propagate(transport.rs, vint, rho_c)
    if stated:
        predicted = predicted.with_shift("model", STATED_SHARE * predicted.value)
    else:
        solved = rho_c.with_shift("model", STATED_SHARE * (rs - rho_c.value))
        findings.results["rho_c_ohm_cm2"] = KeyFigure.of(
            solved, "Contact resistance that explains the measured Rs", "Ω cm²"
        )
        findings.assume(
            "rho_c takes up all of the measured Rs that the settings in [lateral] do not explain."
        )
    findings.add_curve("rs_predicted_ohm_cm2", predicted)
    where = f"at {measurement.cell_voltage[best]:.3g} V"
    findings.results["rs_predicted_ohm_cm2"] = KeyFigure.of(
        predicted[best], f"Rs from the geometry {where}", "Ω cm²"
    )
    parts = transport.sheets(there, float(rho_c.value)).parts() | transport.beside_sheets(there)
    parts |= {"predicted": predicted.value[best], "measured": measured.value[best]}
    columns: dict[str, list[Any]] = {
        "part": list(parts),
        "rs_ohm_cm2": [float(value) for value in parts.values()],
    }
    findings.tables["lateral_parts"] = Table(f"Parts of Rs {where}", columns)
    findings.charts.append(_chart(measurement, vint.value, predicted.value, measured.value, best))


def _chart(
    measurement: Measurement, vint: np.ndarray, predicted: np.ndarray, measured: np.ndarray, best: int
) -> Chart:
    order = np.argsort(vint)
    series = [
        Series("predicted", vint[order], predicted[order], "line", 7),
        *sweep_series(measurement, vint, measured, "measured"),
    ]
    span = (0, 2 * float(np.nanmax([predicted[best], measured[best]])))
    caption = (
        "Towards short circuit the measured Rs also holds the internal resistance, which is not predicted."
    )
    return Chart(
        "Predicted and measured series resistance", VINT, "Rs (Ω cm²)", series, y_range=span, caption=caption
    )


def _imaged_curve(measurement: Measurement, vint: Estimate, measured: Estimate) -> "RsCurve":
    """The points under the brightest light that are neither near short nor near open circuit."""
    from lumimage.electrical.contact import RsCurve
    from lumimage.electrical.resistance import RS_RANGE

    light = Illumination(measurement).j_light
    share = measurement.current_density / light
    chosen = (light > 0.9 * np.nan_to_num(light).max()) & (share > RS_RANGE[0]) & (share < RS_RANGE[1])
    chosen &= np.isfinite(vint.value + measured.value)
    return RsCurve("luminescence", vint[chosen], measured[chosen], share[chosen])


def _check_wafer(transport: "Transport", vint: np.ndarray, findings: Findings) -> None:
    cure = "Set lateral.intrinsic_density_cm3 and the two mobilities for this absorber."
    if transport.settings.intrinsic_density_cm3 is None and (vint > _SILICON_V).any():
        message = f"r_sheet takes the absorber for silicon, but Vint reaches {np.nanmax(vint):.2f} V. {cure}"
        findings.warn("not-silicon", message, ("r_sheet",), cure)
    elif {"electron_mobility_cm2_V_s", "hole_mobility_cm2_V_s"} & transport.settings.model_fields_set:
        findings.check("mobility", "sound", "The wafer's mobility is stated.", ("r_sheet",))
    else:
        cure = "Set lateral.electron_mobility_cm2_V_s and hole_mobility_cm2_V_s for the wafer's doping and injection."
        findings.check(
            "mobility", "unchecked", "The mobilities are those of lightly doped silicon.", ("r_sheet",), cure
        )


def _finish(
    measurement: Measurement,
    transport: "Transport",
    inputs: tuple[Voltages, Resistance | None, ElectricalCurves | None],
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    from lumimage.electrical.contact import RsCurve, fit_contact

    voltages, rs, curves = inputs
    vint, kelvin = findings.estimate(voltages.curve), Inputs.of(measurement).reference_temperature
    warmer = transport.temperature_K - float(kelvin.value)
    sheet = propagate(
        lambda v, t: replace(transport, temperature_K=t + warmer).sheet_resistance(v), vint, kelvin
    )
    findings.add_curve("r_sheet_ohm", sheet)
    _check_wafer(transport, vint.value, findings)
    if unset := _unset(transport.settings, _GRID_KEYS):
        findings.assume(f"No Rs is predicted from r_sheet: that needs {unset}.")
    elif np.isfinite(vint.value).any():
        measured = findings.estimate(rs.curve) if rs else Estimate.of(np.full(vint.value.size, np.nan))
        _compare(measurement, transport, vint, measured, findings)
        from_files = RsCurve.from_files(curves.findings) if curves else None
        fit_contact(transport, from_files or _imaged_curve(measurement, vint, measured), findings)


def _build(context: Context) -> Output:
    from lumimage.electrical.contact import Transport

    measurement, voltages = context.measurement, context.need(VOLTAGES)
    settings, vint, points = measurement.settings.lateral, voltages.vint, range(voltages.vint.shape[0])
    transport = Transport(settings, float(measurement.temperature.mean()))
    context.findings.assume(
        f"r_sheet is the wafer's sheet resistance for {settings.carriers}, with ni = {transport.wafer.intrinsic:.3g} "
        "cm⁻³, constant mobilities, and the same Vint at all depths."
    )
    own = [replace(transport, temperature_K=float(kelvin)) for kelvin in measurement.temperature]
    steps = [step(own[i].sheet_resistance, vint=at(vint, i)) for i in points]
    maps = {"r_sheet": map_points("r-sheet", steps, vint)}
    if (sigma := voltages.maps.get("vint_sigma")) is None:
        context.findings.skipped["r_sheet_sigma"] = "Needs vint_sigma."
    else:
        steps = [step(_sigma, transport=own[i], vint=at(vint, i), sigma=at(sigma, i)) for i in points]
        maps["r_sheet_sigma"] = map_points("r-sheet-sigma", steps, vint)
    inputs = voltages, context.use(RESISTANCE), context.use(CURVES)
    return Output(maps, finish=partial(_finish, measurement, transport, inputs))


ANALYSIS = Analysis(
    name="lateral",
    subject="Resistance",
    maps=with_sigma("r_sheet", "Sheet resistance of the wafer", "Ω", "magma", log=True, main=2),
    missing=_missing,
    build=_build,
    order=46,
    needs=(VOLTAGES,),
    may_use=(RESISTANCE, CURVES),
)
