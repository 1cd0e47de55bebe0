"""The lazy maps of a comparison. One task lays one point of one map on its partner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.comparison.laying import LOGARITHMS, PICTURES, Laid, is_dark
from lumimage.comparison.resampling import noise_from_scatter, without_background
from lumimage.comparison.sides import Sides
from lumimage.compute.lazy import from_tasks, unique_name
from lumimage.maps.contract import MapInfo
from lumimage.model.flags import Flag

BEYOND_NOISE = 2.0  # A change counts as real beyond this many standard deviations.
COUNTS = ("pixels", "risen", "fallen", "median")
_MEDIAN_PIXELS = 100_000
_MOST_POINTS_APART = 2
"""Both sides are read in one pass if the numbers of partner points differ by no more than this."""


class _Planes(NamedTuple):
    """These are the images of one side at one point."""

    flags: np.ndarray
    values: Any = None
    sigma: np.ndarray | None = None


@dataclass(frozen=True)
class _Scaling:
    """This says how a map follows from the light. A lens blurs the light, so the light is what is interpolated."""

    steps: tuple[float, float] | None
    """The map of each side changes by this much when the light grows e-fold. It is None for a linear map."""
    is_light: bool
    correction: float
    """This offset is added to the second side."""


def _on_grid(scaling: _Scaling, laid: Laid, side: int, planes: _Planes) -> tuple[np.ndarray, Any, float, Any]:
    """Resample one side, and return it with its variance, the map's mean, and where it is below the noise.

    Any map is taken relative to its mean, since squares of fluxes and of saturation currents lie beyond float32.
    """
    values = planes.values
    noise = np.full_like(values, noise_from_scatter(values)) if planes.sigma is None else planes.sigma
    known, step = np.isfinite(values), np.float32(scaling.steps[side]) if scaling.steps else None
    total = np.sum(values if step else abs(values), where=known, dtype=float)
    mean = np.float32(total / max(int(known.sum()), 1)) or np.float32(1)
    scaled = np.exp((values - mean) / step) if step else values / mean
    variance = np.square(noise * scaled / step if step else noise / mean)
    dark = is_dark(planes.flags) & scaling.is_light
    moved, variance = laid.overlay.laid(
        side, np.where(dark, np.float32(0), scaled), laid.outside[side], variance
    )
    return moved, variance, float(mean), laid.overlay.flags(side, dark) if dark.any() else False


def _with_sigma(scaling: _Scaling, laid: Laid, before: _Planes, after: _Planes) -> tuple[np.ndarray, ...]:
    """Return both sides in the map's unit, and the sigma of their difference."""
    moved, variances, means, darks = zip(
        *(_on_grid(scaling, laid, n, one) for n, one in enumerate((before, after))), strict=True
    )
    misfit = laid.overlay.error_variance(moved[0] + 0 * moved[1], moved[1] + 0 * moved[0])
    moved = tuple(np.where(dark, np.float32(np.nan), one) for dark, one in zip(darks, moved, strict=True))
    if scaling.steps:
        lights = [np.where(one > 0, one, np.nan) for one in moved]
        values = [
            mean + step * np.log(one) for mean, step, one in zip(means, scaling.steps, lights, strict=True)
        ]
        slopes = [step / one.astype(float) for step, one in zip(scaling.steps, lights, strict=True)]
    else:
        values = [mean * one for mean, one in zip(means, moved, strict=True)]
        slopes = list(map(np.float64, means))
    noise = sum(np.square(slope) * variance for slope, variance in zip(slopes, variances, strict=True))
    return *values, np.sqrt(noise + abs(slopes[0] * slopes[1]) * misfit)


