"""Picks the whole module in the middle out of a picture that also shows its neighbours."""

from collections.abc import Iterator

import numpy as np
import scipy

from lumimage.calibration.sample.cells import binned, find_cells
from lumimage.calibration.sample.outline import corners_from_mask, project, square_to_corners
from lumimage.model.findings import Findings, KeyFigure
from lumimage.settings import Settings

_WORKING_PIXELS = 600
_BRIDGED_GAPS_PX = (17, 11, 7, 5, 3, 1)
_LEVELS = (0.15, 0.4)  # The gap between two modules is sought below these shares of the bright level.
_SMALLEST_MODULE = 0.08  # The module is assumed to hold at least this share of the bright pixels.
_SMALLEST_NEIGHBOUR = 0.01  # Less than this share of the module's area beside it is taken for specks.


def _on_border(part: np.ndarray) -> bool:
    return bool(part[[0, -1]].any() or part[:, [0, -1]].any())


def _whole_parts(small: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Yield bright parts near the middle that the frame does not cut, and whether it cuts the rest.

    The gaps between cells are narrower than those between modules, so the widest gaps are bridged first.
    """

    seen: list[int] = []
    middle = np.hypot(*(np.indices(small.shape) - np.array(small.shape)[:, None, None] / 2))
    for level in _LEVELS:
        bright = scipy.ndimage.binary_opening(small > level * np.nanpercentile(small, 97), np.ones((2, 2)))
        for gap in _BRIDGED_GAPS_PX:
            parts, count = scipy.ndimage.label(scipy.ndimage.grey_closing(bright, gap, mode="nearest"))
            large = np.bincount(parts.ravel()) > _SMALLEST_MODULE * bright.sum()
            near = np.where(large[parts] & bright, middle, np.inf)
            if count < 2 or np.isinf(near.min()):
                continue
            part = parts == parts.flat[near.argmin()]
            rest, size = bright & ~part, int(np.count_nonzero(part & bright))
            new = all(abs(size / other - 1) > 0.01 for other in seen)
            if new and not _on_border(part) and rest.sum() > _SMALLEST_NEIGHBOUR * size:
                seen.append(size)
                yield part, _on_border(rest)


def _inside(to_square: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    y, x = (np.arange(size, dtype=np.float32) for size in shape)
    u, v = project(to_square.astype(np.float32), x, y[:, np.newaxis])
    return (abs(u - 0.5) <= 0.5) & (abs(v - 0.5) <= 0.5)


def middle_module(image: np.ndarray, mask: np.ndarray, settings: Settings, findings: Findings) -> np.ndarray:
    """Narrow the automatic ``mask`` to the middle module, if ``image`` shows other modules beside it."""
    layout = (settings.sample.cells_in_series, settings.module.rows, settings.module.columns)
    factor = -(-max(image.shape) // _WORKING_PIXELS)
    if layout[0] == 1 or min(image.shape) < 8 * factor:
        return mask
    small = binned(image, factor)
    if not (small > 0).any():
        return mask
    whole_fits = None
    for part, rest_is_cut in _whole_parts(small):
        if (corners := corners_from_mask(part)) is None:
            continue
        to_square = np.linalg.inv(square_to_corners(corners * factor + (factor - 1) / 2))
        centre = project(to_square, *np.array(image.shape[::-1]) / 2)
        # Half of a half-cut module also stands apart, but then the whole has a grid too.
        if not (rest_is_cut and (abs(np.array(centre) - 0.5) < 0.4).all()):
            whole_fits = (
                bool(find_cells(image, mask, *layout, forced=False)) if whole_fits is None else whole_fits
            )
            if whole_fits:
                continue
        own = _inside(to_square, image.shape)
        if find_cells(image, own, *layout, forced=False):
            beside = int(np.count_nonzero(mask & ~own))
            findings.results["neighbour_pixels"] = KeyFigure(
                beside, "Pixels left out as neighbouring modules"
            )
            findings.assume(
                "Other modules are in view. Only the whole one in the middle counts as the sample."
            )
            return own
    return mask
