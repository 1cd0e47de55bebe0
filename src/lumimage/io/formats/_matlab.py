"""MATLAB's MAT files: through SciPy up to version 7, and through h5py for version 7.3."""

import math
import posixpath
import threading
import warnings
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from lumimage.errors import InputError
from lumimage.io.formats import _hdf5, _matlab_index
from lumimage.io.formats._matlab_index import HEADER_BYTES, Variable
from lumimage.io.formats._support import attributes, guard, layout as layouts
from lumimage.io.formats._support.axis import axis_fields
from lumimage.io.formats._support.scaled import scaled
from lumimage.model.source import Source
from lumimage.settings import Settings

_VERSIONS = {b"\0\1IM": "<", b"\1\0MI": ">", b"\0\2IM": "hdf5", b"\2\0MI": "hdf5"}
_CLASSES = {"double": "f8", "single": "f4", "logical": "?", "char": "U"} | {
    name: name for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")
}
_FEWEST_ROWS = 4  # A narrower array is a table of curves, and no picture.
_unpacking = threading.Lock()


@dataclass(frozen=True, eq=False, kw_only=True)
class MatlabSource(layouts.IndexedSource):
    """A variable of a file before version 7.3, of which no page can be read alone."""

    name: str

    def block(self, index: tuple[int | slice, ...]) -> np.ndarray:
        array = self.require_unchanged(_loaded(self.path, self.name))
        # MATLAB stores whole numbers in the smallest type that holds them, whatever their class.
        return array[index].astype(self.dtype, order="C")


def _loaded(path: Path, name: str) -> Any:
    top, *fields = name.split("/")
    with _unpacking:
        status = path.stat()
        value = _last_loaded(path, top, status.st_mtime_ns, status.st_size)
    for field in fields:
        value = value[field].flat[0]
    return value


@lru_cache(maxsize=1)
def _last_loaded(path: Path, name: str, *version: int) -> np.ndarray:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        return scipy.io.loadmat(file, variable_names=[name])[name]


def open_file(path: Path, settings: Settings) -> Source:
    with path.open("rb") as file:
        start = file.read(HEADER_BYTES)
        if 0 in start[:4]:  # Version 4 has no header, and no later one has a zero here.
            listed = _matlab_index.variables_of_version_4(path, file)
        elif (version := _VERSIONS.get(start[-4:])) is None:
            raise guard.damaged(
                path, "it has no MATLAB header; a file saved with -ascii needs the ending .txt"
            )
        elif version == "hdf5":
            return _open_hdf5(path, settings)
        else:
            listed = _matlab_index.variables(path, file, version)
    name, layout, fields, factors = _described(path, listed, partial(_loaded, path), settings)
    shape, dtype = listed[name]
    guard.require_within(
        path, math.prod(shape) * dtype.itemsize, guard.MAX_UNPACKED_BYTES, "bytes in one piece"
    )
    return scaled(MatlabSource.of(path, layout, dtype, name=name, **fields), factors)


def _open_hdf5(path: Path, settings: Settings) -> Source:
    """Open version 7.3, which lists the axes of each array in reverse."""
    with _hdf5.opened(path) as file:
        datasets, listed = _hdf5.datasets_of(file), {}
        for name, data in datasets.items():
            kind = _CLASSES.get(attributes.text(data.attrs.get("MATLAB_class")) or "")
            if kind and not name.startswith("#") and "MATLAB_empty" not in data.attrs:
                listed[name] = Variable(data.shape[::-1], np.dtype("c16" if data.dtype.names else kind))

        def load(name: str) -> Any:
            values = datasets[name][()].T
            return "".join(map(chr, values.ravel())) if listed[name].dtype.kind == "U" else values

        name, layout, fields, factors = _described(path, listed, load, settings)
        _hdf5.check_storage(path, datasets[name])
        stored = layouts.AxisRoles(layout.roles[::-1], layout.sizes[::-1])
        return scaled(_hdf5.stored_source(path, name, datasets[name], stored, fields), factors)


