"""What an HDF5 file says about its frames, by plain names or in the layouts of NeXus and Photon etc."""

import posixpath
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lumimage.io.formats._support import attributes, guard, layout as layouts
from lumimage.io.formats._support.header import calibrated_unit, posix_time
from lumimage.model.source import Source


def unit_of(dataset: h5py.Dataset) -> str | None:
    return attributes.text(dataset.attrs.get("units", dataset.attrs.get("unit")))


def values_beside(file: h5py.File, name: str, datasets: dict[str, h5py.Dataset]) -> dict[str, Any]:
    """Known attributes and small datasets that belong to the array; the nearest come first."""
    values: dict[str, Any] = {}
    for place in _places(file, name, datasets):
        stated = file[place or "/"].attrs
        found = {key: stated[key] for key in stated if _is_wanted(key)}
        for other, dataset in datasets.items():
            group, key = posixpath.split(other)
            if group == place and _is_wanted(key) and dataset.nbytes <= 8 * guard.MAX_PAGES:
                found[key] = dataset[()]
                if unit := unit_of(dataset):
                    found[f"{key}_units"] = unit
        values |= {key: value for key, value in found.items() if key not in values}
    if is_physpec(name, datasets):
        values = {"TimeExposure_units": "s", "Wavelength_units": "nm"} | values
    return values


def _places(file: h5py.File, name: str, datasets: dict[str, h5py.Dataset]) -> list[str]:
    """The array, each group that links to it, its NeXus detector, and the groups above it."""
    linking = [posixpath.dirname(other) for other, data in datasets.items() if data == datasets[name]]
    groups = {
        posixpath.dirname(other) for other in datasets if other.startswith(name.partition("/")[0] + "/")
    }
    detectors = [
        group
        for group in groups
        if attributes.text(file[group].attrs.get("NX_class")) == "NXdetector"
        or group.endswith("instrument/detector")
    ]
    # Of several detectors, only a link tells which one took the frames.
    near = [name, posixpath.dirname(name), *linking, *(detectors if len(detectors) == 1 else [])]
    above = (place.rsplit("/", up)[0] for place in near for up in range(1, place.count("/") + 1))
    return list(dict.fromkeys([*near, *above, ""]))


def is_physpec(name: str, datasets: dict[str, h5py.Dataset]) -> bool:
    """Photon etc.'s layout: (band, y, x), with an exposure in s and a wavelength in nm for each band."""
    group, key = posixpath.split(name)
    return key == "Images" and f"{group}/TimeExposure" in datasets


def physpec_fields(
    file: h5py.File, name: str, datasets: dict[str, h5py.Dataset], source: Source
) -> dict[str, Any]:
    """The unit of a calibrated cube, or the time and the filter's wavelength of each plain image."""
    group = posixpath.dirname(name)
    if len(source.shape) == 3:
        is_own = all(
            isinstance(file.get(f"{group}/{part}", getlink=True), h5py.HardLink)
            for part in ("Info", "Info/Cube")
        )
        unit = attributes.text(file[f"{group}/Info/Cube"].attrs.get("PixelUnit")) if is_own else None
        return {"unit": source.unit or calibrated_unit(unit)}
    header = [dict(page) for page in source.header or [{}] * source.pages]
    for key, field, read in (
        ("Wavelength", "wavelength_nm", guard.positive),
        ("Timestamp", "time_s", _moment),
    ):
        if (listed := datasets.get(f"{group}/{key}")) is not None and listed.shape == (source.pages,):
            for page, value in zip(header, map(read, listed[()]), strict=True):
                page |= {field: value} if value else {}
    return {"header": tuple(header)}


def _moment(value: object) -> float | None:
    return posix_time(attributes.text(value))


def _is_wanted(key: str) -> bool:
    return attributes.is_known(key) or layouts.is_axis_name(key.removesuffix("_units").removesuffix("_unit"))


def spectral_axis(
    path: Path, data: h5py.Dataset, beside: dict[str, Any], bands_first: bool
) -> tuple[int | None, Any, Any]:
    """The axis that holds the bands, their positions, and the unit of those."""
    for axis, dimension in enumerate(data.dims):
        for label, scale in dimension.items():
            name = next(filter(layouts.is_axis_name, (scale.name or "", label, dimension.label)), None)
            if name and not (scale.is_virtual or scale.external):
                guard.require_within(path, scale.size, guard.MAX_BANDS, "bands")
                return axis, scale[()], unit_of(scale) or layouts.unit_in_name(name)
    # A series at one wavelength lists it for each frame.
    name = next(
        (key for key, value in beside.items() if layouts.is_axis_name(key) and np.unique(value).size > 1),
        None,
    )
    if name is None:
        return None, None, None
    unit = attributes.text(beside.get(f"{name}_units", beside.get(f"{name}_unit")))
    labelled = [axis for axis, dimension in enumerate(data.dims) if layouts.is_axis_name(dimension.label)]
    axis = (
        0
        if bands_first
        else labelled[0]
        if labelled
        else layouts.band_axis_of(path, data.shape, np.size(beside[name]))
    )
    return axis, beside[name], unit or layouts.unit_in_name(name)
