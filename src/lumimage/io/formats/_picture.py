"""PNG and JPEG."""

import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import exif, guard
from lumimage.io.formats._support.colour import as_light
from lumimage.io.formats._support.false_colour import false_colour_error
from lumimage.io.formats._support.header import full_scale
from lumimage.io.formats._support.quiet import quietly
from lumimage.model.source import ALL_ROWS, Source
from lumimage.physics.blocks import row_blocks
from lumimage.settings import Settings

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_PNG_PALETTE = 3
_PNG_CHANNELS = {0: 1, 2: 3, _PNG_PALETTE: 1, 4: 2, 6: 4}
_JPEG_PIXELS_PER_BYTE = 1024  # a block of 64 pixels takes at least one bit


@dataclass(frozen=True, eq=False, kw_only=True)
class PictureSource(Source):
    """Code values as stored, (y, x) or (y, x, 3). EXIF rotation is left out: darks must stay aligned."""

    jpeg: bool = False

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        with guard.refusing(self.path), quietly():
            codes = self._decode_jpeg() if self.jpeg else self._decode_png()
        if codes.shape != self.shape or codes.dtype != self.dtype:
            raise guard.damaged(self.path, "its pixels do not match the header that was read before")
        return codes[rows]

    def _decode_jpeg(self) -> np.ndarray:
        from PIL.JpegImagePlugin import JpegImageFile

        with self.path.open("rb") as file:
            image = JpegImageFile(file)
            image.load()
        # Converting the whole picture at once would copy it twice.
        codes = np.empty((image.height, image.width, 3)[: 2 + (image.mode != "L")], np.uint8)
        for rows in row_blocks(codes.shape[:2]):
            codes[rows] = np.asarray(image.crop((0, rows.start, image.width, rows.stop)))
        return codes

    def _decode_png(self) -> np.ndarray:
        from imagecodecs import png_decode  # Pillow would cut 16-bit colour to 8 bits.

        codes = png_decode(self.path.read_bytes())
        if len(self.shape) == 3:
            return codes[..., :3]
        if codes.ndim == 2:
            return codes
        if codes.shape[2] >= 3 and (codes[..., 1:3] != codes[..., :1]).any():
            raise false_colour_error(self.path, "its pixels index a palette of colours")
        return codes[..., 0]


def open_file(path: Path, settings: Settings) -> Source:
    with path.open("rb") as file:
        start = file.read(8)
        if start == _PNG_SIGNATURE:
            return _open_png(path, file, settings)
        if start.startswith(b"\xff\xd8"):
            file.seek(0)
            return _open_jpeg(path, file, settings)
    raise guard.damaged(path, "it starts as neither PNG nor JPEG")


def _open_png(path: Path, file: BinaryIO, settings: Settings) -> Source:
    chunks = dict(_png_chunks(path, file))
    if b"IHDR" not in chunks:
        raise guard.damaged(path, "it has no PNG header")
    if b"acTL" in chunks:
        raise InputError(f"{path}: this is an animated PNG. Save the frames singly, or as a TIFF stack.")
    width, height, bits, kind = struct.unpack_from(">IIBB", chunks[b"IHDR"])
    guard.require_shape(path, 1, (height, width))
    unpacked = width * height * _PNG_CHANNELS[kind] * bits // 8
    guard.require_bytes(path, unpacked // guard.DEFLATE_RATIO, path.stat().st_size)
    dtype = np.dtype(np.uint16 if bits == 16 else np.uint8)
    colour = _PNG_CHANNELS[kind] >= 3
    shape = (height, width, 3) if colour else (height, width)
    header = _png_header(chunks[b"eXIf"]) if b"eXIf" in chunks else ()
    codes = PictureSource(
        path=path, pages=1, shape=shape, dtype=dtype, saturation=full_scale(dtype), header=header
    )
    return as_light(codes, settings, colour=colour, usually_srgb=colour and bits == 8)


def _header(directory: Any) -> tuple[Mapping[str, float], ...]:
    tags = {**directory, **directory.get_ifd(exif.EXIF_DIRECTORY)}
    stated = exif.shot({name: tags.get(code) for code, name in exif.TAGS.items()})
    return (stated,) if stated else ()


def _png_header(chunk: bytes) -> tuple[Mapping[str, float], ...]:
    from PIL.Image import Exif

    # The pixels are of use even if the tags are malformed.
    with warnings.catch_warnings(action="ignore"), suppress(SyntaxError, struct.error):
        (directory := Exif()).load(chunk)
        return _header(directory)
    return ()


def _png_chunks(path: Path, file: BinaryIO) -> Iterator[tuple[bytes, bytes]]:
    """The name of each chunk up to the closing one, with the content of the header and of EXIF alone."""
    size, position, name = path.stat().st_size, len(_PNG_SIGNATURE), b""
    while name != b"IEND":
        guard.require_bytes(path, position + 12, size)
        file.seek(position)
        start = file.read(25)
        length, name = struct.unpack_from(">I4s", start)
        if not name.isalpha() or (name == b"IHDR" and zlib.crc32(start[4:21]).to_bytes(4) != start[21:]):
            raise guard.damaged(path, "a PNG chunk fails its check")
        file.seek(position + 8)
        yield name, file.read(min(length, size, guard.MAX_HEADER_BYTES)) if name == b"eXIf" else start[8:21]
        position += length + 12


def _open_jpeg(path: Path, file: BinaryIO, settings: Settings) -> Source:
    from PIL.JpegImagePlugin import JpegImageFile

    with warnings.catch_warnings(action="ignore"):  # Pillow warns of flaws in EXIF data.
        image = JpegImageFile(file)
        header = _header(image.getexif())
    if image.mode not in ("L", "RGB"):
        raise InputError(f"{path}: this {image.mode} picture is made for print. Use the camera's own file.")
    colour = image.mode == "RGB"
    shape = (image.height, image.width, 3) if colour else (image.height, image.width)
    guard.require_shape(path, 1, shape)
    guard.require_bytes(path, image.height * image.width // _JPEG_PIXELS_PER_BYTE, path.stat().st_size)
    codes = PictureSource(
        path=path,
        pages=1,
        shape=shape,
        dtype=np.dtype(np.uint8),
        saturation=255.0,
        header=header,
        jpeg=True,
    )
    return as_light(codes, settings, colour=colour, usually_srgb=True, margin=1)
