"""The key figures and charts of the whole sample's internal voltage."""

import numpy as np

from lumimage.maps._sweep_charts import VEXT, VINT, sweep_series
from lumimage.model.findings import Chart, Findings, KeyFigure, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import OpenCircuit, level_name, light_levels, open_circuits, short_circuit
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import MODEL, Estimate, propagate
from lumimage.physics.voltage import voltage_at_temperature


def _voc(measurement: Measurement, oc: OpenCircuit, vext: Estimate) -> Estimate:
    points = list(oc.points)
    linear = propagate(np.dot, oc.weights, vext[points])
    # An ideal diode bends this far from a linear line. Where the bend was followed, a third is assumed to be left.
    step, vt = np.ptp(vext.value[points]), thermal_voltage(measurement.temperature[points[0]])
    bend = abs(oc.voltage - linear.value)
    error = bend / 3 if bend > 1e-9 else abs(np.prod(oc.weights)) * step**2 / (2 * vt)
    return Estimate(np.asarray(oc.voltage), linear.shifts).with_shift(MODEL, error)


def _when_warming(measurement: Measurement, point: int) -> str:
    return f", {measurement.temperature[point]:.1f} K" if np.ptp(measurement.temperature) else ""


def add_key_figures(measurement: Measurement, vint: Estimate, band_gap: Estimate, findings: Findings) -> None:
    """Add Voc and the figures of short circuit, for the light level nearest to one sun."""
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
    level, oc, sc = min(usable, key=lambda entry: (not entry[1], abs(np.log(suns[entry[0][0]]))))
    per_cell = ", per cell" if measurement.settings.sample.cells_in_series > 1 else ""
    where = f"at {level_name(suns[level[0]])}{per_cell}"
    inputs = Inputs.of(measurement)
    if oc:
        voc = _voc(measurement, oc, inputs.cell_voltage)
        label = f"Voc {where}{_when_warming(measurement, oc.points[0])}"
        findings.results["voc_V"] = KeyFigure.of(voc, label, "V", headline=True)
    if sc is None or np.isnan(vint.value[sc]):
        return
    label = f"Vint at short circuit {where}{_when_warming(measurement, sc)}"
    findings.results["vint_sc_V"] = KeyFigure.of(vint[sc], label, "V", headline=True)
    if oc:
        around = list(oc.points)

        def ratio(vint: np.ndarray, vext: np.ndarray, voc: float, kelvin: np.ndarray, gap: float) -> float:
            at_voc = voc + np.dot(oc.weights, (vint - vext)[around])
            at_voc = voltage_at_temperature(at_voc, np.dot(oc.weights, kelvin[around]), kelvin[sc], gap)
            return np.exp((vint[sc] - at_voc) / thermal_voltage(kelvin[sc]))

        found = propagate(ratio, vint, inputs.cell_voltage, voc, inputs.temperature, band_gap)
        if np.isfinite(found.value):
            label = "Short- to open-circuit luminescence"
            findings.results["sc_oc_ratio"] = KeyFigure.of(found, label, "fraction", headline=True)


def voltage_charts(measurement: Measurement, vint: np.ndarray) -> list[Chart]:
    if np.isfinite(measurement.voltage).sum() < 2:
        return []
    vext, current, charts = measurement.cell_voltage, measurement.current, []
    if np.isfinite(current).any():
        quantity = "Current (A)" if measurement.current_unit == "A" else "Current density (mA/cm²)"
        series = sweep_series(measurement, vext, current, "J(Vext)", dashed=True)
        series += sweep_series(measurement, vint, current, "J(Vint)")
        caption = "The gap between the curves is the voltage lost to series resistance. Extracted current is positive."
        title = "Current against terminal and internal voltage"
        charts.append(Chart(title, "Voltage per cell (V)", quantity, series, caption=caption))
    if (shown := np.isfinite(vint + vext)).any():
        span = np.array([max(vext[shown].min(), vint[shown].min() - 0.02), vext[shown].max()])
        series = [*sweep_series(measurement, vext, vint), Series("Vint = Vext", span, span, "dashed", 7)]
        charts.append(Chart("Internal against terminal voltage", VEXT, VINT, series))
    return charts
