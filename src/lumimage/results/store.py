"""``maps.zarr``: Zarr format 2, which every Zarr reader opens.

The chunks are not compressed: noisy float32 barely shrinks, and compressing takes several times as long as
the analysis. Such a chunk is just its bytes, so each task writes its own file, with no copy on the way.
"""

import itertools
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.compute.lazy import from_tasks, unique_name
from lumimage.errors import InputError
from lumimage.results.zarr_layout import write_layout

MAPS_NAME = "maps.zarr"


def _chunk_shape(array: xr.DataArray) -> tuple[int, ...]:
    rows = array.chunks[-2][0] if array.chunks else array.shape[-2]
    return (*(1 for _ in array.shape[:-2]), rows, array.shape[-1])


def _write_chunk(path: str, rows: int, block: np.ndarray) -> np.ndarray:
    data = np.ascontiguousarray(block, block.dtype.newbyteorder("<"))
    with Path(path).open("wb") as file:
        file.write(data.data)
        # Zarr stores the last chunk at full size too.
        file.write(bytes((rows - block.shape[-2]) * block.shape[-1] * block.itemsize))
    return np.ones((1,) * block.ndim, bool)


@dataclass(frozen=True)
class MapStore:
    path: Path

    @classmethod
    def create(cls, path: Path, maps: xr.Dataset) -> "MapStore":
        """Write the coordinates and the description of each map, but no map."""
        chunks = {str(name): _chunk_shape(array) for name, array in maps.data_vars.items()}
        write_layout(path, maps.assign_attrs(maps=list(chunks)), chunks)
        return cls(path.resolve())

    def writes(self, maps: xr.Dataset) -> list[da.Array]:
        """Lazy arrays whose computing writes the maps."""
        return [self._writes(str(name), array) for name, array in maps.data_vars.items()]

    def _writes(self, name: str, array: xr.DataArray) -> da.Array:
        shape, own = _chunk_shape(array), unique_name(f"write-{name}")
        data = da.asarray(array.data).astype(array.dtype).rechunk(shape)
        tasks: dict[Any, Any] = {
            (own, *index): (
                partial(_write_chunk, str(self._file(name, index)), shape[-2]),
                (data.name, *index),
            )
            for index in np.ndindex(data.numblocks)
        }
        return from_tasks(own, tasks, tuple((1,) * count for count in data.numblocks), bool, [data])

    def _file(self, name: str, index: tuple[int, ...]) -> Path:
        return self.path / name / ".".join(map(str, index))

    def plane(self, array: xr.DataArray, point: int | None = None) -> np.ndarray:
        """One (y, x) image of a map, as it was written."""
        rows, (height, width) = _chunk_shape(array)[-2], array.shape[-2:]
        lead = () if point is None else (point,)
        files = (self._file(str(array.name), (*lead, band, 0)) for band in range(-(-height // rows)))
        bands = [np.fromfile(file, array.dtype.newbyteorder("<")) for file in files]
        return (np.concatenate(bands) if len(bands) > 1 else bands[0]).reshape(-1, width)[:height]

    def rows(self, array: xr.DataArray, point: int | None, wanted: slice) -> np.ndarray:
        """Some rows of one image, without reading the rest of their chunks."""
        height, width, kind = _chunk_shape(array)[-2], array.shape[-1], array.dtype.newbyteorder("<")
        parts = []
        for band in range(wanted.start // height, -(-wanted.stop // height)):
            first, last = max(wanted.start - band * height, 0), min(wanted.stop - band * height, height)
            file = self._file(str(array.name), (band, 0) if point is None else (point, band, 0))
            parts.append(
                np.fromfile(file, kind, (last - first) * width, offset=first * width * kind.itemsize)
            )
        return np.concatenate(parts).reshape(-1, width)

    def check(self, maps: xr.Dataset) -> None:
        """Zarr reads a missing chunk as empty, which would hide a half-finished copy."""
        for name, array in maps.data_vars.items():
            present = {file.name for file in (self.path / str(name)).glob("[0-9]*")}
            for index in itertools.product(*map(range, array.data.numblocks)):
                if (file := self._file(str(name), index)).name not in present:
                    raise InputError(
                        f"{file} is missing. Copy the whole results folder, or run the analysis again."
                    )
