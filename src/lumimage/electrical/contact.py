"""The contact resistance between wafer and oxide, fitted to a whole curve of Rs against pseudo-voltage."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lumimage.electrical.resistance import TABLES
from lumimage.errors import InputError
from lumimage.model.findings import Chart, Findings, KeyFigure, Series
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device import lateral
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.settings.lateral import Lateral

_LEAST_POINTS = 3
STATED_SHARE = 0.05
"""The resistances that follow from the settings are assumed to have this relative error."""
_MISFIT = 0.03, 0.015
"""A misfit counts if it exceeds both this share of Rs and this many Ω cm²."""
_CHECK_SETTINGS = "Check the settings in [lateral]."
_SHORTCUTS = {"oxide_only": ("oxide alone", False), "parallel": ("sheets in parallel", True)}


@dataclass(frozen=True)
class Transport:
    """A wafer with its oxide and its fingers, as the settings in ``[lateral]`` describe them."""

    settings: Lateral
    temperature_K: float

    def __post_init__(self) -> None:
        settings = self.settings
        if (settings.finger_um or 0) >= (settings.pitch_um or np.inf):
            raise InputError(
                f"lateral.finger_um is {settings.finger_um:g}: it must be less than lateral.pitch_um."
            )
        if (settings.finger_ohm_cm is None) != (settings.finger_length_cm is None):
            raise InputError(
                "The fingers' resistance needs both lateral.finger_ohm_cm and lateral.finger_length_cm."
            )

    @property
    def wafer(self) -> lateral.Wafer:
        settings = self.settings
        return lateral.Wafer(
            settings.doping_cm3 or np.nan,
            settings.thickness_um or np.nan,
            settings.wafer_type == "n",
            settings.electron_mobility_cm2_V_s,
            settings.hole_mobility_cm2_V_s,
            settings.intrinsic_density_cm3 or lateral.silicon_intrinsic_density(self.temperature_K),
        )

    def sheet_resistance(self, vint: Any, electrons: bool | None = None) -> np.ndarray:
        """Return the wafer's sheet resistance in Ω, by default for the carriers that the fingers collect."""
        electrons = self.settings.carriers == "electrons" if electrons is None else electrons
        return self.wafer.sheet_resistance(vint, thermal_voltage(self.temperature_K), electrons)

    def sheets(self, vint: Any, rho_c: float = np.nan) -> lateral.Sheets:
        own: Any = self.settings
        r_si = self.sheet_resistance(vint)
        return lateral.Sheets(own.r_tco_ohm, r_si, rho_c, own.pitch_um, own.finger_um, own.rho_metal_ohm_cm2)

    def beside_sheets(self, vint: Any) -> dict[str, Any]:
        """The other parts of Rs, in Ω cm²."""
        own = self.settings
        return {
            "vertical": lateral.rs_vertical(
                self.sheet_resistance(vint, self.wafer.n_type), own.thickness_um or 0
            ),
            "fingers": lateral.rs_fingers(
                own.finger_ohm_cm or 0, own.finger_length_cm or 0, own.pitch_um or 0
            ),
            "other": own.r_other_ohm_cm2,
        }

    def rs(self, vint: Any, rho_c: float) -> np.ndarray:
        return self.sheets(vint, rho_c).rs() + sum(self.beside_sheets(vint).values())

    def contact_resistance(self, vint: Any, rs: Any, weights: Any = 1.0) -> float:
        return self.sheets(vint).contact_resistance(rs - sum(self.beside_sheets(vint).values()), weights)


@dataclass(frozen=True)
class RsCurve:
    source: str
    voltage: Estimate
    rs: Estimate
    current: np.ndarray
    """The current may be in any unit. An error of the voltage matters less where it is larger."""

    @classmethod
    def from_files(cls, electrical: Findings) -> "RsCurve | None":
        for (name, label), key in zip(TABLES.items(), ("rs_ohm_cm2", "rs_two_light_ohm_cm2"), strict=True):
            columns = electrical.tables[name].columns if name in electrical.tables else {}
            if len(columns.get("rs_ohm_cm2", ())) >= _LEAST_POINTS:
                rs = Estimate.of(columns["rs_ohm_cm2"])
                shifts = electrical.results[key].shifts if key in electrical.results else {}
                for source, shift in shifts.items():
                    rs = rs.with_shift(source, shift)
                voltage = Estimate.of(columns["pseudo_voltage_V"])
                return cls(label, voltage, rs, np.asarray(columns["current_over_jsc"]))
        return None


