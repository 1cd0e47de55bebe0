"""Maps of the external series resistance, and of the internal one that depends on voltage.

The model, n and JL come from a fit to the whole sample at a few key points.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.compute.lazy import at, fold_points, map_points, plane, sample_mean
from lumimage.maps._conditions import check_light
from lumimage.maps._planes import NEEDS_GAIN, from_means, lazy_numbers, map_planes, number, sigma_map
from lumimage.maps.contract import Context
from lumimage.maps.device._net_signal import Illumination, relative_light, single_cell_missing
from lumimage.maps.voltage.vint import Voltages
from lumimage.physics import regression
from lumimage.physics.blocks import row_blocks
from lumimage.physics.device.junction_fit import better_model, fit_both
from lumimage.physics.device.rs_split import Load, Pixels, external_from_state

SPLIT_MAPS = ("rs_external", "rs_internal")
_CURRENT_SHARES = (0.95, 0.8, 0.5, 0.0, -np.inf)
_SHARED = 6
"""The steps' first blocks: three numbers of ``_sample_model``, the light, and rate and vint at short circuit."""


def _pixels(short: Load, blocks: Sequence[np.ndarray], rows: slice = slice(None)) -> Pixels:
    pin, ideality, per_sun = map(number, blocks[:3])
    light, rate, vint = (block[rows] for block in blocks[3:_SHARED])
    return Pixels(bool(pin), ideality, per_sun, short, light, rate, vint)


def _add(
    short: Load, load: Load, anchored: bool, state: np.ndarray | None, *blocks: np.ndarray
) -> np.ndarray:
    def add(part: np.ndarray, *images: np.ndarray) -> None:
        seen = _pixels(short, (*blocks[:3], *images)).observe(load, *images[3:])
        regression.add_observation(part, seen.weight, seen.variables)

    return regression.updated(state, partial(regression.empty_state, 2, anchored=anchored), add, *blocks[3:])


def _external(state: np.ndarray) -> list[np.ndarray]:
    return list(regression.by_blocks(external_from_state, state))


def _external_sigma(short: Load, loads: list[Load], anchored: bool, *blocks: np.ndarray) -> list[np.ndarray]:
    """After the shared blocks: the short circuit's variance, the common one, and three images of each load."""
    sigma = np.empty_like(blocks[_SHARED])
    for rows in row_blocks(sigma.shape):
        short_variance, common, *images = (block[rows] for block in blocks[_SHARED:])
        frames = zip(loads, images[::3], images[1::3], images[2::3], strict=True)
        sigma[rows] = _pixels(short, blocks, rows).external_sigma(
            list(frames), short_variance, common, anchored
        )
    return [sigma]


def _internal(short: Load, load: Load, *blocks: np.ndarray) -> np.ndarray:
    return _pixels(short, blocks).internal(load, *blocks[_SHARED:])


def _internal_sigma(short: Load, load: Load, *blocks: np.ndarray) -> np.ndarray:
    return _pixels(short, blocks).internal_sigma(load, *blocks[_SHARED:])


