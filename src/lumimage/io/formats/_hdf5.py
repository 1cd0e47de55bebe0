"""HDF5 and NeXus: frames, stacks and cubes. Nothing outside the file is ever opened."""

import math
import posixpath
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats import _hdf5_metadata as metadata
from lumimage.io.formats._support import attributes, guard, layout as layouts
from lumimage.io.formats._support.axis import axis_fields
from lumimage.io.formats._support.header import calibrated_unit
from lumimage.io.formats._support.raw import RawSource, evenly
from lumimage.io.formats._support.scaled import scaled
from lumimage.model.source import Source
from lumimage.settings import Settings

_MAX_LINK_STEPS = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class ChunkedSource(layouts.IndexedSource):
    dataset: str

    def block(self, index: tuple[int | slice, ...]) -> np.ndarray:
        with opened(self.path) as file:
            return self.require_unchanged(_resolve(file, self.dataset))[index]


def open_file(path: Path, settings: Settings) -> Source:
    with opened(path) as file:
        datasets = datasets_of(file)
        notes: dict[str, str] = {}
        name = _choose(path, datasets, settings.frames.dataset, notes)
        data = datasets[name]
        guard.require_numbers(path, data.dtype)
        beside, physpec = metadata.values_beside(file, name, datasets), metadata.is_physpec(name, datasets)
        band_axis, wavelengths, unit = metadata.spectral_axis(path, data, beside, bands_first=physpec)
        layout = layouts.layout_of(path, data.shape, band_axis, settings.frames.stack_axis)
        if not physpec:
            notes |= layouts.check_stack_axis(path, layout.pages, layout.shape, settings)
        check_storage(path, data)
        fields, factors = attributes.describe(path, beside, layout, data.dtype, notes)
        fields["unit"] = calibrated_unit(metadata.unit_of(data))
        if band_axis is not None:
            fields |= axis_fields(path, wavelengths, unit, layout.size("b"))
        source = stored_source(path, name, data, layout, fields)
        if physpec:
            source = replace(source, **metadata.physpec_fields(file, name, datasets, source))
        # A calibrated cube has been divided by its exposures already.
        return _unpacked(source, data.attrs, 1.0 if source.unit else factors)


def _unpacked(source: Source, stated: h5py.AttributeManager, factors: np.ndarray | float) -> Source:
    """Scale the stored values by the netCDF conventions, in which a missing value is marked before the scaling."""
    marks = (float(np.ravel(stated[key])[0]) for key in ("_FillValue", "missing_value") if key in stated)
    blank = next((mark for mark in marks if not math.isnan(mark)), None)
    gain, offset = (
        np.squeeze(stated.get(key, plain)) for key, plain in (("scale_factor", 1), ("add_offset", 0))
    )
    return scaled(source, gain * factors, offset * factors, blank)


def opened(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r", locking=False)  # Network drives often cannot lock.
    except OSError:
        return h5py.File(path, "r")  # This process has it open already, with locking.


def _resolve(file: h5py.File, name: str) -> h5py.Dataset | None:
    """The dataset of that name, by links within the file alone, and only if its values are in it too."""
    item, steps = file, name.split("/")
    for _ in range(_MAX_LINK_STEPS):
        if not steps:
            inside = isinstance(item, h5py.Dataset) and not (item.is_virtual or item.external)
            return item if inside and item.shape is not None else None
        if (step := steps.pop(0)) in ("", "."):
            continue
        link = item.get(step, getlink=True) if isinstance(item, h5py.Group) else None
        if isinstance(link, h5py.HardLink):
            item = item[step]
        elif isinstance(link, h5py.SoftLink):
            item, steps = file if link.path.startswith("/") else item, link.path.split("/") + steps
        else:
            break
    return None


def datasets_of(file: h5py.File) -> dict[str, h5py.Dataset]:
    names: list[str] = []
    file.visit_links(names.append)
    return {name: dataset for name in names if (dataset := _resolve(file, name)) is not None}


def _choose(path: Path, datasets: dict[str, h5py.Dataset], wanted: str | None, notes: dict[str, str]) -> str:
    fewest_axes = 1 if any(map(layouts.is_axis_name, datasets)) else 2
    arrays = {
        name: data
        for name, data in datasets.items()
        if data.ndim >= fewest_axes
        and data.size > 1
        and data.dtype.kind in "buif"
        and not (data.is_scale or layouts.is_axis_name(name) or attributes.is_known(posixpath.basename(name)))
    }
    if wanted is not None:
        return layouts.choose_array(path, arrays, wanted, notes)
    signals = {  # NeXus names the main array of a group.
        name: data
        for name, data in arrays.items()
        if attributes.text(data.file[posixpath.dirname(name) or "/"].attrs.get("signal"))
        == posixpath.basename(name)
    }
    images = {name: data for name, data in arrays.items() if data.ndim >= 2}
    once_each = {data: name for name, data in (signals or images or arrays).items()}
    return layouts.choose_array(path, list(once_each.values()), None, notes)


def check_storage(path: Path, data: h5py.Dataset) -> None:
    """Refuse data that was never written. HDF5 fills it with zeros, which would pass for dark pixels."""
    if data.chunks:
        guard.require_within(
            path, math.prod(data.chunks) * data.dtype.itemsize, guard.MAX_UNPACKED_BYTES, "bytes in a chunk"
        )
        expected = math.prod(-(-size // chunk) for size, chunk in zip(data.shape, data.chunks, strict=True))
        complete = data.id.get_num_chunks() >= expected
    else:
        complete = data.id.get_storage_size() >= data.nbytes
    if not complete:
        raise guard.damaged(path, f"'{data.name}' claims the shape {data.shape} but was not written in full")
    creation = data.id.get_create_plist()
    for code, *_ in map(creation.get_filter, range(creation.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path}: its compression (HDF5 filter {code}) is not built in. Save it with gzip."
            )


def stored_source(
    path: Path, name: str, data: h5py.Dataset, layout: layouts.AxisRoles, fields: dict[str, Any]
) -> Source:
    plain = data.id.get_type() == h5py.h5t.py_create(data.dtype) and not data.file.userblock_size
    if plain and layout.order and (offset := data.id.get_offset()):
        offsets = evenly(offset, math.prod(layout.shape) * data.dtype.itemsize, layout.pages)
        return RawSource.checked(path, offsets, layout.shape, data.dtype, order=layout.order, **fields)
    chunk_rows = layouts.AxisRoles(layout.roles, data.chunks).size("y") if data.chunks else 1
    partial_reads = chunk_rows * 4 <= layout.shape[0]
    return ChunkedSource.of(path, layout, data.dtype, partial_reads=partial_reads, dataset=name, **fields)
