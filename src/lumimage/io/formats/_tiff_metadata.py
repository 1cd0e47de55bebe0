"""What the dialects of TIFF say about frame count, exposure, gain, mosaic, pixel size and bit depth."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import PHOTOMETRIC, RESUNIT, TiffPage

from lumimage.io.formats._support import exif, guard
from lumimage.io.formats._support.guard import positive
from lumimage.io.formats._support.header import (
    full_scale,
    micrometres_per,
    posix_time,
    seconds_per,
    stated_number,
)
from lumimage.io.formats._support.statements import camera_settings, mosaic_named

_PRINT_DPI = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200)
_MAX_SAMPLE_VALUE, _X_RESOLUTION, _COLOUR_PROFILE = 281, 282, 34675
_THORLABS_BITS, _THORLABS_EXPOSURE = 32768, 32769
_METAMORPH_PLANES, _IMAGEJ, _MICRO_MANAGER = 33629, 50839, 51123


@dataclass
class Metadata:
    frames: int = 0
    """How many the description announces; 0 if it does not."""
    from_array: bool = False
    """Whether the file is a saved array, whose colour tags are only the writer's guess."""
    stated: dict[int, dict[str, float]] = field(default_factory=dict)
    """This gives the header of each page that has one."""
    mosaic: str | None = None
    signed: bool = False
    """Whether unsigned numbers stand for signed ones."""
    pixel_size_um: float | None = None
    bits: float | None = None
    notes: dict[str, str] = field(default_factory=dict)

    def state(self, page: int, **values: float | None) -> None:
        if known := {key: value for key, value in values.items() if value is not None}:
            self.stated.setdefault(page, {}).update(known)

    def source_fields(self, first: TiffPage, pages: int) -> dict[str, Any]:
        dtype = np.dtype(first.dtype)
        limits = [full_scale(dtype, self.bits), full_scale(dtype, first.bitspersample)]
        numbers = range(min(pages, guard.MAX_PAGES) if self.stated else 0)
        return {
            "saturation": min(filter(None, limits), default=None),
            "pixel_size_um": self.pixel_size_um,
            "header": tuple(self.stated.get(page, {}) for page in numbers),
            "mosaic": self.mosaic,
            "notes": self.notes,
        }


def read_metadata(path: Path, pages: Sequence[TiffPage]) -> Metadata:
    """Later dialects override earlier ones: Micro-Manager writes its own tags, OME's and ImageJ's."""
    first, metadata = pages[0], Metadata()
    _read_baseline(path, pages, metadata)
    _read_thorlabs(path, pages, metadata)
    if first.is_shaped:
        _read_saved_array(first, metadata)
    if first.is_imagej:
        _read_imagej(path, first, metadata)
    if _METAMORPH_PLANES in first.tags:
        metadata.frames = first.tags[_METAMORPH_PLANES].count
    if first.is_ome:
        _read_ome(path, first.description, metadata)
    if _MICRO_MANAGER in first.tags:
        metadata.frames = 0  # Its ImageJ description counts the planned frames of all files.
        _read_micro_manager([_mapping(page.tags.valueof(_MICRO_MANAGER)) for page in pages], metadata)
    elif _IMAGEJ in first.tags:
        _read_micro_manager(_imagej_notes(first, max(len(pages), metadata.frames)), metadata)
    return metadata


