"""The metal as the user gives it: an image, lines, or contacted edges."""

from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats import open_source
from lumimage.settings import Settings
from lumimage.settings.network import Lines, Network

_EDGES = {"top": (0, False), "bottom": (0, True), "left": (1, False), "right": (1, True)}


def given_metal(settings: Network, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Return masks of the given metal and of its part at the terminal, or None if the settings give no metal."""
    if settings.metal == "auto" and not (settings.fingers or settings.busbars or settings.contacted_edges):
        return None
    metal, fed = np.zeros_like(cell), _lines(settings.busbars, "busbars", cell)
    if settings.metal != "auto":
        metal, brightest = _from_file(Path(settings.metal), cell)
        fed |= brightest
    for edge in settings.contacted_edges or ():
        fed |= _edge(cell, *_EDGES[edge])
    return metal | fed | _lines(settings.fingers, "fingers", cell), fed


def _from_file(path: Path, cell: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    source = open_source(path, Settings())
    if source.shape != cell.shape:
        raise InputError(
            f"network.metal: {path.name} has the size {' x '.join(map(str, source.shape))}, but the frames have "
            f"{cell.shape[0]} x {cell.shape[1]}. Draw the metal on one of the frames."
        )
    values = np.nan_to_num(source.read(0)).astype(float)
    # JPEG and soft brushes leave a haze beside each line.
    metal = cell & (values > 0.2 * values.max())
    if not 0 < metal.sum() < 0.6 * cell.sum():
        raise InputError(
            f"network.metal: {path.name} marks {metal.sum() / cell.sum():.0%} of the cell as metal. Paint the metal "
            "white on black. For a contacted edge, paint the cell's outermost pixels."
        )
    two_levels = np.unique(values[metal]).size == 2
    return metal, metal & (values == values[metal].max()) & two_levels


def _lines(lines: Lines | None, key: str, cell: np.ndarray) -> np.ndarray:
    from skimage.draw import polygon

    drawn = np.zeros_like(cell)
    for line in lines or ():
        start, end, (width, count, pitch) = np.array(line[:2]), np.array(line[2:4]), (*line[4:], 1, 0)[:3]
        along = (end - start) / np.linalg.norm(end - start)
        across = along[::-1] * [1, -1]
        # Copies go down or to the right.
        across *= np.sign(across[abs(across).argmax()])
        # A line that is thinner than a pixel still takes one. The nudge settles a tie between two rows.
        low, high = (side * across * max(width, 1) / 2 + 1e-3 for side in (-1, 1))
        first, last = start - along / 2, end + along / 2
        corners = np.array([first + low, first + high, last + high, last + low])
        for copy in range(int(count)):
            rows, columns = (corners + copy * pitch * across).T
            own = polygon(rows, columns, cell.shape)
            if not cell[own].any():
                raise InputError(
                    f"network.{key}: {list(line)} puts a line beside the cell. Give y before x, in pixels."
                )
            drawn[own] = True
    return drawn & cell


def _edge(cell: np.ndarray, axis: int, far: bool) -> np.ndarray:
    """Select the outermost pixels on one side of the cell, but not those of the two sides next to it."""
    facing = np.flip(cell, axis) if far else cell
    depth = facing.argmax(axis, keepdims=True)
    near = depth <= np.median(depth[facing.any(axis, keepdims=True)]) + 0.12 * cell.any(axis).sum()
    edge = facing & (np.indices(cell.shape)[axis] == depth) & near
    return np.flip(edge, axis) if far else edge
