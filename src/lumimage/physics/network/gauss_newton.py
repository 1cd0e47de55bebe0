"""One Gauss-Newton step, solved exactly within a growing set of directions.

Each scalar parameter is a direction of its own. The fields, with thousands of unknowns, get one direction
at a time: the preconditioned gradient of the remaining residual, as in the method of conjugate gradients.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from lumimage.physics.network.jacobian import Jacobian
from lumimage.physics.network.parameters import LOWER, PRIOR_MEAN, PRIOR_SIGMA, UPPER, VALUE, NetworkModel

_FREE = (0.0, -np.inf, np.inf, 0.0, np.inf)
_EXTRA_DIRECTIONS = 64
"""Memory is set aside for this many directions beyond the scalar parameters. A step takes about half."""


class Subspace:
    """The linearised problem. Each direction has a row in ``table`` and ``columns``, and a length in ``step``."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, model = jacobian, jacobian.model
        self.residual = jacobian.residual(model, jacobian.state)
        self.preconditioners = jacobian.preconditioners()
        parameters = model.parameters()
        # Untouched rows take no memory.
        self._columns = np.empty((len(parameters) + _EXTRA_DIRECTIONS, self.residual.size))
        self._gram, self._gradient = np.zeros((len(self._columns),) * 2), np.zeros(len(self._columns))
        self.table, self.step = np.zeros((0, 5)), np.zeros(0)
        self.fixed: set[int] = set()
        """The directions in this set are taken to their lower bound, and kept there."""
        self._fields: dict[int, np.ndarray] = {}
        for index, row in enumerate(parameters):
            self.add(jacobian.column(model, index), row)

    @property
    def columns(self) -> np.ndarray:
        return self._columns[: len(self.table)]

    def add(self, column: np.ndarray, row: np.ndarray | tuple[float, ...] = _FREE) -> int:
        index = len(self.table)
        self._columns[index], self.table = column, np.vstack([self.table, row])
        self._gram[index, : index + 1] = self._gram[: index + 1, index] = self.columns @ column
        self._gradient[index] = column @ self.residual
        return index

    def add_fields(self, direction: np.ndarray) -> None:
        if direction.any():
            self._fields[self.add(self.jacobian.matvec(direction))] = direction

    def descent(self, residual: np.ndarray) -> np.ndarray:
        """Return the preconditioned direction of steepest descent of the fields for that residual."""
        gradient = self.jacobian.rmatvec(residual)[0]
        blocks = zip(self.preconditioners, self.jacobian.model.parts, strict=True)
        return -np.concatenate([preconditioner(gradient[part]) for preconditioner, part in blocks])

    def predicted_residual(self) -> np.ndarray:
        """Return the residual that the linearised model predicts after the step."""
        return self.residual + self.step @ self.columns

    def grow(self, most: int, enough: float) -> None:
        """Add directions of the fields, until two in a row lower the squared residual by less than ``enough``."""
        gains = [self.solve()]
        for _ in range(most):
            self.add_fields(self.descent(self.predicted_residual()))
            gains.append(self.solve())
            if len(gains) > 2 and gains[-1] - gains[-3] < max(enough, 0.01 * (gains[-1] - gains[0])):
                break

    def marginalise(self, index: int, rounds: int) -> None:
        """Add the directions in which the fields best mimic one parameter, so that its variance allows for them."""
        for _ in range(rounds):
            if (direction := self.covariance()[index]).any():
                self.add_fields(self.descent(direction @ self.columns))
                self.solve()

    def _normal(self) -> tuple[np.ndarray, np.ndarray]:
        size, table, weight = len(self.table), self.table, self.table[:, PRIOR_SIGMA] ** -2
        matrix = self._gram[:size, :size] + np.diag(weight)
        # Directions may all but repeat each other.
        matrix[np.diag_indices(size)] *= 1 + 1e-11
        return matrix, self._gradient[:size] + (table[:, VALUE] - table[:, PRIOR_MEAN]) * weight

    def solve(self) -> float:
        """Find the best step within the bounds. Returns by how much it should lower the squared residual."""
        matrix, gradient = self._normal()
        lower, upper = (self.table[:, side] - self.table[:, VALUE] for side in (LOWER, UPPER))
        free = ~np.isin(np.arange(gradient.size), list(self.fixed)) & (upper > lower)
        self.step = np.where(free, 0.0, lower)
        scale = np.sqrt(np.diag(matrix))[free]
        triangle = cholesky(matrix[np.ix_(free, free)] / np.outer(scale, scale))
        target = -solve_triangular(triangle, (gradient + matrix @ self.step)[free] / scale, trans="T")
        bounds = lower[free] * scale, upper[free] * scale
        self.step[free] = lsq_linear(triangle, target, bounds, "bvls").x / scale
        return -float(self.step @ (2 * gradient + matrix @ self.step))

    def covariance(self) -> np.ndarray:
        """Invert the normal matrix. Directions that are fixed or rest on a bound get a covariance of 0."""
        matrix, reached = self._normal()[0], self.table[:, VALUE] + self.step
        scale = np.sqrt(np.diag(matrix))
        free = np.minimum(reached - self.table[:, LOWER], self.table[:, UPPER] - reached) * scale > 1e-6
        own, covariance = np.ix_(free, free), np.zeros_like(matrix)
        scales = np.outer(scale, scale)[own]
        covariance[own] = np.linalg.inv(matrix[own] / scales) / scales
        return covariance

    def field_step(self) -> np.ndarray:
        start = np.zeros(self.jacobian.model.fields.size)
        return sum((self.step[index] * direction for index, direction in self._fields.items()), start)


def prior_chi_square(model: NetworkModel, table: np.ndarray) -> float:
    """Compute the chi-square of the scalar parameters under the priors in ``table``."""
    return float(np.sum(((model.parameters()[:, VALUE] - table[:, PRIOR_MEAN]) / table[:, PRIOR_SIGMA]) ** 2))
