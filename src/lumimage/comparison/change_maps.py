"""The lazy maps of a comparison. One task lays one point of one map on its partner."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.comparison.laying import LOGARITHMS, Laid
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


def _on_grid(
    laid: Laid, side: int, kt: float | None, values: np.ndarray, sigma: np.ndarray | None = None
) -> Any:
    """What is interpolated, its variance, and the map's mean.

    That is the light for a map of its logarithm, and else the map over its mean, since squares of fluxes and of
    saturation currents lie beyond float32.
    """
    noise = np.full_like(values, noise_from_scatter(values)) if sigma is None else sigma
    known = np.isfinite(values)
    mean = np.float32(np.mean(abs(values), where=known, dtype=float) if known.any() else 0) or np.float32(1)
    scaled = np.exp((values - mean) / np.float32(kt)) if kt else values / mean
    variance = np.square(noise * scaled / np.float32(kt) if kt else noise / mean)
    return *laid.overlay.laid(side, scaled, laid.outside[side], variance), float(mean)


def _with_sigma(laid: Laid, kt: float | None, before: Any, after: Any) -> tuple[np.ndarray, ...]:
    """Both sides in the map's unit again, and the sigma of their difference."""
    (first, first_variance, first_mean), (second, second_variance, second_mean) = before, after
    misfit = laid.overlay.error_variance(first + 0 * second, second + 0 * first)
    if kt:
        first, second = (np.where(one > 0, one, np.nan) for one in (first, second))
        variance = (
            first_variance / np.square(first)
            + second_variance / np.square(second)
            + misfit / (first * second)
        )
        return first_mean + kt * np.log(first), second_mean + kt * np.log(second), kt * np.sqrt(variance)
    ratio = second_mean / first_mean
    variance = first_variance + ratio**2 * second_variance + ratio * misfit
    return first * first_mean, second * second_mean, first_mean * np.sqrt(variance)


def _widened(sigma: np.ndarray, change: np.ndarray) -> np.ndarray:
    """To the fine scatter of the change. Noise that neighbours share, as in a JPEG, shows only there."""
    valid = np.isfinite(change) & (sigma > 0)
    misses = abs(without_background(change, valid, 9)[valid]) / sigma[valid]
    return sigma * max(1.0, float(np.percentile(misses, 68.3))) if misses.size else sigma


def _framed(laid: Laid, part: np.ndarray, beyond: Any = np.nan, dtype: Any = np.float32) -> np.ndarray:
    frame = np.full(laid.outside[0].shape, beyond, dtype)
    frame[laid.overlay.box] = part
    return frame


def _changed(kt: float | None, correction: float, laid: Laid, before: Planes, after: Planes) -> Any:
    """The maps before, after, their difference and its sigma; then ``COUNTS``.

    Each side has its values, and their sigma if there is one. ``kt`` is given for a map that is kT times the
    logarithm of the light. ``correction`` is added to the second side.
    """
    first, second, sigma = _with_sigma(
        laid, kt, _on_grid(laid, 0, kt, *before), _on_grid(laid, 1, kt, *after)
    )
    second = second + np.float32(correction)
    change = second - first
    sigma = (sigma if len(before) == len(after) == 2 else _widened(sigma, change)) + 0 * change
    known = change[np.isfinite(change)]
    median = np.median(known[:: known.size // _MEDIAN_PIXELS + 1]) if known.size else np.nan
    beyond = [np.count_nonzero(sign * change > BEYOND_NOISE * sigma) for sign in (1, -1)]
    counts = np.array([known.size, *(beyond if np.isfinite(sigma).any() else [np.nan] * 2), median])
    return (*(_framed(laid, one) for one in (first, second, change, sigma)), counts)


def _flags(laid: Laid, *sides: Planes) -> tuple[np.ndarray]:
    (before,), (after,) = sides
    own = [np.where(flags == 0, np.float32(1), np.float32(np.nan)) for flags in (before, after)]
    lost = np.isnan(sum(laid.overlay.laid(side, one, laid.outside[side])[0] for side, one in enumerate(own)))
    causes = laid.overlay.flags(0, before) | laid.overlay.flags(1, after)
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


class ChangeMaps:
    def __init__(self, sides: Sides, laid: Laid, mismatch: float) -> None:
        self._sides, self._laid, self._mismatch = sides, _shared(laid), mismatch

    def _tasks(
        self, names: Sequence[str], function: Callable[[int], Any]
    ) -> tuple[dict[int, Any], list[da.Array]]:
        """For each point with a partner, the task that calls ``function(point)``; and the arrays that they need."""
        before, after = (
            [da.asarray(one.maps[name].data).rechunk({-2: -1, -1: -1}) for name in names if name in one.maps]
            for one in self._sides.both
        )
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

    def _correction(self, name: str, point: int) -> float:
        """What the mismatch of the voltage offsets does to the maps that are made from them."""
        current = self._sides.after.maps["current_density"].values[self._sides.pairs.get(point, 0)]
        return -self._mismatch * (
            1.0 if name == "vint" else 1e3 / current if name == "rs" and current else 0.0
        )

    def of(self, name: str) -> tuple[dict[str, xr.Variable], da.Array]:
        """The four maps of the comparison for that map, and ``COUNTS`` for each point."""
        like = self._sides.before.maps[name]
        kt = self._sides.thermal_voltage if name in LOGARITHMS else None
        *maps, counts = self._lazy(
            [name, f"{name}_sigma"],
            lambda point: partial(_changed, kt, self._correction(name, point)),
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
        (flags,) = self._lazy(["flags"], lambda _: _flags, [blank])
        return xr.Variable(like.dims, _chunked_like(flags, like), like.attrs)


def _chunked_like(data: da.Array, like: xr.DataArray) -> da.Array:
    return data.rechunk(like.chunks) if like.chunks else data


def _infos(like: xr.DataArray) -> list[MapInfo]:
    name, title, log, centred = like.name, like.long_name, like.scale == "log", like.scale == "centred"
    return [
        MapInfo(f"{name}_before", f"{title}, before", like.units, like.colormap, log, centred),
        MapInfo(f"{name}_after", f"{title}, after", like.units, like.colormap, log, centred),
        MapInfo(f"{name}_change", f"{title}, change", like.units, "RdBu", centred=True),
        MapInfo(f"{name}_change_sigma", f"{title}, uncertainty of the change", like.units, "cividis", log),
    ]
