"""Where each pixel of one picture lies in another."""

from dataclasses import dataclass, field

import numpy as np

from lumimage.calibration.sample.outline import project


@dataclass(frozen=True, eq=False)
class Bend:
    """A smooth field of small shifts, as a quadratic spline on a square grid of nodes."""

    origin: tuple[float, float]
    """The first interval begins at this (x, y)."""
    spacing: float
    nodes: np.ndarray
    """These (2, rows, columns) coefficients shift x and y, in pixels."""

    @classmethod
    def flat(cls, x: np.ndarray, y: np.ndarray, intervals: int) -> "Bend":
        """Cover those places with that many intervals along the longer side, and no shift."""
        spacing = max(np.ptp(x), np.ptp(y), 1) / intervals
        counts = [max(1, int(np.ceil(np.ptp(one) / spacing - 1e-6))) + 2 for one in (y, x)]
        return cls((float(x.min()), float(y.min())), float(spacing), np.zeros((2, *counts)))

    def weights(self, places: np.ndarray, axis: int) -> np.ndarray:
        """Return each node's weight at each place along x (axis 0) or y. Beyond the nodes, the field is level."""
        count = self.nodes.shape[2 - axis]
        along = ((places - self.origin[axis]) / self.spacing).clip(0, count - 2)
        away = abs(along[:, np.newaxis] + 0.5 - np.arange(count))
        return np.where(away < 0.5, 0.75 - away**2, 0.5 * np.maximum(1.5 - away, 0) ** 2).astype(places.dtype)

    def shifts(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.weights(y, 1) @ self.nodes.astype(x.dtype) @ self.weights(x, 0).T


@dataclass(frozen=True, eq=False)
class Warp:
    """A place in the first picture is shifted by ``bend``, and ``matrix`` then takes (x, y, 1) to the second."""

    matrix: np.ndarray = field(default_factory=lambda: np.eye(3))
    bend: Bend | None = None

    def places(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y in the second picture, as (y, x) arrays, of the grid with those columns and rows."""
        along_x, along_y = self.bend.shifts(x, y) if self.bend else (0, 0)
        return project(self.matrix.astype(x.dtype), x + along_x, y[:, np.newaxis] + along_y)

    def linear(self, x: float, y: float) -> np.ndarray:
        """Return the 2 x 2 matrix that turns and scales small steps at that place, without the bend."""
        moved = np.array(project(self.matrix, x + np.array([0, 1, 0]), y + np.array([0, 0, 1])))
        return moved[:, 1:] - moved[:, :1]

    def zoom(self, x: float, y: float) -> float:
        """Return the pixels of the second picture per pixel of the first, at that place."""
        return float(np.sqrt(abs(np.linalg.det(self.linear(x, y)))))


def translation(x: float, y: float) -> np.ndarray:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1]], float)
