"""Blurring a map and moving it onto other pixels, with what that does to its noise."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import ndimage

from lumimage.calibration.registration.filters import extended, filtered, inner, interpolated
from lumimage.calibration.registration.warp import Warp
from lumimage.comparison.threads import in_bands
from lumimage.model.flags import Flag
from lumimage.physics.blocks import row_blocks

_PHASES = np.linspace(0, 1, 21)
_LEAST_KNOWN = 0.85
"""An interpolated value must take at least this share from pixels that have a value."""
_WELL_WITHIN = 0.98
_MARGIN_PX = 8
_TO_SPLINE = np.sqrt(3) * (np.sqrt(3) - 2) ** abs(np.arange(-12, 13))
"""This filter gives the coefficients of a cubic spline (Unser 1999). Further weights are lost in float32."""


def blurred_variance(sigma: float, blur: float) -> float:
    """Return the variance of white noise of that ``sigma`` after a Gaussian blur of the variance ``blur``."""
    return sigma**2 / (4 * np.pi * blur)


def _kernel(variance: float) -> np.ndarray:
    """Make a Gaussian from its spectrum, so that one narrower than a pixel still blurs as a lens does."""
    reach = int(4 * np.sqrt(variance) + 3)
    spectrum = np.exp(-0.5 * variance * np.square(2 * np.pi * np.fft.rfftfreq(2 * reach + 1)))
    return np.fft.fftshift(np.fft.irfft(spectrum, 2 * reach + 1))


def _noise_gains(blur: float) -> np.ndarray:
    """Return the sum of the squared weights along one axis, for each of the sub-pixel shifts ``_PHASES``."""
    response = np.pad(_kernel(blur), _MARGIN_PX)
    places = np.arange(response.size - 1) + _PHASES[:, np.newaxis]
    return np.square(ndimage.map_coordinates(response, [places], mode="nearest")).sum(axis=1)


def _cubic_weights(share: np.ndarray) -> list[np.ndarray]:
    """Weigh the four coefficients of a cubic spline round a place that lies that share of a pixel past the second."""
    squares = np.square(1 - share), np.square(share)
    first, last = squares[0] * (1 - share) / 6, squares[1] * share / 6
    return [first, 2 / 3 - squares[1] + 3 * last, 2 / 3 - squares[0] + 3 * first, last]


def _on_spline(spline: np.ndarray, y: np.ndarray, x: np.ndarray, covered: np.ndarray) -> list[np.ndarray]:
    """Evaluate a spline that has a margin of ``_MARGIN_PX``. SciPy takes over twice as long."""
    row, column, width, flat = np.floor(y), np.floor(x), spline.shape[1], spline.ravel()
    index = row.astype(np.intp) * width + column.astype(np.intp) + (_MARGIN_PX - 1) * (width + 1)
    across, total = _cubic_weights(x - column), np.where(covered, np.float32(0), np.float32(np.nan))
    for n, down in enumerate(_cubic_weights(y - row)):
        a, b, c, d = (one * flat[n * width + m :].take(index, mode="clip") for m, one in enumerate(across))
        total += down * (a + b + c + d)
    return [total]


@dataclass(frozen=True, eq=False)
class Resampler:
    """A resampler takes the maps of one picture to a box of the common grid."""

    warp: Warp | None
    """This takes the grid to the picture. It is None if they have the same pixels."""
    blur: float = 0.0
    """The picture is blurred by a Gaussian of this variance, in its own pixels."""
    rim: int = 0
    """This many pixels along the sample's edge are left out."""

    def placed(self, box: tuple[slice, slice], sample: np.ndarray) -> "Placed":
        if self.warp is None:
            return Placed(box, None, self, sample[box])
        y, x = (np.arange(one.start, one.stop, dtype=np.float32) for one in box)
        places, margin = np.empty((2, y.size, x.size), np.float32), _MARGIN_PX + 2 * self.rim
        for rows in row_blocks(places.shape[1:]):
            places[1, rows], places[0, rows] = self.warp.places(x, y[rows])
        source = []
        for along, size in zip(places, sample.shape, strict=True):
            np.fmin(np.fmax(along, -2, out=along), size + 1, out=along)
            start = int(np.clip(along.min() - margin, 0, size - 1))
            source.append(slice(start, max(start + 1, int(along.max()) + margin)))
            along -= start
        return Placed((source[0], source[1]), places, self, sample[*source])


