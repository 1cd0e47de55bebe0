"""The last photographs that were read are kept, since decoding one takes longer than all its corrections."""

from dataclasses import dataclass, field
from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np

from lumimage.model.frames import Frame

_KEPT = 2  # A comparison goes back and forth between two pictures.


@dataclass
class _Decoded:
    stamp: tuple[int, int]
    """The file's size and time tell whether it has changed since."""
    lock: Lock = field(default_factory=Lock)
    pixels: np.ndarray | None = None


_recent: WeakKeyDictionary[Frame, _Decoded] = WeakKeyDictionary()
_lock = Lock()


def read_photograph(frame: Frame) -> np.ndarray:
    """Give a frame's pixels, read-only. They are forgotten with the frame, or once two others have been read."""
    try:
        status = frame.source.path.stat()
    except OSError:
        # The reader says what is wrong with the file.
        return frame.read()
    stamp = status.st_size, status.st_mtime_ns
    with _lock:
        known = _recent.pop(frame, None)
        _recent[frame] = own = known if known and known.stamp == stamp else _Decoded(stamp)
        for old in list(_recent)[:-_KEPT]:
            del _recent[old]
    with own.lock:
        if own.pixels is None:
            own.pixels = frame.read().view()
            own.pixels.flags.writeable = False
        return own.pixels
