"""Keeps Dask's threaded scheduler from reading frames long before they can be used.

Left alone, it starts a read whenever a thread is free. Frames then pile up behind a fit that takes them one
at a time, or behind a frame that all points need and that happens to be read late.

The scheduler's state is not public, and only this module touches it. If a release of Dask has changed that
state, the run goes on with Dask's own order: the same results, in more memory.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from graphlib import TopologicalSorter
from operator import or_
from typing import Any

import numpy as np

SLOW = "-slow"
"""This suffix ends the name of tasks that take far longer than all the others."""
_SLOW_TO_OTHERS = 4
_HELD_BACK = object()
_STATE = {"dependencies": Mapping, "waiting": dict, "ready": list, "running": set}


def _is_as_expected(state: Any) -> bool:
    if not (
        isinstance(state, dict) and all(isinstance(state.get(key), kind) for key, kind in _STATE.items())
    ):
        return False
    return all(isinstance(inputs, set) for inputs in state["waiting"].values())


def _weights(tasks: Sequence[Any]) -> Callable[[Any], float]:
    """How far each task moves the progress. Those named as slow share most of it."""
    slow = {key for key in tasks if isinstance(key, tuple) and str(key[0]).endswith(SLOW)}
    each = _SLOW_TO_OTHERS * len(tasks) / max(len(slow), 1)
    return lambda key: each if key in slow else 1.0


def _indices(key: Any) -> tuple[int, ...]:
    return tuple(part for part in key[1:] if isinstance(part, int)) if isinstance(key, tuple) else ()


def _most_awaited_first(reads: list[Any], needs: Mapping[Any, set], order: list[Any]) -> list[Any]:
    """Sort the reads by how many results must be held for each. That is also the order in which a fit takes them."""
    behind = {read: 1 << number for number, read in enumerate(reads)}
    held_for: dict[Any, int] = defaultdict(int)
    for key in order:
        inputs = needs.get(key, ())
        behind[key] = reduce(or_, map(behind.__getitem__, inputs), behind.get(key, 0))
        # A task that is no chunk only gathers the final results.
        for needed in inputs if isinstance(key, tuple) else ():
            if behind[needed]:
                held_for[needed] |= behind[key] & ~behind[needed]
    awaited = np.zeros(len(reads), int)
    for bits, results in Counter(held_for.values()).items():
        packed = np.frombuffer(bits.to_bytes(len(reads) // 8 + 1, "little"), np.uint8)
        awaited += np.unpackbits(packed, count=len(reads), bitorder="little").astype(int) * results
    # The ends of a sweep have fewer neighbours, but must not be left for last.
    counts, reads_with = np.unique(awaited, return_counts=True)
    awaited = awaited.clip(min=counts[2 * reads_with > len(reads)].max(initial=0))
    ranks = {read: (-count, _indices(read)) for read, count in zip(reads, awaited.tolist(), strict=True)}
    ranked = sorted(reads, key=ranks.__getitem__)
    # What a read needs comes just before it.
    return list(dict.fromkeys(key for read in ranked for key in (*(ranks.keys() & needs[read]), read)))


class Pacing:
    """Scheduler callbacks that start the reads of a graph in a good order, a few at a time.

    Reads are the tasks with no inputs, or with only such tasks as inputs.
    """

    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._reads: list[Any] = []
        self._started = 0
        self._last_read: dict[Any, int] = {}
        """This maps each task to the number of the last read that it needs."""

    def callbacks(self, progress: Callable[[float], None] | None) -> tuple[Any, ...]:
        """Return the ``callbacks`` argument for Dask's threaded scheduler."""
        paced, done, total = False, 0.0, 1.0
        weight: Callable[[Any], float] = _weights(())

        def at_start(graph: Mapping[Any, Any], state: Any) -> None:
            nonlocal paced, total, weight
            paced = _is_as_expected(state)
            tasks = [*state["ready"], *state["waiting"]] if paced else list(graph)
            weight = _weights(tasks)
            total = sum(map(weight, tasks))
            if paced:
                self.hold_back(state)

        def after_task(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
            nonlocal done
            done += weight(key)
            if paced:
                self.release(state)
            if progress:
                progress(min(done / total, 1.0))

        return None, at_start, None, after_task, None

    def hold_back(self, state: dict[str, Any]) -> None:
        needs, free = state["dependencies"], set(state["ready"])
        order = list(TopologicalSorter(needs).static_order())
        reads = [*free, *(key for key, inputs in state["waiting"].items() if inputs <= free)]
        self._reads = _most_awaited_first(reads, needs, order)
        last = self._last_read = {key: number for number, key in enumerate(self._reads)}
        for key in order:
            last.setdefault(key, max((last[needed] for needed in needs.get(key, ())), default=0))
        for key in reads:
            state["waiting"].setdefault(key, set()).add(_HELD_BACK)
        state["ready"].clear()
        self.release(state)

    def release(self, state: dict[str, Any]) -> None:
        ready, running, waiting = state["ready"], state["running"], state["waiting"]
        while len(ready) + len(running) < self._threads and self._started < len(self._reads):
            oldest = min((self._last_read[key] for key in (*running, *ready)), default=self._started)
            if self._started >= oldest + 2 * self._threads:
                return
            key = self._reads[self._started]
            self._started += 1
            waiting[key].remove(_HELD_BACK)
            if not waiting[key]:
                del waiting[key]
                ready.insert(0, key)
