"""How much a run will write, and whether the disk can hold that."""

import shutil
from pathlib import Path

import xarray as xr

from lumimage.errors import LumimageError

_COMPACT_SHARE = 0.25
"""Rounded, noisy maps usually compress to this share of their size in memory."""


def bytes_to_write(maps: xr.Dataset, tiff: bool, compact: bool) -> int:
    size = sum(array.nbytes for array in maps.data_vars.values())
    return round(size * ((_COMPACT_SHARE if compact else 1) + tiff))


def size_text(size: int) -> str:
    scale, unit = next((pair for pair in ((1e9, "GB"), (1e6, "MB")) if size >= pair[0]), (1e3, "kB"))
    return f"{size / scale:.{int(size < 10 * scale)}f} {unit}"


def check_room(folder: Path, out: Path, size: int, compact: bool) -> None:
    """Refuse results that do not fit on the disk of ``folder``, where those for ``out`` are written first."""
    try:
        total, _, free = shutil.disk_usage(folder)
    except OSError:
        return
    # Some network drives report a size of 0. A write that does not fit there still fails cleanly.
    if total and size > free:
        raise LumimageError(
            f"The results need about {size_text(size)}, but the disk of {out} has only {size_text(free)} free. "
            f"Make room, choose another disk, or write less with --maps{'' if compact else ' or --compact'}."
        )
