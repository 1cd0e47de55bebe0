"""A picture at several resolutions, reduced to the lines and edges by which it is lined up."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from lumimage.calibration.registration.filters import blurred, extended, inner, noise_from_scatter
from lumimage.calibration.sample.cells import binned
from lumimage.calibration.sample.outline import corners_from_mask
from lumimage.physics.images import bounding_box

LEVELS = (80, 160, 340, 720)
"""Pictures are binned to about so many pixels along the sample. The last places a cell to 0.1 % of its size."""
FINEST = 1500
"""A comparison follows a bend on so many pixels, which resolve the busbars of a module."""
_MARGIN = 0.15  # This share of the sample's size is kept around it, since a mask may miss a dark part.
_FAINTEST = 0.01  # A line of less contrast than this is not amplified.
_BLACK = 0.03  # Differences are ignored in light that is fainter than this share of the level.
_RIM_PX = 4  # The filters spread an edge over so many pixels.


@dataclass(frozen=True, eq=False)
class Picture:
    brightness: np.ndarray
    """It is proportional to the light, also beside the sample, and NaN where there is no value."""
    sample: np.ndarray
    to_frame: np.ndarray = field(default_factory=lambda: np.eye(3))
    """This matrix takes the picture's pixels to those of the camera."""
    masked: bool = False
    """Whether the surroundings were set to 0, so that the edge is the mask's and not the sample's."""
    _made: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def box(self) -> tuple[slice, slice]:
        return bounding_box(self.sample)

    @property
    def extent(self) -> list[int]:
        return [one.stop - one.start for one in self.box]

    @property
    def middle(self) -> tuple[float, float]:
        """Return the (x, y) of the sample's middle, in the camera's pixels."""
        y, x = ((one.start + one.stop - 1) / 2 for one in self.box)
        return tuple((self.to_frame @ [x, y, 1])[:2])

    def reduced(self, longest: int) -> "Picture":
        """Cut to the sample and a margin, and bin to about that many pixels along the sample's longer side."""
        factor = max(1, min(round(max(self.extent) / longest), min(self.extent) // 16))
        if factor == 1 and self.to_frame[0, 0] > 1:
            return self
        if ("binned", factor) not in self._made:
            margin = factor * (int(_MARGIN * max(self.extent) / factor) + 2)
            rows, columns = (slice(max(0, one.start - margin), one.stop + margin) for one in self.box)
            centre = (factor - 1) / 2
            step = [[factor, 0, columns.start + centre], [0, factor, rows.start + centre], [0, 0, 1]]
            brightness = binned(self.brightness[rows, columns], factor).astype(np.float32, copy=False)
            inside = binned(self.sample[rows, columns], factor)
            sample = inside >= min(0.5, inside.max())
            self._made["binned", factor] = Picture(brightness, sample, self.to_frame @ step, self.masked)
        return self._made["binned", factor]

    @property
    def in_frame(self) -> tuple[slice, slice]:
        """Return the part of the camera's frame that this picture covers."""
        factor = round(self.to_frame[0, 0])
        top, left = (round(start - (factor - 1) / 2) for start in self.to_frame[1::-1, 2])
        return np.s_[top : top + factor * self.sample.shape[0], left : left + factor * self.sample.shape[1]]

    def like(self, part: np.ndarray) -> "Picture":
        """Put the part ``in_frame`` of another frame on the same pixels."""
        return replace(self, brightness=binned(part, round(self.to_frame[0, 0])).astype(np.float32))

    @cached_property
    def usable(self) -> np.ndarray:
        return inner(self.sample, 2) & np.isfinite(self.brightness)

    @cached_property
    def level(self) -> float:
        """Return the brightness of the sample's brighter parts, or 0 if it has no value."""
        step = 1 + max(self.extent) // 512
        values = self.brightness[self.box][::step, ::step][self.sample[self.box][::step, ::step]]
        values = values[np.isfinite(values)]
        return float(np.percentile(values, 75) or values.max()) if values.size else 0.0

    @cached_property
    def noise(self) -> float:
        """Estimate the noise of one pixel, as a share of ``level``."""
        return (
            noise_from_scatter(np.where(self.sample[self.box], self.brightness[self.box], np.nan))
            / self.level
        )

    @cached_property
    def corners(self) -> np.ndarray | None:
        return corners_from_mask(self.sample)

    @property
    def is_whole(self) -> bool:
        """Tell whether the sample's outline lies within the frame."""
        return bool(np.concatenate([*self.sample[[0, -1]], *self.sample.T[[0, -1]]]).mean() < 0.02)

    @property
    def is_rectangle(self) -> bool:
        """Tell whether the whole sample is in view and fills the space between its corners, as a disc does not."""
        if self.corners is None or not self.is_whole:
            return False
        area = abs(np.linalg.det(self.corners[2:] - self.corners[:2])) / 2
        return bool(abs(self.sample.sum() / area - 1) < 0.05)

    @cached_property
    def near(self) -> np.ndarray:
        """Mark the sample with its edge. What lies further out belongs to the rig, and does not move with it."""
        return ~inner(np.pad(~self.sample, _RIM_PX, "edge"), _RIM_PX)[_RIM_PX:-_RIM_PX, _RIM_PX:-_RIM_PX]

    @cached_property
    def trust(self) -> np.ndarray:
        """Weigh each pixel. A mask's edge is only as good as a pixel, so it counts where nothing else tells."""
        known = inner(np.isfinite(self.brightness) | inner(self.sample, 1), 1).astype(np.float32)
        return known * np.where(inner(self.sample, _RIM_PX), 1, np.float32(0.02)) if self.masked else known

    def lines(self, width: float = 1.0, linear: bool = False) -> np.ndarray:
        """Keep the edges, lines and grain of about that width, all at one contrast.

        A dim part then counts as much as a bright one, and a black crack no more than a faint busbar. The logarithm
        shows the edge of a dead part best, but only in the ``linear`` light does an edge not move with the focus.
        """
        if (key := ("lines", width := round(width, 1), linear)) not in self._made:
            light = extended(self.brightness / np.float32(self.level))
            smooth = blurred(light if linear else np.log(np.maximum(light, 0) + _BLACK), width)
            broad = blurred(smooth, 2 * width, truncate=3)
            detail = smooth - broad
            # The two filters pass a fifth of white noise, and twice that is not amplified either.
            noise = 0.4 * float(np.nan_to_num(self.noise)) / width
            floor = (
                np.square(_FAINTEST * (abs(broad) + 0.3)) + noise**2
                if linear
                else _FAINTEST**2 + noise**2 * np.exp(-broad)
            )
            contrast = blurred(detail**2, 2.5 * width, truncate=2.5)
            self._made[key] = detail / np.sqrt(contrast + floor)
        return self._made[key]

    @cached_property
    def glow(self) -> np.ndarray:
        """Return where the picture glows, about its mean. Unlike the lines, this does not repeat from cell to cell."""
        glow = np.clip(self.brightness / np.float32(self.level), 0, 0.5)
        return np.nan_to_num(glow - np.nanmean(glow))

    @cached_property
    def direction(self) -> float:
        """Return the angle, within a quarter turn, along which most of the picture's long lines run."""
        lines = self.lines() * self.near
        size = scipy.fft.next_fast_len(2 * max(lines.shape))
        power = np.square(abs(scipy.fft.fftshift(scipy.fft.fft2(lines, (size, size)))))
        angles = np.radians(np.arange(0, 180, 0.5))
        rays = np.exp(1j * angles)[:, np.newaxis] * np.arange(size // 32, size // 4)
        along = scipy.ndimage.map_coordinates(power, [size // 2 + rays.imag, size // 2 + rays.real], order=1)
        return float(angles[along.sum(axis=1).reshape(2, -1).sum(axis=0).argmax()])

    def smooth_log(self, width: float) -> np.ndarray:
        if (key := ("log", width := round(width, 1))) not in self._made:
            filled = extended(self.brightness / np.float32(self.level), inner(self.sample, 1))
            self._made[key] = np.log(np.maximum(blurred(filled, width), _BLACK))
        return self._made[key]
