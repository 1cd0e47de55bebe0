"""Local series resistance and saturation current, by the best method that the frames allow."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from lumimage.calibration.cell.illumination import Illumination
from lumimage.compute.lazy import plane, sample_mean, step
from lumimage.errors import Unsupported
from lumimage.maps._cell import CELL
from lumimage.maps._conditions import check_light, single_cell_missing
from lumimage.maps._mean_signal import mean_reductions
from lumimage.maps._planes import lazy_number, map_planes, number
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.device import _diode_fits as diode_fits, _diode_pairs as diode_pairs
from lumimage.maps.device._diode_checks import DIODE_MAPS, PATCH
from lumimage.maps.device._diode_figures import finish_diodes
from lumimage.maps.device._diode_plan import choose_plan
from lumimage.maps.device._ideality import choose_ideality
from lumimage.maps.device._net_signal import describe_net_signal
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
    **dict.fromkeys(
        ("j02", "j02_sigma"), "Needs diode.second_diode = true, and four or more frames in the fit."
    ),
}


@dataclass(frozen=True, kw_only=True)
class LocalDiodes(Output):
    rs: xr.DataArray
    """The local resistance is in Ω cm²."""
    j0: xr.DataArray | None
    """The saturation current is in A/cm², or None if the method does not give it."""
    product_noise: xr.DataArray | None
    """The relative noise of ``rs * j0``, if both have a ``_sigma``."""
    ideality: float
    """This is the ideality that ``j0`` belongs to."""
    thermal_voltage: float
    """This is kT/q in V, at the temperature at which ``j0`` is stated."""
    jsc_mA_cm2: float
    """This is the short-circuit current at one sun, or NaN if it is unknown."""


def _missing(measurement: Measurement) -> str | None:
    if reason := single_cell_missing(measurement):
        return reason
    try:
        choose_plan(Illumination(measurement))
    except Unsupported as error:
        return str(error)
    return None


def _flags(mask: np.ndarray, shaded: np.ndarray, rs: np.ndarray) -> list[np.ndarray]:
    failed = np.isnan(rs)
    left_out = np.where(shaded, Flag.SHADED.value, Flag.OUTSIDE.value)
    return [np.where(mask, failed * Flag.NO_FIT.value, left_out), np.where(mask, failed, np.nan)]


def _patches(j0: np.ndarray, sigma: np.ndarray, mean: np.ndarray) -> list[np.ndarray]:
    return [np.where(np.isnan(j0), np.nan, j0 - 3 * np.nan_to_num(sigma) > PATCH * number(mean))]


def _build(context: Context) -> LocalDiodes:
    measurement, signal, findings = context.measurement, context.signal, context.findings
    cell = context.need(CELL)
    survey, light, like = cell.survey, cell.survey.light, signal.rate
    plan = choose_plan(light)
    describe_net_signal(light, plan.points, DIODE_MAPS, findings)
    if plan.method != "dark-sweep":
        check_light(measurement, signal.illumination is not None, DIODE_MAPS, findings)
    ideality = choose_ideality(survey, signal.response_tested, findings)
    maps = _METHODS[plan.method](plan, survey, signal, ideality, findings)
    findings.assume(
        "rs_local and j0 treat each pixel as an independent diode. Currents between pixels smear j0, and an "
        "internal resistance that depends on voltage is not part of rs_local. The stated uncertainties leave out "
        "both effects, whose size depends on the cell."
    )
    reductions = {name: sample_mean(values) for name, values in maps.items() if not name.endswith("_sigma")}
    if "j0" in maps:
        j0, sigma = plane(maps["j0"], like), plane(maps["j0_sigma"], like)
        patches = step(_patches, j0=j0, sigma=sigma, mean=lazy_number(reductions["j0"], like))
        reductions["patches"] = sample_mean(map_planes("j0-patches", patches, [np.float32], like)[0])
    maps.pop("misfit", None)
    if not signal.noise_known and "diode_residual" not in maps:
        maps = {name: values for name, values in maps.items() if not name.endswith("_sigma")}
    product_noise = maps.pop("product_sigma", None)
    for name, reason in _NEEDS.items():
        if name not in maps:
            only_sigma = name.removesuffix("_sigma") in maps
            findings.skipped[name] = _NEEDS["rs_local_sigma"] if only_sigma else reason
    shaded = plane(np.broadcast_to(signal.shaded, signal.mask.shape), like)
    flags = step(_flags, mask=plane(signal.mask, like), shaded=shaded, rs=plane(maps["rs_local"], like))
    maps["rs_local_flags"], failed = map_planes("diode-flags", flags, [np.uint8, np.float32], like)
    reductions |= {"failed": sample_mean(failed), **cell.reductions}
    return LocalDiodes(
        maps,
        reductions | mean_reductions(signal),
        partial(finish_diodes, plan, survey, ideality, int(np.count_nonzero(signal.mask))),
        rs=maps["rs_local"],
        j0=maps.get("j0"),
        product_noise=product_noise,
        ideality=ideality,
        thermal_voltage=light.terminals.thermal_voltage,
        jsc_mA_cm2=light.jsc_per_sun(),
    )


ANALYSIS = Analysis(
    name="local_diode",
    subject="Local diode",
    maps=(
        MapInfo("rs_local", "Local series resistance", "Ω cm²", "magma"),
        MapInfo("rs_local_sigma", "Uncertainty of the local series resistance", "Ω cm²", "cividis"),
        MapInfo("j0", "Saturation current density", "A/cm²", "viridis", log=True, main=2),
        MapInfo("j0_sigma", "Uncertainty of the saturation current density", "A/cm²", "cividis", log=True),
        MapInfo("j02", "Saturation current density of the second diode", "A/cm²", "viridis"),
        MapInfo("j02_sigma", "Uncertainty of the second diode's saturation current", "A/cm²", "cividis"),
        MapInfo("diode_residual", "Residual of the local diode fit", "V", "cividis"),
        MapInfo("rs_local_flags", "Why the local diode has no value", "", "gray"),
    ),
    missing=_missing,
    build=_build,
    order=40,
    needs=(CELL,),
)
