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
    """The AM1.5G photon flux above an energy."""
    return np.interp(np.asarray(gap_eV, dtype=float), *_solar_integral())


def current_from_flux(flux: ArrayLike) -> np.ndarray:
    """mA/cm² at one electron per photon."""
    return np.asarray(flux, dtype=float) * ELEMENTARY_CHARGE_C * 1e3


def qfls_from_flux(flux: ArrayLike, gap_eV: ArrayLike, temperature_K: ArrayLike) -> np.ndarray:
    """The splitting at which a step absorber emits ``flux``.

    This is ``q Voc_SQ + kT ln ERE``, in which the excitation cancels.
    """
    kt, gap = BOLTZMANN_EV_K * np.asarray(temperature_K), np.asarray(gap_eV, dtype=float)
    flux = np.asarray(flux, dtype=float)
    at_gap = PLANCK_PREFACTOR * kt * (gap**2 + 2 * gap * kt + 2 * kt**2)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(flux > 0, gap + kt * np.log(flux / at_gap), np.nan)


def voc_sq(gap_eV: ArrayLike, temperature_K: ArrayLike, excitation: ArrayLike | None = None) -> np.ndarray:
    """The Shockley-Queisser voltage in V, at one sun unless an absorbed flux is given."""
    return qfls_from_flux(
        solar_flux_above(gap_eV) if excitation is None else excitation, gap_eV, temperature_K
    )


def absorbed_solar_flux(energy: ArrayLike, absorptance: ArrayLike) -> np.ndarray:
    """The AM1.5G flux that (..., band) absorptances take up. The last value holds on above ``energy``."""
    energy = np.asarray(energy, dtype=float)
    edges = np.concatenate([energy[:1], (energy[1:] + energy[:-1]) / 2])
    per_band = -np.diff(solar_flux_above(edges), append=0.0)
    return (np.asarray(absorptance) * per_band).sum(axis=-1)


def voc_radiative(
    qfls: ArrayLike, emitted: ArrayLike, absorbed: ArrayLike, temperature_K: ArrayLike
) -> np.ndarray:
    """The voltage in V at which the absorber would emit every photon that it takes up."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.asarray(absorbed, dtype=float) / np.asarray(emitted, dtype=float)
        return np.asarray(qfls) + BOLTZMANN_EV_K * np.asarray(temperature_K) * np.log(
            np.where(ratio > 0, ratio, np.nan)
        )
