"""The emission bands of each spectrum, and the one that belongs to the highest absorption edge.

One edge gives a spectrum whose logarithm is concave, so a dent in it parts two bands. A dent counts from a factor
of two on, which fringes of up to ±30 % do not reach. See ``spectra`` for the conventions.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.bins import Bins, binned, without_lines
from lumimage.physics.absorber.peak import Peak, find_peak
from lumimage.physics.absorber.radiometry import band_widths
from lumimage.physics.absorber.spectra import first_above, first_below, over_spectra, scatter
from lumimage.physics.constants import PLANCK_PREFACTOR, thermal_voltage

MOST_BANDS = 3
_DENT, _LEAST_RISE = 2.0, 1.4
_SHOULDER_TILTS = (0.3, 0.6)
"""Times ``exp(tilt E/kT)``, a shoulder on the tail of a brighter band is a peak of its own."""
_SETTLED_TILT, _FAINTEST_STEP = 0.75, 2e-3
_FAINTEST_EDGE, _FAINTEST_BELOW, _BRIGHT = 3e-4, 0.01, 0.05
"""Of the spectrum's highest value."""
_BOUND_REACH_KT, _BOUND_MARGIN = 5.5, 0.99
_SURELY_FOUND = 20
"""The height of a band over the noise of a bin from which it is never missed."""


class Edge(NamedTuple):
    """The band of highest energy. Its first five fields are those of ``Peak``; energies are in eV."""

    energy: np.ndarray
    sigma: np.ndarray
    height: np.ndarray
    lower_half: np.ndarray
    upper_half: np.ndarray
    settled: np.ndarray
    """From here on, the absorptance rises by less than a factor e in 4 kT. NaN if the tail does not show it."""
    bound: np.ndarray
    """The least splitting that an absorptance of at most 1 allows, if the flux is absolute."""
    valley: np.ndarray
    """Where the next band below ends; NaN if there is none."""
    next_valley: np.ndarray
    share: np.ndarray
    """Of the spectrum's flux, above ``valley``."""

    @property
    def peak(self) -> Peak:
        return Peak(*self[:5])

    @property
    def bands(self) -> np.ndarray:
        """How many there are, up to ``MOST_BANDS``; NaN with no peak."""
        count = 1.0 + np.isfinite(self.valley) + np.isfinite(self.next_valley)
        return np.where(np.isnan(self.energy), np.nan, count)


def find_edge(
    energy: ArrayLike,
    flux: ArrayLike,
    sigma: ArrayLike | None = None,
    temperature_K: float = 298.15,
    faintest: float = _FAINTEST_BELOW,
) -> Edge:
    """The highest-energy band of each spectrum, however bright those below it are.

    Parameters
    ----------
    energy
        In eV, one for each band of the detector.
    flux, sigma
        (..., band) photons/(s cm² eV) with no baseline, and their noise. By default the scatter gives the noise.
    temperature_K
        Sets how narrow emission can be.
    faintest
        The height, as a share of the spectrum's highest value, from which a band below another one counts.

    Examples
    --------
    >>> energy = np.linspace(1.3, 2.1, 200)
    >>> bands = [height * np.exp(-(((energy - peak) / 0.04) ** 2)) for peak, height in ((1.5, 9), (1.8, 1))]
    >>> edge = find_edge(energy, sum(bands))
    >>> round(float(edge.energy), 2), round(float(edge.share), 2), int(edge.bands)
    (1.8, 0.1, 2)
    """
    return Edge(*over_spectra(partial(_edge, temperature_K, faintest), energy, flux, sigma))


def _edge(
    temperature_K: float, faintest: float, energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray | None
) -> list[np.ndarray]:
    kt = thermal_voltage(temperature_K)
    bins, lines = without_lines(binned(energy, flux, scatter(flux) if sigma is None else sigma, kt), kt)
    least, most = _thermal(bins, kt), bins.most
    upper, lower = _may_be_edge(bins, least, kt), _may_lie_below(least, most, faintest)
    first = _highest_valley(bins, most, lower, upper, kt, _SHOULDER_TILTS)
    below = np.where(np.arange(bins.energy.size) < first[:, np.newaxis], lower, 0)
    second = _highest_valley(bins, most, below, below, kt, ()) if (first >= 0).any() else first
    valley, next_valley = (np.where(index >= 0, bins.energy[index], np.nan) for index in (first, second))
    own, share = np.where(lines[:, bins.of_band], np.nan, flux) if lines.any() else flux, np.ones(len(flux))
    if (rows := np.flatnonzero(first >= 0)).size:
        share[rows] = _share(energy, own[rows], valley[rows], np.inf)
        level = bins.scale[rows, 0] * np.fmax(bins.value[rows, first[rows]], 0)
        own = own.copy()
        own[rows] = _above(energy, own[rows], valley[rows], level, kt)
    peak = find_peak(energy, own, sigma, temperature_K)
    settled = _settled(bins, np.where(bins.energy > peak.energy[:, np.newaxis], upper, 0), most, kt)
    bound = _bound(bins, energy, np.fmax(settled, peak.energy), kt)
    return [*peak, settled, bound, valley, next_valley, share]


