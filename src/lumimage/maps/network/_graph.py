"""The fit as a chain of tasks in the run's one pass, so that it shows progress and can be cancelled."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import from_tasks, labelled, unique_name
from lumimage.compute.pacing import SLOW
from lumimage.maps.network import _tasks
from lumimage.maps.network._tasks import FitJob, guarded
from lumimage.physics.network.fit import MAX_ITERATIONS

_PLANES = ("network_j0", "network_j0_sigma", "network_loss", "network_loss_sigma", "network_residual")
_CURRENTS = ("network_current", "network_current_sigma")
_COST_TASKS = 4  # The defects are shared among this many parallel tasks.


def _guarded(function: Callable[..., Any], *constants: Any) -> Callable[..., Any]:
    return partial(guarded, partial(function, *constants))


def network_graph(job: FitJob, signal: Signal) -> tuple[dict[str, xr.DataArray], da.Array]:
    """Build the lazy maps, and the one-element array that holds the result of ``_tasks.summary``."""
    result, name = _result(job, signal.whole), unique_name("network-summary")
    parts = [_guarded(_tasks.defect_costs, slice(part, None, _COST_TASKS)) for part in range(_COST_TASKS)]
    costs = {(f"{name}-cost", number): (part, (result.name, 0)) for number, part in enumerate(parts)}
    tasks = {**costs, (name, 0): (_tasks.summary, (result.name, 0), *costs)}
    return _maps(job, signal, result), from_tasks(name, tasks, ((1,),), object, [result])


def _result(job: FitJob, signal: Signal) -> da.Array:
    name, planes = unique_name("network-fit"), [signal.rate.data, signal.variance.data]
    tasks: dict[Any, Any] = {}
    for point in job.frames:
        rate, variance = ([(one.name, point, band, 0) for band in range(one.numblocks[1])] for one in planes)
        tasks[f"{name}-bin", point] = (partial(_tasks.bin_frame, job.layout.grid), rate, variance)
    tasks[name + SLOW, 0] = (_guarded(_tasks.start, job), *tasks)
    for iteration in range(MAX_ITERATIONS):
        tasks[name + SLOW, iteration + 1] = (_guarded(_tasks.iteration), (name + SLOW, iteration))
    tasks[name, 0] = (_guarded(_tasks.conclude, job), (name + SLOW, MAX_ITERATIONS))
    return from_tasks(name, tasks, ((1,),), object, planes)


def _maps(job: FitJob, signal: Signal, result: da.Array) -> dict[str, xr.DataArray]:
    (points, *shape), chunks = signal.rate.shape, signal.rate.data.chunks
    mask = da.from_array(signal.mask, chunks=-1, name=unique_name("network-mask"))
    whole, on_sample, maps = tuple((size,) for size in shape), (mask.name, 0, 0), {}
    for map_name in _PLANES:
        name, values = unique_name(map_name), _guarded(_tasks.plane_values, map_name)
        tasks: dict[Any, Any] = {
            (f"{name}-nodes", 0): (values, (result.name, 0)),
            (name, 0, 0): (partial(_tasks.paint_map, job.layout, None), (f"{name}-nodes", 0), on_sample),
        }
        maps[map_name] = from_tasks(name, tasks, whole, np.float32, [result, mask]).rechunk(chunks[1:])
    name = unique_name("network-nodes")
    tasks = {(name, p): (_guarded(_tasks.local_current, job, p), (result.name, 0)) for p in range(points)}
    currents = from_tasks(name, tasks, chunks[:1], object, [result])
    for row, map_name in enumerate(_CURRENTS):
        name, paint = unique_name(map_name), partial(_tasks.paint_map, job.layout, row)
        tasks = {(name, point, 0, 0): (paint, (currents.name, point), on_sample) for point in range(points)}
        stack = from_tasks(name, tasks, (chunks[0], *whole), np.float32, [currents, mask])
        maps[map_name] = stack.rechunk(chunks)
    return {map_name: labelled(array) for map_name, array in maps.items()}
