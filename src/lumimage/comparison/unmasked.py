"""The pictures of a measurement without their mask, which may have cut off a part that has gone dark."""

from collections.abc import Sequence
from functools import partial

import dask.array as da
import numpy as np
from dask.core import literal

from lumimage.calibration.imager import Imager, prepare_rig
from lumimage.compute.lazy import from_tasks, unique_name
from lumimage.errors import InputError
from lumimage.io.folder import open as open_measurement
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.results import Results
from lumimage.results.summary import describe_origin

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


def _read(frames: Sequence[Frame], imager: Imager) -> np.ndarray:
    with np.errstate(all="ignore"):
        point = imager.read(frames)
    light = np.where(point.flags & Flag.BELOW_NOISE.value, np.float32(0), point.rate)
    np.copyto(light, np.inf, where=point.flags & Flag.SATURATED.value != 0)
    return light[np.newaxis]


def unmasked_signal(results: Results) -> da.Array | None:
    """Give the signal of the whole frame, lazily: 0 below the noise, and infinite where it is clipped.

    The result is None for spectra, and for saved results whose frames are gone or have changed.
    """
    if not (measurement := _measurement(results)):
        return None
    imager = Imager(prepare_rig(measurement, Findings())[1].whole)
    key, name, points = unique_name("imager"), unique_name("unmasked"), measurement.points
    tasks = {(name, i, 0, 0): (partial(_read, point.frames), key) for i, point in enumerate(points)}
    chunks = ((1,) * len(points), *((size,) for size in measurement.shape))
    return from_tasks(name, {**tasks, key: (literal(imager),)}, chunks, np.float32)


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
    values: np.ndarray, sigma: np.ndarray | None, flags: np.ndarray, signal: np.ndarray, kt: float | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Continue the signal, or vint for a thermal voltage ``kt``, and its sigma into what the mask left out."""
    few = np.s_[:: 1 + max(values.shape) // 256]
    known = np.isfinite(values[few]) & (signal[few] > 0) & np.isfinite(signal[few])
    if not known.any():
        return values, sigma
    missing = _left_out(flags) & (signal > 0) & np.isfinite(signal)
    seen, added, values = signal[few][known], signal[missing], values.copy()
    offset = np.median(values[few][known] - kt * np.log(seen)) if kt else 0
    values[missing] = offset + kt * np.log(added) if kt else added
    if sigma is not None:
        # These parts are dim, so the typical noise of the light is an upper limit for theirs.
        noise, sigma = np.median(sigma[few][known] * (seen if kt else 1)), sigma.copy()
        sigma[missing] = noise / added if kt else noise
    return values, sigma
