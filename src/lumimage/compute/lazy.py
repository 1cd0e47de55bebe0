"""Building Dask graphs over operating points.

Arrays are (point, y, x), chunked as one point by some rows by all columns. The functions given here
must be picklable, so that a cluster can run them: module-level ones, with small arguments.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from operator import itemgetter
from typing import Any, NamedTuple
from uuid import uuid4

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import DTypeLike

from lumimage.compute.boxed import Box, Part, chunk_tasks, part_key, source
from lumimage.physics.blocks import row_blocks, zero_unless

DIMS = ("point", "y", "x")
_CHUNK_PIXELS = 1 << 22


class Lazy(NamedTuple):
    """An image that a step's function receives as a (rows, x) block. ``at`` and ``plane`` make one."""

    array: da.Array
    point: tuple[int, ...]


class _Slot:
    """Stands in a step's arguments where a block will go."""


def _replaced(value: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """Copy nested lists, tuples and dicts, with ``replace`` applied to each item of that kind."""
    if isinstance(value, kind):
        return replace(value)
    if type(value) is dict:
        return {name: _replaced(item, kind, replace) for name, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_replaced(item, kind, replace) for item in value]
        return getattr(value, "_make", type(value))(items)
    return value


def _call(
    function: Callable[..., Any], arguments: dict[str, Any], blocks: list[np.ndarray], *state: Any
) -> Any:
    planes = (block.reshape(block.shape[-2:]) for block in blocks)
    with np.errstate(all="ignore"):
        return function(*state, **_replaced(arguments, _Slot, lambda _: next(planes)))


@dataclass(frozen=True)
class Step:
    """A function of blocks, with its arguments. ``step`` makes one."""

    call: Callable[..., Any]
    """It takes a list with the block of each input, and then the state if it is part of a fold."""
    inputs: list[Lazy]

    def keys(self, band: int) -> list[tuple]:
        return [(array.name, *point, band, 0) for array, point in self.inputs]

    def part_keys(self, band: int, part: Part, tasks: dict[Any, Any]) -> list[tuple]:
        return [part_key(array, (*point, band, 0), part, tasks) for array, point in self.inputs]


def step(function: Callable[..., Any], /, **arguments: Any) -> Step:
    """Call ``function(**arguments)`` on each block of rows, when the result is computed.

    An argument from ``at`` or ``plane`` arrives as a (rows, x) block, also within a list, tuple, named tuple
    or dict. Any other argument arrives as it is.
    """
    inputs: list[Lazy] = []

    def hold(lazy: Lazy) -> _Slot:
        inputs.append(lazy)
        return _Slot()

    named = _replaced(arguments, Lazy, hold)
    return Step(partial(_call, function, named), inputs)


def unique_name(purpose: str) -> str:
    # Not a hash of the inputs: that would have to read large arrays.
    return f"{purpose}-{uuid4().hex}"


def row_chunks(
    shape: tuple[int, ...], rows: int | None = None, pixels: int = _CHUNK_PIXELS
) -> tuple[int, ...]:
    """Heights of the chunks of a (y, x) image: by default, whole frames up to 4 megapixels."""
    height, width = shape[:2]
    rows = rows or -(-height // -(-height * width // pixels))
    return tuple(min(rows, height - start) for start in range(0, height, rows))


def from_tasks(
    name: str, tasks: dict[Any, Any], chunks: tuple, dtype: DTypeLike, inputs: Sequence[Any] = ()
) -> da.Array:
    graph = HighLevelGraph.from_collections(name, tasks, dependencies=list(inputs))
    return da.Array(graph, name, chunks, meta=np.empty((0,) * len(chunks), dtype))


def labelled(array: da.Array) -> xr.DataArray:
    return xr.DataArray(array, dims=DIMS[-array.ndim :])


def at(array: xr.DataArray, point: int) -> Lazy:
    """One point of a (point, y, x) array, as an input of a step."""
    return Lazy(array.data, (int(point),))


def plane(values: np.ndarray | xr.DataArray, like: xr.DataArray) -> Lazy:
    """A (y, x) array, lazy or in memory, as an input of steps. Make it once, and use it in all."""
    chunks = like.data.chunks[-2:]
    data = values.data if isinstance(values, xr.DataArray) else values
    if isinstance(data, da.Array):
        return Lazy(data.rechunk(chunks, method="tasks"), ())
    # Dask's own from_array would copy the image, and so give a broadcast number the size of a frame.
    name, bands = unique_name("plane"), np.split(data, np.cumsum(chunks[0])[:-1])
    return Lazy(
        from_tasks(name, {(name, i, 0): band for i, band in enumerate(bands)}, chunks, data.dtype), ()
    )


@dataclass(frozen=True)
class _Tiles:
    """The part of a chunk that a step works on: in pieces that fit the processor's cache, or else in one."""

    part: Part
    pieces: list[slice]

    @classmethod
    def of_bands(cls, box: Box | None, like: xr.DataArray) -> list["_Tiles"]:
        parts = Part.of_bands(box or (slice(0, like.shape[-2]), slice(None)), like.data.chunks)
        # Half the usual block is faster here, since a step holds many images at once.
        shapes = ((len(part.rows), 2 * len(part.columns)) for part in parts)
        return [
            cls(part, list(row_blocks(shape)) if box else [slice(None)])
            for part, shape in zip(parts, shapes, strict=True)
        ]

    def _cut(self, blocks: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
        """Yield each tile of all blocks. A lazy number, which is one pixel, goes with every tile."""
        for rows in self.pieces:
            yield [block if block.size == 1 else block[..., rows, :] for block in blocks]

    def _joined(self, tiles: Iterable[Sequence[np.ndarray]], dtypes: Sequence[DTypeLike]) -> list[np.ndarray]:
        if len(self.pieces) == 1:
            return list(map(np.asarray, next(iter(tiles)), dtypes))
        images = [np.empty((len(self.part.rows), len(self.part.columns)), dtype) for dtype in dtypes]
        for rows, results in zip(self.pieces, tiles, strict=True):
            for image, result in zip(images, results, strict=True):
                image[rows] = result
        return images

    def block(self, call: Callable[..., Any], dtype: DTypeLike, blocks: list[np.ndarray]) -> np.ndarray:
        return self._joined(([call(tile)] for tile in self._cut(blocks)), [dtype])[0][np.newaxis]

    def add(self, call: Callable[..., Any], blocks: list[np.ndarray], states: list[Any] | None) -> list[Any]:
        return list(map(call, self._cut(blocks), states or repeat(None)))

    def finish(self, finish: Callable[[Any], Any], dtypes: Sequence[DTypeLike], states: list[Any]) -> Any:
        with np.errstate(all="ignore"):
            return self._joined(map(finish, states), dtypes)


def has_no_value(block: np.ndarray) -> bool:
    """Tell whether a block is all NaN. A sparse sample settles most blocks without a pass over all pixels."""
    if block.dtype.kind != "f" or not np.isnan(block[(slice(None, None, 61),) * block.ndim]).all():
        return False
    return bool(np.isnan(block).all())


def _arrays(steps: Sequence[Step | None]) -> list[da.Array]:
    return list({array.name: array for one in steps if one for array, _ in one.inputs}.values())


def map_points(
    purpose: str,
    steps: Sequence[Step | None],
    like: xr.DataArray,
    dtype: DTypeLike = np.float32,
    *,
    within: Box | None = None,
) -> xr.DataArray:
    """A (point, y, x) map with one step per point; None gives NaN.

    A step's function gets one (rows, x) block per input, must not change them, and returns such a block.
    A map that is NaN beyond a box is made faster ``within`` it: the function then gets small tiles of that box.
    """
    name, chunks = unique_name(purpose), ((1,) * len(steps), *like.data.chunks[-2:])
    tasks: dict[Any, Any] = {}
    for band, tiles in enumerate(_Tiles.of_bands(within, like)):
        for point, one in enumerate(steps):
            task = None
            if one and tiles.part.rows:
                task = partial(tiles.block, one.call, dtype), one.part_keys(band, tiles.part, tasks)
            tasks |= chunk_tasks((name, point, band, 0), tiles.part, dtype, task)
    return labelled(from_tasks(name, tasks, chunks, dtype, _arrays(steps)))


def fold_points(
    purpose: str,
    steps: Sequence[Step],
    finish: Callable[[Any], Sequence[np.ndarray]],
    dtypes: Sequence[DTypeLike],
    like: xr.DataArray,
    *,
    within: Box | None = None,
) -> list[xr.DataArray]:
    """(y, x) maps from a running state, so that memory does not grow with the number of points.

    Each step is ``state = function(state, **arguments)``, from the state None. It must return a new state and
    leave the old one unchanged, since a cluster may run a step twice. ``finish(state)`` returns one
    (rows, x) block per dtype. Give the steps in the order of the points. ``within`` is as in ``map_points``.
    """
    name, chunks = unique_name(purpose), like.data.chunks[-2:]
    tasks: dict[Any, Any] = {}
    bands = _Tiles.of_bands(within, like)
    for band, tiles in enumerate(bands):
        state = None
        for number, one in enumerate(steps if tiles.part.rows else ()):
            keys = one.part_keys(band, tiles.part, tasks)
            tasks[f"{name}-state", number, band] = (partial(tiles.add, one.call), keys, state)
            state = (f"{name}-state", number, band)
        tasks[name, band, 0] = state and (partial(tiles.finish, finish, dtypes), state)
    finished = from_tasks(name, tasks, chunks, object, _arrays(steps))
    maps = []
    for index, dtype in enumerate(dtypes):
        own, picks = unique_name(purpose), dict[Any, Any]()
        for band, tiles in enumerate(bands):
            picks |= chunk_tasks((own, band, 0), tiles.part, dtype, (itemgetter(index), (name, band, 0)))
        maps.append(labelled(from_tasks(own, picks, chunks, dtype, [finished])))
    return maps


def _joined(combine: Callable[[np.ndarray], Any], *parts: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.asarray(combine(np.concatenate(parts)), float)[np.newaxis]


def reduce_points(
    purpose: str, steps: Sequence[Step], combine: Callable[[np.ndarray], Any], shape: tuple[int, ...] = ()
) -> da.Array:
    """A few numbers of that ``shape`` per step: ``combine`` gets the blocks' results, concatenated."""
    name, arrays = unique_name(purpose), _arrays(steps)
    tasks: dict[Any, Any] = {}
    for point, one in enumerate(steps):
        parts = {
            (f"{name}-part", point, band): (one.call, one.keys(band))
            for band in range(arrays[0].numblocks[-2])
        }
        tasks.update(parts)
        tasks[name, point, *(0 for _ in shape)] = (partial(_joined, combine), *parts)
    return from_tasks(name, tasks, ((1,) * len(steps), *((size,) for size in shape)), float, arrays)


def _row_totals(block: np.ndarray) -> np.ndarray:
    # Row by row, so that the sum does not depend on the chunks.
    finite = np.isfinite(image := block.reshape(block.shape[-2:]))
    return np.column_stack([zero_unless(finite, image).sum(axis=1), finite.sum(axis=1)])


def _mean(totals: np.ndarray) -> float:
    total, count = totals.sum(axis=0)
    return total / count


def sample_mean(array: xr.DataArray) -> da.Array:
    """The mean of the finite pixels: one per point, or a single one for a (y, x) map."""
    name, data = unique_name("mean"), array.data
    tasks: dict[Any, Any] = {}
    for number, point in enumerate(np.ndindex(data.shape[:-2])):
        keys = filter(None, (source(data, (*point, band, 0))[1] for band in range(data.numblocks[-2])))
        parts = {(f"{name}-part", *key[1:]): (_row_totals, key) for key in keys}
        tasks |= {**parts, (name, number): (partial(_joined, _mean, np.zeros((1, 2))), *parts)}
    means = from_tasks(name, tasks, ((1,) * (number + 1),), float, [data])
    return means if array.ndim == 3 else means[0]
