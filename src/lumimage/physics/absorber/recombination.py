"""Lifetime, surfaces and doping of a thin film (Wang et al. 2022, doi:10.1002/aenm.202202076).

Lifetimes are in ns, thicknesses in µm, recombination velocities in cm/s, mobilities in cm²/(V s).
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage

_NS, _UM = 1e-9, 1e-4


def effective_lifetime(amplitudes: ArrayLike, lifetimes: ArrayLike) -> float:
    """The mean of a decay's lifetimes, weighted by their amplitudes."""
    return float(np.average(np.asarray(lifetimes, dtype=float), weights=np.asarray(amplitudes, dtype=float)))


def remaining_lifetime(effective: ArrayLike, part: ArrayLike) -> np.ndarray:
    """Solves ``1/effective = 1/part + 1/rest``. NaN where ``part`` alone is faster than the whole."""
    with np.errstate(all="ignore"):
        rate = 1 / np.asarray(effective, dtype=float) - 1 / np.asarray(part, dtype=float)
        return np.where(rate > 0, 1 / rate, np.nan)


def one_surface_lifetime(
    velocity: ArrayLike, thickness: ArrayLike, mobility: float, temperature_K: float
) -> np.ndarray:
    """``d/S + (4/D)(d/pi)²``, for a film whose other surface does not count."""
    diffusivity, depth = mobility * thermal_voltage(temperature_K), np.asarray(thickness, dtype=float) * _UM
    return (depth / np.asarray(velocity, dtype=float) + 4 / diffusivity * (depth / np.pi) ** 2) / _NS


def one_surface_velocity(
    surface_lifetime: ArrayLike, thickness: ArrayLike, mobility: float, temperature_K: float
) -> np.ndarray:
    """The inverse of ``one_surface_lifetime``. NaN where diffusion is too slow for that lifetime."""
    spare = np.asarray(surface_lifetime) - one_surface_lifetime(np.inf, thickness, mobility, temperature_K)
    with np.errstate(all="ignore"):
        return np.where(spare > 0, np.asarray(thickness) * _UM / (spare * _NS), np.nan)


def slab_lifetime(
    front: float, back: float, thickness: float, mobility: float, temperature_K: float
) -> float:
    """The surface lifetime of the lowest diffusion mode: ``tan(a d) = D a (Sf + Sb) / (D² a² - Sf Sb)``."""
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
    """The inverse of ``slab_lifetime``. NaN where the front alone is faster, or diffusion is too slow."""
    diffusivity = mobility * thermal_voltage(temperature_K)
    with np.errstate(all="ignore"):
        wavenumber = 1 / np.sqrt(diffusivity * np.asarray(surface_lifetime, dtype=float) * _NS)
        phase = wavenumber * np.asarray(thickness) * _UM - np.arctan(front / (diffusivity * wavenumber))
        return np.where((phase >= 0) & (phase < np.pi / 2), diffusivity * wavenumber * np.tan(phase), np.nan)


def graded_velocity(velocity: ArrayLike, step_eV: ArrayLike, temperature_K: float) -> np.ndarray:
    """The effective velocity of a contact behind a step in the band edge."""
    return np.asarray(velocity) * np.exp(-np.asarray(step_eV) / thermal_voltage(temperature_K))


def qfls_gain(lifetime: ArrayLike, reference: ArrayLike, temperature_K: float) -> np.ndarray:
    """How far a change of lifetime moves the splitting, in eV."""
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
    """``d Nc Nv exp((QFLS - Eg)/kT) / (G tau)``, and the excess density that it must far exceed, in cm⁻³.

    ``generation`` is the absorbed flux in 1/(s cm²), and ``states`` are Nc and Nv in cm⁻³.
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
