"""The photographs that calibrations rest on are kept, since decoding one takes longer than all its corrections."""

from threading import Lock
from weakref import WeakKeyDictionary

import numpy as np

from lumimage.model.frames import Frame

_KEPT = 2  # A comparison goes back and forth between two pictures.


_recent: WeakKeyDictionary[Frame, tuple[tuple[int, int], np.ndarray]] = WeakKeyDictionary()
"""With the pixels go the file's size and time, which tell whether it has changed since."""
_lock = Lock()


def read_photograph(frame: Frame, keep: bool) -> np.ndarray:
    """Give a frame's pixels. Those that are kept are read-only, and last until the frame goes or two others come."""
    try:
        status = frame.source.path.stat()
    except OSError:
        # The reader says what is wrong with the file.
        return frame.read()
    stamp = status.st_size, status.st_mtime_ns
    with _lock:
        if (known := _recent.get(frame)) and known[0] == stamp:
            return known[1]
    pixels = frame.read().view()
    if keep:
        pixels.flags.writeable = False
        with _lock:
            _recent[frame] = stamp, pixels
            for old in list(_recent)[:-_KEPT]:
                del _recent[old]
    return pixels
