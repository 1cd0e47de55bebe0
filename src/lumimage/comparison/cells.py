"""Cutting a module into its cells."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.calibration.sample.grid import CellGrid
from lumimage.comparison.laying import brightest_first
from lumimage.comparison.sources import Source, as_results, conditions_of, planes
from lumimage.comparison.unmasked import whole_frames
from lumimage.compute.execution import compute
from lumimage.errors import InputError


def _tiles(grid: tuple[int, int], tile: tuple[int, int], straight: np.ndarray) -> np.ndarray:
    cells = straight.reshape(grid[0], tile[0], grid[1], tile[1]).swapaxes(1, 2)
    return cells.reshape(*straight.shape[:-2], -1, *tile)


def cut_cells(results: Source, name: str = "vint", size: tuple[int, int] | None = None) -> xr.DataArray:
    """Cut each cell of a module out of a map, straightened and on a common grid.

    Parameters
    ----------
    results
        Results with a ``cell`` map, their folder, or a measurement of a module.
    name
        The map to cut.
    size
        The height and width of each cell in pixels. Give the same for two pictures, and they can be subtracted
        cell by cell. By default it is the size of a cell in the picture.

    Returns
    -------
    xarray.DataArray
        Lazy, with the dimensions ``point`` (if the map has it), ``cell``, ``y`` and ``x``. Cells are numbered
        from 1, row by row from the top left.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from lumimage.simulation.scene import simulate
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     module = simulate(pathlib.Path(folder), "module", (120, 192))
    ...     cut_cells(module, "vint", size=(16, 16)).sel(cell=17, point=0).values.shape
    (16, 16)
    """
    results = as_results(results)
    maps = results.maps
    grid = CellGrid.from_labels(planes(results, None, "cell")[0]) if "cell" in maps else None
    if grid is None:
        why = results.skipped.get("cell", "Analyse it again, with the map cell.")
        raise InputError(f"{maps.attrs['name']} has no grid of cells. {why}")
    if name not in maps or maps[name].dtype.kind != "f" or name == "straightened":
        raise InputError(
            f"{name!r} cannot be cut into cells. Choose among {', '.join(map(str, maps.data_vars))}."
        )
    if size is not None and (len(size) != 2 or min(size) < 1):
        raise InputError(f"size is {size!r}. Give a height and a width in pixels, such as (64, 64).")
    array, tile, count = maps[name], size or grid.tile(), grid.shape[0] * grid.shape[1]
    if "signal" in maps:
        frames, point = whole_frames(results), brightest_first(conditions_of(results))[0]
        (image,) = compute([frames.rate[point]]) if frames else planes(results, point, "signal")
        grid = grid.followed(image)
    whole = grid.lazily_straightened(da.asarray(array.data), tile)
    data = whole.map_blocks(
        partial(_tiles, grid.shape, tile),
        new_axis=array.ndim - 2,
        chunks=(*whole.chunks[:-2], count, *tile),
        meta=np.empty((0,) * (array.ndim + 1), np.float32),
    )
    coordinates = {**array.coords, "cell": np.arange(1, count + 1)}
    return xr.DataArray(data, coordinates, (*array.dims[:-2], "cell", "y", "x"), name, array.attrs)
