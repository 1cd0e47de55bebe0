"""Maps of the external series resistance, and of the internal one that depends on voltage.

A pixel's short-circuit image fixes its JB (or R0). With the internal drop taken out, what is left is
linear: ``Vj - Vext = Rext (JL - k S^(1/n))``. The model, n and JL come from a fit to the whole sample.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.compute.lazy import at, fold_points, map_points, plane
from lumimage.maps._planes import from_means, lazy_number, number
from lumimage.maps.contract import Context
from lumimage.maps.device._net_signal import Illumination, single_cell_missing
from lumimage.maps.voltage.vint import Voltages
from lumimage.physics import regression
from lumimage.physics.device.junction_fit import better_model, fit_both, pn_internal_drop

_NAMES = ("rs_external", "rs_internal")
_CURRENT_SHARES = (0.95, 0.8, 0.5, 0.0, -np.inf)
_MOST_STRANDED = 0.7
"""Where short-circuit luminescence is a larger share of the signal, subtracting it leaves mostly noise."""


@dataclass(frozen=True)
class _Point:
    """Currents are in A/cm². The steps' first blocks are the three numbers of ``_sample_model``."""

    vext: float
    current: float
    suns: float
    vt: float

    def add(
        self, short: "_Point", anchored: bool, state: np.ndarray | None, *blocks: np.ndarray
    ) -> np.ndarray:
        pin, ideality, per_sun = map(number, blocks[:3])
        add = partial(self._add_block, short, pin, ideality, per_sun)
        return regression.updated(
            state, partial(regression.empty_state, 2, anchored=anchored), add, *blocks[3:]
        )

    def _add_block(
        self,
        short: "_Point",
        pin: float,
        ideality: float,
        per_sun: float,
        state: np.ndarray,
        *images: np.ndarray,
    ) -> None:
        short_rate, short_vint, rate, vint, variance = images
        stranded = short_rate / rate * (self.current / short.current)
        light = np.full_like(rate, per_sun * self.suns)
        if pin:
            light -= stranded * short.current
            drop = np.nan_to_num(short_vint - short.vext) * stranded
        else:
            drop = pn_internal_drop(np.float32(1), stranded, self.vt)
        variables = (light, rate ** (1 / ideality), vint - self.vext - drop)
        weight = (rate * (1 - stranded) / self.vt) ** 2 / variance
        usable = np.isfinite(sum(variables) + weight) & (stranded < _MOST_STRANDED)
        regression.add_observation(
            state, np.where(usable, weight, 0), [np.where(usable, v, 0) for v in variables]
        )

    def internal(self, short: "_Point", *blocks: np.ndarray) -> np.ndarray:
        pin, ideality, per_sun = map(number, blocks[:3])
        short_rate, short_vint, rate, vint, external, recombining = blocks[3:]
        ratio = np.where(np.isfinite(vint + short_vint), short_rate / rate, np.nan)
        jsc = per_sun * short.suns - recombining * short_rate ** (1 / ideality)
        if pin:
            return ((short_vint - short.vext) / jsc - external) * ratio
        current = per_sun * self.suns - recombining * rate ** (1 / ideality)
        current[current == 0] = 1e-12
        stranded = ratio * current / jsc
        direct = pn_internal_drop(np.float32(1), stranded, self.vt) / current
        return np.where(stranded >= _MOST_STRANDED, (vint - self.vext) / current - external, direct)


def _external_block(state: np.ndarray) -> list[np.ndarray]:
    """Rext and k."""
    fit = regression.solve(state, 2)
    external, recombining = fit.slopes[0], -fit.slopes[1] / fit.slopes[0]
    sound = (fit.spare >= 0) & (fit.independence > 1e-4) & (external > 0) & (recombining > 0)
    return [np.where(sound & np.isfinite(external), values, np.nan) for values in (external, recombining)]


def _external(state: np.ndarray) -> list[np.ndarray]:
    return list(regression.by_blocks(_external_block, state))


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


def _sample_model(terminals: np.ndarray, offset: float, vt: float, means: np.ndarray) -> list[float]:
    """1 for the pin model or 0 for pn; the ideality; JL at one sun in A/cm²."""
    fits = fit_both(terminals[0], vt * np.log(means) + offset, terminals[1], terminals[2], vt)
    if not fits:
        return [0.0, np.nan, np.nan]
    junction = fits[better_model(fits)[0]].junction
    return [junction.model == "pin", junction.ideality, 1e-3 * junction.j_light]


def _common_offset(offset: float | np.ndarray, vt: float) -> float:
    """The one offset for the mean signal that a per-pixel offset amounts to."""
    known = np.asarray(offset, float)[np.isfinite(offset)]
    return float(-vt * np.log(np.mean(np.exp(-known / vt))))


def split_maps(
    context: Context, voltages: Voltages, level: np.ndarray, vt: float
) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """The maps, and under "pin" which model they follow. Where there are none, the reason is recorded."""
    measurement, signal, vint = context.measurement, context.signal, voltages.vint
    light, reason = Illumination(measurement), single_cell_missing(measurement)
    short = next((p for p in light.shorts if p in level and measurement.current_density[p] > 0), None)
    main, others = ([], []) if short is None else _key_points(light, level, short)
    if reason or short is None or len(main + others) < 4:
        reason = reason or "Needs a lit sweep from 0 V to open circuit."
        context.findings.skipped.update(dict.fromkeys(_NAMES, reason))
        return {}, {}
    key, terminals = (
        main + others,
        np.array([measurement.cell_voltage, measurement.current_density, measurement.suns]),
    )
    offset = voltages.offset.volts if voltages.offset.per_pixel is None else voltages.offset.per_pixel
    fit = partial(_sample_model, terminals[:, key], _common_offset(offset, vt), vt)
    model = from_means(fit, signal.mean, key, (3,))
    common = [*(lazy_number(model[i], vint) for i in range(3)), at(signal.rate, short), at(vint, short)]
    points = [_Point(vext, 1e-3 * current, suns, vt) for vext, current, suns in terminals.T.tolist()]
    inputs = [[*common, at(signal.rate, i), at(vint, i)] for i in range(len(points))]
    steps = [
        (partial(points[i].add, points[short], not others), [*inputs[i], at(signal.variance, i)]) for i in key
    ]
    fitted = fold_points("rs-external", steps, _external, [np.float32] * 2, vint)
    found = [plane(values, vint) for values in fitted]
    parts = [(partial(point.internal, points[short]), [*inputs[i], *found]) for i, point in enumerate(points)]
    context.findings.assume(
        "rs_external and rs_internal treat each pixel as a cell of its own, with the sample's ideality and JL."
        + ("" if others else " With one light level, they take the optics as uniform, as vint does.")
    )
    return dict(zip(_NAMES, (fitted[0], map_points("rs-internal", parts, vint)), strict=True)), {
        "pin": model[0]
    }
