"""Other processes that take small measurements off a batch.

Most of the time of a small measurement goes to its fits and its report, which threads cannot share out.
"""

import multiprocessing
import os
import threading
from collections import deque
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from pathlib import Path

import dask

from lumimage.batch.job import RunOptions, SampleOutcome
from lumimage.batch.one import is_small, process
from lumimage.compute.execution import thread_count

Task = tuple[Path, Path]
"""A task is a measurement's path and the folder for its results."""

_WORTH_A_PROCESS = 4
"""A process is started for every so many measurements. With fewer, its start takes longer than it saves."""


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _start() -> None:
    dask.config.set(num_workers=1)
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _if_small(task: Task, job: RunOptions, force: bool) -> SampleOutcome | None:
    return process(*task, job, force, wanted=is_small)


class Workers:
    """Worker processes that share the batch's queue, so that its own process never waits for them to start."""

    def __init__(self, queue: deque[Task], job: RunOptions, force: bool) -> None:
        self._queue, self._job, self._force = queue, job, force
        self._count = 0 if job.scheduler else min(thread_count(), len(queue) // _WORTH_A_PROCESS + 1) - 1
        self._pool: ProcessPoolExecutor | None = None
        self._running: dict[Future[SampleOutcome | None], Task] = {}
        self._declined: set[Task] = set()

    def top_up(self) -> None:
        """Hand out enough tasks that no worker is idle before the next call."""
        while self._count and len(self._running) < min(3 * self._count, len(self._queue)):
            if not (task := next((one for one in self._queue if one not in self._declined), None)):
                return
            try:
                # Forking a process that has threads is not safe, and Windows cannot fork at all.
                context = multiprocessing.get_context("spawn")
                self._pool = self._pool or ProcessPoolExecutor(self._count, context, _start)
                self._running[self._pool.submit(_if_small, task, self._job, self._force)] = task
                self._queue.remove(task)
            except (BrokenExecutor, OSError):
                self._count = 0

    def finished(self) -> Iterator[SampleOutcome]:
        """Yield finished outcomes, waiting only once the queue is empty. Declined and crashed tasks go back on it."""
        for future, task in list(self._running.items()):
            if future.done() or not self._queue:
                del self._running[future]
                if outcome := None if future.exception() else future.result():
                    yield outcome
                else:
                    self._declined.add(task)
                    self._queue.append(task)

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)
