"""Series resistance against pseudo-voltage: from Suns-Voc and a light JV curve, or from two light JV curves."""

from collections.abc import Callable

import numpy as np

from lumimage.electrical.recorder import FigureRecorder
from lumimage.errors import InputError
from lumimage.io.curves.jv import DENSITY, LightCurve
from lumimage.model.findings import Findings, Series, Table
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device import jv
from lumimage.physics.uncertainty import Estimate, propagate

TABLES = {"rs_pseudo_voltage": "Suns-Voc and light JV", "rs_two_light": "two light JV curves"}
RS_RANGE = (0.15, 0.97)
"""Outside these shares of Jsc, small errors of voltage or current swamp the resistance."""
LEAST_RATIO = 1.25
"""Two light curves give Rs only if their short-circuit currents differ by this factor."""
_SAME_VOC_V = 0.002
"""Two curves of one cell in the same light are assumed to agree in Voc within this."""
_VOLTS_PER_KELVIN = 0.002
"""The Voc of a cell is assumed to fall by this much per kelvin, as that of silicon does."""
_IDEALITIES = (0.6, 3.5)


def _names(curve: LightCurve) -> tuple[str, str]:
    return ("rs_ohm_cm2", "Ω cm²") if curve.unit == DENSITY else ("rs_ohm", "Ω")


def jsc_and_voc(curve: LightCurve) -> tuple[float, float]:
    jsc = jv.short_circuit_current(curve.voltage, curve.current)
    return jsc, jv.open_circuit_voltage(curve.voltage, curve.current, jsc)


def _tabulate(
    name: str, curve: LightCurve, resistance: Callable[..., np.ndarray], findings: Findings
) -> float:
    """Adds the table, and returns the resistance at maximum power. ``resistance`` is in V/mA or V cm²/mA."""
    share = curve.current / jsc_and_voc(curve)[0]
    chosen = np.flatnonzero((share > RS_RANGE[0]) & (share < RS_RANGE[1]))
    chosen = chosen[np.argsort(curve.voltage[chosen])]
    chosen = chosen[np.isfinite(resistance(curve.voltage[chosen], curve.current[chosen]))]
    voltage, current = curve.voltage[chosen], curve.current[chosen]
    rs = resistance(voltage, current)
    columns = {"pseudo_voltage_V": voltage + current * rs, _names(curve)[0]: 1e3 * rs}
    columns["current_over_jsc"] = share[chosen]
    findings.tables[name] = Table(f"Series resistance from {TABLES[name]}", columns)
    best = jv.max_power(curve.voltage, curve.current)
    return 1e3 * float(resistance(best.voltage, best.current)) if best else np.nan


def from_suns_voc(pseudo: jv.SunsVoc, curve: LightCurve, figures: FigureRecorder) -> None:
    (jsc, voc), (key, unit) = jsc_and_voc(curve), _names(curve)
    rs = _tabulate(
        "rs_pseudo_voltage", curve, lambda v, j: pseudo.series_resistance(v, j, jsc), figures.findings
    )
    gap = float(pseudo.pseudo_voltage(0.0)) - voc
    # Both curves should have the same Voc. What they differ by is an error of the voltage between them.
    apart = np.hypot(np.nan_to_num(gap), figures.errors.voltage_V)
    estimate = propagate(np.divide, rs, figures.current_scale(curve.unit)).with_shift(
        "offset", 1e3 * apart / jsc
    )
    figures.put(key, estimate, "Rs at maximum power, from Suns-Voc and light JV", unit)
    if abs(gap) > _SAME_VOC_V:
        figures.findings.warn(
            "electrical-mismatch",
            f"Voc from Suns-Voc differs by {1e3 * gap:+.1f} mV from that of the light curve, which shifts Rs by "
            f"about {1e3 * gap / jsc:+.2g} {unit}. Measure both at the same temperature, and check the light level.",
        )


def ideality_between(first: LightCurve, second: LightCurve, temperature_K: float) -> float:
    """Return the ideality from two curves' Voc and Jsc; NaN if their light is too alike, or their units differ."""
    (jsc, voc), (other_jsc, other_voc) = jsc_and_voc(first), jsc_and_voc(second)
    if first.unit != second.unit or not abs(np.log(jsc / other_jsc)) >= np.log(LEAST_RATIO):
        return np.nan
    return float((voc - other_voc) / (thermal_voltage(temperature_K) * np.log(jsc / other_jsc)))


def is_plausible_ideality(ideality: float) -> bool:
    return _IDEALITIES[0] < ideality < _IDEALITIES[1]


def from_two_curves(
    curve: LightCurve, other: LightCurve, temperature_K: float, figures: FigureRecorder
) -> None:
    findings, names = figures.findings, f"{curve.path.name} and {other.path.name}"
    if np.isnan(ideality := ideality_between(curve, other, temperature_K)):
        raise InputError(
            f"{names}: Rs needs two light JV curves in the same unit, whose short-circuit currents differ by a factor "
            f"of {LEAST_RATIO:g} or more. Take the second through a grey filter."
        )
    jsc, (key, unit), points = jsc_and_voc(curve)[0], _names(curve), (other.voltage, other.current)
    rs = _tabulate(
        "rs_two_light", curve, lambda v, j: jv.resistance_from_two_curves(v, j, jsc, points), findings
    )
    per_volt = 1e3 / (jsc - jsc_and_voc(other)[0])
    estimate: Estimate = propagate(np.divide, rs, figures.current_scale(curve.unit))
    # The brighter light warms the cell more.
    estimate = estimate.with_shift("temperature", per_volt * _VOLTS_PER_KELVIN * figures.errors.temperature_K)
    for name in sorted({key.replace("rs_", "rs_two_light_"), key} - set(findings.results)):
        figures.put(name, estimate, "Rs at maximum power, from two light JV curves", unit)
    if np.isnan(rs):
        findings.warn(
            "jv-incomplete",
            f"{names} give no Rs at maximum power. Both need fine steps there, and the dimmer one must run until its "
            "current has fallen by a tenth of the brighter one's short-circuit current.",
        )
    if not is_plausible_ideality(ideality) or rs < 0:
        findings.warn(
            "electrical-mismatch",
            f"{names} imply an ideality of {ideality:.2f} and an Rs of {rs:.2g} {unit}. Check that both are of the "
            "same cell, at the same temperature.",
        )


def rs_series(findings: Findings) -> list[Series]:
    """Each curve of Rs per area that the files gave, for a chart."""
    tables = {
        label: findings.tables[name].columns for name, label in TABLES.items() if name in findings.tables
    }
    return [
        Series(label, columns["pseudo_voltage_V"], columns["rs_ohm_cm2"], "line", 7 - number)
        for number, (label, columns) in enumerate(tables.items())
        if len(columns.get("rs_ohm_cm2", ()))
    ]
