"""Small aids for analyses that make (y, x) maps from a few points, or feed a lazy number into a map."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import Lazy, Step, at, fold_points, from_tasks, map_points, unique_name
from lumimage.model.findings import Findings

NEEDS_GAIN = (
    "Needs the camera's gain: set camera.gain_e_per_count, or repeat a flat or the open-circuit frame."
)


class Frame(NamedTuple):
    """One point's signal in counts per second and its variance, as one input of a step."""

    rate: Any
    variance: Any


def frame(signal: Signal, point: int) -> Frame:
    return Frame(at(signal.rate, point), at(signal.variance, point))


def _without_state(call: Callable[..., Any], blocks: list[np.ndarray], _state: None) -> Any:
    return call(blocks)


def map_planes(purpose: str, only: Step, dtypes: Sequence[Any], like: xr.DataArray) -> list[xr.DataArray]:
    """Make one (y, x) map per dtype from a single step, whose function returns that many blocks."""
    return fold_points(purpose, [Step(partial(_without_state, only.call), only.inputs)], tuple, dtypes, like)


def lazy_numbers(values: da.Array, like: xr.DataArray) -> list[Lazy]:
    """Make each of some uncomputed numbers an input of steps. ``number`` reads one from its block."""
    name, values, bands = unique_name("numbers"), values.rechunk(1, method="tasks"), len(like.data.chunks[-2])
    count, as_block = values.shape[0], partial(np.full, (1, 1, 1))
    tasks = {(name, i, band, 0): (as_block, (values.name, i)) for i in range(count) for band in range(bands)}
    array = from_tasks(name, tasks, ((1,) * count, (1,) * bands, (1,)), float, [values])
    return [Lazy(array, (i,)) for i in range(count)]


def lazy_number(value: da.Array, like: xr.DataArray) -> Lazy:
    """Make one uncomputed number an input of steps."""
    return lazy_numbers(value[np.newaxis], like)[0]


def number(block: np.ndarray) -> float:
    return float(block[0, 0])


def _quietly(function: Callable[..., Any], *values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(function(*values), float)


def from_small(function: Callable[..., Any], array: da.Array, shape: tuple[int, ...] = ()) -> da.Array:
    """Apply ``function`` lazily to the whole of a small array. It returns numbers of that ``shape``."""
    name, whole = unique_name("from-small"), array.rechunk(-1, method="tasks")
    tasks = {(name, *(0 for _ in shape)): (partial(_quietly, function), (whole.name, *(0,) * whole.ndim))}
    return from_tasks(name, tasks, tuple((size,) for size in shape), float, [whole])


def from_means(
    function: Callable[..., Any], means: da.Array, points: Sequence[int], shape: tuple[int, ...] = ()
) -> da.Array:
    """Apply ``function`` lazily to the sample's mean signal at those points, reading no other frame."""
    return from_small(function, da.stack([means[int(point)] for point in points]), shape)


def sigma_map(
    name: str, steps: Sequence[Step | None], signal: Signal, findings: Findings
) -> dict[str, xr.DataArray]:
    """The (point, y, x) map ``<name>_sigma``; or no map, and the reason, if the noise is unknown."""
    if signal.noise_known:
        return {f"{name}_sigma": map_points(f"{name}-sigma", steps, signal.rate)}
    findings.skipped[f"{name}_sigma"] = NEEDS_GAIN
    return {}
