"""The wafer's sheet resistance from its internal voltage, and the series resistance that it predicts."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import at, map_points
from lumimage.errors import InputError
from lumimage.maps._sweep_charts import VINT, sweep_series
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.voltage.rs import ANALYSIS as RESISTANCE, Resistance
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES, Voltages
from lumimage.model.findings import Chart, Figure, Findings, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import best_power_point
from lumimage.physics.device import lateral
from lumimage.settings.lateral import Lateral

_WAFER_KEYS = ("thickness_um", "doping_cm3", "carriers")
_GRID_KEYS = ("r_tco_ohm", "pitch_um", "finger_um")


def _unset(settings: Lateral, keys: tuple[str, ...]) -> str:
    return ", ".join(f"lateral.{key}" for key in keys if getattr(settings, key) is None)


def _missing(measurement: Measurement) -> str | None:
    unset = _unset(measurement.settings.lateral, _WAFER_KEYS)
    return f"Needs the wafer's properties: set {unset}." if unset else None


def _wafer(settings: Lateral, temperature_K: float) -> lateral.Wafer:
    return lateral.Wafer(
        settings.doping_cm3 or np.nan,
        settings.thickness_um or np.nan,
        settings.wafer_type == "n",
        settings.electron_mobility_cm2_V_s,
        settings.hole_mobility_cm2_V_s,
        settings.intrinsic_density_cm3 or lateral.silicon_intrinsic_density(temperature_K),
    )


def _sheet(wafer: lateral.Wafer, vt: float, electrons: bool, vint: np.ndarray) -> np.ndarray:
    return wafer.sheet_resistance(vint, vt, electrons)


def _sheets(settings: Lateral, r_si: Any) -> lateral.Sheets:
    r_tco, pitch, finger = (getattr(settings, key) for key in _GRID_KEYS)
    return lateral.Sheets(
        r_tco, r_si, settings.rho_c_ohm_cm2 or np.nan, pitch, finger, settings.rho_metal_ohm_cm2
    )


def _beside_sheets(settings: Lateral, majority_sheet: Any) -> dict[str, Any]:
    grid = (settings.finger_ohm_cm or 0, settings.finger_length_cm or 0, settings.pitch_um or 0)
    return {
        "vertical": lateral.rs_vertical(majority_sheet, settings.thickness_um or 0),
        "fingers": lateral.rs_fingers(*grid),
        "other": settings.r_other_ohm_cm2,
    }


def _solved_contact(model: lateral.Sheets, remaining: float, findings: Findings) -> float:
    rho_c = model.contact_resistance(remaining)
    if np.isfinite(rho_c):
        findings.results["rho_c_ohm_cm2"] = Figure(
            rho_c, "Contact resistance that explains the measured Rs", "Ω cm²"
        )
        findings.assume(
            "rho_c takes up all of the measured Rs that the settings in [lateral] do not explain."
        )
    elif np.isfinite(remaining):
        findings.warn(
            "rs-below-prediction",
            f"The measured Rs leaves {remaining:.3g} Ω cm² for lateral transport, but even a perfect contact needs "
            f"{model.least_rs():.3g} Ω cm². Check the settings in [lateral].",
        )
    return rho_c


def _compare(
    measurement: Measurement,
    vint: np.ndarray,
    measured: np.ndarray,
    sheet: np.ndarray,
    majority: np.ndarray,
    findings: Findings,
) -> None:
    settings = measurement.settings.lateral
    best = best_power_point(measurement.cell_voltage, measurement.current, measurement.suns)
    if best is None or np.isnan(vint[best]):
        best = int(np.nanargmax(vint))
    model, rest = _sheets(settings, sheet[best]), _beside_sheets(settings, majority[best])
    if settings.rho_c_ohm_cm2 is None:
        model = replace(model, rho_c=_solved_contact(model, measured[best] - sum(rest.values()), findings))
    if np.isnan(model.rho_c):
        findings.assume(
            "No Rs is predicted: that needs lateral.rho_c_ohm_cm2, or a measured Rs that allows solving for it."
        )
        return
    predicted = replace(model, r_si=sheet).rs() + sum(_beside_sheets(settings, majority).values())
    findings.add_curve("rs_predicted_ohm_cm2", predicted)
    where = f"at {measurement.cell_voltage[best]:.3g} V"
    findings.results["rs_predicted_ohm_cm2"] = Figure(
        float(predicted[best]), f"Rs from the geometry {where}", "Ω cm²"
    )
    parts = {name: float(value) for name, value in {**model.parts(), **rest}.items()}
    parts |= {"predicted": float(predicted[best]), "measured": float(measured[best])}
    findings.tables["lateral_parts"] = Table(
        f"Parts of Rs {where}", {"part": list(parts), "rs_ohm_cm2": list(parts.values())}
    )
    order = np.argsort(vint)
    series = [
        Series("predicted", vint[order], predicted[order], "line", 7),
        *sweep_series(measurement, vint, measured, "measured"),
    ]
    top = 2 * float(np.nanmax([predicted[best], measured[best]]))
    caption = (
        "Towards short circuit the measured Rs also holds the internal resistance, which is not predicted."
    )
    findings.charts.append(
        Chart(
            "Predicted and measured series resistance",
            VINT,
            "Rs (Ω cm²)",
            series,
            y_range=(0, top),
            caption=caption,
        )
    )


def _finish(
    measurement: Measurement,
    wafer: lateral.Wafer,
    voltages: Voltages,
    rs: Resistance | None,
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    settings, vint = measurement.settings.lateral, findings.curve(voltages.curve)
    vt = float(voltages.thermal_voltage.mean())
    with np.errstate(all="ignore"):
        sheet = wafer.sheet_resistance(vint, vt, settings.carriers == "electrons")
        findings.add_curve("r_sheet_ohm", sheet)
        if unset := _unset(settings, _GRID_KEYS):
            findings.assume(f"No Rs is predicted from r_sheet: that needs {unset}.")
        elif np.isfinite(vint).any():
            measured = findings.curve(rs.curve) if rs else np.full(vint.size, np.nan)
            _compare(
                measurement, vint, measured, sheet, wafer.sheet_resistance(vint, vt, wafer.n_type), findings
            )


def _check(settings: Lateral) -> None:
    if (settings.finger_um or 0) >= (settings.pitch_um or np.inf):
        raise InputError(
            f"lateral.finger_um is {settings.finger_um:g}: it must be less than lateral.pitch_um."
        )
    if (settings.finger_ohm_cm is None) != (settings.finger_length_cm is None):
        raise InputError(
            "The fingers' resistance needs both lateral.finger_ohm_cm and lateral.finger_length_cm."
        )


def _build(context: Context) -> Output:
    measurement, voltages, settings = (
        context.measurement,
        context.need(VOLTAGES),
        context.measurement.settings.lateral,
    )
    _check(settings)
    rs = context.use(RESISTANCE)
    wafer, vint = _wafer(settings, float(measurement.temperature.mean())), voltages.vint
    vt = float(voltages.thermal_voltage.mean())
    context.findings.assume(
        f"r_sheet is the wafer's sheet resistance for {settings.carriers}, with ni = {wafer.intrinsic:.3g} cm⁻³, "
        "constant mobilities, and the same Vint at all depths."
    )
    sheet = partial(_sheet, wafer, vt, settings.carriers == "electrons")
    steps = [(sheet, [at(vint, point)]) for point in range(vint.shape[0])]
    return Output(
        {"r_sheet": map_points("r-sheet", steps, vint)},
        finish=partial(_finish, measurement, wafer, voltages, rs),
    )


ANALYSIS = Analysis(
    name="lateral",
    maps=(MapInfo("r_sheet", "Sheet resistance of the wafer", "Ω", "magma", log=True),),
    missing=_missing,
    build=_build,
    order=46,
    needs=(VOLTAGES,),
    may_use=(RESISTANCE,),
)
