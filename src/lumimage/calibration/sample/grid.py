"""A module's cells as equal tiles, without rotation, perspective or uneven gaps."""

from dataclasses import dataclass

import numpy as np

from lumimage.calibration.sample.outline import corners_from_mask, project, square_to_corners

_WORKING_PIXELS = 1200
_BLOCK_PIXELS = 1 << 18


@dataclass(frozen=True, eq=False)
class CellGrid:
    matrix: np.ndarray
    """From the unit square to the picture."""
    down: np.ndarray
    """Where the rows of cells begin and end in that square, from the middle of one gap to that of the next."""
    across: np.ndarray

    @classmethod
    def from_labels(cls, labels: np.ndarray) -> "CellGrid | None":
        """From cell numbers that run row by row, with 0 or NaN elsewhere. None if they show no outline."""
        from scipy import ndimage

        step = -(-max(labels.shape) // max(_WORKING_PIXELS, 8 * int(np.nanmax(labels, initial=0))))
        numbers = np.nan_to_num(labels[::step, ::step]).astype(int)
        corners = corners_from_mask(numbers > 0)
        if corners is None:
            return None
        y, x = np.nonzero(numbers)
        u, v = project(np.linalg.inv(square_to_corners(corners)), x, y)
        index, present = numbers[y, x] - 1, np.unique(numbers[y, x]) - 1
        # A new row starts where the next cell lies no further right.
        forward = np.diff(ndimage.mean(u, index, present)) > abs(np.diff(ndimage.mean(v, index, present)))
        columns = int(next(iter(present[1:][~forward]), present[-1] + 1))
        edges = (_edges(v, index // columns), _edges(u, index % columns))
        return cls(square_to_corners(corners * step), *edges)

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of cells."""
        return self.down.size - 1, self.across.size - 1

    def tile(self, within: tuple[int, ...] | None = None) -> tuple[int, int]:
        """The size of a cell in the picture's own pixels, made smaller if the module must fit ``within`` a shape."""
        x, y = project(self.matrix, np.array([0.5, 0.5, 0, 1]), np.array([0, 1, 0.5, 0.5]))
        sides = np.hypot(x[1::2] - x[::2], y[1::2] - y[::2])
        sizes = np.minimum(
            np.rint(sides / self.shape), np.floor_divide(within, self.shape) if within else np.inf
        )
        height, width = np.maximum(sizes, 1).astype(int).tolist()
        return height, width

    def straightened(
        self, image: np.ndarray, tile: tuple[int, int], frame: tuple[int, ...] = ()
    ) -> np.ndarray:
        """The module with each cell on ``tile`` pixels; at the top left of a ``frame`` of NaN, if one is given."""
        v, u = (
            np.interp((np.arange(count * size) + 0.5) / size, np.arange(count + 1), edges).astype(np.float32)
            for count, size, edges in zip(self.shape, tile, (self.down, self.across), strict=True)
        )
        result, rows = np.full(frame or (v.size, u.size), np.nan, np.float32), max(1, _BLOCK_PIXELS // u.size)
        for start in range(0, v.size, rows):
            x, y = project(self.matrix.astype(np.float32), u, v[start : start + rows, np.newaxis])
            result[start : start + len(y), : u.size] = _interpolated(image, y, x)
        return result


def _interpolated(image: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Linearly, from the pixels that have a value."""
    from scipy import ndimage

    top, left = (int(np.clip(one.min(), 0, size - 1)) for one, size in zip((y, x), image.shape, strict=True))
    part = image[top : max(top, int(y.max())) + 2, left : max(left, int(x.max())) + 2]
    known = np.isfinite(part)
    total, weight = (
        ndimage.map_coordinates(one, [y - top, x - left], np.float32, order=1, mode="grid-constant")
        for one in (np.where(known, part, np.float32(0)), known)
    )
    return np.where(weight > 0.5, total / np.maximum(weight, 0.5), np.float32(np.nan))


def _edges(places: np.ndarray, line: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    present = np.unique(line)
    first, last = ndimage.minimum(places, line, present), ndimage.maximum(places, line, present)
    count = int(present[-1]) + 1
    known = np.diff(present) == 1
    lines, gaps = [0, *present[1:][known], count], [0, *((last[:-1] + first[1:]) / 2)[known], 1]
    return np.interp(np.arange(count + 1), lines, gaps)