def _described(
    path: Path, listed: dict[str, Variable], load: Callable[[str], Any], settings: Settings
) -> tuple[str, layouts.AxisRoles, dict[str, Any], np.ndarray | float]:
    """Choose the array, and give its name, its layout, its fields of ``Source`` and the factors for its bands."""
    small = [name for name, one in listed.items() if _is_statement(name, one)]
    notes: dict[str, str] = {}
    arrays = _candidates(path, listed, small, settings.frames.dataset)
    wanted = settings.frames.dataset and settings.frames.dataset.replace(".", "/")
    name = layouts.choose_array(path, arrays, wanted, notes)
    shape, dtype = listed[name]
    guard.require_numbers(path, dtype)
    beside = {posixpath.basename(other): load(other) for other in _belonging(name, small, arrays)}
    axis = next(
        (key for key, value in beside.items() if layouts.is_axis_name(key) and np.size(value) > 1), None
    )
    band_axis = layouts.band_axis_of(path, shape, np.size(beside[axis])) if axis else None
    stack_axis = settings.frames.stack_axis or (None if axis else _stack_axis(path, name, shape))
    layout = layouts.layout_of(path, shape, band_axis, stack_axis or "last")
    fields, factors = attributes.describe(path, beside, layout, dtype, notes)
    if axis:
        unit = layouts.unit_in_name(axis) or attributes.text(beside.get(f"{axis}_units"))
        fields |= axis_fields(path, beside[axis], unit, layout.size("b"))
    return name, layout, fields, factors


def _is_statement(name: str, variable: Variable) -> bool:
    key = posixpath.basename(name).removesuffix("_units")
    is_list = 0 < math.prod(variable.shape) == max(variable.shape) <= guard.MAX_PAGES
    return is_list and variable.dtype.kind != "c" and (attributes.is_known(key) or layouts.is_axis_name(key))


def _candidates(
    path: Path, listed: dict[str, Variable], small: Collection[str], wanted: str | None
) -> list[str]:
    """List the arrays that may be frames or spectra. MATLAB gives even a single number two axes."""
    bands = {math.prod(listed[name].shape) for name in small if layouts.is_axis_name(name)} - {1}
    arrays = [
        name
        for name, (shape, dtype) in listed.items()
        if name not in small
        and dtype.kind != "U"
        and (bands & set(shape) or sum(size >= _FEWEST_ROWS for size in shape) >= 2)
    ]
    if not arrays:
        raise InputError(
            f"{path}: it holds no picture, and no spectra with a vector named wavelength_nm. Cell arrays, tables, "
            "objects and arrays of structs are not read: save plain arrays, as made by cat(3, frames{:})."
        )
    return arrays if wanted else [name for name in arrays if listed[name].dtype.kind != "b"] or arrays


def _belonging(name: str, small: Collection[str], arrays: Collection[str]) -> list[str]:
    """Keep the statements that are not in another array's struct, with the nearest last."""

    def holds(statement: str, array: str) -> bool:
        return array.startswith(statement[: statement.rfind("/") + 1])

    own = sorted((one for one in small if holds(one, name)), key=lambda one: one.count("/"))
    free = [one for one in small if not any(holds(one, array) for array in arrays)]
    keys = [posixpath.basename(one) for one in free]
    return [one for one, key in zip(free, keys, strict=True) if keys.count(key) == 1] + own


def _stack_axis(path: Path, name: str, shape: tuple[int, ...]) -> str:
    """MATLAB's stacks are (y, x, frame), but one that Python saved is (frame, y, x). Ask unless it is plain."""
    sizes = [size for size in shape if size > 1]
    if len(sizes) == 3:
        height, width, last = sizes
        is_colour = shape[2] == 3
        if is_colour or not (last < min(height, width) or height == width):
            colour = " If it is a colour picture, save one channel." if is_colour else ""
            raise InputError(
                f"{path}: '{name}' has the shape {shape}, which leaves open what counts its frames. Set "
                f'frames.stack_axis = "last" for (y, x, frame), or "first" for (frame, y, x).{colour}'
            )
    return "last"
