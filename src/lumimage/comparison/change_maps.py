"""The lazy maps of a comparison. One task lays one point of one map on its partner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.comparison.laying import LOGARITHMS, PICTURES, Laid, is_dark
from lumimage.comparison.resampling import noise_from_scatter, without_background
from lumimage.comparison.sides import Sides
from lumimage.compute.lazy import from_tasks, unique_name
from lumimage.maps.contract import MapInfo
from lumimage.model.flags import Flag

BEYOND_NOISE = 2.0
"""In standard deviations."""
COUNTS = ("pixels", "risen", "fallen", "median")
_MEDIAN_PIXELS = 100_000


_IN_STEP = 2
"""How far the numbers of two partners may differ for both sides to be read in one sweep."""
Planes = Sequence[np.ndarray]


@dataclass(frozen=True)
class _Recipe:
    """How one point of a map follows from the light. A lens blurs the light, so that is what is interpolated."""

    steps: tuple[float, float] | None
    """For each side, by how much the map changes when the light grows e-fold; None if it is no logarithm."""
    is_light: bool
    correction: float
    """Added to the second side."""


def _on_grid(
    recipe: _Recipe,
    laid: Laid,
    side: int,
    flags: np.ndarray,
    values: np.ndarray,
    sigma: np.ndarray | None = None,
) -> tuple[np.ndarray, Any, float, Any]:
    """What is interpolated, its variance, the map's mean, and where the pixels lie below the noise.

    Any map is taken relative to its mean, since squares of fluxes and of saturation currents lie beyond float32.
    """
    noise = np.full_like(values, noise_from_scatter(values)) if sigma is None else sigma
    known, step = np.isfinite(values), np.float32(recipe.steps[side]) if recipe.steps else None
    total = np.sum(values if step else abs(values), where=known, dtype=float)
    mean = np.float32(total / max(int(known.sum()), 1)) or np.float32(1)
    scaled = np.exp((values - mean) / step) if step else values / mean
    variance, dark = (
        np.square(noise * scaled / step if step else noise / mean),
        is_dark(flags) & recipe.is_light,
    )
    moved, variance = laid.overlay.laid(
        side, np.where(dark, np.float32(0), scaled), laid.outside[side], variance
    )
    return moved, variance, float(mean), laid.overlay.flags(side, dark) if dark.any() else False


def _with_sigma(recipe: _Recipe, laid: Laid, before: Planes, after: Planes) -> tuple[np.ndarray, ...]:
    """Both sides in the map's unit, and the sigma of their difference."""
    moved, variances, means, darks = zip(
        *(_on_grid(recipe, laid, n, *one) for n, one in enumerate((before, after))), strict=True
    )
    misfit = laid.overlay.error_variance(moved[0] + 0 * moved[1], moved[1] + 0 * moved[0])
    moved = tuple(np.where(dark, np.float32(np.nan), one) for dark, one in zip(darks, moved, strict=True))
    if recipe.steps:
        lights = [np.where(one > 0, one, np.nan) for one in moved]
        values = [
            mean + step * np.log(one) for mean, step, one in zip(means, recipe.steps, lights, strict=True)
        ]
        slopes = [step / one.astype(float) for step, one in zip(recipe.steps, lights, strict=True)]
    else:
        values, slopes = (
            [mean * one for mean, one in zip(means, moved, strict=True)],
            list(map(np.float64, means)),
        )
    noise = sum(np.square(slope) * variance for slope, variance in zip(slopes, variances, strict=True))
    return *values, np.sqrt(noise + abs(slopes[0] * slopes[1]) * misfit)


def _widened(sigma: np.ndarray, change: np.ndarray) -> np.ndarray:
    """To the fine scatter of the change. Noise that neighbours share, as in a JPEG, shows only there."""
    valid = np.isfinite(change) & (sigma > 0)
    misses = abs(without_background(change, valid, 9)[valid]) / sigma[valid]
    return sigma * max(1.0, float(np.percentile(misses, 68.3))) if misses.size else sigma