def _key_points(light: Illumination, level: np.ndarray, short: int) -> tuple[list[int], list[int]]:
    """A few points of the main sweep, and of the light level least like it. All others wait for these."""
    current, suns = light.measurement.current_density, light.measurement.suns
    wanted = np.maximum(np.array(_CURRENT_SHARES) * current[short], current[level].min())
    main = sorted({short, *level[abs(wanted[:, None] - current[level]).argmin(axis=1)].tolist()})
    logged = [other[np.isfinite(current[other])] for other in light.levels]
    unlike = [other for other in logged if other.size and abs(suns[other[0]] / suns[short] - 1) > 0.3]
    if not unlike:
        return main, []
    rising = unlike[0][np.argsort(light.measurement.voltage[unlike[0]])]
    return main, sorted({int(rising[rising.size // 3]), int(rising[-1])})


def _sample_model(conditions: np.ndarray, offset: float, vt: float, means: np.ndarray) -> list[float]:
    """1 for the pin model or 0 for pn; the ideality; JL at one sun in A/cm²."""
    vext, current, suns, warmth = conditions
    fits = fit_both(vext, vt * np.log(means) + offset, current, suns, vt, warmth)
    if not fits:
        return [0.0, np.nan, np.nan]
    junction = fits[better_model(fits)[0]].junction
    return [junction.model == "pin", junction.ideality, 1e-3 * junction.j_light]


def _common_offset(offset: float | np.ndarray, vt: float) -> float:
    """The one offset for the mean signal that a per-pixel offset amounts to."""
    known = np.asarray(offset, float)[np.isfinite(offset)]
    return float(-vt * np.log(np.mean(np.exp(-known / vt))))


def _describe(context: Context, one_level: bool) -> None:
    findings = context.findings
    findings.assume(
        "rs_external and rs_internal treat each pixel as a cell of its own, with the sample's ideality and JL."
    )
    check_light(context.measurement, context.signal.illumination is not None, SPLIT_MAPS, findings)
    if one_level and context.measurement.settings.voltage.offset != "pixel":
        reason = "With one light level, uneven optics read as resistance in rs_external and rs_internal."
        findings.check("uneven-optics", "unchecked", reason, SPLIT_MAPS, "Add a voltage sweep in the dark.")


def _maps(
    context: Context, voltages: Voltages, model: list[Any], short: int, key: list[int], anchored: bool
) -> dict[str, xr.DataArray]:
    measurement, signal, vint = context.measurement, context.signal, voltages.vint
    columns = measurement.cell_voltage, 1e-3 * measurement.current_density, measurement.suns
    loads = [Load(*map(float, row)) for row in zip(*columns, voltages.thermal_voltage, strict=True)]
    shared = [*model, plane(relative_light(signal), vint), at(signal.rate, short), at(vint, short)]
    images = [[at(signal.rate, i), at(vint, i), at(signal.variance, i)] for i in range(len(loads))]
    steps = [(partial(_add, loads[short], loads[i], anchored), [*shared, *images[i]]) for i in key]
    fitted = fold_points("rs-external", steps, _external, [np.float32] * 2, vint)
    found = [plane(values, vint) for values in fitted]
    steps = [
        (partial(_internal, loads[short], load), [*shared, *images[i][:2], *found])
        for i, load in enumerate(loads)
    ]
    maps = {"rs_external": fitted[0], "rs_internal": map_points("rs-internal", steps, vint)}
    noise = [at(signal.variance, short), plane(voltages.common_variance, vint)]
    sigma = partial(_external_sigma, loads[short], [loads[i] for i in key], anchored)
    inputs = [*shared, *noise, *(block for i in key for block in images[i])]
    (external,) = map_planes("rs-external-sigma", (sigma, inputs), [np.float32], vint)
    known = [*found, plane(external, vint), *noise]
    steps = [
        (
            partial(_internal_sigma, loads[short], load),
            [*shared, at(maps["rs_internal"], i), *images[i][::2], *known],
        )
        for i, load in enumerate(loads)
    ]
    if signal.noise_known:
        maps["rs_external_sigma"] = external
    else:
        context.findings.skipped["rs_external_sigma"] = NEEDS_GAIN
    return maps | sigma_map("rs_internal", steps, signal, context.findings)


def split_maps(
    context: Context, voltages: Voltages, light: Illumination, level: np.ndarray
) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """The maps; and as reductions, which model they follow and the mean of ``rs_external``.

    Where there are no maps, the reason is recorded.
    """
    measurement, terminals, reason = (
        context.measurement,
        light.terminals,
        single_cell_missing(context.measurement),
    )
    short = next((p for p in light.shorts if p in level and measurement.current_density[p] > 0), None)
    main, others = ([], []) if short is None else _key_points(light, level, short)
    if reason or short is None or len(key := main + others) < 4:
        names = [name + suffix for name in SPLIT_MAPS for suffix in ("", "_sigma")]
        context.findings.skipped.update(
            dict.fromkeys(names, reason or "Needs a lit sweep from 0 V to open circuit.")
        )
        return {}, {}
    conditions = np.array([terminals.voltage, terminals.current, measurement.suns, terminals.warmth])[:, key]
    offset, vt = voltages.offset.at(voltages.offset.temperature_K), terminals.thermal_voltage
    fit = partial(_sample_model, conditions, _common_offset(offset, vt), vt)
    model = from_means(fit, context.signal.mean, key, (3,))
    maps = _maps(context, voltages, lazy_numbers(model, voltages.vint), short, key, anchored=not others)
    _describe(context, one_level=not others)
    return maps, {"pin": model[0], "rs_external": sample_mean(maps["rs_external"])}
