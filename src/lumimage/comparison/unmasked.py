"""The pictures of a measurement without their mask, which may have cut off a part that has gone dark."""

import numpy as np

from lumimage.calibration.images import image_signal
from lumimage.calibration.signal import Unmasked
from lumimage.errors import InputError
from lumimage.io.folder import open as open_measurement
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement
from lumimage.physics.robust import robust_sigma
from lumimage.results import Results, unmasked_frames
from lumimage.results.summary import describe_origin

_EXACT = 0.01  # A map that follows the signal to within this share of the light is taken as exact.
_FILLED_FLAGS = np.uint8(Flag.OUTSIDE | Flag.SHADED | Flag.UNCONTACTED | Flag.BELOW_NOISE)


def _measurement(results: Results) -> Measurement | None:
    """Open the measurement again, if its files are still what they were."""
    origin = results.origin
    stated = {
        f"{name}.{key}": value
        for name, section in origin["settings"].items()
        if isinstance(section, dict)
        for key, value in section.items()
    }
    try:
        measurement = open_measurement(origin["path"], overrides=stated)
        same_files = describe_origin(measurement, None)["inputs"] == origin["inputs"]
    except (InputError, OSError):
        return None
    same_points = (len(measurement.points), *measurement.shape) == results.maps["flags"].shape
    return measurement if same_files and same_points and not measurement.is_spectral else None


def whole_frames(results: Results) -> Unmasked | None:
    """Give the frames without the mask; None for spectra, and for saved results whose files are gone or changed."""
    if frames := unmasked_frames(results):
        return frames
    measurement = _measurement(results)
    unmasked = image_signal(measurement, Findings()).unmasked if measurement else None
    return unmasked() if unmasked else None


def _left_out(flags: np.ndarray) -> np.ndarray:
    return flags & (Flag.OUTSIDE | Flag.SHADED).value != 0


def completed_flags(flags: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Give the pixels that the mask left out the flags that they would have had within it."""
    own = flags & ~_FILLED_FLAGS
    for pixels, flag in (
        (signal == 0, Flag.BELOW_NOISE),
        (np.isinf(signal), Flag.SATURATED),
        (np.isnan(signal), Flag.BAD_PIXEL),
    ):
        own |= pixels * np.uint8(flag)
    return np.where(_left_out(flags), own, flags)


def completed(
    values: np.ndarray, sigma: np.ndarray | None, flags: np.ndarray, signal: np.ndarray, step: float | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Continue the signal, or a map that is ``step`` times its logarithm, into what the mask left out."""
    few = np.s_[:: 1 + max(values.shape) // 256]
    known = np.isfinite(values[few]) & (signal[few] > 0) & np.isfinite(signal[few])
    if not known.any():
        return values, sigma
    missing = _left_out(flags) & (signal > 0) & np.isfinite(signal)
    seen, added, values = signal[few][known], signal[missing], values.copy()
    offsets = values[few][known] - step * np.log(seen) if step else np.zeros(1)
    # A map that follows from more than the pixel's own signal cannot be continued.
    if step and robust_sigma(offsets) > _EXACT * abs(step):
        return values, sigma
    values[missing] = np.median(offsets) + step * np.log(added) if step else added
    if sigma is not None:
        # These parts are dim, so the typical noise of the light is an upper limit for theirs.
        noise, sigma = np.median(sigma[few][known] * (seen if step else 1)), sigma.copy()
        sigma[missing] = noise / added if step else noise
    return values, sigma
