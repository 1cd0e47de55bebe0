"""Finding clipped pixels."""

import numpy as np

from lumimage.physics.clipping import clip_level


def saturated_pixels(
    raw: np.ndarray, limit: float | None, limit_is_certain: bool = False
) -> np.ndarray | None:
    """Tell where a whole frame is clipped, or None if nowhere. The arguments are those of ``clip_level``."""
    level = clip_level(raw, limit, limit_is_certain)
    return None if level is None else raw >= level
