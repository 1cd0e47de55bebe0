"""The generalised Planck law and the fit to its tail (Siebentritt et al. 2021, J. Phys. Mater. 4, 042010).

    flux(E) = A(E) P E² / (exp((E - QFLS) / kT) - 1)        in photons/(s cm² eV)

See ``spectra`` for the conventions.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.bands import Edge, find_edge
from lumimage.physics.absorber.exponential_fit import fit_exponential
from lumimage.physics.absorber.spectra import first_above, over_spectra, window
from lumimage.physics.constants import BOLTZMANN_EV_K, PLANCK_PREFACTOR, thermal_voltage

# 2.3 half widths above the peak, the flux is down to a tenth, and usual edges absorb over 95 %.
_START_HALF_WIDTHS, _START_KT, _SETTLED_KT = 2.3, 2.0, (1.5, 3.0)
_NARROWEST_KT, _WIDEST_KT = 1.5, 4.0  # Beyond 4 kT lies under 2 % of the tail, and more of any background.
_FAR_BELOW_KT = 1.5  # A fit this far under the bound would need an absorptance of 4.5.
_WORST_LEVEL, _WORST_SLOPE = 1 / 3, 0.25  # The level must be three sigmas from 0, and the slope four.


class TailFit(NamedTuple):
    qfls: np.ndarray
    qfls_sigma: np.ndarray
    temperature: np.ndarray
    temperature_sigma: np.ndarray


def planck_flux(
    energy: ArrayLike, qfls: ArrayLike, temperature_K: ArrayLike, absorptance: ArrayLike = 1.0
) -> np.ndarray:
    """Photons/(s cm² eV) into the hemisphere: equation 4 of Siebentritt et al., with the Bose term.

    Parameters
    ----------
    energy, qfls
        In eV. The flux is NaN at and below the splitting. All arguments broadcast.
    temperature_K
        The sample's temperature.
    absorptance
        From 0 to 1.

    Examples
    --------
    >>> f"{planck_flux(1.2, 0.7, 300):.2e}"
    '5.67e+14'
    """
    energy = np.asarray(energy, dtype=float)
    with np.errstate(all="ignore"):
        above = np.expm1(
            (energy - np.asarray(qfls, dtype=float)) / (BOLTZMANN_EV_K * np.asarray(temperature_K))
        )
        return np.asarray(absorptance) * PLANCK_PREFACTOR * energy**2 / np.where(above > 0, above, np.nan)


def absorptance_from_flux(
    energy: ArrayLike, flux: ArrayLike, qfls: ArrayLike, temperature_K: ArrayLike
) -> np.ndarray:
    """``A(E)``: the measured flux over that of a black body with the same splitting.

    Parameters
    ----------
    energy
        In eV, one for each band.
    flux
        (..., band) photons/(s cm² eV).
    qfls, temperature_K
        In eV and K, one for each spectrum.

    Examples
    --------
    >>> absorptance_from_flux([1.2], [2.835e14], 0.7, 300).round(2).tolist()
    [0.5]
    """
    black = planck_flux(energy, np.expand_dims(qfls, -1), np.expand_dims(temperature_K, -1))
    with np.errstate(all="ignore"):
        return np.asarray(flux) / black


def tail_window(
    energy: ArrayLike,
    flux: ArrayLike,
    sigma: ArrayLike | None,
    temperature_K: float,
    edge: Edge,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the energies in each spectrum between which the absorptance is level and the flux over two sigmas.

    Both ends follow from the peak and the noise, not from the values between them, which would bias the fit.
    """
    kernel = partial(_tail_window, thermal_voltage(temperature_K))
    known = edge.energy, edge.upper_half, edge.height, edge.settled
    start, end = over_spectra(kernel, energy, flux, sigma, *known)
    return start, end


