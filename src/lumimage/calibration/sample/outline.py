"""The four corners of a module in a picture, and the mapping that undoes its rotation and perspective."""

import numpy as np


def corners_from_mask(mask: np.ndarray) -> np.ndarray | None:
    """Find the (x, y) of the four corners, clockwise from the top left, or None if there is no outline.

    Each side is a line through most of its edge pixels, so a dark corner cell does not bend it.
    """
    padded = np.pad(mask, 1)
    y, x = np.nonzero(mask & ~(padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:]))
    if x.size < 16:
        return None
    edge = np.column_stack([x, y]).astype(float)
    turn = _upright_rotation(edge)
    upright = edge @ turn.T
    top, bottom = (_side(upright[:, 0], upright[:, 1], outward) for outward in (-1, 1))
    left, right = (_side(upright[:, 1], upright[:, 0], outward) for outward in (-1, 1))
    sides = ((top, left), (top, right), (bottom, right), (bottom, left))
    corners = np.array([_crossing(*pair) for pair in sides])
    size = min(*(corners[[1, 2], 0] - corners[[0, 3], 0]), *(corners[[3, 2], 1] - corners[[0, 1], 1]))
    return corners @ turn if size >= 4 else None


def square_to_corners(corners: np.ndarray) -> np.ndarray:
    """Return the 3 x 3 projective matrix that takes the unit square to ``corners``."""
    rows = []
    for (u, v), (x, y) in zip(((0, 0), (1, 0), (1, 1), (0, 1)), corners, strict=True):
        rows += [[u, v, 1, 0, 0, 0, -u * x, -v * x], [0, 0, 0, u, v, 1, -u * y, -v * y]]
    return np.append(np.linalg.solve(np.array(rows, float), corners.ravel()), 1).reshape(3, 3)


def project(matrix: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first, second, scale = (row[0] * x + (row[1] * y + row[2]) for row in matrix)
    with np.errstate(divide="ignore", invalid="ignore"):
        return first / scale, second / scale


def _upright_rotation(points: np.ndarray) -> np.ndarray:
    """Find the rotation, of at most 45 degrees, under which the points fill the smallest box."""
    few = points[:: max(1, len(points) // 1500)]
    angles = np.radians(np.arange(-45, 45, 0.5))
    turns = np.array([[np.cos(angles), np.sin(angles)], [-np.sin(angles), np.cos(angles)]]).transpose(2, 0, 1)
    return turns[np.argmin(np.ptp(turns @ few.T, axis=2).prod(axis=1))]


def _side(along: np.ndarray, across: np.ndarray, outward: int) -> tuple[float, float]:
    """Fit the slope and intercept of the line that most of the outermost points lie on, by least median residual."""
    bins = np.minimum((along - along.min()) / (np.ptp(along) or 1) * 60, 59).astype(int)
    order = np.lexsort((-outward * across, bins))
    outermost = order[np.unique(bins[order], return_index=True)[1]]
    along, across = along[outermost], across[outermost]
    if along.size < 3:
        return 0.0, float(across[0])
    first, second = np.triu_indices(along.size, max(1, along.size // 6))
    slopes = (across[second] - across[first]) / (along[second] - along[first])
    residuals = abs(across - across[first, None] - slopes[:, None] * (along - along[first, None]))
    best = residuals[np.argmin(np.median(residuals, axis=1))]
    near = best <= max(1.5, 3 * np.median(best))
    slope, intercept = np.polyfit(along[near], across[near], 1)
    return float(slope), float(intercept) + outward / 2


def _crossing(horizontal: tuple[float, float], vertical: tuple[float, float]) -> tuple[float, float]:
    x = (vertical[0] * horizontal[1] + vertical[1]) / ((1 - vertical[0] * horizontal[0]) or 1)
    return x, horizontal[0] * x + horizontal[1]
