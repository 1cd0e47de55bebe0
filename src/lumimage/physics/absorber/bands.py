"""Find the emission bands of each spectrum, and the one that belongs to the highest absorption edge.

Here a *band* is an emission band, and a *channel* is one wavelength of the detector. One edge emits
``A(E) E² exp(-E/kT)``, whose logarithm is concave, so a dip in the spectrum separates two bands. ``find_edge``

1. averages the channels into bins with confidence limits, and cuts out laser lines and spikes (see ``bins``);
2. marks the bins that could be the top of a band;
3. finds the highest valley between such bins, and the next below it. Tops count at their lower confidence limit
   and valleys at their upper one, so that noise makes no band;
4. locates the peak above the highest valley, and the energy from which its absorptance is level.

Private functions take (spectrum, bin) or (spectrum, channel) arrays; see ``spectra``. The thresholds on heights
and shapes are assumptions about real emission, which docs/methods/absorber-spectra.md states.
"""

from functools import partial
from math import log
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.bins import Bins, binned, remove_lines
from lumimage.physics.absorber.peak import Peak, find_peak
from lumimage.physics.absorber.radiometry import band_widths
from lumimage.physics.absorber.spectra import first_above, first_below, over_spectra, scatter
from lumimage.physics.constants import PLANCK_PREFACTOR, thermal_voltage

MOST_BANDS = 3
_MIN_DIP = 2.0  # Tops over their valley, as a geometric mean. Fringes of ±30 % reach 1.3 / 0.7 = 1.86.
_MIN_FLANK = 1.4  # The lower of the two tops must still be this many times as high as the valley.
_SHOULDER_TILTS = (0.3, 0.6)
"""A shoulder on the tail of a brighter band becomes a peak when multiplied by ``exp(tilt E/kT)``."""
_MIN_EDGE_HEIGHT = 3e-4  # This share of the highest flux is assumed to be the level of stray light.
_MIN_LOWER_HEIGHT = 0.01  # A lower band with a smaller share of the highest flux is ignored.
_BRIGHT = 0.05  # Above this share of the highest flux, a band needs no thermal tail to count.


class Edge(NamedTuple):
    """The emission band of highest energy in each spectrum. The first five fields are a ``Peak``; energies in eV."""

    energy: np.ndarray
    sigma: np.ndarray
    height: np.ndarray
    lower_half: np.ndarray
    upper_half: np.ndarray
    settled: np.ndarray
    """Above this energy the absorptance rises by less than a factor e in 4 kT. It is NaN if no tail shows it."""
    bound: np.ndarray
    """The QFLS is at least this, since no absorptance exceeds 1. It needs an absolute flux."""
    valley: np.ndarray
    """The minimum between this band and the next below lies here. It is NaN if there is one band."""
    next_valley: np.ndarray  # This minimum separates the second band from the third.
    share: np.ndarray  # This fraction of the spectrum's photons lies above ``valley``.

    @property
    def peak(self) -> Peak:
        return Peak(*self[:5])

    @property
    def bands(self) -> np.ndarray:
        """The number of emission bands, up to ``MOST_BANDS``. It is NaN where there is no peak."""
        count = 1.0 + np.isfinite(self.valley) + np.isfinite(self.next_valley)
        return np.where(np.isnan(self.energy), np.nan, count)


