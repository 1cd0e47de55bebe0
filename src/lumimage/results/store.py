"""``maps.zarr``: Zarr format 2, which every Zarr reader opens.

Noisy float32 barely shrinks unless it is rounded first, so by default only the flags are compressed. An
uncompressed chunk is just its bytes: each task writes its own file. A chunk that is all
NaN is left out, as Zarr allows, and an empty file marks that it was not lost.
"""

import itertools
import json
import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.compute.boxed import Part, part_key, source
from lumimage.compute.lazy import from_tasks, has_no_value, unique_name
from lumimage.errors import InputError
from lumimage.io.results_folder import Edition
from lumimage.results.compact import Rounding
from lumimage.results.large_files import staging, write_bytes
from lumimage.results.zarr_layout import Compressor, write_layout

MAPS_NAME = "maps.zarr"
_EMPTY = ".empty"
_EDITION = "lumimage_edition"
"""Under this key, the ``encoding`` of a loaded map says which results it belongs to."""
_FAST = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 0, "blocksize": 0}
_TIGHT = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 2, "blocksize": 0}
"""Shuffled bit by bit, rounded maps get as small as with Zstandard on bytes, in 40 % of the time."""
_WORTH_COMPRESSING = 1 << 24
"""Below this many bytes of flags, loading the compressor takes longer than writing them."""


def _chunk_shape(array: xr.DataArray) -> tuple[int, ...]:
    rows = array.chunks[-2][0] if array.chunks else array.shape[-2]
    return (*(1 for _ in array.shape[:-2]), rows, array.shape[-1])


def _compressor(array: xr.DataArray, compact: bool) -> Compressor:
    return (
        _TIGHT if compact else _FAST if array.dtype == np.uint8 and array.size > _WORTH_COMPRESSING else None
    )


def _codec(compressor: Compressor) -> Any:
    import numcodecs

    return numcodecs.get_codec(dict(compressor or {}))


def _write_chunk(path: str, rows: int, compressor: Compressor, part: Part, values: np.ndarray) -> np.ndarray:
    if has_no_value(values):
        Path(path + _EMPTY).touch()
    else:
        # Zarr stores the last chunk at full size too.
        data = part.padded(values, staging((rows, part.shape[1]), values.dtype.newbyteorder("<")))
        write_bytes(Path(path), _codec(compressor).encode(data) if compressor else data.data)
    return np.ones(1, bool)


def _from_own_edition(array: xr.DataArray, read: Callable[[], np.ndarray]) -> np.ndarray:
    edition = array.encoding.get(_EDITION)
    return edition.read(read) if edition else read()


