"""Average spectra into bins of half a kT, and find the lines in them that are too narrow to be emission."""

from typing import NamedTuple

import numpy as np
import scipy

_BIN_KT = 0.5  # Emission is at least 0.7 kT wide, so bins of this width keep its shape.
_STEEPER_THAN_THERMAL = 2.5  # A line falls by this factor more than a thermal tail does.
_LINE_REACH_KT = 2.5  # Bins further apart than this say nothing about a narrow line.


class Bins(NamedTuple):
    """Binned spectra. ``value`` and ``error`` are (spectrum, bin) in units of ``scale``; an empty bin is NaN.

    Both are in Fortran order, since NumPy is slow along an axis as short as that of the bins.
    """

    energy: np.ndarray
    value: np.ndarray
    error: np.ndarray
    scale: np.ndarray
    starts: np.ndarray  # Each bin begins at this channel.
    of_band: np.ndarray  # Each channel lies in this bin.
    lower_limit: np.ndarray
    """The flux that each bin surely holds: four sigmas under its value, so that noise makes no band."""
    upper_limit: np.ndarray
    """The flux that each bin may hold: two sigmas over its value, and infinite if it is empty."""

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average one value per channel over each bin."""
        return np.add.reduceat(values, self.starts) / np.bincount(self.of_band)


def binned(energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray, kt: float) -> Bins:
    """Bin (spectrum, channel) arrays whose energies rise."""
    steps = ((energy - energy[0]) / (_BIN_KT * kt)).astype(int)
    _, starts, of_band = np.unique(steps, return_index=True, return_inverse=True)
    # A dense product would start the threads of BLAS, which hold up those of the pass.
    ones, channels = np.ones(energy.size, np.float32), np.arange(energy.size)
    members, known = scipy.sparse.csr_array((ones, channels, np.append(starts, ones.size))), np.isfinite(flux)
    values = np.where(known, flux, 0)
    scale = np.maximum(abs(values).max(axis=1, keepdims=True), np.float32(1e-30))
    variance = np.square(np.where(known & np.isfinite(sigma), sigma, 0) / scale)
    count, value, error = (
        (members @ one.T).T for one in (known.astype(np.float32), values / scale, variance)
    )
    value, error = value / count, np.sqrt(error) / count
    # No light is negative, so bins over three sigmas below 0 show that the noise is larger than stated.
    depth = np.where(error > 0, -value / error, 0)
    error *= np.maximum(depth.max(axis=1, keepdims=True) / 3, 1)
    centres = np.add.reduceat(energy, starts) / np.bincount(of_band)
    limits = np.fmax(value - 4 * error, 0), np.fmin(value.clip(0, np.inf) + 2 * error, np.inf)
    return Bins(centres, value, error, scale, starts, of_band, *limits)


def narrow_lines(bins: Bins, kt: float) -> np.ndarray:
    """Mark the bins from which the flux falls to both sides faster than ``exp(-E/kT)``, as no emission can."""
    lower_limit, upper_limit, lines = bins.lower_limit, bins.upper_limit, np.zeros_like(bins.value, bool)
    for step in (1, 2, 4):
        apart_kt = (bins.energy[2 * step :] - bins.energy[: -2 * step]) / (2 * kt)
        fall = np.where(apart_kt < _LINE_REACH_KT, _STEEPER_THAN_THERMAL * np.exp(apart_kt), np.inf).astype(
            "f4"
        )
        beside = np.maximum(upper_limit[:, 2 * step :], upper_limit[:, : -2 * step])
        lines[:, step:-step] |= (lower_limit[:, step:-step] > fall * beside) & (beside > 0)
    if (rows := np.flatnonzero(lines.any(axis=1))).size:
        lines[rows] = _with_flanks(lines[rows], upper_limit[rows])
    return lines


def _with_flanks(lines: np.ndarray, upper_limit: np.ndarray) -> np.ndarray:
    """Widen each line to both sides, by up to six bins, for as long as the flux halves from bin to bin."""
    for flank, values in ((lines, upper_limit), (lines[:, ::-1], upper_limit[:, ::-1])):
        steep = values[:, :-1] > 2 * values[:, 1:]
        # The summit may lie between two bins.
        flank[:, 1:] |= flank[:, :-1].copy()
        for _ in range(6):
            flank[:, 1:] |= flank[:, :-1] & steep
    return lines


def remove_lines(bins: Bins, kt: float) -> np.ndarray:
    """Empty the bins on narrow lines, and return their mask. A spectrum of lines alone keeps them."""
    lines = narrow_lines(bins, kt)
    if lines.any():
        rest = np.where(lines, 0, np.fmax(bins.value - 8 * bins.error, 0)).max(axis=1, keepdims=True)
        # A summit that is a kT wide at half height, with nothing higher than its own flanks left, is emission.
        value = np.nan_to_num(bins.value)
        wide = (lines & (value > value.max(axis=1, keepdims=True) / 2)).sum(axis=1) > 2
        top, padded = np.where(lines, 0, value).argmax(axis=1), np.pad(lines, ((0, 0), (1, 1)))
        flank = padded[np.arange(top.size), top] | padded[np.arange(top.size), top + 2]
        lines &= (rest > 1e-4) & ~(wide & flank)[:, np.newaxis]
        bins.value[lines], bins.lower_limit[lines], bins.upper_limit[lines] = np.nan, 0, np.inf
    return lines