def _mapping(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _read_baseline(path: Path, pages: Sequence[TiffPage], metadata: Metadata) -> None:
    first = pages[0]
    highest = positive(first.tags.valueof(_MAX_SAMPLE_VALUE))
    # Some writers store the brightest pixel here, so only a full scale of 10 bits or more is believed.
    if highest and highest >= 1023 and math.log2(highest + 1).is_integer():
        metadata.bits = math.log2(highest + 1)
    per_cm = (
        positive(exif.ratio(first.tags.valueof(_X_RESOLUTION)))
        if first.resolutionunit == RESUNIT.CENTIMETER
        else None
    )
    if (
        per_cm
        and per_cm != 1
        and not any(math.isclose(per_cm * 2.54, dpi, rel_tol=2e-3) for dpi in _PRINT_DPI)
    ):
        metadata.pixel_size_um = 1e4 / per_cm
    for index, page in enumerate(pages):
        metadata.state(index, **exif.shot(exif.tags_of(page)))
    metadata.mosaic = exif.mosaic_of(first)
    if first.photometric == PHOTOMETRIC.MINISWHITE and first.bitspersample > 1 and 262 in first.tags:
        metadata.notes["inverted-display"] = (
            f"{path.name} is marked to show high values as dark. Its values are taken as counts, "
            "not inverted: check that the sample is the bright part of the maps."
        )


def _read_thorlabs(path: Path, pages: Sequence[TiffPage], metadata: Metadata) -> None:
    """Read the two private tags that Thorlabs' camera kit writes: the bit depth, and the exposure in µs."""
    first = pages[0]
    bits, exposure = (first.tags.valueof(code) for code in (_THORLABS_BITS, _THORLABS_EXPOSURE))
    if not (isinstance(bits, int) and 8 <= bits <= 16 and isinstance(exposure, int | float)):
        return
    metadata.bits = bits
    # Anyone may use a private tag, so a longer run of them may follow another scheme.
    is_certain = _THORLABS_EXPOSURE + 1 not in first.tags
    for index, page in enumerate(pages):
        if "exposure_s" not in metadata.stated.get(index, {}):
            metadata.state(index, exposure_s=stated_number(page.tags.valueof(_THORLABS_EXPOSURE), 1e-6))
            if not is_certain:
                metadata.state(index, exposure_least_s=0.0, exposure_most_s=math.inf)
                metadata.notes["exposure-doubtful"] = (
                    f"The private tag {_THORLABS_EXPOSURE} of {path.name} is taken for the exposure in µs, as "
                    "Thorlabs writes it, but its other tags are unknown. Give exposure_s in the frame table."
                )


def _read_saved_array(first: TiffPage, metadata: Metadata) -> None:
    metadata.from_array = True
    try:
        shape = json.loads(first.shaped_description or "")["shape"]
        samples = first.shaped[4]
        metadata.frames = math.prod(map(int, shape)) // (first.imagelength * first.imagewidth * samples)
    except (ValueError, KeyError, TypeError):
        return  # An old or foreign description; the directories tell the rest.


def _read_imagej(path: Path, first: TiffPage, metadata: Metadata) -> None:
    entries = dict(re.findall(r"^(\w+)=(.*?)\r?$", first.imagej_description or "", re.MULTILINE))
    metadata.frames = int(entries.get("images", 0))
    per_unit = positive(exif.ratio(first.tags.valueof(_X_RESOLUTION)))
    if per_unit and (unit := micrometres_per(entries.get("unit"))):
        metadata.pixel_size_um = unit / per_unit
    is_shift = entries.get("cf") == "0" and positive(entries.get("c1")) == 1
    shift = float(entries.get("c0", 0)) if is_shift else None
    # ImageJ stores signed 16-bit data shifted up, and says so with this calibration function.
    metadata.signed = shift == -32768 and first.dtype == np.uint16
    if "cf" in entries and shift != 0 and not metadata.signed:
        metadata.notes["calibration-ignored"] = (
            f"{path.name} has an ImageJ calibration function, which is not applied: the stored counts are used."
        )
    _note_channels(path, int(entries.get("channels", 1)), metadata)


def _note_channels(path: Path, channels: int, metadata: Metadata) -> None:
    if channels > 1:
        metadata.notes["several-channels"] = (
            f"{path.name} has {channels} channels. Each plane is read as a frame of its own, in the "
            "file's order; to use one channel, list its pages in the frame table."
        )


def _read_ome(path: Path, description: str, metadata: Metadata) -> None:
    if "<!DOCTYPE" in description:
        raise guard.damaged(path, "its OME description declares XML entities")
    root = ElementTree.fromstring(description)
    following = 0
    for image, pixels in (
        (one, part) for one in root.findall("{*}Image") for part in one.findall("{*}Pixels")
    ):
        pages = _ome_pages(path, pixels, root.get("UUID"), following)
        if not pages:
            continue
        following = max(following, *pages.values()) + 1
        metadata.frames = max(metadata.frames, max(pages.values()) + 1)
        unit = micrometres_per(pixels.get("PhysicalSizeXUnit", "um"))
        metadata.pixel_size_um = positive(pixels.get("PhysicalSizeX"), unit) or metadata.pixel_size_um
        metadata.bits = positive(pixels.get("SignificantBits")) or metadata.bits
        _note_channels(path, len(pixels.findall("{*}Channel")), metadata)
        detectors = pixels.findall("{*}Channel/{*}DetectorSettings")
        for index in pages.values() if len(detectors) == 1 else ():
            named = {"gain": detectors[0].get("Gain"), "camera offset": detectors[0].get("Offset")}
            metadata.state(index, **camera_settings(named))
        start = posix_time(image.findtext("{*}AcquisitionDate")) or 0
        for plane in pixels.findall("{*}Plane"):
            if (page := pages.get(_ome_plane_number(pixels, plane, "The"))) is not None:
                exposure, delay = (
                    stated_number(plane.get(key), seconds_per(plane.get(f"{key}Unit", "s")))
                    for key in ("ExposureTime", "DeltaT")
                )
                metadata.state(page, exposure_s=exposure, time_s=None if delay is None else start + delay)


def _ome_plane_number(pixels: ElementTree.Element, element: ElementTree.Element, prefix: str) -> int:
    number = 0
    for axis in reversed(pixels.get("DimensionOrder", "XYCZT")[2:]):
        number = number * int(pixels.get(f"Size{axis}", 1)) + int(element.get(prefix + axis, 0))
    return number


def _ome_pages(path: Path, pixels: ElementTree.Element, uuid: str | None, following: int) -> dict[int, int]:
    """The page in this file of each plane that it holds. A data set may span several files."""
    pages: dict[int, int] = {}
    for run in pixels.findall("{*}TiffData"):
        owner = run.find("{*}UUID")
        if owner is not None and owner.text != uuid and owner.get("FileName") != path.name:
            continue
        planes = math.prod(int(pixels.get(f"Size{axis}", 1)) for axis in "ZCT")
        count = int(run.get("PlaneCount", 1 if "IFD" in run.attrib else planes))
        guard.require_within(path, following + len(pages) + count, guard.MAX_PAGES, "frames")
        plane, page = _ome_plane_number(pixels, run, "First"), int(run.get("IFD", 0))
        pages.update({plane + step: page + step for step in range(count)})
    return pages


def _imagej_notes(first: TiffPage, frames: int) -> list[dict[str, Any]]:
    """Micro-Manager's separate image files keep their JSON in ``Info``, and a stack made of them in its labels."""
    entries = _mapping(first.tags.valueof(_IMAGEJ))
    texts = entries.get("Info", entries.get("Labels")) if frames == 1 else entries.get("Labels")
    notes = []
    for text in map(str, texts if isinstance(texts, list) else [texts]):
        try:
            notes.append(_mapping(json.JSONDecoder().raw_decode(text, text.index("{"))[0]))
        except ValueError:
            notes.append({})
    return notes


def _read_micro_manager(planes: Sequence[dict[str, Any]], metadata: Metadata) -> None:
    for index, plane in enumerate(planes):
        # Some versions wrap each value together with its type.
        entries = {
            key: _mapping(one).get("PropVal", _mapping(one).get("scalar", one)) for key, one in plane.items()
        }
        # Lamps and stages have gains and offsets too, so only the camera's own properties count.
        prefix = f"{entries.get('Core-Camera') or entries.get('Camera')}-"
        camera = {key.removeprefix(prefix): one for key, one in entries.items() if key.startswith(prefix)}
        metadata.state(
            index,
            exposure_s=stated_number(entries.get("Exposure-ms"), 1e-3),
            time_s=posix_time(entries.get("ReceivedTime", entries.get("Time"))),
            **camera_settings(camera | {"camera offset": camera.get("Offset")}),
        )
        if index == 0:
            metadata.mosaic = (
                mosaic_named(camera.get("PixelFormat", camera.get("PixelType"))) or metadata.mosaic
            )
            metadata.bits = positive(entries.get("BitDepth")) or metadata.bits
            if "PixelSizeUm" in entries:  # 0 means not calibrated, whatever the other tags hold.
                metadata.pixel_size_um = positive(entries["PixelSizeUm"])


def tone_curve_notes(path: Path, first: TiffPage) -> dict[str, str]:
    """Warn of a colour picture that may have a tone curve, where the settings give no response."""
    cure = 'Use the camera\'s raw files, or set camera.response = "linear" or "srgb".'
    profile = bytes(first.tags.valueof(_COLOUR_PROFILE) or b"").replace(b"\0", b"").lower()
    if first.dtype == np.uint8:
        taken = (
            "is an 8-bit colour picture. Such pictures are rarely linear, so the sRGB tone curve is undone"
        )
    elif profile and not re.search(rb"linear|g10", profile):
        taken = (
            "has a colour profile, so a photo program may have given it a tone curve. It is taken as linear"
        )
    else:
        return {}
    return {"tone-curve-assumed": f"{path.name} {taken}. {cure}"}