def find_edge(
    energy: ArrayLike,
    flux: ArrayLike,
    sigma: ArrayLike | None = None,
    temperature_K: float = 298.15,
    faintest: float = _MIN_LOWER_HEIGHT,
) -> Edge:
    """The highest-energy band of each spectrum, however bright those below it are.

    Parameters
    ----------
    energy
        In eV, one for each channel.
    flux, sigma
        (..., channel) photons/(s cm² eV) with no baseline, and their noise. By default the scatter gives the noise.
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
    bins = binned(energy, flux, scatter(flux) if sigma is None else sigma, kt)
    lines = remove_lines(bins, kt)
    emission, upper = _without_spikes(bins, kt), bins.upper_limit
    edges, others = _edge_candidates(bins, emission, kt), _lower_band_candidates(emission, upper, faintest)
    first = _highest_valley(bins, upper, others, edges, kt, _SHOULDER_TILTS)
    below = others * (np.arange(bins.energy.size)[:, np.newaxis] < first).T
    second = _highest_valley(bins, upper, below, below, kt, ()) if (first >= 0).any() else first
    valley, next_valley = (np.where(index >= 0, bins.energy[index], np.nan) for index in (first, second))
    band, share = np.where(lines[:, bins.of_band], np.nan, flux) if lines.any() else flux, np.ones(len(flux))
    if (rows := np.flatnonzero(first >= 0)).size:
        share[rows] = _photon_share(energy, band[rows], valley[rows], np.inf)
        # The highest band is what lies above the valley, less the thermal tail of the bands below it.
        at_valley = bins.scale[rows] * np.fmax(bins.value[rows, first[rows], np.newaxis], 0)
        above_kt, band = (energy - valley[rows, np.newaxis]) / kt, band.copy()
        band[rows] = np.where(above_kt > 0, band[rows] - at_valley * np.exp(-np.maximum(above_kt, 0)), 0)
    peak = find_peak(energy, band, sigma, temperature_K)
    settled = _plateau_start(bins, edges * (bins.energy[:, np.newaxis] > peak.energy).T, upper, kt)
    bound = _qfls_lower_bound(bins, energy, np.fmax(settled, peak.energy), kt)
    return [*peak, settled, bound, valley, next_valley, share]


def _tilt(bins: Bins, kt: float, tilt: float) -> np.ndarray:
    """Return ``exp(tilt E/kT)`` up to a constant, capped against overflow. A tilt of 1 levels a thermal tail."""
    return np.exp(np.minimum(tilt * (bins.energy - bins.energy[0]) / kt, 600))


def _so_far(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Return the minimum or maximum over each bin and all before it. ``accumulate`` is several times slower."""
    found, step = values.T.copy(), 1
    while step < len(found):
        found[step:], step = extreme(found[step:], found[:-step]), 2 * step
    return found.T


