"""Luminescence against light at open circuit (Wang et al. 2022, doi:10.1002/aenm.202202076).

The functions on sums and segments take one light level at a time, so that a long series needs no more
memory than a short one.
"""

import numpy as np
from numpy.typing import ArrayLike

_MODEL_VARIANCE = 0.02**2
"""ln S is assumed to scatter by 2 % about one power law, so levels that are known better count alike."""
LONGEST_REACH = 5.0
"""The factor in light by which an implied curve may be continued below its dimmest level."""


def power_law_sums(suns: float, signal: ArrayLike, variance: ArrayLike = 0.0) -> np.ndarray:
    """Return one light level's terms of the sums for ``odf_from_sums``; 0 where the signal is not positive."""
    signal, x = np.asarray(signal, dtype=float), np.log(suns)
    with np.errstate(all="ignore"):
        y, relative = np.log(signal), np.asarray(variance) / signal**2
        known = np.isfinite(y) & np.isfinite(relative)
        weight = np.where(known, _MODEL_VARIANCE / (relative + _MODEL_VARIANCE), 0)
        y, noise = np.where(known, y * weight, 0), np.where(known, relative * weight**2, 0)
    return np.stack([known, weight, weight * x, weight * x * x, y, y * x, noise, noise * x, noise * x * x])


