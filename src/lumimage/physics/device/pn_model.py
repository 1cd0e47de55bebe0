"""A solar cell whose series resistance is partly internal (Rau, Huhn and Pieters 2020).

    J = JB [exp(Vint/Vt) - exp(Vj/Vt)] = JL - J0 [exp(Vint/(n Vt)) - 1],    Vj = Vext + J Rext

Currents are in mA/cm² (extracted is positive), resistances in Ω cm², voltages in V.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

_BISECTIONS = 56  # This many narrow 1 V to the precision of float64.


@dataclass(frozen=True)
class PnCell:
    """A cell of the pn model, by default the paper's CIGS cell. Arrays give one value per pixel."""

    j_b: float | np.ndarray = 2.5e-9
    j0: float | np.ndarray = 2.45e-8
    ideality: float | np.ndarray = 1.3
    r_ext: float | np.ndarray = 3.5
    thermal_voltage: float = 0.026

    def current(self, vint: ArrayLike, j_light: ArrayLike) -> np.ndarray:
        """Return the photocurrent less the recombination current, in mA/cm².

        Parameters
        ----------
        vint
            Internal voltage in V.
        j_light
            Photocurrent in mA/cm².

        Examples
        --------
        >>> round(float(PnCell().current(0.6748, 32.5)), 1)
        21.0
        """
        exponent = np.asarray(vint) / (self.ideality * self.thermal_voltage)
        return np.asarray(j_light) - self.j0 * np.expm1(exponent)

    def solve(self, vext: ArrayLike, j_light: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Internal voltage in V and current density in mA/cm², from the equations at the top of this module.

        Parameters
        ----------
        vext
            Terminal voltage in V.
        j_light
            Photocurrent in mA/cm².

        Examples
        --------
        The paper's cell at short circuit:

        >>> [round(float(one), 3) for one in PnCell().solve(0.0, 32.5)]
        [0.604, 31.074]
        """
        vext, vt = np.asarray(vext, dtype=float), self.thermal_voltage
        voc = self.ideality * vt * np.log1p(np.asarray(j_light) / self.j0)
        # Vint always lies between the terminal and the open-circuit voltage.
        low, high = np.minimum(vext, voc), np.maximum(vext, voc)
        for _ in range(_BISECTIONS):
            vint = (low + high) / 2
            current = self.current(vint, j_light)
            with np.errstate(over="ignore"):
                transported = self.j_b * (
                    np.exp(vint / vt) - np.exp((vext + 1e-3 * current * self.r_ext) / vt)
                )
            too_high = transported > current
            low, high = np.where(too_high, low, vint), np.where(too_high, vint, high)
        vint = (low + high) / 2
        return vint, self.current(vint, j_light)
