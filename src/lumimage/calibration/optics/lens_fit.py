"""Finds a lens's distortion as the one that makes a picture's long edges straight.

This is the plumb-line method (Brown 1971; Devernay and Faugeras 2001). Perspective keeps lines straight, so neither
the camera's slant nor the spacing of the lines need be known.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from lumimage.calibration.optics.lens import Lens
from lumimage.calibration.optics.lines import find_lines
from lumimage.physics.images import bin_mean

_WORKING_PIXELS = 900
_MARGIN_PX = 5  # An edge can be located only with so much of what lies beside it.
_FEWEST_LINES = 8  # The four edges of a sample cut by hand, or two busbars, need not be straight.
_BETTER = 0.8  # Further coefficients must cut the misfit to this share, since they extrapolate badly.
_FINEST_PX = 0.01  # No edge is located better than this.
_KNOTS = 12  # Each line is averaged to so many points, which keeps its bend and drops its noise.
_LARGEST = np.array([0.3, 0.3, 0.2, 0.2])
"""The bounds of k1, k2 and the axis. Beyond them lie fisheye lenses and cropped pictures."""


@dataclass(frozen=True)
class LensFit:
    lens: Lens
    sigma: float
    """The standard deviation of ``k1`` alone, from how much the lines disagree."""
    lines: int
    bent_px: float
    """The lines' root-mean-square distance from straight ones, as the camera sees them."""
    left_px: float
    """The same, with the distortion undone."""


def working_bin(shape: tuple[int, ...]) -> int:
    """Tell how many pixels a side are binned to look for lines, which takes the same time in any picture."""
    return -(-max(shape) // _WORKING_PIXELS)


def working_picture(picture: np.ndarray) -> np.ndarray:
    return bin_mean(picture, working_bin(picture.shape))


def overview(picture: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Give the ``working_picture`` of the sample and its outline, with NaN further out."""
    step = working_bin(picture.shape)
    near = scipy.ndimage.maximum_filter(sample[::step, ::step], 2 * _MARGIN_PX + 1)
    return np.where(near, working_picture(picture), np.float32(np.nan))


class _Lines:
    """Points ``x + iy`` on lines that ought to be straight."""

    def __init__(self, lines: list[np.ndarray], shape: tuple[int, ...]) -> None:
        self.shape, self.points = shape, np.array([_knots(line) for line in lines])

    def misses(self, coefficients: np.ndarray) -> np.ndarray:
        """Give each undistorted point's distance from its line, as (line, knot), in the camera's pixels."""
        lens = Lens(self.shape, *coefficients)
        true = lens.true(self.points)
        centred = true - true.mean(axis=1, keepdims=True)
        chord = centred[:, -1:] - centred[:, :1]
        along = chord * np.exp(0.5j * np.angle(np.square(centred / chord).sum(axis=1, keepdims=True)))
        along /= abs(along)
        distance = (centred / along).imag
        # Measured in the undistorted picture, a lens that shrinks it would seem to straighten it.
        return distance * abs(lens.seen(true + 0.5j * along) - lens.seen(true - 0.5j * along))

    def fit(self, start: np.ndarray, weights: np.ndarray) -> scipy.optimize.OptimizeResult:
        bounds = _LARGEST[: start.size]
        return scipy.optimize.least_squares(
            lambda trial: (self.misses(trial) * weights).ravel(), start, bounds=(-bounds, bounds), max_nfev=20
        )


def _knots(line: np.ndarray) -> np.ndarray:
    edges = np.linspace(0, line.size, _KNOTS + 1)
    total = np.interp(edges, np.arange(line.size + 1), np.append(0, np.cumsum(line)))
    return np.diff(total) / np.diff(edges)


def _rms(misses: np.ndarray, weights: np.ndarray) -> float:
    return float(np.sqrt(np.average(np.square(misses).mean(axis=1), weights=np.square(weights[:, 0]))))


def fit_lens(small: np.ndarray, shape: tuple[int, ...], simple: bool = False) -> LensFit | None:
    """Fit the lens to the ``working_picture`` of a picture of that shape. None if it shows too few lines.

    The axis and ``k2`` are fitted only where they clearly straighten the lines further, and never if ``simple``.
    """
    factor = working_bin(shape)
    found = [line for family in find_lines(small) for line in family]
    if len(found) < _FEWEST_LINES:
        return None
    lines = _Lines([factor * line + (factor - 1) / 2 * (1 + 1j) for line in found], shape)
    best, weights = np.zeros(1), np.ones((len(found), 1))
    for _ in range(3):
        # A line that stays bent, such as a crack or a cable, counts less in the next round.
        rough = np.sqrt(np.square(lines.misses(best)).mean(axis=1, keepdims=True))
        weights = 1 / (1 + np.square(rough / (2 * np.median(rough) + _FINEST_PX)))
        result = lines.fit(best, weights)
        best = result.x
    # The points of one line err together, so each line counts as one measurement.
    pulls = (result.jac[:, 0] * result.fun).reshape(len(found), -1).sum(axis=1)
    sigma = float(np.sqrt(2 * np.square(pulls).sum()) / (np.square(result.jac).sum() or np.nan))
    if not (abs(best[0]) < 0.99 * _LARGEST[0] and np.isfinite(sigma)):
        return None
    for count in () if simple else (2, 4):
        trial = lines.fit(np.pad(best, (0, count - best.size)), weights).x
        gain = _rms(lines.misses(trial), weights) + _FINEST_PX, _rms(lines.misses(best), weights) + _FINEST_PX
        if gain[0] < _BETTER * gain[1] and not Lens(shape, *trial).folds:
            best = trial
    before, after = (_rms(lines.misses(one), weights) for one in (np.zeros(1), best))
    return LensFit(Lens(tuple(shape), *best.tolist()), sigma, len(found), before, after)
