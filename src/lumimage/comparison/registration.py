"""Fitting the mapping between two pictures of a sample, and measuring how alike they then are.

A mapping is a 3 x 3 matrix that takes (x, y, 1) of the first picture to the second.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from lumimage.calibration.sample.cells import binned
from lumimage.calibration.sample.outline import corners_from_mask, project, square_to_corners
from lumimage.comparison.resampling import extended, inner, noise_from_scatter, without_background

_SMOOTHING_PX = 1.0
_BACKGROUND_PX = 13
_FEWEST_PIXELS = 64
_SETTLED_PX = 0.003
_UNITS = np.eye(9).reshape(9, 3, 3)
SIMILARITY = np.array([_UNITS[0] + _UNITS[4], _UNITS[3] - _UNITS[1], _UNITS[2], _UNITS[5]])
"""These four generators change the scale, the rotation and the two shifts."""
PERSPECTIVE = _UNITS[:8]


@dataclass(frozen=True, eq=False)
class Picture:
    brightness: np.ndarray  # It is NaN where there is no value.
    sample: np.ndarray  # It is True on the sample.
    to_frame: np.ndarray
    """This matrix takes the picture's pixels to those of the camera."""

    def reduced(self, longest: int) -> "Picture":
        """Cut to the sample, and binned to about that many pixels along its longer side."""
        rows, columns = (np.flatnonzero(self.sample.any(axis=axis)) for axis in (1, 0))
        extent = [int(one[-1] + 1 - one[0]) for one in (rows, columns)]
        factor = max(1, min(round(max(extent) / longest), min(extent) // 16))
        top, left = (max(0, one[0] - 2 * factor) for one in (rows, columns))
        box = np.s_[top : rows[-1] + 1 + 2 * factor, left : columns[-1] + 1 + 2 * factor]
        middle = (factor - 1) / 2
        step = np.array([[factor, 0, left + middle], [0, factor, top + middle], [0, 0, 1]])
        brightness, inside = (binned(one[box], factor) for one in (self.brightness, self.sample))
        return Picture(brightness, inside >= 0.5, self.to_frame @ step)

    @cached_property
    def usable(self) -> np.ndarray:
        return inner(self.sample, 2) & np.isfinite(self.brightness)

    @cached_property
    def level(self) -> float:
        return float(np.nanpercentile(self.brightness, 75))

    @cached_property
    def noise(self) -> float:
        """Estimate the noise of one pixel, as a share of ``level``."""
        return noise_from_scatter(np.where(self.usable, self.brightness, np.nan)) / self.level

    @cached_property
    def corners(self) -> np.ndarray | None:
        return corners_from_mask(self.sample)

    @property
    def is_whole(self) -> bool:
        """Tell whether the sample's outline lies within the frame."""
        return bool(np.concatenate([*self.sample[[0, -1]], *self.sample.T[[0, -1]]]).mean() < 0.02)

    def smooth_log(self, width: float = _SMOOTHING_PX) -> np.ndarray:
        filled = extended(self.brightness / self.level, inner(self.sample, 1))
        return np.log(np.maximum(ndimage.gaussian_filter(filled, width, mode="nearest"), 0.03))


def magnification(matrix: np.ndarray, shape: tuple[int, ...]) -> float:
    """Pixels of the second picture per pixel of the first, in the middle of the first."""
    return float(np.sqrt(abs(np.linalg.det(local_linear(matrix, shape)))))


def local_linear(matrix: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    x, y = project(matrix, shape[1] / 2 + np.array([0, 1, 0]), shape[0] / 2 + np.array([0, 0, 1]))
    return np.array([x[1:] - x[0], y[1:] - y[0]])


@dataclass(frozen=True)
class Correlation:
    """This is the correlation of two pictures' grain and defects, without what all samples of one design share."""

    value: float
    chance: float  # The correlation of unrelated samples scatters by this much.
    possible: float  # The noise would allow this correlation at most.


class Pair:
    """Two pictures at about one resolution. Its mappings are those between the cameras' frames."""

    def __init__(self, first: Picture, second: Picture, guess: np.ndarray) -> None:
        self.first, self.second = first, second
        zoom = magnification(self._own(guess), first.sample.shape)
        self._widths = _SMOOTHING_PX * max(1, 1 / zoom), _SMOOTHING_PX * max(1, zoom)
        self._fixed = first.smooth_log(self._widths[0])
        self._moving = ndimage.spline_filter(second.smooth_log(self._widths[1]), mode="nearest")
        self._y, self._x = np.indices(first.sample.shape, dtype=float)

    def _own(self, matrix: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self.second.to_frame) @ matrix @ self.first.to_frame

    def _places(self, own: np.ndarray) -> np.ndarray:
        return np.nan_to_num(project(own, self._x, self._y)[::-1]).clip(-1e6, 1e6)

    def overlap(self, matrix: np.ndarray) -> float:
        """Return the area that both outlines cover, over that which either covers."""
        own = self._own(matrix)
        both = np.sum(
            ndimage.map_coordinates(self.second.sample, self._places(own), order=0) & self.first.sample
        )
        second = self.second.sample.sum() / magnification(own, self._x.shape) ** 2
        return float(both / (self.first.sample.sum() + second - both))

    def _details(self, own: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return both pictures without their broad pattern, which ageing changes, and where both have values."""
        places = self._places(own)
        valid = self.first.usable & ndimage.map_coordinates(self.second.usable, places, order=0)
        moved = ndimage.map_coordinates(self._moving, places, mode="nearest", prefilter=False)
        fixed, moved = (without_background(one, valid, _BACKGROUND_PX) for one in (self._fixed, moved))
        return fixed, moved, valid

    def refined(
        self, matrix: np.ndarray, generators: np.ndarray, rounds: int = 12
    ) -> tuple[np.ndarray, float]:
        """Refine the mapping by robust Gauss-Newton steps, and return it with the rms residual."""
        own, misfit, (height, width) = self._own(matrix), np.inf, self._x.shape
        size = max(height, width) / 2
        centring = np.array([[1, 0, -width / 2], [0, 1, -height / 2], [0, 0, size]]) / size
        for _ in range(rounds):
            fixed, moved, valid = self._details(own)
            if valid.sum() < _FEWEST_PIXELS or not (fixed[valid].any() and moved[valid].any()):
                return matrix, np.inf
            along_y, along_x = (size * one[valid] for one in np.gradient((fixed + moved) / 2))
            points = centring @ [self._x[valid], self._y[valid], np.ones(along_x.size)]
            moves = generators @ points
            slopes = along_x * (moves[:, 0] - points[0] * moves[:, 2]) + along_y * (
                moves[:, 1] - points[1] * moves[:, 2]
            )
            terms, residuals = np.vstack([slopes, (fixed + moved)[valid]]), (fixed - moved)[valid]
            misfit = float(np.sqrt(np.mean(np.square(residuals))))
            weighted = terms / (1 + np.square(residuals / (2 * misfit + 1e-12)))
            step = np.linalg.lstsq(weighted @ terms.T, weighted @ residuals)[0][:-1]
            step /= max(1, size * abs(step).max())
            own = own @ np.linalg.inv(centring) @ (np.eye(3) + np.tensordot(step, generators, 1)) @ centring
            if size * abs(step).max() < _SETTLED_PX:
                break
        return self.second.to_frame @ own @ np.linalg.inv(self.first.to_frame), misfit

    def _without_lines(self, detail: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """Remove fingers, busbars, scribes and gaps: all that runs straight through the sample."""
        values, corners = detail[valid], self.first.corners
        matrix = np.eye(3)
        if corners is not None:
            size = np.hypot(*(corners[[1, 3]] - corners[0]).T)
            matrix = np.diag([*size, 1]) @ np.linalg.inv(square_to_corners(corners))
        for place in project(matrix, self._x[valid], self._y[valid]):
            line = np.rint(3 * (place - place.min())).astype(int)
            values = values - (np.bincount(line, values) / np.maximum(np.bincount(line), 1))[line]
        return values

    def correlation(self, matrix: np.ndarray) -> Correlation:
        *details, valid = self._details(self._own(matrix))
        if valid.sum() < max(_FEWEST_PIXELS, 0.1 * self.first.usable.sum()):
            return Correlation(0.0, 1.0, 0.0)
        grains, shares = np.zeros((2, *valid.shape)), []
        for grain, detail, picture, width in zip(
            grains, details, (self.first, self.second), self._widths, strict=True
        ):
            grain[valid] = self._without_lines(detail, valid)
            # Each region counts by its area: neither a large new defect nor a pad that all cells have decides.
            power = (np.square(grain) - without_background(np.square(grain), valid, _BACKGROUND_PX))[valid]
            weight = 1 / (power + 0.5 * np.median(power) + 1e-12)
            grain[valid] *= np.sqrt(weight)
            # What is left of the lines is no grain, and neither is the rounding in a picture without noise.
            false = picture.noise**2 / (4 * np.pi * width**2) + 0.02 * detail[valid].var() + 1e-8
            shares.append(max(0.0, 1 - false * weight.mean() / (grain[valid].var() + 1e-12)))
        powers = np.square(abs(np.fft.fft2(grains)))
        if not (totals := powers.sum(axis=(1, 2))).all():
            return Correlation(0.0, 1.0, 0.0)
        chance = np.sqrt(powers.prod(axis=0).sum() / totals.prod() / valid.mean())
        correlation = np.asarray(np.corrcoef(grains[:, valid]))[0, 1]
        return Correlation(float(correlation), float(chance), float(np.sqrt(np.prod(shares))))
