"""Scatter in the camera, found from the glow beside the sample, and undone.

The picture is ``D + k * D``, where ``D`` is the light that arrives direct. Beside the sample ``D`` is 0, so the
glow there is linear in the kernel ``k``. Its radial profile is free, except that it never rises with distance.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy
from numpy.typing import ArrayLike

from lumimage.calibration.camera.beside import GUARD
from lumimage.calibration.camera.noise import thinning_step
from lumimage.physics.images import bin_mean, fill_nearest
from lumimage.physics.robust import non_negative_fit

_WORKING_SIZE = 512
"""Larger pictures are binned to this for their halo, which is smooth."""
_FIRST_RADIUS, _GROWTH = 3.0, 1.3  # The kernel's nodes start at this many bins, and grow by this factor.
_MOST_ROUNDS = 15
_MOST_PIXELS = 40_000
_PRIOR_SHARE = 0.25  # The fit's prior assumes that scattered over direct light is of this order.


class Grid:
    """The binned picture, and convolution on it. Where the sample meets the border, it is taken to go on."""

    def __init__(self, shape: tuple[int, ...], largest: int = _WORKING_SIZE) -> None:
        self.full, self.step = shape, -(-max(shape) // largest)
        self.shape = tuple(-(-size // self.step) for size in shape)
        self.padded = tuple(2 * scipy.fft.next_fast_len(size, real=True) for size in self.shape)

    def binned(self, image: np.ndarray) -> np.ndarray:
        return image if self.step == 1 else bin_mean(image, self.step)

    def enlarged(self, small: np.ndarray, every: int = 1) -> np.ndarray:
        """Interpolate to every pixel of the full picture, or to every so many."""
        if self.step == 1:
            return small[::every, ::every]
        for axis in (1, 0):
            place = ((np.arange(0, self.full[axis], every) + 0.5) / self.step - 0.5).clip(
                0, self.shape[axis] - 1
            )
            before, share = place.astype(int), np.expand_dims(place % 1, 1 - axis).astype(np.float32)
            small = small.take(before, axis) * (1 - share) + small.take(before + 1, axis, mode="clip") * share
        return small

    def transfer(self, radii: ArrayLike, values: ArrayLike) -> np.ndarray:
        # The kernel is even along both axes, so the cosine transform of one quarter gives its spectrum.
        y, x = (np.arange(size // 2 + 1, dtype=np.float32) * self.step for size in self.padded)
        kernel = np.interp(np.sqrt(y[:, None] ** 2 + x**2), radii, values, right=0) * self.step**2  # type: ignore[arg-type]
        half = scipy.fft.dctn(kernel.astype(np.float32), 1)
        return np.vstack([half, half[-2:0:-1]])

    def spectrum(self, small: np.ndarray) -> np.ndarray:
        padding = [padded - size for padded, size in zip(self.padded, self.shape, strict=True)]
        down, across = ((one // 2, one - one // 2) for one in padding)
        # The rows of the padding are copies, and so are their transforms.
        rows = scipy.fft.rfft(np.pad(small.astype(np.float32), ((0, 0), across), mode="edge"))
        return scipy.fft.fft(np.pad(rows, (down, (0, 0)), mode="edge"), axis=0, overwrite_x=True)

    def picture(self, spectrum: np.ndarray) -> np.ndarray:
        """Transform a spectrum back, which uses it up."""
        y, x = ((padded - size) // 2 for padded, size in zip(self.padded, self.shape, strict=True))
        # The rows of the padding need no second transform.
        rows = scipy.fft.ifft(spectrum, axis=0, overwrite_x=True)[y : y + self.shape[0]]
        return scipy.fft.irfft(rows, self.padded[1])[:, x : x + self.shape[1]]

    def halo(self, seen: np.ndarray, transfer: np.ndarray) -> np.ndarray:
        """Solve ``seen = D + k * D`` by a damped iteration that converges for any ``k``, and return ``k * D``."""
        total = float(transfer[0, 0])
        direct, damping = seen / (1 + total), 2 / (2 + total)
        for _ in range(int(np.clip(np.log(1e-3) / np.log(max(1 - damping, 1e-3)), 1, 30)) + 1):
            halo = self.picture(self.spectrum(direct) * transfer)
            direct = direct + damping * (seen - direct - halo)
        return seen - direct


@dataclass(frozen=True, eq=False)
class Halo:
    """A radial kernel. Called with a frame of ``shape``, it returns the frame without its scatter."""

    radii: np.ndarray  # These are in pixels.
    values: np.ndarray
    """A pixel at each of the radii receives this share of the direct light."""
    shape: tuple[int, ...]

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.shape)

    @cached_property
    def _transfer(self) -> np.ndarray:
        return self._grid.transfer(self.radii, self.values)

    @property
    def share(self) -> float:
        """Return the share of all light that is scattered."""
        return 1 - 1 / (1 + float(self._transfer[0, 0]))

    @property
    def noise_gain(self) -> float:
        """Return the factor by which undoing the scatter multiplies the variance of a pixel."""
        return (1 - self.share) ** -2

    def __call__(self, image: ArrayLike) -> np.ndarray:
        """Undo the scatter, and keep the total light. NaN pixels stay NaN and spoil no others."""
        return self._undone(image, 1)

    def _undone(self, image: ArrayLike, every: int) -> np.ndarray:
        seen, grid = np.asarray(image, np.float32), self._grid
        if seen.shape != self.shape:
            raise ValueError(f"The scatter was found for frames of {self.shape}, not {seen.shape}.")
        halo = grid.enlarged(grid.halo(fill_nearest(grid.binned(seen)), self._transfer), every)
        return ((seen[::every, ::every] - halo) / (1 - self.share)).astype(np.float32, copy=False)


def thinned_without(halo: Halo, image: np.ndarray) -> np.ndarray:
    """Give ``thinned(halo(image))``, without the work for all other pixels."""
    return halo._undone(image, thinning_step(image)).ravel()


def fit_scatter(image: ArrayLike, mask: ArrayLike, even_background: bool = False) -> Halo:
    """Find the camera's scatter from the glow beside the sample: ``S_seen = (1 - a) S + a h * S``.

    Parameters
    ----------
    image
        (y, x), a bright frame after ``correct_frame``, with a dark margin round the sample.
    mask
        True on everything that glows.
    even_background
        Whether the frame may hold an even background, which then does not count as scatter.

    Returns
    -------
    Halo
        Call it with a corrected frame to undo that frame's scatter. Its ``share`` is ``a``.

    Examples
    --------
    >>> from scipy.ndimage import gaussian_filter
    >>> cell = np.pad(np.ones((30, 30)), 15)
    >>> seen = 0.8 * cell + 0.2 * gaussian_filter(cell, 5)
    >>> round(float(seen[15, 15]), 2), round(float(fit_scatter(seen, cell > 0)(seen)[15, 15]), 2)
    (0.86, 1.0)
    """

    full = np.asarray(image, np.float32)
    grid = Grid(full.shape)
    seen, inside = grid.binned(full), grid.binned(np.asarray(mask, bool)) > 0.25
    source = scipy.ndimage.distance_transform_edt(~inside) <= GUARD
    beside = np.flatnonzero(~source & np.isfinite(seen))
    if not inside.any() or beside.size < 30:
        raise ValueError("The sample must have a margin in the picture.")
    beside, seen = beside[:: -(-beside.size // _MOST_PIXELS)], fill_nearest(seen)
    # Steps as wide as the picture would look like an even background.
    reach = min(grid.shape) / 2 if even_background else math.hypot(*grid.shape)
    count = np.log(reach / _FIRST_RADIUS) / np.log(_GROWTH)
    radii = np.append(0, _FIRST_RADIUS * _GROWTH ** np.arange(max(count, 0) + 1)) * grid.step
    # Each step is 1 out to one radius, and falls to 0 at the next.
    steps = np.array([grid.transfer(pair, (1, 0)) for pair in pairwise(radii)])
    direct, glow, residuals = seen, seen.flat[beside], np.zeros(beside.size)
    for number in range(_MOST_ROUNDS):
        before = np.linalg.norm(residuals)
        spectrum = grid.spectrum(direct * source)
        glows = np.array([grid.picture(spectrum * step).take(beside) for step in steps], float)
        heights, residuals = _heights(glows, glow, residuals, steps[:, 0, 0], even_background)
        if number > 2 and abs(np.linalg.norm(residuals) - before) <= 0.02 * before:
            break
        direct = seen - grid.halo(seen, np.tensordot(heights.astype(np.float32), steps, 1))
    return Halo(radii, np.append(np.cumsum(heights[::-1])[::-1], 0), full.shape)


def _heights(
    glows: np.ndarray, glow: np.ndarray, residuals: np.ndarray, totals: np.ndarray, even_background: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Fit the steps by non-negative least squares. Outliers of the last round, such as cosmic rays, count less."""
    scale = 4 * np.percentile(abs(residuals), 90)
    weights = 1 / np.hypot(1, (residuals / scale) ** 2) if scale > 0 else np.ones(residuals.size)
    data = np.vstack([glows, glow])
    if even_background:
        data -= (data @ weights**2 / (weights @ weights))[:, None]
    # A step that holds much light must earn it by a better fit. Else a blurred edge would pass for strong scatter.
    penalty = np.diag(totals * np.linalg.norm(residuals * weights) / _PRIOR_SHARE)
    heights = non_negative_fit(np.hstack([data * weights, np.pad(penalty, ((0, 1), (0, 0)))]))
    return heights, data[-1] - heights @ data[:-1]
