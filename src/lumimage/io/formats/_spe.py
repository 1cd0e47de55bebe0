"""Princeton Instruments SPE: version 2 (WinSpec, WinView) and version 3 (LightField, with an XML footer)."""

import struct
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.axis import detector_fields
from lumimage.io.formats._support.header import full_scale, page_headers, stated_number, summed_exposure
from lumimage.io.formats._support.raw import RawSource, evenly
from lumimage.io.formats._support.statements import camera_settings
from lumimage.model.source import Source
from lumimage.settings import Settings

_HEADER_BYTES = 4100
_FIELDS = {
    "exposure_s": (10, "f"),
    "gain": (198, "H"),
    "width": (42, "H"),
    "type": (108, "h"),
    "height": (656, "H"),
    "accumulations": (668, "i"),
    "footer": (678, "Q"),
    "frames": (1446, "i"),
    "regions": (1510, "h"),
    "version": (1992, "f"),
    "polynomial_order": (3101, "b"),
}
_REGION_TABLE, _MAX_REGIONS, _POLYNOMIAL = 1512, 10, 3263
_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 5: "<f8", 6: "u1", 8: "<u4"}
_PIXEL_FORMATS = {"MonochromeUnsigned16": "<u2", "MonochromeUnsigned32": "<u4", "MonochromeFloating32": "<f4"}


@dataclass(frozen=True)
class _Region:
    height: int
    width: int
    stride: int
    first_column: int = 0
    """The columns of the sensor are counted from 0."""
    binning: int = 1

    @property
    def centres(self) -> np.ndarray:
        """The centres of the region's columns, in sensor pixels from 0."""
        return self.first_column + np.arange(self.width) * float(self.binning) + (self.binning - 1) / 2


@dataclass(frozen=True)
class _Recording:
    frames: int
    stride: int
    """Frames lie this many bytes apart, including the time stamps and counters that follow each."""
    stored: np.dtype
    regions: list[_Region]
    exposure_s: float | None
    summed: int
    bits: float | None = None
    footer: ElementTree.Element | None = None


def open_file(path: Path, settings: Settings) -> Source:
    guard.require_bytes(path, _HEADER_BYTES, path.stat().st_size)
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    recording = _version_3(path, header) if _field(header, "version") >= 3 else _version_2(path, header)
    notes: dict[str, str] = {}
    number = _choose_region(path, recording.regions, settings.frames.region, notes)
    region = recording.regions[number]
    guard.require_shape(path, recording.frames, (region.height, region.width))
    guard.require_bytes(path, _HEADER_BYTES + recording.frames * recording.stride, path.stat().st_size)
    if recording.footer is None:
        wavelengths = _polynomial_wavelengths(header, region)
    else:
        wavelengths = _listed_wavelengths(path, recording.footer, region, notes)
    fields = detector_fields(path, region.height, region.width, wavelengths, settings)
    exposure = summed_exposure(path.name, recording.exposure_s, recording.summed, notes)
    fields["notes"] |= notes
    start = _HEADER_BYTES + sum(earlier.stride for earlier in recording.regions[:number])
    return RawSource.checked(
        path,
        evenly(start, recording.stride, recording.frames),
        stored=recording.stored,
        saturation=full_scale(recording.stored, recording.bits if recording.summed <= 1 else None),
        header=page_headers([exposure] * recording.frames, shared=_gains(header, recording.footer)),
        **fields,
    )


def _gains(header: bytes, footer: ElementTree.Element | None) -> dict[str, float]:
    if footer is None:
        return camera_settings({"gain": _field(header, "gain")})
    return camera_settings({name: _setting(footer, "Adc", name) for name in ("AnalogGain", "EMGain")})


def _field(header: bytes, name: str) -> int:
    offset, code = _FIELDS[name]
    return struct.unpack_from(f"<{code}", header, offset)[0]


def _choose_region(path: Path, regions: list[_Region], wanted: int | None, notes: dict[str, str]) -> int:
    if wanted is not None:
        if wanted >= len(regions):
            raise InputError(
                f"{path}: frames.region is {wanted}, but the file has {len(regions)} region(s). "
                f"Set it from 0 to {len(regions) - 1}."
            )
        return wanted
    largest = max(range(len(regions)), key=lambda number: regions[number].height * regions[number].width)
    if len(regions) > 1:
        notes["region-chosen"] = (
            f"{path.name} has {len(regions)} sensor regions. Region {largest} is read; "
            f"frames.region chooses another, from 0 to {len(regions) - 1}."
        )
    return largest


def _version_2(path: Path, header: bytes) -> _Recording:
    if _field(header, "type") not in _TYPES:
        raise guard.damaged(path, f"SPE has no pixel type {_field(header, 'type')}")
    stored = np.dtype(_TYPES[_field(header, "type")])
    height, width = _field(header, "height"), _field(header, "width")
    whole = _Region(height, width, height * width * stored.itemsize)
    regions = []
    for number in range(min(max(_field(header, "regions"), 1), _MAX_REGIONS)):
        left, right, across, top, bottom, down = struct.unpack_from(
            "<6H", header, _REGION_TABLE + 12 * number
        )
        rows, columns = (abs(bottom - top) + 1) // max(down, 1), (abs(right - left) + 1) // max(across, 1)
        regions.append(_Region(rows, columns, rows * columns * stored.itemsize, min(left, right) - 1, across))
    # Processed and stitched files keep a table of regions that no longer describes them.
    fits = sum(region.stride for region in regions) == whole.stride and all(r.binning for r in regions)
    fits = fits and (len(regions) > 1 or regions[0].width == width)
    return _Recording(
        frames=_field(header, "frames"),
        stride=whole.stride,
        stored=stored,
        regions=regions if fits else [whole],
        exposure_s=stated_number(f"{_field(header, 'exposure_s'):.7g}"),
        summed=_field(header, "accumulations"),
    )


