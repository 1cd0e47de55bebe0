"""Finds the cells of a wafer module, or the stripes of a thin-film module, from the gaps between them."""

from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
import scipy

from lumimage.calibration.sample.outline import corners_from_mask, project, square_to_corners
from lumimage.physics.blocks import row_blocks
from lumimage.physics.images import bin_mean, bounding_box
from lumimage.physics.robust import quantile

_WORKING_PIXELS = 1200
_BANDS = 24
"""A gap must show in most of this many strips across the module, which a crack or a shunt does not."""
_LEAST_CONTRAST = 0.02  # A line that is less than 2 % darker than its surroundings is taken for texture.
_LONGEST_WAFER = 3.5  # A third-cut cell is three times as long as it is wide.
_MOST_IN_LINE = 26  # The longest modules have so many half cells in a row.
_FEIGNED_CELLS = 5  # The busbars of one cell can pass for the gaps between up to so many.
_SMALLEST_CELL_PX = 8  # Narrower cells cannot be told from the spaces between fingers.


@dataclass(frozen=True, eq=False)
class Cells:
    """A grid of cells. Strings in parallel (half-cut modules) make it a multiple of the cells in series."""

    labels: np.ndarray
    """This integer image numbers the cells from 1, row by row from the top left; 0 is outside or in a gap."""
    rows: int
    columns: int

    @property
    def count(self) -> int:
        return self.rows * self.columns


@dataclass(frozen=True)
class _Gaps:
    """These are the best places for the gaps that cut one axis into equal cells."""

    places: np.ndarray
    depth: np.ndarray
    """This profile says how much darker than its surroundings each place on the axis is, in ln(signal)."""
    step: np.ndarray
    """The brightness changes by this much across each place. Across a busbar it does not change."""

    @property
    def steps(self) -> np.ndarray:
        return self.step[self.places]

    def between(self, profile: np.ndarray, margin: float) -> float:
        """Give a profile's usual maximum within a cell, more than that share of a cell away from the gaps."""
        cuts = np.concatenate([[0], self.places, [profile.size]])
        away = max(2, round(margin * profile.size / (self.places.size + 1)))
        return float(np.median([profile[a + away : b - away].max(initial=0) for a, b in pairwise(cuts)]))

    @property
    def distinct(self) -> bool:
        """Tell whether the gaps differ from the lines between them, as some fingers do not from the others."""
        deeper = self.depths > 1.5 * self.between(self.depth, 0.12)
        stepped = self.steps > 1.5 * self.between(self.step, 0.3) + _LEAST_CONTRAST
        return bool(deeper.mean() >= 0.8 or stepped.mean() >= 0.6)

    @property
    def depths(self) -> np.ndarray:
        return self.depth[self.places]

    @property
    def clear(self) -> np.ndarray:
        """Tell which gaps are three times as deep as the usual noise and texture."""
        return self.depths > _LEAST_CONTRAST + 3 * quantile(self.depth, 0.35)

    @property
    def seen(self) -> bool:
        return not self.places.size or bool(self.clear.mean() >= 0.8)


