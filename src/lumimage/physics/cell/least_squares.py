"""Small linear fits in which one term has many candidates."""

from dataclasses import dataclass

import numpy as np

SIGNIFICANT = 9.0
"""A further parameter is kept if it lowers chi² by this much, which is three standard deviations."""


@dataclass(frozen=True)
class LinearFit:
    coefficients: np.ndarray
    residuals: np.ndarray
    """They are in units of each point's error."""
    response: np.ndarray
    """The (term, point) change of each coefficient if a point moves by its error."""
    dof: int

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def errors(self) -> np.ndarray:
        """The standard errors that the points' own errors give."""
        return np.linalg.norm(self.response, axis=1)

    @property
    def scatter(self) -> float:
        """The rms residual in units of the errors: 1 if the errors are right, and NaN with no degree of freedom."""
        return float(np.sqrt(self.chi_square / self.dof)) if self.dof > 0 else np.nan


def fit_linear(terms: list[np.ndarray], values: np.ndarray, sigma: np.ndarray) -> LinearFit:
    """Fit the terms by weighted least squares. A point with a value that is not finite gets no weight."""
    design, data = np.column_stack(terms) / sigma[:, np.newaxis], values / sigma
    known = np.isfinite(design.sum(axis=1) + data)
    design, data = np.where(known[:, np.newaxis], design, 0), np.where(known, data, 0)
    norms = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    response = np.linalg.pinv(design / norms, rcond=1e-9) / norms[:, np.newaxis]
    coefficients = response @ data
    return LinearFit(coefficients, data - design @ coefficients, response, int(known.sum()) - len(terms))


def try_candidates(
    terms: list[np.ndarray], candidates: np.ndarray, values: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit ``terms`` together with each row of ``candidates`` in turn. Return each chi², and the row's coefficient."""
    rows, rest = candidates / sigma, values / sigma
    lengths = np.square(rows).sum(axis=1)
    if terms:
        design, response = (
            np.column_stack(terms) / sigma[:, np.newaxis],
            fit_linear(terms, values, sigma).response,
        )
        rows, rest = rows - rows @ response.T @ design.T, rest - design @ (response @ rest)
    # A row that the terms already hold explains nothing more.
    own = np.square(rows).sum(axis=1)
    coefficients = rows @ rest / np.where(own > 1e-12 * lengths, own, np.inf)
    return np.maximum(rest @ rest - coefficients * (rows @ rest), 0), coefficients
