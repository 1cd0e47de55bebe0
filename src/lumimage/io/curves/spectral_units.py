"""Spectral axes to nanometres, and calibrated values to photons."""

import re
from pathlib import Path

import numpy as np

from lumimage.io.units import conversion, repaired
from lumimage.model.source import Source
from lumimage.physics.absorber.radiometry import (
    energy_from_wavelength,
    per_eV_from_per_nm,
    photons_from_watts,
)
from lumimage.settings import Settings

SURELY_NM = 50.0
"""An axis above this value is not in µm or eV, since no luminescence lies there."""
LIGHT_UNIT = re.compile(r"(?i:photon|watt|\bph\b)|(?<![A-Za-z])[mµμunpk]?W(?![a-z]{3})|(?i:\b[mµμunp]?w\b)")
_PLAUSIBLE_NM = (SURELY_NM, 100_000.0)
_NM_PER_CM = 1e7
_ANY_LASER_NM = 532.0  # A common laser stands in, only to test whether a Raman axis is plausible.
_POWER = re.compile(r"^\W*(?:[pnuµμmk]|milli|micro|nano)?(?:w|j)", re.IGNORECASE)


def nanometres(axis: np.ndarray, unit: str, laser_nm: float | None = None) -> np.ndarray:
    """Convert an axis to nm from "nm", "um", "eV", "wavenumber" in 1/cm, or "raman" (the Stokes shift in 1/cm).

    >>> nanometres(np.array([0.0, 10_000.0]), "raman", 500.0).tolist()
    [500.0, 1000.0]
    """
    axis = np.asarray(axis, dtype=float)
    with np.errstate(divide="ignore", over="ignore"):
        if unit in ("raman", "wavenumber"):
            return _NM_PER_CM / (_NM_PER_CM / (laser_nm or np.nan) - axis if unit == "raman" else axis)
        return energy_from_wavelength(axis) if unit == "eV" else axis * (1e3 if unit == "um" else 1.0)


def is_light(wavelength_nm: np.ndarray) -> bool:
    """Say whether a sample can emit at all these wavelengths."""
    return bool(_PLAUSIBLE_NM[0] < wavelength_nm.min() <= wavelength_nm.max() < _PLAUSIBLE_NM[1])


def stated_axis_unit(source: Source, settings: Settings) -> str | None:
    """Return the unit that ``spectral.axis`` sets, or the file's own if that setting gives implausible wavelengths."""
    chosen, own = settings.spectral.axis, source.axis_unit
    if not chosen or source.axis is None or own in (None, "1/cm"):
        return chosen or own
    stored = settings.calibration.file and source.path == Path(settings.calibration.file)
    fits = is_light(nanometres(source.axis, chosen, settings.spectral.laser_wavelength_nm or _ANY_LASER_NM))
    # Energies of 1 to 4 eV also pass for small Raman shifts.
    return chosen if fits and not stored and (chosen != "raman" or np.ptp(source.axis) > SURELY_NM) else own


def to_photons_per_nm(wavelength_nm: np.ndarray, is_power: bool, is_per_eV: bool) -> np.ndarray:
    """Give the factor to photons per second and nm, from watts or photons per second, per nm or per eV."""
    factor = photons_from_watts(1.0, wavelength_nm) if is_power else np.ones(len(wavelength_nm))
    return factor / per_eV_from_per_nm(1.0, wavelength_nm) if is_per_eV else factor


def flux_factor(unit: str, wavelength_nm: np.ndarray, any_area: bool = False) -> np.ndarray | None:
    """Give the factor from ``unit`` to photons/(s cm² nm) into the hemisphere, or None for another quantity.

    ``any_area`` also takes units with no area, for spectra whose scale does not matter.
    """
    # W/(cm² eV) has the dimension of a plain photon flux, so the dimension alone cannot tell them apart.
    is_power = bool(_POWER.match(repaired(unit)))
    for area in ("cm2", "")[: 1 + any_area]:
        for band in ("nm", "eV"):
            for angle, hemisphere in (("", 1.0), ("sr", np.pi)):
                below = " ".join(filter(None, ["" if is_power else "s", area, band, angle]))
                if found := conversion(unit, f"{'W' if is_power else 'photons'}/({below})"):
                    return found[0] * hemisphere * to_photons_per_nm(wavelength_nm, is_power, band == "eV")
    return None
