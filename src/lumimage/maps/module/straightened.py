"""A module's picture without rotation and perspective, with every cell on a tile of the same size."""

import dask.array as da
import numpy as np

from lumimage.calibration.sample.grid import CellGrid
from lumimage.compute.lazy import labelled
from lumimage.errors import Unsupported
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.voltage.module_cells import ANALYSIS as MODULE_CELLS, NO_GRID
from lumimage.model.findings import KeyFigure


def _build(context: Context) -> Output:
    signal, findings = context.signal, context.findings
    grid = CellGrid.from_labels(context.need(MODULE_CELLS).cells.labels)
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
    subject="Luminescence",
    maps=(MapInfo("straightened", "Straightened luminescence", "counts/s", "gray", main=2),),
    missing=lambda _: None,
    build=_build,
    order=26,
    needs=(MODULE_CELLS,),
)
