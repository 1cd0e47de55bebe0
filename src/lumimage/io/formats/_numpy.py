"""NumPy's npy and npz files. Pickled objects are never loaded."""

import io
import math
import struct
import threading
import warnings
import zipfile
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lumimage.io.formats._support import attributes, guard, layout as layouts
from lumimage.io.formats._support.axis import axis_fields
from lumimage.io.formats._support.raw import RawSource, evenly
from lumimage.io.formats._support.scaled import scaled
from lumimage.model.source import Source
from lumimage.settings import Settings

_LONGEST_HEADER = 2**16
_unpacking = threading.Lock()


@dataclass(frozen=True)
class _Array:
    """An array's header. ``offset`` is where its values start in the file, or None if they are compressed."""

    member: str | None
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype
    offset: int | None


@dataclass(frozen=True, eq=False, kw_only=True)
class WholeArraySource(layouts.IndexedSource):
    """A compressed array, or a stack in Fortran order, of which no page can be read alone."""

    member: str | None

    def block(self, index: tuple[int | slice, ...]) -> np.ndarray:
        with _unpacking:
            status = self.path.stat()
            array = _last_loaded(self.path, self.member, status.st_mtime_ns, status.st_size)
        return self.require_unchanged(array)[index].copy()


@lru_cache(maxsize=1)
def _last_loaded(path: Path, member: str | None, *version: int) -> np.ndarray:
    if member is None:
        return np.load(path, allow_pickle=False)
    with zipfile.ZipFile(path) as archive:
        return _load(archive, member)


def _load(archive: zipfile.ZipFile, member: str) -> np.ndarray:
    with archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)


def open_file(path: Path, settings: Settings) -> Source:
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            return _open_archive(path, file, settings)
        file.seek(0)
        array = _read_header(path, file, None, 0, path.stat().st_size)
    return _source(path, array, {}, None, settings, {})


def _read_header(path: Path, file: IO[bytes], member: str | None, start: int | None, size: int) -> _Array:
    # From a file, NumPy would make room for any length of header that is claimed.
    head = io.BytesIO(file.read(_LONGEST_HEADER))
    read = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
    with warnings.catch_warnings(action="ignore"):  # NumPy warns of headers from Python 2.
        shape, fortran, dtype = read(head)
    if not dtype.hasobject:
        guard.require_bytes(path, head.tell() + math.prod(shape) * dtype.itemsize, size)
    return _Array(member, shape, fortran, dtype, None if start is None else start + head.tell())


def _member(path: Path, file: IO[bytes], archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> _Array:
    packed = min(entry.compress_size, path.stat().st_size)
    guard.require_bytes(path, entry.file_size // guard.DEFLATE_RATIO, packed)
    start = None
    if entry.compress_type == zipfile.ZIP_STORED:
        file.seek(entry.header_offset + 26)
        start = entry.header_offset + 30 + sum(struct.unpack("<2H", file.read(4)))
    with archive.open(entry) as member:
        return _read_header(path, member, entry.filename, start, entry.file_size)


def _open_archive(path: Path, file: IO[bytes], settings: Settings) -> Source:
    with zipfile.ZipFile(path) as archive:
        entries = {
            entry.filename[:-4]: entry for entry in archive.infolist() if entry.filename.endswith(".npy")
        }
        arrays = {name: _member(path, file, archive, entry) for name, entry in entries.items()}
        small = {
            name: _load(archive, entries[name].filename)
            for name, array in arrays.items()
            if (attributes.is_known(name) or layouts.is_axis_name(name.removesuffix("_units")))
            and not array.dtype.hasobject
            and entries[name].file_size <= 16 * guard.MAX_PAGES
        }
    axis = next((name for name in small if layouts.is_axis_name(name) and small[name].size > 1), None)
    candidates = [name for name in arrays if name not in small and len(arrays[name].shape) >= 2 - bool(axis)]
    notes: dict[str, str] = {}
    array = arrays[layouts.choose_array(path, candidates, settings.frames.dataset, notes)]
    return _source(path, array, small, axis, settings, notes)


def _source(
    path: Path,
    array: _Array,
    beside: dict[str, Any],
    axis: str | None,
    settings: Settings,
    notes: dict[str, str],
) -> Source:
    guard.require_numbers(path, array.dtype)
    band_axis = layouts.band_axis_of(path, array.shape, beside[axis].size) if axis else None
    layout = layouts.layout_of(path, array.shape, band_axis, settings.frames.stack_axis)
    notes |= layouts.check_stack_axis(path, layout.pages, layout.shape, settings)
    fields, factors = attributes.describe(path, beside, layout, array.dtype, notes)
    if axis:
        unit = layouts.unit_in_name(axis) or attributes.text(beside.get(f"{axis}_units"))
        fields |= axis_fields(path, beside[axis], unit, layout.size("b"))
    return scaled(_stored(path, array, layout, fields), factors)


def _stored(path: Path, array: _Array, layout: layouts.AxisRoles, fields: dict[str, Any]) -> Source:
    page_bytes = math.prod(layout.shape) * array.dtype.itemsize
    order = layouts.AxisRoles(layout.roles[::-1], layout.sizes[::-1]).order if array.fortran else layout.order
    if array.offset is not None and order:
        offsets = evenly(array.offset, page_bytes, layout.pages)
        return RawSource.checked(path, offsets, layout.shape, array.dtype, order=order, **fields)
    guard.require_within(path, page_bytes * layout.pages, guard.MAX_UNPACKED_BYTES, "bytes in one piece")
    return WholeArraySource.of(path, layout, array.dtype, member=array.member, **fields)
