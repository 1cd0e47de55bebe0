"""Figures of electrical curves: light JV, Suns-Voc, and Voc against temperature.

Voltages are in V. Currents are in any one unit, extracted positive.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.constants import thermal_voltage

_SAME_TEMPERATURE_K = 2.0  # Rows that are closer than this belong to one set temperature.
_WIDEST_GAP = 0.12
"""The points around maximum power must lie within this share of its voltage."""


@dataclass(frozen=True)
class PowerPoint:
    voltage: float
    current: float

    @property
    def power(self) -> float:
        return self.voltage * self.current


def interpolator(x: ArrayLike, y: ArrayLike) -> Callable[[ArrayLike], np.ndarray]:
    """A smooth curve through points in any order, without overshoot; NaN beyond them. Ties are averaged."""
    from scipy.interpolate import PchipInterpolator

    x, y = np.asarray(x, float), np.asarray(y, float)
    known = np.isfinite(x) & np.isfinite(y)
    distinct, group = np.unique(x[known], return_inverse=True)
    if distinct.size < 2:
        return lambda at: np.full(np.shape(at), np.nan)
    return PchipInterpolator(distinct, np.bincount(group, y[known]) / np.bincount(group), extrapolate=False)


def max_power(voltage: ArrayLike, current: ArrayLike) -> PowerPoint | None:
    """Find the maximum power, or None without points close to it on both sides, where a spline would guess."""
    voltage, current = np.asarray(voltage, float), np.asarray(current, float)
    known = np.isfinite(voltage + current)
    if not np.any(known & (voltage > 0) & (current > 0)):
        return None
    top = voltage[np.argmax(np.where(known & (voltage > 0), voltage * current, -np.inf))]
    near = known & (abs(voltage - top) <= _WIDEST_GAP * top)
    if not voltage[near].min() < top < voltage[near].max():
        return None
    fine = np.linspace(voltage[near].min(), voltage[near].max(), 1000)
    currents = interpolator(voltage[known], current[known])(fine)
    best = int(np.argmax(fine * currents))
    return PowerPoint(float(fine[best]), float(currents[best]))


def short_circuit_current(voltage: np.ndarray, current: np.ndarray) -> float:
    """Fit Jsc with a line through the points near 0 V. It is NaN if the curve starts above a fifth of its range."""
    near = abs(voltage) <= max(0.1 * voltage.max(), np.sort(abs(voltage))[1])
    if abs(voltage).min() > 0.2 * voltage.max():
        return np.nan
    if abs(voltage[near]).max() > 0.5 * voltage.max() or np.ptp(voltage[near]) == 0:
        return float(current[abs(voltage).argmin()])
    return float(np.polyfit(voltage[near], current[near], 1)[1])


def open_circuit_voltage(voltage: np.ndarray, current: np.ndarray, jsc: float) -> float:
    """Interpolate Voc in the logarithm of the recombination current, in which voltage is nearly linear."""
    bent = (current < 0.995 * jsc) & (voltage > 0)
    logs = np.log(1 - current[bent] / jsc)
    # A sweep may end at open circuit itself, a rounding error short of it.
    return float(interpolator(logs, voltage[bent])(logs.max() if -0.003 < logs.max(initial=-1) < 0 else 0.0))


@dataclass(frozen=True)
class SunsVoc:
    """Open-circuit voltage against illumination, which is free of series resistance.

    The pseudo JV curve is ``J = Jsc (1 - suns)`` against Voc, and ``Rs = (pV - V)/J`` (Haschke et al. 2020, B8).

    Examples
    --------
    >>> suns = np.geomspace(0.01, 1, 9)
    >>> pseudo = SunsVoc(suns, 0.7 + 0.0257 * np.log(suns))
    >>> round(1e3 * float(pseudo.series_resistance(0.6, 38.0, 40.0)), 2)
    0.61
    """

    suns: np.ndarray
    """The light is a share of that under which the JV curve was taken."""
    voc: np.ndarray

    def pseudo_voltage(self, share: ArrayLike) -> np.ndarray:
        """Return the voltage at which the pseudo JV curve carries that share of Jsc."""
        with np.errstate(all="ignore"):
            logs, wanted = np.log(self.suns), np.log1p(-np.asarray(share, float))
        curve, top = interpolator(logs, self.voc), np.nanmax(logs)
        # A series that stops just short of one sun is carried on along its last slope.
        carried = curve(top) + (curve(top) - curve(top - 1)) * (wanted - top)
        return np.where((wanted > top) & (wanted < top + 0.25), carried, curve(wanted))

    def fill_factor(self) -> float:
        """The pseudo fill factor; NaN unless the series reaches from below maximum power to one sun."""
        share = 1 - np.geomspace(1e-3, 1, 2000)
        best = max_power(self.pseudo_voltage(share), share)
        return best.power / float(self.pseudo_voltage(0.0)) if best else np.nan

    def series_resistance(self, voltage: ArrayLike, current: ArrayLike, jsc: float) -> np.ndarray:
        """Return ``Rs = (pV - V) / J`` at points of the light curve, in V per unit of current."""
        current = np.asarray(current, float)
        with np.errstate(all="ignore"):
            return (self.pseudo_voltage(current / jsc) - np.asarray(voltage)) / current


def resistance_from_two_curves(
    voltage: ArrayLike, current: ArrayLike, jsc: float, other: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """Series resistance at points of a light JV curve, from a second curve at another intensity.

    Where both curves lie equally far below their short-circuit currents, the junction has the same voltage in
    both, so ``Rs = (V_other - V) / (J - J_other)``. Haschke et al. (2020, section III A) use it with 0.055 suns.

    Parameters
    ----------
    voltage, current
        The points, in V and in any unit of current.
    jsc
        The short-circuit current of their curve.
    other
        Voltages and currents of the whole second curve.

    Returns
    -------
    numpy.ndarray
        In V per unit of current. NaN where the second curve does not reach as far.

    Examples
    --------
    >>> junction = np.linspace(0, 0.7, 141)
    >>> lost = 1e-10 * np.expm1(junction / 0.0257)
    >>> bright, dim = ((junction - 0.8e-3 * (jsc - lost), jsc - lost) for jsc in (35, 10))
    >>> round(1e3 * float(resistance_from_two_curves(bright[0][122], bright[1][122], 35, dim)), 3)
    0.8
    """
    other_jsc = short_circuit_current(*other)
    with np.errstate(all="ignore"):
        bent = other_jsc - other[1] > 0.005 * other_jsc
        matched = interpolator(np.log(other_jsc - other[1][bent]), other[0][bent])(
            np.log(jsc - np.asarray(current))
        )
        return (matched - np.asarray(voltage)) / (jsc - other_jsc)


def ideality_from_voc(light: ArrayLike, voc: ArrayLike, temperature_K: float) -> tuple[float, float]:
    """The slope of Voc against ``kT ln(light)``, and its standard error.

    Parameters
    ----------
    light
        In any unit.
    voc
        In V.
    temperature_K
        Of the cell.

    Examples
    --------
    >>> round(ideality_from_voc([0.01, 0.1, 1], [0.48, 0.57, 0.66], 300)[0], 2)
    1.51
    """
    _, slope, _, error = _line(np.log(np.asarray(light, float)), np.asarray(voc, float))
    return slope / thermal_voltage(temperature_K), error / thermal_voltage(temperature_K)


def light_varies(light: np.ndarray) -> bool:
    """Say whether the light varies by more than a photocurrent does with temperature."""
    return bool(light.max() > 1.5 * light.min())


def temperature_groups(temperature: np.ndarray, light: np.ndarray) -> list[np.ndarray]:
    """Indices of the rows taken at each temperature, coldest first. Under one light, a ramp is not grouped."""
    order = np.argsort(temperature, kind="stable")
    gap = _SAME_TEMPERATURE_K if light_varies(light) else 0.0
    return np.split(order, np.flatnonzero(np.diff(temperature[order]) > gap) + 1)


@dataclass(frozen=True)
class Activation:
    energy_eV: float
    sigma_eV: float
    slope_V_K: float
    used: np.ndarray
    """This marks the points that lie on the line."""


def activation_energy(temperature: ArrayLike, voc: ArrayLike, tolerance_V: float = 0.002) -> Activation:
    """Voc carried to 0 K along its straight, warm part.

    Voc levels off in the cold. The line starts from the warmest 50 K (three points at least) and takes in
    colder points for as long as each lies within the tolerance, or three times the scatter, of it.

    Parameters
    ----------
    temperature
        In K.
    voc, tolerance_V
        In V, under constant light.

    Examples
    --------
    >>> round(activation_energy([150, 260, 280, 300], [0.80, 0.68, 0.65, 0.62]).energy_eV, 2)
    1.07
    """
    temperature, voc = np.asarray(temperature, float), np.asarray(voc, float)
    order = np.argsort(-temperature, kind="stable")
    t, v = temperature[order], voc[order]
    count = max(3, int(np.sum(t >= t[0] - 50)))
    intercept, slope, error, _ = _line(t[:count], v[:count])
    allowed = max(tolerance_V, 3 * float(np.std(v[:count] - intercept - slope * t[:count])))
    while count < t.size and abs(v[count] - intercept - slope * t[count]) <= allowed:
        count += 1
    intercept, slope, error, _ = _line(t[:count], v[:count])
    return Activation(intercept, error, slope, np.isin(np.arange(t.size), order[:count]))


def _line(x: np.ndarray, y: np.ndarray) -> tuple[float, float, float, float]:
    """Fit a line. Return intercept, slope and their standard errors, or NaN for what is not determined."""
    with np.errstate(all="ignore"):
        centred = x - x.mean()
        slope = centred @ y / (centred @ centred)
        intercept = y.mean() - slope * x.mean()
        scatter = np.sum((y - intercept - slope * x) ** 2) / (x.size - 2) if x.size > 2 else np.nan
        slope_error = np.sqrt(scatter / (centred @ centred))
        return float(intercept), float(slope), float(slope_error * np.sqrt(np.mean(x**2))), float(slope_error)
