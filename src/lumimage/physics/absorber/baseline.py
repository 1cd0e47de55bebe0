"""The even level that a spectrum stands on, from the bands that hold no emission."""

import statistics
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.constants import thermal_voltage

_SEGMENT_KT = 2.0  # A thermal tail falls sevenfold over one segment, so it cannot pass for flat.
_FEWEST_BANDS = 3  # A median needs three channels to reject a spike.
_MEDIAN_NOISE = 1.25  # A median is noisier than a mean by sqrt(pi / 2).
_SIGNIFICANT = 4.0  # A level counts from this many sigmas on.
_FLAT, _LEVEL = 0.1, 0.02  # Segments within these shares of the lowest are flat, and are averaged.
_NEGLIGIBLE = 2e-4  # A tail that ends under this share of the peak leaves no room for a baseline.
_LARGEST_UNSEEN = 0.02  # A baseline that cannot be seen is assumed to be under this share of the peak.


class Baseline(NamedTuple):
    """A constant offset under a spectrum, in the spectrum's unit."""

    level: float  # It is 0 if no level stands out of the noise, or if the spectrum does not show it.
    sigma: float
    seen: bool
    """Whether some bands hold no emission. If not, ``sigma`` is the level that the end of the tail suggests."""
    quiet: np.ndarray  # These are the channels that hold no emission.


class _Segment(NamedTuple):
    bands: np.ndarray
    value: float
    error: float


def find_baseline(
    energy: ArrayLike, values: ArrayLike, sigma: ArrayLike, temperature_K: float = 298.15
) -> Baseline:
    """A level of either sign, from where one spectrum is both lowest and flat.

    Above its edge, emission falls as ``exp(-E/kT)``, so a segment of 4 kT that is flat holds none.

    Parameters
    ----------
    energy
        Rising, in eV.
    values, sigma
        The spectrum and its noise, on a scale on which the level is the same in every band: best, raw counts.
        Bands with a ``sigma`` of 0 were filled in, and do not count.
    temperature_K
        The sample's temperature.

    Examples
    --------
    >>> energy = np.linspace(1.2, 2.0, 400)
    >>> counts = 7000 * np.exp(-(((energy - 1.42) / 0.03) ** 2)) - 52
    >>> round(find_baseline(energy, counts, np.full(400, 4.0)).level)
    -52
    """
    energy, values, sigma = (np.asarray(one, float) for one in (energy, values, sigma))
    values = np.where(np.isfinite(values) & (sigma > 0), values, np.nan)
    kt, nothing = thermal_voltage(temperature_K), np.zeros(0, int)
    if np.isfinite(values).sum() < _FEWEST_BANDS:
        return Baseline(0.0, 0.0, False, nothing)
    coarse = _segments(energy, values, sigma, kt / 2, fewest=1)
    floor, top = min(one.value for one in coarse), max(coarse, key=lambda one: one.value)
    height, peak = top.value - floor, energy[top.bands].mean()
    bright = [one for one in coarse if one.value - floor > max(height / 2, 2 * _SIGNIFICANT * one.error)]
    width = max(_SEGMENT_KT * kt, len(bright) * kt / 4 if len(bright) < len(coarse) / 3 else 0)
    if found := _level_of_flat_part(energy, _segments(energy, values, sigma, width), peak, height):
        return found
    falling = energy > max((energy[one.bands[-1]] for one in bright), default=peak)
    level, left, error = _limit_of_tail(energy, np.where(falling, values, np.nan), sigma, width)
    end = level + left
    if abs(level) > _SIGNIFICANT * error and (
        abs(left) < 2 * _FLAT * abs(level) or end < -_SIGNIFICANT * error
    ):
        return Baseline(level, float(np.hypot(error, left / 4)), True, nothing)
    if abs(end) < _NEGLIGIBLE * height:
        return Baseline(0.0, float(np.hypot(level, error)), True, nothing)
    # A positive level lies under the lowest band, but a negative one may be of any size.
    most = np.inf if level < 0 else max(abs(floor), np.nan_to_num(error))
    unseen = np.fmin(np.sqrt(level**2 + (left / 8) ** 2 + error**2), most)
    return Baseline(0.0, float(min(unseen, _LARGEST_UNSEEN * abs(top.value))), False, nothing)


