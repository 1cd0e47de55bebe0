"""A module's picture without rotation and perspective, with every cell on a tile of the same size."""

import dask.array as da
import numpy as np

from lumimage.calibration.sample.grid import CellGrid
from lumimage.calibration.voltage_offset import module_cells
from lumimage.compute.lazy import labelled
from lumimage.errors import Unsupported
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.voltage.module_cells import NO_GRID, missing_for_module
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.findings import KeyFigure


def _build(context: Context) -> Output:
    signal, findings, voltages = context.signal, context.findings, context.use(VOLTAGES)
    # A field picture often comes without any voltage.
    cells = (
        voltages.cells
        if voltages
        else module_cells(context.measurement, signal.whole.image, signal.whole.mask, findings)
    )
    grid = cells and CellGrid.from_labels(cells.labels)
    if not grid:
        raise Unsupported(NO_GRID)
    tile, rate = grid.tile(signal.mask.shape), signal.rate.data
    module = grid.lazily_straightened(rate, tile)
    margins = [(0, whole - part) for whole, part in zip(rate.shape, module.shape, strict=True)]
    straight = da.pad(module, margins, constant_values=np.float32(np.nan)).rechunk(
        rate.chunks, method="tasks"
    )
    for name, size in zip(("height", "width"), tile, strict=True):
        findings.results[f"cell_{name}_px"] = KeyFigure(
            size, f"Each cell's {name} in the straightened picture", "px"
        )
    return Output({"straightened": labelled(straight)})


ANALYSIS = Analysis(
    name="straightened",
    maps=(MapInfo("straightened", "Straightened luminescence", "counts/s", "gray"),),
    missing=missing_for_module,
    build=_build,
    order=26,
    may_use=(VOLTAGES,),
)
