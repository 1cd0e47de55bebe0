"""Writing large files through the system's cache or past it, whichever proves faster.

Filling the cache with gigabytes takes fresh memory, which on a virtual machine can cost five times as much as a
fast disk. On a slow disk the cache wins. So both ways are timed as the files are written.
"""

import errno
import math
import os
import threading
import time
from functools import lru_cache
from pathlib import Path

import numpy as np

_LARGE = 1 << 20
_BLOCK = 4096
_HUGE_PAGES = 1 << 23
"""NumPy asks for huge pages for so many bytes, and the disk then takes them in fewer requests."""
_TRIAL_SHARE = 0.03
"""This share of the time may go to trying the slower way again."""
_DIRECT = getattr(os, "O_DIRECT", 0)
_staging = threading.local()


class Speeds:
    """Seconds per byte on one disk, through the cache (False) and past it (True)."""

    def __init__(self) -> None:
        self._cost = {False: 0.0, True: 0.0}
        self._since_trial = 0.0

    def next_is_direct(self) -> bool:
        faster = self._cost[True] < self._cost[False]
        self._since_trial += self._cost[faster]
        if _TRIAL_SHARE * self._since_trial <= self._cost[not faster]:
            return faster
        self._since_trial = 0.0
        return not faster

    def record(self, direct: bool, cost: float) -> None:
        self._cost[direct] = (self._cost[direct] + cost) / 2 if self._cost[direct] else cost


@lru_cache(maxsize=8)
def _speeds(device: int) -> Speeds:
    return Speeds()


def staging(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Give an array that can be written past the cache. Each call in a thread gives the same memory again."""
    size = math.prod(shape) * dtype.itemsize
    if len(getattr(_staging, "memory", ())) < size + _BLOCK:
        _staging.memory = np.empty(max(size + _BLOCK, _HUGE_PAGES), np.uint8)
    return _staging.memory[-_staging.memory.ctypes.data % _BLOCK :][:size].view(dtype).reshape(shape)


def _write_direct(path: Path, data: memoryview) -> None:
    """Write past the cache, which takes only whole blocks."""
    whole = len(data) - len(data) % _BLOCK
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | _DIRECT, 0o666), "wb", 0) as file:
        left = data[:whole]
        while left:
            left = left[file.write(left) :]
    with path.open("ab") as rest:
        rest.write(data[whole:])


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    data = memoryview(content).cast("B")
    if len(data) < _LARGE or not _DIRECT or np.frombuffer(data, np.uint8).ctypes.data % _BLOCK:
        path.write_bytes(data)
        return
    speeds = _speeds(path.parent.stat().st_dev)
    direct, start = speeds.next_is_direct(), time.perf_counter()
    try:
        _write_direct(path, data) if direct else path.write_bytes(data)
    except OSError as error:
        if not (direct and error.errno in (errno.EINVAL, errno.ENOTSUP)):
            raise
        speeds.record(True, math.inf)
        path.write_bytes(data)
    else:
        speeds.record(direct, (time.perf_counter() - start) / len(data))
