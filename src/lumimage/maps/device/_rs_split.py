"""Maps of the external series resistance, and of the internal one that depends on voltage.

The model of the cell gives n, JL, the shunt and the shadows, and its key points tell pn from pin.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.cell.illumination import Illumination, relative_light
from lumimage.calibration.cell.survey import Survey
from lumimage.compute.lazy import at, map_points, plane, sample_mean, step
from lumimage.maps._cell import CELL
from lumimage.maps._conditions import check_light, single_cell_missing
from lumimage.maps._planes import NEEDS_GAIN, map_planes, sample_box, sigma_map
from lumimage.maps.contract import Context
from lumimage.maps.voltage.vint import Voltages
from lumimage.physics.device.junction import Model
from lumimage.physics.device.junction_fit import JunctionFit, better_model, fit_both
from lumimage.physics.device.rs_split import Load, Pixels, Split

SPLIT_MAPS = ("rs_external", "rs_internal")
_CURRENT_SHARES = (0.95, 0.8, 0.5, 0.0, -np.inf)  # The key points lie nearest to these shares of Jsc.


def _call(method: Callable[..., Any], pixels: tuple, **arguments: Any) -> Any:
    return method(Pixels(*pixels), **arguments)


def _key_points(light: Illumination, level: np.ndarray, short: int) -> tuple[list[int], list[int]]:
    """Choose a few points of the main sweep, and of the dimmest level whose light differs by over 30 %."""
    current, suns = light.measurement.current_density, light.measurement.suns
    wanted = np.maximum(np.array(_CURRENT_SHARES) * current[short], current[level].min())
    main = sorted({short, *level[abs(wanted[:, None] - current[level]).argmin(axis=1)].tolist()})
    logged = [other[np.isfinite(current[other])] for other in light.levels]
    unlike = [other for other in logged if other.size and abs(suns[other[0]] / suns[short] - 1) > 0.3]
    if not unlike:
        return main, []
    rising = unlike[0][np.argsort(light.measurement.voltage[unlike[0]])]
    return main, sorted({int(rising[rising.size // 3]), int(rising[-1])})


def fit_models(survey: Survey, vint: np.ndarray) -> dict[Model, JunctionFit]:
    """Fit both models to the contacted Vint of each point, with the shadows that the model of the cell has."""
    terminals, suns = survey.light.terminals, survey.light.measurement.suns
    conditions = terminals.current, suns, terminals.thermal_voltage, terminals.t_ratio
    return fit_both(terminals.voltage, vint, *conditions, (survey.cell.unlit, survey.open_share))


def _is_pin(survey: Survey, means: np.ndarray, voltages: Voltages) -> bool:
    """Choose the model from the ``means`` of the signal at the points that the survey saw."""
    terminals, offset = survey.light.terminals, voltages.offset
    vt, vint = terminals.thermal_voltage, np.full(terminals.voltage.size, np.nan)
    with np.errstate(all="ignore"):
        vint[list(survey.points)] = vt * np.log(means) + _common_offset(offset.at(offset.temperature_K), vt)
    fits = fit_models(survey, survey.cell.contacted_vint(terminals, vint))
    return bool(fits) and better_model(fits)[0] == "pin"


def _loads(survey: Survey, short: int, thermal_voltage: np.ndarray) -> list[Load]:
    measurement, terminals, cell = survey.light.measurement, survey.light.terminals, survey.cell
    photocurrent, series = survey.pixel_currents()
    generated = cell.generated(terminals) / survey.open_share
    shunted, constant = (
        generated - photocurrent,
        (1 - cell.following) * (measurement.suns / measurement.suns[short]) ** cell.ideality,
    )
    currents = 1e-3 * (series + shunted), 1e-3 * generated
    # The voltage offset counts the light of grains without contact, so the contacted ones read low by this much.
    vext = measurement.cell_voltage + thermal_voltage * np.log1p(-cell.uncontacted)
    columns = vext, *currents, thermal_voltage, 1e-3 * shunted, constant
    return [Load(*row) for row in np.transpose(columns).tolist()]


def _common_offset(offset: float | np.ndarray, vt: float) -> float:
    """The one offset for the mean signal that a per-pixel offset amounts to."""
    known = np.asarray(offset, float)[np.isfinite(offset)]
    return float(-vt * np.log(np.mean(np.exp(-known / vt))))


def _describe(context: Context, one_level: bool) -> None:
    findings = context.findings
    findings.assume(
        "rs_external and rs_internal treat each pixel as a cell of its own, with the ideality, photocurrent and shunt "
        "of the whole."
    )
    check_light(context.measurement, context.signal.illumination is not None, SPLIT_MAPS, findings)
    if one_level and context.measurement.settings.voltage.offset != "pixel":
        reason = "With one light level, uneven optics read as resistance in rs_external and rs_internal."
        findings.check("uneven-optics", "unchecked", reason, SPLIT_MAPS, "Add a voltage sweep in the dark.")


def _maps(
    context: Context, voltages: Voltages, pin: bool, short: int, key: list[int], anchored: bool
) -> dict[str, xr.DataArray]:
    survey, signal, vint = context.need(CELL).survey, context.signal, voltages.vint
    loads = _loads(survey, short, voltages.thermal_voltage)
    light, box = plane(relative_light(signal), vint), sample_box(signal)
    pixels = pin, survey.cell.ideality, loads[short], light, at(signal.rate, short), at(vint, short)
    frames = [(load, at(signal.rate, i), at(vint, i), at(signal.variance, i)) for i, load in enumerate(loads)]
    noise = {
        "short_variance": at(signal.variance, short),
        "common_variance": plane(voltages.common_variance, vint),
    }
    each = partial(step, _call, pixels=pixels)
    fit = each(method=Pixels.fit, frames=[frames[i] for i in key], anchored=anchored, **noise)
    fitted = Split(*map_planes("rs-external", fit, [np.float32] * 4, vint, box))
    each = partial(each, split=Split(*(plane(one, vint) for one in fitted)))
    steps = [each(method=Pixels.internal, load=load, rate=rate, vint=own) for load, rate, own, _ in frames]
    maps = {"rs_external": fitted.external, "rs_internal": map_points("rs-internal", steps, vint, within=box)}
    each = partial(each, method=Pixels.internal_sigma, **noise)
    steps = [
        each(load=load, internal=at(maps["rs_internal"], i), rate=rate, variance=variance)
        for i, (load, rate, _, variance) in enumerate(frames)
    ]
    if signal.noise_known:
        maps["rs_external_sigma"] = fitted.sigma
    else:
        context.findings.skipped["rs_external_sigma"] = NEEDS_GAIN
    return maps | sigma_map("rs_internal", steps, signal, context.findings)


def split_maps(
    context: Context, voltages: Voltages, level: np.ndarray
) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """Return the maps, and as reductions their model and mean ``rs_external``; or record why there are none."""
    survey = context.need(CELL).survey
    measurement, light = context.measurement, survey.light
    reason = single_cell_missing(measurement)
    short = next((p for p in light.shorts if p in level and measurement.current_density[p] > 0), None)
    main, others = ([], []) if short is None else _key_points(light, level, short)
    if reason or short is None or len(key := main + others) < 4 or not (survey.fit and survey.fit.diode):
        for name in (name + suffix for name in SPLIT_MAPS for suffix in ("", "_sigma")):
            context.findings.skipped[name] = (
                reason
                or "Needs a lit sweep of an unchanging cell from 0 V to open circuit, which fixes its ideality."
            )
        return {}, {}
    pin = _is_pin(survey, survey.fit.means, voltages)
    maps = _maps(context, voltages, pin, short, key, anchored=not others)
    _describe(context, one_level=not others)
    return maps, {"pin": pin, "rs_external": sample_mean(maps["rs_external"])}
