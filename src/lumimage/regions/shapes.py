"""Regions and lines on a map. Coordinates are (y, x) in pixels, with whole numbers at pixel centres."""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

Window = tuple[slice, slice]
Vertices = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Region:
    """A region is a polygon, a pixel, or an ellipse in a box of four corners. With no vertices it is the picture."""

    name: str
    vertices: Vertices = ()
    kind: Literal["polygon", "ellipse", "pixel"] = "polygon"
    colour: int = 0

    def pixels(self, shape: tuple[int, int]) -> tuple[Window, np.ndarray]:
        """Return a window on the picture, and which of its pixels have their centre in the region."""
        if not self.vertices:
            return (slice(0, shape[0]), slice(0, shape[1])), np.ones(shape, bool)
        corners = np.array(self.vertices, float)
        if self.kind == "pixel":
            corners = np.floor(corners + 0.5)
        low = np.ceil(corners.min(axis=0)).clip(0, shape).astype(int)
        high = (np.floor(corners.max(axis=0)) + 1).clip(low, shape).astype(int)
        return (slice(low[0], high[0]), slice(low[1], high[1])), self._inside(corners - low, high - low)

    def mask(self, shape: tuple[int, int]) -> np.ndarray:
        window, inside = self.pixels(shape)
        mask = np.zeros(shape, bool)
        mask[window] = inside
        return mask

    def _inside(self, corners: np.ndarray, size: np.ndarray) -> np.ndarray:
        if self.kind == "pixel" or not size.all():
            return np.ones(size, bool)
        if self.kind == "polygon":
            from skimage.measure import grid_points_in_poly

            return grid_points_in_poly(tuple(size), corners)
        half_axes = np.column_stack([corners[1] - corners[0], corners[3] - corners[0]]) / 2
        if not np.linalg.det(half_axes):
            return np.zeros(size, bool)
        offsets = np.moveaxis(np.indices(tuple(size)), 0, -1) - corners.mean(axis=0)
        return np.square(offsets @ np.linalg.inv(half_axes).T).sum(axis=-1) <= 1


WHOLE_SAMPLE = Region("Whole sample")


@dataclass(frozen=True)
class Line:
    name: str
    vertices: Vertices
    colour: int = 0
    kind: ClassVar[Literal["line"]] = "line"

    def profile(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the distance in pixels and the nearest pixel's value, so that no value is made up beside a NaN."""
        corners = np.array(self.vertices, float)
        reached = np.concatenate([[0], np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum()])
        distance = np.arange(np.floor(reached[-1] + 1e-6) + 1)
        rows, columns = (np.floor(np.interp(distance, reached, axis) + 0.5).astype(int) for axis in corners.T)
        inside = (rows >= 0) & (rows < image.shape[0]) & (columns >= 0) & (columns < image.shape[1])
        values = np.full(distance.size, np.nan)
        values[inside] = image[rows[inside], columns[inside]]
        return distance, values
