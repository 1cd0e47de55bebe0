"""Which lines of the metal are busbars, and where the terminal feeds them. Arrays are on the grid."""

import numpy as np
from scipy import ndimage, signal

from lumimage.physics.network._masks import pieces, run_lengths
from lumimage.physics.network.grid import Grid

LEAST_LINE = 7
"""Nodes in a row that make a line."""


def find_feeds(
    metal: np.ndarray, swing: np.ndarray, on_cell: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """The busbars, and the metal that is tied to the terminal: that is where the voltage swings most."""
    busbar, fed = np.zeros_like(metal), np.zeros_like(metal)
    drop = np.percentile(swing[metal], 90) - np.median(on_cell) if metal.any() else 0.0
    runs = [run_lengths(metal, axis) for axis in (0, 1)]
    straight = [runs[axis] >= max(LEAST_LINE, metal.shape[axis] // 4) for axis in (0, 1)]
    lines = [(axis, line) for axis in (0, 1) for line in pieces(straight[axis], diagonal=False)]
    for piece in pieces(metal, diagonal=False):
        own = [[line for a, line in lines if a == axis and line[0] in piece] for axis in (0, 1)]
        low, high = np.percentile(swing.flat[piece], [5, 98])
        axis = int(not own[0] or 0 < len(own[1]) < len(own[0]))
        trunks = [
            one
            for one in own[axis]
            if np.percentile(swing.flat[one], 95) > high - 0.3 * max(high - low, drop)
        ]
        for line in trunks:
            busbar.flat[line] = bool(own[1 - axis])
            fed.flat[_fed_along(line, axis, swing, drop)] = True
        if not trunks:
            fed.flat[piece[swing.flat[piece] >= high - 0.15 * drop]] = True
    return busbar | _wide(metal, runs, grid), fed


def _wide(metal: np.ndarray, runs: list[np.ndarray], grid: Grid) -> np.ndarray:
    """Lines that are much wider than the fingers."""
    sizes = np.meshgrid(grid.rows.widths, grid.columns.widths, indexing="ij")
    width = np.minimum(runs[0] * sizes[0], runs[1] * sizes[1])
    if not metal.any():
        return metal
    wide = width > 2.5 * np.percentile(width[metal], 30)
    return (run_lengths(wide, 0) >= LEAST_LINE) | (run_lengths(wide, 1) >= LEAST_LINE)


def _fed_along(line: np.ndarray, axis: int, swing: np.ndarray, drop: float) -> np.ndarray:
    """All of a line whose voltage is even; else its ends or the probes on it, where the swing peaks."""
    place = np.unravel_index(line, swing.shape)[axis]
    place = place - place.min()
    profile = np.bincount(place, swing.flat[line]) / np.bincount(place)
    # The sheet beside a busbar sags between the fingers.
    profile = ndimage.grey_closing(profile, max(3, profile.size // 4) | 1, mode="nearest")
    profile = ndimage.uniform_filter1d(profile, max(3, profile.size // 8) | 1, mode="nearest")
    if (span := np.ptp(profile)) < 0.1 * drop:
        return line
    padded = np.pad(profile, 1, constant_values=profile.min())
    peaks = signal.find_peaks(padded, height=profile.max() - 0.3 * span, prominence=0.3 * span)[0] - 1
    last, near = profile.size - 1, profile.size // 8
    return line[np.isin(place, np.where(peaks <= near, 0, np.where(peaks >= last - near, last, peaks)))]
