"""The voltage of each cell of a module."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.sample.cells import Cells
from lumimage.compute.lazy import plane, step
from lumimage.errors import Unsupported
from lumimage.maps._planes import map_planes
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES, Voltages
from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, light_levels
from lumimage.physics.voltage import vint_from_signal

NO_GRID = "No grid of cells was found. Set module.rows and module.columns."


def missing_for_module(measurement: Measurement) -> str | None:
    in_series = measurement.settings.sample.cells_in_series
    return None if in_series > 1 else "Needs a module: set sample.cells_in_series."


def _numbers(labels: np.ndarray) -> list[np.ndarray]:
    return [np.where(labels > 0, labels.astype(np.float32), np.float32(np.nan))]


def _table(measurement: Measurement, cells: Cells, voltage: np.ndarray) -> Table:
    index = np.arange(cells.count)
    columns = {"cell": index + 1, "row": index // cells.columns + 1, "column": index % cells.columns + 1}
    for point, current in enumerate(measurement.current):
        logged = np.isfinite(current)
        where = (
            f"{current:.4g} {measurement.current_unit}" if logged else f"{measurement.voltage[point]:.4g} V"
        )
        light = f", {level_name(measurement.suns[point])}" if measurement.suns[point] > 0 else ""
        columns[f"vint_V at {where}{light} (point {point})"] = voltage[point]
    return Table("Internal voltage of each cell; extracted current is positive", columns)


def _charts(measurement: Measurement, voltage: np.ndarray, weakest: int, shown: int) -> list[Chart]:
    numbers = np.arange(1, voltage.shape[1] + 1)
    each = Series(f"point {shown}", numbers, voltage[shown], "points")
    charts = [Chart("Voltage of each cell", "Cell, row by row from the top left", "Vint (V)", [each])]
    level = max(light_levels(measurement.suns), key=len, default=np.zeros(0, int))
    level = level[np.isfinite(measurement.current[level]) & np.isfinite(voltage[level]).any(axis=1)]
    if level.size > 1:
        level, best = level[np.argsort(measurement.current[level])], int(np.nanargmax(voltage[shown]))
        curves = {
            f"highest (cell {best + 1})": voltage[level, best],
            "median": np.nanmedian(voltage[level], axis=1),
            f"lowest (cell {weakest + 1})": voltage[level, weakest],
        }
        series = [Series(name, measurement.current[level], values) for name, values in curves.items()]
        label = f"Extracted current ({measurement.current_unit})"
        charts.append(Chart("Cell voltage against current", label, "Vint (V)", series))
    return charts


def _finish(
    measurement: Measurement, cells: Cells, voltages: Voltages, values: Mapping[str, Any], findings: Findings
) -> None:
    vt, vint = voltages.thermal_voltage, findings.curve(voltages.curve)
    offsets = np.broadcast_to(voltages.offset.moved(voltages.offset.volts, measurement.temperature), vt.shape)
    voltage = np.array([vint_from_signal(*row) for row in zip(values["means"], vt, offsets, strict=True)])
    voltage[np.isnan(vint)] = np.nan
    findings.results["cells"] = KeyFigure(
        cells.count, f"Cells found ({cells.rows} × {cells.columns})", headline=True
    )
    findings.tables["cells"] = _table(measurement, cells, voltage)
    if np.isnan(voltage).all():
        return
    # Cells differ most at the lowest voltage, where shunts count.
    complete = np.isfinite(voltage).sum(axis=1)
    shown = int(np.nanargmin(np.where(complete == complete.max(), vint, np.nan)))
    weakest = int(np.nanargmin(voltage[shown]))
    spread = float(np.nanmax(voltage[shown]) - voltage[shown, weakest])
    findings.results["weakest_cell"] = KeyFigure(
        weakest + 1, f"Cell with the lowest voltage at point {shown}"
    )
    findings.results["cell_spread_V"] = KeyFigure(
        spread, f"Highest less lowest cell voltage at point {shown}", "V"
    )
    findings.charts += _charts(measurement, voltage, weakest, shown)


def _describe_strings(cells: Cells, in_series: int, findings: Findings) -> None:
    height, width = (np.count_nonzero(cells.labels.any(axis=axis)) for axis in (1, 0))
    # A whole cell is square. One that is 1.5 times as long as it is wide was cut.
    cut = abs(np.log(height / cells.rows * cells.columns / width)) > 0.4
    found = f"The picture has {cells.count} cells, and sample.cells_in_series is {in_series}"
    if cut and cells.count % in_series == 0:
        findings.assume(f"{found}: they are taken as {cells.count // in_series} strings in parallel.")
    else:
        findings.warn(
            "cell-count-differs",
            f"{found}. Unless strings lie in parallel, correct it: every voltage depends on it.",
            biases=("vint",),
            cure="Set sample.cells_in_series to the module's number of cells in series.",
        )


def _build(context: Context) -> Output:
    measurement, voltages = context.measurement, context.need(VOLTAGES)
    cells, like = voltages.cells, voltages.vint
    if cells is None or not cells.labels.any():
        raise Unsupported(NO_GRID)
    if cells.count != measurement.settings.sample.cells_in_series:
        _describe_strings(cells, measurement.settings.sample.cells_in_series, context.findings)
    (numbers,) = map_planes(
        "cell-numbers", step(_numbers, labels=plane(cells.labels, like)), [np.float32], like
    )
    finish = partial(_finish, measurement, cells, voltages)
    return Output({"cell": numbers}, {"means": voltages.cell_means}, finish)


ANALYSIS = Analysis(
    name="module_cells",
    subject="Luminescence",
    maps=(MapInfo("cell", "Number of each cell", "1", "turbo"),),
    missing=missing_for_module,
    build=_build,
    order=25,
    needs=(VOLTAGES,),
)
