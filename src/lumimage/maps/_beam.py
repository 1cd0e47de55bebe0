"""Uneven excitation: each pixel's light, the sample at a spot's centre, and the check where it is unknown."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import at, plane, reduce_points, sample_mean, step
from lumimage.maps._absorber import pointwise
from lumimage.maps._excitation import main_point, missing_for_light
from lumimage.maps._mean_signal import mean_reductions, mean_signal
from lumimage.maps.contract import Context
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.beam import beam_in_glow, centre_weights
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.images import bin_mean
from lumimage.physics.uncertainty import NOISE, Estimate

UNEVEN_LIGHT = "uneven-light"
_LIT_MAPS = (
    *("ere", "voc_sq", "voc_rad", "loss_nonradiative", "loss_interface"),
    *("doping", "implied_fill_factor", "implied_efficiency"),
)
_CURE = 'Show how the light falls: set sample.illumination = "laser", or take an illumination frame.'
_DIMMEST = 0.02
"""Under this share of the stated light, neither the beam's profile nor the neglect of diffusion holds."""
_THUMBNAIL = 32  # The luminescence is binned to at most this many pixels a side, which evens out noise.
_SPOT, _EVEN = 0.85, 1.15  # Light that differs by under 15 % moves the voltage limits by under 4 mV.


def _lit(light: Any, flags: np.ndarray) -> np.ndarray:
    return np.broadcast_to(np.float32(np.where(light > _DIMMEST, light, np.nan)), flags.shape)


def local_light(signal: Signal) -> xr.DataArray:
    """Return the factor on each point's light at each pixel, as a (point, y, x) map."""
    light = (
        [1.0] * len(signal.rate) if signal.illumination is None else plane(signal.illumination, signal.rate)
    )
    return pointwise("light", _lit, light=light, flags=signal.flags)


def _weighted(power: int, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.where(weights > 0, values * weights**power, np.nan)


def spot_weights(context: Context) -> np.ndarray | None:
    """Under a laser spot, the (y, x) weights that give the sample's mean at its centre."""
    signal = context.signal
    if signal.illumination is None or context.measurement.settings.sample.illumination != "laser":
        return None
    return centre_weights(signal.illumination, signal.mask)


def at_centre(context: Context) -> Signal:
    """Under a laser spot, the signal at its centre, scaled to the light there and NaN elsewhere. Else all of it."""
    signal = context.signal
    if (centre := spot_weights(context)) is None:
        return signal
    weights = plane(centre, signal.rate)
    rate = pointwise("centre", partial(_weighted, 1), values=signal.rate, weights=weights)
    variance = pointwise("centre", partial(_weighted, 2), values=signal.variance, weights=weights)
    return replace(signal, rate=rate, variance=variance, mean=sample_mean(rate), mean_variance=None)


def sample_reductions(context: Context) -> dict[str, Any]:
    """Add these to an output's reductions, so that its ``finish`` can call ``sample_signal``."""
    return {**mean_reductions(at_centre(context)), "whole_mean": context.signal.mean}


def sample_signal(values: Mapping[str, Any], findings: Findings) -> Estimate:
    """The signal that the sample's figures rest on. The rig's faults are the same share of it as of the whole."""
    mean = mean_signal(values, findings)
    with np.errstate(all="ignore"):
        scale = np.nan_to_num(mean.value / values["whole_mean"], nan=1.0, posinf=1.0, neginf=1.0)
    shifts = {name: shift * (1 if name.startswith(NOISE) else scale) for name, shift in mean.shifts.items()}
    return Estimate(mean.value, shifts)


def glow_reductions(context: Context) -> dict[str, Any]:
    """Give ``check_light`` a small picture of the luminescence, if nothing else shows how the light falls."""
    measurement, signal = context.measurement, context.signal
    if signal.illumination is not None or measurement.settings.sample.illumination != "auto":
        return {}
    point = main_point(measurement, np.zeros(len(measurement.points)))
    rows, columns = (-(-size // _THUMBNAIL) for size in signal.mask.shape)
    shape = -(-signal.mask.shape[0] // rows), -(-signal.mask.shape[1] // columns)
    # Rows are binned only once the blocks are joined, since a bin may span two blocks.
    steps = [step(bin_mean, image=at(signal.rate, point), factor=(1, columns))]
    return {"glow": reduce_points("glow", steps, partial(bin_mean, factor=(rows, 1)), shape)}


def check_light(measurement: Measurement, values: Mapping[str, Any], findings: Findings) -> None:
    if missing_for_light(measurement) or measurement.settings.sample.tandem:
        return
    record = partial(findings.check, UNEVEN_LIGHT, maps=_LIT_MAPS, cure=_CURE)
    if measurement.shape == (1, 1):
        return record("sound", "There is one spectrum, and the light level is stated for its place.")
    if "glow" not in values:
        is_even = measurement.settings.sample.illumination == "even"
        return record(
            "sound", "The light is stated to be even." if is_even else "Each pixel has its own light level."
        )
    glow = values["glow"][0]
    if (share := beam_in_glow(glow)) < _SPOT:
        optics = "" if measurement.frames_of("flat") or measurement.frames_of("lamp") else " or vignetting"
        return findings.warn(
            UNEVEN_LIGHT,
            f"The luminescence falls off from one summit as under a laser spot{optics}: half of the sample glows with "
            f"under {share:.0%} of it. If so, ere and doping read that much too low there, and the voltage limits "
            f"{-1e3 * thermal_voltage(measurement.temperature.mean()) * np.log(share):.0f} mV too high. {_CURE} "
            'If the light is even, set sample.illumination = "even".',
            _LIT_MAPS,
            _CURE,
        )
    low, high = np.percentile(glow[np.isfinite(glow)], [5, 95]) if np.isfinite(glow).any() else (0, 0)
    if high < _EVEN * low:
        return record("sound", "The luminescence is even within 15 %, and so is the light.")
    return record(
        "unchecked", "The light is taken as even; the structure in the luminescence could be the light's."
    )