def _settled(bins: Bins, tail: np.ndarray, most: np.ndarray, kt: float) -> np.ndarray:
    """Past the steep part of the edge, and past half its height, which a step too low to be a band may delay."""
    steep = bins.energy[(tail * _tilt(bins, kt, _SETTLED_TILT)).argmax(axis=1)]
    untilt = _tilt(bins, kt, 1.0) / bins.energy**2
    absorptance = np.where(tail > _FAINTEST_STEP * tail.max(axis=1, keepdims=True), tail, 0) * untilt
    low = most * untilt < absorptance.max(axis=1, keepdims=True) / 2
    half = bins.energy[np.maximum(first_below(low, absorptance.argmax(axis=1)), 0)]
    return np.where(tail.any(axis=1), np.maximum(steep, half + 1.5 * kt), np.nan)


def _tilt(bins: Bins, kt: float, tilt: float) -> np.ndarray:
    return np.exp(np.minimum(tilt * (bins.energy - bins.energy[0]) / kt, 600))


def _thermal(bins: Bins, kt: float) -> np.ndarray:
    """What each bin surely holds, less any part that is gone again sooner than a thermal tail would be."""
    least, likely = bins.least, np.maximum(bins.value - 2 * bins.error, 0)
    for step in (1, 2, 3, 4):
        reach = (bins.energy[step:] - bins.energy[:-step]) / kt
        growth = np.where(reach < 2.5, 2 * np.exp(np.minimum(reach, 2.5)), np.nan).astype(np.float32)
        np.fmin(least[:, :-step], growth * likely[:, step:], out=least[:, :-step])
    return least


def _may_be_edge(bins: Bins, least: np.ndarray, kt: float) -> np.ndarray:
    """``least`` where the spectrum falls again above it. A faint band must do so nearly as a thermal tail does."""
    later = np.minimum(np.searchsorted(bins.energy, bins.energy + 3 * kt), bins.energy.size - 1)
    reach = (bins.energy[later] - bins.energy) / kt
    fall = np.where(reach > 1.5, np.exp(-0.45 * reach), np.nan).astype(np.float32)
    top = least.max(axis=1, keepdims=True)
    ends = np.minimum.accumulate(bins.most[:, ::-1], axis=1)[:, ::-1] < least / 2
    thermal = (bins.value[:, later] < fall * bins.value) & (least > _FAINTEST_EDGE * top)
    return np.where(thermal | (ends & (least > _BRIGHT * top)), least, 0)


def _may_lie_below(least: np.ndarray, most: np.ndarray, faintest: float) -> np.ndarray:
    """``least`` where it is bright, or falls again below: a floor that rises towards the detector's end is no band."""
    top, ends = least.max(axis=1, keepdims=True), np.minimum.accumulate(most, axis=1) < least / _LEAST_RISE
    return np.where((least > 2 * _BRIGHT * top) | (ends & (least > faintest * top)), least, 0)


def _highest_valley(
    bins: Bins, most: np.ndarray, lower: np.ndarray, upper: np.ndarray, kt: float, tilts: tuple[float, ...]
) -> np.ndarray:
    """The bin of the highest dent with some of ``lower`` below it and some of ``upper`` above; else -1."""
    found, rows = np.full(len(most), -1), np.arange(len(most))
    for _ in range(2 * MOST_BANDS):
        left = np.where(np.arange(most.shape[1]) > found[rows, np.newaxis], lower[rows], 0)
        dent, right, floor = np.full(rows.size, -1), upper[rows], most[rows]
        for tilt in (*tilts, 0.0):
            gain = _tilt(bins, kt, tilt) if tilt else np.float32(1)
            here = _deepest(left * gain, right * gain, (floor + 1e-9) * gain, _DENT if tilt else _LEAST_RISE)
            dent = np.where(here >= 0, here, dent)
        rows = rows[dent >= 0]
        found[rows] = dent[dent >= 0]
        if not rows.size:
            break
    return found


def _deepest(left: np.ndarray, right: np.ndarray, floor: np.ndarray, least_rise: float) -> np.ndarray:
    below = np.maximum.accumulate(left, axis=1) / floor
    above = np.maximum.accumulate(right[:, ::-1], axis=1)[:, ::-1] / floor
    depth = np.minimum(below, above)
    depth[~((depth >= least_rise) & (below * above >= _DENT**2))] = 0
    return np.where(depth.any(axis=1), depth.argmax(axis=1), -1)


