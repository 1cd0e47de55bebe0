"""Fits of the pn and pin models to light and dark curves, and the losses they imply (Rau et al. 2020).

Currents are in mA/cm² (extracted is positive), resistances in Ω cm², powers in mW/cm².
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.device.pn_model import PnCell

Model = Literal["pn", "pin"]
MODELS: tuple[Model, ...] = ("pn", "pin")
LOSS_CASES = {
    "as it is": (True, True),
    "without internal": (False, True),
    "without external": (True, False),
    "without both": (False, False),
}
"""Whether the internal and the external resistance are kept."""
_VINT_ERROR_V, _CURRENT_ERROR = 5e-4, 0.005


@dataclass(frozen=True)
class Junction:
    """A cell of either model, with a shunt between its internal and its external resistance."""

    model: Model
    transport: float
    """JB in mA/cm² for the pn model; R0 in Ω cm² for the pin model."""
    j0: float
    ideality: float
    r_ext: float
    j_light: float
    """At one sun."""
    thermal_voltage: float
    conductance: float = 0.0
    """Of the shunt, in mS/cm²."""

    def solve(self, vext: ArrayLike, suns: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Internal voltage and terminal current."""
        # Seen from the junction, the shunt and the external resistance are a voltage divider.
        divider = 1 + 1e-3 * self.conductance * self.r_ext
        source, light = np.asarray(vext, float) / divider, self.j_light * np.asarray(suns, float)
        cell = PnCell(self.transport, self.j0, self.ideality, self.r_ext / divider, self.thermal_voltage)
        vint, current = cell.solve(source, light) if self.model == "pn" else _solve_pin(cell, source, light)
        return vint, current - self.conductance * (source + 1e-3 * current * cell.r_ext)

    def keeping(self, internal: bool, external: bool) -> "Junction":
        kept = self if internal else replace(self, model="pin", transport=0.0)
        return kept if external else replace(kept, r_ext=0.0)

    def power_curve(self, suns: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Terminal voltage and power from short to open circuit."""
        voc = self.ideality * self.thermal_voltage * np.log1p(self.j_light * suns / self.j0)
        vext = np.linspace(0, voc, 600)
        return vext, vext * self.solve(vext, suns)[1]

    def max_powers(self, suns: float = 1.0) -> dict[str, float]:
        """For each of ``LOSS_CASES``."""
        return {n: float(self.keeping(*kept).power_curve(suns)[1].max()) for n, kept in LOSS_CASES.items()}


def _solve_pin(cell: PnCell, vext: np.ndarray, j_light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``Vint = Vext + J (Rext + R0 exp(-Vint/Vt))``, with R0 in the place of the cell's JB."""
    voc = cell.ideality * cell.thermal_voltage * np.log1p(j_light / cell.j0)
    low, high = np.minimum(vext, voc), np.maximum(vext, voc)
    for _ in range(48):
        vint = (low + high) / 2
        resistance = cell.r_ext + cell.j_b * np.exp(np.minimum(-vint / cell.thermal_voltage, 50))
        too_high = vint > vext + 1e-3 * cell.current(vint, j_light) * resistance
        low, high = np.where(too_high, low, vint), np.where(too_high, vint, high)
    return low, cell.current(low, j_light)


@dataclass(frozen=True)
class JunctionFit:
    junction: Junction
    sigma: dict[str, float]
    """Standard errors of the junction's fields, from the scatter about the fit."""
    vint_rms: float
    current_rms: float
    """As a share of the largest photocurrent."""
    cost: float
    """Sum of squared residuals, each in units of its nominal error."""
    spare: int
    """Measured values beyond the unknowns."""


def fit_junction(
    model: Model,
    vext: ArrayLike,
    vint: ArrayLike,
    current: ArrayLike,
    suns: ArrayLike,
    thermal_voltage: float,
) -> JunctionFit | None:
    """Least squares on Vint and J together. None without four points, one of which extracts current.

    A point whose Vint is NaN (too dim) still counts with its current.
    """
    table = np.array([vext, vint, current, suns], float)
    return _fit(model, table[:, np.isfinite(table[[0, 2, 3]]).all(axis=0)], thermal_voltage)


def _fit(model: Model, table: np.ndarray, vt: float) -> JunctionFit | None:
    from scipy.optimize import least_squares

    vext, vint, current, suns = table
    bright, extracting = np.isfinite(vint), (suns > 0) & (current > 0)
    if bright.sum() < 4 or not extracting.any():
        return None
    per_sun = float(np.max(current[extracting] / suns[extracting]))
    reference, full = float(vint[bright].max()), per_sun * suns.max()
    current_error = _CURRENT_ERROR * (abs(current) + 0.2 * full)

    def junction(x: np.ndarray) -> Junction:
        # Voltages in place of the two exponential prefactors keep the problem well scaled.
        knee, log_recombination, ideality, r_ext, light, conductance = map(float, x)
        transport = per_sun * np.exp(-knee / vt) if model == "pn" else 1e3 / per_sun * np.exp(knee / vt)
        j0 = np.exp(log_recombination - reference / (ideality * vt))
        return Junction(model, float(transport), float(j0), ideality, r_ext, light * per_sun, vt, conductance)

    def residuals(x: np.ndarray) -> np.ndarray:
        fitted_vint, fitted = junction(x).solve(vext, suns)
        return np.concatenate(
            [(fitted_vint - vint)[bright] / _VINT_ERROR_V, (fitted - current) / current_error]
        )

    start = _first_guess(vext[bright], vint[bright], current[bright], suns[bright], per_sun)
    bounds = ([0, -30, 0.5, 0, 0.5, 0], [reference + 0.3, 30, 5, np.inf, 5, np.inf])
    with np.errstate(all="ignore"):
        start = np.clip(start, np.add(bounds[0], 1e-6), np.subtract(bounds[1], 1e-6))
        if not np.isfinite(residuals(start)).all():
            return None
        best = least_squares(residuals, start, bounds=bounds, x_scale="jac", ftol=1e-6, max_nfev=80)
    spare, found = best.fun.size - start.size, junction(best.x)
    covariance = _covariance(best.jac) * 2 * best.cost / spare
    errors = np.sqrt(np.diag(covariance))
    j0_gradient = np.array([0, 1, reference / (found.ideality**2 * vt), 0, 0, 0])
    sigma = {
        "transport": found.transport * errors[0] / vt,
        "j0": found.j0 * np.sqrt(abs(j0_gradient @ covariance @ j0_gradient)),
        "ideality": errors[2],
        "r_ext": errors[3],
        "j_light": errors[4] * per_sun,
        "conductance": errors[5],
    }
    misses = best.fun[: bright.sum()] * _VINT_ERROR_V, best.fun[bright.sum() :] * current_error / full
    vint_rms, current_rms = (float(np.sqrt(np.mean(miss**2))) for miss in misses)
    return JunctionFit(
        found, {k: float(v) for k, v in sigma.items()}, vint_rms, current_rms, 2 * best.cost, spare
    )


def _first_guess(
    vext: np.ndarray, vint: np.ndarray, current: np.ndarray, suns: np.ndarray, per_sun: float
) -> np.ndarray:
    brightest = vint.argmax()
    recombining = max(per_sun * suns[brightest] - current[brightest], 0.01 * per_sun)
    ends = np.argsort(vint)[[-1, -min(4, vint.size - 1)]]
    r_ext = 1e3 * np.diff((vint - vext)[ends])[0] / (np.diff(current[ends])[0] or 1)
    shorted = (suns > 0) & (vext < 0.5 * vint)
    knee = vint[shorted].max() if shorted.any() else vint.min() - 0.1
    return np.array([knee, np.log(recombining), 1.3, np.clip(r_ext, 0.05, 1e3), 1.01, 0.01])


def _covariance(jacobian: np.ndarray) -> np.ndarray:
    """An unknown that the data does not determine gets a huge variance, where a pseudo-inverse gives 0."""
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-12)
    _, singular, directions = np.linalg.svd(jacobian / norms, full_matrices=False)
    scaled = directions.T / np.maximum(singular, 1e-10) / norms[:, None]
    return scaled @ scaled.T


def fit_both(
    vext: ArrayLike, vint: ArrayLike, current: ArrayLike, suns: ArrayLike, thermal_voltage: float
) -> dict[Model, JunctionFit]:
    """``fit_junction`` for each model that can be fitted."""
    fits = {model: fit_junction(model, vext, vint, current, suns, thermal_voltage) for model in MODELS}
    return {model: fit for model, fit in fits.items() if fit}


def better_model(fits: dict[Model, JunctionFit]) -> tuple[Model, bool]:
    """The model with the smaller residuals, and whether clearly so. In doubt it is the pn model."""
    if len(fits) == 1:
        return next(iter(fits)), False
    best, other = sorted(fits.values(), key=lambda fit: fit.cost)
    clear = other.cost > 2 * best.cost + 4
    return best.junction.model if clear else "pn", clear


def pn_internal_drop(signal: ArrayLike, stranded: ArrayLike, thermal_voltage: float) -> np.ndarray:
    """``Vint - Vj`` of the pn model, where ``stranded`` is the short-circuit signal times ``J/Jsc``."""
    return -thermal_voltage * np.log1p(-np.asarray(stranded) / np.asarray(signal))
