"""Computing Dask graphs, with progress."""

import sys
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import dask
import dask.base
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.system import CPU_COUNT

from lumimage.compute.pacing import Pacing
from lumimage.compute.spill import Spill

Progress = Callable[[float], None]
"""A callback that is told the share of the work that is done. It may raise ``Cancelled`` to stop the work."""

_MOST_THREADS = 8
"""Each thread holds a few frames, and beyond this the disk sets the pace."""
_HELD_BYTES = 1 << 27
"""So much memory per thread goes to waiting frames."""


def thread_count() -> int:
    return dask.config.get("num_workers", None) or min(CPU_COUNT, _MOST_THREADS)


def _scheduler_is_set() -> bool:
    # Asking Dask imports distributed, which is slow. Until that is imported, there can be no client.
    may_be = dask.config.get("scheduler", None) or "distributed" in sys.modules
    return bool(may_be) and dask.base.get_scheduler() is not None


def compute(
    work: Sequence[Any], scheduler: str | None = None, progress: Progress | None = None
) -> tuple[Any, ...]:
    """Compute all in one pass: on a cluster, on the scheduler that Dask is set to, or else on threads."""
    # Optimizing each collection alone would give each its own copy of the tasks that read the frames.
    if scheduler is None and _scheduler_is_set():
        return dask.compute(*work, optimize_graph=False)
    collections, repack = dask.base.unpack_collections(*work)
    graph = HighLevelGraph.merge(*(one.__dask_graph__() for one in collections)).to_dict()
    keys = list(dict.fromkeys(flatten([one.__dask_keys__() for one in collections])))
    if scheduler in (None, "threads"):
        with closing(Spill(thread_count() * _HELD_BYTES)) as held:
            Pacing(graph, keys, held, thread_count()).run(progress)
            values = {key: held[key] for key in keys}
    else:
        from lumimage.compute.cluster import compute_on_cluster

        values = compute_on_cluster(graph, keys, str(scheduler), progress)
    results = []
    for collection in collections:
        finalize, arguments = collection.__dask_postcompute__()
        results.append(finalize(_nested(collection.__dask_keys__(), values), *arguments))
    return repack(results)


def _nested(keys: Any, values: dict[Any, Any]) -> Any:
    return [_nested(key, values) for key in keys] if isinstance(keys, list) else values[keys]
