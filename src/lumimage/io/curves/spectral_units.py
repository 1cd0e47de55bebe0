"""Spectral axes to nanometres, and calibrated values to photons."""

import re

import numpy as np

from lumimage.io.units import conversion
from lumimage.physics.absorber.radiometry import (
    energy_from_wavelength,
    per_eV_from_per_nm,
    photons_from_watts,
)

SURELY_NM = 50.0
"""No luminescence lies at so many µm or eV."""
_POWER = re.compile(r"^\W*(?:[pnuµμmk]|milli|micro|nano)?(?:w|j)", re.IGNORECASE)


def nanometres(axis: np.ndarray, unit: str) -> np.ndarray:
    """From "nm", "um" or "eV"."""
    axis = np.asarray(axis, dtype=float)
    return energy_from_wavelength(axis) if unit == "eV" else axis * (1e3 if unit == "um" else 1.0)


def to_photons_per_nm(wavelength_nm: np.ndarray, is_power: bool, is_per_eV: bool) -> np.ndarray:
    """The factor from watts or photons per second, per nm or per eV."""
    factor = photons_from_watts(1.0, wavelength_nm) if is_power else np.ones(len(wavelength_nm))
    return factor / per_eV_from_per_nm(1.0, wavelength_nm) if is_per_eV else factor


def flux_factor(unit: str, wavelength_nm: np.ndarray, any_area: bool = False) -> np.ndarray | None:
    """What turns values in ``unit`` into photons/(s cm² nm) into the hemisphere; None for another quantity.

    ``any_area`` also takes units with no area, for spectra whose scale does not matter.
    """
    # W/(cm² eV) has the dimension of a plain photon flux, so the dimension alone cannot tell them apart.
    is_power = bool(_POWER.match(unit))
    for area in ("cm2", "")[: 1 + any_area]:
        for band in ("nm", "eV"):
            for angle, hemisphere in (("", 1.0), ("sr", np.pi)):
                below = " ".join(filter(None, ["" if is_power else "s", area, band, angle]))
                if found := conversion(unit, f"{'W' if is_power else 'photons'}/({below})"):
                    return found[0] * hemisphere * to_photons_per_nm(wavelength_nm, is_power, band == "eV")
    return None
