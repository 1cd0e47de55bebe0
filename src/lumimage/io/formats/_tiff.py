"""TIFF: single frames, stacks, BigTIFF, and the dialects of ImageJ, OME, Micro-Manager and MetaMorph."""

import math
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC, TiffFile, TiffPage

from lumimage.errors import InputError
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.colour import as_light
from lumimage.io.formats._support.false_colour import false_colour_error
from lumimage.io.formats._support.layout import as_stack
from lumimage.io.formats._support.quiet import quietly
from lumimage.io.formats._support.raw import RawSource, evenly, row_span
from lumimage.io.formats._support.scaled import shifted
from lumimage.io.formats._tiff_metadata import Metadata, read_metadata, tone_curve_notes
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

# tifffile skips a tag that it cannot parse. Without one of these, it would misread the pixels.
_LAYOUT_TAGS = frozenset(
    {256, 257, 258, 259, 262, 270, 273, 277, 278, 279, 284, 317, 322, 323, 324, 325, 339}
)
_MAX_TAGS = 4096
_BEST_RATIO = {1: 1, 5: 4096, 8: guard.DEFLATE_RATIO, 32946: guard.DEFLATE_RATIO, 32773: 128}
_BEST_RATIO_OF_OTHERS = 2**16
"""No compression packs tighter than these ratios, so a header that claims more is damaged."""
_COLOUR = (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
_GREY = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE)
# These dialects would make tifffile parse every directory each time the file is opened.
_PLAIN: dict[str, Any] = {"is_lsm": False, "is_ndpi": False, "is_scanimage": False}


@dataclass(frozen=True, eq=False, kw_only=True)
class PackedTiffSource(Source):
    """Compressed, tiled or colour pages. A read parses one directory and unpacks only the rows' strips."""

    directories: Sequence[int]
    frames_per_directory: int

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        index, sample = divmod(page, self.frames_per_directory)
        start, stop, within = row_span(rows, self.shape[0])
        samples = range(3) if len(self.shape) == 3 else range(sample, sample + 1)
        with guard.refusing(self.path), quietly(), TiffFile(self.path, **_PLAIN) as tiff:
            directory = _directory_at(tiff, self.directories[index])
            if directory.shaped[2:4] != self.shape[:2] or directory.dtype != self.dtype:
                raise guard.damaged(self.path, "it has changed since it was opened")
            block = _unpack(directory, start, stop, samples)
        return (block if len(self.shape) == 3 else block[..., 0])[within]


def open_file(path: Path, settings: Settings) -> Source:
    with quietly(), TiffFile(path, **_PLAIN) as tiff:
        pages = _image_pages(path, tiff)
        metadata = read_metadata(path, pages)
        colour = _is_colour(path, pages[0], metadata)
        if colour:
            metadata.mosaic = None  # The camera's program has interpolated the colours.
        if colour and not settings.camera.response:
            metadata.notes |= tone_curve_notes(path, pages[0])
        source = _stored(path, pages, metadata, colour)
    if colour:
        return as_light(source, settings, colour=True, usually_srgb=source.dtype == np.uint8)
    # The pages of a saved (y, x, frame) array are its rows.
    if metadata.from_array and pages[0].samplesperpixel == 1 and source.pages > 1:
        source = as_stack(source, settings)
    return shifted(source) if metadata.signed else source


def _stored(path: Path, pages: list[TiffPage], metadata: Metadata, colour: bool) -> Source:
    first = pages[0]
    per_directory = 1 if colour or _has_alpha(first) else first.samplesperpixel
    fields = metadata.source_fields(first, max(len(pages) * per_directory, metadata.frames))
    shape = (first.imagelength, first.imagewidth)
    stored = np.dtype(first.dtype).newbyteorder(first.parent.byteorder)
    if not colour and first.shaped[4] == 1 and all(map(_is_raw, pages)):
        return RawSource.checked(
            path, _raw_offsets(path, pages, per_directory, metadata), shape, stored, **fields
        )
    _require_frames(path, metadata, len(pages) * (first.samplesperpixel if colour else per_directory))
    return PackedTiffSource(
        path=path,
        pages=len(pages) * per_directory,
        shape=(*shape, 3) if colour else shape,
        dtype=stored.newbyteorder("="),
        partial_reads=_segment_shape(first)[0] * 8 <= shape[0],
        directories=tuple(page.offset for page in pages),
        frames_per_directory=per_directory,
        **fields,
    )


def _directory_at(tiff: TiffFile, offset: int) -> TiffPage:
    if offset == tiff.pages.first.offset:
        return tiff.pages.first
    tiff.filehandle.seek(offset)
    return TiffPage(tiff, index=1)


