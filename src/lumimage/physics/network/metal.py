"""Finding fingers, busbars and contacted edges in the pictures.

Between a frame that injects current and one that extracts it, the voltage differs by ``swing``. Every diode
then draws more current, so ``-laplace(swing)`` is negative all over the sheet, whatever its defects. It is positive
only where metal feeds the sheet. Shadows add the metal that carries no current, such as a finger beyond a break.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lumimage.physics.images import bin_mean, fill_nearest
from lumimage.physics.network.masks import (
    close_gaps,
    components,
    components_with,
    dilate,
    median_along,
    rim,
    run_labels,
    run_lengths,
)
from lumimage.physics.robust import robust_sigma

OPAQUE = 0.25
"""A pixel that emits less than this share of its surroundings shows mostly stray light."""
_WORKING_SIZE = 1024  # Larger pictures are binned to this many pixels a side, to save time.
_MIN_LINE_SNR = 10.0
"""The pictures are binned until the strongest line stands this many sigmas above the noise."""
_MIN_SHADOW = 0.03  # A line must dim the signal by 3 % to count as a shadow.
_DIMMED = 0.1  # A row beside a line is part of it if it is 10 % darker than all bare rows.
_MIN_SHARE = 0.04
"""A row beside a line counts as part of it if it feeds this share of the line's current."""


@dataclass(frozen=True)
class MetalViews:
    """The net signal of three operating points, NaN where there is none."""

    injecting: np.ndarray
    extracting: np.ndarray
    open_circuit: np.ndarray
    """The frame nearest to open circuit, where the voltage is most even."""

    @property
    def swing(self) -> np.ndarray:
        """The voltage of the injecting frame less that of the extracting one, in kT/q and up to a constant."""
        known = (self.injecting > 0) & (self.extracting > 0)
        return np.log(np.where(known, self.injecting, np.nan) / np.where(known, self.extracting, 1))


