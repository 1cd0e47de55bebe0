"""Andor SIF. sif_parser reads the header; the frames are plain float32 behind it."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.axis import detector_fields
from lumimage.io.formats._support.header import page_headers, stated_number, summed_exposure
from lumimage.io.formats._support.raw import RawSource, evenly
from lumimage.io.formats._support.scaled import scaled
from lumimage.io.formats._support.statements import camera_settings
from lumimage.model.source import Source
from lumimage.settings import Settings

_MAX_READS = 200_000  # a header with a thousand tracks takes a tenth of this
_CONVERTER_LIMIT = 65535.0


class _HeaderFile(io.BufferedReader):
    """A file that stops sif_parser from reading for ever, or allocating any length, if the header is damaged."""

    reads = 0

    def read(self, size: int | None = -1, /) -> bytes:
        self.reads += 1
        if size is None or not 0 <= size <= guard.MAX_HEADER_BYTES or self.reads > _MAX_READS:
            raise ValueError("its header is malformed")
        if len(content := super().read(size)) < size:
            raise ValueError("it ends within its header")
        return content

    def readline(self, size: int | None = -1, /) -> bytes:
        if not (line := super().readline(2**16)):
            raise ValueError("it ends within its header")
        return line


def open_file(path: Path, settings: Settings) -> Source:
    sif_parser = guard.optional_reader(path, "sif_parser")
    with _HeaderFile(io.FileIO(path)) as file:
        info = sif_parser.np_open(file, lazy="memmap")[1]  # The map is dropped unread.
    (width, height), frames = info["size"], info["NumberOfFrames"]
    guard.require_shape(path, frames, (height, width))
    if info["ImageLength"] != width * height or info["TotalLength"] != frames * width * height:
        raise guard.damaged(path, "its tracks do not add up to its frames")
    wavelengths = _wavelengths(path, info)
    fields = detector_fields(path, height, width, wavelengths, settings)
    if "axis" in fields and width != info["DetectorDimensions"][0]:
        fields["notes"]["wavelengths-uncertain"] = (
            f"{path.name} is cropped or binned along the spectrum. Its calibration is applied to the stored "
            "columns, counted from 1: check the position of a known line."
        )
    cycles = max(info["AccumulatedCycles"], 1)
    exposure = summed_exposure(path.name, stated_number(info["ExposureTime"]), cycles, fields["notes"])
    is_rate = _read_data_type(path, info["DataType"].decode("latin-1"), fields["notes"])
    source = RawSource.checked(
        path,
        evenly(info["offset"], 4 * width * height, frames),
        stored=np.dtype("<f4"),
        saturation=_CONVERTER_LIMIT * cycles if info["DataType"] == b"Counts" else None,
        header=page_headers(
            [exposure] * frames,
            _times(info, frames),
            shared=camera_settings({"EM gain": info.get("GainDAC")}),
        ),
        **fields,
    )
    # Back to counts, which is what the noise, the dark frames and an exposure in the table refer to.
    return scaled(source, exposure) if is_rate and guard.positive(exposure) else source


def _read_data_type(path: Path, name: str, notes: dict[str, str]) -> bool:
    """Whether the values are per second."""
    if re.search(r"%|absor|transmi|reflect|\blog", name, re.IGNORECASE):
        raise InputError(
            f"{path}: its values are of the type '{name}', which is no amount of light. "
            "In Solis, set the data type to Counts and save it again."
        )
    if re.search(r"\b(bg|background)\b", name, re.IGNORECASE):
        notes["background-subtracted"] = (
            f"The camera's program has subtracted a background from {path.name} ('{name}'). "
            "Any dark frame must be of the same type, or the offset is subtracted twice."
        )
    return bool(re.search(r"per sec|/ ?s(ec)?\b|\bcps\b", name, re.IGNORECASE))


def _times(info: dict[str, Any], frames: int) -> list[float | None]:
    start, cycle = guard.positive(info.get("ExperimentTime")), guard.positive(info.get("CycleTime"))
    return [start + page * (cycle or 0) for page in range(frames)] if start and (cycle or frames == 1) else []


def _wavelengths(path: Path, info: dict[str, Any]) -> np.ndarray | None:
    per_frame = [value for key, value in info.items() if key.startswith("Calibration_data_for_frame")]
    if any(coefficients != per_frame[0] for coefficients in per_frame):
        raise InputError(
            f"{path}: each of its frames has other wavelengths. Export them as text, one by one."
        )
    coefficients = per_frame[0] if per_frame else info.get("Calibration_data") or info.get("PixelCalibration")
    if not coefficients or not info["FrameAxis"].startswith(b"Wavelength"):
        return None
    with np.errstate(all="ignore"):
        return np.polynomial.polynomial.polyval(np.arange(1.0, info["size"][0] + 1), coefficients)
