"""HDF5 and NeXus: frames, stacks and cubes. Nothing outside the file is ever opened."""

import math
import posixpath
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import attributes, guard, layout as layouts
from lumimage.io.formats._support.axis import axis_fields
from lumimage.io.formats._support.raw import RawSource, evenly, row_span
from lumimage.io.formats._support.scaled import scaled
from lumimage.io.formats._support.units import calibrated_unit
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

_MAX_LINK_STEPS = 256


@dataclass(frozen=True, eq=False, kw_only=True)
class ChunkedSource(Source):
    dataset: str
    layout: layouts.Layout

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        start, stop, within = row_span(rows, self.shape[0])
        with guard.refusing(self.path), _open(self.path) as file:
            dataset = _resolve(file, self.dataset)
            if dataset is None or dataset.shape != self.layout.sizes:
                raise guard.damaged(self.path, "it has changed since it was opened")
            block = dataset[self.layout.index(page, start, stop)]
        return self.layout.arrange(block, stop - start)[within]


def open_file(path: Path, settings: Settings) -> Source:
    with _open(path) as file:
        datasets = _datasets(file)
        notes: dict[str, str] = {}
        name = _choose(path, datasets, settings.frames.dataset, notes)
        data = datasets[name]
        guard.require_numbers(path, data.dtype)
        beside = _values_beside(file, name, datasets)
        band_axis, wavelengths, unit = _spectral_axis(path, data, beside)
        layout = layouts.layout_of(path, data.shape, band_axis)
        _check_storage(path, data)
        fields = attributes.attribute_fields(path, beside, layout.pages, data.dtype)
        fields |= {"notes": notes, "unit": calibrated_unit(_unit_of(data))}
        if band_axis is not None:
            fields |= axis_fields(path, wavelengths, unit, layout.size("b"))
        source = _source(path, name, data, layout, fields)
        return scaled(source, data.attrs.get("scale_factor", 1), data.attrs.get("add_offset", 0))


def _open(path: Path) -> h5py.File:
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


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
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


def _unit_of(dataset: h5py.Dataset) -> str | None:
    return attributes.text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def _values_beside(file: h5py.File, name: str, datasets: dict[str, h5py.Dataset]) -> dict[str, Any]:
    """Known attributes and small datasets, from the array itself up to the root; the nearest come first."""
    values: dict[str, Any] = {}
    places = [name.rsplit("/", up)[0] for up in range(name.count("/") + 1)]
    for place in (*places, ""):
        stated = file[place or "/"].attrs
        found = {key: stated[key] for key in stated if _is_wanted(key)}
        for other, dataset in datasets.items():
            group, key = posixpath.split(other)
            if group == place and _is_wanted(key) and dataset.nbytes <= 8 * guard.MAX_PAGES:
                found[key] = dataset[()]
                if unit := _unit_of(dataset):
                    found[f"{key}_units"] = unit
        values |= {key: value for key, value in found.items() if key not in values}
    return values


def _is_wanted(key: str) -> bool:
    return attributes.is_known(key) or layouts.is_axis_name(key.removesuffix("_units").removesuffix("_unit"))


def _spectral_axis(path: Path, data: h5py.Dataset, beside: dict[str, Any]) -> tuple[int | None, Any, Any]:
    """The axis that holds the bands, their positions, and the unit of those."""
    for axis, dimension in enumerate(data.dims):
        for label, scale in dimension.items():
            name = next(filter(layouts.is_axis_name, (scale.name or "", label, dimension.label)), None)
            if name and not (scale.is_virtual or scale.external):
                guard.require_within(path, scale.size, guard.MAX_BANDS, "bands")
                return axis, scale[()], _unit_of(scale) or layouts.unit_in_name(name)
    name = next(
        (key for key, value in beside.items() if layouts.is_axis_name(key) and np.size(value) > 1), None
    )
    if name is None:
        return None, None, None
    unit = attributes.text(beside.get(f"{name}_units", beside.get(f"{name}_unit")))
    labelled = [axis for axis, dimension in enumerate(data.dims) if layouts.is_axis_name(dimension.label)]
    axis = labelled[0] if labelled else layouts.band_axis_of(path, data.shape, np.size(beside[name]))
    return axis, beside[name], unit or layouts.unit_in_name(name)


def _check_storage(path: Path, data: h5py.Dataset) -> None:
    """HDF5 fills what was never written with zeros, which would pass for dark pixels."""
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


def _source(
    path: Path, name: str, data: h5py.Dataset, layout: layouts.Layout, fields: dict[str, Any]
) -> Source:
    plain = data.id.get_type() == h5py.h5t.py_create(data.dtype) and not data.file.userblock_size
    if plain and layout.order and (offset := data.id.get_offset()):
        offsets = evenly(offset, math.prod(layout.shape) * data.dtype.itemsize, layout.pages)
        return RawSource.checked(path, offsets, layout.shape, data.dtype, order=layout.order, **fields)
    chunk_rows = layouts.Layout(layout.roles, data.chunks).size("y") if data.chunks else 1
    return ChunkedSource(
        path=path,
        pages=layout.pages,
        shape=layout.shape,
        dtype=data.dtype.newbyteorder("="),
        partial_reads=chunk_rows * 4 <= layout.shape[0],
        dataset=name,
        layout=layout,
        **fields,
    )
