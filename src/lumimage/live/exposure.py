"""Whether a frame is well exposed, judged from a few thousand of its pixels."""

from typing import NamedTuple

import numpy as np

from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.camera.noise import Noise

_PIXELS = 8192  # Judging only about this many pixels keeps the advice quick.
_FILL = 0.7
"""The brightest parts should reach this fraction of the camera's range, which leaves room against clipping."""
_SATURATED_FRACTION = 2e-4
"""A smaller fraction of clipped pixels is taken for cosmic rays or hot pixels, which no exposure mends."""
_GOOD_SIGNAL_TO_NOISE = 10.0  # Below this, the median pixel's voltage has a noise of over kT/10, or 2.6 mV.
_DIM_FILL = 0.02
"""Without a dark frame the noise is unknown, and a peak below this fraction of the range counts as too dim."""
_LARGEST_STEP = 30.0  # A nearly dark frame says too little to lengthen the exposure by more.


class Advice(NamedTuple):
    saturated: bool = False
    too_dim: bool = False
    suggested_exposure_s: float | None = None


def advise(
    exposure: Exposure, full_scale: float | None, clipped_fraction: float, camera: Camera | None
) -> Advice:
    """Judge a frame's exposure and suggest a better one. Without ``full_scale``, only a dim frame gets a longer one."""
    step = max(1, round((exposure.raw.size / _PIXELS) ** 0.5)) | 1
    grid = np.s_[::step, ::step]
    raw, seconds = exposure.raw[grid].astype(np.float32), exposure.seconds
    constant, current = camera.background_terms(seconds) if camera else (None, None)
    background = np.zeros_like(raw) if constant is None else constant[grid]
    if current is not None:
        background = background + seconds * current[grid]
    usable = np.isfinite(raw) & (camera.flags[grid] == 0 if camera else True)
    if clipped_fraction > _SATURATED_FRACTION:
        # How far over is unknown; the more is clipped, the further.
        divisor = 2 if clipped_fraction < 0.05 else 5
        return Advice(saturated=True, suggested_exposure_s=_rounded(seconds / divisor))
    if not usable.any():
        return Advice(too_dim=True)
    net = np.sort((raw - background)[usable])
    # The peak leaves out the top 0.2 %, which may be hot pixels or cosmic rays.
    typical, peak = float(net[net.size // 2]), float(net[int(0.998 * net.size)])
    headroom = full_scale and full_scale - float(background[usable].mean())
    if camera and constant is not None:
        variance = float(Noise(camera.floor([seconds]), camera.gain or 1.0)(np.array(max(typical, 0.0))))
        too_dim = typical <= _GOOD_SIGNAL_TO_NOISE * variance**0.5
    else:
        too_dim = bool(headroom and peak < _DIM_FILL * headroom)
    if not headroom or headroom < 0:
        return Advice(too_dim=too_dim, suggested_exposure_s=_rounded(4 * seconds) if too_dim else None)
    factor = _FILL * headroom / max(peak, _FILL * headroom / _LARGEST_STEP)
    return Advice(too_dim=too_dim, suggested_exposure_s=_rounded(factor * seconds))


def _rounded(seconds: float) -> float:
    return float(f"{seconds:.3g}")