class _Axis:
    """Brightness along one side of the rectified module."""

    def __init__(self, rectified: np.ndarray) -> None:
        bands = np.vstack([bin_mean(b, (len(b), 1)) for b in np.array_split(rectified, _BANDS) if b.size])
        bright = np.nanpercentile(bands, 90)
        self.profiles = np.log(np.maximum(np.nan_to_num(bands / bright, nan=1.0), 0.02))
        self.length = rectified.shape[1]
        self.lines = cache(self._lines)

    def _lines(self, cells: int) -> _Gaps:
        pitch = self.length / cells
        closed = scipy.ndimage.grey_closing(self.profiles, size=(1, 2 * max(1, round(0.2 * pitch)) + 1))
        depth = quantile(closed - self.profiles, 0.5, axis=0)
        reach = max(1, round(0.15 * pitch))
        smooth = np.pad(
            scipy.ndimage.uniform_filter1d(closed, reach, axis=1), ((0, 0), (reach, reach)), "edge"
        )
        step = quantile(abs(smooth[:, 2 * reach :] - smooth[:, : -2 * reach]), 0.5, axis=0)
        places = _evenly_spaced_peaks(depth + step, cells)
        return _Gaps(places, depth, step)

    def fits(self, cells: int) -> bool:
        return self.length / cells >= 2.5 and self.lines(cells).seen

    def plain_count(self) -> int | None:
        """Count the cells by their gaps alone; None if the axis shows none."""
        counts = range(min(_MOST_IN_LINE, self.length // _SMALLEST_CELL_PX), 1, -1)
        return next((cells for cells in counts if self.fits(cells) and self.lines(cells).distinct), None)

    def square_count(self, pitch: float) -> int | None:
        """Count the cells if they are ``pitch`` long, and gaps are seen there."""
        cells = round(self.length / pitch)
        return cells if cells > 1 and self.fits(cells) else None

    def subdivided(self, cells: int) -> int:
        """Return ``cells``, or twice or three times that if each holds further gaps like those around it."""
        for parts in (3, 2):
            if cells > 1 and self.fits(cells * parts) and _are_all_gaps(self.lines(cells * parts), parts):
                return cells * parts
        return cells

    def lookup(self, cells: int) -> np.ndarray:
        """Return the cell at each place, from 0. It is -1 in the gaps and at both ends, which stand for outside."""
        lines = self.lines(cells)
        index = np.searchsorted(lines.places, np.arange(self.length))
        reach = int(0.2 * self.length / cells)
        for place in lines.places[lines.clear]:
            near = slice(max(0, place - reach), place + reach + 1)
            runs = np.cumsum(lines.depth[near] < 0.4 * lines.depth[place])
            dark = lines.depth[near] > max(0.4 * lines.depth[place], _LEAST_CONTRAST)
            index[near][dark & (runs == runs[place - near.start])] = -1
        return np.pad(index, 1, constant_values=-1).astype(np.int32)


def find_cells(
    image: np.ndarray,
    mask: np.ndarray,
    count: int | None,
    rows: int | None = None,
    columns: int | None = None,
    *,
    forced: bool = True,
) -> Cells | None:
    """Find the grid of ``count`` cells in series, or return None if the picture shows none.

    ``image`` is a bright frame with NaN at unusable pixels; ``mask`` covers the module with its gaps and
    dark cells. Given both ``rows`` and ``columns``, the grid is laid even where no gaps can be seen,
    unless ``forced`` is False. With no ``count``, only a grid of wafers with plain gaps both ways is found.
    """
    if not mask.any():
        return None
    box = bounding_box(mask)
    inside = mask[box]
    factor = max(1, max(inside.shape) // max(_WORKING_PIXELS, 8 * (count or 0)))
    factor = min(factor, min(inside.shape))
    small = binned(image[box], factor)
    small_mask = inside[factor // 2 :: factor, factor // 2 :: factor][: small.shape[0], : small.shape[1]]
    if not (small[small_mask] > 0).any():
        return None
    # A mask that takes in the surroundings hides the outline; the glowing part then gives it.
    grids: list[tuple[tuple[np.ndarray, _Axis, _Axis], tuple[int, int] | None]] = []
    for outline in (lambda: small_mask, lambda: _glowing(small, small_mask)):
        if not any(grid for _, grid in grids) and (view := _rectify(small, outline())):
            grids.append((view, _choose_grid(view[1], view[2], count, rows, columns)))
    views = [view for view, _ in grids]
    if forced and rows and columns and views and rows <= views[0][1].length and columns <= views[0][2].length:
        grids.append((views[0], (rows, columns)))
    for (matrix, down, across), grid in grids:
        if grid:
            labels = np.zeros(mask.shape, np.min_scalar_type(-2 - grid[0] * grid[1]))
            enlarge = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
            _write_labels(
                labels[box], enlarge @ matrix, down.lookup(grid[0]), across.lookup(grid[1]), grid[1]
            )
            labels[box] *= inside
            return Cells(labels, *grid)
    return None


def _choose_grid(
    down: _Axis, across: _Axis, count: int | None, rows: int | None, columns: int | None
) -> tuple[int, int] | None:
    if rows and columns:
        return (rows, columns) if down.fits(rows) and across.fits(columns) else None
    if count is None:
        return _counted_grid(down, across, rows or down.plain_count(), columns or across.plain_count())
    grids = set()
    for total in (count, 2 * count, 3 * count) if rows or columns else (count,):
        for r, c in ((r, total // r) for r in range(1, total + 1) if total % r == 0):
            if (rows or r) == r and (columns or c) == c and down.fits(r) and across.fits(c):
                grids.add((r, c))
        if grids:
            break

    def score(grid: tuple[int, int]) -> tuple[bool, float]:
        aspect = (down.length / grid[0]) / (across.length / grid[1])
        both = (down.lines(grid[0]), across.lines(grid[1]))
        evidence = np.concatenate([[0.0], *(lines.depths + 3 * lines.steps for lines in both)])
        return 1 / _LONGEST_WAFER < aspect < _LONGEST_WAFER, float(np.percentile(evidence, 30))

    if not grids:
        return None
    best = max(sorted(grids), key=score)
    return rows or down.subdivided(best[0]), columns or across.subdivided(best[1])


def _counted_grid(
    down: _Axis, across: _Axis, rows: int | None, columns: int | None
) -> tuple[int, int] | None:
    """Complete a grid whose gaps may be plain one way only: the other way, busbars can look just like them."""
    if columns and columns > _FEIGNED_CELLS and not rows:
        rows = down.square_count(across.length / columns)
    elif rows and rows > _FEIGNED_CELLS and not columns:
        columns = across.square_count(down.length / rows)
    if not (rows and columns):
        return None
    aspect = (down.length / rows) / (across.length / columns)
    return (rows, columns) if 1 / _LONGEST_WAFER < aspect < _LONGEST_WAFER else None


def _are_all_gaps(lines: _Gaps, parts: int) -> bool:
    """Tell whether the added lines are gaps too. A middle busbar has no step, and has neighbours like itself."""
    added = np.arange(1, lines.places.size + 1) % parts > 0
    depth = np.median(lines.depths[added])
    return bool(
        depth > 0.5 * np.median(lines.depths[~added])
        and lines.between(lines.depth, 0.12) < 0.5 * depth
        and np.mean(lines.steps[added]) + _LEAST_CONTRAST > 0.4 * np.mean(lines.steps[~added])
    )


def _evenly_spaced_peaks(strength: np.ndarray, cells: int) -> np.ndarray:
    """Find the ``cells - 1`` strongest places that are nearly evenly spaced, by dynamic programming.

    The slack allows for lens distortion and for the wide middle gap of a half-cut module.
    """
    length, pitch = strength.size, strength.size / cells
    if cells == 1:
        return np.zeros(0, int)
    gain = np.minimum(strength / (quantile(strength, 1 - 0.5 / pitch) + _LEAST_CONTRAST), 1.5)
    slack, drift = 0.12 * pitch + 0.5, 0.04 * pitch + 0.008 * length + 0.5
    places, total, trail = np.array([-0.5]), np.zeros(1), []
    for line in range(1, cells + 1):
        even = line * pitch - 0.5
        here = np.arange(max(0, int(even - 2 * drift)), min(length, int(even + 2 * drift) + 2))
        here, reward = (here, gain[here]) if line < cells else (np.array([even]), np.zeros(1))
        scores = total - 0.5 * ((here[:, None] - places - pitch) / slack) ** 2
        trail.append((places, scores.argmax(axis=1)))
        places, total = here, scores.max(axis=1) + reward - 0.5 * ((here - even) / drift) ** 2
    chosen, at = [], 0
    for before, best_before in trail[:0:-1]:
        at = best_before[at]
        chosen.append(before[at])
    return np.array(chosen[::-1], int)


def _rectify(small: np.ndarray, outline: np.ndarray) -> tuple[np.ndarray, _Axis, _Axis] | None:
    """Return the mapping from the unit square to the picture, and the profiles down and across the module."""
    corners = corners_from_mask(outline)
    if corners is None:
        return None
    matrix = square_to_corners(corners)
    sides = np.hypot(*(corners - np.roll(corners, -1, axis=0)).T)
    if sides.max() > 2 * max(small.shape):
        return None
    u, v = ((np.arange(n) + 0.5) / n for n in (round(sides[::2].mean()), round(sides[1::2].mean())))
    rectified, small = np.empty((v.size, u.size), small.dtype), np.ascontiguousarray(small)
    for rows in row_blocks(rectified.shape):
        both = zip(project(matrix, u, v[rows, None]), small.shape[::-1], strict=True)
        x, y = (np.fmin(np.fmax(np.rint(at), 0), size - 1).astype(int) for at, size in both)
        rectified[rows] = small.take(y * small.shape[1] + x)
    if not np.mean(rectified > 0) > 0.3:
        return None
    return matrix, _Axis(rectified.T.copy()), _Axis(rectified)


def _glowing(small: np.ndarray, mask: np.ndarray) -> np.ndarray:
    bright = mask & (small > 0.2 * np.nanpercentile(small[mask], 97))
    return scipy.ndimage.binary_opening(bright, np.ones((2, 2)))


def _write_labels(
    labels: np.ndarray, matrix: np.ndarray, down: np.ndarray, across: np.ndarray, columns: int
) -> None:
    to_lookup = np.array([[across.size - 2, 0, 1], [0, down.size - 2, 1], [0, 0, 1]]) @ np.linalg.inv(matrix)
    x = np.arange(labels.shape[1], dtype=np.float32)
    for start in range(0, labels.shape[0], 32):
        y = np.arange(start, min(start + 32, labels.shape[0]), dtype=np.float32)[:, None]
        u, v = project(to_lookup.astype(np.float32), x, y)
        with np.errstate(invalid="ignore"):
            column = across.take(u.astype(np.int32), mode="clip")
            row = down.take(v.astype(np.int32), mode="clip")
        labels[start : start + 32] = np.where((row | column) < 0, 0, row * columns + column + 1)


def binned(image: np.ndarray, factor: int) -> np.ndarray:
    """Average the finite pixels in squares of that side, without the incomplete squares at the far edges."""
    return bin_mean(image, factor)[: image.shape[0] // factor, : image.shape[1] // factor]
