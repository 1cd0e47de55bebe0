"""The wavelengths of a file's bands."""

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves.spectral_units import SURELY_NM, is_light, nanometres, stated_axis_unit
from lumimage.model.source import Source
from lumimage.settings import Settings

_SAME_BAND = 0.05
"""Bands within this share of their spacing are the same, since files round their wavelengths differently."""


def axis_unit(source: Source, settings: Settings) -> str:
    assert source.axis is not None
    unit = stated_axis_unit(source, settings) or ("nm" if source.axis.min() > SURELY_NM else None)
    if unit and unit != "1/cm":
        return unit
    start = f"{source.path.name}: its axis runs from {source.axis.min():g} to {source.axis.max():g}"
    if source.axis.max() <= SURELY_NM:
        raise InputError(f'{start}, which could be µm or eV. Set spectral.axis = "um" or "eV".')
    raise InputError(
        f'{start}, which may be in 1/cm. For a Raman shift, set spectral.axis = "raman" and '
        'spectral.laser_wavelength_nm. Otherwise set spectral.axis = "wavenumber" or "nm".'
    )


def wavelengths(source: Source, settings: Settings) -> np.ndarray | None:
    """Give the wavelengths in nm, in the order of the file; None if it states none."""
    if source.axis is None or len(source.shape) < 3:
        return None
    unit = axis_unit(source, settings)
    laser = settings.spectral.laser_wavelength_nm or source.laser_nm
    if unit == "raman" and not laser:
        raise InputError(
            f'{source.path.name}: its axis is a Raman shift (spectral.axis = "raman"), but the laser is not known. '
            "Set spectral.laser_wavelength_nm."
        )
    if not is_light(found := nanometres(source.axis, unit, laser)):
        raise InputError(
            f"{source.path.name}: an axis from {source.axis.min():g} to {source.axis.max():g} {unit} is not light "
            "that a sample emits. Check the file's unit and spectral.axis."
        )
    return found


def same_bands(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    """Tell whether two axes hold the same bands, in either order. A file that states none is taken to share them."""
    if first is None or second is None:
        return True
    if first.size != second.size:
        return False
    step = abs(np.diff(first)).min() if first.size > 1 else 1.0
    return bool(abs(np.sort(first) - np.sort(second)).max() <= _SAME_BAND * step)


def span(wavelength: np.ndarray) -> str:
    return f"{wavelength.min():.0f} to {wavelength.max():.0f} nm"