def _polynomial_wavelengths(header: bytes, region: _Region) -> np.ndarray | None:
    order = _field(header, "polynomial_order")
    coefficients = np.array(struct.unpack_from("<6d", header, _POLYNOMIAL))[: order + 1 if order > 0 else 6]
    with np.errstate(all="ignore"):
        pixels = region.centres + 1
        wavelengths = np.polynomial.polynomial.polyval(pixels, coefficients)
    uncalibrated = not coefficients[1:].any() or np.array_equal(wavelengths, pixels)
    return None if uncalibrated else wavelengths


def _version_3(path: Path, header: bytes) -> _Recording:
    footer = _read_footer(path, _field(header, "footer"))
    frame = footer.find("{*}DataFormat/{*}DataBlock[@type='Frame']")
    if frame is None or frame.get("pixelFormat") not in _PIXEL_FORMATS:
        raise guard.damaged(path, "its footer describes no frames of a known pixel type")
    stored = np.dtype(_PIXEL_FORMATS[frame.attrib["pixelFormat"]])
    regions = [_described_region(footer, block) for block in frame.findall("{*}DataBlock[@type='Region']")]
    frames, stride = int(frame.attrib["count"]), int(frame.attrib["stride"])
    fits = all(region.stride >= region.height * region.width * stored.itemsize > 0 for region in regions)
    if not (regions and fits and sum(region.stride for region in regions) <= stride):
        raise guard.damaged(path, "its regions do not fit into its frames")
    guard.require_bytes(path, _HEADER_BYTES + frames * stride, _field(header, "footer"))
    adds_frames = _setting(footer, "FrameCombination", "Method") == "Sum"
    return _Recording(
        frames=frames,
        stride=stride,
        stored=stored,
        regions=regions,
        exposure_s=stated_number(_setting(footer, "ShutterTiming", "ExposureTime"), 1e-3),
        summed=int(_setting(footer, "FrameCombination", "FramesCombined") or 1) if adds_frames else 1,
        bits=guard.positive(_setting(footer, "Adc", "BitDepth")) if stored.itemsize == 2 else None,
        footer=footer,
    )


def _read_footer(path: Path, offset: int) -> ElementTree.Element:
    size = path.stat().st_size
    guard.require_bytes(path, offset + 1, size)
    if offset < _HEADER_BYTES:
        raise guard.damaged(path, "it has no footer, so the recording was not finished")
    guard.require_within(path, size - offset, guard.MAX_HEADER_BYTES, "bytes of footer")
    with path.open("rb") as file:
        file.seek(offset)
        text = file.read().decode("utf-8-sig", errors="replace").rstrip("\0")
    if "<!DOCTYPE" in text:
        raise guard.damaged(path, "its footer declares XML entities")
    return ElementTree.fromstring(text)


def _setting(footer: ElementTree.Element, group: str, name: str) -> str | None:
    """LightField stores every setting, and marks those that had no effect."""
    element = footer.find(f".//{{*}}{group}/{{*}}{name}")
    return None if element is None or element.get("relevance") == "False" else element.text


def _described_region(footer: ElementTree.Element, block: ElementTree.Element) -> _Region:
    height, width, stride = (int(block.attrib[name]) for name in ("height", "width", "stride"))
    for mapping in footer.findall("{*}Calibrations/{*}SensorMapping"):
        if mapping.get("id") in block.get("calibrations", "").split(","):
            return _Region(height, width, stride, int(mapping.get("x", 0)), int(mapping.get("xBinning", 1)))
    return _Region(height, width, stride)


def _listed_wavelengths(
    path: Path, footer: ElementTree.Element, region: _Region, notes: dict[str, str]
) -> np.ndarray | None:
    mapping = footer.find("{*}Calibrations/{*}WavelengthMapping")
    if mapping is None:
        return None
    sensor = footer.find("{*}Calibrations/{*}SensorInformation")
    if sensor is not None and sensor.get("orientation", "Normal") != mapping.get("orientation", "Normal"):
        notes["wavelengths-uncertain"] = (
            f"{path.name} was flipped or rotated after its wavelength calibration, which is used as stored. "
            "Check the position of a known line."
        )
    plain, with_errors = mapping.findtext("{*}Wavelength"), mapping.findtext("{*}WavelengthError", "")
    items = plain.split(",") if plain else [pair.partition(",")[0] for pair in with_errors.split()]
    listed = np.array([float(item) for item in items])
    if len(listed) == region.width:
        return listed
    if region.first_column < 0 or region.first_column + region.width * region.binning > len(listed):
        raise guard.damaged(path, "its wavelengths do not cover its columns")
    return np.interp(region.centres, np.arange(len(listed)), listed)
