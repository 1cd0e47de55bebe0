"""Fits of the pn and pin models to light and dark curves (Rau, Huhn and Pieters 2020).

Currents are in mA/cm² (extracted is positive), resistances in Ω cm².
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.device.junction import MODELS, Junction, Model

UNKNOWNS = ("knee", "log_recombination", "ideality", "r_ext", "light", "conductance")
"""These are fitted. Voltages in place of the two exponential prefactors keep the problem well scaled."""
NO_SHADOWS = (0.0, 1.0)
_RANGES = np.array([0.3, 30, 5, 1e3, 1, 1e3])
"""No cell's unknowns vary by more than this, which bounds the error of one that the curves leave open."""
_VINT_ERROR_V, _CURRENT_ERROR = 5e-4, 0.005  # These nominal errors of a point weigh Vint against the current.


@dataclass(frozen=True)
class _Problem:
    """The scales of a fit, and which of the points it uses."""

    model: Model
    per_sun: float
    reference: float
    logged: np.ndarray
    bright: np.ndarray
    current_error: np.ndarray
    shadows: tuple[float, float] = NO_SHADOWS

    def junction(self, x: np.ndarray, vt: Any) -> Junction:
        """Make a cell from the ``UNKNOWNS``. Each may be an array of values, for as many cells."""
        knee, log_recombination, ideality, r_ext, light, conductance = x if x.ndim > 1 else x.tolist()
        per_sun, boltzmann = self.per_sun, np.exp(knee / vt)
        transport = per_sun / boltzmann if self.model == "pn" else 1e3 / per_sun * boltzmann
        j0 = np.exp(log_recombination - self.reference / (ideality * vt))
        return Junction(
            self.model, transport, j0, ideality, r_ext, light * per_sun, vt, conductance, *self.shadows
        )

    def residuals(self, fitted: ArrayLike, vint: np.ndarray, current: np.ndarray) -> np.ndarray:
        """Return the model's ``fitted`` Vint and current less the measured ones, in nominal errors."""
        fitted_vint, fitted_current = np.asarray(fitted)
        of_current = (fitted_current - current) / self.current_error
        of_vint = (fitted_vint - vint) / _VINT_ERROR_V
        return np.concatenate([of_vint[..., self.bright], of_current[..., self.logged]], axis=-1)


@dataclass(frozen=True)
class JunctionFit:
    junction: Junction
    sigma: dict[str, float]
    """Standard errors of the junction's fields, from the scatter about the fit."""
    vint_rms: float
    current_rms: float
    """This residual is a share of the largest photocurrent."""
    chi_square: float
    """The residuals in this sum are in units of their nominal errors."""
    dof: int
    problem: _Problem
    unknowns: np.ndarray
    covariance: np.ndarray
    """The covariance of the ``UNKNOWNS`` is scaled to the scatter about the fit."""
    residuals: np.ndarray
    sensitivity: np.ndarray
    """This matrix turns a small change of the residuals into that of the unknowns."""

    def predict(
        self, vext: np.ndarray, suns: np.ndarray, thermal_voltage: float, t_ratio: np.ndarray
    ) -> np.ndarray:
        """Vint and current of the solution under slightly different conditions."""
        return np.array(self.problem.junction(self.unknowns, thermal_voltage).solve(vext, suns, t_ratio))

    def refit(self, predicted: np.ndarray, vint: np.ndarray, current: np.ndarray) -> np.ndarray:
        """The unknowns for slightly different curves, by one Gauss-Newton step from the solution."""
        change = self.problem.residuals(predicted, vint, current) - self.residuals
        return self.unknowns + self.sensitivity @ change


def fit_junction(
    model: Model,
    vext: ArrayLike,
    vint: ArrayLike,
    current: ArrayLike,
    suns: ArrayLike,
    thermal_voltage: float,
    t_ratio: ArrayLike = 1.0,
    shadows: tuple[float, float] = NO_SHADOWS,
) -> JunctionFit | None:
    """Least squares of the pn or pin model (Rau, Huhn and Pieters 2020) on Vint and J together.

    Parameters
    ----------
    model
        ``"pn"`` or ``"pin"``.
    vext, vint
        Terminal and internal voltage of each point, in V. A point whose ``vint`` is NaN counts with its current.
    current, suns
        Extracted current density in mA/cm², and the light level.
    thermal_voltage, t_ratio
        ``kT/q`` in V, and each point's temperature over that ``T``. See ``Junction.solve``.
    shadows
        The junction's ``unlit`` and ``open_share``, which are not fitted.

    Returns
    -------
    JunctionFit or None
        None without four points, one of which extracts current.

    Examples
    --------
    >>> from lumimage.physics.device.pn_model import PnCell
    >>> vext, suns = np.array([0, 0.5, 0.56, 0.62, 0.7, 0.76]), np.ones(6)
    >>> vint, current = PnCell().solve(vext, 32.5)
    >>> round(fit_junction("pn", vext, vint, current, suns, 0.026).junction.r_ext, 2)
    3.5
    """
    from scipy.optimize import least_squares

    vext, vint, current, suns = np.array([vext, vint, current, suns], float)
    logged = np.isfinite(vext + current + suns)
    bright, extracting = logged & np.isfinite(vint), logged & (suns > 0) & (current > 0)
    if bright.sum() < 4 or not extracting.any():
        return None
    per_sun = float(np.max(current[extracting] / suns[extracting]))
    full = per_sun * suns[logged].max()
    current_error = _CURRENT_ERROR * (abs(current) + 0.2 * full)
    problem = _Problem(
        model, per_sun / shadows[1], float(vint[bright].max()), logged, bright, current_error, shadows
    )

    @lru_cache(maxsize=1)
    def linearise(*x: float) -> tuple[np.ndarray, np.ndarray]:
        """The residuals and their Jacobian. Seven cells are solved together in about the time of one."""
        steps = 1e-7 * np.maximum(np.abs(x), 1)
        trials = (x + np.vstack([np.zeros(len(x)), np.diag(steps)])).T[..., np.newaxis]
        residuals = problem.residuals(
            problem.junction(trials, thermal_voltage).solve(vext, suns, t_ratio), vint, current
        )
        return residuals[0], (residuals[1:] - residuals[0]).T / steps

    start = _first_guess(vext[bright], vint[bright], current[bright], suns[bright], per_sun)
    bounds = ([0, -30, 0.5, 0, 0.5, 0], [problem.reference + 0.3, 30, 5, np.inf, 5, np.inf])
    with np.errstate(all="ignore"):
        start = np.clip(start, np.add(bounds[0], 1e-6), np.subtract(bounds[1], 1e-6))
        if not np.isfinite(linearise(*start)[0]).all():
            return None
        best = least_squares(
            lambda x: linearise(*x)[0],
            start,
            lambda x: linearise(*x)[1],
            bounds=bounds,
            x_scale="jac",
            ftol=1e-6,
            max_nfev=80,
        )
    return _solution(problem, best.x, best.fun, best.jac, thermal_voltage, full)


