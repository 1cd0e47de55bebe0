"""Maps of the external series resistance, and of the internal one that depends on voltage.

A pixel's short-circuit image fixes its JB (or R0), so the split needs no per-pixel model fit.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.lazy import at, fold_points, map_points, plane
from lumimage.maps.contract import Context, Output
from lumimage.maps.net_signal import Illumination, single_cell_missing
from lumimage.maps.planes import from_means, lazy_number, number
from lumimage.measurement import Measurement
from lumimage.physics import regression
from lumimage.physics.junction_fit import better_model, fit_both, pn_internal_drop

_NAMES = ("rs_external", "rs_external_sigma", "rs_internal")
_CURRENT_SHARES = (0.95, 0.8, 0.5, 0.0, -np.inf)
_MOST_STRANDED = 0.5
"""Where short-circuit luminescence is a larger share of the signal, subtracting it leaves mostly noise."""


@dataclass(frozen=True)
class _Point:
    """Its steps take the model (1 for pin), then rate and Vint at short circuit, then rate and Vint here."""

    vext: float
    current: float
    """In A/cm², like ``jsc``."""
    short_vext: float
    jsc: float
    vt: float

    def add(self, state: np.ndarray | None, pin: np.ndarray, *images: np.ndarray) -> np.ndarray:
        add = partial(self._add_block, bool(number(pin)))
        return regression.updated(state, partial(regression.empty_state, 1), add, *images)

    def _add_block(self, pin: bool, state: np.ndarray, *images: np.ndarray) -> None:
        short_rate, short_vint, rate, vint, variance = images
        ratio = short_rate / rate
        stranded = ratio * (self.current / self.jsc)
        if pin:
            term = self.current * (1 - ratio)
            drop = np.nan_to_num(short_vint - self.short_vext) * stranded
        else:
            term, drop = np.full_like(rate, self.current), pn_internal_drop(np.float32(1), stranded, self.vt)
        response, weight = vint - self.vext - drop, (rate * (1 - stranded) / self.vt) ** 2 / variance
        usable = np.isfinite(response + weight) & (stranded < _MOST_STRANDED)
        regression.add_observation(
            state, np.where(usable, weight, 0), [np.where(usable, v, 0) for v in (term, response)]
        )

    def internal(self, pin: np.ndarray, *images: np.ndarray) -> np.ndarray:
        short_rate, short_vint, rate, vint, external = images
        ratio = np.where(np.isfinite(vint + short_vint), short_rate / rate, np.nan)
        if number(pin):
            return ((short_vint - self.short_vext) / self.jsc - external) * ratio
        if self.current == 0:
            return self.vt * ratio / self.jsc
        stranded = ratio * (self.current / self.jsc)
        direct = pn_internal_drop(np.float32(1), stranded, self.vt) / self.current
        return np.where(stranded >= _MOST_STRANDED, (vint - self.vext) / self.current - external, direct)


def _external_block(noise_known: bool, state: np.ndarray) -> list[np.ndarray]:
    fit = regression.solve(state, 1)
    sigma = np.sqrt(fit.variance([1.0]) * fit.error_scale(noise_known))
    return [
        np.where((fit.spare >= 0) & np.isfinite(fit.slopes[0]), values, np.nan)
        for values in (fit.slopes[0], sigma)
    ]


def _external(noise_known: bool, state: np.ndarray) -> list[np.ndarray]:
    return list(regression.by_blocks(partial(_external_block, noise_known), state))


def _key_points(measurement: Measurement, level: np.ndarray, short: int) -> list[int]:
    """A few points spread over the curves. All others wait for these, so their number must not grow."""
    current = measurement.current_density
    wanted = np.maximum(np.array(_CURRENT_SHARES) * current[short], current[level].min())
    lit = level[abs(wanted[:, None] - current[level]).argmin(axis=1)]
    dark = np.flatnonzero((measurement.suns == 0) & (current < 0) & (measurement.voltage > 0))
    strongest = [
        dark[abs(current[dark] - share * current[dark].min()).argmin()] for share in (0.2, 1) if dark.size
    ]
    return sorted({short, *map(int, (*lit, *strongest))})


def _is_pin(terminals: np.ndarray, offset: float, vt: float, means: np.ndarray) -> float:
    fits = fit_both(terminals[0], vt * np.log(means) + offset, terminals[1], terminals[2], vt)
    return float(bool(fits) and better_model(fits)[0] == "pin")


def _common_offset(offset: float | np.ndarray, vt: float) -> float:
    """The one offset for the mean signal that a per-pixel offset amounts to."""
    known = np.asarray(offset, float)[np.isfinite(offset)]
    return float(-vt * np.log(np.mean(np.exp(-known / vt))))


def split_maps(
    context: Context, voltages: Output, level: np.ndarray, vt: float
) -> tuple[dict[str, xr.DataArray], dict[str, Any]]:
    """The maps, and under "pin" which model they follow. Where there are none, the reason is recorded."""
    measurement, signal, vint = context.measurement, context.signal, voltages.maps["vint"]
    short = next((point for point in Illumination(measurement).shorts if point in level), None)
    current, vext = 1e-3 * measurement.current_density, measurement.cell_voltage
    reason = single_cell_missing(measurement)
    if reason or short is None or not current[short] > 0:
        context.findings.skipped.update(
            dict.fromkeys(_NAMES, reason or "Needs a frame at 0 V in the lit sweep.")
        )
        return {}, {}
    key = _key_points(measurement, level, short)
    terminals = np.array([vext, measurement.current_density, measurement.suns])[:, key]
    pin = from_means(
        partial(_is_pin, terminals, _common_offset(voltages.shared["offset"], vt), vt), signal.mean, key
    )
    common = [lazy_number(pin, vint), at(signal.rate, short), at(vint, short)]
    points = [
        _Point(float(v), float(j), float(vext[short]), float(current[short]), vt)
        for v, j in zip(vext, current, strict=True)
    ]
    inputs = [[*common, at(signal.rate, i), at(vint, i)] for i in range(vext.size)]
    steps = [(points[i].add, [*inputs[i], at(signal.variance, i)]) for i in key if i != short]
    external, sigma = fold_points(
        "rs-external", steps, partial(_external, signal.noise_known), [np.float32] * 2, vint
    )
    found = plane(external, vint)
    parts = [
        (point.internal, [*inputs[i], found]) if np.isfinite(current[i] + vext[i]) else None
        for i, point in enumerate(points)
    ]
    context.findings.assume(
        "rs_external and rs_internal take each pixel's internal resistance from its short-circuit luminescence. "
        "Like rs, they divide by the terminal current density."
    )
    return dict(zip(_NAMES, (external, sigma, map_points("rs-internal", parts, vint)), strict=True)), {
        "pin": pin
    }
