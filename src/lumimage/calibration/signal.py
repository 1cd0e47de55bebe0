"""The corrected signal that every image analysis starts from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.model.findings import Findings


@dataclass(frozen=True)
class Image:
    """One operating point in memory, with the fields of ``Signal``."""

    rate: np.ndarray
    variance_at: Callable[[Any], np.ndarray]
    """Works out the variance of some rows, or of the pixels at two arrays of indices."""
    flags: np.ndarray

    @cached_property
    def variance(self) -> np.ndarray:
        return self.variance_at(slice(None))


@dataclass(frozen=True)
class Unmasked:
    """The whole frames, which a comparison needs since the mask may have cut off a part that has gone dark."""

    rate: da.Array
    """One chunk per point. It is 0 below the noise, and infinite where the pixel is clipped."""
    sample: np.ndarray
    """The (y, x) mask, with its shaded pixels."""


@dataclass(frozen=True)
class Signal:
    """Lazy (point, y, x) arrays, chunked as one point by some rows by all columns."""

    rate: xr.DataArray
    """The counts per second, float32. NaN outside the sample and on saturated or bad pixels. A pixel
    below the noise keeps its value, negative or not, so that averages stay unbiased."""
    variance: xr.DataArray
    """The variance of ``rate``, from shot, read and dark noise: the part that differs from point to point."""
    flags: xr.DataArray
    """uint8 of ``Flag`` bits. A map is NaN wherever these are not 0."""
    mean: da.Array
    """Each point's average of ``rate`` over the pixels that have one."""
    mask: np.ndarray
    """The (y, x) mask, True on the sample's contacted, unshaded pixels."""
    image: Callable[[int], Image]
    """Reads and corrects one point now. Only for the few that a calibration needs."""
    shaded: np.ndarray | np.bool_ = np.False_
    """True on the (y, x) pixels of the cell that metal or a probe shades; False if none were looked for."""
    with_shaded: "Callable[[], Signal] | None" = None
    """Makes ``whole``; None if no pixel is shaded."""
    unmasked: Callable[[], Unmasked] | None = None
    """Sets up the frames without the mask. None for spectra."""
    flat_variance: np.ndarray | float = 0.0
    """Relative variance that the flat field adds, the same at every point."""
    illumination: np.ndarray | None = None
    """The (y, x) factor on ``suns``, with a mean of 1 over the sample, or 1 at the centre of a laser's
    beam; None if the light is taken as even."""
    overview: np.ndarray | None = None
    """A bright frame, binned for the check of the lens, and NaN away from the sample; None for spectra."""
    mean_variance: da.Array | None = None
    """The variance of each point's ``mean``, from a few rows; None if it must be had from ``variance``."""
    noise_known: bool = True
    """False when the camera's gain is unknown: ``variance`` then serves as a weight, not as an error."""
    response_tested: bool = False
    """Whether flats have measured the camera's linearity and shutter delay."""
    quality: da.Array | None = None
    """Small per-frame statistics, computed in the pass that writes the maps."""
    report_quality: Callable[[np.ndarray, Findings], None] | None = None
    """Turns the computed ``quality`` into warnings and tables."""

    @cached_property
    def whole(self) -> "Signal":
        """The signal in which shaded pixels keep their values, for those who look for metal or for gaps."""
        return self.with_shaded() if self.with_shaded else self

    def forget_images(self) -> None:
        """Free the images that were kept in case a calibration asked for them again."""
        for signal in (self, vars(self).get("whole", self)):
            if clear := getattr(signal.image, "cache_clear", None):
                clear()
