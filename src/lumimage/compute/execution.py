"""Computing Dask graphs, with progress."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import dask
import dask.base
from dask import threaded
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
    if scheduler not in (None, "threads"):
        from lumimage.compute.cluster import compute_on_cluster

        return compute_on_cluster(work, str(scheduler), progress)
    # Optimizing each collection alone would give each its own copy of the tasks that read the frames.
    if scheduler is None and _scheduler_is_set():
        return dask.compute(*work, optimize_graph=False)

    threads = thread_count()
    # Leaving the pool waits for running tasks, so none still writes after an error.
    with closing(Spill(threads * _HELD_BYTES)) as held, ThreadPoolExecutor(threads) as pool:
        callbacks = [Pacing(threads).callbacks(progress)]
        # The name "threads" would import distributed too.
        return dask.compute(
            *work, optimize_graph=False, scheduler=threaded.get, pool=pool, callbacks=callbacks, cache=held
        )
