"""Keeps other libraries' remarks on a damaged file out of the terminal: the user gets one message, ours."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_reading = ContextVar("reading", default=False)

for _library in ("tifffile", "imagecodecs"):
    logging.getLogger(_library).addFilter(lambda record: not _reading.get())


@contextmanager
def quietly() -> Iterator[None]:
    """Drops those log records in this thread only."""
    token = _reading.set(True)
    try:
        yield
    finally:
        _reading.reset(token)