def _framed(laid: Laid, part: np.ndarray, beyond: Any = np.nan, dtype: Any = np.float32) -> np.ndarray:
    frame = np.full(laid.outside[0].shape, beyond, dtype)
    frame[laid.overlay.box] = part
    return frame


def _changed(recipe: _Recipe, laid: Laid, before: Planes, after: Planes) -> Any:
    """The maps before, after, their difference and its sigma; then ``COUNTS``.

    Each side has its flags, its values, and their sigma if there is one.
    """
    first, second, sigma = _with_sigma(recipe, laid, before, after)
    second = second + np.float32(recipe.correction)
    change = second - first
    sigma = (sigma if len(before) == len(after) == 3 else _widened(sigma, change)) + 0 * change
    known = change[np.isfinite(change)]
    median = np.median(known[:: known.size // _MEDIAN_PIXELS + 1]) if known.size else np.nan
    beyond = [np.count_nonzero(sign * change > BEYOND_NOISE * sigma) for sign in (1, -1)]
    counts = np.array([known.size, *(beyond if np.isfinite(sigma).any() else [np.nan] * 2), median])
    return (*(_framed(laid, one) for one in (first, second, change, sigma)), counts)


def _flags(laid: Laid, *sides: Planes) -> tuple[np.ndarray]:
    (before,), (after,) = sides
    own = [
        np.where((flags == 0) | is_dark(flags), np.float32(1), np.float32(np.nan))
        for flags in (before, after)
    ]
    causes = laid.overlay.flags(0, before) | laid.overlay.flags(1, after)
    lost = is_dark(causes) | np.isnan(
        sum(laid.overlay.laid(n, one, laid.outside[n])[0] for n, one in enumerate(own))
    )
    return (_framed(laid, np.where(causes, causes, Flag.NO_FIT) * lost, Flag.OUTSIDE, np.uint8),)


def _quietly(function: Callable[..., Any], laid: Laid, *sides: Planes) -> Any:
    with np.errstate(all="ignore"):
        return function(laid, *([block.reshape(block.shape[-2:]) for block in side] for side in sides))


def _fetching(
    function: Callable[..., Any], partner: int, laid: Laid, before: Planes, after: Sequence[da.Array]
) -> Any:
    """Reads the partner itself. In the shared graph, a sweep that runs the other way would pile up in memory."""
    return _quietly(
        function, laid, before, da.compute(*(one[partner] for one in after), scheduler="synchronous")
    )


def _pick(index: int, shape: tuple[int, ...], parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[index].reshape(shape)


def _blank(shape: tuple[int, ...], value: Any) -> np.ndarray:
    return np.broadcast_to(value, shape)


def _itself(value: Any) -> Any:
    return value


def _shared(value: Any) -> da.Array:
    """As a task of its own, so that a cluster sends it to each worker once."""
    name = unique_name("shared")
    return from_tasks(name, {(name, 0): (partial(_itself, value),)}, ((1,),), object)


def _whole_planes(maps: xr.Dataset, names: Sequence[str]) -> list[da.Array]:
    """The flags, and those of the maps that there are. The flags say nothing of a map that belongs to no point."""
    arrays = [
        da.asarray(maps[name].data).rechunk({-2: -1, -1: -1}, method="tasks")
        for name in ("flags", *names)
        if name in maps
    ]
    if arrays[-1].ndim == 2:
        arrays[0] = da.zeros_like(arrays[-1], np.uint8)
    return arrays


class ChangeMaps:
    def __init__(self, sides: Sides, laid: Laid, mismatch: float) -> None:
        self._sides, self._laid, self._mismatch = sides, _shared(laid), mismatch

    def _tasks(
        self, names: Sequence[str], function: Callable[[int], Any]
    ) -> tuple[dict[int, Any], list[da.Array]]:
        """For each point with a partner, the task that calls ``function(point)``; and the arrays that they need."""
        before, after = (_whole_planes(one.maps, names) for one in self._sides.both)
        pairs, laid = self._sides.pairs if before[0].ndim == 3 else {0: 0}, (self._laid.name, 0)

        def keys(arrays: list[da.Array], point: int) -> list[tuple]:
            return [(one.name, *(point, 0, 0)[-one.ndim :]) for one in arrays]

        tasks: dict[int, Any]
        if all(abs(i - j) <= _IN_STEP for i, j in pairs.items()):
            tasks = {
                i: (partial(_quietly, function(i)), laid, keys(before, i), keys(after, j))
                for i, j in pairs.items()
            }
            return tasks, [*before, *after]
        whole = _shared(after)
        tasks = {
            i: (partial(_fetching, function(i), j), laid, keys(before, i), (whole.name, 0))
            for i, j in pairs.items()
        }
        return tasks, [*before, whole]

    def _lazy(
        self, names: Sequence[str], function: Callable[[int], Any], blanks: Sequence[tuple[tuple, Any]]
    ) -> list[da.Array]:
        """One array per result of ``function(point)``. ``blanks`` give its shape, and its value without a partner."""
        name, (pairs, arrays) = unique_name("compare"), self._tasks(names, function)
        per_point = arrays[0].ndim == 3
        count, tasks = arrays[0].shape[0] if per_point else 1, {(name, i): task for i, task in pairs.items()}
        done = from_tasks(name, tasks, ((1,) * count,), object, [self._laid, *arrays])
        made = []
        for index, (shape, value) in enumerate(blanks):
            own, block = unique_name("compared"), (1,) * per_point + shape
            picks = {
                (own, *(i,) * per_point, *(0 for _ in shape)): (partial(_pick, index, block), (name, i))
                if i in pairs
                else (partial(_blank, block, value),)
                for i in range(count)
            }
            chunks = ((1,) * count,) * per_point + tuple((size,) for size in shape)
            made.append(from_tasks(own, picks, chunks, value.dtype, [done]))
        return made

    def _recipe(self, name: str, point: int) -> _Recipe:
        sides, kt = self._sides, self._sides.thermal_voltage
        if name == "rs":
            pair = zip(sides.both, (point, sides.pairs[point]), strict=True)
            first, second = (1e3 * kt / (float(one.maps["current_density"][n]) or np.nan) for one, n in pair)
            return _Recipe((first, second), True, -self._mismatch * second / kt)
        steps = (kt, kt) if name in LOGARITHMS else None
        return _Recipe(steps, name in PICTURES, -self._mismatch * (name == "vint"))

    def of(self, name: str) -> tuple[dict[str, xr.Variable], da.Array]:
        """The four maps of the comparison for that map, and ``COUNTS`` for each point."""
        like = self._sides.before.maps[name]
        *maps, counts = self._lazy(
            [name, f"{name}_sigma"],
            lambda point: partial(_changed, self._recipe(name, point)),
            [*[(like.shape[-2:], np.float32(np.nan))] * 4, ((len(COUNTS),), np.float64(np.nan))],
        )
        variables = {
            info.name: xr.Variable(like.dims, _chunked_like(data, like), info.attributes)
            for info, data in zip(_infos(like), maps, strict=True)
        }
        return variables, counts

    def flags(self) -> xr.Variable:
        like = self._sides.before.maps["flags"]
        blank = (like.shape[-2:], np.uint8(Flag.NO_FIT))
        (flags,) = self._lazy([], lambda _: _flags, [blank])
        return xr.Variable(like.dims, _chunked_like(flags, like), like.attrs)


def _chunked_like(data: da.Array, like: xr.DataArray) -> da.Array:
    return data.rechunk(like.chunks, method="tasks") if like.chunks else data


def _infos(like: xr.DataArray) -> list[MapInfo]:
    name, title, log, centred = like.name, like.long_name, like.scale == "log", like.scale == "centred"
    return [
        MapInfo(f"{name}_before", f"{title}, before", like.units, like.colormap, log, centred),
        MapInfo(f"{name}_after", f"{title}, after", like.units, like.colormap, log, centred),
        MapInfo(f"{name}_change", f"{title}, change", like.units, "RdBu", centred=True),
        MapInfo(f"{name}_change_sigma", f"{title}, uncertainty of the change", like.units, "cividis", log),
    ]