def _segment(bands: np.ndarray, values: np.ndarray, sigma: np.ndarray) -> _Segment:
    # On a few values, the standard library's median is many times as fast as NumPy's.
    value, noise = (statistics.median(one[bands].tolist()) for one in (values, sigma))
    return _Segment(bands, value, _MEDIAN_NOISE * noise / bands.size**0.5)


def _segments(
    energy: np.ndarray, values: np.ndarray, sigma: np.ndarray, width: float, fewest: int = _FEWEST_BANDS
) -> list[_Segment]:
    """Return the median of each segment that has most of its channels: noise cut off at 0 would pass for a level."""
    step = max(width, fewest * float(np.median(np.diff(energy))))
    count = max(round(np.ptp(energy) / step), 1)
    parts = np.split(
        np.arange(energy.size), np.searchsorted(energy, np.linspace(energy[0], energy[-1], count + 1)[1:-1])
    )
    kept = [(bands[np.isfinite(values[bands])], bands.size) for bands in parts]
    whole = [bands for bands, size in kept if bands.size > 0.8 * size]
    return [_segment(bands, values, sigma) for bands in whole or [np.flatnonzero(np.isfinite(values))]]


def _level_of_flat_part(
    energy: np.ndarray, segments: list[_Segment], peak: float, height: float
) -> Baseline | None:
    lowest = min(segments, key=lambda one: one.value + one.error)

    def within(share: float) -> list[bool]:
        slack = share * min(abs(lowest.value), _LARGEST_UNSEEN * height)
        return [one.value - lowest.value <= 3 * np.hypot(one.error, lowest.error) + slack for one in segments]

    flat, above = within(_FLAT), [energy[one.bands[0]] > peak for one in segments]
    # Below the peak, a foot or the valley before a defect band may be flat for a while.
    pairs = any(flat[i] and flat[i + 1] and above[i] for i in range(len(flat) - 1))
    if not (pairs or any(all(flat[i : i + 3]) for i in range(len(flat) - 2))):
        return None
    quiet = list(compress(segments, within(_LEVEL)))
    values, errors = np.array([one[1:] for one in quiet]).T
    level, noise = np.average(values, weights=errors**-2), np.sum(errors**-2) ** -0.5
    excess = np.var([one.value for one in compress(segments, flat)]) - np.mean(errors**2)
    sigma, bands = np.sqrt(noise**2 + max(excess, 0)), np.concatenate([one.bands for one in quiet])
    if abs(level) > _SIGNIFICANT * noise:
        return Baseline(float(level), float(sigma), True, bands)
    return Baseline(0.0, float(np.hypot(level, sigma)), True, bands)


def _limit_of_tail(
    energy: np.ndarray, tail: np.ndarray, sigma: np.ndarray, width: float
) -> tuple[float, ...]:
    """Return the tail's limit by Aitken's extrapolation, the emission left at its end, and the noise; or NaN."""
    known = np.flatnonzero(np.isfinite(tail))
    if known.size < 3:
        return np.nan, np.nan, np.nan
    step = min(width, np.ptp(energy[known]) / 3)
    edges = np.searchsorted(energy[known], energy[known[-1]] - step * np.array([3, 2, 1]))
    parts = np.split(known, edges)[1:]
    if not all(bands.size for bands in parts):
        return np.nan, np.nan, np.nan
    first, second, last = (_segment(bands, tail, sigma) for bands in parts)
    fall, next_fall = first.value - second.value, second.value - last.value
    if not fall > 2 * abs(next_fall):
        return np.nan, np.nan, last.error
    left = next_fall**2 / (fall - next_fall)
    return last.value - left, left, 1.5 * last.error
