"""The raw files of consumer cameras, through rawpy: the sensor's own counts above its black level."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffFile

from lumimage.errors import InputError
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.header import shot_header
from lumimage.io.formats._support.mosaic import balanced, summed
from lumimage.io.formats._support.quiet import quietly
from lumimage.model.source import ALL_ROWS, Source
from lumimage.physics.clipping import clip_level
from lumimage.settings import Settings

_PIXELS_PER_BYTE = 64  # the best lossless coding takes a bit for each pixel, and lossy DNG little less
_MAX_DIRECTORIES = 32
_TRUE_TIFF = (".dng", ".cr2", ".nef", ".arw")


@dataclass(frozen=True, eq=False, kw_only=True)
class CameraRawSource(Source):
    """A raw file in the sensor's orientation, so that dark frames stay aligned however the camera was held."""

    sums_blocks: bool

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        with _unpacked(self.path) as raw:
            counts, clipped = _counts(raw)
            colours = _colours(self.path, raw)
        if self.sums_blocks:
            counts, clipped = summed(counts), summed(clipped) > 0
        elif colours is not None:
            counts = balanced(self.path, counts, clipped, colours)
        if counts.shape != self.shape:
            raise guard.damaged(self.path, "it has changed since it was opened")
        counts[clipped] = self.saturation
        return np.minimum(counts, int(self.saturation or 0), out=counts)[rows]


def open_file(path: Path, settings: Settings) -> Source:
    if path.suffix.lower() in _TRUE_TIFF:
        _check_directories(path)
    # LibRaw knows some cameras' levels only once it has unpacked the pixels.
    with _unpacked(path) as raw:
        height, width, *channels = raw.raw_image_visible.shape
        is_mosaic = _colours(path, raw) is not None
        span = (_white_level(raw) - min(_black_levels(raw))) * (raw.num_colors if channels else 1)
        shot = raw.other
    if span <= 0:
        raise guard.damaged(path, "its white level is not above its black level")
    sums_blocks = is_mosaic and settings.frames.mosaic == "sum"
    taken = shot.timestamp.timestamp() if shot.timestamp.year > 1970 else None
    return CameraRawSource(
        path=path,
        pages=1,
        shape=(height // 2, width // 2) if sums_blocks else (height, width),
        dtype=np.dtype(np.int32),
        saturation=float(span * (4 if sums_blocks else 1)),
        black_subtracted=True,
        header=shot_header(f"{shot.shutter_speed:.7g}", taken, shot.iso_speed, f"{shot.aperture:.3g}"),
        sums_blocks=sums_blocks,
    )


@contextmanager
def _unpacked(path: Path) -> Iterator[Any]:
    rawpy = guard.optional_reader(path, "rawpy")
    with guard.refusing(path), rawpy.RawPy() as raw:
        path.open("rb").close()  # LibRaw gives no cause for a file that it cannot open.
        try:
            raw.open_file(str(path))
        except rawpy.LibRawFileUnsupportedError:
            raise InputError(
                f"{path}: the file is corrupt, or from a camera that rawpy does not know. Copy it again, update "
                "rawpy, or convert it to DNG."
            ) from None
        shape = (raw.sizes.raw_height, raw.sizes.raw_width)
        guard.require_shape(path, 1, shape)
        guard.require_bytes(path, math.prod(shape) // _PIXELS_PER_BYTE, path.stat().st_size)
        raw.unpack()
        yield raw


def _check_directories(path: Path) -> None:
    """Refuse a file that is cut off, which LibRaw would fill in, and a DNG of developed values."""
    ends, is_float = [0], False
    # Makers bend TIFF's rules, so what tifffile cannot follow is left to LibRaw.
    with quietly(), suppress(Exception), TiffFile(path) as tiff:
        for top in islice(tiff.pages, _MAX_DIRECTORIES):
            for page in (one.aspage() for one in (top, *islice(top.pages or (), _MAX_DIRECTORIES))):
                if 279 in page.tags or 325 in page.tags:
                    ends += map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
                is_float |= page.sampleformat == 3 and not page.subfiletype
    guard.require_bytes(path, max(ends), path.stat().st_size)
    if is_float:
        raise InputError(f"{path}: this DNG holds merged or developed values. Use the camera's own file.")


def _colours(path: Path, raw: Any) -> np.ndarray | None:
    """The colour of each pixel of the top left 2 x 2 block, as a letter's code; None without a mosaic."""
    if raw.raw_image.ndim == 3 or raw.num_colors == 1:
        return None
    if raw.raw_pattern.shape != (2, 2):
        raise InputError(f"{path}: its sensor has no 2 x 2 colour pattern. Export it as linear 16-bit TIFF.")
    return np.frombuffer(raw.color_desc, np.uint8)[_channels(raw)]


def _channels(raw: Any) -> np.ndarray:
    top, left = raw.sizes.top_margin, raw.sizes.left_margin
    return np.array([[raw.raw_color(top + y, left + x) for x in (0, 1)] for y in (0, 1)])


def _black_levels(raw: Any) -> list[int]:
    """List the black levels: one for each colour of a full-colour pixel, or for each pixel of a 2 x 2 block."""
    levels = raw.black_level_per_channel
    if raw.raw_image.ndim == 3 or raw.num_colors == 1:
        return levels[: raw.num_colors]
    return [levels[channel] for channel in _channels(raw).flat]


def _white_level(raw: Any) -> int:
    """The maker's limit of linearity, where there is a plausible one, else the converter's."""
    linear = min(raw.camera_white_level_per_channel or [0])
    return linear if raw.white_level / 2 < linear < raw.white_level else raw.white_level


def _counts(raw: Any) -> tuple[np.ndarray, np.ndarray]:
    """Counts above the black level, summed over the colours of a pixel that has several; and where they clip."""
    stored, black = raw.raw_image_visible, _black_levels(raw)
    if stored.ndim == 3:
        stored = stored[..., : raw.num_colors]
    highest = stored.max(axis=2) if stored.ndim == 3 else stored
    clipped = highest >= (clip_level(highest, _white_level(raw), limit_is_certain=True) or np.inf)
    if stored.ndim == 3:
        return stored.sum(axis=2, dtype=np.int32) - np.int32(sum(black)), clipped
    counts = stored.astype(np.int32)
    for place, (y, x) in enumerate(np.ndindex(2, 2)):
        counts[y::2, x::2] -= black[place % len(black)]
    return counts, clipped
