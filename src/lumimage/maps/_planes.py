"""Small aids for analyses that make (y, x) maps from a few points, or feed a lazy number into a map."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.boxed import Box
from lumimage.compute.lazy import Lazy, Step, at, fold_points, from_tasks, map_points, unique_name
from lumimage.model.findings import Findings
from lumimage.physics.images import bounding_box

NEEDS_GAIN = (
    "Needs the camera's gain: set camera.gain_e_per_count, or repeat a flat or the open-circuit frame."
)


class Frame(NamedTuple):
    """One point's signal in counts per second and its variance, as one input of a step."""

    rate: Any
    variance: Any


def frame(signal: Signal, point: int) -> Frame:
    return Frame(at(signal.rate, point), at(signal.variance, point))


def sample_box(signal: Signal) -> Box:
    """Give the box beyond which the signal has no value."""
    return bounding_box(signal.mask)


def _without_state(call: Callable[..., Any], blocks: list[np.ndarray], _state: None) -> Any:
    return call(blocks)


def map_planes(
    purpose: str, only: Step, dtypes: Sequence[Any], like: xr.DataArray, within: Box | None = None
) -> list[xr.DataArray]:
    """Make one (y, x) map per dtype from a single step, whose function returns that many blocks."""
    return fold_points(
        purpose, [Step(partial(_without_state, only.call), only.inputs)], tuple, dtypes, like, within=within
    )


def lazy_number(value: da.Array, like: xr.DataArray) -> Lazy:
    """Make an uncomputed number an input of steps. ``number`` reads it from its block."""
    name, value, bands = unique_name("number"), value[np.newaxis], len(like.data.chunks[-2])
    tasks = {(name, 0, band, 0): (partial(np.full, (1, 1, 1)), (value.name, 0)) for band in range(bands)}
    return Lazy(from_tasks(name, tasks, ((1,), (1,) * bands, (1,)), float, [value]), (0,))


def number(block: np.ndarray) -> float:
    return float(block[0, 0])


def sigma_map(
    name: str, steps: Sequence[Step | None], signal: Signal, findings: Findings
) -> dict[str, xr.DataArray]:
    """Make the (point, y, x) map ``<name>_sigma``, or record the reason and make a stand-in that is never shown."""
    if not signal.noise_known:
        findings.skipped[f"{name}_sigma"] = NEEDS_GAIN
    return {
        sigma_name(name, signal): map_points(f"{name}-sigma", steps, signal.rate, within=sample_box(signal))
    }


def sigma_name(name: str, signal: Signal) -> str:
    """Name a map's noise. Without the gain it is that of one electron per count, and serves only for rounding."""
    return f"{name}_sigma" if signal.noise_known else f"{name}_stand_in_sigma"
