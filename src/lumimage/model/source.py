"""The contract between file readers and everything else."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

ALL_ROWS = slice(None)
DOUBTS = {
    "black-level-mismatch": "Check camera.offset_counts against a dark frame.",
    "byte-order-assumed": "Add 'byte order' to the ENVI header.",
    "calibration-ignored": "Save the camera's own counts, with no calibration function.",
    "exposure-doubtful": "Give exposure_s in the frame table.",
    "exposure-unread": "Give exposure_s in the frame table.",
    "focus-changed": "Keep the focus fixed during a series.",
    "garbled-unit": "Correct the unit in the file's header.",
    "inverted-display": "Save the camera's own counts, with black as zero.",
    "no-exposure": "Give exposure_s in the frame table.",
    "not-emission": "Use the spectrum of the sample's own light.",
    "spectrograph-image": 'Set spectral.axis = "nm" if the rows are spectra.',
    "stack-axis-assumed": 'Set frames.stack_axis = "first" or "last".',
    "streak-image": "Use a picture of the sample.",
    "text-image": 'Set frames.text = "image" or "spectra".',
    "tone-curve-assumed": "Use raw files, or set camera.response.",
    "wavelengths-uncertain": "Check the position of a known line.",
}
"""The notes that leave every map unchecked, each with its cure. Other notes bias nothing."""
EXPOSURE_NOTES = ("no-exposure", "exposure-doubtful", "exposure-unread")
"""These notes lapse once the exposure is given in another way."""
ROUNDING = 0.02
"""Two statements that differ by a smaller share are taken as one value, rounded. It is worth 0.5 mV."""


class CameraSetting(NamedTuple):
    """A setting that a header may state, and that must be the same in frames whose counts are compared."""

    wording: str
    changes: Literal["gain", "aperture", "offset"]
    rounding: float = ROUNDING
    is_code: bool = False
    """Whether the scale is the maker's own, on which zero is a value like any other."""


CAMERA_SETTINGS = {
    "iso": CameraSetting("ISO {:g}", "gain"),
    # Such a code often counts tenths of a dB, and then 0.5 % of it is up to 2 % of the signal.
    "gain_setting": CameraSetting("the gain setting {:g}", "gain", 0.005, is_code=True),
    "em_gain": CameraSetting("the multiplier gain {:g}", "gain", 0.005, is_code=True),
    "electrons_per_count": CameraSetting("{:g} electrons per count", "gain"),
    "offset_setting": CameraSetting("the offset setting {:g}", "offset", 0.005, is_code=True),
    "f_number": CameraSetting("f/{:g}", "aperture", 0.035),  # f/11 and f/11.3 are the same stop.
}


def exposure_range(header: Mapping[str, float]) -> tuple[float, float]:
    """Give the shortest and the longest exposure that a page's header allows, or NaN if it states none."""
    seconds = header.get("exposure_s", math.nan)
    return header.get("exposure_least_s", seconds), header.get("exposure_most_s", seconds)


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
    mosaic: str | None = None
    """The repeating block of colour filters that the counts still show, row by row, such as "RG/GB"."""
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
    that page's conditions; others (``instrument_qfls_eV``, ...) are for analyses that know them.
    A gain goes under ``iso`` or ``gain_setting``, and is only compared between frames."""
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
