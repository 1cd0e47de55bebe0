"""The fit as a chain of tasks in the run's one pass, so that it shows progress and can be cancelled."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import from_tasks, labelled, unique_name
from lumimage.compute.pacing import SLOW
from lumimage.maps.network import _steps
from lumimage.maps.network._steps import Job, guarded
from lumimage.physics.network.fit import MOST_STEPS

_PLANES = ("network_j0", "network_j0_sigma", "network_loss", "network_loss_sigma", "network_residual")
_CURRENTS = ("network_current", "network_current_sigma")
_PRICING_TASKS = 4


def network_graph(job: Job, signal: Signal) -> tuple[dict[str, xr.DataArray], da.Array]:
    """The lazy maps, and the box that ``_steps.summary`` fills."""
    outcome, name = _outcome(job, signal), unique_name("network-summary")
    prices = {
        (f"{name}-price", part): (
            partial(guarded, partial(_steps.price, slice(part, None, _PRICING_TASKS))),
            (outcome.name, 0),
        )
        for part in range(_PRICING_TASKS)
    }
    tasks = {**prices, (name, 0): (_steps.summary, (outcome.name, 0), *prices)}
    return _maps(job, signal, outcome), from_tasks(name, tasks, ((1,),), object, [outcome])


def _outcome(job: Job, signal: Signal) -> da.Array:
    name, planes = unique_name("network-fit"), [signal.rate.data, signal.variance.data]
    bands, binning = range(planes[0].numblocks[1]), partial(_steps.binned, job.layout.grid)
    tasks: dict[Any, Any] = {
        (f"{name}-bin", point): (binning, *((one.name, point, band, 0) for one in planes for band in bands))
        for point in job.frames
    }
    tasks[name + SLOW, 0] = (partial(guarded, partial(_steps.start, job)), *tasks)
    for step in range(MOST_STEPS):
        tasks[name + SLOW, step + 1] = (partial(guarded, _steps.step), (name + SLOW, step))
    tasks[name, 0] = (partial(guarded, partial(_steps.conclude, job)), (name + SLOW, MOST_STEPS))
    return from_tasks(name, tasks, ((1,),), object, planes)


def _maps(job: Job, signal: Signal, outcome: da.Array) -> dict[str, xr.DataArray]:
    (points, *shape), chunks = signal.rate.shape, signal.rate.data.chunks
    mask = da.from_array(signal.mask, chunks=-1, name=unique_name("network-mask"))
    whole, on_sample, maps = tuple((size,) for size in shape), (mask.name, 0, 0), {}
    for map_name in _PLANES:
        name, values = unique_name(map_name), partial(guarded, partial(_steps.plane_values, map_name))
        tasks: dict[Any, Any] = {
            (f"{name}-nodes", 0): (values, (outcome.name, 0)),
            (name, 0, 0): (partial(_steps.painted, job.layout, None), (f"{name}-nodes", 0), on_sample),
        }
        maps[map_name] = from_tasks(name, tasks, whole, np.float32, [outcome, mask]).rechunk(chunks[1:])
    name = unique_name("network-nodes")
    tasks = {
        (name, p): (partial(guarded, partial(_steps.local_current, job, p)), (outcome.name, 0))
        for p in range(points)
    }
    currents = from_tasks(name, tasks, chunks[:1], object, [outcome])
    for row, map_name in enumerate(_CURRENTS):
        name, paint = unique_name(map_name), partial(_steps.painted, job.layout, row)
        tasks = {(name, point, 0, 0): (paint, (currents.name, point), on_sample) for point in range(points)}
        maps[map_name] = from_tasks(name, tasks, (chunks[0], *whole), np.float32, [currents, mask]).rechunk(
            chunks
        )
    return {map_name: labelled(array) for map_name, array in maps.items()}
