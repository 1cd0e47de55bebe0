"""Spectral axes: their units, and which files with one are spectra."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lumimage.errors import InputError
from lumimage.io.formats._support.header import bare
from lumimage.io.units import convert
from lumimage.settings import Settings

_UNSTATED = ("", "none", "unknown", "<unspecified>")


def axis_fields(path: Path, values: ArrayLike, unit: object, bands: int) -> dict[str, Any]:
    """``Source.axis`` and ``Source.axis_unit``. An unknown unit is refused, never taken for nm."""
    name = bare(unit)
    if name in ("index", "pixel", "pixels"):
        return {}
    with np.errstate(all="ignore"):
        axis = np.asarray(values, np.float64).ravel()
        _check(path, axis, bands)
        if name in _UNSTATED:
            return {"axis": axis}
        if name in ("raman", "wavenumber"):
            return {"axis": axis, "axis_unit": name}
        if convert(1.0, name, "um") == 1:
            return {"axis": axis, "axis_unit": "um"}
        for known in ("nm", "eV", "1/cm"):
            if factor := convert(1.0, name, known):
                return {"axis": axis * factor, "axis_unit": known}
    raise InputError(f"{path}: the unit '{unit}' of its spectral axis is not known. Use nm, um, eV or 1/cm.")


def _check(path: Path, axis: np.ndarray, bands: int) -> None:
    if len(axis) != bands:
        raise InputError(f"{path}: it lists {len(axis)} wavelengths for {bands} bands. Export it again.")
    steps = np.diff(axis)
    if not (np.isfinite(axis).all() and ((steps > 0).all() or (steps < 0).all())):
        raise InputError(
            f"{path}: its wavelengths do not rise or fall steadily. Export it with a valid calibration."
        )


def detector_fields(
    path: Path, height: int, width: int, wavelengths_nm: np.ndarray | None, settings: Settings
) -> dict[str, Any]:
    """Shape, axis and notes for the frames of a camera that may sit behind a spectrograph.

    One row is a spectrum. Several rows are an image, unless ``spectral.axis`` asks for a spectrum per row.
    """
    if height == 1 or (wavelengths_nm is not None and settings.spectral.axis):
        axis = {} if wavelengths_nm is None else axis_fields(path, wavelengths_nm, "nm", width)
        return {"shape": (height, 1, width), "notes": {}, **axis}
    notes = {}
    if wavelengths_nm is not None:
        notes["spectrograph-image"] = (
            f"{path.name} has a wavelength for each column, so it may not be a picture of the sample. "
            'It is read as an image; set spectral.axis = "nm" to read each row as a spectrum.'
        )
    return {"shape": (height, width), "notes": notes}
