"""The grid of nodes that the pixels are binned to. It follows the metal's lines, and turns with a tilted cell."""

from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np
from scipy import ndimage

_BINS_IN_GAP = 4.5  # The parabola of the voltage between two fingers needs about four bins.
_MIN_BINS_IN_CELL = 32  # Fewer bins along a side would not locate a defect.
_LINE_SHARE = 0.3  # A row is a line of metal if this share of it is covered.
_MAX_TILT = np.radians(12)
_MIN_SLANT_PX = 1.5  # A smaller slant across the cell is not worth the blur of rotating.


def rotate(image: np.ndarray, angle: float) -> np.ndarray:
    """Rotate an image about its centre, by linear interpolation between the pixels that have a value."""
    if not angle:
        return image
    known = np.isfinite(image)
    total, weight = (_resample(part, angle, 1) for part in (np.where(known, image, 0), known))
    return np.where(weight > 0.5, total / np.maximum(weight, 0.5), np.nan)


def _rotation(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _resample(image: np.ndarray, angle: float, order: int, outside: float = 0.0) -> np.ndarray:
    centre, matrix = (np.array(image.shape) - 1) / 2, _rotation(angle)
    image, offset = image.astype(np.float32), centre - matrix @ centre
    return ndimage.affine_transform(image, matrix, offset, order=order, mode="grid-constant", cval=outside)


def tilt_of(metal: np.ndarray) -> float:
    """Find the angle in radians by which ``rotate`` lays the metal's lines along the rows and columns.

    Examples
    --------
    >>> rows, columns = np.mgrid[:200, :200]
    >>> round(tilt_of((rows - 0.05 * columns) % 20 < 1), 2)
    0.05
    """
    rng = np.random.default_rng(0)
    places = rng.permutation(np.argwhere(metal))[:5000]
    size = float(np.ptp(places, axis=0).max()) + 1
    # Whole numbers would favour an angle of exactly 0.
    jittered = places + rng.uniform(-0.5, 0.5, places.shape)

    def sharpness(angle: float) -> float:
        upright = (jittered @ _rotation(angle)).T
        counts = [np.bincount((4 * (axis - axis.min())).astype(int)).astype(float) for axis in upright]
        return sum(float(np.square(np.convolve(one, np.ones(4))).sum()) for one in counts)

    coarse = max(np.arange(-_MAX_TILT, _MAX_TILT, 1 / size), key=sharpness)
    best = float(max(coarse + np.linspace(-1, 1, 21) / size, key=sharpness))
    return best if abs(best) * size > _MIN_SLANT_PX and sharpness(best) > 1.15 * sharpness(0.0) else 0.0


@dataclass(frozen=True)
class GridAxis:
    """Bins along one side of the upright picture, in pixels."""

    edges: np.ndarray
    spacing: np.ndarray
    """The length of sheet between the nodes of neighbouring bins."""

    @property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    def pixel(self, node: float) -> float:
        return float(np.interp(node, np.arange(self.widths.size), self.edges[:-1] + (self.widths - 1) / 2))


@dataclass(frozen=True)
class NodeGrid:
    rows: GridAxis
    columns: GridAxis
    picture: tuple[int, int]
    tilt: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.widths.size, self.columns.widths.size

    @property
    def pixels(self) -> np.ndarray:
        """The number of pixels in each bin."""
        return np.outer(self.rows.widths, self.columns.widths)

    def total(self, upright: np.ndarray) -> np.ndarray:
        """Sum an upright image over each bin."""
        rows, columns = self.rows.edges, self.columns.edges
        summed = np.add.reduceat(upright[: rows[-1], : columns[-1]], rows[:-1], axis=0, dtype=float)
        return np.add.reduceat(summed, columns[:-1], axis=1)

    def mean(self, upright: np.ndarray) -> np.ndarray:
        """Average the finite pixels of an upright image in each bin. A bin without any is NaN."""
        known = np.isfinite(upright)
        number = self.total(known)
        return np.where(number > 0, self.total(np.where(known, upright, 0)) / np.maximum(number, 1), np.nan)

    def paint(self, values: np.ndarray) -> np.ndarray:
        """Each pixel of the picture as it was taken gets the value of its bin, or of the nearest."""
        rows = np.searchsorted(self.rows.edges[1:-1], np.arange(self.picture[0]), "right")
        columns = np.searchsorted(self.columns.edges[1:-1], np.arange(self.picture[1]), "right")
        upright = values.astype(np.float32)[rows][:, columns]
        return _resample(upright, -self.tilt, 0, np.nan) if self.tilt else upright

    def place(self, row: float, column: float) -> tuple[float, float]:
        """Convert a row and column of the grid to (y, x) in the picture as it was taken."""
        centre = (np.array(self.picture) - 1) / 2
        y, x = centre + _rotation(self.tilt) @ ([self.rows.pixel(row), self.columns.pixel(column)] - centre)
        return float(y), float(x)


def grid_for(cell: np.ndarray, metal: np.ndarray, nodes: int, tilt: float = 0.0) -> NodeGrid:
    """Make the finest grid of about ``nodes`` nodes in which straight lines of metal have bins of their own.

    Parameters
    ----------
    cell, metal
        Upright (y, x) masks.
    nodes
        The aim. It is exceeded by up to half to avoid binning, and as far as needed to keep some four bins between
        neighbouring fingers and 32 along them.
    tilt
        The angle by which the masks were turned.

    Examples
    --------
    >>> metal = np.zeros((1000, 1000), bool)
    >>> metal[50::100] = True
    >>> grid_for(np.ones_like(metal), metal, 10_000).shape
    (100, 100)
    """
    profiles = [
        (np.asarray(cell.any(a)), metal.sum(a) > _LINE_SHARE * np.maximum(cell.sum(a), 1)) for a in (1, 0)
    ]
    coarsest = [max(1, int(inside.sum()) // _MIN_BINS_IN_CELL) for inside, _ in profiles]
    for step in count(1):
        rows, columns = (_axis(*one, min(step, most)) for one, most in zip(profiles, coarsest, strict=True))
        fits = rows.widths.size * columns.widths.size <= nodes * (1.5 if step == 1 else 1)
        if fits or step >= max(coarsest):
            break
    return NodeGrid(rows, columns, (cell.shape[0], cell.shape[1]), tilt)


def _axis(inside: np.ndarray, on_line: np.ndarray, step: int) -> GridAxis:
    start, stop = np.flatnonzero(inside)[[0, -1]] + [0, 1]
    borders = [start, *(start + 1 + np.flatnonzero(np.diff(on_line[start:stop]))), stop]
    widths: list[int] = []
    shortening = np.zeros(stop - start + 1)
    for first, last in pairwise(borders):
        length = last - first
        # Two bins let the fit place each rim of a line on its own.
        width = max(1, min(step, length // 2 if on_line[first] else round(length / _BINS_IN_GAP)))
        bins = np.full(length // width, width)
        bins[0] += length % width // 2
        bins[-1] += length - bins.sum()
        if not on_line[first]:
            # The voltage between two lines is a parabola, so a wide bin's mean lies nearer to the line's voltage.
            span = length * (2 if first == start or last == stop else 1)
            shortening[[len(widths), len(widths) + bins.size]] += (bins[[0, -1]] ** 2 - 1) / (3 * span)
        widths += list(bins)
    sizes = np.array(widths)
    spacing = (sizes[:-1] + sizes[1:]) / 2 - shortening[1 : sizes.size]
    return GridAxis(start + np.concatenate([[0], np.cumsum(sizes)]), spacing)
