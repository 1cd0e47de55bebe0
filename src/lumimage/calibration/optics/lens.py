"""A lens's radial distortion, and the resampling that undoes it."""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from lumimage.physics.images import bin_mean, fill_nearest

_BLOCK_PIXELS = 1 << 18
_FILLING_BIN = 4
_NEWTON_STEPS = 6  # Each step doubles the digits, and the first starts within some percent.


@dataclass(frozen=True)
class Lens:
    """A point that belongs at the distance ``r`` from the axis is seen at ``r (1 + k1 r² + k2 r⁴)``.

    Distances are in half diagonals of the picture, so ``k1 = -0.03`` is 3 % of barrel distortion in the corners.
    """

    shape: tuple[int, ...]
    k1: float
    k2: float = 0.0
    axis_y: float = 0.0
    """The axis lies this many half diagonals from the middle of the picture."""
    axis_x: float = 0.0

    @property
    def coefficients(self) -> tuple[float, float, float, float]:
        return self.k1, self.k2, self.axis_y, self.axis_x

    @property
    def _half_diagonal(self) -> float:
        return math.hypot(*self.shape) / 2

    @property
    def _axis(self) -> complex:
        middle = complex(self.shape[1] - 1, self.shape[0] - 1) / 2
        return middle + complex(self.axis_x, self.axis_y) * self._half_diagonal

    def _squared_radius(self, places: np.ndarray) -> np.ndarray:
        return np.square(abs(places - self._axis) / self._half_diagonal)

    def _around(self, squared: np.ndarray) -> np.ndarray:
        """Give the magnification around the axis, at a squared radius."""
        return 1 + squared * (self.k1 + squared * self.k2)

    def _outward(self, squared: np.ndarray) -> np.ndarray:
        """Give the magnification away from the axis, at a squared radius."""
        return 1 + squared * (3 * self.k1 + squared * (5 * self.k2))

    def seen(self, places: np.ndarray) -> np.ndarray:
        """Tell where the camera sees the points ``x + iy`` of the undistorted picture."""
        return self._axis + (places - self._axis) * self._around(self._squared_radius(places))

    def true(self, places: np.ndarray) -> np.ndarray:
        """Tell where the camera's pixels ``x + iy`` belong in the undistorted picture."""
        seen, ratio = self._squared_radius(places), np.ones(places.shape)
        for _ in range(_NEWTON_STEPS):
            squared = seen * ratio**2
            # The floor keeps a trial of the fit finite where it folds the picture over.
            ratio = ratio - (ratio * self._around(squared) - 1) / self._outward(squared).clip(min=0.1)
            ratio = ratio.clip(0.5, 2)
        return self._axis + (places - self._axis) * ratio

    @property
    def folds(self) -> bool:
        """Tell whether the picture would fold over within its frame, as no lens makes it."""
        corner = 1 + np.hypot(self.axis_x, self.axis_y)
        return bool((self._outward(np.linspace(0, corner, 20) ** 2) <= 0).any())

    def effects(self, sample: np.ndarray) -> tuple[float, float]:
        """Tell by what share the area of a pixel varies among the pixels ``x + iy``, and how far any is moved."""
        true = self.true(sample)
        squared = self._squared_radius(true)
        area = self._around(squared) * self._outward(squared)
        return float(area.max() / area.min() - 1), float(abs(true - sample).max())

    def __str__(self) -> str:
        corner = self.k1 + self.k2
        return f"{100 * abs(corner):.2g} % of {'barrel' if corner < 0 else 'pincushion'} distortion"

    def is_outside(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        height, width = self.shape
        return (abs(y - (height - 1) / 2) > height / 2) | (abs(x - (width - 1) / 2) > width / 2)

    def distorted_mask(self, mask: np.ndarray) -> np.ndarray:
        """Give the camera's pixels that a mask on the undistorted picture covers."""
        rows, columns = np.ogrid[: self.shape[0], : self.shape[1]]
        true = self.true(columns + 1j * rows)
        return scipy.ndimage.map_coordinates(mask, [true.imag, true.real], order=0, mode="grid-constant")

    def undistorted(self, image: np.ndarray, smooth: bool = False) -> np.ndarray:
        """Resample a picture on the same pixels, at the scale that it has on the axis.

        A pixel is NaN if one of the four around its source is, or if that lies outside the picture. Cubic splines
        keep the sharpness and most of the noise; they are held to the range of those four, so edges do not ring.
        A ``smooth`` picture, or a mask, needs no splines and takes the largest of the four.
        """
        image = np.ascontiguousarray(image, np.float32)
        height, width = image.shape
        spline = None if smooth else _spline(image)
        result, step = np.empty_like(image), max(1, _BLOCK_PIXELS // width)
        for start in range(0, height, step):
            rows = np.arange(start, min(start + step, height))[:, np.newaxis]
            source = self.seen((np.arange(width) + 1j * rows).astype(np.complex64))
            y, x = source.imag, source.real
            corner = y.clip(0, height - 2).astype(np.intp) * width + x.clip(0, width - 2).astype(np.intp)
            four = np.array([image.take(corner + offset) for offset in (0, 1, width, width + 1)])
            part = four.max(axis=0)
            if spline is not None:
                values = scipy.ndimage.map_coordinates(spline, [y, x], mode="mirror", prefilter=False)
                part = values.clip(four.min(axis=0), part)
            part[self.is_outside(y, x)] = np.nan
            result[start : start + step] = part
        return result


def _spline(image: np.ndarray) -> np.ndarray:
    """Give the coefficients of cubic splines. Holes are filled from a binned copy, which is far quicker."""
    y, x = np.nonzero(~np.isfinite(image))
    if y.size:
        image = image.copy()
        image[y, x] = np.nan_to_num(fill_nearest(bin_mean(image, _FILLING_BIN)))[
            y // _FILLING_BIN, x // _FILLING_BIN
        ]
    return scipy.ndimage.spline_filter(image, output=np.float32)


def places_of(mask: np.ndarray, about: int = 200) -> np.ndarray:
    """List ``x + iy`` of a mask's pixels, on a lattice of ``about`` so many points a side."""
    step = -(-max(mask.shape) // about)
    y, x = np.nonzero(mask[::step, ::step])
    return step * (x + 1j * y)
