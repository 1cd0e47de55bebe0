"""Whether a frame is well exposed, judged from a few thousand of its pixels."""

from dataclasses import dataclass

import numpy as np

from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.camera.noise import Noise

_PIXELS = 8192
_FILL = 0.7
"""The share of the camera's range that the brightest parts should reach."""
_SATURATED_SHARE = 2e-4
"""Fewer clipped pixels are cosmic rays or hot pixels, which no exposure mends."""
_GOOD_SIGNAL_TO_NOISE = 10.0
_DIM_FILL = 0.02
"""Without a dark frame the noise is unknown, and this share of the range stands in for it."""
_LARGEST_STEP = 30.0


@dataclass(frozen=True)
class Advice:
    saturated: bool = False
    too_dim: bool = False
    exposure_s: float | None = None


def advise(
    exposure: Exposure, full_scale: float | None, clipped_share: float, camera: Camera | None
) -> Advice:
    """With an unknown ``full_scale`` it suggests only a longer exposure for a frame that is too dim."""
    step = max(1, round((exposure.raw.size / _PIXELS) ** 0.5)) | 1
    grid = np.s_[::step, ::step]
    raw, seconds = exposure.raw[grid].astype(np.float32), exposure.seconds
    constant, current = camera.background_terms(seconds) if camera else (None, None)
    background = np.zeros_like(raw) if constant is None else constant[grid]
    if current is not None:
        background = background + seconds * current[grid]
    usable = np.isfinite(raw) & (camera.flags[grid] == 0 if camera else True)
    if clipped_share > _SATURATED_SHARE:
        # How far over is unknown; the more is clipped, the further.
        return Advice(saturated=True, exposure_s=_rounded(seconds / (2 if clipped_share < 0.05 else 5)))
    if not usable.any():
        return Advice(too_dim=True)
    net = np.sort((raw - background)[usable])
    typical, peak = float(net[net.size // 2]), float(net[int(0.998 * net.size)])
    room = full_scale and full_scale - float(background[usable].mean())
    if camera and constant is not None:
        variance = float(Noise(camera.floor([seconds]), camera.gain or 1.0)(np.array(max(typical, 0.0))))
        too_dim = typical <= _GOOD_SIGNAL_TO_NOISE * variance**0.5
    else:
        too_dim = bool(room and peak < _DIM_FILL * room)
    if not room or room < 0:
        return Advice(too_dim=too_dim, exposure_s=_rounded(4 * seconds) if too_dim else None)
    factor = _FILL * room / max(peak, _FILL * room / _LARGEST_STEP)
    return Advice(too_dim=too_dim, exposure_s=_rounded(factor * seconds))


def _rounded(seconds: float) -> float:
    return float(f"{seconds:.3g}")
