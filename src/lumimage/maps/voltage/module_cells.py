"""The voltage of each cell of a module."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.imager import bright_points
from lumimage.calibration.sample.cells import Cells, find_cells
from lumimage.calibration.signal import Signal
from lumimage.calibration.voltage_offset import module_cells
from lumimage.compute.lazy import plane, step
from lumimage.errors import Unsupported
from lumimage.maps._lens import check_lens
from lumimage.maps._planes import map_planes
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES, Voltages, mean_of_each_cell
from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, light_levels
from lumimage.physics.constants import BOLTZMANN_EV_K
from lumimage.physics.voltage import vint_from_signal

NO_GRID = "No grid of cells was found. Set module.rows and module.columns."
_NO_MODULE = "Needs a module: set sample.cells_in_series."
_HIGHEST_CELL_V = 3.0  # No single cell, not even a tandem, is measured at a higher voltage.


@dataclass(frozen=True, kw_only=True)
class ModuleCells(Output):
    cells: Cells


def _missing(measurement: Measurement) -> str | None:
    """Allow a stated module, and pictures that may show one. A sweep at the voltages of a cell does not."""
    sample, voltage = measurement.settings.sample, measurement.voltage
    if sample.cells_in_series > 1:
        return None
    is_cell = "cells_in_series" in sample.model_fields_set or measurement.is_spectral
    is_cell |= bool(np.isfinite(voltage).any() and np.nanmax(abs(voltage)) <= _HIGHEST_CELL_V)
    return _NO_MODULE if is_cell else None


def _numbers(labels: np.ndarray) -> list[np.ndarray]:
    return [np.where(labels > 0, labels.astype(np.float32), np.float32(np.nan))]


def _places(cells: Cells) -> dict[str, np.ndarray]:
    index = np.arange(cells.count)
    return {"cell": index + 1, "row": index // cells.columns + 1, "column": index % cells.columns + 1}


def _by_point(measurement: Measurement, name: str, voltage: np.ndarray) -> dict[str, np.ndarray]:
    columns = {}
    for point, current in enumerate(measurement.current):
        volts, suns = measurement.voltage[point], measurement.suns[point]
        if np.isfinite(current):
            where = f" at {current:.4g} {measurement.current_unit}"
        else:
            where = f" at {volts:.4g} V" if np.isfinite(volts) else ""
        light = f", {level_name(suns)}" if suns > 0 else ""
        columns[f"{name}{where}{light} (point {point})"] = voltage[point]
    return columns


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


def _voltages(
    measurement: Measurement, voltages: Voltages, means: np.ndarray, findings: Findings
) -> np.ndarray:
    vt = voltages.thermal_voltage
    offsets = np.broadcast_to(voltages.offset.moved(voltages.offset.volts, measurement.temperature), vt.shape)
    voltage = np.array([vint_from_signal(*row) for row in zip(means, vt, offsets, strict=True)])
    voltage[np.isnan(findings.curve(voltages.curve))] = np.nan
    return voltage


def _less_median(voltage: np.ndarray) -> np.ndarray:
    return voltage - np.ma.median(np.ma.masked_invalid(voltage), axis=1, keepdims=True).filled(np.nan)


def _finish(
    measurement: Measurement,
    cells: Cells,
    voltages: Voltages | None,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    means = values["means"]
    if voltages:
        voltage = _voltages(measurement, voltages, means, findings)
    else:
        # The unknown offset is the same for all cells, and cancels in their differences.
        voltage = (
            BOLTZMANN_EV_K * measurement.temperature[:, None] * np.log(np.where(means > 0, means, np.nan))
        )
    relative, complete = _less_median(voltage), np.isfinite(voltage).sum(axis=1)
    # Cells differ most at the lowest voltage, where shunts count.
    shown = int(np.where(complete == complete.max(), np.nansum(voltage, axis=1), np.inf).argmin())
    columns = {**_places(cells), "vint_relative_V": relative[shown]}
    title = "Voltage of each cell less that of the median cell"
    if len(voltage) > 1:
        title += f", at point {shown}"
    if voltages:
        columns |= _by_point(measurement, "vint_V", voltage)
    elif len(voltage) > 1:
        columns |= _by_point(measurement, "vint_relative_V", relative)
    findings.tables["cells"] = Table(title, columns)
    findings.results["cells"] = KeyFigure(
        cells.count, f"Cells found ({cells.rows} × {cells.columns})", headline=True
    )
    if not complete.any():
        return
    if not voltages and (unknown := np.flatnonzero(np.isnan(voltage[shown])) + 1).size:
        findings.warn(
            "dark-cells",
            f"Cell(s) {', '.join(map(str, unknown))} have no value: they give next to no light, lie outside the mask "
            "or are saturated. They may be far weaker than the weakest cell that is named.",
        )
    weakest = int(np.nanargmin(voltage[shown]))
    spread = float(np.nanmax(voltage[shown]) - voltage[shown, weakest])
    findings.results["weakest_cell"] = KeyFigure(
        weakest + 1, f"Cell with the lowest voltage at point {shown}"
    )
    findings.results["cell_spread_V"] = KeyFigure(
        spread, f"Highest less lowest cell voltage at point {shown}", "V"
    )
    if voltages:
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


def _counted_cells(measurement: Measurement, signal: Signal, findings: Findings) -> Cells:
    """Find the cells of a picture whose settings do not say that it shows a module."""
    # Unlike ``signal.whole``, this one is not kept, and neither are its masks.
    signal = signal.with_shaded() if signal.with_shaded else signal
    grid, image = measurement.settings.module, signal.image(bright_points(measurement)[0]).rate
    if (cells := find_cells(image, signal.mask, None, grid.rows, grid.columns)) is None:
        raise Unsupported(_NO_MODULE)
    findings.assume(
        f"The picture is taken for a module of {cells.rows} × {cells.columns} cells. If that is wrong, set "
        "sample.cells_in_series."
    )
    return cells


def _build(context: Context) -> ModuleCells:
    measurement, signal, findings = context.measurement, context.signal, context.findings
    in_series = measurement.settings.sample.cells_in_series
    voltages = context.use(VOLTAGES) if in_series > 1 else None
    if in_series == 1:
        cells: Cells | None = _counted_cells(measurement, signal, findings)
    else:
        cells = (
            voltages.cells
            if voltages
            else module_cells(measurement, signal.whole.image, signal.whole.mask, findings)
        )
    if cells is None or not cells.labels.any():
        raise Unsupported(NO_GRID)
    if in_series not in (1, cells.count):
        _describe_strings(cells, in_series, findings)
    findings.assume(
        "A cell's voltage follows from its mean signal. All cells are taken to emit alike at one voltage, and the "
        "camera to see them alike: with no flat field, vignetting makes the outer cells read low."
    )
    check_lens(measurement, signal, findings)
    like = signal.rate
    (numbers,) = map_planes(
        "cell-numbers", step(_numbers, labels=plane(cells.labels, like)), [np.float32], like
    )
    means = voltages.cell_means if voltages else mean_of_each_cell(signal, cells)
    finish = partial(_finish, measurement, cells, voltages)
    return ModuleCells({"cell": numbers}, {"means": means}, finish, cells=cells)


ANALYSIS = Analysis(
    name="module_cells",
    subject="Luminescence",
    maps=(MapInfo("cell", "Number of each cell", "1", "turbo"),),
    missing=_missing,
    build=_build,
    order=25,
    may_use=(VOLTAGES,),
)