def odf_from_sums(sums: np.ndarray, fewest_levels: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """The slope of ln S against ln G, and its error from the signal's noise."""
    count, weight, x, xx, y, xy, noise, noise_x, noise_xx = sums
    with np.errstate(all="ignore"):
        centre = np.where(count >= fewest_levels, x / weight, np.nan)
        spread = xx - centre * x
        error = np.sqrt(np.maximum(noise_xx - 2 * centre * noise_x + centre**2 * noise, 0)) / spread
        return (xy - centre * y) / spread, error


def odf_from_signal(suns: ArrayLike, signal: ArrayLike) -> np.ndarray:
    """The optical diode factor ``dln S/dln G`` (equation 5), as one power law.

    Parameters
    ----------
    suns
        The light of each level, in any unit.
    signal
        (level, ...) luminescence at open circuit, in any unit. Values that are not positive are left out.

    Examples
    --------
    >>> round(float(odf_from_signal([0.1, 1, 10], [0.05, 1, 20])), 2)
    1.3
    """
    levels = zip(np.asarray(suns, dtype=float), np.asarray(signal), strict=True)
    return odf_from_sums(np.sum([power_law_sums(light, values) for light, values in levels], axis=0))[0]


def split_odf(light: ArrayLike, holes: ArrayLike, excess: ArrayLike) -> tuple[float, float]:
    """The two parts of ``odf - 1 = dln p/dln G`` (equation 7): from metastable defects, and from injection.

    Parameters
    ----------
    light
        The rising levels, in any unit.
    holes, excess
        At each level, the density ``p`` of the majority carriers, and that of the pairs which the light makes.

    Examples
    --------
    >>> light = np.array([0.1, 1.0, 10.0])
    >>> np.round(split_odf(light, 1e16 * light**0.2, 1e12 * light), 2).tolist()
    [0.2, 0.0]
    """
    x, holes, excess = np.log(np.asarray(light, float)), np.asarray(holes, float), np.asarray(excess, float)
    # Each step in ln p is shared out as the step in p is. The logarithmic mean makes that exact.
    steps = np.diff(np.log(holes))
    mean = np.where(abs(steps) > 1e-9, np.diff(holes) / np.where(steps, steps, 1), holes[1:])
    injected = np.append(0, np.cumsum(np.diff(excess) / mean))
    total, injection = (float(np.polyfit(x, y, 1)[0]) for y in (np.log(holes), injected))
    return total - injection, injection


def _best_power_between(
    suns: tuple[float, float], voltages: tuple[ArrayLike, ArrayLike], lowest: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The most of ``V (1 - suns)`` between two levels, with V linear in ln suns, and the light there.

    ``lowest`` continues the segment down to that light.
    """
    first, second = (np.asarray(voltage, dtype=float) for voltage in voltages)
    slope = (second - first) / np.log(suns[1] / suns[0])
    light = np.full(first.shape, suns[0])
    with np.errstate(all="ignore"):
        for _ in range(4):
            voltage = first + slope * np.log(light / suns[0])
            light = np.clip(slope / (voltage + slope), lowest or suns[0], suns[1])
        return (first + slope * np.log(light / suns[0])) * (1 - light), light


def voltage_at(light: float, suns: ArrayLike, voltage: ArrayLike) -> np.ndarray:
    """Interpolate (level, ...) voltages to ``light``, linearly in ln suns. The levels must rise."""
    x, voltage = np.log(np.asarray(suns, dtype=float)), np.asarray(voltage, dtype=float)
    upper = int(np.clip(np.searchsorted(x, np.log(light)), 1, x.size - 1))
    share = (np.log(light) - x[upper - 1]) / (x[upper] - x[upper - 1])
    return voltage[upper - 1] + share * (voltage[upper] - voltage[upper - 1])


def implied_fill_factor(suns: ArrayLike, voltage: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The fill factor of ``J = JL (1 - suns)``, and the light in suns at its maximum power point.

    Both are NaN where that point lies more than ``LONGEST_REACH`` below the dimmest level.

    Parameters
    ----------
    suns
        The rising light levels.
    voltage
        (level, ...) implied voltages in V.

    Examples
    --------
    >>> suns = np.array([0.01, 0.1, 1.0])
    >>> round(float(implied_fill_factor(suns, 0.7 + 0.0257 * np.log(suns))[0]), 3)
    0.847
    """
    suns, voltage = np.asarray(suns, dtype=float), np.asarray(voltage, dtype=float)
    lowest = suns[0] / LONGEST_REACH
    power, light = _best_power_between((suns[0], suns[1]), (voltage[0], voltage[1]), lowest)
    for level in range(1, min(suns.size - 1, int(np.searchsorted(suns, 1.0)))):
        pair = slice(level, level + 2)
        other, where = _best_power_between(tuple(suns[pair]), tuple(voltage[pair]))
        power, light = np.fmax(power, other), np.where((other > power) | np.isnan(power), where, light)
    # A maximum at the edge of what is known may as well lie beyond it.
    known = np.isfinite(voltage)
    floor = np.where(known[0] & known[1], lowest, suns[known.argmax(axis=0)])
    gap_above = np.zeros(power.shape, bool)
    for level in range(suns.size - 1):
        gap_above |= (light == suns[level]) & ~(known[level + 1] & known[max(level - 1, 0)])
    with np.errstate(all="ignore"):
        fill_factor = power / voltage_at(1.0, suns, voltage)
    sound = (light > floor) & ~gap_above & (fill_factor > 0) & (fill_factor < 1)
    return np.where(sound, fill_factor, np.nan), np.where(sound, light, np.nan)


def gap_trend(
    suns: ArrayLike, signal: ArrayLike, reference_suns: ArrayLike, reference_signal: ArrayLike
) -> tuple[float, float, float]:
    """ln(reference / sample) where both were measured: its mean, its slope against ln suns, and that slope's error.

    NaN unless the two rising series share a factor of two in light.
    """
    x, other = np.log(np.asarray(suns, dtype=float)), np.log(np.asarray(reference_suns, dtype=float))
    low, high = max(x[0], other[0]), min(x[-1], other[-1])
    if high - low < np.log(2) - 1e-9:
        return np.nan, np.nan, np.nan
    grid = np.unique(np.clip(x, low, high))
    gap = np.interp(grid, other, np.log(reference_signal)) - np.interp(grid, x, np.log(signal))
    slope, intercept = np.polyfit(grid, gap, 1)
    scatter = np.sum((gap - slope * grid - intercept) ** 2) / max(grid.size - 2, 1)
    return float(gap.mean()), float(slope), float(np.sqrt(scatter / np.sum((grid - grid.mean()) ** 2)))
