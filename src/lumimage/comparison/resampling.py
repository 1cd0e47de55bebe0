"""Blurring a map and moving it onto other pixels, with what that does to its noise."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from lumimage.calibration.sample.outline import project

_PHASES = np.linspace(0, 1, 21)
_LEAST_KNOWN = 0.85
"""An interpolated value must take at least this share from pixels that have a value."""
_WELL_WITHIN = 0.98
_MARGIN_PX = 8
_SAMPLE_PIXELS = 1 << 18


def inner(sample: np.ndarray, pixels: int) -> np.ndarray:
    """Remove the sample's rim, where pixels also see the surroundings, and that of the frame."""
    return ndimage.minimum_filter(sample, 2 * pixels + 1, mode="constant")


def extended(image: np.ndarray, known: np.ndarray | bool = True) -> np.ndarray:
    """Fill each gap layer by layer with the mean of its neighbours, so that filters meet no edge."""
    known = known & np.isfinite(image)
    if known.all() or not known.any():
        return np.where(known, image, np.float32(0))
    result, typical = np.where(known, image, np.float32(0)), np.mean(image, where=known)
    for size in (3, 3, 9):
        weight = ndimage.uniform_filter(known.astype(np.float32), size, mode="constant")
        new = ~known & (weight > 0.5 / size**2)
        result[new] = ndimage.uniform_filter(result, size, mode="constant")[new] / weight[new]
        known = known | new
    return np.where(known, result, typical)


def without_background(image: np.ndarray, valid: np.ndarray, size: int) -> np.ndarray:
    """Subtract from each pixel the mean of the valid pixels in a square of that size."""
    weight = ndimage.uniform_filter(valid.astype(float), size, mode="constant")
    total = ndimage.uniform_filter(np.where(valid, image, 0.0), size, mode="constant")
    return image - total / np.maximum(weight, 0.5 / size**2)


def noise_from_scatter(image: np.ndarray) -> float:
    """Estimate the noise of one pixel from mixed second differences, in which slopes and straight lines cancel."""
    if min(image.shape) < 3:
        return np.nan
    step = max(1, image.size // _SAMPLE_PIXELS)
    rows = image[:-2:step] - 2 * image[1:-1:step] + image[2::step]
    rough = abs(np.diff(rows, 2, axis=1))
    rough = rough[np.isfinite(rough)]
    # Sharp features may touch half of the pixels, so the lower quartile is used, which is 0.3186 sigmas.
    # The differences multiply the noise by 6.
    return float(np.percentile(rough, 25) / (6 * 0.3186)) if rough.size >= 16 else np.nan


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

    matrix: np.ndarray | None
    """This takes (x, y, 1) of the grid to the picture. It is None if they have the same pixels."""
    blur: float = 0.0
    """The picture is blurred by a Gaussian of this variance, in its own pixels."""
    rim: int = 0
    """This many pixels along the sample's edge are left out."""

    def placed(self, box: tuple[slice, slice], shape: tuple[int, ...]) -> "Placed":
        if self.matrix is None:
            return Placed(box, None, self.blur)
        y, x = (np.arange(one.start, one.stop, dtype=np.float32) for one in box)
        places = np.nan_to_num(project(self.matrix.astype(np.float32), x, y[:, np.newaxis])[::-1])
        margin = _MARGIN_PX + 2 * self.rim
        starts = [
            int(np.clip(one.min() - margin, 0, size - 1)) for one, size in zip(places, shape, strict=True)
        ]
        top, left = (
            slice(start, max(start + 1, int(one.max()) + margin))
            for start, one in zip(starts, places, strict=True)
        )
        return Placed((top, left), places - np.array(starts, np.float32)[:, None, None], self.blur)


@dataclass(frozen=True, eq=False)
class Placed:
    """This is a ``Resampler`` set up for one box. Its methods take the ``source`` part of the picture."""

    source: tuple[slice, slice]
    places: np.ndarray | None
    blur: float

    def _blurred(self, image: np.ndarray, power: int = 1) -> np.ndarray:
        if self.blur:
            weights = _kernel(self.blur) ** power
            for axis in (0, 1):
                image = ndimage.correlate1d(image, weights / weights.sum(), axis, mode="nearest")
        return image

    def _moved(self, image: np.ndarray, order: int, mode: str = "nearest") -> np.ndarray:
        if self.places is None:
            return image
        return ndimage.map_coordinates(image, self.places, order=order, mode=mode)

    def values(self, image: np.ndarray) -> np.ndarray:
        """Resample an image. The result is NaN where it would draw on NaN pixels, or on what lies beyond the frame."""
        if self.places is None and not self.blur:
            return image
        known = self._moved(self._blurred(np.isfinite(image).astype(np.float32)), 1, "grid-constant")
        return np.where(
            known >= _LEAST_KNOWN, self._moved(self._blurred(extended(image)), 3), np.float32(np.nan)
        )

    def well_within(self, region: np.ndarray) -> np.ndarray:
        """Tell where neither blur nor interpolation reaches out of that region of the picture."""
        share = self._blurred(region.astype(np.float32))
        return inner(self.flags(region, False), 1) & (self._moved(share, 1) > _WELL_WITHIN)

    def variance(self, variance: np.ndarray) -> np.ndarray:
        """Return the variance of ``values``, for noise that is independent from pixel to pixel."""
        if self.places is None and not self.blur:
            return variance
        gains = _noise_gains(self.blur)
        gain = (
            gains[0] ** 2 if self.places is None else np.interp(self.places % 1, _PHASES, gains).prod(axis=0)
        )
        return self._moved(self._blurred(extended(variance), 2), 1) * np.asarray(gain, np.float32)

    def flags(self, flags: np.ndarray, beyond: int) -> np.ndarray:
        if self.places is None:
            return flags
        return ndimage.map_coordinates(flags, self.places, order=0, mode="grid-constant", cval=beyond)
