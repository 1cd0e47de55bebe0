"""A module's picture without rotation and perspective, with every cell on a tile of the same size."""

from functools import partial

import numpy as np

from lumimage.calibration.sample.grid import CellGrid
from lumimage.calibration.voltage_offset import module_cells
from lumimage.compute.lazy import at, labelled, map_points
from lumimage.errors import Unsupported
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.voltage.module_cells import NO_GRID, missing_for_module
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.findings import Figure


def _straightened(grid: CellGrid, tile: tuple[int, int], rate: np.ndarray) -> np.ndarray:
    frame, module = np.full(rate.shape, np.nan, np.float32), grid.straightened(rate, tile)
    frame[: module.shape[0], : module.shape[1]] = module
    return frame


def _build(context: Context) -> Output:
    signal, findings, voltages = context.signal, context.findings, context.use(VOLTAGES)
    # A field picture often comes without any voltage.
    cells = (
        voltages.cells if voltages else module_cells(context.measurement, signal.image, signal.mask, findings)
    )
    grid = cells and CellGrid.from_labels(cells.labels)
    if not grid:
        raise Unsupported(NO_GRID)
    tile, whole = grid.tile(signal.mask.shape), labelled(signal.rate.data.rechunk((1, -1, -1)))
    steps = [(partial(_straightened, grid, tile), [at(whole, i)]) for i in range(len(whole))]
    straight = map_points("straightened", steps, whole).data.rechunk(signal.rate.data.chunks)
    for name, size in zip(("height", "width"), tile, strict=True):
        findings.results[f"cell_{name}_px"] = Figure(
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
