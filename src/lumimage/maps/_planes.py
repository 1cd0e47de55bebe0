"""Small aids for analyses that make (y, x) maps from a few points, or feed a lazy number into a map."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.compute.lazy import fold_points, from_tasks, plane, unique_name


def _only_step(function: Callable[..., Any], _: None, *blocks: np.ndarray) -> Any:
    return function(*blocks)


def map_planes(
    purpose: str,
    function: Callable[..., Any],
    inputs: Sequence[Any],
    dtypes: Sequence[Any],
    like: xr.DataArray,
) -> list[xr.DataArray]:
    """One (y, x) map per dtype from ``function(*blocks)``. The inputs come from ``at`` or ``plane``."""
    return fold_points(purpose, [(partial(_only_step, function), inputs)], tuple, dtypes, like)


def lazy_number(value: da.Array, like: xr.DataArray) -> tuple[da.Array, tuple[int, ...]]:
    """A number that is not computed yet, as an input of steps. ``number`` reads it from its block."""
    return plane(da.broadcast_to(value, like.shape[-2:], chunks=like.data.chunks[-2:]), like)


def number(block: np.ndarray) -> float:
    return float(block[0, 0])


def _one(function: Callable[..., Any], *values: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(function(*values), float)


def from_means(
    function: Callable[..., Any], means: da.Array, points: Sequence[int], shape: tuple[int, ...] = ()
) -> da.Array:
    """``function`` of the sample's mean signal at those points, lazily. Only their frames wait for it."""
    name, chosen = unique_name("from-means"), da.stack([means[int(point)] for point in points]).rechunk(-1)
    tasks = {(name, *(0 for _ in shape)): (partial(_one, function), (chosen.name, 0))}
    return from_tasks(name, tasks, tuple((size,) for size in shape), float, [chosen])
