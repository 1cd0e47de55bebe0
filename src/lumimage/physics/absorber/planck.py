"""The generalised Planck law and fits to its two tails (Siebentritt et al. 2021, J. Phys. Mater. 4, 042010).

    flux(E) = A(E) P E² / (exp((E - QFLS) / kT) - 1)        in photons/(s cm² eV)

See ``spectra`` for the conventions.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.exponential_fit import Exponential, fit_exponential
from lumimage.physics.absorber.peak import Peak, find_peak
from lumimage.physics.absorber.spectra import Window, first_above, first_below, over_spectra, smoothed, window
from lumimage.physics.constants import BOLTZMANN_EV_K, PLANCK_PREFACTOR, thermal_voltage

# 2.3 half widths above the peak, the flux is down to a tenth, and usual edges absorb over 95 %.
_START_HALF_WIDTHS, _START_KT = 2.3, 2.0
_NARROWEST_KT, _WIDEST_KT = 1.5, 4.0
_URBACH_ABSORPTANCE = (1e-4, 0.03)
_URBACH_BEND = 0.006
"""The share by which an edge that saturates overstates its Urbach energy in that range."""
_WORST_LEVEL, _WORST_SLOPE = 1 / 3, 0.25
"""Relative errors beyond which a fit has no honest value."""


class TailFit(NamedTuple):
    qfls: np.ndarray
    qfls_sigma: np.ndarray
    temperature: np.ndarray
    temperature_sigma: np.ndarray


def planck_flux(
    energy: ArrayLike, qfls: ArrayLike, temperature_K: ArrayLike, absorptance: ArrayLike = 1.0
) -> np.ndarray:
    """Photons/(s cm² eV) into the hemisphere. The arguments broadcast. NaN at and below the splitting."""
    energy = np.asarray(energy, dtype=float)
    with np.errstate(all="ignore"):
        above = np.expm1(
            (energy - np.asarray(qfls, dtype=float)) / (BOLTZMANN_EV_K * np.asarray(temperature_K))
        )
        return np.asarray(absorptance) * PLANCK_PREFACTOR * energy**2 / np.where(above > 0, above, np.nan)


def absorptance_from_flux(
    energy: ArrayLike, flux: ArrayLike, qfls: ArrayLike, temperature_K: ArrayLike
) -> np.ndarray:
    """``A(E)`` of (..., band) spectra with one splitting each."""
    black = planck_flux(energy, np.expand_dims(qfls, -1), np.expand_dims(temperature_K, -1))
    with np.errstate(all="ignore"):
        return np.asarray(flux) / black


def tail_window(
    energy: ArrayLike,
    flux: ArrayLike,
    sigma: ArrayLike | None,
    temperature_K: float,
    peak: Peak | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """For each spectrum, the energies between which the absorptance has settled and the signal beats the noise.

    Both ends follow from the peak and the noise, not from the values between them, which would bias the fit.
    """
    peak = peak or find_peak(energy, flux, sigma, temperature_K)
    kernel = partial(_tail_window, thermal_voltage(temperature_K))
    start, end = over_spectra(kernel, energy, flux, sigma, peak.energy, peak.upper_half, peak.height)
    return start, end


def _tail_window(
    kt: float,
    energy: np.ndarray,
    flux: np.ndarray,
    sigma: np.ndarray | None,
    peak: np.ndarray,
    half: np.ndarray,
    height: np.ndarray,
) -> list[np.ndarray]:
    start = peak + np.maximum(_START_HALF_WIDTHS * (half - peak), _START_KT * kt)
    first, end = np.searchsorted(energy, start), start + _WIDEST_KT * kt
    if sigma is not None:
        expected = np.exp((half[:, np.newaxis] - energy).astype(np.float32) / kt) * height[:, np.newaxis] / 2
        lost = np.append(energy, np.inf)[first_above(expected < 2 * sigma, first)]
        end = np.clip(lost, start + _NARROWEST_KT * kt, end)
    three_bands = energy[np.minimum(first + 2, energy.size - 1)]
    return [start, np.maximum(end, three_bands)]


def fit_tail(
    energy: ArrayLike,
    flux: ArrayLike,
    temperature_K: float,
    sigma: ArrayLike | None = None,
    *,
    fit_range: tuple[ArrayLike, ArrayLike] | None = None,
    absorptance: ArrayLike = 1.0,
    free_temperature: bool = False,
) -> TailFit:
    """The splitting in eV from the high-energy tail of each spectrum.

    ``fit_range`` is two energies, for all spectra or for each; by default it is ``tail_window``.
    ``absorptance`` is a number or one value per band.
    """
    energy = np.asarray(energy, dtype=float)
    start, end = fit_range or tail_window(energy, flux, sigma, temperature_K)
    order = np.argsort(energy)
    emissivity = (np.asarray(absorptance, dtype=float) * PLANCK_PREFACTOR * energy**2)[order]
    emissivity[~(emissivity > 0)] = np.nan
    kernel = partial(_tail, thermal_voltage(temperature_K), free_temperature)
    first, stop = _bands_between(energy[order], start, end)
    if np.ndim(first) == 0 and stop > first:
        bands = slice(first, stop)
        return TailFit(*over_spectra(partial(kernel, emissivity[bands]), energy, flux, sigma, bands=bands))
    return TailFit(*over_spectra(partial(kernel, emissivity), energy, flux, sigma, first, stop))


def _bands_between(energy: np.ndarray, start: ArrayLike, end: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    first = np.searchsorted(energy, start)
    return first, np.where(np.isnan(end), first, np.searchsorted(energy, end, side="right"))


def _tail(
    kt: float,
    free: bool,
    emissivity: np.ndarray,
    energy: np.ndarray,
    flux: np.ndarray,
    sigma: np.ndarray | None,
    *bands: np.ndarray,
) -> list[np.ndarray]:
    part = window(flux, sigma, *bands)
    fit, origin = _fit_occupation(energy, part, emissivity, 1 / kt, free)
    fitted_kt = 1 / fit.decay
    depth = fit.log_amplitude * fitted_kt
    lever = fit.centre - depth
    variance = fit.level_variance + 2 * lever * fit.covariance + lever**2 * fit.decay_variance
    slope_error = np.sqrt(fit.decay_variance) * fitted_kt
    # Judged against its own slope alone, a tail that noise has made steep would pass as a precise one.
    sure_slope = slope_error * np.maximum(1, kt * fit.decay) < _WORST_SLOPE
    sound = (fit.decay > 0) & (fit.level_variance < _WORST_LEVEL**2) & sure_slope & (depth < 0)
    temperature = fitted_kt / BOLTZMANN_EV_K
    values = (origin + depth, fitted_kt * np.sqrt(variance), temperature, temperature * slope_error)
    return [np.where(sound, value, np.nan) for value in values]


def _fit_occupation(
    energy: np.ndarray, part: Window, emissivity: np.ndarray, decay: float, free: bool
) -> tuple[Exponential, np.ndarray]:
    """Fit the photon occupation n as n / (1 + n), which is exactly ``exp((QFLS - E) / kT)``."""
    known = np.isfinite(emissivity)
    scale = np.where(known, 1 / emissivity, 0).astype(np.float32)[part.bands]
    used = part.used if known.all() else part.used & known[part.bands]
    occupation = np.multiply(part.flux, scale, out=part.flux)
    if occupation.max() > 1e-7:  # below that, float32 cannot tell 1 + n from 1
        occupation /= 1 + occupation
    origin = energy[part.bands[0]]
    x = (energy[part.bands] - origin).astype(np.float32)
    errors = None if part.sigma is None else part.sigma * scale
    return fit_exponential(x, occupation, errors, used, decay, free), origin


def fit_urbach(
    energy: ArrayLike,
    flux: ArrayLike,
    temperature_K: float,
    sigma: ArrayLike | None,
    qfls: ArrayLike,
    peak: ArrayLike,
) -> tuple[np.ndarray, np.ndarray]:
    """The Urbach energy and its error in eV: the exponential slope of ``A(E)`` below the peak.

    The fit spans absorptances from 3 % down to 1e-4, or to where the flux is lost in its noise.
    """
    urbach, error = over_spectra(partial(_urbach, temperature_K), energy, flux, sigma, qfls, peak)
    return urbach, error


def _urbach(
    temperature_K: float,
    energy: np.ndarray,
    flux: np.ndarray,
    sigma: np.ndarray | None,
    qfls: np.ndarray,
    peak: np.ndarray,
) -> list[np.ndarray]:
    kt = thermal_voltage(temperature_K)
    emissivity = PLANCK_PREFACTOR * energy**2
    smooth, size = smoothed(energy, flux, kt / 2)
    above = ((energy - qfls[:, np.newaxis]) / kt).astype(np.float32)
    absorptance = smooth / emissivity.astype(np.float32) * np.expm1(above)
    lowest, highest = _URBACH_ABSORPTANCE
    last = first_below(absorptance < highest, np.searchsorted(energy, peak))
    lost = absorptance < lowest
    if sigma is not None:
        lost |= smooth < 2 * sigma / np.sqrt(size)
    part = window(flux, sigma, first_below(lost, last) + 1, last + 1)
    # Without the Bose term the occupation is A(E) exp(-E / kT), up to a constant.
    scale = (-np.expm1((qfls - energy[part.bands]) / kt) / emissivity[part.bands]).astype(np.float32)
    x = (energy[part.bands] - energy[part.bands[0]]).astype(np.float32)
    errors = None if part.sigma is None else part.sigma * scale
    fit = fit_exponential(x, part.flux * scale, errors, part.used, 0.0, True)
    urbach = 1 / (1 / kt - fit.decay)
    error = np.hypot(np.sqrt(fit.decay_variance) * urbach, _URBACH_BEND) * urbach
    sound = (part.used.sum(axis=0) >= 4) & (urbach > 0) & (error < _WORST_SLOPE * urbach)
    return [np.where(sound, value, np.nan) for value in (urbach, error)]