def _solution(
    problem: _Problem,
    x: np.ndarray,
    residuals: np.ndarray,
    jacobian: np.ndarray,
    vt: float,
    full_current: float,
) -> JunctionFit:
    found, chi_square, dof = problem.junction(x, vt), float(residuals @ residuals), residuals.size - x.size
    covariance = _covariance(jacobian) * chi_square / dof
    errors = np.sqrt(np.diag(covariance))
    j0_gradient = np.array([0, 1, problem.reference / (found.ideality**2 * vt), 0, 0, 0])
    sigma = {
        "transport": found.transport * errors[0] / vt,
        "j0": found.j0 * np.sqrt(abs(j0_gradient @ covariance @ j0_gradient)),
        "ideality": errors[2],
        "r_ext": errors[3],
        "j_light": errors[4] * problem.per_sun,
        "conductance": errors[5],
    }
    of_vint, of_current = np.split(residuals, [problem.bright.sum()])
    scaled = of_vint * _VINT_ERROR_V, of_current * problem.current_error[problem.logged] / full_current
    vint_rms, current_rms = (float(np.sqrt(np.mean(miss**2))) for miss in scaled)
    sigma = {name: float(error) for name, error in sigma.items()}
    bounded = _covariance(np.vstack([jacobian, np.diag(1 / _RANGES)]))
    covariance, sensitivity = bounded * chi_square / dof, -bounded @ jacobian.T
    return JunctionFit(
        found, sigma, vint_rms, current_rms, chi_square, dof, problem, x, covariance, residuals, sensitivity
    )


def _first_guess(
    vext: np.ndarray, vint: np.ndarray, current: np.ndarray, suns: np.ndarray, per_sun: float
) -> np.ndarray:
    brightest = vint.argmax()
    j_rec = max(per_sun * suns[brightest] - current[brightest], 0.01 * per_sun)
    ends = np.argsort(vint)[[-1, -min(4, vint.size - 1)]]
    r_ext = 1e3 * np.diff((vint - vext)[ends])[0] / (np.diff(current[ends])[0] or 1)
    sc = (suns > 0) & (vext < 0.5 * vint)
    knee = vint[sc].max() if sc.any() else vint.min() - 0.1
    return np.array([knee, np.log(j_rec), 1.3, np.clip(r_ext, 0.05, 1e3), 1.01, 0.01])


def _covariance(jacobian: np.ndarray) -> np.ndarray:
    """An unknown that the data does not determine gets a huge variance, where a pseudo-inverse gives 0."""
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-12)
    _, singular, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    scaled = directions.T / np.maximum(singular, 1e-10) / norms[:, None]
    return scaled @ scaled.T


def fit_both(
    vext: ArrayLike,
    vint: ArrayLike,
    current: ArrayLike,
    suns: ArrayLike,
    thermal_voltage: float,
    t_ratio: ArrayLike = 1.0,
    shadows: tuple[float, float] = NO_SHADOWS,
) -> dict[Model, JunctionFit]:
    """Run ``fit_junction`` for each model, and keep those that can be fitted."""
    fits = {
        model: fit_junction(model, vext, vint, current, suns, thermal_voltage, t_ratio, shadows)
        for model in MODELS
    }
    return {model: fit for model, fit in fits.items() if fit}


def better_model(fits: dict[Model, JunctionFit]) -> tuple[Model, bool]:
    """The model with the smaller residuals, and whether clearly so. In doubt it is the pn model."""
    if len(fits) == 1:
        return next(iter(fits)), False
    best, other = sorted(fits.values(), key=lambda fit: fit.chi_square)
    # The other model must miss twice as much, and by 2 sigma more even if the better one is exact.
    clear = other.chi_square > 2 * best.chi_square + 4
    return best.junction.model if clear else "pn", clear
