"""Finding clipped pixels."""

import numpy as np

_FULL_SCALES = frozenset({1023, 4095, 16383, 32767, 65472, 65520, 65532})
"""Of 10- to 15-bit cameras that write 16-bit files, aligned right or left."""


def saturated_pixels(
    raw: np.ndarray, limit: float | None, limit_is_certain: bool = False
) -> np.ndarray | None:
    """Where a whole frame is clipped, or None if nowhere.

    Unless the limit is certain, a frame whose highest value is exactly a lower bit depth's full scale is
    taken to clip there. If that is chance, it costs one pixel.
    """
    if raw.dtype.kind in "iu":
        peak = int(raw.max())
        if not limit_is_certain and peak in _FULL_SCALES:
            return raw >= min(peak, limit or peak)
        return raw >= limit if limit is not None and peak >= limit else None
    if limit is None:
        return None
    clipped = raw >= limit
    return clipped if clipped.any() else None
