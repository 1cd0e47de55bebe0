"""Which reader opens which file. Each format is one private module with an ``open_file`` function."""

from __future__ import annotations

import importlib
import stat
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lumimage.errors import InputError
from lumimage.io.formats._support.guard import refusing

if TYPE_CHECKING:
    from lumimage.model.source import Source
    from lumimage.settings import Settings

__all__ = ["BINARY_SUFFIXES", "RAW_SUFFIXES", "TEXT_SUFFIXES", "is_data_file", "open_source"]

_SUFFIXES_OF_READER = {
    "_tiff": (".tif", ".tiff", ".btf", ".tf8", ".stk"),
    "_picture": (".png", ".jpg", ".jpeg"),
    "_envi": (".hdr",),
    "_hdf5": (".h5", ".hdf5", ".hdf", ".he5", ".nxs"),
    "_numpy": (".npy", ".npz"),
    "_matlab": (".mat",),
    "_spe": (".spe",),
    "_sif": (".sif",),
    "_fits": (".fits", ".fit", ".fts"),
    "_pco": (".b16",),
    "_hamamatsu": (".img",),
    "_wdf": (".wdf",),
    "_camera_raw": (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".orf", ".rw2", ".pef"),
}
_READERS = {suffix: reader for reader, suffixes in _SUFFIXES_OF_READER.items() for suffix in suffixes}
_LITTER_PREFIXES = (".", "~$")  # hidden files, macOS resource forks, Office lock files

BINARY_SUFFIXES = frozenset(_READERS)
RAW_SUFFIXES = frozenset(_SUFFIXES_OF_READER["_camera_raw"])
TEXT_SUFFIXES = frozenset({".txt", ".csv", ".tsv", ".dat", ".asc", ".prn", ".xy", ".xlsx", ".xlsm", ".xls"})
# Ocean Optics and Avantes end their text files after the kind of spectrum.
TEXT_SUFFIXES |= {
    ".scope",
    ".transmission",
    ".reflection",
    ".absorbance",
    ".irradiance",
    ".irrad",
    ".ovirrad",
}
TEXT_SUFFIXES |= {".ssirrad", ".jaz", ".jazirrad", ".trt", ".ttt", ".tat", ".tit"}
ENVI_BINARY_SUFFIXES = (".raw", ".img", ".dat", ".bil", ".bip", ".bsq", ".bin", ".cube", "")


def is_data_file(path: Path) -> bool:
    """Whether a file found in a folder may hold frames or spectra, judged without opening it.

    An ENVI cube counts once, by its header. Any text table counts, a frame table too.
    """
    suffix = path.suffix.lower()
    if path.name.startswith(_LITTER_PREFIXES):
        return False
    known = suffix in BINARY_SUFFIXES | TEXT_SUFFIXES or suffix in _added_readers()[0]
    return known and envi_header_of(path) is None


def _added_readers() -> tuple[dict[str, Any], list[str]]:
    from lumimage.io.formats.plugins import added_readers

    return added_readers()


def open_source(path: Path, settings: Settings) -> Source:
    """Describes a data file from its header, reading no pixels. Raises InputError for one it cannot use."""
    path = Path(path).absolute()
    with refusing(path):
        _require_content(path)
        reader = _reader_of(path)
    if reader is None:
        source = importlib.import_module("lumimage.io.curves.spectra").open_spectra(path, settings)
    else:
        with refusing(path):
            source = importlib.import_module(f"{__name__}.{reader}").open_file(path, settings)
    is_picture = reader is not None or len(source.shape) == 2
    if is_picture and settings.camera.response == "srgb" and not source.linearized:
        from lumimage.io.formats._support.colour import as_light

        source = as_light(source, settings, colour=False)
    from lumimage.io.formats._support.statements import judged

    return judged(source, settings)


def envi_header_of(path: Path) -> Path | None:
    """The header beside a file, if that file is the binary half of an ENVI cube."""
    if path.suffix.lower() not in ENVI_BINARY_SUFFIXES:
        return None
    names = (stem + suffix for stem in (path.name, path.stem) for suffix in (".hdr", ".HDR"))
    return next((header for name in names if (header := path.with_name(name)).is_file()), None)


def _require_content(path: Path) -> None:
    status = path.stat()
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path}: this is not a file. Name an image, a cube or a spectrum.")
    if status.st_size == 0:
        raise InputError(f"{path}: the file is empty. Copy or save it again.")


def _reader_of(path: Path) -> str | None:
    """Name the module that reads a file, or return None for text."""
    suffix = path.suffix.lower()
    if envi_header_of(path):
        return "_envi"
    if suffix in _READERS:
        return _READERS[suffix]
    if suffix in TEXT_SUFFIXES:
        return None
    added, failures = _added_readers()
    if suffix in added:
        return "plugins"
    if suffix and suffix in ENVI_BINARY_SUFFIXES:
        cause = (
            "bare binary data does not say its size or type. "
            f"Put its ENVI header beside it as {path.stem}.hdr, or export it as TIFF."
        )
    else:
        known = " ".join(sorted({*BINARY_SUFFIXES, *TEXT_SUFFIXES, *added}))
        cause = f"no reader for files of type '{suffix}'. Export the data as one of: {known}"
    raise InputError("\n".join([f"{path}: {cause}", *failures]))