def _directories(path: Path, tiff: TiffFile) -> Iterator[TiffPage]:
    """Follows the chain of directories. tifffile would stop at a break and return the frames before it."""
    file, form = tiff.filehandle, tiff.tiff
    if not tiff.pages:
        raise guard.damaged(path, "it has no image directory")
    offset, seen = tiff.pages.first.offset, set()
    while offset:
        if offset in seen:
            raise guard.damaged(path, "its list of frames runs in a circle")
        seen.add(offset)
        guard.require_within(path, len(seen), guard.MAX_PAGES, "frames")
        guard.require_bytes(path, offset + form.tagnosize, file.size)
        file.seek(offset)
        (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
        guard.require_within(path, count, _MAX_TAGS, "tags")
        guard.require_bytes(path, file.tell() + count * form.tagsize + form.offsetsize, file.size)
        entries = file.read(count * form.tagsize)
        (following,) = struct.unpack(form.offsetformat, file.read(form.offsetsize))
        page = _directory_at(tiff, offset)
        codes = struct.iter_unpack(f"{form.byteorder}H{form.tagsize - 2}x", entries)
        if lost := [code for (code,) in codes if code in _LAYOUT_TAGS and code not in page.tags]:
            raise guard.damaged(path, f"TIFF tag {lost[0]} cannot be read")
        yield page
        offset = following


def _image_pages(path: Path, tiff: TiffFile) -> list[TiffPage]:
    """The pages that are frames: no thumbnails or masks."""
    everything = list(_directories(path, tiff))
    pages = [page for page in everything if not (page.is_reduced or page.is_mask)] or everything
    if any(page.is_dng for page in everything):
        raise InputError(f"{path}: this is a camera's raw file. Give it the ending .dng.")
    first = pages[0]
    for number, page in enumerate(pages):
        _check_page(path, page)
        if page.shaped != first.shaped or page.dtype != first.dtype:
            raise InputError(
                f"{path}: page {number} is {page.shape} {page.dtype} but page 0 is {first.shape} "
                f"{first.dtype}. Save frames of different size or type in separate files."
            )
    return pages


def _check_page(path: Path, page: TiffPage) -> None:
    if page.dtype is None or page.imagedepth != 1 or not isinstance(page.bitspersample, int):
        raise InputError(f"{path}: this kind of TIFF pixel is not supported. Export plain 16-bit frames.")
    guard.require_numbers(path, page.dtype)
    guard.require_shape(path, 1, (page.imagelength, page.imagewidth, page.samplesperpixel))
    if len(page.dataoffsets) != math.prod(page.chunked) or not all(page.dataoffsets):
        raise guard.damaged(path, "strips of its pixels are missing")
    size = page.parent.filehandle.size
    ends = (sum(segment) for segment in zip(page.dataoffsets, page.databytecounts, strict=True))
    guard.require_bytes(path, max(ends), size)
    unpacked = page.size * page.bitspersample // 8
    ratio = _BEST_RATIO.get(page.compression, _BEST_RATIO_OF_OTHERS)
    guard.require_bytes(path, unpacked // ratio, min(size, sum(page.databytecounts)))
    if not _is_raw(page):
        segment = math.prod(page.chunks) * page.bitspersample // 8
        guard.require_bytes(path, segment // ratio, size)
        guard.require_within(path, max(unpacked, segment), guard.MAX_UNPACKED_BYTES, "bytes in a frame")


def _is_raw(page: TiffPage) -> bool:
    return page.is_final and page.bitspersample == 8 * np.dtype(page.dtype).itemsize


def _has_alpha(page: TiffPage) -> bool:
    return page.samplesperpixel == 2 and tuple(page.extrasamples) in ((1,), (2,))


def _is_colour(path: Path, page: TiffPage, metadata: Metadata) -> bool:
    if page.photometric not in _COLOUR + _GREY and not metadata.mosaic:
        raise InputError(f"{path}: its pixels are neither grey nor RGB. Export the counts as greyscale TIFF.")
    # ImageJ keeps the counts, and uses the palette for display only.
    palette = page.colormap if page.photometric == PHOTOMETRIC.PALETTE and not page.is_imagej else None
    if palette is not None and np.ptp(palette, axis=0).any():
        raise false_colour_error(path, "its pixels index a palette of colours")
    if page.photometric not in _COLOUR or page.samplesperpixel < 3:
        return False
    # Python writers label a stack of three or four frames as RGB, with one plane for each frame.
    planes = page.shaped[0] > 1
    return not (planes and (metadata.from_array or page.bitspersample > 8))


def _require_frames(path: Path, metadata: Metadata, found: int) -> None:
    if metadata.frames > found:
        raise guard.damaged(path, f"its description announces {metadata.frames:,} frames but it has {found}")


def _raw_offsets(path: Path, pages: list[TiffPage], per_directory: int, metadata: Metadata) -> Sequence[int]:
    first = pages[0]
    frame_bytes = first.nbytes // first.samplesperpixel
    if len(pages) == 1 and metadata.frames > per_directory:
        # One directory entry for a whole stack: the other frames follow the first.
        if first.offset > first.dataoffsets[0]:
            guard.require_bytes(path, first.dataoffsets[0] + metadata.frames * frame_bytes, first.offset)
        return evenly(first.dataoffsets[0], frame_bytes, metadata.frames)
    _require_frames(path, metadata, len(pages) * per_directory)
    return [page.dataoffsets[0] + plane * frame_bytes for page in pages for plane in range(per_directory)]


def _segment_shape(page: TiffPage) -> tuple[int, int]:
    return (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)


def _unpack(page: TiffPage, start: int, stop: int, samples: range) -> np.ndarray:
    """Decompress some rows and samples of a page into a (y, x, sample) array."""
    height, width = _segment_shape(page)
    across, down = math.ceil(page.imagewidth / width), math.ceil(page.imagelength / height)
    planar = page.shaped[0] > 1
    wanted = slice(None) if planar else slice(samples.start, samples.stop)
    block = np.empty((stop - start, page.imagewidth, len(samples)), page.dtype)
    for plane in samples if planar else [0]:
        target = block[..., plane - samples.start, None] if planar else block
        for index in range(start // height * across, math.ceil(stop / height) * across):
            top, left = index // across * height, index % across * width
            first, last = max(start, top), min(stop, top + height)
            segment = _decode(page, plane * across * down + index)[first - top : last - top]
            part = target[first - start : last - start, left : left + width]
            part[...] = segment[:, : part.shape[1], wanted]
    return block


def _decode(page: TiffPage, index: int) -> np.ndarray:
    file = page.parent.filehandle
    file.seek(page.dataoffsets[index])
    packed = file.read(page.databytecounts[index])
    segment = page.decode(packed, index, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0]
    if segment is None:
        raise ValueError("a strip of its pixels is empty")
    return segment[0]