def _above(
    energy: np.ndarray, flux: np.ndarray, valley: np.ndarray, level: np.ndarray, kt: float
) -> np.ndarray:
    """The spectra above their valleys, less the thermal tail of what lies below."""
    distance = (energy - valley[:, np.newaxis]) / kt
    return np.where(distance > 0, flux - level[:, np.newaxis] * np.exp(-np.maximum(distance, 0)), 0)


def _share(energy: np.ndarray, flux: np.ndarray, low: np.ndarray, high: np.ndarray | float) -> np.ndarray:
    photons = np.nan_to_num(flux) * band_widths(energy)
    inside = (energy > low[:, np.newaxis]) & (energy <= np.reshape(high, (-1, 1)))
    return np.clip(photons.sum(axis=1, where=inside) / photons.sum(axis=1), 0, 1)


def _bound(bins: Bins, energy: np.ndarray, settled: np.ndarray, kt: float) -> np.ndarray:
    """``E + kT ln(flux / (P E²))`` at its highest. Far above the edge, any stray light would rule it."""
    black = bins.mean(energy**2 * np.exp((bins.energy[bins.of_band] - energy) / kt)) * PLANCK_PREFACTOR
    # What the spectrum never falls below again may be a background.
    floor = np.minimum.accumulate(bins.most[:, ::-1], axis=1)[:, ::-1]
    occupation = _BOUND_MARGIN * np.fmax(bins.least - floor, 0) * (bins.scale / black)
    each = bins.energy + kt * np.log(occupation / (1 + occupation))
    # Three bins in a row, so that a spike sets no bound.
    held = np.minimum(np.minimum(each[:, :-2], each[:, 2:]), each[:, 1:-1])
    near = bins.energy[2:] < settled[:, np.newaxis] + _BOUND_REACH_KT * kt
    return np.max(held, axis=1, where=near, initial=0.0)


def band_between(
    energy: ArrayLike,
    flux: ArrayLike,
    sigma: ArrayLike,
    temperature_K: float,
    low: ArrayLike,
    high: ArrayLike,
) -> list[np.ndarray]:
    """The peak of each spectrum between two energies in eV, and that part's share of the flux; each with its error.

    A ``low`` of NaN is the start of the spectrum. With a ``high`` of NaN there is no such band, and the share is 0.
    """
    return over_spectra(partial(_band, temperature_K), energy, flux, sigma, low, high)


def _band(
    temperature_K: float, energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray, *ends: np.ndarray
) -> list[np.ndarray]:
    low, high = (np.nan_to_num(end, posinf=np.inf) for end in ends)
    inside = (energy > low[:, np.newaxis]) & (energy <= high[:, np.newaxis])
    peak = find_peak(energy, np.where(inside, flux, 0), sigma, temperature_K)
    share, widths = _share(energy, flux, low, high), band_widths(energy)
    errors = np.where(np.isfinite(flux), sigma, 0) * widths * (inside - share[:, np.newaxis])
    error = np.sqrt(np.square(errors).sum(axis=1)) / abs(np.nan_to_num(flux) @ widths)
    return [peak.energy, peak.sigma, share, error]


def hides_edge(
    energy: np.ndarray, sigma: np.ndarray, temperature_K: float, edge: Edge, usual: Edge, brightest: float
) -> np.ndarray:
    """Which (spectrum, band) ``sigma`` are too large to show the ``usual`` edge above the band that was found.

    ``usual`` and ``brightest`` are the edge and the highest flux of the sample's mean spectrum.
    """
    near = abs(energy - usual.energy) <= max(thermal_voltage(temperature_K) / 4, np.diff(energy).max() / 2)
    noise = sigma[:, near].sum(axis=1) / max(near.sum(), 1) ** 1.5
    return (edge.energy < usual.valley) & (edge.height * (usual.height / brightest) < _SURELY_FOUND * noise)


def widest_gap(energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray, temperature_K: float) -> float:
    """In eV, the middle of the darkest stretch between the bands of one spectrum; NaN if it has one band."""
    edge = find_edge(energy, flux, sigma, temperature_K, _FAINTEST_EDGE)
    found = [edge.valley, edge.next_valley]
    if (below := energy < edge.next_valley).sum() > 2 * MOST_BANDS:
        lower = find_edge(energy[below], flux[below], sigma[below], temperature_K, _FAINTEST_EDGE)
        found += [lower.valley, lower.next_valley]
    valleys = np.array([one for one in found if np.isfinite(one)])
    if not valleys.size:
        return np.nan
    with np.errstate(all="ignore"):
        bins = binned(energy, flux[np.newaxis], sigma[np.newaxis], thermal_voltage(temperature_K))
    most, places = bins.most[0], abs(bins.energy - valleys[:, np.newaxis]).argmin(axis=1)
    deepest = places[[most[places].argmin()]]
    lit = (bins.least > 2 * most[deepest]) & (bins.value > 1e-5)
    ends = np.clip([first_below(lit, deepest), first_above(lit, deepest)], 0, most.size - 1)
    return float(bins.energy[ends].mean())
