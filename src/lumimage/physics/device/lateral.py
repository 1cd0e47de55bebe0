"""Lateral transport in a wafer and a conductive oxide on top of it (Haschke et al. 2020).

doi:10.1063/1.5139416. Sheet resistances are in Ω, specific resistances in Ω cm², widths in µm.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from lumimage.physics.constants import BOLTZMANN_EV_K, ELEMENTARY_CHARGE_C

_CM_PER_UM = 1e-4
_RHO_C_RANGE = (1e-9, 1e4)  # The search spans everything from a perfect contact to none.
_SILICON_NI_CM3, _SILICON_NI_K, _SILICON_GAP_AT_0K_EV = 8.3e9, 298.15, 1.206


@dataclass(frozen=True)
class Sheets:
    """Current is generated evenly in the wafer, crosses into the oxide, and leaves under a finger.

    All values are positive, and the first three may be arrays. Appendix A has the equations.

    Examples
    --------
    >>> round(float(Sheets(100, 111, 0.05, 1850, 50, 0.001).rs()), 4)
    0.2783
    """

    r_tco: float | np.ndarray
    r_si: float | np.ndarray
    rho_c: float | np.ndarray
    pitch_um: float
    finger_um: float
    rho_metal: float

    def rs(self) -> np.ndarray:
        """The wafer's mean voltage over the generated current density, in Ω cm².

        Each region enters through its impedance at the finger's edge. That needs ``tanh`` alone, so
        nothing overflows however small ``rho_c`` is.
        """
        si, tco, rho_c = (np.asarray(value, float) for value in (self.r_si, self.r_tco, self.rho_c))
        under, beside = self.finger_um * _CM_PER_UM / 2, (self.pitch_um - self.finger_um) * _CM_PER_UM / 2
        z_si, z_mutual, z_tco = _impedance_under_finger(si, tco, rho_c, self.rho_metal, under)
        share, decay = si / (si + tco), np.sqrt((si + tco) / rho_c)
        z_beside = 1 / (decay * np.tanh(decay * beside))
        # The lateral currents at the edge make the voltage between the sheets continuous there.
        from_si, from_tco = z_si - z_mutual + si * z_beside, z_tco - z_mutual + tco * z_beside
        in_si = (from_tco * beside - rho_c * (1 - share)) / (from_si + from_tco)
        in_tco = beside - in_si
        v_si = rho_c + self.rho_metal + z_si * in_si + z_mutual * in_tco
        v_tco = self.rho_metal + z_mutual * in_si + z_tco * in_tco
        sum_under = (rho_c + self.rho_metal) * (under + in_si) + self.rho_metal * in_tco
        sum_common = beside * ((1 - share) * v_si + share * v_tco) + share * tco * beside**3 / 3
        sum_difference = rho_c * share * beside - (si * in_si - tco * in_tco) / decay**2
        return (sum_under + sum_common + share * sum_difference) / (under + beside)

    def parts(self) -> dict[str, np.ndarray]:
        """Split ``rs`` by where the heat is made. In a resistor network that is ``R dRs/dR`` for each R."""
        names = {"tco": "r_tco", "wafer": "r_si", "contact": "rho_c", "metal_contact": "rho_metal"}
        step = 1e-4

        def scaled(field: str, factor: float) -> np.ndarray:
            return replace(self, **{field: getattr(self, field) * factor}).rs()

        return {n: (scaled(f, 1 + step) - scaled(f, 1 - step)) / (2 * step) for n, f in names.items()}

    def least_rs(self) -> float:
        """Return ``rs`` for a perfect contact between the sheets."""
        return float(replace(self, rho_c=_RHO_C_RANGE[0]).rs())

    def contact_resistance(self, rs: float | np.ndarray, weights: float | np.ndarray = 1.0) -> float:
        """The ``rho_c`` at which the model gives ``rs``; NaN if none does.

        For a curve, ``r_si`` and ``rs`` have one value for each point, and the weighted means are made equal.
        ``rho_c`` moves all points almost alike, so that is the least-squares fit.
        """
        from scipy.optimize import brentq

        def excess(log_rho: float) -> float:
            return float(np.sum(weights * (replace(self, rho_c=np.exp(log_rho)).rs() - rs)))

        low, high = np.log(_RHO_C_RANGE)
        return float(np.exp(brentq(excess, low, high))) if excess(low) < 0 < excess(high) else np.nan

    def shortcut(self, parallel: bool) -> np.ndarray:
        """Estimate ``rs`` without ``rho_c``, for the oxide alone or both sheets in parallel (equations B5, 1)."""
        sheet = 1 / (1 / np.asarray(self.r_tco) + parallel / np.asarray(self.r_si))
        return rs_single_sheet(sheet, self.pitch_um) + self.rho_metal * self.pitch_um / self.finger_um


def _impedance_under_finger(
    si: np.ndarray, tco: np.ndarray, rho_c: np.ndarray, rho_metal: float, width: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Edge voltages per edge current: ``coth(k width)/k`` for the two modes of the coupled sheets."""
    first, second, mixed = si / rho_c, tco / rho_c + tco / rho_metal, si * tco / rho_c**2
    split = np.sqrt((first - second) ** 2 + 4 * mixed)
    fast = (first + second + split) / 2
    slow = si * tco / (rho_c * rho_metal) / fast
    z_fast, z_slow = (1 / (np.sqrt(mode) * np.tanh(np.sqrt(mode) * width)) for mode in (fast, slow))
    slope = (z_fast - z_slow) / split
    return (
        si * (z_slow + slope * (first - slow)),
        -slope * si * tco / rho_c,
        tco * (z_slow + slope * (second - slow)),
    )


