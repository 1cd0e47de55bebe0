"""Wavelength and energy, watts and photons, lamps and lasers (Siebentritt et al. 2021)."""

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.constants import ELEMENTARY_CHARGE_C, HC_EV_NM, PLANCK_PREFACTOR, thermal_voltage
from lumimage.physics.images import fill_nearest

_EVEN_LIGHT = 0.7  # Light counts as even if 95 % of the pixels get this share of the brightest.
_FEWEST_FOR_FIT = 12  # With fewer pixels, their mean is safer than a paraboloid.
_SPOT_CENTRE = 0.95  # Pixels above this share of the brightest make up the centre of a spot.


def energy_from_wavelength(wavelength_nm: ArrayLike) -> np.ndarray:
    """Photon energy in eV. The same function turns eV into nm."""
    return HC_EV_NM / np.asarray(wavelength_nm, dtype=float)


def per_eV_from_per_nm(density: ArrayLike, wavelength_nm: ArrayLike) -> np.ndarray:
    """Convert a spectral density, or its error, from per nm to per eV with the Jacobian ``nm² / hc``.

    Examples
    --------
    >>> round(float(per_eV_from_per_nm(1.0, 1000)), 1)
    806.6
    """
    return np.asarray(density) * np.asarray(wavelength_nm, dtype=float) ** 2 / HC_EV_NM


def photons_from_watts(watts: ArrayLike, wavelength_nm: ArrayLike) -> np.ndarray:
    """Convert a power to photons per second, by dividing it by ``hc / wavelength``.

    Examples
    --------
    >>> f"{photons_from_watts(1e-3, 532):.3g}"
    '2.68e+15'
    """
    return np.asarray(watts) / (energy_from_wavelength(wavelength_nm) * ELEMENTARY_CHARGE_C)


def black_body_flux(wavelength_nm: ArrayLike, temperature_K: float) -> np.ndarray:
    """Photons/(s cm² nm) that a black body sends into the hemisphere, by Planck's law.

    Examples
    --------
    >>> f"{black_body_flux(1000, 3000):.3g}"
    '1.57e+18'
    """
    energy = energy_from_wavelength(wavelength_nm)
    with np.errstate(over="ignore"):
        return PLANCK_PREFACTOR * energy**4 / HC_EV_NM / np.expm1(energy / thermal_voltage(temperature_K))


def band_widths(axis: ArrayLike) -> np.ndarray:
    """The stretch of the axis that each band stands for, so that ``density @ widths`` is the integral."""
    return abs(np.gradient(np.asarray(axis, dtype=float)))


def spot_level(image: ArrayLike, is_spot: bool = False) -> tuple[float, bool]:
    """The brightness of a beam's picture, and whether the beam fills the picture evenly.

    That is the median of an even picture, and else the level at the centre of the spot. With ``is_spot``, it
    is the latter however wide the spot.
    """
    from scipy import ndimage

    image = np.atleast_2d(np.asarray(image, dtype=float))
    known = np.isfinite(image)
    if not known.any():
        return np.nan, False
    smooth = ndimage.median_filter(fill_nearest(image), 3) if min(image.shape) > 8 else fill_nearest(image)
    # Enough smoothing to even out speckle, and little against the size of the spot.
    lit_pixels = np.count_nonzero(smooth > 0.5 * smooth.max())
    smooth = ndimage.uniform_filter(smooth, 1 + 2 * int(np.sqrt(lit_pixels) / 16))
    if not is_spot and np.percentile(smooth, 5) >= _EVEN_LIGHT * smooth.max():
        return float(np.median(image[known])), True
    centre = known & (smooth >= _SPOT_CENTRE * smooth.max())
    return _paraboloid_top(image, centre) if centre.any() else float(smooth.max()), False


def _paraboloid_top(image: np.ndarray, centre: np.ndarray) -> float:
    """The top of a paraboloid through those pixels. Their mean is 2.5 % below the top of a Gaussian beam."""
    places, values = np.argwhere(centre), image[centre]
    squares = np.square(places - places.mean(axis=0)).sum(axis=1)
    if values.size < _FEWEST_FOR_FIT or not np.ptp(squares):
        return float(values.mean())
    top = np.polynomial.polynomial.polyfit(squares, values, 1)[0]
    return float(np.clip(top, values.mean(), values.mean() / _SPOT_CENTRE))


def laser_flux_from_power(
    power_W: float, wavelength_nm: float, profile: ArrayLike, pixel_size_um: float
) -> float:
    """Photons/(s cm²) at the centre of a beam (Siebentritt et al., section 2).

    Parameters
    ----------
    power_W, wavelength_nm
        The whole beam's power, and its wavelength.
    profile
        A (y, x) picture of all of it, with no background.
    pixel_size_um
        The width of one of its pixels.

    Examples
    --------
    >>> f"{laser_flux_from_power(1e-3, 532, np.ones((10, 10)), 100):.3g}"
    '2.68e+17'
    """
    profile = np.asarray(profile, dtype=float)
    area_cm2 = np.nansum(profile) / spot_level(profile)[0] * (pixel_size_um * 1e-4) ** 2
    return float(photons_from_watts(power_W, wavelength_nm) / area_cm2)
