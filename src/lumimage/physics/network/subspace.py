"""One Gauss-Newton step, solved exactly within a growing set of directions.

Each single unknown is a direction of its own. The fields, which have thousands of unknowns, get one direction
at a time: the preconditioned gradient of what is left, as in the method of conjugate gradients.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from lumimage.physics.network.model import CENTRE, LOWER, UPPER, VALUE, WIDTH, Model
from lumimage.physics.network.tangent import Tangent

_FREE = (0.0, -np.inf, np.inf, 0.0, np.inf)
_ROOM = 64
"""For directions beyond the single unknowns. A step takes about half as many."""


class Subspace:
    """``table`` has a row for each direction, as ``Model.unknowns`` has; ``step`` says how far to go along each."""

    def __init__(self, tangent: Tangent) -> None:
        self.tangent, model = tangent, tangent.model
        self.residual = tangent.residual(model, tangent.state)
        self.inverses = tangent.inverses()
        unknowns = model.unknowns()
        # Untouched rows take no memory.
        self._images = np.empty((len(unknowns) + _ROOM, self.residual.size))
        self._gram, self._slope = np.zeros((len(self._images),) * 2), np.zeros(len(self._images))
        self.table, self.step = np.zeros((0, 5)), np.zeros(0)
        self.held: set[int] = set()
        """Directions that are taken to their lower bound, and kept there."""
        self._fields: dict[int, np.ndarray] = {}
        for index, row in enumerate(unknowns):
            self.add(tangent.of_unknown(model, index), row)

    @property
    def images(self) -> np.ndarray:
        return self._images[: len(self.table)]

    def add(self, image: np.ndarray, row: np.ndarray | tuple[float, ...] = _FREE) -> int:
        index = len(self.table)
        self._images[index], self.table = image, np.vstack([self.table, row])
        self._gram[index, : index + 1] = self._gram[: index + 1, index] = self.images @ image
        self._slope[index] = image @ self.residual
        return index

    def add_fields(self, direction: np.ndarray) -> None:
        if direction.any():
            self._fields[self.add(self.tangent.of_fields(direction))] = direction

    def descent(self, residual: np.ndarray) -> np.ndarray:
        """The direction in which the fields would best take up that residual."""
        gradient = self.tangent.gradients(residual)[0]
        parts = self.tangent.model.parts
        return -np.concatenate(
            [inverse(gradient[part]) for inverse, part in zip(self.inverses, parts, strict=True)]
        )

    def left(self) -> np.ndarray:
        """The residual that the step is expected to leave."""
        return self.residual + self.step @ self.images

    def grow(self, most: int, enough: float) -> None:
        """Add directions of the fields, until two in a row lower the squared residual by less than ``enough``."""
        gains = [self.solve()]
        for _ in range(most):
            self.add_fields(self.descent(self.left()))
            gains.append(self.solve())
            if len(gains) > 2 and gains[-1] - gains[-3] < max(enough, 0.01 * (gains[-1] - gains[0])):
                break

    def free_up(self, index: int, rounds: int) -> None:
        """Add the directions in which the fields best mimic one unknown, so that its variance allows for them."""
        for _ in range(rounds):
            if (trade := self.covariance()[index]).any():
                self.add_fields(self.descent(trade @ self.images))
                self.solve()

    def _normal(self) -> tuple[np.ndarray, np.ndarray]:
        size, table = len(self.table), self.table
        matrix = self._gram[:size, :size] + np.diag(table[:, WIDTH] ** -2)
        # Directions may all but repeat each other.
        matrix[np.diag_indices(size)] *= 1 + 1e-11
        return matrix, self._slope[:size] + (table[:, VALUE] - table[:, CENTRE]) / table[:, WIDTH] ** 2

    def solve(self) -> float:
        """Find the best step within the bounds. Returns by how much it should lower the squared residual."""
        matrix, slope = self._normal()
        lower, upper = (self.table[:, side] - self.table[:, VALUE] for side in (LOWER, UPPER))
        free = ~np.isin(np.arange(slope.size), list(self.held)) & (upper > lower)
        self.step = np.where(free, 0.0, lower)
        scale = np.sqrt(np.diag(matrix))[free]
        root = cholesky(matrix[np.ix_(free, free)] / np.outer(scale, scale))
        target = -solve_triangular(root, (slope + matrix @ self.step)[free] / scale, trans="T")
        self.step[free] = (
            lsq_linear(root, target, (lower[free] * scale, upper[free] * scale), "bvls").x / scale
        )
        return -float(self.step @ (2 * slope + matrix @ self.step))

    def covariance(self) -> np.ndarray:
        """Of the step along each direction; 0 for those that are held or rest on a bound."""
        matrix, reached = self._normal()[0], self.table[:, VALUE] + self.step
        scale = np.sqrt(np.diag(matrix))
        free = np.minimum(reached - self.table[:, LOWER], self.table[:, UPPER] - reached) * scale > 1e-6
        own, covariance = np.ix_(free, free), np.zeros_like(matrix)
        scales = np.outer(scale, scale)[own]
        covariance[own] = np.linalg.inv(matrix[own] / scales) / scales
        return covariance

    def field_step(self) -> np.ndarray:
        start = np.zeros(self.tangent.model.fields.size)
        return sum((self.step[index] * direction for index, direction in self._fields.items()), start)


def prior_cost(model: Model, table: np.ndarray) -> float:
    """Of the single unknowns, under the priors in ``table``."""
    return float(np.sum(((model.unknowns()[:, VALUE] - table[:, CENTRE]) / table[:, WIDTH]) ** 2))