def _tail_window(
    kt: float,
    energy: np.ndarray,
    flux: np.ndarray,
    sigma: np.ndarray | None,
    peak: np.ndarray,
    half: np.ndarray,
    height: np.ndarray,
    settled: np.ndarray,
) -> list[np.ndarray]:
    start = peak + np.maximum(_START_HALF_WIDTHS * (half - peak), _START_KT * kt)
    held = np.fmin(np.fmax(start, settled + _SETTLED_KT[0] * kt), settled + _SETTLED_KT[1] * kt)
    start = np.where(np.isnan(half), np.nan, held)
    first, end = np.searchsorted(energy, start), start + _WIDEST_KT * kt
    if sigma is not None:
        # The tail is expected to fall from half the peak's height as exp(-E/kT), and is lost at two sigmas.
        level = (half / kt + np.log(height / 4, dtype=float)).astype(np.float32)[:, np.newaxis]
        faint = np.exp(level - (energy / kt).astype(np.float32)) < sigma
        lost = np.append(energy, np.inf)[first_above(faint, first)]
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
    """The splitting from the high-energy tail of each spectrum (Siebentritt et al., section 2).

    Parameters
    ----------
    energy
        In eV, one for each band.
    flux, sigma
        (..., band) photons/(s cm² eV) with no baseline, and their noise.
    temperature_K
        The sample's temperature; with ``free_temperature``, where the fit starts.
    fit_range
        Two energies in eV, for all spectra or for each. By default the window lies above the highest edge, and a
        fit at a fixed temperature is held at or above the bound that an absorptance of 1 sets.
    absorptance
        A number, or one value for each band.

    Returns
    -------
    TailFit
        In eV and K; NaN where the tail is lost in the noise.

    Examples
    --------
    >>> energy = np.linspace(1.0, 1.5, 200)
    >>> flux = planck_flux(energy, 0.72, 300, 1 / (1 + np.exp((1.15 - energy) / 0.012)))
    >>> round(float(fit_tail(energy, flux, 300).qfls), 3)
    0.72
    """
    energy, bound = np.asarray(energy, dtype=float), None
    if fit_range is None:
        edge = find_edge(energy, flux, sigma, temperature_K)
        fit_range, bound = tail_window(energy, flux, sigma, temperature_K, edge), edge.bound
    (start, end), order = fit_range, np.argsort(energy)
    emissivity = (np.asarray(absorptance, dtype=float) * PLANCK_PREFACTOR * energy**2)[order]
    emissivity[~(emissivity > 0)] = np.nan
    first = np.searchsorted(energy[order], start)
    stop = np.where(np.isnan(end), first, np.searchsorted(energy[order], end, side="right"))
    # A window that all spectra share is cut out once, which is faster.
    bands, ends = (
        (slice(first, stop), ()) if first.ndim == 0 and stop > first else (slice(None), (first, stop))
    )
    kernel = partial(_tail, thermal_voltage(temperature_K), free_temperature, emissivity[bands])
    fit = TailFit(*over_spectra(kernel, energy, flux, sigma, *ends, bands=bands))
    return fit if free_temperature or bound is None else held_at_bound(fit, bound)


def held_at_bound(fit: TailFit, bound: np.ndarray) -> TailFit:
    """Raise the QFLS to ``Edge.bound``. A fit far below that has met no thermal tail, and becomes NaN."""
    short = np.nan_to_num(bound) - fit.qfls
    lost = short > _FAR_BELOW_KT * BOLTZMANN_EV_K * fit.temperature
    return TailFit(*(np.where(lost, np.nan, one) for one in (fit.qfls + np.maximum(short, 0), *fit[1:])))


def _tail(
    kt: float,
    free: bool,
    emissivity: np.ndarray,
    energy: np.ndarray,
    flux: np.ndarray,
    sigma: np.ndarray | None,
    first: np.ndarray | None = None,
    stop: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Fit the photon occupation n as n / (1 + n), which is exactly ``exp((QFLS - E) / kT)``."""
    part, known = window(flux, sigma, first, stop), np.isfinite(emissivity)
    scale = np.where(known, 1 / emissivity, 0).astype(np.float32)[part.bands]
    used = part.used if known.all() else part.used & known[part.bands]
    occupation = np.multiply(part.flux, scale, out=part.flux)
    if occupation.max() > 1e-7:  # Below that, float32 cannot tell 1 + n from 1.
        occupation, scale = occupation / (1 + occupation), scale / (1 + occupation) ** 2
    origin = energy[part.bands[0]]
    x = (energy[part.bands] - origin).astype(np.float32)
    fit = fit_exponential(
        x, occupation, None if part.sigma is None else part.sigma * scale, used, 1 / kt, free
    )
    fitted_kt = 1 / fit.decay
    depth = fit.log_amplitude * fitted_kt
    lever = fit.centre - depth  # The QFLS is found by extrapolating this far down from the centre.
    variance = fit.level_variance + 2 * lever * fit.covariance + lever**2 * fit.decay_variance
    slope_error = np.sqrt(fit.decay_variance) * fitted_kt
    # Judged against its own slope alone, a tail that noise has made steep would pass as a precise one.
    sure_slope = slope_error * np.maximum(1, kt * fit.decay) < _WORST_SLOPE
    sound = (fit.decay > 0) & (fit.level_variance < _WORST_LEVEL**2) & sure_slope & (depth < 0)
    temperature = fitted_kt / BOLTZMANN_EV_K
    values = (origin + depth, fitted_kt * np.sqrt(variance), temperature, temperature * slope_error)
    return [np.where(sound, value, np.nan) for value in values]
