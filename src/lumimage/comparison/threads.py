"""One pair of large pictures is a single task, so a comparison shares the work within it among threads."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

import numpy as np

from lumimage.compute.execution import thread_count
from lumimage.physics.blocks import row_blocks

_Made = TypeVar("_Made")


def at_once(function: Callable[..., _Made], *arguments: Iterable[Any]) -> list[_Made]:
    """Work like ``map``, but on threads, which take over the caller's ``np.errstate``."""
    calls = list(zip(*arguments, strict=True))
    if min(len(calls), thread_count()) < 2:
        return [function(*one) for one in calls]
    with ThreadPoolExecutor(thread_count()) as pool:
        return [one.result() for one in [pool.submit(copy_context().run, function, *one) for one in calls]]


def in_bands(function: Callable[..., Sequence[np.ndarray]], *images: Any, reach: int = 0) -> list[np.ndarray]:
    """Apply a function to images band by band, so that what it needs on the way stays in the processor's cache.

    Each pixel that it returns may draw on ``reach`` rows to either side. A number goes with every band.
    """
    shape, results = images[0].shape, list[np.ndarray]()

    def fill(rows: slice) -> None:
        top = max(0, rows.start - reach)
        parts = function(*(one[top : rows.stop + reach] if np.ndim(one) else one for one in images))
        if not results:
            results.extend(np.empty(shape, np.float32 if one.dtype == float else one.dtype) for one in parts)
        for result, part in zip(results, parts, strict=True):
            result[rows] = part[rows.start - top : rows.stop - top] if part.ndim else part

    first, *others = row_blocks(shape)
    fill(first)
    at_once(fill, others)
    return results
