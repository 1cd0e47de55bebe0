"""The effective series resistance of each pixel."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import at, map_points, step
from lumimage.errors import Unsupported
from lumimage.maps._planes import sample_box, sigma_map, sigma_name
from lumimage.maps._sweep_charts import VEXT, VINT, sweep_series
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.voltage._vint_checks import OFFSET_ERRORS, offset_bound
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.findings import Chart, Curve, Findings, KeyFigure
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import best_power_point, enough_current, light_levels
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.physics.voltage import rs_from_vint

_CURVE = Curve("rs_ohm_cm2")
_SMALL_SHARE = 0.05  # A sound Rs is right to within this share.


@dataclass(frozen=True, kw_only=True)
class Resistance(Output):
    curve: Curve
    """This curve is Rs of the whole sample, in Ω cm²."""


def _divisible(measurement: Measurement) -> np.ndarray:
    """The points whose current is large enough to divide by."""
    current = measurement.current_density
    usable = np.isfinite(current + measurement.voltage)
    for level in light_levels(measurement.suns):
        largest = np.nanmax(abs(current[level]), initial=0)
        usable[level] &= enough_current(current[level], measurement.suns[level], largest)
    return usable


def _missing(measurement: Measurement) -> str | None:
    if measurement.current_unit == "A":
        return "Needs the cell's area to turn current into current density: set sample.area_cm2."
    if not _divisible(measurement).any():
        return "Needs frames with voltage_V and a current (current_mA or current_mA_cm2) that is not 0."
    return None


def _sigma(current: float, vint_sigma: np.ndarray) -> np.ndarray:
    return vint_sigma * np.float32(1e3 / abs(current))


def _curve(usable: np.ndarray, vint: np.ndarray, vext: np.ndarray, current: np.ndarray) -> np.ndarray:
    return np.where(usable, rs_from_vint(vint, vext, current), np.nan)


def _check_drops(vint: Estimate, drops: np.ndarray, findings: Findings) -> None:
    if not np.isfinite(drops).any():
        return
    error = offset_bound({source: np.nanmax(vint.budget.get(source, 0)) for source in OFFSET_ERRORS})
    if error > _SMALL_SHARE * (typical := np.nanmedian(abs(drops))):
        reason = f"The offset may be off by {1e3 * error:.2g} mV, and a typical drop is only {1e3 * typical:.2g} mV."
        findings.check(
            "small-drop", "unchecked", reason, ("rs",), "Add frames at higher currents, lit and in the dark."
        )


def _finish(
    measurement: Measurement, voltages: Curve, usable: np.ndarray, _: Mapping[str, Any], findings: Findings
) -> None:
    inputs, vint, vext = Inputs.of(measurement), findings.curve(voltages), measurement.cell_voltage
    estimate = propagate(
        partial(_curve, usable), findings.estimate(voltages), inputs.cell_voltage, inputs.current_density
    )
    findings.add_curve(_CURVE, estimate)
    rs, best = estimate.value, best_power_point(vext, measurement.current_density, measurement.suns)
    if best is not None and np.isfinite(rs[best]):
        label = f"Rs near maximum power ({vext[best]:.3g} V)"
        findings.results["rs_mpp_ohm_cm2"] = KeyFigure.of(estimate[best], label, "Ω cm²", headline=True)
    _check_drops(findings.estimate(voltages), np.where(usable, vint - vext, np.nan), findings)
    if np.isfinite(rs).sum() > 1:
        for name, label, x in (("terminal", VEXT, vext), ("internal", VINT, vint)):
            series = sweep_series(measurement, x, rs)
            findings.charts.append(
                Chart(f"Series resistance against {name} voltage", label, "Rs (Ω cm²)", series)
            )


def _build(context: Context) -> Resistance:
    measurement, voltages = context.measurement, context.need(VOLTAGES)
    vint, reference = voltages.vint, voltages.offset.reference
    usable = _divisible(measurement)
    if reference and not reference.exact:
        # There, Rs is 0 by assumption.
        usable[list(reference.points)] = False
    if not usable.any():
        raise Unsupported("Needs a frame under current besides the one that sets the voltage offset.")
    lacking = (
        "" if usable.all() else f" {np.count_nonzero(~usable)} point(s) with too little current have none."
    )
    context.findings.assume(
        "Rs divides each pixel's voltage drop by the terminal current density, so it is an effective resistance."
        + lacking
    )
    vext, current = measurement.cell_voltage, measurement.current_density
    steps = [
        step(rs_from_vint, vint=at(vint, i), vext=vext[i], current_density=current[i]) if use else None
        for i, use in enumerate(usable)
    ]
    maps = {"rs": map_points("rs", steps, vint, within=sample_box(context.signal))}
    noise = voltages.maps[sigma_name("vint", context.signal)]
    sigmas = [
        step(_sigma, current=current[i], vint_sigma=at(noise, i)) if use else None
        for i, use in enumerate(usable)
    ]
    maps |= sigma_map("rs", sigmas, context.signal, context.findings)
    return Resistance(maps, finish=partial(_finish, measurement, voltages.curve, usable), curve=_CURVE)


ANALYSIS = Analysis(
    name="rs",
    subject="Resistance",
    maps=with_sigma("rs", "Effective series resistance", "Ω cm²", "magma", main=1),
    missing=_missing,
    expected=lambda measurement: not (measurement.is_spectral or measurement.settings.frames.series),
    build=_build,
    order=20,
    needs=(VOLTAGES,),
)
