"""The emission peak and the integral of each spectrum. See ``spectra`` for the conventions."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.radiometry import band_widths
from lumimage.physics.absorber.spectra import (
    bands_in,
    dot,
    first_above,
    first_below,
    over_spectra,
    scatter,
    smoothed,
    window,
)
from lumimage.physics.constants import thermal_voltage

_SMOOTHING_KT = 0.5  # This is less than the width of any emission.
_SIGNIFICANT = 4.0  # A peak must stand this many sigmas above its surroundings.
_CUT_OFF = 0.1  # A spectrum that ends above this share of its peak has lost too much to integrate.
_SHAPE_ERROR = 0.01  # A cubic is assumed to miss the top of a real band by this share of the half width.


class Peak(NamedTuple):
    """The maximum of each spectrum, with energies in eV. All is NaN where none stands out of the noise."""

    energy: np.ndarray
    sigma: np.ndarray
    height: np.ndarray
    lower_half: np.ndarray  # The flux has fallen to half here. It is NaN if the spectrum ends before.
    upper_half: np.ndarray


def find_peak(
    energy: ArrayLike, flux: ArrayLike, sigma: ArrayLike | None = None, temperature_K: float = 298.15
) -> Peak:
    """The maximum of a cubic through the logarithm of the top of each spectrum.

    Parameters
    ----------
    energy
        In eV, one for each band.
    flux, sigma
        (..., band) photons per eV on any scale, and their noise. By default the scatter gives the noise.
    temperature_K
        Only sets how much the first, coarse search smooths.

    Returns
    -------
    Peak
        The brightest band's maximum. It is NaN unless the spectrum falls to both sides by more than its noise.

    Examples
    --------
    >>> energy = np.linspace(1.4, 1.8, 81)
    >>> round(float(find_peak(energy, np.exp(-(((energy - 1.612) / 0.04) ** 2))).energy), 3)
    1.612
    """
    return Peak(*over_spectra(partial(_peak, thermal_voltage(temperature_K)), energy, flux, sigma))


def peak_width(energy: ArrayLike, peak: Peak, temperature_K: float) -> np.ndarray:
    """The full width at half height, less what the smoothing in ``find_peak`` added."""
    energy = np.sort(np.asarray(energy, dtype=float))
    size = bands_in(energy, _SMOOTHING_KT * thermal_voltage(temperature_K))
    blur = (size**2 - 1) * np.interp(peak.energy, energy, np.gradient(energy)) ** 2
    square = (peak.upper_half - peak.lower_half) ** 2 - blur
    return np.sqrt(np.where(square > 0, square, np.nan))


def _peak(kt: float, energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray | None) -> list[np.ndarray]:
    smooth, size = smoothed(energy, flux, _SMOOTHING_KT * kt)
    floor = (scatter(flux) if sigma is None else sigma) * np.float32(_SIGNIFICANT / np.sqrt(size))
    candidates = np.where(smooth > floor, smooth, 0)
    top = candidates.argmax(axis=1)
    height = candidates[np.arange(top.size), top]
    # On an offset, the highest wiggle of the noise is far above 0 too, but not above its surroundings.
    dips = smooth + floor < (height - floor[np.arange(top.size), top])[:, np.newaxis]
    stands_out = (first_below(dips, top) >= 0) & (first_above(dips, top) < energy.size)
    low = smooth < height[:, np.newaxis] / 2
    lower = _half_height_energy(energy, flux, smooth, height / 2, first_below(low, top), +1)
    upper = _half_height_energy(energy, flux, smooth, height / 2, first_above(low, top), -1)
    # The steeper flank sets the width: a wider window would drag the maximum towards the gentler one.
    half_width = np.nan_to_num(np.fmin(energy[top] - lower, upper - energy[top]), nan=kt)
    position, error = _cubic_maximum(energy, flux, sigma, top, half_width, height)
    # An edge as sharp as a step gives a corner, which no cubic has.
    steeper = np.where(energy[top] - lower < upper - energy[top], lower, upper)
    corner = np.isnan(position) & np.isfinite(lower + upper)
    position, error = (
        np.where(corner, (energy[top] + steeper) / 2, position),
        np.where(corner, half_width, error),
    )
    sound = stands_out & (height > 0) & np.isfinite(position) & ~(error > half_width)
    return [np.where(sound, value, np.nan) for value in (position, error, height, lower, upper)]


def _half_height_energy(
    energy: np.ndarray,
    flux: np.ndarray,
    smooth: np.ndarray,
    level: np.ndarray,
    outer: np.ndarray,
    inward: int,
) -> np.ndarray:
    rows, band = np.arange(outer.size), np.clip(outer, 0, energy.size - 1)
    inner = np.clip(band + inward, 0, energy.size - 1)
    share = (level - smooth[rows, band]) / (smooth[rows, inner] - smooth[rows, band])
    seen = (band == outer) & np.isfinite(flux[rows, band])
    return np.where(seen, energy[band] + share * (energy[inner] - energy[band]), np.nan)


def _inverted(matrices: np.ndarray) -> np.ndarray:
    """Invert positive definite (row, column, spectrum) matrices in place, all at once. LAPACK takes them singly."""
    for n in range(len(matrices)):
        pivot, column = 1 / matrices[n, n], matrices[:, n].copy()
        matrices[:, n], column[n] = 0, 0
        matrices[n, n] = 1
        matrices[n] *= pivot
        matrices -= column[:, np.newaxis] * matrices[n]
    return matrices


def _cubic_maximum(
    energy: np.ndarray,
    flux: np.ndarray,
    sigma: np.ndarray | None,
    top: np.ndarray,
    half_width: np.ndarray,
    height: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    first = np.maximum(np.minimum(np.searchsorted(energy, energy[top] - half_width), top - 1), 0)
    stop = np.minimum(np.maximum(np.searchsorted(energy, energy[top] + half_width), top + 2), energy.size)
    part = window(flux, sigma, first, stop)
    x = (energy[part.bands] - energy[top]) / half_width
    y = np.log((part.flux / height).clip(0.05, np.inf), dtype=float)
    # Tapered weights keep the answer from jumping as a band enters the window.
    weight = part.used * (1 - x * x).clip(0.05, 1)
    powers = [weight]
    for _ in range(6):
        powers.append(powers[-1] * x)
    moments = np.array([power.sum(axis=0) for power in powers])
    normal, count = moments[np.add.outer(range(4), range(4))], part.used.sum(axis=0)
    # A spike in the noise would make the matrix singular.
    normal[range(4), range(4)] += 1e-12 * (1 + moments[::2])
    normal[3, 3] += np.where(count < 5, 1e6, 0)  # few bands carry a parabola only
    inverse = _inverted(normal)
    a, b, c, d = np.einsum("ijn,jn->in", inverse, np.stack([dot(power, y) for power in powers[:4]]))
    curvature = np.sqrt(c * c - 3 * b * d)
    root = b / (curvature - c)
    gains = np.einsum("ijn,jn->in", inverse, np.stack([0 * root, 1 + 0 * root, 2 * root, 3 * root**2]))
    influence = sum(gain * power for gain, power in zip(gains, powers, strict=False)) / (2 * curvature)
    model = a + x * (b + x * (c + x * d))
    if part.sigma is None:
        variance = dot(part.used * (y - model), y - model) / np.where(count > 4, count - 4, np.nan)
    else:
        variance = np.where(part.used, part.sigma / height / np.exp(model), 0) ** 2
    error = np.sqrt((influence**2 * variance).sum(axis=0) + _SHAPE_ERROR**2)
    inside = (count >= 3) & (part.used & (x < root)).any(axis=0) & (part.used & (x > root)).any(axis=0)
    return np.where(inside, energy[top] + root * half_width, np.nan), error * half_width


def integrate_spectra(
    energy: ArrayLike, flux: ArrayLike, sigma: ArrayLike | None = None, height: ArrayLike = np.inf
) -> tuple[np.ndarray, np.ndarray]:
    """The integral over energy, and its standard deviation.

    Parameters
    ----------
    energy
        In eV, one for each band.
    flux, sigma
        (..., band) per eV, and their noise.
    height
        The height of each peak. The integral is NaN where a spectrum breaks off above a tenth of that.

    Examples
    --------
    >>> round(float(integrate_spectra([1.0, 1.1, 1.2], [0.0, 50.0, 0.0])[0]), 3)
    5.0
    """
    total, error = over_spectra(_integral, energy, flux, sigma, height)
    return total, error


def _integral(
    energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray | None, height: np.ndarray
) -> list[np.ndarray]:
    widths, known = band_widths(energy), np.isfinite(flux)
    total = np.einsum("nk,k->n", np.where(known, flux, 0), widths)
    errors = np.where(known, np.nan if sigma is None else sigma, 0) * widths
    beside_gap = np.ones_like(known)
    beside_gap[:, 1:-1] = ~(known[:, 2:] & known[:, :-2])
    surely = flux if sigma is None else flux - 3 * sigma
    whole = ~(beside_gap & (surely > _CUT_OFF * height[:, np.newaxis])).any(axis=1) & (height > 0)
    whole &= known.any(axis=1)
    return [np.where(whole, value, np.nan) for value in (total, np.linalg.norm(errors, axis=1))]
