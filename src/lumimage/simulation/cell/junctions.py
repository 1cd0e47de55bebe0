"""The diodes under the pixels of a simulated cell.

    J' = JL - J0 [exp(Vint/(n Vt)) - 1] - J02 [exp(Vint/(2 Vt)) - 1]
    J' = JB [exp(Vint/Vt) - exp(Vj/Vt)]                    (pn)
    J' = JB exp(max(Vint, Vj)/Vt) (Vint - Vj)/Vt           (pin)
    J  = J' - Gp Vj,    Vj = V + J R

Rau's pin model has only ``Vint`` in the exponent, and so could not be switched on in the dark.
Currents are in mA/cm² (extracted is positive), resistances in Ω cm², conductances in mS/cm², voltages in V.
"""

from dataclasses import dataclass, replace

import numpy as np

from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.cell.traits import TEMPERATURE_K

_BISECTIONS = 42
"""This many narrow 1 V to under 1 pV, so that slopes can be taken by differences."""


@dataclass(frozen=True)
class Junctions:
    """Each array holds one value for each junction."""

    j0: np.ndarray
    j02: np.ndarray
    ideality: np.ndarray
    j_b: np.ndarray
    resistance: np.ndarray
    shunt: np.ndarray
    band_gap_eV: np.ndarray
    pin: bool
    kelvin: float = TEMPERATURE_K

    def warming(self, kelvin: float) -> np.ndarray:
        """Return the factor by which the luminescence at a fixed ``Vint/Vt`` grows at another temperature."""
        colder = 1 / thermal_voltage(self.kelvin) - 1 / thermal_voltage(kelvin)
        return kelvin / self.kelvin * np.exp(self.band_gap_eV * colder)

    def at(self, kelvin: float) -> "Junctions":
        factor = self.warming(kelvin)
        j0, j02 = self.j0 * factor ** (1 / self.ideality), self.j02 * np.sqrt(factor)
        return replace(self, j0=j0, j02=j02, j_b=self.j_b * factor, kelvin=kelvin)

    def recombination(self, vint: np.ndarray | float) -> np.ndarray:
        reduced = vint / thermal_voltage(self.kelvin)
        return self.j0 * np.expm1(reduced / self.ideality) + self.j02 * np.expm1(reduced / 2)

    def solve(self, voltage: np.ndarray, photocurrent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the internal voltage and the current of each junction, given the voltage on its resistor."""
        vt, kilohm = thermal_voltage(self.kelvin), 1e-3 * self.resistance
        low = np.minimum(voltage, 0)
        span = np.maximum(voltage, self.ideality * vt * np.log1p(photocurrent / self.j0)) - low
        for _ in range(_BISECTIONS):
            span = span / 2
            vint = low + span
            current = photocurrent - self.recombination(vint)
            junction = (voltage + kilohm * current) / (1 + kilohm * self.shunt)
            drop = (vint - junction) / vt
            law = drop if self.pin else -np.sign(drop) * np.expm1(-abs(drop))
            with np.errstate(over="ignore"):
                carried = self.j_b * np.exp(np.maximum(vint, junction) / vt) * law
            low = np.where(carried > current, low, vint)
        return vint, current - self.shunt * junction
