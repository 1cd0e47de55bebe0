"""The pn and pin models of a cell with a shunt and shadows, and their losses (Rau, Huhn and Pieters 2020).

Currents are in mA/cm² (extracted is positive), resistances in Ω cm², powers in mW/cm².
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.device.pn_model import PnCell

Model = Literal["pn", "pin"]
MODELS: tuple[Model, ...] = ("pn", "pin")
LOSS_CASES = {
    "as it is": (True, True),
    "without internal": (False, True),
    "without external": (True, False),
    "without both": (False, False),
}
"""Each case says whether the internal and the external resistance are kept."""


@dataclass(frozen=True)
class Junction:
    """A cell of either model, with a shunt between its internal and its external resistance.

    The shunt and the terminal current refer to the whole cell's area, and all else to that of its lit part.
    """

    model: Model
    transport: float
    """This is JB in mA/cm² for the pn model, or R0 in Ω cm² for the pin model."""
    j0: float
    ideality: float
    r_ext: float
    j_light: float
    """This is the photocurrent at one sun."""
    thermal_voltage: float
    conductance: float = 0.0
    """This is the conductance of the shunt, in mS/cm²."""
    unlit: float = 0.0
    """The area of the diodes that get no light, over that of the lit ones."""
    open_share: float = 1.0
    """The share of the cell's area that is lit."""

    def solve(
        self, vext: ArrayLike, suns: ArrayLike, t_ratio: ArrayLike = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Internal voltage of the lit part in V, and terminal current in mA/cm².

        Parameters
        ----------
        vext, suns
            Terminal voltage in V, and the light level.
        t_ratio
            The cell's temperature over the model's. Both voltages are then referred to the model's temperature.

        Examples
        --------
        >>> cell = Junction("pn", 2.5e-9, 2.45e-8, 1.3, 3.5, 32.5, 0.026)
        >>> [round(float(one), 3) for one in cell.solve(0.6, 1)]
        [0.675, 21.029]
        """
        vint, current = self.solve_lit(vext, suns, t_ratio)
        if self.unlit:
            current = current + self.unlit * replace(self, conductance=0.0).solve_lit(vext, 0, t_ratio)[1]
        return vint, self.open_share * current

    def solve_lit(
        self, vext: ArrayLike, suns: ArrayLike, t_ratio: ArrayLike = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like ``solve``, but give the current density through the lit part's external resistance."""
        r_ext, conductance = self.r_ext / np.asarray(t_ratio, float), self.conductance / self.open_share
        # Seen from the junction, the shunt and the external resistance are a voltage divider.
        divider = 1 + 1e-3 * conductance * r_ext
        source, light = np.asarray(vext, float) / divider, self.j_light * np.asarray(suns, float)
        cell = PnCell(self.transport, self.j0, self.ideality, r_ext / divider, self.thermal_voltage)
        vint, current = cell.solve(source, light) if self.model == "pn" else _solve_pin(cell, source, light)
        return vint, current - conductance * (source + 1e-3 * current * cell.r_ext)

    def keeping(self, internal: bool, external: bool) -> "Junction":
        kept = self if internal else replace(self, model="pin", transport=0.0)
        return kept if external else replace(kept, r_ext=0.0)

    def power_curve(self, suns: float = 1.0, points: int = 600) -> tuple[np.ndarray, np.ndarray]:
        """Terminal voltage and power from short to open circuit."""
        voc = self.ideality * self.thermal_voltage * np.log1p(self.j_light * suns / self.j0)
        vext = np.linspace(0, voc, points)
        return vext, vext * self.solve(vext, suns)[1]

    def max_powers(self, suns: float = 1.0) -> dict[str, float]:
        """Return the maximum power in each of ``LOSS_CASES``."""
        return {n: float(self.keeping(*kept).power_curve(suns)[1].max()) for n, kept in LOSS_CASES.items()}


def _solve_pin(cell: PnCell, vext: np.ndarray, j_light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``Vint = Vext + J (Rext + R0 exp(-Vint/Vt))``, with R0 in the place of the cell's JB."""
    voc = cell.ideality * cell.thermal_voltage * np.log1p(j_light / cell.j0)
    low, high = np.minimum(vext, voc), np.maximum(vext, voc)
    for _ in range(48):  # Bisection narrows 1 V to 4e-15 V.
        vint = (low + high) / 2
        resistance = cell.r_ext + cell.j_b * np.exp(np.minimum(-vint / cell.thermal_voltage, 50))
        too_high = vint > vext + 1e-3 * cell.current(vint, j_light) * resistance
        low, high = np.where(too_high, low, vint), np.where(too_high, vint, high)
    return low, cell.current(low, j_light)


def pn_internal_drop(signal: ArrayLike, sc_signal: ArrayLike, thermal_voltage: float) -> np.ndarray:
    """The pn model's internal drop in V is ``Vint - Vj = -Vt ln(1 - sc_signal / S)``.

    Parameters
    ----------
    signal, sc_signal
        ``S``, and the short-circuit signal times ``J/Jsc``, in the same unit.
    thermal_voltage
        ``kT/q`` in V.

    Examples
    --------
    >>> round(1e3 * float(pn_internal_drop(2.0, 1.0, 0.026)), 1)
    18.0
    """
    return -thermal_voltage * np.log1p(-np.asarray(sc_signal) / np.asarray(signal))
