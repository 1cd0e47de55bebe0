"""Average spectra into bins of half a kT, and find the lines in them that are too narrow to be emission."""

from typing import NamedTuple

import numpy as np

_BIN_KT = 0.5  # Emission is at lower_limit 0.7 kT wide, so bins of this width keep its shape.
_STEEPER_THAN_THERMAL = 2.5  # A line falls by this factor more than a thermal tail does.
_LINE_REACH_KT = 2.5  # Bins further apart than this say nothing about a narrow line.


class Bins(NamedTuple):
    """Binned spectra. ``value`` and ``error`` are (spectrum, bin) in units of ``scale``; an empty bin is NaN."""

    energy: np.ndarray
    value: np.ndarray
    error: np.ndarray
    scale: np.ndarray
    starts: np.ndarray  # Each bin begins at this channel.
    of_band: np.ndarray  # Each channel lies in this bin.

    @property
    def lower_limit(self) -> np.ndarray:
        """The flux that each bin surely holds: four sigmas under its value, so that noise makes no band."""
        return np.fmax(self.value - 4 * self.error, 0)

    @property
    def upper_limit(self) -> np.ndarray:
        """The flux that each bin may hold: two sigmas over its value, and infinite if it is empty."""
        return np.where(np.isnan(self.value), np.inf, np.maximum(self.value, 0) + 2 * self.error)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average one value per channel over each bin."""
        return np.add.reduceat(values, self.starts) / np.bincount(self.of_band)

    def rows(self, chosen: np.ndarray) -> "Bins":
        return self._replace(value=self.value[chosen], error=self.error[chosen], scale=self.scale[chosen])


def binned(energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray, kt: float) -> Bins:
    """Bin (spectrum, channel) arrays whose energies rise."""
    steps = ((energy - energy[0]) / (_BIN_KT * kt)).astype(int)
    _, starts, of_band = np.unique(steps, return_index=True, return_inverse=True)
    known = np.isfinite(flux)
    values = np.where(known, flux, 0)
    scale = np.maximum(abs(values).max(axis=1, keepdims=True), np.float32(1e-30))
    count = np.add.reduceat(known, starts, axis=1, dtype=np.float32)
    value = np.add.reduceat(values / scale, starts, axis=1) / count
    variance = np.square(np.where(known & np.isfinite(sigma), sigma, 0) / scale)
    error = np.sqrt(np.add.reduceat(variance, starts, axis=1)) / count
    # No light is negative, so bins over three sigmas below 0 show that the noise is larger than stated.
    depth = np.where(error > 0, -value / error, 0)
    error *= np.maximum(np.nan_to_num(depth).max(axis=1, keepdims=True) / 3, 1)
    centres = np.add.reduceat(energy, starts) / np.bincount(of_band)
    return Bins(centres, value, error, scale, starts, of_band)


def narrow_lines(bins: Bins, kt: float) -> np.ndarray:
    """Mark the bins from which the flux falls to both sides faster than ``exp(-E/kT)``, as no emission can."""
    lower_limit, upper_limit, lines = bins.lower_limit, bins.upper_limit, np.zeros(bins.value.shape, bool)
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


def without_lines(bins: Bins, kt: float) -> tuple[Bins, np.ndarray]:
    """Return the bins with NaN on narrow lines, and their mask. A spectrum of lines alone keeps them."""
    lines = narrow_lines(bins, kt)
    if lines.any():
        rest = np.where(lines, 0, np.fmax(bins.value - 8 * bins.error, 0)).max(axis=1, keepdims=True)
        # A summit that is a kT wide at half height, with nothing higher than its own flanks left, is emission.
        value = np.nan_to_num(bins.value)
        wide = (lines & (value > value.max(axis=1, keepdims=True) / 2)).sum(axis=1) > 2
        top, padded = np.where(lines, 0, value).argmax(axis=1), np.pad(lines, ((0, 0), (1, 1)))
        flank = padded[np.arange(top.size), top] | padded[np.arange(top.size), top + 2]
        lines &= (rest > 1e-4) & ~(wide & flank)[:, np.newaxis]
    return bins._replace(value=np.where(lines, np.nan, bins.value)), lines
