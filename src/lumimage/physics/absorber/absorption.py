"""What the emission says about the absorption of a film (Siebentritt et al. 2021, J. Phys. Mater. 4, 042010).

A film that light crosses once has ``A = (1 - R)(1 - exp(-alpha d))``. See ``spectra`` for the conventions.
"""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.exponential_fit import fit_exponential
from lumimage.physics.absorber.spectra import first_below, over_spectra, smoothed, window
from lumimage.physics.constants import PLANCK_PREFACTOR, thermal_voltage

_URBACH_ABSORPTANCE = (1e-4, 0.03)  # The fit stays above stray light, and below the bend into the edge.
_URBACH_BEND = 0.006  # An edge that saturates overstates its Urbach energy by this share in that range.
_WORST_SLOPE = 0.25  # The Urbach energy must be four sigmas from 0.
_NEARLY_OPAQUE = 0.9  # Above this absorptance, 1 % of error in it is over 4 % in alpha.
_THINNEST = 0.3
"""Below this ``alpha d``, the slope of the absorptance no longer tells how small it is."""


def absorption_coefficient(
    absorptance: ArrayLike, thickness_um: float, reflectance: float = 0.0
) -> np.ndarray:
    """``alpha = -ln(1 - A / (1 - R)) / d``, in 1/cm.

    Parameters
    ----------
    absorptance
        From 0 to 1. Where the film takes over 90 % of the light that enters it, the result is NaN.
    thickness_um
        The film's thickness.
    reflectance
        The reflectance of its front, from 0 to 1.

    Examples
    --------
    >>> absorption_coefficient([0.0008, 0.4, 0.8], 2.0, 0.2).round().tolist()
    [5.0, 3466.0, nan]
    """
    taken = np.asarray(absorptance, float) / (1 - reflectance)
    return -np.log1p(-np.where(taken < _NEARLY_OPAQUE, taken, np.nan)) / (thickness_um * 1e-4)


def urbach_from_coefficient(energy: ArrayLike, alpha: ArrayLike, noise: ArrayLike) -> tuple[float, float]:
    """The Urbach energy of ``alpha ~ exp(E / Eu)`` and its error, in eV; NaN with fewer than four clear values.

    Parameters
    ----------
    energy
        In eV, below the edge.
    alpha, noise
        The absorption coefficient in any unit, and its noise as a share of it.

    Examples
    --------
    >>> energy = np.linspace(1.0, 1.1, 20)
    >>> round(urbach_from_coefficient(energy, np.exp(energy / 0.015), np.full(20, 0.01))[0], 4)
    0.015
    """
    energy, alpha, noise = (np.asarray(one, float) for one in (energy, alpha, noise))
    # Fainter values were kept only where their noise was positive.
    clear = (noise < 0.15) & (alpha > 0)
    if clear.sum() < 4:
        return np.nan, np.nan
    weights = 1 / np.hypot(noise[clear], 0.01)
    (slope, _), covariance = np.polyfit(
        energy[clear] - energy[clear][0], np.log(alpha[clear]), 1, w=weights, cov=True
    )
    return (float(1 / slope), float(np.sqrt(covariance[0, 0]) / slope**2)) if slope > 0 else (np.nan, np.nan)


def film_deficit(slope: float, above_gap: float, temperature_K: float) -> float:
    """How far the tail fit of a direct-gap film reads low, in eV, judged by how its absorptance still rises.

    With ``alpha`` as the root of ``E - Eg`` and ``x = alpha d``, the slope of ``ln A`` is
    ``x / (exp(x) - 1) / (2 (E - Eg))``. That gives ``x``, and the deficit is ``-kT ln(1 - exp(-x))``.

    Parameters
    ----------
    slope
        The slope of ``ln A`` against energy, in 1/eV.
    above_gap
        ``E - Eg`` in eV, where the slope was taken.
    temperature_K
        The sample's temperature.

    Examples
    --------
    >>> round(film_deficit(2.91, 0.1, 300), 4)  # alpha d = 1
    0.0119
    """
    depth = np.geomspace(30, _THINNEST, 200)
    x = np.interp(2 * above_gap * slope, depth / np.expm1(depth), depth)
    return float(-thermal_voltage(temperature_K) * np.log1p(-np.exp(-x)))


def fit_urbach(
    energy: ArrayLike,
    flux: ArrayLike,
    temperature_K: float,
    sigma: ArrayLike | None,
    qfls: ArrayLike,
    peak: ArrayLike,
    valley: ArrayLike = np.nan,
) -> tuple[np.ndarray, np.ndarray]:
    """The Urbach energy and its error in eV: the exponential slope of ``A(E)`` (Siebentritt et al., section 3).

    The fit spans absorptances from 3 % down to 1e-4, or to where the flux is lost in its noise.

    Parameters
    ----------
    energy, flux, temperature_K, sigma
        These are the same as for ``fit_tail``.
    qfls, peak
        In eV, one for each spectrum.
    valley
        In eV, where a band below the edge ends. The fit stops at ten times the absorptance there.

    Examples
    --------
    >>> from lumimage.physics.absorber.planck import planck_flux
    >>> energy = np.linspace(0.9, 1.5, 200)
    >>> flux = planck_flux(energy, 0.72, 300, 1 / (1 + np.exp((1.15 - energy) / 0.012)))
    >>> round(float(fit_urbach(energy, flux, 300, None, 0.72, 1.15)[0]), 3)
    0.012
    """
    urbach, error = over_spectra(partial(_urbach, temperature_K), energy, flux, sigma, qfls, peak, valley)
    return urbach, error


def _urbach(
    temperature_K: float,
    energy: np.ndarray,
    flux: np.ndarray,
    sigma: np.ndarray | None,
    qfls: np.ndarray,
    peak: np.ndarray,
    valley: np.ndarray,
) -> list[np.ndarray]:
    kt = thermal_voltage(temperature_K)
    emissivity = PLANCK_PREFACTOR * energy**2
    smooth, size = smoothed(energy, flux, kt / 2)
    above = (energy / kt).astype(np.float32) - (qfls / kt).astype(np.float32)[:, np.newaxis]
    absorptance = smooth / emissivity.astype(np.float32) * np.expm1(above)
    lowest, highest = _URBACH_ABSORPTANCE
    last = first_below(absorptance < highest, np.searchsorted(energy, peak))
    beside = absorptance[np.arange(len(flux)), np.minimum(np.searchsorted(energy, valley), energy.size - 1)]
    lost = absorptance < np.fmax(np.where(np.isnan(valley), 0, 10 * beside), lowest)[:, np.newaxis]
    if sigma is not None:
        lost |= smooth < sigma * (2 / size**0.5)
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
