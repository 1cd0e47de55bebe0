"""A reader for an invented camera format: a short header, then one frame of 16-bit counts."""

import struct
from pathlib import Path

import numpy as np

from lumimage import InputError, plugin

# The header holds the letters LCAM, the height, the width and the exposure in seconds.
HEADER = struct.Struct("<4sIId")


class LcamSource(plugin.Source):
    def read(self, page: int, rows: slice = slice(None)) -> np.ndarray:
        counts = np.fromfile(self.path, "<u2", offset=HEADER.size)
        return counts.reshape(self.shape)[rows].astype(self.dtype)


def _open_file(path: Path, settings: plugin.Settings) -> plugin.Source:
    with path.open("rb") as file:
        magic, height, width, exposure_s = HEADER.unpack(file.read(HEADER.size))
    if magic != b"LCAM" or path.stat().st_size != HEADER.size + 2 * height * width:
        raise InputError(f"{path}: this is not a whole LCAM file. Copy it again.")
    return LcamSource(
        path=path,
        pages=1,
        shape=(height, width),
        dtype=np.dtype(np.uint16),
        saturation=65535,
        header=({"exposure_s": exposure_s},) if exposure_s > 0 else (),
    )


READER = plugin.Reader(suffixes=(".lcam",), open_file=_open_file)