@dataclass(frozen=True)
class MapStore:
    path: Path
    _compressors: dict[str, Compressor] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def create(cls, path: Path, maps: xr.Dataset, compact: bool = False) -> "MapStore":
        """Write the coordinates and the description of each map, but no map."""
        stored = {
            str(name): (_chunk_shape(one), _compressor(one, compact)) for name, one in maps.data_vars.items()
        }
        write_layout(path, maps.assign_attrs(maps=list(stored)), stored)
        return cls(path.resolve())

    def _compressor(self, name: str) -> Compressor:
        if name not in self._compressors:
            self._compressors[name] = json.loads((self.path / name / ".zarray").read_bytes())["compressor"]
        return self._compressors[name]

    def writes(self, maps: xr.Dataset, roundings: Mapping[str, Rounding] | None = None) -> list[da.Array]:
        """Lazy arrays whose computing writes the maps."""
        return [
            self._writes(str(name), array, (roundings or {}).get(str(name), Rounding(np.asarray)))
            for name, array in maps.data_vars.items()
        ]

    def _writes(self, name: str, array: xr.DataArray, rounding: Rounding) -> da.Array:
        shape, own = _chunk_shape(array), unique_name(f"write-{name}")
        inputs = [da.asarray(one.data).astype(one.dtype).rechunk(shape) for one in (array, *rounding.sigmas)]
        tasks: dict[Any, Any] = {}
        written = 0
        for index in np.ndindex(inputs[0].numblocks):
            file, (part, key) = str(self._file(name, index)), source(inputs[0], index)
            if key:
                sigmas = [part_key(one, index, part, tasks) for one in inputs[1:]]
                write = partial(_write_chunk, file, shape[-2], self._compressor(name), part)
                tasks[own, written] = (write, (rounding.function, key, *sigmas))
                written += 1
            else:
                Path(file + _EMPTY).touch()
        return from_tasks(own, tasks, ((1,) * written,), bool, inputs) if written else da.ones(0, dtype=bool)

    def _file(self, name: str, index: tuple[int, ...]) -> Path:
        return self.path / name / ".".join(map(str, index))

    def plane(
        self, array: xr.DataArray, point: int | None = None, window: tuple[slice, slice] | None = None
    ) -> np.ndarray:
        """One (y, x) image of a map, as it was written, or only the rows and columns of a ``window``."""
        if window is None:
            return self.rows(array, point, slice(0, array.shape[-2]))
        return _from_own_edition(array, partial(self._window, array, point, window))

    def _window(self, array: xr.DataArray, point: int | None, window: tuple[slice, slice]) -> np.ndarray:
        wanted, parts = np.arange(array.shape[-2])[window[0]], []
        bands, within = np.divmod(wanted, _chunk_shape(array)[-2])
        for band in np.unique(bands).tolist():
            index = (band, 0) if point is None else (point, band, 0)
            parts.append(self._some_rows(array, index, within[bands == band])[:, window[1]].copy())
        return np.concatenate(parts)

    def _some_rows(self, array: xr.DataArray, index: tuple[int, ...], rows: np.ndarray) -> np.ndarray:
        file, width = self._file(str(array.name), index), array.shape[-1]
        if self._compressor(str(array.name)) or not file.exists():
            return self._read(array, index, 0, int(rows[-1]) + 1).reshape(-1, width)[rows]
        found = np.empty((rows.size, width), array.dtype.newbyteorder("<"))
        with file.open("rb", buffering=0) as stored:
            # Asking for all rows first lets the disk fetch them together, which is four times as fast.
            for row in rows.tolist() if sys.platform == "linux" else ():
                os.posix_fadvise(
                    stored.fileno(), row * found[0].nbytes, found[0].nbytes, os.POSIX_FADV_WILLNEED
                )
            for row, line in zip(rows.tolist(), found, strict=True):
                stored.seek(row * line.nbytes)
                line[:] = np.frombuffer(stored.read(line.nbytes), found.dtype)
        return found

    def rows(self, array: xr.DataArray, point: int | None, wanted: slice) -> np.ndarray:
        """Some rows of one image. Of an uncompressed chunk, only those are read."""
        return _from_own_edition(array, partial(self._rows, array, point, wanted))

    def _rows(self, array: xr.DataArray, point: int | None, wanted: slice) -> np.ndarray:
        height, parts = _chunk_shape(array)[-2], []
        for band in range(wanted.start // height, -(-wanted.stop // height)):
            first, last = max(wanted.start - band * height, 0), min(wanted.stop - band * height, height)
            parts.append(self._read(array, (band, 0) if point is None else (point, band, 0), first, last))
        return (np.concatenate(parts) if len(parts) > 1 else parts[0]).reshape(-1, array.shape[-1])

    def _read(self, array: xr.DataArray, index: tuple[int, ...], first: int, last: int) -> np.ndarray:
        file, kind = self._file(str(array.name), index), array.dtype.newbyteorder("<")
        start, count = first * array.shape[-1], (last - first) * array.shape[-1]
        if not file.exists() and Path(f"{file}{_EMPTY}").exists():
            return np.full(count, np.nan, kind)
        if compressor := self._compressor(str(array.name)):
            whole = _codec(compressor).decode(file.read_bytes())
            return np.frombuffer(whole, kind, count, start * kind.itemsize).copy()
        return np.fromfile(file, kind, count, offset=start * kind.itemsize)

    def bound(self, array: xr.DataArray, edition: Edition) -> xr.DataArray:
        """Tie a lazy map to its results. Zarr would read a later run's chunks, and NaN during the swap."""
        stored, own = array.reset_coords(drop=True), unique_name(f"read-{array.name}")
        stored.encoding = {**array.encoding, _EDITION: edition}
        read = partial(self._chunk, stored)
        tasks = {(own, *index): (read, *index) for index in np.ndindex(array.data.numblocks)}
        bound = array.copy(deep=False, data=from_tasks(own, tasks, array.data.chunks, array.dtype))
        bound.encoding = stored.encoding
        return bound

    def _chunk(self, array: xr.DataArray, *index: int) -> np.ndarray:
        *point, band, _ = index
        height = _chunk_shape(array)[-2]
        wanted = slice(band * height, min((band + 1) * height, array.shape[-2]))
        return self.rows(array, point[0], wanted)[None] if point else self.rows(array, None, wanted)

    def check(self, maps: xr.Dataset) -> None:
        """Refuse a store that lacks a chunk. Zarr would read it as empty, and hide a half-finished copy."""
        for name, array in maps.data_vars.items():
            present = {file.name.removesuffix(_EMPTY) for file in (self.path / str(name)).glob("[0-9]*")}
            for index in itertools.product(*map(range, array.data.numblocks)):
                if (file := self._file(str(name), index)).name not in present:
                    raise InputError(
                        f"{file} is missing. Copy the whole results folder, or run the analysis again."
                    )
