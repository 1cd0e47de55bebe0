"""What the internal voltage of the whole sample says: key figures and charts."""

import numpy as np

from lumimage.maps._sweep_charts import VEXT, VINT, sweep_series
from lumimage.model.findings import Chart, Findings, KeyFigure, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import OpenCircuit, level_name, light_levels, open_circuits, short_circuit
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import MODEL, Estimate, propagate
from lumimage.physics.voltage import voltage_at_temperature


def describe_voltages(
    measurement: Measurement, vint: Estimate, band_gap: Estimate, findings: Findings
) -> None:
    _key_figures(measurement, vint, band_gap, findings)
    if np.isfinite(measurement.voltage).sum() > 1:
        findings.charts += _charts(measurement, vint.value)


def _voc(measurement: Measurement, opened: OpenCircuit, vext: Estimate) -> Estimate:
    points = list(opened.points)
    straight = propagate(np.dot, opened.weights, vext[points])
    # An ideal diode bends this far from a straight line. Where the bend was followed, a third of it is left.
    step, vt = np.ptp(vext.value[points]), thermal_voltage(measurement.temperature[points[0]])
    bend = abs(opened.voltage - straight.value)
    error = bend / 3 if bend > 1e-9 else abs(np.prod(opened.weights)) * step**2 / (2 * vt)
    return Estimate(np.asarray(opened.voltage), straight.shifts).with_shift(MODEL, error)


def _when_warming(measurement: Measurement, point: int) -> str:
    return f", {measurement.temperature[point]:.1f} K" if np.ptp(measurement.temperature) else ""


def _key_figures(measurement: Measurement, vint: Estimate, band_gap: Estimate, findings: Findings) -> None:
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
    inputs = Inputs.of(measurement)
    if opened:
        voc = _voc(measurement, opened, inputs.cell_voltage)
        findings.results["voc_V"] = KeyFigure.of(
            voc, f"Voc {where}{_when_warming(measurement, opened.points[0])}", "V", headline=True
        )
    if shorted is None or np.isnan(vint.value[shorted]):
        return
    findings.results["vint_sc_V"] = KeyFigure.of(
        vint[shorted],
        f"Vint at short circuit {where}{_when_warming(measurement, shorted)}",
        "V",
        headline=True,
    )
    if opened:
        around = list(opened.points)

        def ratio(vint: np.ndarray, vext: np.ndarray, voc: float, kelvin: np.ndarray, gap: float) -> float:
            at_voc = voc + np.dot(opened.weights, (vint - vext)[around])
            at_voc = voltage_at_temperature(
                at_voc, np.dot(opened.weights, kelvin[around]), kelvin[shorted], gap
            )
            return np.exp((vint[shorted] - at_voc) / thermal_voltage(kelvin[shorted]))

        found = propagate(ratio, vint, inputs.cell_voltage, voc, inputs.temperature, band_gap)
        if np.isfinite(found.value):
            label = "Short- to open-circuit luminescence"
            findings.results["sc_oc_ratio"] = KeyFigure.of(found, label, "fraction", headline=True)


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
