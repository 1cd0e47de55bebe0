"""Uncompressed pages at known places in a file: what most formats come down to."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from io import FileIO
from pathlib import Path
from typing import Any, Self

import numpy as np

from lumimage.io.formats._support import guard
from lumimage.io.formats._support.header import full_scale
from lumimage.model.source import ALL_ROWS, Source


@dataclass(frozen=True, eq=False, kw_only=True)
class RawSource(Source):
    """Reads just the rows asked for, with no memory map, so that resident memory stays small."""

    offsets: Sequence[int]
    """Each page starts this many bytes into the file."""
    stored: np.dtype
    order: str = "yxb"
    """The axes y, x and b (band) as the file nests them, slowest first."""
    binary: Path | None = None
    """The file with the pixels, if it is not ``path``."""

    @classmethod
    def checked(
        cls, path: Path, offsets: Sequence[int], shape: tuple[int, ...], stored: np.dtype, **fields: Any
    ) -> Self:
        """A source whose pages are within the limits and within the file."""
        guard.require_numbers(path, stored)
        guard.require_shape(path, len(offsets), shape)
        if min(offsets) < 0:
            raise guard.damaged(path, "its pixels would start before the file does")
        binary = fields.get("binary") or path
        guard.require_bytes(binary, max(offsets) + math.prod(shape) * stored.itemsize, binary.stat().st_size)
        fields = {"dtype": stored.newbyteorder("="), "saturation": full_scale(stored), **fields}
        return cls(
            path=path,
            pages=len(offsets),
            offsets=offsets,
            shape=shape,
            stored=stored,
            partial_reads=True,
            **fields,
        )

    @property
    def files(self) -> tuple[Path, ...]:
        return (self.path, self.binary) if self.binary else (self.path,)

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        guard.require_page(self.path, page, self.pages)
        start, stop, within = row_span(rows, self.shape[0])
        axes = "yxb"[: len(self.shape)]
        order = [axis for axis in self.order if axis in axes]
        sizes = dict(zip(axes, (stop - start, *self.shape[1:]), strict=True))
        block = np.empty([sizes[axis] for axis in order], self.stored)
        if block.size:
            self._fill(block, self.offsets[page], start, order.index("y"))
        if not self.stored.isnative:
            block = block.byteswap(inplace=True).view(self.stored.newbyteorder("="))
        return block.transpose([order.index(axis) for axis in axes])[within]

    def _fill(self, block: np.ndarray, offset: int, first_row: int, row_axis: int) -> None:
        """Fill the block from the file, with one read for each index of the axes that are slower than y."""
        row_bytes = math.prod(block.shape[row_axis + 1 :]) * block.itemsize
        whole = block.shape[row_axis] == self.shape[0]
        runs = block.reshape(1 if whole else math.prod(block.shape[:row_axis]), -1).view(np.uint8)
        path = self.binary or self.path
        with guard.refusing(path), FileIO(path) as file:
            for index, run in enumerate(runs):
                file.seek(offset + (index * self.shape[0] + first_row) * row_bytes)
                _read_exactly(file, run.data, path)


def evenly(start: int, step: int, pages: int) -> range:
    """Offsets of pages that follow each other. A count beyond any index is cut to one still refused."""
    return range(start, start + min(pages, 2**62) * max(step, 1), max(step, 1))


def row_span(rows: slice, height: int) -> tuple[int, int, slice]:
    """The run of rows that covers a slice, and the slice within that run."""
    wanted = range(height)[rows]
    if not wanted:
        return 0, 0, ALL_ROWS
    first, last = sorted((wanted[0], wanted[-1]))
    return first, last + 1, slice(None, None, wanted.step)


def _read_exactly(file: FileIO, buffer: memoryview, path: Path) -> None:
    while buffer.nbytes:
        count = file.readinto(buffer)
        if not count:
            raise guard.damaged(path, "it has become shorter since it was opened")
        buffer = buffer[count:]
