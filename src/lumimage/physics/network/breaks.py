"""Where the metal may be broken."""

import numpy as np
from scipy import ndimage

from lumimage.physics.network._masks import grown, median_along, pieces, run_lengths, spread
from lumimage.physics.network.feeds import LEAST_LINE
from lumimage.physics.network.layout import Layout

_MOST_BREAKS = 16


def suspected_breaks(layout: Layout) -> list[np.ndarray]:
    """For each sudden step of the voltage along the metal, the links that cross it. The fit judges them."""
    links, swing, metal = layout.metal_links, layout.swing, layout.metal
    drop = np.percentile(swing[metal], 90) - np.percentile(swing[layout.cell], 25)
    found: list[tuple[float, np.ndarray]] = []
    for axis in (0, 1):
        along = run_lengths(metal, axis) >= np.maximum(
            LEAST_LINE, 2 * run_lengths(metal & ~layout.busbar, 1 - axis)
        )
        own = np.flatnonzero(
            (links.axis == axis) & links.both(along) & ~links.both(layout.busbar | layout.fed)
        )
        # Current crowds into a finger's tip, which looks like a step.
        clear = ndimage.minimum_filter1d(metal, 9, axis, mode="constant") | grown(
            layout.busbar | layout.fed, 5
        )
        own, on_line = own[clear.flat[links.first[own]]], np.zeros_like(metal)
        on_line.flat[links.first[own]] = True
        ridge = ndimage.maximum_filter1d(np.where(metal, swing, swing.min()), 7, 1 - axis)
        ridge = np.where(layout.busbar, swing, ridge)
        slope = np.diff(ridge, axis=axis, append=np.take(ridge, [-1], axis)) * on_line
        slope -= median_along(slope, axis, 15)
        step = abs(ndimage.convolve1d(slope, [0.7, 1, 0.7], axis, mode="constant")) * on_line
        # Beside a busbar, the sheet's voltage rises towards it even along a whole finger.
        least = np.maximum(6 * spread(slope[on_line]), np.where(grown(layout.busbar, 5), 0.3, 0.1) * drop)
        for piece in pieces(step > least, diagonal=False):
            peak = piece[abs(slope.flat[piece]).argmax()]
            cut = on_line & (np.indices(metal.shape)[axis] == np.unravel_index(peak, metal.shape)[axis])
            across = next(one for one in pieces(cut) if peak in one)
            found.append((float(step.flat[peak]), own[np.isin(links.first[own], across)]))
    return [cut for _, cut in sorted(found, key=lambda one: -one[0])[:_MOST_BREAKS]]
