"""Which pixels of a map a picture shows: the sample with a narrow margin, thinned to a size that a page can hold."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import xarray as xr

_SURVEY_SIDE = 256
_MARGIN = 0.02  # So much of the surroundings shows that the picture holds the whole sample.

Box = tuple[slice, slice]


def box_around(pixels: np.ndarray) -> Box:
    """Give the rows and columns that hold these pixels and a narrow margin; all of them if there is none."""
    if not pixels.any():
        return slice(0, pixels.shape[0]), slice(0, pixels.shape[1])
    y, x = (np.flatnonzero(pixels.any(axis=axis)) for axis in (1, 0))
    margin = int(np.ceil(_MARGIN * max(int(np.ptp(y)), int(np.ptp(x)), 1)))
    rows, columns = (
        slice(max(0, int(at[0]) - margin), min(size, int(at[-1]) + 1 + margin))
        for at, size in zip((y, x), pixels.shape, strict=True)
    )
    return rows, columns


class PlaneReader(Protocol):
    """Reads one (y, x) image of a map, or some of its rows and columns."""

    def __call__(
        self, array: xr.DataArray, point: int | None = None, window: Box | None = None
    ) -> np.ndarray: ...


@dataclass(frozen=True)
class Window:
    """A rectangle of a frame. Only every ``step``-th pixel is taken, so that each one shown is a real value."""

    top: int
    left: int
    height: int
    width: int
    step: int = 1

    @classmethod
    def survey(cls, maps: xr.Dataset) -> "Window":
        """Cover the whole frame, just finely enough to find the sample in it."""
        return cls(0, 0, maps.sizes["y"], maps.sizes["x"]).thinned(_SURVEY_SIDE)

    def thinned(self, side: float, pixels: float = math.inf) -> "Window":
        """Take at most ``side`` pixels along each side, and about ``pixels`` in all."""
        step = max(max(self.height, self.width) / side, math.sqrt(self.height * self.width / pixels))
        return Window(self.top, self.left, self.height, self.width, math.ceil(step))

    @property
    def box(self) -> Box:
        return slice(self.top, self.top + self.height, self.step), slice(
            self.left, self.left + self.width, self.step
        )

    def read(self, plane: PlaneReader, array: xr.DataArray, point: int | None) -> np.ndarray:
        return plane(array, point if array.ndim == 3 else None, self.box)

    def around(self, marked: np.ndarray) -> "Window":
        """Crop to the pixels that are true in an image read through this window. With none, keep all."""
        rows, columns = box_around(marked)
        top, left = rows.start * self.step, columns.start * self.step
        bottom, right = min(rows.stop * self.step, self.height), min(columns.stop * self.step, self.width)
        return Window(self.top + top, self.left + left, bottom - top, right - left)

    def percent(self, y: float, x: float) -> tuple[float, float]:
        """Give the place of a pixel's centre from the top and from the left, in percent."""
        top, left = (y + 0.5 - self.top) / self.height, (x + 0.5 - self.left) / self.width
        return round(100 * top, 2), round(100 * left, 2)
