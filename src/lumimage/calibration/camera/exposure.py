"""The one path from raw values to linear counts, with a frame before it and an operating point after it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from lumimage.calibration.camera.dark import WeightedDarks, subtract_background
from lumimage.calibration.camera.linearity import Linearity
from lumimage.calibration.camera.photographs import read_photograph
from lumimage.model.frames import Frame

_NO_PIXELS = np.empty((0, 0))


def linear_counts(
    raw: np.ndarray,
    darks: WeightedDarks,
    response: Linearity,
    clipped: np.ndarray | None,
    dtype: DTypeLike = np.float32,
) -> np.ndarray:
    """Subtract the weighted darks from a frame or from spectra, and linearise them. Clipped values become NaN."""
    net = np.array(raw, dtype, order="C")
    subtract_background(net, darks)
    net = response.linearise(net) if response.bend else net
    if clipped is not None:
        np.copyto(net, np.nan, where=clipped)
    return net


@dataclass(frozen=True)
class Exposure:
    """One raw frame in memory."""

    raw: np.ndarray
    seconds: float
    saturation: float | None = None
    """The file's limit, which the settings may override."""
    suns: float = 0.0
    amplification: float = 1.0
    transmission: float = 1.0
    """Both factors are as in ``Frame``."""

    @classmethod
    def read(cls, frame: Frame, keep: bool = False) -> "Exposure":
        """Read a frame. ``keep`` says that it will be read again."""
        return cls.of(frame, read_photograph(frame, keep) if frame.source.linearized else frame.read())

    @classmethod
    def of(cls, frame: Frame, raw: np.ndarray = _NO_PIXELS) -> "Exposure":
        """Take over how a frame was exposed, without reading it."""
        factors = frame.amplification, frame.transmission
        return cls(raw, frame.seconds, frame.source.saturation, frame.suns or 0.0, *factors)

    def without_pixels(self) -> "Exposure":
        return replace(self, raw=_NO_PIXELS)


@dataclass(frozen=True)
class Corrected:
    """One operating point. ``rate`` and ``flags`` are as in ``Signal``."""

    rate: np.ndarray
    flags: np.ndarray
    mean: float
    seconds: float
    """The exposure of all its frames together, with the shutter's delay, times their transmission."""
    floor: float
    """Variance of the counts of all its frames together, at no signal."""
    frames: np.ndarray
    """A row per frame: its mean counts per second, the saturated share of the sample, and ``BESIDE_COLUMNS``."""
    used: np.ndarray | float = 1.0
    """The share of ``seconds`` that each pixel rests on."""
    rejected: int = 0
    shifts: np.ndarray | None = None
    """A row per frame: how far it lay from the reference frame, in y and x."""
    suns: float = 0.0
