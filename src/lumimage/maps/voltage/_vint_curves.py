"""What the internal voltage of the whole sample says: key figures, curves, and checks."""

import numpy as np

from lumimage.calibration.voltage_offset import Offset
from lumimage.maps._sweep_charts import VEXT, VINT, sweep_series
from lumimage.model.findings import Chart, Figure, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, light_levels, negligible_current, open_circuits, short_circuit
from lumimage.physics.constants import thermal_voltage

_TOLERANCE_V = 1.5e-3
"""Beyond noise: 6 % of the signal, for shutters, lamps and meters."""


def describe_voltages(measurement: Measurement, vint: np.ndarray, offset: Offset, findings: Findings) -> None:
    _key_figures(measurement, vint, offset, findings)
    _check_against_terminal(measurement, vint, offset, findings)
    if np.isfinite(measurement.voltage).sum() > 1:
        findings.charts += _charts(measurement, vint)


def _key_figures(measurement: Measurement, vint: np.ndarray, offset: Offset, findings: Findings) -> None:
    """At the light level nearest to one sun."""
    suns = measurement.suns
    opens = {int(found.points[0]): found for found in open_circuits(measurement)}
    levels = [
        (level, next((opens[i] for i in level if i in opens), None), short_circuit(measurement, level))
        for level in light_levels(suns)
        if suns[level[0]] > 0
    ]
    usable = [entry for entry in levels if entry[1] or entry[2] is not None]
    if not usable:
        return
    level, opened, shorted = min(usable, key=lambda entry: (not entry[1], abs(np.log(suns[entry[0][0]]))))
    where = f"at {level_name(suns[level[0]])}" + (
        ", per cell" if measurement.settings.sample.cells_in_series > 1 else ""
    )
    if opened:
        findings.results["voc_V"] = Figure(opened.voltage, f"Voc {where}", "V", headline=True)
    if shorted is None or np.isnan(vint[shorted]):
        return
    findings.results["vint_sc_V"] = Figure(
        float(vint[shorted]), f"Vint at short circuit {where}", "V", offset.sigma, headline=True
    )
    if opened:
        drop = np.dot(opened.weights, (vint - measurement.cell_voltage)[list(opened.points)])
        ratio = np.exp(
            (vint[shorted] - opened.voltage - drop) / thermal_voltage(measurement.temperature[shorted])
        )
        findings.results["sc_oc_ratio"] = Figure(
            float(ratio), "Short- to open-circuit luminescence", "fraction", headline=True
        )


def _check_against_terminal(
    measurement: Measurement, vint: np.ndarray, offset: Offset, findings: Findings
) -> None:
    current, suns = measurement.current, measurement.suns
    excess = vint - measurement.cell_voltage
    tolerance = _TOLERANCE_V + 3 * (offset.sigma or 0)
    flowing = ~negligible_current(current, suns, measurement.current_unit)
    injected = ((current < 0) & flowing) | ((suns == 0) & (measurement.voltage > 0))
    causes = "That cannot be: the camera is not linear, or the background, temperature or offset is wrong."
    for code, wrong, relation in (
        (
            "vint-exceeds-terminal",
            injected & (excess > tolerance),
            "above the terminal voltage under injection",
        ),
        (
            "vint-below-terminal",
            (current > 0) & flowing & (excess < -tolerance),
            "below the terminal voltage under extraction",
        ),
    ):
        if wrong.any():
            amount = 1e3 * abs(excess[wrong]).max()
            findings.warn(
                code, f"At {wrong.sum()} point(s), Vint is up to {amount:.1f} mV {relation}. {causes}"
            )


def _charts(measurement: Measurement, vint: np.ndarray) -> list[Chart]:
    vext, current, charts = measurement.cell_voltage, measurement.current, []
    if np.isfinite(current).any():
        quantity = "Current (A)" if measurement.current_unit == "A" else "Current density (mA/cm²)"
        series = sweep_series(measurement, vext, current, "J(Vext)", True) + sweep_series(
            measurement, vint, current, "J(Vint)"
        )
        caption = "The gap between the curves is the voltage lost to series resistance. Extracted current is positive."
        charts.append(
            Chart(
                "Current against terminal and internal voltage",
                "Voltage per cell (V)",
                quantity,
                series,
                caption=caption,
            )
        )
    if (shown := np.isfinite(vint + vext)).any():
        span = np.array([max(vext[shown].min(), vint[shown].min() - 0.02), vext[shown].max()])
        series = [*sweep_series(measurement, vext, vint), Series("Vint = Vext", span, span, "dashed", 7)]
        charts.append(Chart("Internal against terminal voltage", VEXT, VINT, series))
    return charts
