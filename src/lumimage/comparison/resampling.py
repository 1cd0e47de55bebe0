"""Blurring a map and moving it onto other pixels, with what that does to its noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from lumimage.calibration.registration.filters import extended, inner
from lumimage.calibration.registration.warp import Warp
from lumimage.model.flags import Flag
from lumimage.physics.blocks import row_blocks

_PHASES = np.linspace(0, 1, 21)
_LEAST_KNOWN = 0.85
"""An interpolated value must take at least this share from pixels that have a value."""
_WELL_WITHIN = 0.98
_MARGIN_PX = 8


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
        if self.resampler.blur:
            weights = _kernel(self.resampler.blur) ** power
            for axis in (0, 1):
                image = ndimage.correlate1d(image, weights / weights.sum(), axis, mode="nearest")
        return image

    @cached_property
    def _nearest_pixels(self) -> np.ndarray:
        """Number the nearest pixel of each place, in the source with a border of one pixel."""
        assert self.places is not None
        rows, columns = (
            (along + np.float32(1.5)).astype(np.int32).clip(0, size + 1)
            for along, size in zip(self.places, self.sample.shape, strict=True)
        )
        return rows * np.int32(self.sample.shape[1] + 2) + columns

    def nearest(self, image: np.ndarray, beyond: float = 0) -> np.ndarray:
        if self.places is None:
            return image
        return np.pad(image, 1, constant_values=beyond).ravel()[self._nearest_pixels]

    def flags(self, flags: np.ndarray) -> np.ndarray:
        return self.nearest(flags, Flag.OUTSIDE.value)

    def _draws_on(self, region: np.ndarray, least: float) -> np.ndarray:
        """Tell where a resampled value takes at least that share from a region of the picture."""
        share = self._blurred(region.astype(np.float32))
        enough = share >= least
        if self.places is None:
            return enough
        # Only along the region's edge does the share need to be interpolated.
        result = self.nearest(inner(enough, 1))
        edge = ~result & self.nearest(enough | ~inner(~enough, 1))
        result[edge] = (
            ndimage.map_coordinates(share, self.places[:, edge], order=1, mode="grid-constant") >= least
        )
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
        if self.places is not None:
            spline = ndimage.spline_filter(
                np.pad(image, _MARGIN_PX, "edge"), output=np.float32, mode="nearest"
            )
            image = np.full(covered.shape, np.nan, np.float32)
            for rows in row_blocks(covered.shape):
                places = [along[rows][covered[rows]] + np.float32(_MARGIN_PX) for along in self.places]
                image[rows][covered[rows]] = ndimage.map_coordinates(spline, places, prefilter=False)
            return image
        return np.where(covered, image, np.float32(np.nan))

    def variance(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of ``values``, for noise that is independent from pixel to pixel, or even (0-d)."""
        if self.places is None and not self.resampler.blur:
            return variance
        if variance.ndim:
            variance = self._blurred(extended(variance, self._kept), 2)
        gains = _noise_gains(self.resampler.blur).astype(np.float32)
        if self.places is None:
            return variance * gains[0] ** 2
        if variance.ndim:
            variance = ndimage.map_coordinates(variance, self.places, order=1, mode="nearest")
        for along in self.places:
            phase = (along - np.floor(along)) * np.float32(_PHASES.size - 1)
            variance = variance * gains[(phase + np.float32(0.5)).astype(np.uint8)]
        return variance
