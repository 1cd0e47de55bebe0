"""Selectivity, and the contact areas and light concentration that suit it best (Brendel 2023).

doi:10.1002/solr.202300279. Currents are in A/cm², resistances in Ω cm², and ``v = n kT/q`` in V.
Efficiencies are fractions of 100 mW/cm² per sun.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.constants import ONE_SUN_MW_CM2

_ONE_SUN_W_CM2 = ONE_SUN_MW_CM2 * 1e-3


def selectivity(j0: ArrayLike, rho: ArrayLike, v: float) -> np.ndarray:
    """The selectivity is ``Σ = v / (J0 rho)``.

    Parameters
    ----------
    j0, rho
        Saturation current in A/cm², and resistance in Ω cm².
    v
        ``n kT/q`` in V.

    Examples
    --------
    >>> f"{selectivity(1e-14, 0.5, 0.025):.0e}"
    '5e+12'
    """
    return v / (np.asarray(j0) * np.asarray(rho))


def ideal_fill_factor(u: ArrayLike) -> np.ndarray:
    """Green's approximation, ``FF0 = (u - ln(u + 0.72))/(u + 1)``.

    Parameters
    ----------
    u
        ``Voc / v``. Above 10, the result is good to 1e-4.

    Examples
    --------
    >>> round(float(ideal_fill_factor(27)), 3)
    0.846
    """
    u = np.asarray(u)
    return (u - np.log(u + 0.72)) / (u + 1)


def best_concentration(rho: ArrayLike, jsc: float, v: float) -> np.ndarray:
    """The best concentration is ``v / (Jsc rho)`` suns, where the resistance drops ``v`` at short circuit.

    Parameters
    ----------
    rho
        In Ω cm².
    jsc, v
        The photocurrent at one sun in A/cm², and ``n kT/q`` in V.

    Examples
    --------
    >>> round(float(best_concentration(0.1, 0.042, 0.02568)), 1)
    6.1
    """
    return v / (jsc * np.asarray(rho))


def best_efficiency(log_selectivity: ArrayLike, jsc: float, v: float) -> np.ndarray:
    """The efficiency at the best concentration is ``Jsc v (ln Σ - 1) FF0(ln Σ) / P``.

    Parameters
    ----------
    log_selectivity
        ``ln Σ``.
    jsc, v
        The photocurrent at one sun in A/cm², and ``n kT/q`` in V.

    Examples
    --------
    >>> round(float(best_efficiency(np.log(1e13), 0.04348, 0.02568)), 3)
    0.277
    """
    u = np.asarray(log_selectivity)
    return jsc * v / _ONE_SUN_W_CM2 * (u - 1) * ideal_fill_factor(u)


def diode_efficiency(j0: float, rho: float, jsc: float, v: float, suns: float = 1.0) -> float:
    """The efficiency of ``J = Jsc - J0 [exp((V + J rho)/v) - 1]`` at maximum power, without approximation.

    Parameters
    ----------
    j0, rho
        Saturation current in A/cm², and resistance in Ω cm².
    jsc, v
        The photocurrent at one sun in A/cm², and ``n kT/q`` in V.
    suns
        The concentration.

    Examples
    --------
    >>> round(diode_efficiency(1e-14, 0.5, 0.042, 0.02568), 3)
    0.259
    """
    from scipy.optimize import minimize_scalar

    light = jsc * suns

    def lost_power(share: float) -> float:
        return -share * (v * np.log1p(light * (1 - share) / j0) - share * light * rho)

    best = minimize_scalar(lost_power, bounds=(0, 1), method="bounded", options={"xatol": 1e-10})
    return float(-best.fun * jsc / _ONE_SUN_W_CM2)


def j0_for_efficiency(efficiency: float, rho: ArrayLike, jsc: float, v: float) -> np.ndarray:
    """The saturation current in A/cm² at which a diode reaches that efficiency at one sun: a line of figure 1.

    At maximum power ``P = J² (rho + v/(Jsc - J))``, which gives ``J``. The diode's equation then gives ``J0``.

    Parameters
    ----------
    efficiency
        As a fraction.
    rho
        In Ω cm². Where it is so large that it alone would take the power, the result is tiny or 0.
    jsc, v
        The photocurrent at one sun in A/cm², and ``n kT/q`` in V.

    Examples
    --------
    >>> round(diode_efficiency(float(j0_for_efficiency(0.25, 0.6, 0.042, 0.02568)), 0.6, 0.042, 0.02568), 6)
    0.25
    """
    power, rho = efficiency * _ONE_SUN_W_CM2, np.asarray(rho, float)
    current = jsc * np.linspace(0.01, 0.9999, 20_000)
    # The resistance that belongs to each current falls steadily, so it can be looked up.
    current = np.interp(-rho, v / (jsc - current) - power / current**2, current)
    return (jsc - current) * np.exp(-(power / current + current * rho) / v)


@dataclass(frozen=True)
class Design:
    """Area fractions of the two contacts (above 1 they stand for a rough surface), and what they give."""

    f_electron: float
    f_hole: float
    concentration: float
    efficiency: float


@dataclass(frozen=True)
class ContactedAbsorber:
    """An absorber with two contacts, each with a saturation current and a resistance at full area.

    Examples
    --------
    >>> cell = ContactedAbsorber(0.042, 0.02568, 100e-15, 3e-15, 500e-15, 0.01, 0.001, 0.001)
    >>> round(cell.concentrated().concentration, 1), round(cell.at_one_sun().efficiency, 3)
    (34.7, 0.242)
    """

    jsc: float
    v: float
    j_absorber: float
    j_electron: float
    j_hole: float
    rho_absorber: float
    rho_electron: float
    rho_hole: float

    def lumped(self, f_electron: float, f_hole: float) -> tuple[float, float]:
        """Saturation current and resistance of the whole cell."""
        return (
            self.j_absorber + f_electron * self.j_electron + f_hole * self.j_hole,
            self.rho_absorber + self.rho_electron / f_electron + self.rho_hole / f_hole,
        )

    def selectivities(self) -> dict[str, float]:
        """Return the selectivity of each part, and of the cell with the best contact areas."""
        parts = {
            part: float(selectivity(getattr(self, f"j_{part}"), getattr(self, f"rho_{part}"), self.v))
            for part in ("absorber", "electron", "hole")
        }
        return {**parts, "cell": sum(value**-0.5 for value in parts.values()) ** -2}

    def concentrated(self) -> Design:
        """The analytic optimum when the concentration is free."""
        f_electron, f_hole = self._fractions(np.sqrt(self.j_absorber / self.rho_absorber))
        j0, rho = self.lumped(f_electron, f_hole)
        efficiency = best_efficiency(np.log(selectivity(j0, rho, self.v)), self.jsc, self.v)
        return Design(f_electron, f_hole, float(best_concentration(rho, self.jsc, self.v)), float(efficiency))

    def at_one_sun(self) -> Design:
        """The analytic optimum at one sun."""
        parts = self.selectivities()
        s = parts["electron"] ** -0.5 + parts["hole"] ** -0.5
        scale = self.jsc * (s + np.sqrt(s**2 + 4 * self.j_absorber / self.jsc)) / (2 * np.sqrt(self.v))
        f_electron, f_hole = self._fractions(scale)
        j0, rho = self.lumped(f_electron, f_hole)
        u = np.log(self.jsc / j0)
        power = (self.v * u * self.jsc - rho * self.jsc**2) * ideal_fill_factor(u)
        return Design(f_electron, f_hole, 1.0, float(power / _ONE_SUN_W_CM2))

    def numeric(self, free_concentration: bool) -> Design:
        """The optimum of the exact diode equation, searched from the analytic one."""
        from scipy.optimize import minimize

        start = self.concentrated() if free_concentration else self.at_one_sun()

        def design(logs: np.ndarray) -> Design:
            f_electron, f_hole, suns = (float(value) for value in (*np.exp(logs), 1.0)[:3])
            efficiency = diode_efficiency(*self.lumped(f_electron, f_hole), self.jsc, self.v, suns)
            return Design(f_electron, f_hole, suns, efficiency)

        logs = np.log([start.f_electron, start.f_hole, start.concentration][: 2 + free_concentration])
        simplex = logs + 0.3 * np.eye(logs.size + 1, logs.size)
        options = {"initial_simplex": simplex, "xatol": 1e-4, "fatol": 1e-12}
        return design(
            minimize(lambda x: -design(x).efficiency, logs, method="Nelder-Mead", options=options).x
        )

    def _fractions(self, scale: float) -> tuple[float, float]:
        electron, hole = np.sqrt([self.rho_electron / self.j_electron, self.rho_hole / self.j_hole])
        return (float(scale * electron), float(scale * hole))