def rs_single_sheet(sheet: ArrayLike, pitch_um: float) -> np.ndarray:
    """One sheet between thin fingers has the resistance ``p² R / 12``, in Ω cm² (equation B5).

    Parameters
    ----------
    sheet
        Sheet resistance in Ω.
    pitch_um
        From one finger to the next.

    Examples
    --------
    >>> round(float(rs_single_sheet(100, 1850)), 3)
    0.285
    """
    return np.asarray(sheet) * (pitch_um * _CM_PER_UM) ** 2 / 12


def rs_fingers(line_ohm_cm: float, length_cm: float, pitch_um: float) -> float:
    """The fingers have the resistance ``p l² R_line / 3``, in Ω cm² (equation B7).

    Parameters
    ----------
    line_ohm_cm
        Resistance of a finger in Ω/cm.
    length_cm
        From the busbar to the finger's end.
    pitch_um
        From one finger to the next.

    Examples
    --------
    >>> round(rs_fingers(1.0, 1.0, 1850), 3)
    0.062
    """
    return pitch_um * _CM_PER_UM * length_cm**2 * line_ohm_cm / 3


def rs_vertical(sheet: ArrayLike, thickness_um: float) -> np.ndarray:
    """Resistivity times thickness, in Ω cm² (equation B6).

    Parameters
    ----------
    sheet
        Sheet resistance in Ω of the carriers that cross the wafer.
    thickness_um
        Of the wafer.

    Examples
    --------
    >>> round(float(rs_vertical(111, 180)), 3)
    0.036
    """
    return np.asarray(sheet) * (thickness_um * _CM_PER_UM) ** 2


def silicon_intrinsic_density(temperature_K: float) -> float:
    """Silicon's intrinsic density in cm⁻³ is 8.3e9 at 25 °C, and scales as ``T^1.5 exp(-Eg0/2kT)``.

    Parameters
    ----------
    temperature_K
        Of the wafer.

    Examples
    --------
    >>> f"{silicon_intrinsic_density(300):.1e}"
    '9.7e+09'
    """
    activation = _SILICON_GAP_AT_0K_EV / (2 * BOLTZMANN_EV_K) * (1 / _SILICON_NI_K - 1 / temperature_K)
    return float(_SILICON_NI_CM3 * (temperature_K / _SILICON_NI_K) ** 1.5 * np.exp(activation))


def excess_density(voltage: ArrayLike, doping: float, intrinsic: float, thermal_voltage: float) -> np.ndarray:
    """The excess carrier density is ``sqrt(N²/4 + ni² (exp(V/Vt) - 1)) - N/2``, in cm⁻³ (equation B4).

    Parameters
    ----------
    voltage, thermal_voltage
        The internal voltage, and kT/q, in V.
    doping, intrinsic
        ``N`` and ``ni`` in cm⁻³.

    Examples
    --------
    >>> f"{excess_density(0.645, 2.382e15, 8.3e9, 0.02569):.1e}"
    '1.4e+15'
    """
    product = (intrinsic / doping) ** 2 * np.expm1(np.asarray(voltage) / thermal_voltage)
    return doping * product / (np.sqrt(0.25 + product) + 0.5)  # This form keeps its digits in low injection.


@dataclass(frozen=True)
class Wafer:
    """A doped wafer, with densities in cm⁻³ and mobilities in cm²/(V s)."""

    doping: float
    thickness_um: float
    n_type: bool = True
    electron_mobility: float = 1310.0
    hole_mobility: float = 450.0
    intrinsic: float = _SILICON_NI_CM3

    def sheet_resistance(self, vint: ArrayLike, thermal_voltage: float, electrons: bool) -> np.ndarray:
        """Return ``1/(q n mu thickness)`` in Ω, for electrons or for holes, at an internal voltage."""
        at_rest = self.doping if electrons == self.n_type else self.intrinsic**2 / self.doping
        density = at_rest + excess_density(vint, self.doping, self.intrinsic, thermal_voltage)
        mobility = self.electron_mobility if electrons else self.hole_mobility
        return 1 / (ELEMENTARY_CHARGE_C * mobility * self.thickness_um * _CM_PER_UM * density)
