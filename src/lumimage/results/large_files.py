"""Writing large files through the system's cache or past it, whichever proves faster.

Filling the cache with gigabytes takes fresh memory, which on a virtual machine can cost five times as much as a
fast disk. On a slow disk the cache wins. So both ways are timed as the files are written.
"""

import errno
import math
import mmap
import os
import threading
import time
from functools import lru_cache
from pathlib import Path

import numpy as np

_LARGE = 1 << 20
_BLOCK = 4096
_PIECE = 1 << 24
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


def _write_direct(path: Path, data: memoryview) -> None:
    """Write past the cache, which takes whole blocks from memory that starts on a block boundary."""
    if not hasattr(_staging, "memory"):
        _staging.memory = memoryview(mmap.mmap(-1, _PIECE, flags=mmap.MAP_PRIVATE))
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | _DIRECT, 0o666), "wb", 0) as file:
        for start in range(0, len(data), _PIECE):
            piece = data[start : start + _PIECE]
            # NumPy lets other threads run while it copies.
            np.copyto(np.frombuffer(_staging.memory, np.uint8, len(piece)), np.frombuffer(piece, np.uint8))
            left = _staging.memory[: -(-len(piece) // _BLOCK) * _BLOCK]
            while left:
                left = left[file.write(left) :]
        file.truncate(len(data))


def write_bytes(path: Path, content: bytes | memoryview) -> None:
    data = memoryview(content).cast("B")
    if len(data) < _LARGE or not _DIRECT:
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
