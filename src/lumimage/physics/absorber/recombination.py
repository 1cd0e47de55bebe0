"""Lifetime, surfaces and doping of a thin film (Wang et al. 2022, doi:10.1002/aenm.202202076).

Lifetimes are in ns, thicknesses in µm, recombination velocities in cm/s, mobilities in cm²/(V s), energies in eV.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage

_NS, _UM = 1e-9, 1e-4


def effective_lifetime(amplitudes: ArrayLike, lifetimes: ArrayLike) -> float:
    """The mean of a decay's lifetimes, weighted by their amplitudes (equation 8).

    Examples
    --------
    >>> effective_lifetime([3, 1], [2, 10])
    4.0
    """
    return float(np.average(np.asarray(lifetimes, dtype=float), weights=np.asarray(amplitudes, dtype=float)))


def remaining_lifetime(effective: ArrayLike, part: ArrayLike) -> np.ndarray:
    """Solve ``1/effective = 1/part + 1/rest`` (equation 1) for the rest; NaN if the part outruns the whole.

    Examples
    --------
    >>> round(float(remaining_lifetime(6, 10)), 1)
    15.0
    """
    with np.errstate(all="ignore"):
        rate = 1 / np.asarray(effective, dtype=float) - 1 / np.asarray(part, dtype=float)
        return np.where(rate > 0, 1 / rate, np.nan)


def one_surface_lifetime(
    velocity: ArrayLike, thickness: ArrayLike, mobility: float, temperature_K: float
) -> np.ndarray:
    """Return the surface lifetime ``d/s + (4/D)(d/pi)²`` (equation 2) of a film with one recombining surface.

    Examples
    --------
    >>> round(float(one_surface_lifetime(1e6, 2.09, 100, 296)), 2)
    7.15
    """
    diffusivity, depth = mobility * thermal_voltage(temperature_K), np.asarray(thickness, dtype=float) * _UM
    return (depth / np.asarray(velocity, dtype=float) + 4 / diffusivity * (depth / np.pi) ** 2) / _NS


def one_surface_velocity(
    surface_lifetime: ArrayLike, thickness: ArrayLike, mobility: float, temperature_K: float
) -> np.ndarray:
    """Return the velocity that gives this ``one_surface_lifetime``, or NaN if diffusion is too slow for it.

    Examples
    --------
    >>> f"{one_surface_velocity(27.84, 2.09, 100, 296):.2g}"
    '1e+04'
    """
    transfer_time = np.asarray(surface_lifetime) - one_surface_lifetime(
        np.inf, thickness, mobility, temperature_K
    )
    with np.errstate(all="ignore"):
        return np.where(transfer_time > 0, np.asarray(thickness) * _UM / (transfer_time * _NS), np.nan)


def slab_lifetime(
    front: float, back: float, thickness: float, mobility: float, temperature_K: float
) -> float:
    """Return the surface lifetime ``1 / (D a²)`` of the lowest diffusion mode, from both surfaces' velocities.

    The mode obeys ``tan(a d) = D a (s_f + s_b) / (D² a² - s_f s_b)``.

    Examples
    --------
    >>> round(slab_lifetime(100, 100, 2.0, 100, 296))  # about d / (s_f + s_b)
    1001
    """
    from scipy.optimize import brentq

    if front == back == 0:
        return np.inf
    diffusivity, depth = mobility * thermal_voltage(temperature_K), thickness * _UM

    # The same equation as a sum of two phases, which has no poles.
    def excess(phase: float) -> float:
        speed = diffusivity * phase / depth
        return phase - np.arctan2(front, speed) - np.arctan2(back, speed)

    return float(depth**2 / (diffusivity * brentq(excess, 0, np.pi, xtol=1e-14) ** 2) / _NS)


def back_velocity(
    surface_lifetime: ArrayLike, front: float, thickness: ArrayLike, mobility: float, temperature_K: float
) -> np.ndarray:
    """Return the back's velocity that gives this ``slab_lifetime``; NaN if the front or diffusion rules it out.

    Examples
    --------
    >>> round(float(back_velocity(1001.3, 100, 2.0, 100, 296)))
    100
    """
    diffusivity = mobility * thermal_voltage(temperature_K)
    with np.errstate(all="ignore"):
        wavenumber = 1 / np.sqrt(diffusivity * np.asarray(surface_lifetime, dtype=float) * _NS)
        phase = wavenumber * np.asarray(thickness) * _UM - np.arctan(front / (diffusivity * wavenumber))
        return np.where((phase >= 0) & (phase < np.pi / 2), diffusivity * wavenumber * np.tan(phase), np.nan)


def graded_velocity(velocity: ArrayLike, step_eV: ArrayLike, temperature_K: float) -> np.ndarray:
    """Return ``s_b exp(-step/kT)`` (equation 4): a contact's velocity behind a step in the minority band edge.

    Examples
    --------
    >>> f"{graded_velocity(1e6, 0.13, 296):.2g}"
    '6.1e+03'
    """
    return np.asarray(velocity) * np.exp(-np.asarray(step_eV) / thermal_voltage(temperature_K))


def qfls_gain(lifetime: ArrayLike, reference: ArrayLike, temperature_K: float) -> np.ndarray:
    """Return ``kT ln(lifetime/reference)``: how far a change of lifetime moves the splitting, in eV.

    Examples
    --------
    >>> round(float(qfls_gain(28.8, 6.0, 296)), 3)
    0.04
    """
    return thermal_voltage(temperature_K) * np.log(np.asarray(lifetime, dtype=float) / np.asarray(reference))


def doping_density(
    qfls: ArrayLike,
    gap_eV: ArrayLike,
    temperature_K: ArrayLike,
    generation: ArrayLike,
    lifetime: ArrayLike,
    thickness: float,
    states: tuple[float, float],
) -> tuple[np.ndarray, np.ndarray]:
    """``d Nc Nv exp((QFLS - Eg)/kT) / (G tau)`` (equation 3), and the excess density that it must far exceed.

    Parameters
    ----------
    qfls, gap_eV, temperature_K
        In eV, eV and K.
    generation
        Absorbed photons/(s cm²).
    lifetime, thickness
        In ns and µm.
    states
        Nc and Nv in cm⁻³, the unit of the results.

    Examples
    --------
    >>> [f"{one:.2g}" for one in doping_density(0.55, 1.0, 296, 3e17, 20, 2.0, (7e17, 1.5e19))]
    ['7.6e+15', '3e+13']
    """
    with np.errstate(all="ignore"):
        excess = np.asarray(generation, dtype=float) * np.asarray(lifetime) * _NS / (thickness * _UM)
        depth = (np.asarray(qfls, dtype=float) - np.asarray(gap_eV)) / (
            BOLTZMANN_EV_K * np.asarray(temperature_K)
        )
        return states[0] * states[1] * np.exp(depth) / excess, excess


def propagated_error(function: Callable[..., np.ndarray], *inputs: tuple[ArrayLike, ArrayLike]) -> np.ndarray:
    """The error of ``function`` from independent (value, error) inputs, by a small step in each."""
    values = [np.asarray(value, dtype=float) for value, _ in inputs]
    centre = function(*values)
    variance = np.zeros_like(centre)
    for index, (_, error) in enumerate(inputs):
        moved = [value + 1e-4 * np.asarray(error) * (place == index) for place, value in enumerate(values)]
        variance = variance + ((function(*moved) - centre) * 1e4) ** 2
    return np.sqrt(variance)