def warn_below_prediction(
    transport: Transport, vint: float, rs: float, findings: Findings, cure: str = _CHECK_SETTINGS
) -> None:
    least = transport.sheets(vint).least_rs() + sum(transport.beside_sheets(vint).values())
    message = f"The measured Rs is {rs:.3g} Ω cm², but even a perfect contact gives {least:.3g} Ω cm². {cure}"
    findings.warn("rs-below-prediction", message, doubts=("r_sheet",), cure=cure)


def fit_contact(
    transport: Transport, curve: RsCurve, findings: Findings, cure: str = _CHECK_SETTINGS
) -> None:
    """Record the fitted contact resistance, those that the two shortcuts would give, and a chart of all three.

    ``cure`` tells the user where to correct the geometry, if that alone exceeds the measured Rs.
    """
    voltage, rs = curve.voltage.value, curve.rs.value
    if voltage.size < _LEAST_POINTS:
        return
    weights = curve.current**2 / np.sum(curve.current**2)
    fitted = propagate(transport.contact_resistance, curve.voltage, curve.rs, weights)
    if not np.isfinite(rho_c := float(fitted.value)):
        if all(notice.code != "rs-below-prediction" for notice in findings.warnings):
            warn_below_prediction(transport, weights @ voltage, weights @ rs, findings, cure)
        return
    misfit = float(np.sqrt(weights @ (transport.rs(voltage, rho_c) - rs) ** 2))
    fitted = fitted.with_shift("model", np.hypot(misfit, STATED_SHARE * (weights @ rs - rho_c)))
    label = f"Contact resistance fitted to the curve of Rs from {curve.source}"
    findings.results["rho_c_fit_ohm_cm2"] = KeyFigure.of(fitted, label, "Ω cm²")
    _chart(transport, curve, weights, rho_c, findings)
    if misfit > max(_MISFIT[0] * (weights @ rs), _MISFIT[1]):
        findings.warn(
            "contact-misfit",
            f"No single contact resistance fits the curve of Rs: the best misses by {misfit:.2g} Ω cm². The contact "
            "may depend on the injection, or lateral.carriers and the wafer's properties may be wrong.",
        )


def _chart(
    transport: Transport, curve: RsCurve, weights: np.ndarray, rho_c: float, findings: Findings
) -> None:
    voltage, rs = curve.voltage.value, curve.rs.value
    fine = np.linspace(voltage.min(), voltage.max(), 50)

    def without_contact(at: np.ndarray, parallel: bool) -> np.ndarray:
        return transport.sheets(at).shortcut(parallel) + sum(transport.beside_sheets(at).values())

    series = [
        Series(curve.source, voltage, rs, "points"),
        Series(f"coupled sheets, {rho_c:.3g} Ω cm²", fine, transport.rs(fine, rho_c), "line"),
    ]
    for key, (name, parallel) in _SHORTCUTS.items():
        rest = float(weights @ (rs - without_contact(voltage, parallel)))
        findings.results[f"rho_c_{key}_ohm_cm2"] = KeyFigure(
            rest, f"Contact resistance by the shortcut: {name}", "Ω cm²"
        )
        series.append(
            Series(f"{name}, {rest:.3g} Ω cm²", fine, without_contact(fine, parallel) + rest, "dashed")
        )
    caption = "Each model is drawn with the contact resistance that fits it best."
    title = "Contact resistance from the curve of Rs"
    findings.charts.append(Chart(title, "Pseudo-voltage or Vint (V)", "Rs (Ω cm²)", series, caption=caption))
