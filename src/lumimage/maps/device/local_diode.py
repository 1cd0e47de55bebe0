"""Local series resistance and saturation current, by the best method that the frames allow."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.compute.lazy import plane, sample_mean
from lumimage.errors import Unsupported
from lumimage.maps._planes import from_means, map_planes
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.device import _diode_fits as diode_fits, _diode_pairs as diode_pairs
from lumimage.maps.device._diode_plan import Plan, choose_plan
from lumimage.maps.device._net_signal import Illumination, single_cell_missing
from lumimage.model.findings import Figure, Findings
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement

_METHODS = {
    "fit": diode_fits.fitted,
    "dark-sweep": diode_fits.dark_sweep,
    "two-image": diode_pairs.two_image,
    "equal-luminescence": diode_pairs.equal_luminescence,
}
_NEEDS_FIT = "Needs three or more frames under forward bias at two or more light levels."
_NEEDS = {
    "rs_local_sigma": "Needs the camera's gain (camera.gain_e_per_count), or more frames than the fit has unknowns.",
    "j0": _NEEDS_FIT,
    "j0_sigma": _NEEDS_FIT,
    "diode_residual": "Needs a least-squares fit with more frames than unknowns.",
    "j02": "Needs diode.second_diode = true, and four or more frames in the fit.",
}
_IDEALITY_TOLERANCE = 0.05
_SMALL_RESIDUAL_V = 5e-4
_FEW_FAILURES = 0.1


@dataclass(frozen=True, kw_only=True)
class LocalDiodes(Output):
    rs: xr.DataArray
    """In Ω cm²."""
    j0: xr.DataArray | None
    """In A/cm², if the method gives it."""
    ideality: da.Array
    """Of the diode that ``j0`` belongs to: a number that may not be computed yet."""
    thermal_voltage: float
    """In V, at the temperature at which ``j0`` is stated."""
    jsc_mA_cm2: float
    """At one sun; NaN if unknown."""


def _missing(measurement: Measurement) -> str | None:
    if reason := single_cell_missing(measurement):
        return reason
    try:
        choose_plan(Illumination(measurement))
    except Unsupported as error:
        return str(error)
    return None


def _flags(mask: np.ndarray, rs: np.ndarray) -> list[np.ndarray]:
    failed = np.isnan(rs)
    return [np.where(mask, failed * Flag.NO_FIT.value, Flag.OUTSIDE.value), np.where(mask, failed, np.nan)]


def _terminal_ideality(light: Illumination, points: list[int], read: list[int], values: np.ndarray) -> float:
    """From the mean net signal against the recombination current; NaN if these span too little."""
    means = np.full(light.j_light.size, np.nan)
    means[read] = values
    net = np.array([light.net_mean(point, means) for point in points])
    recombining = (light.j_light - light.measurement.current_density)[points]
    clear = (net > 0.3 * means[points]) & (recombining > 0.04 * np.nanmax(recombining, initial=0))
    if clear.sum() < 2 or np.ptp(np.log(recombining[clear])) < 0.4:
        return np.nan
    return float(np.polyfit(np.log(recombining[clear]), np.log(net[clear]), 1)[0])


def _check_model(plan: Plan, ideality: float, values: Mapping[str, Any], findings: Findings) -> None:
    seen, reasons = float(values["ideality"]), []
    if abs(seen / ideality - 1) > _IDEALITY_TOLERANCE and "j02" not in values:
        reasons.append(
            f"the luminescence follows the current with an ideality of {seen:.2f}, not {ideality:g}"
        )
    if values.get("misfit", 0) > max(_SMALL_RESIDUAL_V, 0.7 * values.get("diode_residual", 0)) ** 2:
        reasons.append(f"the fit misses by {1e3 * np.sqrt(values['misfit']):.1f} mV beyond the noise")
    elif "misfit" not in values and values.get("diode_residual", 0) > 2 * _SMALL_RESIDUAL_V:
        reasons.append(f"the fit misses by {1e3 * values['diode_residual']:.1f} mV, unless that is noise")
    if reasons and plan.method != "equal-luminescence":
        findings.warn(
            "diode-model-misfit",
            f"The cell is not the diode that rs_local and j0 assume: {', and '.join(reasons)}. They, and the "
            "selectivity and best efficiency, are biased. Check the temperature and the camera's linearity; then set "
            'diode.ideality or diode.second_diode, or diode.method = "equal-luminescence", which needs no diode law.',
        )


def _finish(plan: Plan, ideality: float, values: Mapping[str, Any], findings: Findings) -> None:
    findings.results["diode_method"] = Figure(plan.method, "Method for the local resistance")
    for name, key, label, unit in (
        ("rs_local", "rs_local_ohm_cm2", "Mean local series resistance", "Ω cm²"),
        ("j0", "j0_A_cm2", f"Mean J0 (ideality {ideality:g})", "A/cm²"),
        ("j02", "j02_A_cm2", "Mean J02", "A/cm²"),
        ("diode_residual", "diode_residual_V", "Mean residual of the local diode", "V"),
    ):
        if np.isfinite(values.get(name, np.nan)):
            findings.results[key] = Figure(float(values[name]), label, unit)
    if (failed := float(values["failed"])) > _FEW_FAILURES:
        cause = (
            "The points do not tell resistance from recombination: add frames under load and at other light."
            if plan.degenerate
            else "It is too noisy, or the points too alike: expose longer, or vary current and light more."
        )
        findings.warn(
            "ill-conditioned-fit", f"rs_local has no value in {failed:.0%} of the sample's pixels. {cause}"
        )
    _check_model(plan, ideality, values, findings)


def _build(context: Context) -> LocalDiodes:
    measurement, signal, findings = context.measurement, context.signal, context.findings
    light = Illumination(measurement)
    plan, like = choose_plan(light), signal.rate
    points = list(plan.points)
    light.describe(points, findings)
    maps = _METHODS[plan.method](plan, light, signal, findings)
    findings.assume(
        "rs_local and j0 treat each pixel as an independent diode. Currents between pixels smear j0, and an "
        "internal resistance that depends on voltage is not part of rs_local."
    )
    if not signal.noise_known and "diode_residual" not in maps:
        maps = {name: values for name, values in maps.items() if not name.endswith("_sigma")}
    for name, reason in {**_NEEDS, "j02_sigma": _NEEDS["j02"]}.items():
        if name not in maps:
            findings.skipped[name] = (
                _NEEDS["rs_local_sigma"] if name.removesuffix("_sigma") in maps else reason
            )
    reductions = {name: sample_mean(values) for name, values in maps.items() if not name.endswith("_sigma")}
    maps.pop("misfit", None)
    inputs = [plane(signal.mask, like), plane(maps["rs_local"], like)]
    maps["rs_local_flags"], failed = map_planes("diode-flags", _flags, inputs, [np.uint8, np.float32], like)
    read = sorted({*points, *(short for short, _ in map(light.short_for, points) if short is not None)})
    reductions["failed"] = sample_mean(failed)
    reductions["ideality"] = from_means(partial(_terminal_ideality, light, points, read), signal.mean, read)
    finish = partial(_finish, plan, measurement.settings.diode.ideality)
    return LocalDiodes(
        maps,
        reductions,
        finish,
        rs=maps["rs_local"],
        j0=maps.get("j0"),
        ideality=da.asarray(measurement.settings.diode.ideality),
        thermal_voltage=light.thermal_voltage,
        jsc_mA_cm2=light.jsc_per_sun(),
    )


ANALYSIS = Analysis(
    name="local_diode",
    maps=(
        MapInfo("rs_local", "Local series resistance", "Ω cm²", "magma"),
        MapInfo("rs_local_sigma", "Uncertainty of the local series resistance", "Ω cm²", "cividis"),
        MapInfo("j0", "Saturation current density", "A/cm²", "viridis", log=True),
        MapInfo("j0_sigma", "Uncertainty of the saturation current density", "A/cm²", "cividis", log=True),
        MapInfo("j02", "Saturation current density of the second diode", "A/cm²", "viridis"),
        MapInfo("j02_sigma", "Uncertainty of the second diode's saturation current", "A/cm²", "cividis"),
        MapInfo("diode_residual", "Residual of the local diode fit", "V", "cividis"),
        MapInfo("rs_local_flags", "Why the local diode has no value", "", "gray"),
    ),
    missing=_missing,
    build=_build,
    order=40,
)
