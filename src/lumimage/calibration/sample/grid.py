"""A module's cells as equal tiles, without rotation, perspective or uneven gaps."""

from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np

from lumimage.calibration.registration.filters import blurred, extended
from lumimage.calibration.registration.fitting import polished
from lumimage.calibration.registration.picture import Picture
from lumimage.calibration.registration.warp import Warp
from lumimage.calibration.sample.outline import corners_from_mask, project, square_to_corners

_WORKING_PIXELS = 1200
_LEAST_MATCH = 0.5  # Cells that are less like their median than this do not share one pattern.
_STRAIGHT_PX = 0.5  # The grid itself is only good to this, since it rests on whole pixels.
_BLOCK_PIXELS = 1 << 16


@dataclass(frozen=True, eq=False)
class CellGrid:
    matrix: np.ndarray
    """This projective matrix takes the unit square to the picture."""
    down: np.ndarray
    """The rows of cells begin and end here in the unit square, in the middles of the gaps."""
    across: np.ndarray
    warp: tuple[Warp, tuple[int, int]] | None = None
    """This warp follows the cells within a straightened picture, whose tiles have this size."""

    @classmethod
    def from_labels(cls, labels: np.ndarray) -> "CellGrid | None":
        """Fit the grid to cell numbers that run row by row (0 or NaN elsewhere). With no outline, return None."""
        step = -(-max(labels.shape) // max(_WORKING_PIXELS, 8 * int(np.nanmax(labels, initial=0))))
        numbers = np.nan_to_num(labels[::step, ::step]).astype(int)
        corners = corners_from_mask(numbers > 0)
        if corners is None:
            return None
        y, x = np.nonzero(numbers)
        u, v = project(np.linalg.inv(square_to_corners(corners)), x, y)
        index = numbers[y, x] - 1
        present = np.flatnonzero(sizes := np.bincount(index))
        across, down = (np.diff(np.bincount(index, one)[present] / sizes[present]) for one in (u, v))
        # A new row starts where the next cell lies no further right.
        forward = across > abs(down)
        columns = int(next(iter(present[1:][~forward]), present[-1] + 1))
        edges = (_edges(v, index // columns), _edges(u, index % columns))
        return cls(square_to_corners(corners * step), *edges)

    def followed(self, image: np.ndarray) -> "CellGrid":
        """Line each cell up with the median cell, so that a module that bends gives tiles that are alike."""
        tile = self.tile((_WORKING_PIXELS, _WORKING_PIXELS))
        blur = max(self.tile()[0] / tile[0] - 1, 0) / 2
        grid, box = self.cropped()
        straight = grid.straightened(blurred(extended(image[box]), blur), tile)
        cells = extended(straight).reshape(self.shape[0], tile[0], self.shape[1], tile[1])
        regular, everywhere = (
            np.tile(np.median(cells, axis=(0, 2)), self.shape),
            np.ones(straight.shape, bool),
        )
        pictures = Picture(regular, everywhere), Picture(straight, everywhere)
        if min(tile) < 8 or min(self.shape) < 2 or not min(one.level for one in pictures) > 0:
            return self
        fit = polished(*pictures, Warp())
        y, x = ((np.arange(count) + 0.5) * size for count, size in zip(self.shape, tile, strict=True))
        moves = np.subtract(fit.warp.places(x, y), np.meshgrid(x, y))
        bent = abs(moves - moves.mean(axis=(1, 2), keepdims=True)).max() > _STRAIGHT_PX
        return replace(self, warp=(fit.warp, tile)) if bent and fit.match > _LEAST_MATCH else self

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and of columns of cells."""
        return self.down.size - 1, self.across.size - 1

    def tile(self, within: tuple[int, ...] | None = None) -> tuple[int, int]:
        """Return a cell's size in the picture's pixels, made smaller if the module must fit ``within`` a shape."""
        x, y = project(self.matrix, np.array([0.5, 0.5, 0, 1]), np.array([0, 1, 0.5, 0.5]))
        sides = np.hypot(x[1::2] - x[::2], y[1::2] - y[::2])
        sizes = np.minimum(
            np.rint(sides / self.shape), np.floor_divide(within, self.shape) if within else np.inf
        )
        height, width = np.maximum(sizes, 1).astype(int).tolist()
        return height, width

    def cropped(self) -> "tuple[CellGrid, tuple[slice, slice]]":
        """Return this grid within the part of the picture that holds the module, and that part."""
        x, y = project(self.matrix, np.array([0, 1, 1, 0]), np.array([0, 0, 1, 1]))
        rows, columns = (slice(max(0, int(one.min()) - 1), int(one.max()) + 2) for one in (y, x))
        shift = np.array([[1, 0, -columns.start], [0, 1, -rows.start], [0, 0, 1]])
        return replace(self, matrix=shift @ self.matrix), (rows, columns)

    def lazily_straightened(self, images: da.Array, tile: tuple[int, int]) -> da.Array:
        """Apply ``straightened`` to a lazy (point, y, x) or (y, x) array, with one chunk for each image."""
        grid, box = self.cropped()
        # The default way to rechunk imports distributed, which is slow.
        whole = images[..., *box].rechunk((1, -1, -1)[-images.ndim :], method="tasks")
        chunks = (*whole.chunks[:-2], *np.multiply(self.shape, tile).tolist())
        return whole.map_blocks(
            partial(_straighten_block, grid, tile),
            chunks=chunks,
            meta=np.empty((0,) * whole.ndim, np.float32),
        )

    def _in_square(self, across: np.ndarray, down: np.ndarray) -> list[np.ndarray]:
        """Take the columns and rows of a grid, counted in cells, to the unit square."""
        places = [across, down[:, np.newaxis]]
        if self.warp:
            warp, (height, width) = self.warp
            x, y = warp.places(across * width - 0.5, down * height - 0.5)
            places = [(x + 0.5) / width, (y + 0.5) / height]
        return [
            np.interp(place, np.arange(edges.size), edges).astype(np.float32)
            for place, edges in zip(places, (self.across, self.down), strict=True)
        ]

    def straightened(self, image: np.ndarray, tile: tuple[int, int]) -> np.ndarray:
        """Resample the module so that each cell covers ``tile`` pixels."""
        down, across = (
            (np.arange(count * size, dtype=np.float32) + 0.5) / size
            for count, size in zip(self.shape, tile, strict=True)
        )
        result, rows = np.empty((down.size, across.size), np.float32), max(1, _BLOCK_PIXELS // across.size)
        for start in range(0, down.size, rows):
            x, y = project(
                self.matrix.astype(np.float32), *self._in_square(across, down[start : start + rows])
            )
            result[start : start + len(y)] = _interpolated(image, y, x)
        return result


def _straighten_block(grid: CellGrid, tile: tuple[int, int], block: np.ndarray) -> np.ndarray:
    straight = grid.straightened(block.reshape(block.shape[-2:]), tile)
    return straight.reshape(block.shape[:-2] + straight.shape)


def _interpolated(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Interpolate linearly among the finite pixels. Where they carry under half the weight, the result is NaN."""
    top, left = (int(np.clip(one.min(), 0, size - 1)) for one, size in zip((y, x), image.shape, strict=True))
    part = image[top : max(top, int(y.max())) + 2, left : max(left, int(x.max())) + 2]
    # SciPy is slower, since it must interpolate the values and their weights in turn.
    padded = np.pad(part.astype(np.float32, copy=False), (1, 2), constant_values=np.nan)
    y, x = (
        (one - np.float32(start - 1)).clip(0, size + 1)
        for one, start, size in zip((y, x), (top, left), part.shape, strict=True)
    )
    row, column, width = np.floor(y), np.floor(x), padded.shape[1]
    index, down, across = row.astype(np.intp) * width + column.astype(np.intp), y - row, x - column
    corners = [padded.ravel()[step:].take(index, mode="clip") for step in (0, 1, width, width + 1)]
    shares = [one * other for one in (1 - down, down) for other in (1 - across, across)]
    with np.errstate(invalid="ignore"):
        result = np.asarray(sum(share * corner for share, corner in zip(shares, corners, strict=True)))
    gaps = np.flatnonzero(~np.isfinite(result))
    values, weights = (np.array([one.take(gaps) for one in four]) for four in (corners, shares))
    known = np.isfinite(values)
    total, weight = (np.where(known, values, 0) * weights).sum(axis=0), (known * weights).sum(axis=0)
    result.put(gaps, np.where(weight > 0.5, total / np.maximum(weight, 0.5), np.nan))
    return result


def _edges(places: np.ndarray, line: np.ndarray) -> np.ndarray:
    present = np.flatnonzero(np.bincount(line))
    count = int(present[-1]) + 1
    first, last = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(first, line, places)
    np.maximum.at(last, line, places)
    known = np.diff(present) == 1
    lines, gaps = (
        [0, *present[1:][known], count],
        [0, *((last[present[:-1]] + first[present[1:]]) / 2)[known], 1],
    )
    return np.interp(np.arange(count + 1), lines, gaps)
