"""Physical constants (exact SI values) in the units used throughout."""

import math

ELEMENTARY_CHARGE_C = 1.602176634e-19
BOLTZMANN_EV_K = 1.380649e-23 / ELEMENTARY_CHARGE_C
PLANCK_EV_S = 6.62607015e-34 / ELEMENTARY_CHARGE_C
LIGHT_SPEED_CM_S = 2.99792458e10
HC_EV_NM = PLANCK_EV_S * LIGHT_SPEED_CM_S * 1e7
PLANCK_PREFACTOR = 2 * math.pi / (PLANCK_EV_S**3 * LIGHT_SPEED_CM_S**2)  # 1/(cm² s eV³)
ONE_SUN_MW_CM2 = 100.0


def thermal_voltage(temperature_K: float) -> float:
    """Return kT/q in volts, which is also kT in eV."""
    return BOLTZMANN_EV_K * temperature_K
