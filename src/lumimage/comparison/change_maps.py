"""The lazy maps of a comparison. One task lays one point of one map on its partner."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.comparison.change import COUNTS, Planes, Scaling, changed, joint_flags
from lumimage.comparison.laying import LOGARITHMS, PICTURES, Laid
from lumimage.comparison.losses import LOSSES
from lumimage.comparison.overlay import Box
from lumimage.comparison.sides import Sides
from lumimage.compute.lazy import from_tasks, unique_name
from lumimage.maps.contract import MapInfo
from lumimage.maps.series.vint_change import ANALYSIS as VINT_CHANGE
from lumimage.model.flags import Flag

_MOST_POINTS_APART = 2
"""Both sides are read in one pass if the numbers of partner points differ by no more than this."""
_COMPLETED = ("signal", "vint", "rs")  # These maps follow from a pixel's own signal, so they need no mask.
_PARTS = ("before", "after", "change", "change_sigma")
_NAN = np.float32(np.nan)
Function = Callable[[Laid, Planes, Planes], Mapping[str, np.ndarray]]


def _quietly(
    function: Function, fields: Sequence[Sequence[str]], laid: Laid, *sides: Sequence[np.ndarray]
) -> Any:
    before, after = (
        Planes(**{name: one.reshape(one.shape[-2:]) for name, one in zip(names, side, strict=True)})
        for names, side in zip(fields, sides, strict=True)
    )
    with np.errstate(all="ignore"):
        return function(laid, before, after)


def _fetching(
    call: Callable[..., Any], partner: int, laid: Laid, before: Any, after: Sequence[da.Array]
) -> Any:
    """Read the partner within the task. In the shared graph, a sweep that runs the other way would fill the memory."""
    return call(laid, before, da.compute(*(one[partner] for one in after), scheduler="synchronous"))


def _numbers(part: str, shape: tuple[int, ...], made: Mapping[str, np.ndarray]) -> np.ndarray:
    return made[part].reshape(shape)


def _band(
    part: str, top: int, box: tuple[slice, slice], shape: tuple[int, ...], made: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Make the rows of a whole frame from ``top`` on, from a map that covers only the box."""
    inside = made[part][max(0, top - box[0].start) : max(0, top + shape[-2] - box[0].start)]
    band = np.full(shape, Flag.OUTSIDE if part == "flags" else np.nan, inside.dtype)
    start = max(0, box[0].start - top)
    band[..., start : start + len(inside), box[1]] = inside
    return band


def _itself(value: Any) -> Any:
    return value


def _shared(value: Any) -> da.Array:
    """Put a value into a task of its own, so that a cluster sends it to each worker once."""
    name = unique_name("shared")
    return from_tasks(name, {(name, 0): (partial(_itself, value),)}, ((1,),), object)


def _planes(maps: xr.Dataset, name: str | None, box: Box, unmasked: da.Array | None) -> dict[str, da.Array]:
    """Return those fields of ``Planes`` that exist. A map that belongs to no point gets empty flags."""
    wanted = {"flags": "flags", "values": name, "sigma": f"{name}_sigma"}
    arrays = {
        field: da.asarray(maps[own].data)[..., *box].rechunk({-2: -1, -1: -1}, method="tasks")
        for field, own in wanted.items()
        if own in maps
    }
    if name and arrays["values"].ndim == 2:
        arrays["flags"] = da.zeros_like(arrays["values"], np.uint8)
    return arrays if unmasked is None else {**arrays, "unmasked": unmasked}


