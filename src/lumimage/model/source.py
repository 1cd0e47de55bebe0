"""The contract between file readers and everything else."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

ALL_ROWS = slice(None)
DOUBTS = {
    "byte-order-assumed": "Add 'byte order' to the ENVI header.",
    "calibration-ignored": "Save the camera's own counts, with no calibration function.",
    "exposure-unread": "Give exposure_s in the frame table.",
    "garbled-unit": "Correct the unit in the file's header.",
    "inverted-display": "Save the camera's own counts, with black as zero.",
    "spectrograph-image": 'Set spectral.axis = "nm" if the rows are spectra.',
    "stack-axis-assumed": 'Set frames.stack_axis = "first" or "last".',
    "streak-image": "Use a picture of the sample.",
    "text-image": 'Set frames.text = "image" or "spectra".',
    "tone-curve-assumed": "Use raw files, or set camera.response.",
    "wavelengths-uncertain": "Check the position of a known line.",
}
"""The notes that leave every map unchecked, each with its cure. Other notes bias nothing."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Source(ABC):
    """One data file, described from its header alone.

    It holds no open handle and no large array: it is pickled to cluster workers, and read from
    several threads at once.
    """

    path: Path
    pages: int
    """How many frames, cubes or spectra the file holds."""
    shape: tuple[int, ...]
    """A page has the shape (y, x) for an image, (y, x, band) for a cube, (1, 1, band) for a spectrum."""
    dtype: np.dtype
    """``read`` returns arrays of this type."""
    partial_reads: bool = False
    """Whether reading a few rows costs less than reading the page."""
    saturation: float | None = None
    """The value, as ``read`` returns it, from which a pixel is clipped; None for no known limit."""
    black_subtracted: bool = False
    """Whether ``read`` has taken off the camera's offset, by a level that the file states."""
    linearized: bool = False
    """Whether ``read`` has undone an sRGB tone curve."""
    axis: np.ndarray | None = None
    """Position of each band as the file gives it, in either order."""
    axis_unit: Literal["nm", "um", "eV", "raman", "wavenumber", "1/cm"] | None = None
    """The unit is None when the file does not say. "1/cm" leaves open whether it is a Raman shift or a wavenumber."""
    laser_nm: float | None = None
    """The exciting wavelength, when the file states it."""
    unit: str | None = None
    """The unit of calibrated values, when the file states one; None for raw counts."""
    counts: np.ndarray | None = None
    """The detector counts as (page, band), in the order of ``axis``, where a calibrated text file also holds them."""
    shown_mirrored: bool = False
    """Whether ImageJ shows its rows in the reverse order, so that a mask drawn there would not fit."""
    pixel_size_um: float | None = None
    """The width of a pixel on the sample, never the sensor's pitch."""
    header: tuple[Mapping[str, float], ...] = ()
    """The header is empty, or has one mapping per page. Keys named as in ``Frame`` (``exposure_s``, ``suns``, ...) are
    that page's conditions; others (``instrument_qfls_eV``, ...) are for analyses that know them."""
    notes: Mapping[str, str] = field(default_factory=dict)
    """Warnings about this file, as code to message."""

    @abstractmethod
    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        """Read those rows of one page, in native byte order. The caller never writes to the array.

        Raises InputError, naming the file, if it cannot be read.
        """

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that ``read`` depends on."""
        return (self.path,)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArraySource(Source):
    """Pages already in memory, such as the spectra of a text file."""

    data: np.ndarray

    def read(self, page: int, rows: slice = ALL_ROWS) -> np.ndarray:
        return self.data[page, rows]