def _widened(sigma: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Widen ``sigma`` to the fine scatter of the change, where noise that neighbours share (a JPEG's) shows."""
    valid = np.isfinite(change) & (sigma > 0)
    residuals = abs(without_background(change, valid, 9)[valid]) / sigma[valid]
    return sigma * max(1.0, float(np.percentile(residuals, 68.3))) if residuals.size else sigma


def _framed(laid: Laid, part: np.ndarray, beyond: Any = np.nan, dtype: Any = np.float32) -> np.ndarray:
    frame = np.full(laid.outside[0].shape, beyond, dtype)
    frame[laid.overlay.box] = part
    return frame


def _changed(scaling: _Scaling, laid: Laid, before: _Planes, after: _Planes) -> Any:
    """Return the maps before and after, their difference and its sigma, and then ``COUNTS``."""
    first, second, sigma = _with_sigma(scaling, laid, before, after)
    second = second + np.float32(scaling.correction)
    change = second - first
    sigma = (_widened(sigma, change) if before.sigma is None or after.sigma is None else sigma) + 0 * change
    known = change[np.isfinite(change)]
    median = np.median(known[:: known.size // _MEDIAN_PIXELS + 1]) if known.size else np.nan
    beyond = [np.count_nonzero(sign * change > BEYOND_NOISE * sigma) for sign in (1, -1)]
    counts = np.array([known.size, *(beyond if np.isfinite(sigma).any() else [np.nan] * 2), median])
    return (*(_framed(laid, one) for one in (first, second, change, sigma)), counts)


def _flags(laid: Laid, before: _Planes, after: _Planes) -> tuple[np.ndarray]:
    own = [np.where((one.flags == 0) | is_dark(one.flags), 1, np.nan).astype("f4") for one in (before, after)]
    causes = laid.overlay.flags(0, before.flags) | laid.overlay.flags(1, after.flags)
    lost = is_dark(causes) | np.isnan(
        sum(laid.overlay.laid(n, one, laid.outside[n])[0] for n, one in enumerate(own))
    )
    return (_framed(laid, np.where(causes, causes, Flag.NO_FIT) * lost, Flag.OUTSIDE, np.uint8),)


def _quietly(function: Callable[..., Any], laid: Laid, *sides: Sequence[np.ndarray]) -> Any:
    with np.errstate(all="ignore"):
        return function(laid, *(_Planes(*(one.reshape(one.shape[-2:]) for one in side)) for side in sides))


def _fetching(
    function: Callable[..., Any], partner: int, laid: Laid, before: Any, after: Sequence[da.Array]
) -> Any:
    """Read the partner within the task. In the shared graph, a sweep that runs the other way would fill the memory."""
    return _quietly(
        function, laid, before, da.compute(*(one[partner] for one in after), scheduler="synchronous")
    )


def _pick(index: int, shape: tuple[int, ...], parts: Sequence[np.ndarray]) -> np.ndarray:
    return parts[index].reshape(shape)


def _itself(value: Any) -> Any:
    return value


def _shared(value: Any) -> da.Array:
    """Put a value into a task of its own, so that a cluster sends it to each worker once."""
    name = unique_name("shared")
    return from_tasks(name, {(name, 0): (partial(_itself, value),)}, ((1,),), object)


def _whole_planes(maps: xr.Dataset, names: Sequence[str]) -> list[da.Array]:
    """Return the flags and those of the maps that exist. A map that belongs to no point gets empty flags."""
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
        """Return a task that calls ``function(point)`` for each point with a partner, and the arrays they need."""
        before, after = (_whole_planes(one.maps, names) for one in self._sides.both)
        pairs, laid = self._sides.pairs if before[0].ndim == 3 else {0: 0}, (self._laid.name, 0)

        def keys(arrays: list[da.Array], point: int) -> list[tuple]:
            return [(one.name, *(point, 0, 0)[-one.ndim :]) for one in arrays]

        tasks: dict[int, Any]
        if all(abs(i - j) <= _MOST_POINTS_APART for i, j in pairs.items()):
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
        """Make an array of each result of ``function(point)``. ``blanks`` give its shape and its unpaired value."""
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
                else (partial(np.broadcast_to, value, block),)
                for i in range(count)
            }
            chunks = ((1,) * count,) * per_point + tuple((size,) for size in shape)
            made.append(from_tasks(own, picks, chunks, value.dtype, [done]))
        return made

    def _scaling(self, name: str, point: int) -> _Scaling:
        sides, kt = self._sides, self._sides.thermal_voltage
        if name == "rs":
            pair = zip(sides.both, (point, sides.pairs[point]), strict=True)
            first, second = (1e3 * kt / (float(one.maps["current_density"][n]) or np.nan) for one, n in pair)
            return _Scaling((first, second), True, -self._mismatch * second / kt)
        steps = (kt, kt) if name in LOGARITHMS else None
        return _Scaling(steps, name in PICTURES, -self._mismatch * (name == "vint"))

    def of(self, name: str) -> tuple[dict[str, xr.Variable], da.Array]:
        """Return the four maps of the comparison for that map, and ``COUNTS`` for each point."""
        like = self._sides.before.maps[name]
        *maps, counts = self._lazy(
            [name, f"{name}_sigma"],
            lambda point: partial(_changed, self._scaling(name, point)),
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
    rank = like.attrs.get("main", 0)
    infos = [
        MapInfo(f"{name}_before", f"{title}, before", like.units, like.colormap, log, centred),
        MapInfo(f"{name}_after", f"{title}, after", like.units, like.colormap, log, centred),
        MapInfo(f"{name}_change", f"{title}, change", like.units, "RdBu", centred=True, main=rank),
        MapInfo(f"{name}_change_sigma", f"{title}, uncertainty of the change", like.units, "cividis", log),
    ]
    return [replace(info, subject=like.attrs.get("subject", "")) for info in infos]
