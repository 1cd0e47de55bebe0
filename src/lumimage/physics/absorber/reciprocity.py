"""The radiative limit that a cell's quantum efficiency sets (reciprocity; Siebentritt et al. 2021, section 2).

    J0_rad = q ∫ EQE P E² exp(-E/kT) dE

The integrand is largest in the foot of the EQE, where a measurement ends in its noise. The foot is therefore
continued below the last value that can be trusted.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.absorber.radiative_limit import current_from_flux
from lumimage.physics.constants import PLANCK_PREFACTOR, thermal_voltage

_ABOVE_FLOOR = 10  # The EQE is trusted from this many times its noise floor on.
_STEP_KT = 0.05  # Steps of this size integrate exp(-E/kT) to 0.02 %.
_MAX_URBACH_KT = 0.9
"""An Urbach energy over this many kT makes the integral of the foot depend on where it ends."""


class DarkCurrent(NamedTuple):
    """The radiative saturation current density in mA/cm², as a measured and an extrapolated part."""

    measured: float
    continued: float  # This part lies below ``start``. It is NaN if the foot cannot be continued.
    start: float  # The EQE is used from this energy on, in eV.
    from_emission: bool


def trusted_from(energy: np.ndarray, eqe: np.ndarray) -> int:
    """Return the index of the first EQE value that is well above the noise floor. The energies must rise."""
    first = int(np.argmax(eqe >= eqe.max() / 2))
    while first > 0 and 0 < eqe[first - 1] < eqe[first]:
        first -= 1
    rest = eqe[: first + 1] if first and eqe[:first].any() else np.zeros(1)
    floor = float(np.median(abs(rest[-10:])))
    return first + int(np.argmax(eqe[first:] > min(_ABOVE_FLOOR * floor, eqe.max() / 4)))


def radiative_dark_current(
    energy: ArrayLike,
    eqe: ArrayLike,
    temperature_K: float,
    emission: tuple[np.ndarray, np.ndarray] | None = None,
) -> DarkCurrent:
    """``J0_rad``, as its measured and its continued part.

    Parameters
    ----------
    energy
        Rising, in eV.
    eqe
        From 0 to 1. It is interpolated in its logarithm, since the black body falls too steeply for a usual table.
    temperature_K
        The cell's temperature.
    emission
        Rising energies in eV, and the cell's photons per eV on any scale. By reciprocity that has the shape of the
        integrand, so it continues the foot. Without it, the foot's last slope does.

    Examples
    --------
    >>> energy = np.arange(1.2, 2.0, 0.01)
    >>> dark = radiative_dark_current(energy, 1 / (1 + np.exp((1.34 - energy) / 0.01)), 300)
    >>> f"{dark.measured + dark.continued:.1e}"
    '3.0e-17'
    """
    energy, eqe, kt = np.asarray(energy, float), np.asarray(eqe, float), thermal_voltage(temperature_K)
    first = trusted_from(energy, eqe)
    energy, logarithm = energy[first:], np.log(np.maximum(eqe[first:], 1e-300))
    fine = np.append(np.arange(energy[0], energy[-1], _STEP_KT * kt), energy[-1])
    integrand = current_from_flux(
        PLANCK_PREFACTOR * fine**2 * np.exp(np.interp(fine, energy, logarithm) - fine / kt)
    )
    measured = float(np.trapezoid(integrand, fine))
    if emission and np.isfinite(share := _share_below(*emission, energy[0])):
        return DarkCurrent(measured, measured * share / (1 - share), float(energy[0]), True)
    foot = slice(max(int(np.argmax(logarithm > min(logarithm[0] + 2, logarithm.max() - 1.5))), 2))
    slope = np.polyfit(energy[foot], logarithm[foot], 1)[0] if energy.size > 1 else np.nan
    continued = integrand[0] / (slope - 1 / kt + 2 / energy[0]) if slope * _MAX_URBACH_KT * kt > 1 else np.nan
    return DarkCurrent(measured, float(continued), float(energy[0]), False)


def _share_below(energy: np.ndarray, flux: np.ndarray, start: float) -> float:
    """Return the share of the photons below ``start``, or NaN if over 90 %: the spectrum is then another edge's."""
    flux = np.nan_to_num(flux)
    running = np.append(0, np.cumsum(np.diff(energy) * (flux[1:] + flux[:-1]) / 2))
    share = np.interp(start, energy, running) / running[-1] if running[-1] > 0 else np.nan
    return float(max(share, 0)) if share < 0.9 else np.nan


def voc_from_currents(jsc: ArrayLike, j0: ArrayLike, temperature_K: float) -> np.ndarray:
    """``Vt ln(Jsc / J0)`` in V, from two current densities in one unit and the temperature in K.

    Examples
    --------
    >>> round(float(voc_from_currents(35.03, 2.355e-17, 300)), 4)
    1.0817
    """
    return thermal_voltage(temperature_K) * np.log(np.divide(jsc, j0))