@dataclass(frozen=True, eq=False)
class Placed:
    """This is a ``Resampler`` set up for one box. Its methods take the ``source`` part of the picture."""

    source: tuple[slice, slice]
    places: np.ndarray | None
    resampler: Resampler
    sample: np.ndarray

    def _blurred(self, image: np.ndarray, power: int = 1) -> np.ndarray:
        if not self.resampler.blur:
            return image
        weights = _kernel(self.resampler.blur) ** power
        return filtered(image.astype(np.float32, copy=False), weights / weights.sum())

    def nearest(self, image: np.ndarray, beyond: float = 0) -> np.ndarray:
        if self.places is None:
            return image
        padded = np.pad(image, 1, constant_values=beyond)

        def look_up(*places: np.ndarray) -> list[np.ndarray]:
            both = zip(places, padded.shape, strict=True)
            row, column = ((along + 1.5).clip(0, size - 1).astype(np.int32) for along, size in both)
            return [padded.take(row * padded.shape[1] + column)]

        return in_bands(look_up, *self.places)[0]

    def flags(self, flags: np.ndarray) -> np.ndarray:
        return self.nearest(flags, Flag.OUTSIDE.value)

    def _draws_on(self, region: np.ndarray, least: float) -> np.ndarray:
        """Tell where a resampled value takes at least that share from a region of the picture."""
        share = self._blurred(region)
        enough = share >= least if self.resampler.blur else region
        if self.places is None:
            return enough
        # Only along the region's edge does the share need to be interpolated.
        side = self.nearest(inner(enough, 1).view(np.int8) - inner(~enough, 1), -1)
        result, edge = side > 0, np.flatnonzero(side == 0)
        places = self.places.reshape(2, -1)[:, edge]
        result.put(edge, ndimage.map_coordinates(share, places, np.float32, 1, "grid-constant") >= least)
        return result

    @cached_property
    def _kept(self) -> np.ndarray:
        return inner(self.sample, self.resampler.rim)

    @cached_property
    def within(self) -> np.ndarray:
        """Tell where neither blur nor interpolation reaches into the sample's rim."""
        kept = self.nearest(self._kept)
        return inner(kept, 1) & self._draws_on(self._kept, _WELL_WITHIN) if self.resampler.rim else kept

    def covered(self, known: np.ndarray) -> np.ndarray:
        """Tell where ``values`` gives a number, for an image that has them at those pixels."""
        return self.within & self._draws_on(known & self._kept, _LEAST_KNOWN)

    def values(self, image: np.ndarray) -> np.ndarray:
        """Resample an image. The result is NaN where it would draw on NaN pixels, the rim or the surroundings."""
        covered = self.covered(np.isfinite(image))
        if self.places is not None or self.resampler.blur:
            image = self._blurred(extended(image, self._kept))
        if self.places is None:
            return np.where(covered, image, np.float32(np.nan))
        spline = filtered(np.pad(image.astype(np.float32, copy=False), _MARGIN_PX, "edge"), _TO_SPLINE)
        return in_bands(partial(_on_spline, spline), *self.places, covered)[0]

    def variance(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of ``values``, for noise that is independent from pixel to pixel, or even (0-d)."""
        if self.places is None and not self.resampler.blur:
            return variance
        if variance.ndim:
            variance = np.ascontiguousarray(self._blurred(extended(variance, self._kept), 2))
        gains = _noise_gains(self.resampler.blur).astype(np.float32)
        if self.places is None:
            return variance * gains[0] ** 2

        def at(*places: np.ndarray) -> list[np.ndarray]:
            own = interpolated(variance, np.array(places)) if variance.ndim else variance
            phases = (((along - np.floor(along)) * (_PHASES.size - 1) + 0.5).astype(int) for along in places)
            return [own * gains.take(next(phases)) * gains.take(next(phases))]

        return in_bands(at, *self.places)[0]
