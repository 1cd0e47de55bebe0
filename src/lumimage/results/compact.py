"""Rounding away the bits of a map that lie far below its noise, so that the rest compresses."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from lumimage.compute.lazy import has_no_value, labelled
from lumimage.physics.blocks import row_blocks

_NOISE_STEPS = 8
"""A step is at most an eighth of the noise, and so adds under 0.07 % to it."""
_LARGEST_STEP = {"V": 2.0**-16, "eV": 2.0**-16}
"""Rounding to this step moves no value by more than 0.008 mV."""
_SIGMA_BITS = 5
_EXPONENT = np.uint32(0x7F800000)


def _restore_spoilt(rounded: np.ndarray, values: np.ndarray) -> None:
    """Put back the infinite values, and those that are finite only before rounding or only after it."""
    if (spoilt := (np.isfinite(rounded) != np.isfinite(values)) | np.isinf(values)).any():
        np.copyto(rounded, values, where=spoilt)


def round_below_noise(
    largest_step: float, values: np.ndarray, sigma: np.ndarray, scale: float = 1.0
) -> np.ndarray:
    """Round each value to a multiple of a power of two. One whose noise is 0 or unknown is kept as it is."""
    if has_no_value(values):
        return values
    flat, noise = values.reshape(-1), sigma.astype(np.float32, copy=False).reshape(-1)
    rounded = np.empty_like(flat)
    with np.errstate(all="ignore"):
        for block in row_blocks(flat.shape):
            step = (noise[block] * np.float32(scale / _NOISE_STEPS)).clip(0, largest_step)
            np.bitwise_and(step.view(np.uint32), _EXPONENT, out=step.view(np.uint32))
            part = np.rint(np.divide(flat[block], step, out=rounded[block]), out=rounded[block])
            part *= step
            _restore_spoilt(part, flat[block])
    return rounded.reshape(values.shape)


def round_sigma(sigma: np.ndarray) -> np.ndarray:
    """Round a noise map to within 1.6 %, which is closer than a noise model is known."""
    if has_no_value(sigma):
        return sigma
    flat, dropped = sigma.reshape(-1), 23 - _SIGMA_BITS
    rounded = np.empty_like(flat)
    for block in row_blocks(flat.shape):
        bits = np.add(
            flat[block].view(np.uint32), np.uint32(1 << dropped - 1), out=rounded[block].view(np.uint32)
        )
        bits &= ~np.uint32((1 << dropped) - 1)
        _restore_spoilt(rounded[block], flat[block])
    return rounded.reshape(sigma.shape)


class Rounding(NamedTuple):
    """How each chunk of a map is rounded, in the task that writes it."""

    function: Callable[..., np.ndarray]
    sigmas: tuple[xr.DataArray, ...] = ()
    """The function gets the same chunk of these too."""


def compacted(maps: xr.Dataset, noise: Mapping[str, xr.DataArray]) -> tuple[xr.Dataset, dict[str, Rounding]]:
    """Choose how to round each map, and say so in its attribute ``rounding``.

    ``noise`` has the sigma of maps that are saved without theirs. An estimated one is off by its ``factor``.
    """
    described, roundings = {}, {}
    for name in map(str, maps.data_vars):
        array, sigma = maps[name], maps.get(f"{name}_sigma", noise.get(name))
        if array.dtype != np.float32 or "rounding" in array.attrs:
            continue
        if name.endswith("_sigma"):
            roundings[name], words = Rounding(round_sigma), f"To {_SIGMA_BITS + 1} significant bits"
        elif sigma is not None and sigma.shape == array.shape:
            step = _LARGEST_STEP.get(array.units, float(np.finfo(np.float32).max))
            scale = sigma.attrs.get("factor")
            roundings[name] = Rounding(partial(round_below_noise, step, scale=scale or 1.0), (sigma,))
            words = f"By at most 1/{2 * _NOISE_STEPS} of each pixel's {'estimated ' if scale else ''}noise"
        else:
            words = "None, since its noise is not known"
        described[name] = labelled(array.data).assign_attrs(array.attrs, rounding=words)
    return maps.assign(described), roundings
