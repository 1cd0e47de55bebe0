"""The raw files of consumer cameras, through rawpy: the sensor's own counts above its black level."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import TiffFile

from lumimage.errors import InputError
from lumimage.io.formats._support import exif, guard
from lumimage.io.formats._support.quiet import quietly
from lumimage.model.source import ALL_ROWS, Source
from lumimage.physics.clipping import clip_level
from lumimage.settings import Settings

_PIXELS_PER_BYTE = 64  # the best lossless coding takes a bit for each pixel, and lossy DNG little less
_MAX_DIRECTORIES = 32
_BLACK_REPEAT, _BLACK_LEVEL = 50713, 50714
_SAME_BLACK = 0.1  # Dark current and drift move a black level by a smaller share.
_TRUE_TIFF = (".dng", ".cr2", ".nef", ".arw")


@dataclass(frozen=True, eq=False, kw_only=True)
class CameraRawSource(Source):
    """A raw file in the sensor's orientation, so that dark frames stay aligned however the camera was held."""

    black: np.ndarray
    """This repeating block of levels is subtracted. For a pixel of several colours, it holds their sum."""

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        with _unpacked(self.path) as raw:
            counts, clipped = _counts(raw)
        if counts.shape != self.shape:
            raise guard.damaged(self.path, "it has changed since it was opened")
        height, width = self.black.shape
        for y, x in np.ndindex(height, width):
            counts[y::height, x::width] -= self.black[y, x]
        counts[clipped] = self.saturation
        return counts[rows]


@dataclass
class _Tags:
    """What a DNG states itself. LibRaw misses some of it, and puts plausible values in place of impossible ones."""

    shot: dict[str, float] = field(default_factory=dict)
    mosaic: str | None = None
    black: np.ndarray | None = None


def open_file(path: Path, settings: Settings) -> Source:
    tags = _read_directories(path) if path.suffix.lower() in _TRUE_TIFF else _Tags()
    # LibRaw knows some cameras' levels only once it has unpacked the pixels.
    with _unpacked(path) as raw:
        height, width, *channels = raw.raw_image_visible.shape
        mosaic = tags.mosaic or _mosaic(path, raw)
        black = _black_levels(raw) if tags.black is None else tags.black
        white = _white_level(raw) * (raw.num_colors if channels else 1)
        shot = raw.other
    if white <= black.max():
        raise guard.damaged(path, "its white level is not above its black level")
    found = {  # LibRaw gives zero for what it does not find.
        "exposure_s": float(f"{shot.shutter_speed:.7g}"),
        "time_s": shot.timestamp.timestamp() if shot.timestamp.year > 1970 else 0.0,
        "iso": shot.iso_speed,
        "f_number": float(f"{shot.aperture:.3g}"),
    }
    notes, level, offset = {}, round(black.mean()), settings.camera.offset_counts
    if offset is not None:  # The setting takes the place of the file's level, which must not go twice.
        black = black - level
        if level and not math.isclose(offset, level, rel_tol=_SAME_BLACK):
            notes["black-level-mismatch"] = (
                f"camera.offset_counts is {offset:g}, but {path.name} states a black level of {level}. "
                "The setting is used in its place."
            )
    return CameraRawSource(
        path=path,
        pages=1,
        shape=(height, width),
        dtype=np.dtype(np.int32),
        saturation=float(white - black.min()),
        black_subtracted=offset is None,
        mosaic=mosaic,
        header=({key: value for key, value in found.items() if value} | tags.shot,),
        notes=notes,
        black=black,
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


def _read_directories(path: Path) -> _Tags:
    """Read a DNG's tags. Refuse a file that is cut off, which LibRaw would fill in, and one of developed values."""
    ends, is_float, tags = [0], False, _Tags()
    try:
        with quietly(), TiffFile(path) as tiff:
            for top in islice(tiff.pages, _MAX_DIRECTORIES):
                for page in (one.aspage() for one in (top, *islice(top.pages or (), _MAX_DIRECTORIES))):
                    if 279 in page.tags or 325 in page.tags:
                        ends += map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
                    is_float |= page.sampleformat == 3 and not page.subfiletype
                    if tiff.pages.first.is_dng:
                        _read_tags(page, tags)
    except Exception as error:  # Makers bend TIFF's rules, so what tifffile cannot follow is left to LibRaw.
        if refusal := guard.system_refusal(path, error):
            raise refusal from error
    guard.require_bytes(path, max(ends), path.stat().st_size)
    if is_float:
        raise InputError(f"{path}: this DNG holds merged or developed values. Use the camera's own file.")
    return tags


def _read_tags(page: Any, tags: _Tags) -> None:
    tags.shot = exif.shot(exif.tags_of(page)) | tags.shot
    if page.subfiletype:
        return
    tags.mosaic = exif.mosaic_of(page) or tags.mosaic
    # LibRaw muddles the black levels of any block that is larger than 2 x 2.
    size = page.tags.valueof(_BLACK_REPEAT, (1, 1))
    if tags.mosaic and max(*size, tags.mosaic.count("/") + 1) > 2:
        levels = np.reshape(page.tags.valueof(_BLACK_LEVEL, 0), (*size, -1))  # A level may be a fraction.
        tags.black = np.rint(levels[..., 0] / levels[..., 1:].prod(axis=2).clip(min=1)).astype(np.int32)


def _mosaic(path: Path, raw: Any) -> str | None:
    if raw.raw_image.ndim == 3 or raw.num_colors == 1:
        return None
    if (size := raw.raw_pattern.shape) != (2, 2):
        raise InputError(
            f"{path}: its colour pattern repeats every {size[0]} x {size[1]} pixels. Convert it to DNG, or export it "
            "as linear 16-bit TIFF."
        )
    return "/".join("".join(chr(raw.color_desc[channel]) for channel in row) for row in _channels(raw))


def _channels(raw: Any) -> np.ndarray:
    top, left = raw.sizes.top_margin, raw.sizes.left_margin
    return np.array([[raw.raw_color(top + y, left + x) for x in (0, 1)] for y in (0, 1)])


def _black_levels(raw: Any) -> np.ndarray:
    """Give the black level of each pixel in a 2 x 2 block, or the sum over the colours of a full-colour pixel."""
    levels = np.array(raw.black_level_per_channel, np.int32)
    if raw.raw_image.ndim == 3 or raw.num_colors == 1:
        return levels[: raw.num_colors].sum(dtype=np.int32).reshape(1, 1)
    return levels[_channels(raw)]


def _white_level(raw: Any) -> int:
    """The maker's limit of linearity, where there is a plausible one, else the converter's."""
    linear = min(raw.camera_white_level_per_channel or [0])
    return linear if raw.white_level / 2 < linear < raw.white_level else raw.white_level


def _counts(raw: Any) -> tuple[np.ndarray, np.ndarray]:
    """Give the counts, summed over the colours of a pixel that has several, and where they clip."""
    stored = np.atleast_3d(raw.raw_image_visible)[..., : raw.num_colors]
    highest = stored.max(axis=2) if stored.shape[2] > 1 else stored[..., 0]
    clipped = highest >= (clip_level(highest, _white_level(raw), limit_is_certain=True) or np.inf)
    return stored.sum(axis=2, dtype=np.int32), clipped
