"""Running a Dask graph on threads, without reading frames long before they can be used.

Dask's own threaded scheduler starts a read whenever a thread is free. Frames then pile up behind a fit that takes them
one at a time, or behind a frame that all points need and that happens to be read late. It also takes longer over
a small task than the task does.
"""

import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, MutableMapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from graphlib import TopologicalSorter
from operator import or_
from typing import Any

import numpy as np
from dask.core import get_dependencies, istask
from dask.task_spec import DataNode, GraphNode, TaskRef

SLOW = "-slow"
"""This suffix ends the name of tasks that take far longer than all the others."""
_SLOW_TO_OTHERS = 4
_PROGRESS_STEP = 0.005


def _evaluate(term: Any, inputs: Mapping[Any, Any]) -> Any:
    """Work out a task or an argument, as Dask's specification of graphs has it."""
    if isinstance(term, GraphNode):
        return term(inputs)
    if isinstance(term, TaskRef):
        return inputs[term.key]
    if type(term) is list:
        return [_evaluate(item, inputs) for item in term]
    if type(term) is dict:
        return {name: _evaluate(item, inputs) for name, item in term.items()}
    if istask(term):
        return term[0](*(_evaluate(item, inputs) for item in term[1:]))
    try:
        return inputs.get(term, term)
    except TypeError:
        return term


def _weights(tasks: Collection[Any]) -> Callable[[Any], float]:
    """How far each task moves the progress. Those named as slow share most of it."""
    slow = {key for key in tasks if isinstance(key, tuple) and str(key[0]).endswith(SLOW)}
    each = _SLOW_TO_OTHERS * len(tasks) / max(len(slow), 1)
    return lambda key: each if key in slow else 1.0


def _indices(key: Any) -> tuple[int, ...]:
    return tuple(part for part in key[1:] if isinstance(part, int)) if isinstance(key, tuple) else ()


def _most_awaited_first(reads: list[Any], needs: Mapping[Any, tuple]) -> list[Any]:
    """Sort the reads by how many results must be held for each. That is also the order in which a fit takes them.

    In ``needs``, each task comes after its inputs.
    """
    behind = {read: 1 << number for number, read in enumerate(reads)}
    held_for: dict[Any, int] = defaultdict(int)
    for key, inputs in needs.items():
        behind[key] = reduce(or_, map(behind.__getitem__, inputs), behind.get(key, 0))
        # A task that is no chunk only gathers the final results.
        for needed in inputs if isinstance(key, tuple) else ():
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
    """The tasks that some keys need. Reads start in a good order, a few at a time, when nothing else is ready.

    Reads are the tasks with no inputs, or with only such tasks as inputs. ``held`` takes the results.
    """

    def __init__(
        self, graph: Mapping[Any, Any], keys: Sequence[Any], held: MutableMapping, threads: int
    ) -> None:
        self._graph, self._held, self._threads = graph, held, threads
        self._needs: dict[Any, tuple] = {}
        unseen = list(keys)
        while unseen:
            if (key := unseen.pop()) not in self._needs:
                self._needs[key] = tuple(get_dependencies(graph, key))
                unseen += self._needs[key]
        needs: dict[Any, tuple] = {}
        for key in TopologicalSorter(self._needs).static_order():
            # An image in memory is there from the start.
            if isinstance(graph[key], np.ndarray | DataNode):
                held[key] = _evaluate(graph[key], {})
            else:
                needs[key] = tuple(filter(needs.__contains__, self._needs[key]))
        reads = [key for key, inputs in needs.items() if not any(map(needs.get, inputs))]
        self._reads = _most_awaited_first(reads, needs)
        self._last_read = {key: number for number, key in enumerate(self._reads)}
        """This maps each task to the number of the last read that it needs."""
        self._missing = {key: len(inputs) + (key in self._last_read) for key, inputs in needs.items()}
        """A task waits for so many inputs. A read also waits for its turn."""
        for key, inputs in needs.items():
            self._last_read.setdefault(key, max(map(self._last_read.__getitem__, inputs), default=0))
        self._users = defaultdict(list)
        # The last to get ready is run first. So work goes on in the band of rows that is still in the cache.
        for key in sorted(needs, key=lambda key: _indices(key)[1:], reverse=True):
            for needed in self._needs[key]:
                self._users[needed].append(key)
        self._uses = Counter({key: len(users) for key, users in self._users.items()}) + Counter(keys)
        self._weight = _weights(needs)
        self._total, self._done, self._told = sum(map(self._weight, needs)), 0.0, 0.0
        self._ready: list[Any] = []
        self._running: set[Any] = set()
        self._started, self._stopped = 0, False
        lock = threading.RLock()
        self._turn, self._news = threading.Condition(lock), threading.Condition(lock)

    def run(self, progress: Callable[[float], None] | None) -> None:
        """Run all tasks. After an error it waits for those that have started, so that none still writes."""
        with ThreadPoolExecutor(self._threads) as pool, self._news:
            try:
                workers = [pool.submit(self._work) for _ in range(self._threads)]
                while not self._stopped:
                    # On Windows, Ctrl-C does not end a wait without a limit.
                    self._news.wait(0.1)
                    if progress:
                        progress(min(self._done, 1.0))
                    self._told = self._done
                    self._turn.notify_all()
            finally:
                self._stop()
        for worker in workers:
            worker.result()

    def _stop(self) -> None:
        with self._turn:
            self._stopped = True
            self._turn.notify_all()
            self._news.notify()

    def _work(self) -> None:
        try:
            while self._run_next():
                pass
        finally:
            self._stop()

    def _run_next(self) -> bool:
        with self._turn:
            self._turn.wait_for(self._may_go_on)
            if self._stopped or not self._ready:
                return False
            self._running.add(key := self._ready.pop())
            inputs = {needed: self._held[needed] for needed in self._needs[key]}
        result = _evaluate(self._graph[key], inputs)
        with self._turn:
            self._finish(key, result)
            self._turn.notify_all()
        return True

    def _may_go_on(self) -> bool:
        # The caller hears of the progress first, since it may cancel.
        if self._done > self._told + _PROGRESS_STEP:
            self._news.notify()
            return self._stopped
        oldest = min(map(self._last_read.__getitem__, self._running), default=len(self._reads))
        while not self._ready and self._started < min(oldest + 2 * self._threads, len(self._reads)):
            self._count_down(self._reads[self._started])
            self._started += 1
        return bool(self._ready or self._stopped or not self._running)

    def _count_down(self, key: Any) -> None:
        self._missing[key] -= 1
        if not self._missing[key]:
            self._ready.append(key)

    def _finish(self, key: Any, result: Any) -> None:
        self._running.remove(key)
        for needed in self._needs[key]:
            self._uses[needed] -= 1
            if not self._uses[needed]:
                del self._held[needed]
        self._held[key] = result
        for user in self._users[key]:
            self._count_down(user)
        self._done += self._weight(key) / self._total
