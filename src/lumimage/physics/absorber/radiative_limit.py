"""The Shockley-Queisser and radiative limits of the voltage, under AM1.5G (Siebentritt et al. 2021).

Fluxes are photons/(s cm²), energies eV. The absorber emits from its front only.
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.radiometry import energy_from_wavelength, photons_from_watts
from lumimage.physics.constants import BOLTZMANN_EV_K, ELEMENTARY_CHARGE_C, PLANCK_PREFACTOR


@cache
def _solar_integral() -> tuple[np.ndarray, np.ndarray]:
    """Rising energies, and the ASTM G173 global flux above each."""
    from pvlib.spectrum import get_reference_spectra

    spectrum = get_reference_spectra()["global"]
    wavelength = spectrum.index.to_numpy(float)
    per_nm = photons_from_watts(spectrum.to_numpy(float) * 1e-4, wavelength)
    above = np.append(0.0, np.cumsum(np.diff(wavelength) * (per_nm[1:] + per_nm[:-1]) / 2))
    return energy_from_wavelength(wavelength)[::-1], above[::-1]


def solar_flux_above(gap_eV: ArrayLike) -> np.ndarray:
    """The AM1.5G photon flux (ASTM G173) above an energy, in 1/(s cm²).

    Examples
    --------
    >>> round(float(current_from_flux(solar_flux_above(1.34))), 1)
    35.0
    """
    return np.interp(np.asarray(gap_eV, dtype=float), *_solar_integral())


def current_from_flux(flux: ArrayLike) -> np.ndarray:
    """Convert photons/(s cm²) to mA/cm², at one electron per photon."""
    return np.asarray(flux, dtype=float) * ELEMENTARY_CHARGE_C * 1e3


def qfls_from_flux(flux: ArrayLike, gap_eV: ArrayLike, temperature_K: ArrayLike) -> np.ndarray:
    """The splitting in eV at which a step absorber emits ``flux``.

    This is ``q Voc_SQ + kT ln ERE`` (equation 7), in which the excitation cancels.

    Examples
    --------
    >>> round(float(qfls_from_flux(2.2e15, 1.34, 300)), 3)
    0.963
    """
    kt, gap = BOLTZMANN_EV_K * np.asarray(temperature_K), np.asarray(gap_eV, dtype=float)
    flux = np.asarray(flux, dtype=float)
    at_gap = PLANCK_PREFACTOR * kt * (gap**2 + 2 * gap * kt + 2 * kt**2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(flux > 0, gap + kt * np.log(flux / at_gap), np.nan)


def voc_sq(gap_eV: ArrayLike, temperature_K: ArrayLike, excitation: ArrayLike | None = None) -> np.ndarray:
    """The Shockley-Queisser voltage in V (equation 5).

    Parameters
    ----------
    gap_eV, temperature_K
        The gap and temperature of a step absorber that emits from its front only.
    excitation
        Absorbed photons/(s cm²); by default AM1.5G above the gap.

    Examples
    --------
    >>> round(float(voc_sq(1.34, 300)), 3)
    1.082
    """
    return qfls_from_flux(
        solar_flux_above(gap_eV) if excitation is None else excitation, gap_eV, temperature_K
    )


def solar_flux_per_channel(energy: ArrayLike) -> np.ndarray:
    """Return the AM1.5G photons/(s cm²) around each of the rising energies. The last takes all above it."""
    energy = np.asarray(energy, dtype=float)
    return -np.diff(solar_flux_above(np.append(energy[0], (energy[1:] + energy[:-1]) / 2)), append=0.0)


def absorbed_solar_flux(energy: ArrayLike, absorptance: ArrayLike) -> np.ndarray:
    """The AM1.5G photons/(s cm²) that an absorber takes up.

    Parameters
    ----------
    energy
        Rising, in eV.
    absorptance
        (..., band), from 0 to 1. The last value holds on to higher energies.

    Examples
    --------
    >>> round(float(absorbed_solar_flux([1.5, 1.6], [0.5, 0.5]) / solar_flux_above(1.5)), 3)
    0.5
    """
    return (np.asarray(absorptance) * solar_flux_per_channel(energy)).sum(axis=-1)


def voc_radiative(
    qfls: ArrayLike, emitted: ArrayLike, absorbed: ArrayLike, temperature_K: ArrayLike
) -> np.ndarray:
    """``QFLS + kT ln(absorbed / emitted)``: the voltage in V at which every absorbed photon is emitted again.

    Examples
    --------
    >>> round(float(voc_radiative(0.7, 2e15, 2e17, 300)), 3)
    0.819
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.asarray(absorbed, dtype=float) / np.asarray(emitted, dtype=float)
        return np.asarray(qfls) + BOLTZMANN_EV_K * np.asarray(temperature_K) * np.log(
            np.where(ratio > 0, ratio, np.nan)
        )
