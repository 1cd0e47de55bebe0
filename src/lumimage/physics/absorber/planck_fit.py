"""The generalised Planck law fitted to whole spectra, thousands at once, by Levenberg-Marquardt.

The absorptance is a sigmoid edge, ``A(E) = plateau / (1 + exp((gap - E) / width))``, whose foot is an
Urbach tail of that width. See ``spectra`` for the conventions.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.peak import find_peak
from lumimage.physics.absorber.planck import planck_flux
from lumimage.physics.absorber.spectra import over_spectra, variance_scale
from lumimage.physics.constants import BOLTZMANN_EV_K, PLANCK_PREFACTOR, thermal_voltage

_MOST_STEPS = 60
_TOLERANCE_EV = 1e-5
_LONGEST_STEP_KT = 1.0  # The model is exponential in the QFLS, so its Jacobian holds for about a kT.


class PlanckFit(NamedTuple):
    """The fitted parameters in eV and K. ``misfit`` is the rms residual as a share of the rms spectrum."""

    qfls: np.ndarray
    gap: np.ndarray
    width: np.ndarray
    temperature: np.ndarray
    qfls_sigma: np.ndarray
    gap_sigma: np.ndarray
    width_sigma: np.ndarray
    temperature_sigma: np.ndarray
    misfit: np.ndarray


def sigmoid_absorptance(
    energy: ArrayLike, gap: ArrayLike, width: ArrayLike, plateau: float = 1.0
) -> np.ndarray:
    """Return ``plateau / (1 + exp((gap - E) / width))``, an edge whose foot is an Urbach tail. All is in eV.

    Examples
    --------
    >>> float(sigmoid_absorptance(1.2, 1.2, 0.015, 0.9))
    0.45
    """
    with np.errstate(over="ignore"):
        return plateau / (1 + np.exp((np.asarray(gap) - np.asarray(energy)) / np.asarray(width)))


def fit_planck(
    energy: ArrayLike,
    flux: ArrayLike,
    temperature_K: float,
    sigma: ArrayLike | None = None,
    *,
    start: Sequence[ArrayLike] | None = None,
    plateau: float = 1.0,
    free_temperature: bool = False,
) -> PlanckFit:
    """The generalised Planck law with a sigmoid edge, by least squares. NaN where the fit does not converge.

    Parameters
    ----------
    energy
        In eV, one for each band.
    flux, sigma
        (..., band) photons/(s cm² eV) with no baseline, and their noise, which weights the fit.
    temperature_K
        The sample's temperature; with ``free_temperature``, where the fit starts.
    start
        (qfls, gap, width) in eV, for all spectra or for each; by default it follows from the peak.
    plateau
        The absorptance well above the gap.

    Examples
    --------
    >>> energy = np.linspace(1.0, 1.4, 100)
    >>> fit = fit_planck(energy, planck_flux(energy, 0.72, 300, sigmoid_absorptance(energy, 1.15, 0.012)), 300)
    >>> round(float(fit.qfls), 3), round(float(fit.gap), 3)
    (0.72, 1.15)
    """
    kt = thermal_voltage(temperature_K)
    if start is None:
        peak = find_peak(energy, flux, sigma, temperature_K)
        start = start_from_peak(peak.energy, peak.height, temperature_K, plateau)
    kernel = partial(_fit, kt, plateau, 4 if free_temperature else 3)
    return PlanckFit(*over_spectra(kernel, energy, flux, sigma, *start))


def start_from_peak(
    peak: np.ndarray, height: np.ndarray, temperature_K: float, plateau: float = 1.0
) -> tuple[np.ndarray, np.ndarray, float]:
    """Guess (qfls, gap, width) from the emission peak, where an edge of width kT/2 has its middle."""
    kt = thermal_voltage(temperature_K)
    with np.errstate(all="ignore"):
        trial = peak - 10 * kt
        qfls = trial + kt * np.log(height / planck_flux(peak, trial, temperature_K, plateau / 2))
    return qfls, peak, kt / 2


def _normal_equations(
    energy: np.ndarray, gain: np.ndarray, data: np.ndarray, values: np.ndarray, free: int
) -> np.ndarray:
    """Return ``[J r]ᵀ [J r]`` for each spectrum, with the weighted Jacobian J and the residuals r."""
    qfls, gap, width, kt = values.T.astype(np.float32)[..., np.newaxis]
    columns = np.empty((free + 1, *data.shape), np.float32)
    edge = (gap - energy) / width
    empty = np.exp(np.minimum(edge, 80))
    absorbed = 1 / (1 + empty)
    empty *= absorbed
    # Bands near or below the splitting hold no flux, and must not blow up the model.
    above = np.clip((energy - qfls) / kt, 0.5, 80)
    occupation = 1 / (np.exp(above) - 1)
    model = gain * occupation
    model *= absorbed
    occupation += 1
    occupation *= 1 / kt
    np.multiply(model, occupation, out=columns[0])
    empty *= -1 / width
    np.multiply(model, empty, out=columns[1])
    np.multiply(columns[1], -edge, out=columns[2])
    if free == 4:
        np.multiply(columns[0], above, out=columns[3])
    np.subtract(data, model, out=columns[free])
    products = np.empty((len(data), free + 1, free + 1))
    for row in range(free + 1):
        for column in range(row + 1):
            products[:, row, column] = products[:, column, row] = np.vecdot(columns[row], columns[column])
    return products


def _damped(products: np.ndarray, damping: np.ndarray | float) -> np.ndarray:
    normal = np.nan_to_num(products[:, :-1, :-1], posinf=0, neginf=0)
    diagonal = np.einsum("nii->ni", normal)
    diagonal += diagonal * np.reshape(damping, (-1, 1)) + 1e-30
    return normal


def _minimise(
    energy: np.ndarray, gain: np.ndarray, data: np.ndarray, values: np.ndarray, free: int
) -> tuple[np.ndarray, np.ndarray]:
    """Improves ``values`` in place. Returns the normal equations there, and which spectra converged."""
    products = _normal_equations(energy, gain, data, values, free)
    damping, converged = np.full(len(data), 1e-3), np.zeros(len(data), bool)
    active = np.flatnonzero(np.isfinite(products).all(axis=(1, 2)))
    for _ in range(_MOST_STEPS):
        step = np.linalg.solve(_damped(products[active], damping[active]), products[active, :-1, -1:])[..., 0]
        length = abs(step).max(axis=1)
        done = length < _TOLERANCE_EV
        converged[active[done]] = True
        values[active[done], :free] += step[done]
        active, step, length = active[~done], step[~done], length[~done]
        if not active.size:
            break
        trial = values[active]
        trial[:, :free] += step * np.minimum(1, _LONGEST_STEP_KT * trial[:, 3] / length)[:, np.newaxis]
        trial[:, 2:] = np.maximum(trial[:, 2:], values[active, 2:] / 2)
        new = _normal_equations(energy, gain[active], data[active], trial, free)
        better = new[:, -1, -1] < products[active, -1, -1]
        values[active[better]], products[active[better]] = trial[better], new[better]
        damping[active] = np.maximum(damping[active] * np.where(better, 0.1, 10), 1e-6)
    return products, converged


def _fit(
    kt: float,
    plateau: float,
    free: int,
    energy: np.ndarray,
    flux: np.ndarray,
    sigma: np.ndarray | None,
    *start: np.ndarray,
) -> list[np.ndarray]:
    known = np.isfinite(flux) if sigma is None else np.isfinite(flux) & (sigma > 0)
    flux = np.where(known, flux, 0)
    weight = np.where(known, 1 / (flux.max(axis=1, keepdims=True) if sigma is None else sigma), 0)
    data, gain = flux * weight, weight * (plateau * PLANCK_PREFACTOR * energy**2).astype(np.float32)
    values = np.column_stack([*start, np.full(len(flux), kt)]).astype(float)
    products, converged = _minimise(energy.astype(np.float32), gain, data, values, free)
    dof = known.sum(axis=1) - free
    reduced_chi_square = products[:, -1, -1] / dof
    scale = reduced_chi_square if sigma is None else variance_scale(reduced_chi_square, dof)
    errors = np.zeros_like(values)
    errors[:, :free] = np.sqrt(np.einsum("nii->ni", np.linalg.inv(_damped(products, 1e-9))) * scale[:, None])
    misfit = np.sqrt(products[:, -1, -1] / np.vecdot(data, data))
    # Errors of several kT mean that the spectrum does not fix the edge.
    sound = converged & (dof > 0) & (errors[:, 0] < 4 * kt) & (errors[:, 1] < 2 * kt)
    sound &= (values[:, 0] < values[:, 1]) & (energy[0] < values[:, 1]) & (values[:, 1] < energy[-1])
    values[:, 3] /= BOLTZMANN_EV_K
    errors[:, 3] /= BOLTZMANN_EV_K
    return [np.where(sound, column, np.nan) for column in (*values.T, *errors.T, misfit)]
