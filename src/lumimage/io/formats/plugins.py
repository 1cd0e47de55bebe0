"""File readers that other packages add."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from lumimage._entry_points import READERS, Plugin, load_plugins
from lumimage.errors import InputError, LumimageError
from lumimage.io.formats import BINARY_SUFFIXES, TEXT_SUFFIXES
from lumimage.io.formats._support import guard
from lumimage.io.formats._support.derived import DerivedSource, described
from lumimage.model.source import ALL_ROWS, Source
from lumimage.settings import Settings

# Settings, logs, summaries and calibrations lie among the frames, and must not be taken for frames.
_TAKEN = BINARY_SUFFIXES | TEXT_SUFFIXES | {".toml", ".log", ".json", ".lumcal"}


@dataclass(frozen=True)
class Reader:
    """A reader for the files that have certain endings."""

    suffixes: tuple[str, ...]
    """The endings are written in lower case, such as ``(".lcam",)``. They match in any case."""
    open_file: Callable[[Path, Settings], Source]
    """This function describes a file from its header. It raises ``InputError`` for a file that it cannot use."""


@cache
def added_readers() -> tuple[dict[str, tuple[Plugin, Reader]], list[str]]:
    """Return the plug-in and reader for each added file ending, and a message for each plug-in that failed."""
    readers: dict[str, tuple[Plugin, Reader]] = {}

    def register(plugin: Plugin, reader: Reader) -> None:
        if not isinstance(reader, Reader):
            raise TypeError("its entry point must name a lumimage.plugin.Reader")
        for suffix in reader.suffixes:
            if not re.fullmatch(r"\.[a-z0-9_-]+", suffix):
                raise ValueError(f"its suffixes are {reader.suffixes!r}, but must look like ('.abc',)")
            if suffix in _TAKEN or suffix in readers:
                raise ValueError(f"the ending {suffix} is taken")
        readers.update(dict.fromkeys(reader.suffixes, (plugin, reader)))

    return readers, load_plugins(READERS, register)


@contextmanager
def _naming(plugin: Plugin, path: Path) -> Iterator[None]:
    try:
        yield
    except (LumimageError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{path}: the {plugin} cannot read it ({type(error).__name__}: {error}). "
            f"Check the file, or update {plugin.package}."
        ) from error


@dataclass(frozen=True, eq=False, kw_only=True)
class PluginSource(DerivedSource):
    """A plug-in's source, whose pixels are checked against what it declared."""

    plugin: Plugin

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        shape = (len(range(self.shape[0])[rows]), *self.shape[1:])
        with _naming(self.plugin, self.path):
            values = self.codes.read(page, rows)
            # NumPy would broadcast some wrong shapes into a plausible map.
            if values.shape != shape or values.dtype != self.dtype:
                raise ValueError(f"read gave {values.dtype} {values.shape}, not {self.dtype} {shape}")
        return values


def open_file(path: Path, settings: Settings) -> Source:
    plugin, reader = added_readers()[0][path.suffix.lower()]
    with _naming(plugin, path):
        source = reader.open_file(path, settings)
        guard.require_shape(path, source.pages, source.shape)
        guard.require_numbers(path, dtype := np.dtype(source.dtype))
        return PluginSource(**described(source, dtype=dtype), plugin=plugin)


def plugin_of(source: Source) -> Plugin | None:
    """Return the plug-in that reads a source, or None if lumimage reads it itself."""
    while isinstance(source, DerivedSource) and not isinstance(source, PluginSource):
        source = source.codes
    return source.plugin if isinstance(source, PluginSource) else None