def find_metal(views: MetalViews, cell: np.ndarray) -> np.ndarray:
    """Make a mask of the metal and the contacted edges. It is empty if the voltage is too even to show them.

    Parameters
    ----------
    views
        Upright pictures.
    cell
        True on the cell, opaque metal included.

    Examples
    --------
    A film that is contacted along its top edge:

    >>> depth = np.linspace(0, 1, 30)[:, None] + np.random.default_rng(0).normal(0, 1e-3, (30, 40))
    >>> even = np.ones((30, 40))
    >>> metal = find_metal(MetalViews(np.exp((1 - depth) ** 2), even, even), even > 0)
    >>> metal.sum(axis=1)[:3].tolist()
    [40, 0, 0]
    """
    factor = -(-max(cell.shape) // _WORKING_SIZE)
    while True:
        small = MetalViews(*(bin_mean(image, factor) for image in vars(views).values()))
        inside = bin_mean(cell.astype(np.float32), factor) > 0.5
        coarsest = min(inside.any(0).sum(), inside.any(1).sum()) < 48
        if (
            metal := _metal(small, inside, 0.7 * _MIN_LINE_SNR if coarsest else _MIN_LINE_SNR)
        ).any() or coarsest:
            return metal.repeat(factor, 0).repeat(factor, 1)[: cell.shape[0], : cell.shape[1]] & cell
        factor *= 2


def strongest_inflow(views: MetalViews) -> np.ndarray:
    """Select the 3 % of pixels at which most current enters the sheet. They show the direction of the lines."""
    source = ndimage.uniform_filter(_inflow(views.swing), 1 + 2 * (max(views.open_circuit.shape) // 400))
    return source >= np.percentile(source, 97)


def transmission(open_circuit: np.ndarray, metal: np.ndarray) -> np.ndarray:
    """Estimate the share of light that passes the metal, as its brightness over that beside it."""
    # Blur dims the pixels next to the metal.
    bare = (open_circuit > 0) & ~(dilate(metal) if dilate(metal).mean() < 0.7 else metal)
    beside = fill_nearest(np.where(bare, open_circuit, np.nan))
    passed = np.where(metal, fill_nearest(open_circuit) / beside, 1.0)
    # The cell's own grain averages out along a line.
    runs = [run_lengths(metal, axis) for axis in (0, 1)]
    for axis in (0, 1):
        own = (runs[axis] >= np.maximum(7, runs[1 - axis])) & (passed > OPAQUE)
        if (labels := run_labels(own, axis)[own]).size:
            passed[own] = (np.bincount(labels, passed[own]) / np.maximum(np.bincount(labels), 1))[labels]
    return np.clip(passed, 0, 1)


def _metal(views: MetalViews, cell: np.ndarray, clear: float) -> np.ndarray:
    extent = [int(cell.any(1 - axis).sum()) for axis in (0, 1)]
    open_circuit = fill_nearest(np.where(cell, views.open_circuit, np.nan))
    light = np.log(np.maximum(open_circuit, 1e-3 * abs(np.percentile(open_circuit[cell], 90)) + 1e-30))
    depth = ndimage.grey_closing(light, max(5, max(extent) // 6) | 1) - light
    swing = np.where(cell & (depth < -np.log(OPAQUE)), views.swing, np.nan)
    holes = cell & np.isnan(swing)
    source = _inflow(swing)
    feeding = _feeding(source, np.isfinite(swing), clear)
    if not feeding.any():
        return feeding
    metal = (feeding & ~dilate(holes)) | _feeding_holes(source, feeding, holes)
    shadows = _shadow_lines(light, feeding & ~dilate(holes), cell & (depth > np.log(2)), extent) & cell
    metal |= components_with(shadows, dilate(feeding))
    # A contacted edge goes on past the ends of opaque fingers.
    metal |= rim(cell) & (close_gaps(metal & rim(cell), 0, 2) | close_gaps(metal & rim(cell), 1, 2))
    metal = _joined(metal, extent)
    metal = metal if shadows.any() else _completed(metal, extent)
    source = np.where(np.isfinite(swing), source, np.nan)
    columns = _evened(metal.T, source.T, light.T, extent[::-1]).T
    return (_evened(metal, source, light, extent) | columns) & cell


def _inflow(swing: np.ndarray) -> np.ndarray:
    """Compute ``-laplace(swing)``, with no current across an edge or into a pixel that has no value."""
    source = np.zeros(swing.shape)
    for axis in (0, 1):
        source -= np.diff(np.nan_to_num(np.diff(swing, axis=axis)), axis=axis, prepend=0, append=0)
    return source


def _feeding(source: np.ndarray, known: np.ndarray, clear: float) -> np.ndarray:
    """Select where current enters the sheet: lines above 4 sigma, or single pixels above 8 sigma."""
    if known.sum() < 25:
        return np.zeros_like(known)
    # Along the fingers, pixels differ by their noise alone.
    scatter = min(robust_sigma((source - np.roll(source, 3, axis))[known]) for axis in (0, 1)) / np.sqrt(2)
    spots = (source > 8 * scatter) & (9 * ndimage.uniform_filter(source, 3) > source / 2)
    side = np.sqrt(known.sum())
    for length in (5, *(one for one in (11, 21, 41) if one < side / 2)):
        lines = np.maximum(*(median_along(source, axis, length) for axis in (0, 1)))
        noise, rank = 1.2 * scatter / np.sqrt(length), -max(3, int(side / 4))
        if (strong := np.partition(lines[known], rank)[rank]) > clear * noise:
            break
    else:
        if not (spots & (source > 2 * clear * scatter)).any():
            return np.zeros_like(known)
    found = np.maximum(np.where(lines > 4 * noise, lines, 0), np.where(spots, source, 0))
    nearby = np.minimum(ndimage.maximum_filter(found, 3), strong)
    feeding = known & (found > np.maximum(0.25 * nearby, 0.08 * max(strong, 0)))
    return components_with(feeding, (found > max(0.3 * strong, 6 * noise)))


def _feeding_holes(source: np.ndarray, feeding: np.ndarray, holes: np.ndarray) -> np.ndarray:
    """Select the opaque pieces that feed current. Around dust, it flows in on one side and out on the other."""
    labels, number = ndimage.label(holes, np.ones((3, 3)))
    rims = ndimage.maximum_filter(labels, footprint=ndimage.generate_binary_structure(2, 1)) * ~holes
    size, net, gross, fed = (
        np.bincount(rims.ravel(), weights.ravel(), number + 1)
        for weights in (np.ones(holes.shape), source, abs(source), feeding)
    )
    return holes & ((net > 0.7 * gross) & (fed > 0.5 * size) & (size > 8))[labels]


def _shadow_lines(light: np.ndarray, feeding: np.ndarray, deep: np.ndarray, extent: list[int]) -> np.ndarray:
    """Select long straight shadows that are deep, or as narrow and as dark as the lines that feed current."""
    lines = np.zeros_like(deep)
    for axis in (0, 1):
        dark, own = deep, feeding & (run_lengths(feeding, axis) >= 7)
        if own.any():
            width = int(np.median(run_lengths(own, 1 - axis)[own]))
            depth = ndimage.grey_closing(light, (2 * width + 1, 1) if axis else (1, 2 * width + 1)) - light
            depth = median_along(depth, axis, 5)
            texture = np.percentile(depth[~own], 75)
            if (typical := np.percentile(depth[own], 70)) > max(_MIN_SHADOW, 3 * texture):
                dark = dark | (depth > typical / 2)
        dark = close_gaps(run_lengths(dark, axis) >= max(5, extent[axis] // 12), axis, 4)
        lines |= run_lengths(dark, axis) >= extent[axis] / 3
    return lines


def _straight(metal: np.ndarray, axis: int, extent: list[int]) -> np.ndarray:
    along = run_lengths(metal, axis)
    lines = along >= max(7, extent[axis] // 8)
    return lines & (along > 2 * run_lengths(lines, 1 - axis))


def _joined(metal: np.ndarray, extent: list[int]) -> np.ndarray:
    """Close the gaps in straight lines: under dust, over a bad contact, and next to a busbar."""
    joined = metal.copy()
    for axis in (0, 1):
        lines, gap = _straight(metal, axis, extent), extent[axis] // 4
        ends = lines | _straight(metal, 1 - axis, extent)
        joined |= components_with(close_gaps(ends, axis, gap) & dilate(lines, gap, axis), lines)
        joined |= close_gaps(metal, axis, 4) & dilate(lines, 6, axis)
    return joined


def _evened(metal: np.ndarray, source: np.ndarray, light: np.ndarray, extent: list[int]) -> np.ndarray:
    """Make each horizontal line equally wide throughout, and as wide as the rows that it feeds or dims."""
    evened = metal.copy()
    for rows, columns in ndimage.find_objects(ndimage.label(_straight(metal, 1, extent))[0]):
        box = slice(max(rows.start - 2, 0), rows.stop + 2), columns
        own, seen = metal[box].mean(axis=1) > 0.5, np.isfinite(source[box]).mean(axis=1) > 0.5
        beside, values = dilate(own), np.nan_to_num(source[box])
        if seen[own].all() and (seen & ~beside).any():
            strength = np.median(values, axis=1) - np.median(values[seen & ~beside])
            noise = robust_sigma(values[seen & ~beside]) / np.sqrt(values.shape[1])
            own |= beside & seen & (strength > max(_MIN_SHARE * strength[own].sum(), 4 * noise))
        if (seen & ~beside).any():
            level = np.median(light[box], axis=1)
            own |= beside & (level < level[seen & ~beside].min() - _DIMMED)
        evened[box] |= own[:, None]
    return evened


def _completed(metal: np.ndarray, extent: list[int]) -> np.ndarray:
    """Extend each finger to the length of the others, since one without a shadow vanishes beyond a break."""
    for axis in (0, 1):
        lines = _straight(metal, axis, extent)
        if len(components(lines)) >= 3:
            present = lines.sum(1 - axis, keepdims=True)
            metal = metal | (lines.any(axis, keepdims=True) & (present > 0.6 * present.max()))
    return metal
