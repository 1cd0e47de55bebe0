"""PCO b16: one 16-bit frame, into whose top rows the camera may have written the time."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.derived import DerivedSource, described
from lumimage.io.formats._support.raw import RawSource
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

_START = struct.Struct("<4s6i")
_EXTENDED = -1
_BINARY_STAMP_PIXELS = 14
_TEXT_STAMP_ROWS, _TEXT_STAMP_COLUMNS = 8, 320
_MIN_TEXT_COLUMNS = 64
# Cameras of 12 or 14 bits may shift their counts to the top of the 16, and then clip at 65520 or 65532.
_SATURATION = 65520.0


@dataclass(frozen=True, eq=False, kw_only=True)
class StampedSource(DerivedSource):
    """A frame with NaN in place of its time stamp."""

    stamp: np.ndarray
    """This mask covers the top left corner of the frame, and is true on the stamp."""

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        values = self.codes.read(page, rows).astype(np.float32)
        numbers = np.arange(self.shape[0])[rows]
        for place in np.flatnonzero(numbers < len(self.stamp)):
            values[place, : self.stamp.shape[1]][self.stamp[numbers[place]]] = np.nan
        return values


def open_file(path: Path, settings: Settings) -> Source:
    with path.open("rb") as file:
        magic, _, start, width, height, extended, colour = _START.unpack(file.read(_START.size))
    if magic != b"PCO-" or start < _START.size - 4:
        raise guard.damaged(path, "it does not start with a PCO header")
    if extended == _EXTENDED and colour == 1:
        raise InputError(f"{path}: this is the mosaic of a colour sensor. Export it as 16-bit TIFF.")
    codes = RawSource.checked(path, [start], (height, width), np.dtype("<u2"), saturation=_SATURATION)
    corner = codes.read(0, slice(_TEXT_STAMP_ROWS))[:, :_TEXT_STAMP_COLUMNS]
    stamp = _text_stamp(corner)
    stamp[0, :_BINARY_STAMP_PIXELS] |= _has_binary_stamp(corner[0, :_BINARY_STAMP_PIXELS])
    if not stamp.any():
        return codes
    note = f"The top left corner of {path.name} holds the camera's time stamp. Those pixels are left out."
    return StampedSource(
        **described(codes, dtype=np.dtype(np.float32), notes={"time-stamp": note}), stamp=stamp
    )


def _has_binary_stamp(pixels: np.ndarray) -> bool:
    """Look for two decimal digits in each pixel: four pixels of frame number, then the date and the time."""
    for shift in (0, 2, 4):
        digits = "".join(f"{pixel >> shift:02x}" for pixel in pixels.tolist())
        if len(digits) == 2 * _BINARY_STAMP_PIXELS and digits.isdecimal():
            century, _, month, day, hour, minute, second = map(int, re.findall("..", digits[8:22]))
            is_date = century in (19, 20) and 1 <= month <= 12 and 1 <= day <= 31
            if is_date and hour < 24 and max(minute, second) < 60:
                return True
    return False


def _text_stamp(corner: np.ndarray) -> np.ndarray:
    """Long runs of columns that hold only 0 and full scale, as drawn letters do and light does not."""
    stamp = np.zeros(corner.shape, bool)
    brightest = corner.max()
    drawn = ((corner == 0) | (corner == brightest)).all(axis=0) & (corner[-1] == 0)
    runs = np.flatnonzero(np.diff(drawn, prepend=False, append=False)).reshape(-1, 2)
    for start, stop in runs.tolist():
        if stop - start >= _MIN_TEXT_COLUMNS and corner[:, start:stop].max() >= 1023:
            stamp[:, start:stop] = True
    return stamp