class _PointTasks:
    """These tasks call ``function(point)`` for each point with a partner. Arrays are made from what they return."""

    def __init__(
        self,
        pairs: dict[int, int],
        sides: list[dict[str, da.Array]],
        laid: da.Array,
        function: Callable[[int], Function],
    ) -> None:
        before, after = (list(one.values()) for one in sides)
        self._per_point = before[0].ndim == 3
        self._pairs, self._count = (pairs, len(before[0])) if self._per_point else ({0: 0}, 1)
        name, tasks = unique_name("compare"), {}
        together = all(abs(i - j) <= _MOST_POINTS_APART for i, j in self._pairs.items())
        needed = after if together else [_shared(after)]

        def keys(arrays: list[da.Array], point: int) -> list[tuple]:
            return [(one.name, *(point, 0, 0)[-one.ndim :]) for one in arrays]

        for i, j in self._pairs.items():
            call = partial(_quietly, function(i), [list(one) for one in sides])
            partner = keys(after, j) if together else (needed[0].name, 0)
            tasks[name, i] = (
                call if together else partial(_fetching, call, j),
                (laid.name, 0),
                keys(before, i),
                partner,
            )
        self._done = from_tasks(name, tasks, ((1,) * self._count,), object, [laid, *before, *needed])

    def _array(self, blocks: list[tuple[Callable[..., Any], tuple[int, ...]]], blank: Any) -> da.Array:
        """Stack blocks along their first axis. A point without a partner is ``blank``."""
        name, lead = unique_name("compared"), (1,) * self._per_point
        tasks = {
            (name, *(i,) * self._per_point, n, *(0 for _ in shape[1:])): (
                partial(pick, lead + shape),
                (self._done.name, i),
            )
            if i in self._pairs
            else (partial(np.broadcast_to, blank, lead + shape),)
            for i in range(self._count)
            for n, (pick, shape) in enumerate(blocks)
        }
        sizes = (tuple(shape[0] for _, shape in blocks), *((size,) for size in blocks[0][1][1:]))
        return from_tasks(
            name, tasks, ((1,) * self._count,) * self._per_point + sizes, blank.dtype, [self._done]
        )

    def numbers(self, part: str, *shape: int) -> da.Array:
        return self._array([(partial(_numbers, part), shape)], np.float64(np.nan))

    def map(self, part: str, box: tuple[slice, slice], like: xr.DataArray, blank: Any = _NAN) -> da.Array:
        heights = like.chunks[-2] if like.chunks else like.shape[-2:-1]
        tops = np.cumsum([0, *heights[:-1]]).tolist()
        bands = zip(tops, heights, strict=True)
        return self._array(
            [(partial(_band, part, top, box), (rows, like.shape[-1])) for top, rows in bands], blank
        )


class ChangeMaps:
    """This collects the maps of a comparison, and the numbers that are computed along with them."""

    def __init__(self, sides: Sides, laid: Laid, mismatch: float) -> None:
        self._sides, self._laid, self._mismatch = sides, laid, mismatch
        # The frames stay out of this task, which a cluster sends to each worker.
        self._shared = _shared(replace(laid, unmasked=[]))
        self.variables: dict[str, xr.Variable] = {}
        self.counts: dict[str, da.Array] = {}
        """Each map has its ``COUNTS`` at each point."""
        self.losses: da.Array | None = None

    def _tasks(self, name: str | None, complete: bool, function: Callable[[int], Function]) -> _PointTasks:
        both = zip(self._sides.both, self._laid.overlay.placed, self._laid.unmasked, strict=True)
        sides = [
            _planes(one.maps, name, placed.source, unmasked if complete else None)
            for one, placed, unmasked in both
        ]
        return _PointTasks(self._sides.pairs, sides, self._shared, function)

    def _scaling(self, name: str, point: int, gives_vint: bool) -> Scaling:
        sides, kt = self._sides, self._sides.thermal_voltage
        if name == "rs":
            pair = zip(sides.both, (point, sides.pairs[point]), strict=True)
            first, second = (1e3 * kt / (float(one.maps["current_density"][n]) or np.nan) for one, n in pair)
            return Scaling((first, second), True, -self._mismatch * second / kt, lossy=sides.lossy)
        return Scaling(
            (kt, kt) if name in LOGARITHMS else None,
            name in PICTURES,
            -self._mismatch * (name == "vint"),
            sides.unsteady(name),
            sides.lossy,
            kt if gives_vint else None,
        )

    def _keep(self, info: MapInfo, tasks: _PointTasks, part: str, like: xr.DataArray) -> None:
        data = tasks.map(part, self._laid.overlay.box, like)
        self.variables[info.name] = xr.Variable(like.dims, data, info.attributes)

    def add(self, name: str, gives_vint: bool) -> None:
        """Add the four maps for that map. With ``gives_vint``, also add the losses, and vint's change from a signal."""
        like, cells = self._sides.before.maps[name], self._laid.cells
        tasks = self._tasks(
            name, name in _COMPLETED, lambda i: partial(changed, self._scaling(name, i, gives_vint))
        )
        if gives_vint:
            self.losses = tasks.numbers("losses", 1 + (cells.count if cells else 0), len(LOSSES))
        if gives_vint and name != "vint":
            self.counts["vint"] = tasks.numbers("vint_counts", len(COUNTS))
            for info, part in zip(VINT_CHANGE.maps, ("vint", "vint_sigma"), strict=True):
                self._keep(info, tasks, part, like)
        self.counts[name] = tasks.numbers("counts", len(COUNTS))
        for info, part in zip(_infos(like), _PARTS, strict=True):
            self._keep(info, tasks, part, like)

    def flags(self, names: Sequence[str]) -> xr.Variable:
        """Give the flags for a comparison of those maps."""
        like, complete = self._sides.before.maps["flags"], any(name in _COMPLETED for name in names)
        function = partial(joint_flags, any(name != "signal" for name in names))
        tasks = self._tasks(None, complete, lambda _: function)
        data = tasks.map("flags", self._laid.overlay.box, like, np.uint8(Flag.NO_FIT))
        return xr.Variable(like.dims, data, like.attrs)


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
