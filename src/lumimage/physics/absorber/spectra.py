"""Tools for fitting many spectra at once. A *band* of these arrays is one spectral channel of the detector.

Spectra are (..., band) on one energy axis, in either order. NaN marks a band with no value. ``sigma`` is
each band's standard deviation (its square would overflow float32); 0 marks a value that was filled in,
which counts in an integral but not in a fit.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from lumimage.physics.robust import robust_sigma

_TILE_VALUES = 1 << 18
"""Smaller tiles spend their time in Python, and larger ones leave the cache."""


def over_spectra(
    kernel: Callable[..., Sequence[np.ndarray]],
    energy: ArrayLike,
    flux: ArrayLike,
    sigma: ArrayLike | None,
    *numbers: Any,
    bands: slice = slice(None),
) -> list[np.ndarray]:
    """Call ``kernel(energy, flux, sigma, *numbers)`` on cache-sized float32 (spectrum, band) tiles.

    The kernel sees rising energies, and of those only ``bands``. ``numbers`` hold one value per spectrum.
    """
    energy, flux = np.asarray(energy, dtype=float), np.asarray(flux)
    if energy.ndim != 1 or flux.shape[-1:] != energy.shape:
        raise ValueError(f"Expected one energy per band, got {energy.shape} for spectra of {flux.shape}.")
    order, shape = slice(None, None, 1 if energy[0] <= energy[-1] else -1), flux.shape[:-1]

    def table(values: ArrayLike) -> np.ndarray:
        return np.broadcast_to(values, flux.shape).reshape(-1, flux.shape[-1])[:, order][:, bands]

    spectra, errors = table(flux), None if sigma is None else table(sigma)
    columns = [np.broadcast_to(number, shape).ravel() for number in numbers]
    step = max(1, _TILE_VALUES // max(1, spectra.shape[1]))
    with np.errstate(all="ignore"):
        parts = [
            kernel(
                energy[order][bands],
                spectra[tile].astype(np.float32, copy=False),
                None if errors is None else errors[tile].astype(np.float32, copy=False),
                *(column[tile] for column in columns),
            )
            for tile in (slice(start, start + step) for start in range(0, len(spectra), step))
        ]
    return [np.concatenate(pieces).reshape(shape) for pieces in zip(*parts, strict=True)]


class Window(NamedTuple):
    """Some bands of each spectrum as (band, spectrum) arrays, with 0 wherever ``used`` is False."""

    bands: np.ndarray  # These are the channel numbers: one column if all spectra share them.
    used: np.ndarray
    flux: np.ndarray
    sigma: np.ndarray | None


def window(flux: np.ndarray, sigma: np.ndarray | None, first: Any = None, stop: Any = None) -> Window:
    """Cut out the channels from ``first`` to before ``stop`` of each spectrum, or else all."""
    count, bands = flux.shape
    if first is None:
        index = np.arange(bands)[:, np.newaxis]
        values, errors = flux.T.copy(), None if sigma is None else sigma.T.copy()
        used = np.isfinite(values)
    else:
        index = first + np.arange(max(1, np.max(stop - first)))[:, np.newaxis]
        used = index < stop
        index = np.minimum(index, bands - 1)
        flat = index + bands * np.arange(count)
        values, errors = flux.take(flat), None if sigma is None else sigma.take(flat)
        used &= np.isfinite(values)
    if errors is not None:
        used &= (errors > 0) & (errors < np.inf)
    if not used.all():
        values = np.where(used, values, 0)
        errors = None if errors is None else np.where(used, errors, 0)
    return Window(index, used, values, errors)


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum over the bands of the product of two (band, spectrum) arrays; one may be a single column."""
    return np.einsum("k...,k...->...", first, second)


@cache
def _first_channels(bands: int) -> np.ndarray:
    """Give a table whose row ``bands - n`` marks the first n channels. Copying a row is faster than working it out."""
    return sliding_window_view(np.arange(2 * bands) < bands, bands)


def first_above(condition: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return each spectrum's first channel above ``start`` that meets the condition, or the channel count."""
    bands = condition.shape[1]
    hits = condition & ~_first_channels(bands)[np.clip(bands - 1 - start, 0, bands)]
    found = hits.argmax(axis=1)
    return np.where(hits[np.arange(found.size), found], found, bands)


def first_below(condition: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return each spectrum's first channel below ``start`` that meets the condition, or -1."""
    bands = condition.shape[1]
    hits = condition & _first_channels(bands)[np.clip(bands - start, 0, bands)]
    return (hits * np.arange(1, bands + 1, dtype=np.min_scalar_type(bands))).max(axis=1).astype(int) - 1


def bands_in(energy: np.ndarray, width_eV: float) -> int:
    """The odd number of typical bands nearest to a width."""
    steps = np.sort(energy[1:] - energy[:-1])
    return 1 + 2 * int(width_eV / (steps[steps.size // 2] + steps[(steps.size - 1) // 2]))


def smoothed(energy: np.ndarray, flux: np.ndarray, width_eV: float) -> tuple[np.ndarray, int]:
    """A running mean in which missing bands count as 0, and how many bands it spans."""
    from scipy.ndimage import uniform_filter1d

    size = bands_in(energy, width_eV)
    known = np.where(np.isfinite(flux), flux, 0)
    return uniform_filter1d(known, size, axis=1, mode="reflect") if size > 1 else known, size


def scatter(flux: np.ndarray) -> np.ndarray:
    """Estimate one noise for all channels of each spectrum from fourth differences, whose variance is 70 sigma².

    It is raised by half, since real noise differs between channels. With 16 channels or fewer it is 0.
    """
    noise = robust_sigma(np.diff(flux, 4), axis=1, centre=0) if flux.shape[1] > 16 else np.zeros(len(flux))
    return np.broadcast_to(1.5 * np.nan_to_num(noise)[:, None] / np.sqrt(70), flux.shape).astype(np.float32)


def variance_scale(reduced_chi_square: np.ndarray, dof: np.ndarray) -> np.ndarray:
    """Return the factor on a fit's variances: the reduced chi² if that is five sigmas above 1, and else 1."""
    return np.where(reduced_chi_square > 1 + 5 * np.sqrt(2 / dof), reduced_chi_square, 1)