def _onwards(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
    """Return the minimum or maximum over each bin and all bins of higher energy."""
    return _so_far(extreme, values[:, ::-1])[:, ::-1]


def _without_spikes(bins: Bins, kt: float) -> np.ndarray:
    """Return each bin's lower limit, capped at twice what the next 2.5 kT allow: no emission outruns exp(-E/kT)."""
    emission, likely = bins.lower_limit.copy("F"), (bins.value - 2 * bins.error).clip(0, np.inf)
    for step in (1, 2, 3, 4):
        apart_kt = (bins.energy[step:] - bins.energy[:-step]) / kt
        ratio = np.where(apart_kt < 2.5, 2 * np.exp(np.minimum(apart_kt, 2.5)), np.nan).astype(np.float32)
        np.fmin(emission[:, :-step], ratio * likely[:, step:], out=emission[:, :-step])
    return emission


def _edge_candidates(bins: Bins, emission: np.ndarray, kt: float) -> np.ndarray:
    """Keep the bins that could belong to the highest band, and zero the rest. A level background is no band."""
    later = np.minimum(np.searchsorted(bins.energy, bins.energy + 3 * kt), bins.energy.size - 1)
    apart_kt, top = (bins.energy[later] - bins.energy) / kt, emission.max(axis=1, keepdims=True)
    # A faint band must fall at 45 % of the thermal slope over the next 1.5 to 3 kT. A bright one need only halve.
    fall = np.where(apart_kt > 1.5, np.exp(-0.45 * apart_kt), np.nan).astype(np.float32)
    thermal = (bins.value[:, later] < fall * bins.value) & (emission > _MIN_EDGE_HEIGHT * top)
    halves = _onwards(np.minimum, bins.upper_limit) < emission / 2
    return np.where(thermal | (halves & (emission > _BRIGHT * top)), emission, 0)


def _lower_band_candidates(emission: np.ndarray, upper: np.ndarray, faintest: float) -> np.ndarray:
    """Keep the bins that are bright or have a low-energy flank. A floor that rises to the range's end has none."""
    top = emission.max(axis=1, keepdims=True)
    has_flank = _so_far(np.minimum, upper) < emission / _MIN_FLANK
    return np.where((emission > 2 * _BRIGHT * top) | (has_flank & (emission > faintest * top)), emission, 0)


def _highest_valley(
    bins: Bins, upper: np.ndarray, below: np.ndarray, above: np.ndarray, kt: float, tilts: tuple[float, ...]
) -> np.ndarray:
    """Return the bin of the highest valley between a top in ``below`` and one in ``above``, or -1 for none."""
    found, rows = np.full(len(upper), -1), np.arange(len(upper))
    # Logarithms keep a tilt over many kT within float32.
    logs, in_kt = np.log([below.T, above.T, upper.T + 1e-9]), (bins.energy - bins.energy[0]) / kt
    # Each pass finds the deepest dip above the last. A dip in the spectrum itself overrules one in a tilted copy.
    for _ in range(2 * MOST_BANDS):
        own, dip = logs.take(rows, axis=2), np.full(rows.size, -1)
        own[0, np.arange(in_kt.size)[:, np.newaxis] <= found[rows]] = -np.inf
        for tilt in (*tilts, 0.0):
            left, right, floor = (own + (tilt * in_kt[:, np.newaxis]).astype(np.float32)).swapaxes(1, 2)
            left, right = _so_far(np.maximum, left) - floor, _onwards(np.maximum, right) - floor
            depth = np.minimum(left, right)
            deep = (depth >= log(_MIN_DIP if tilt else _MIN_FLANK)) & (left + right >= 2 * log(_MIN_DIP))
            if (some := deep.any(axis=1)).any():
                dip[some] = np.where(deep[some], depth[some], 0).argmax(axis=1)
        rows = rows[dip >= 0]
        found[rows] = dip[dip >= 0]
        if not rows.size:
            break
    return found


def _plateau_start(bins: Bins, tail: np.ndarray, upper: np.ndarray, kt: float) -> np.ndarray:
    """Return the energy from which the absorptance is nearly level, given the bins above the peak."""
    # At the maximum of flux * exp(0.75 E/kT), ln A rises by 0.25 per kT.
    steep_end = bins.energy[(tail * _tilt(bins, kt, 0.75)).argmax(axis=1)]
    # A further step too low to be a band delays the plateau, to 1.5 kT past half of the highest absorptance.
    # Flux under 0.2 % of the peak is left out, since dividing by the black body would blow up stray light.
    per_black_body = _tilt(bins, kt, 1.0) / bins.energy**2
    absorptance = np.where(tail > 2e-3 * tail.max(axis=1, keepdims=True), tail, 0) * per_black_body
    under_half = upper * per_black_body < absorptance.max(axis=1, keepdims=True) / 2
    half = bins.energy[np.maximum(first_below(under_half, absorptance.argmax(axis=1)), 0)]
    return np.where(tail.any(axis=1), np.maximum(steep_end, half + 1.5 * kt), np.nan)


def _photon_share(
    energy: np.ndarray, flux: np.ndarray, low: np.ndarray, high: np.ndarray | float
) -> np.ndarray:
    photons = np.nan_to_num(flux) * band_widths(energy)
    inside = (energy > low[:, np.newaxis]) & (energy <= np.reshape(high, (-1, 1)))
    return np.clip(photons.sum(axis=1, where=inside) / photons.sum(axis=1), 0, 1)


def _qfls_lower_bound(bins: Bins, energy: np.ndarray, settled: np.ndarray, kt: float) -> np.ndarray:
    """Return the highest ``E + kT ln(flux / (P E²))``, which is the QFLS if the absorptance there is 1."""
    black = bins.mean(energy**2 * np.exp((bins.energy[bins.of_band] - energy) / kt)) * PLANCK_PREFACTOR
    # The level on which the spectrum ends may be a background. A margin of 1 % keeps the bound under a good fit.
    background = _onwards(np.minimum, bins.upper_limit)
    occupation = 0.99 * np.fmax(bins.lower_limit - background, 0) * bins.scale / black
    each = bins.energy + kt * np.log(occupation / (1 + occupation))
    # Three bins in a row must agree, against spikes. Past the tail fit's window, stray light would set the bound.
    held = np.minimum(np.minimum(each[:, :-2], each[:, 2:]), each[:, 1:-1])
    near = (bins.energy[2:, np.newaxis] < settled + 5.5 * kt).T
    return np.max(held, axis=1, where=near, initial=0.0)


def band_between(
    energy: ArrayLike,
    flux: ArrayLike,
    sigma: ArrayLike,
    temperature_K: float,
    low: ArrayLike,
    high: ArrayLike,
) -> list[np.ndarray]:
    """Return the peak between two energies in eV, its error, that range's share of the photons, and its error.

    A ``low`` of NaN is the start of the spectrum. With a ``high`` of NaN there is no such band, and the share is 0.
    """
    low, high = (np.nan_to_num(end, posinf=np.inf) for end in (low, high))
    return over_spectra(partial(_band, temperature_K), energy, flux, sigma, low, high)


def _band(
    kelvin: float, energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray, low: np.ndarray, high: np.ndarray
) -> list[np.ndarray]:
    inside = (energy > low[:, np.newaxis]) & (energy <= high[:, np.newaxis])
    peak = find_peak(energy, np.where(inside, flux, 0), sigma, kelvin)
    share, widths = _photon_share(energy, flux, low, high), band_widths(energy)
    errors = np.where(np.isfinite(flux), sigma, 0) * widths * (inside - share[:, np.newaxis])
    error = np.sqrt(np.square(errors).sum(axis=1)) / abs(np.nan_to_num(flux) @ widths)
    return [peak.energy, peak.sigma, share, error]


def hides_edge(
    energy: np.ndarray, sigma: np.ndarray, temperature_K: float, edge: Edge, usual: Edge, brightest: float
) -> np.ndarray:
    """Mark the spectra in which only a lower band was found because noise could hide the sample's usual edge.

    ``usual`` and ``brightest`` are the edge and the highest flux of the sample's mean spectrum.
    """
    near = abs(energy - usual.energy) <= max(thermal_voltage(temperature_K) / 4, np.diff(energy).max() / 2)
    noise = sigma[:, near].sum(axis=1) / max(near.sum(), 1) ** 1.5
    # A band that is 20 standard deviations of a bin high is taken never to be missed.
    return (edge.energy < usual.valley) & (edge.height * (usual.height / brightest) < 20 * noise)


def widest_gap(energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray, temperature_K: float) -> float:
    """Return the middle of the darkest range between the bands of one spectrum in eV, or NaN with one band."""
    edge = find_edge(energy, flux, sigma, temperature_K, _MIN_EDGE_HEIGHT)
    found = [edge.valley, edge.next_valley]
    if (below := energy < edge.next_valley).sum() > 2 * MOST_BANDS:
        lower = find_edge(energy[below], flux[below], sigma[below], temperature_K, _MIN_EDGE_HEIGHT)
        found += [lower.valley, lower.next_valley]
    valleys = np.array([one for one in found if np.isfinite(one)])
    if not valleys.size:
        return np.nan
    with np.errstate(all="ignore"):
        bins = binned(energy, flux[np.newaxis], sigma[np.newaxis], thermal_voltage(temperature_K))
    upper, places = bins.upper_limit[0], abs(bins.energy - valleys[:, np.newaxis]).argmin(axis=1)
    deepest = places[[upper[places].argmin()]]
    # The dark range ends where the flux is surely twice the valley's, and over 1e-5 of the peak.
    lit = (bins.lower_limit > 2 * upper[deepest]) & (bins.value > 1e-5)
    ends = np.clip([first_below(lit, deepest), first_above(lit, deepest)], 0, upper.size - 1)
    return float(bins.energy[ends].mean())
