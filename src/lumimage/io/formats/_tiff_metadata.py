"""What the dialects of TIFF say about frame count, exposure, pixel size and bit depth."""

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

from lumimage.io.formats._support import guard
from lumimage.io.formats._support.guard import positive
from lumimage.io.formats._support.header import (
    full_scale,
    micrometres_per,
    page_headers,
    posix_time,
    seconds_per,
)

_PRINT_DPI = (72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 400, 600, 1200)
_MAX_SAMPLE_VALUE, _X_RESOLUTION, _EXPOSURE, _EXIF, _COLOUR_PROFILE = 281, 282, 33434, 34665, 34675
_METAMORPH_PLANES, _IMAGEJ, _MICRO_MANAGER = 33629, 50839, 51123


@dataclass
class Metadata:
    frames: int = 0
    """How many the description announces; 0 if it does not."""
    from_array: bool = False
    """Whether the file is a saved array, whose colour tags are only the writer's guess."""
    exposures: dict[int, float | None] = field(default_factory=dict)
    """The exposure of each page is in seconds."""
    times: dict[int, float | None] = field(default_factory=dict)
    signed: bool = False
    """Whether unsigned numbers stand for signed ones."""
    pixel_size_um: float | None = None
    bits: float | None = None
    notes: dict[str, str] = field(default_factory=dict)

    def source_fields(self, first: TiffPage, pages: int) -> dict[str, Any]:
        dtype = np.dtype(first.dtype)
        limits = [full_scale(dtype, self.bits), full_scale(dtype, first.bitspersample)]
        numbers = range(min(pages, guard.MAX_PAGES) if self.exposures or self.times else 0)
        return {
            "saturation": min(filter(None, limits), default=None),
            "pixel_size_um": self.pixel_size_um,
            "header": page_headers(map(self.exposures.get, numbers), map(self.times.get, numbers)),
            "notes": self.notes,
        }


def read_metadata(path: Path, pages: Sequence[TiffPage]) -> Metadata:
    """Later dialects override earlier ones: Micro-Manager writes its own tags, OME's and ImageJ's."""
    first, metadata = pages[0], Metadata()
    _read_baseline(path, pages, metadata)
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


def _ratio(value: object) -> float | None:
    if isinstance(value, tuple) and len(value) == 2:
        return positive(value[0] / value[1]) if value[1] else None
    return positive(value)


def _read_baseline(path: Path, pages: Sequence[TiffPage], metadata: Metadata) -> None:
    first = pages[0]
    highest = positive(first.tags.valueof(_MAX_SAMPLE_VALUE))
    # Some writers store the brightest pixel here, so only a full scale of 10 bits or more is believed.
    if highest and highest >= 1023 and math.log2(highest + 1).is_integer():
        metadata.bits = math.log2(highest + 1)
    per_cm = _ratio(first.tags.valueof(_X_RESOLUTION)) if first.resolutionunit == RESUNIT.CENTIMETER else None
    if (
        per_cm
        and per_cm != 1
        and not any(math.isclose(per_cm * 2.54, dpi, rel_tol=2e-3) for dpi in _PRINT_DPI)
    ):
        metadata.pixel_size_um = 1e4 / per_cm
    for number, page in enumerate(pages):
        exif = _mapping(page.tags.valueof(_EXIF))
        if exposure := page.tags.valueof(_EXPOSURE) or exif.get("ExposureTime"):
            metadata.exposures[number] = _ratio(exposure)
        if taken := posix_time(exif.get("DateTimeOriginal")):
            metadata.times[number] = taken
    if first.photometric == PHOTOMETRIC.MINISWHITE and first.bitspersample > 1 and 262 in first.tags:
        metadata.notes["inverted-display"] = (
            f"{path.name} is marked to show high values as dark. Its values are taken as counts, "
            "not inverted: check that the sample is the bright part of the maps."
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
    per_unit = _ratio(first.tags.valueof(_X_RESOLUTION))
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
        for plane in pixels.findall("{*}Plane"):
            page = pages.get(_ome_plane_number(pixels, plane, "The"))
            exposure = positive(plane.get("ExposureTime"), seconds_per(plane.get("ExposureTimeUnit", "s")))
            if page is not None and exposure:
                metadata.exposures[page] = exposure
            if (
                page is not None
                and (delay := plane.get("DeltaT"))
                and (unit := seconds_per(plane.get("DeltaTUnit", "s")))
            ):
                metadata.times[page] = (posix_time(image.findtext("{*}AcquisitionDate")) or 0) + float(
                    delay
                ) * unit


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
    for number, plane in enumerate(planes):
        # Some versions wrap each value together with its type.
        entries = {
            key: _mapping(one).get("PropVal", _mapping(one).get("scalar", one)) for key, one in plane.items()
        }
        if exposure := positive(entries.get("Exposure-ms"), 1e-3):
            metadata.exposures[number] = exposure
        if taken := posix_time(entries.get("ReceivedTime", entries.get("Time"))):
            metadata.times[number] = taken
        if number == 0:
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
