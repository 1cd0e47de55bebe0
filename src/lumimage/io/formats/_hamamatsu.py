"""Hamamatsu IMG (ITEX), from HiPic and HPD-TA: 64 bytes, a text of settings, then one frame."""

import re
import struct
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.axis import detector_fields
from lumimage.io.formats._support.header import (
    decoded,
    micrometres_per,
    number_and_unit,
    page_headers,
    seconds_per,
    stated_number,
    summed_exposure,
)
from lumimage.io.formats._support.raw import RawSource
from lumimage.io.formats._support.statements import camera_settings
from lumimage.model.source import Source
from lumimage.settings import Settings

_START = struct.Struct("<2s6H50x")
_TYPES = {0: "u1", 2: "<u2", 3: "<i4"}
_SUMMING_MODES = ("3", "4")  # photon counting, analog integration


def open_file(path: Path, settings: Settings) -> Source:
    with path.open("rb") as file:
        start = file.read(_START.size)
        if not start.startswith(b"IM"):
            raise guard.damaged(
                path, f"it is no Hamamatsu image, and no ENVI header {path.stem}.hdr is beside it"
            )
        _, text_bytes, width, height, _, _, kind = _START.unpack(start)
        sections = _sections(file.read(text_bytes))
    if kind not in _TYPES:
        raise InputError(f"{path}: IMG pixel type {kind} is compressed or unknown. Save it as 16 or 32 bit.")
    scaling = sections.get("Scaling", {})
    fields = detector_fields(path, height, width, _wavelengths(path, scaling, width), settings)
    if height > 1 and seconds_per(scaling.get("ScalingYUnit")):
        fields["notes"]["streak-image"] = f"The rows of {path.name} are times, not places on the sample."
    exposure = _exposure_s(path, sections.get("Acquisition", {}), fields["notes"])
    camera = sections.get("Camera", {}) | sections.get("Streak camera", {})
    return RawSource.checked(
        path,
        [_START.size + text_bytes],
        stored=np.dtype(_TYPES[kind]),
        header=page_headers([exposure], shared=camera_settings(camera)),
        pixel_size_um=_pixel_size_um(scaling),
        **fields,
    )


def _sections(content: bytes) -> dict[str, dict[str, str]]:
    """Parse text such as ``[Camera],Binning="2 x 2",Type=7[Acquisition],ExposureTime=10 s``."""
    text = decoded(content)
    sections: dict[str, dict[str, str]] = {}
    entries: dict[str, str] = {}
    for section, key, value in re.findall(r'\[([\w ]+)\]|,([\w .]+)=("[^"]*"|(?:[^,\[\r\n]|,(?=\d))*)', text):
        if section:
            entries = sections.setdefault(section, {})
        else:
            entries[key] = value.strip('" \0')
    return sections


def _exposure_s(path: Path, acquisition: dict[str, str], notes: dict[str, str]) -> float | None:
    amount, unit = number_and_unit(acquisition.get("ExposureTime"))
    summed = (
        guard.positive(acquisition.get("NrExposure")) if acquisition.get("AcqMode") in _SUMMING_MODES else 1
    )
    return summed_exposure(path.name, stated_number(amount, seconds_per(unit)), int(summed or 1), notes)


def _pixel_size_um(scaling: dict[str, str]) -> float | None:
    unit = micrometres_per(scaling.get("ScalingXUnit"))
    if scaling.get("ScalingXType") != "1" or not unit or unit < 1:  # Nanometres are wavelengths.
        return None
    return guard.positive(scaling.get("ScalingXScale"), unit)


def _wavelengths(path: Path, scaling: dict[str, str], width: int) -> np.ndarray | None:
    """Read the wavelengths that the header points to as "#offset,count", or as "*offset" in older files."""
    table = re.match(r"[#*+](\d+)(?:,(\d+))?", scaling.get("ScalingXScalingFile", ""))
    if not table or micrometres_per(scaling.get("ScalingXUnit")) != 1e-3 or int(table[2] or width) != width:
        return None
    guard.require_bytes(path, int(table[1]) + 4 * width, path.stat().st_size)
    return np.fromfile(path, "<f4", width, offset=int(table[1]))
