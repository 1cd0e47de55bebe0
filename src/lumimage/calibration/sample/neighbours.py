"""Picks the whole module in the middle out of a picture that also shows its neighbours."""

from collections.abc import Iterator

import numpy as np

from lumimage.calibration.sample.cells import binned, find_cells
from lumimage.calibration.sample.outline import corners_from_mask, project, square_to_corners
from lumimage.model.findings import Findings, KeyFigure
from lumimage.settings import Settings

_WORKING_PIXELS = 600
_BRIDGED_GAPS_PX = (17, 11, 7, 5, 3, 1)
_LEVELS = (0.15, 0.4)
"""Shares of the bright level, below which the gap between two modules may lie."""
_LEAST_SHARE = 0.08
_LEAST_REST = 0.01


def _on_border(part: np.ndarray) -> bool:
    return bool(part[[0, -1]].any() or part[:, [0, -1]].any())


def _whole_parts(small: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Bright parts near the middle that the frame does not cut, and whether it cuts some of the rest.

    The gaps between cells are narrower than those between modules, so the widest gaps are bridged first.
    """
    from scipy import ndimage

    seen: list[int] = []
    middle = np.hypot(*(np.indices(small.shape) - np.array(small.shape)[:, None, None] / 2))
    for level in _LEVELS:
        bright = ndimage.binary_opening(small > level * np.nanpercentile(small, 97), np.ones((2, 2)))
        for gap in _BRIDGED_GAPS_PX:
            parts, count = ndimage.label(ndimage.grey_closing(bright, gap, mode="nearest"))
            large = np.bincount(parts.ravel()) > _LEAST_SHARE * bright.sum()
            near = np.where(large[parts] & bright, middle, np.inf)
            if count < 2 or np.isinf(near.min()):
                continue
            part = parts == parts.flat[near.argmin()]
            rest, size = bright & ~part, int(np.count_nonzero(part & bright))
            new = all(abs(size / other - 1) > 0.01 for other in seen)
            if new and not _on_border(part) and rest.sum() > _LEAST_REST * size:
                seen.append(size)
                yield part, _on_border(rest)


def _inside(to_square: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    y, x = (np.arange(size, dtype=np.float32) for size in shape)
    u, v = project(to_square.astype(np.float32), x, y[:, np.newaxis])
    return (abs(u - 0.5) <= 0.5) & (abs(v - 0.5) <= 0.5)


def middle_module(image: np.ndarray, mask: np.ndarray, settings: Settings, findings: Findings) -> np.ndarray:
    """The automatic ``mask``, narrowed to the middle module if ``image`` shows other modules beside it."""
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
