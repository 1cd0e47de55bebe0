"""Mending single bands of (rows, x, band) spectra in place. A mended band gets the variance 0: no weight in fits."""

import numpy as np

_SPIKE_SIGMAS = 8  # Noise never reaches this, even in a billion values.
_LINE_REACH_NM = 12.0  # Scattered laser light is assumed to lie this close to the stated wavelength.
_LINE_SHARE = 0.002  # A line with a smaller share of the light moves no voltage by 0.05 mV.


def drop_spikes(rate: np.ndarray, variance: np.ndarray, step_kt: float) -> None:
    """Blank cosmic rays: bands at twice their neighbours, where bands lie too close for emission to do that."""
    reach = 2 if step_kt < 0.2 else 1
    if step_kt > 0.5 or rate.shape[-1] < 8:
        return
    left, middle, right = np.s_[..., : -2 * reach], np.s_[..., reach:-reach], np.s_[..., 2 * reach :]
    beside = np.maximum(rate[left], rate[right])
    excess = rate[middle] - beside - abs(beside)
    noise = np.maximum(variance[left], variance[right])
    spike = (excess * abs(excess) > _SPIKE_SIGMAS**2 * noise) & (noise > 0)
    np.copyto(rate[middle], np.nan, where=spike)


def bridge_gaps(values: np.ndarray, variance: np.ndarray, longest: int = 3) -> None:
    """Fill runs of missing bands, up to that long, with a straight line."""
    missing = np.isnan(values)
    starts = missing[..., 1:] & ~missing[..., :-1]
    *pixel, before = np.unravel_index(np.flatnonzero(starts), starts.shape)
    for length in range(1, longest + 1):
        after = before + length + 1
        inside = after < values.shape[-1]
        pixel, before, after = [axis[inside] for axis in pixel], before[inside], after[inside]
        closed = ~missing[(*pixel, after)]
        own = [axis[closed] for axis in pixel]
        first, last = values[(*own, before[closed])], values[(*own, after[closed])]
        for step in range(1, length + 1):
            values[(*own, before[closed] + step)] = first + (last - first) * (step / (length + 1))
            variance[(*own, before[closed] + step)] = 0
        pixel, before = [axis[~closed] for axis in pixel], before[~closed]


def scattered_line(
    wavelength: np.ndarray, spectrum: np.ndarray, sigma: np.ndarray, laser_nm: float
) -> slice | None:
    """Give the bands around the laser's wavelength, if the mean spectrum has a line there far above both sides."""
    reach = max(_LINE_REACH_NM, 2.5 * float(np.median(abs(np.diff(wavelength)))))
    near = np.flatnonzero((abs(wavelength - laser_nm) <= reach) & np.isfinite(spectrum))
    if near.size < 3:
        return None
    top = near[spectrum[near].argmax()]
    sides = max(spectrum[near[0]], spectrum[near[-1]], 0)
    tall = spectrum[top] > 5 * sides + _SPIKE_SIGMAS * sigma[top]
    matters = spectrum[near].sum() > _LINE_SHARE * np.nansum(spectrum)
    # With nothing else in the spectrum, the line is the sample's own.
    alone = spectrum[near].sum() > 0.999 * np.nansum(spectrum)
    return slice(near[0], near[-1] + 1) if tall and matters and not alone else None
