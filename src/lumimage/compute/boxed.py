"""Maps that have no value beyond a box, and are therefore computed and held only within it.

The task of such a chunk merely puts NaN around the result of another task, its part. Steps and writers take the part
instead. That saves memory, and NumPy is twice as fast on a whole array as on a window of a wider one.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import MaterializedLayer
from numpy.typing import DTypeLike

Box = tuple[slice, slice]
"""The rows and columns of an image beyond which a map has no value."""


@dataclass(frozen=True)
class Part:
    """The rows and columns of a chunk of that ``shape`` that lie within a box."""

    shape: tuple[int, int]
    rows: range
    columns: range

    @classmethod
    def of_bands(cls, box: Box, chunks: tuple) -> list["Part"]:
        heights, (width,) = chunks[-2:]
        return [
            cls(
                (height, width),
                range(height)[max(box[0].start - top, 0) : max(box[0].stop - top, 0)],
                range(width)[box[1]],
            )
            for top, height in zip(accumulate(heights, initial=0), heights, strict=False)
        ]

    @property
    def window(self) -> Box:
        return slice(self.rows.start, self.rows.stop), slice(self.columns.start, self.columns.stop)

    def cut(self, chunk: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(chunk[..., *self.window])

    def padded(self, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Put the values at their place in ``out``, with NaN around them."""
        (rows, columns), image = self.window, out.reshape(out.shape[-2:])
        if values.size < image.size:
            nothing = np.nan if out.dtype.kind == "f" else 0
            image[: rows.start] = image[rows.stop :] = nothing
            image[rows, : columns.start] = image[rows, columns.stop :] = nothing
        image[rows, columns] = values
        return out


@dataclass(frozen=True)
class _Whole:
    """The task that makes a whole chunk from its part."""

    part: Part
    dtype: DTypeLike
    leading: tuple[int, ...]

    def __call__(self, values: np.ndarray | None = None) -> np.ndarray:
        shape = *self.leading, *self.part.shape
        if values is None:
            # This takes no memory: it needs no input, so many may be made before the first is used.
            return np.broadcast_to(np.asarray(np.nan, self.dtype), shape)
        if values.shape == shape:
            return values
        return self.part.padded(values, np.empty(shape, self.dtype))


def chunk_tasks(key: tuple, part: Part, dtype: DTypeLike, task: tuple | None) -> dict[Any, Any]:
    """Give the tasks of a chunk, from the one that computes its part. With none, the chunk has no value."""
    whole, own = _Whole(part, dtype, (1,) * (len(key) - 3)), (f"{key[0]}-part", *key[1:])
    return {key: (whole, own), own: task} if task and part.rows else {key: (whole,)}


def _task(array: da.Array, index: tuple[int, ...]) -> Any:
    layer = array.dask.layers.get(array.name)
    return layer.get((array.name, *index)) if isinstance(layer, MaterializedLayer) else None


def source(array: da.Array, index: tuple[int, ...]) -> tuple[Part, tuple | None]:
    """Give the part of a chunk that may have values, and the key of their task; None if it has none."""
    task = _task(array, index)
    if type(task) is tuple and isinstance(task[0], _Whole):
        return task[0].part, task[1] if task[1:] else None
    height, width = array.chunks[-2][index[-2]], array.chunks[-1][index[-1]]
    return Part((height, width), range(height), range(width)), (array.name, *index)


def part_key(array: da.Array, index: tuple[int, ...], part: Part, tasks: dict[Any, Any]) -> tuple:
    """Give the key of that part of a chunk. If it must be cut out first, add that task, which all who ask share."""
    own, key = source(array, index)
    if key and (own == part or own.shape != part.shape):
        return key
    key = f"{array.name}-{part.rows.start}-{part.rows.stop}-{part.columns.start}-{part.columns.stop}", *index
    # An image in memory gets no task, which would have no inputs and so be paced like a read.
    in_memory = isinstance(chunk := _task(array, index), np.ndarray)
    tasks[key] = chunk[..., *part.window] if in_memory else (part.cut, (array.name, *index))
    return key
