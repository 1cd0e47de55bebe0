"""Whether two pictures show one module, told by which of its cells are brighter than their neighbours."""

import numpy as np
from scipy import ndimage

from lumimage.calibration.registration.picture import Picture
from lumimage.calibration.registration.warp import Warp
from lumimage.calibration.sample.cells import Cells

_BEYOND_CHANCE = 4.5  # The correlation must exceed that of unrelated modules by this many sigmas.
_LEAST_SCATTER = 0.01  # Cells that differ by a smaller share may do so only by how the pixels fall on them.
_SAMPLES = 24  # About so many places are looked at along each side of a cell.
_SMOOTH_TERMS = 4


def _own_pattern(levels: np.ndarray) -> np.ndarray:
    """Take from a grid of levels what the rig or the design could give: whole rows and columns, and vignetting."""
    y, x = np.indices(levels.shape).reshape(2, -1)
    smooth = [(y - y.mean()) ** n * (x - x.mean()) ** m for n in (1, 2) for m in (1, 2)]
    terms = np.column_stack([np.eye(y.max() + 1)[y], np.eye(x.max() + 1)[x], *smooth])
    # A dead cell would drag its row and its column with it.
    values = levels.ravel().clip(*np.percentile(levels, [5, 95]))
    return values - terms @ np.linalg.lstsq(terms, values)[0]


def shared_pattern(first: Picture, second: Picture, warp: Warp, cells: Cells) -> float | None:
    """Give the rank correlation of the cells' levels in two pictures; None unless it is beyond chance.

    Cracks wipe out a module's grain, but leave most cells as bright as they were. ``cells`` lie in ``first.box``.
    """
    free = (cells.rows - 1) * (cells.columns - 1) - _SMOOTH_TERMS
    step = max(1, int(np.sqrt(cells.labels.size / cells.count) / _SAMPLES))
    y, x = (np.arange(one.start, one.stop, step, dtype=np.float32) for one in first.box)
    moved = ndimage.map_coordinates(second.brightness, warp.places(x, y)[::-1], order=0, cval=np.nan)
    images = np.array([first.brightness[first.box][::step, ::step], moved])
    labels = cells.labels[::step, ::step] * np.isfinite(images).all(axis=0)
    parts = [images[:, labels == number] for number in range(1, cells.count + 1)]
    if free <= 3 or not all(part.size for part in parts):
        return None
    levels = np.log(np.array([np.median(part, axis=1) for part in parts]).clip(min=1e-30)).T
    patterns = np.array([_own_pattern(one.reshape(cells.rows, cells.columns)) for one in levels])
    if np.median(abs(patterns), axis=1).min() < _LEAST_SCATTER:
        return None
    correlation = float(np.asarray(np.corrcoef(patterns.argsort().argsort()))[0, 1])
    sigmas = np.arctanh(np.clip(correlation, -0.999, 0.999)) * np.sqrt(free - 3)
    return correlation if sigmas > _BEYOND_CHANCE else None
