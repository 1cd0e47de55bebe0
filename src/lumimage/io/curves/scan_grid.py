"""Places the stage positions of a point scan on the pixels of a map."""

import numpy as np

from lumimage.io.tables.reader import MAX_CELLS, TextTable
from lumimage.io.units import convert

_JITTER = 0.2
"""Positions closer than this fraction of a step are assumed to be one grid line, with the stage's jitter."""
_LEAST_FILLED = 0.5  # Positions that fill less of their grid are taken as scattered, and not as a raster.


def scan_cube(
    table: TextTable, positions: np.ndarray, spectra: np.ndarray
) -> tuple[np.ndarray, float | None, dict[str, str]]:
    """Arrange a point scan's spectra as a (y, x, band) cube, and give its pixel size in µm and any warnings.

    ``positions`` has x and y for each row of the table (y first if the header says so), or x alone.
    """
    if len(bad := np.flatnonzero(~(np.abs(positions) < 1e15).all(axis=1))):
        raise table.error(
            "the stage position is missing. Fill it in, or remove the line.", table.rows[bad[0]]
        )
    across = 1 if table.headers[0].is_named("y") and positions.shape[1] == 2 else 0
    x = positions[:, across]
    y = positions[:, 1 - across] if positions.shape[1] == 2 else np.zeros_like(x)
    (rows, y_step), (columns, x_step) = _indices(y), _indices(x)
    shape = (int(rows.max()) + 1, int(columns.max()) + 1)
    pixels = shape[0] * shape[1]
    if len(x) < _LEAST_FILLED * pixels or pixels * spectra.shape[1] > MAX_CELLS:
        raise table.error("its positions do not lie on a rectangular grid. Export a raster scan.")
    _, first = np.unique(rows * shape[1] + columns, return_index=True)
    if len(again := np.setdiff1d(np.arange(len(x)), first)):
        raise table.error(
            "this position was scanned before. Save each scan as its own file.", table.rows[again[0]]
        )
    notes = {}
    if len(x) < pixels:
        notes["incomplete-scan"] = (
            f"{table.path.name} has {len(x)} of the {pixels} points of its grid; the rest are NaN."
        )
    square = bool(np.isclose(x_step, y_step, rtol=0.01)) or min(shape) == 1
    if not square:
        notes["unequal-steps"] = (
            f"{table.path.name} was scanned in steps of {x_step:g} in x and {y_step:g} in y. "
            "Its maps have one square pixel for each point, so they are not to scale."
        )
    unit = table.headers[across].unit
    size = convert(max(x_step, y_step), unit, "um") if unit and square else None
    cube = np.full((*shape, spectra.shape[1]), np.nan)
    cube[rows, columns] = spectra
    return cube, size or None, notes


def _indices(positions: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the grid line of each position, and the step between lines."""
    ordered = np.unique(positions)
    gaps = np.diff(ordered)
    if not len(gaps):
        return np.zeros(len(positions), dtype=int), 0.0
    breaks = gaps > _JITTER * gaps.max()
    lines = np.concatenate([[0], np.cumsum(breaks)])
    centres = np.bincount(lines, ordered) / np.bincount(lines)
    return lines[np.searchsorted(ordered, positions)], float(np.median(np.diff(centres)))
