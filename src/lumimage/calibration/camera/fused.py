"""One live frame to signal, flags and Vint in a single compiled pass. Needs Numba.

NumPy's logarithm alone takes longer than all of this. A test holds it equal to ``Camera.correct`` followed by
``vint_from_signal``, which serve where Numba is missing or the frame is not an ordinary one.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise

import numba
import numpy as np

from lumimage.calibration.camera.camera import Camera, Corrected, Exposure
from lumimage.calibration.camera.noise import Noise
from lumimage.model.flags import Flag

_F = np.float32
_BELOW_NOISE = np.uint8(Flag.BELOW_NOISE)
_ROOT_HALF_BITS = np.int32(0x3F3504F3)
_LN2 = _F(np.log(2))
_THREADS = min(os.cpu_count() or 1, 4)
"""Beyond a few, the memory sets the pace."""


@numba.njit(nogil=True, error_model="numpy", fastmath={"reassoc", "nsz"})
def _total(values: np.ndarray) -> np.float32:
    total = _F(0)
    for x in range(values.size):
        total += values[x]
    return total


@numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})
def _fill_log(values: np.ndarray, out: np.ndarray) -> None:
    """Take the logarithm of positive values, eight at a time where the library takes one."""
    for x in range(values.size):
        bits = _F(values[x]).view(np.int32)
        power = np.int32(np.int32(bits - _ROOT_HALF_BITS) >> 23)  # type: ignore[operator]
        mantissa = np.int32(bits - (power << 23)).view(np.float32)
        # ln m = 2 artanh(s). With m between 0.71 and 1.41, four terms reach float32's precision.
        s = (mantissa - _F(1)) / (mantissa + _F(1))
        z = s * s
        out[x] = _F(power) * _LN2 + s * (_F(2) + z * (_F(2 / 3) + z * (_F(2 / 5) + z * _F(2 / 7))))


@numba.njit(nogil=True, error_model="numpy")
def _frame(
    raw: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    fixed: np.ndarray,
    numbers: np.ndarray,
    rate: np.ndarray,
    flags: np.ndarray,
    vint: np.ndarray,
    totals: np.ndarray,
    first: int,
    end: int,
) -> None:
    """Correct the rows from ``first`` to ``end``, and sum each. A plane of one row stands for all rows."""
    seconds, per_second, limit, thermal_voltage = numbers
    values, logs = np.empty(raw.shape[1], _F), np.empty(raw.shape[1], _F)
    for y in range(first, end):
        constant, current = planes[0][y % len(planes[0])], planes[1][y % len(planes[1])]
        factor, offset = planes[2][y % len(planes[2])], planes[3][y % len(planes[3])]
        counts, known, rate_row, flag_row, vint_row = raw[y], fixed[y], rate[y], flags[y], vint[y]
        for x in range(counts.size):
            net = _F(counts[x]) - constant[x] - current[x] * seconds
            flag_row[x] = known[x] | (_BELOW_NOISE if net <= limit else np.uint8(0))
            values[x] = _F(0) if known[x] else net * factor[x] * per_second
        totals[y] = _total(values)
        _fill_log(values, logs)
        for x in range(counts.size):
            value, volts = values[x], logs[x] * thermal_voltage + offset[x]
            rate_row[x] = _F(np.nan) if known[x] else value
            vint_row[x] = _F(np.nan) if flag_row[x] else volts


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_THREADS, "lumimage-live")


def _on_all_rows(work: Callable[[int, int], None], height: int) -> None:
    own, *others = pairwise(height * part // _THREADS for part in range(_THREADS + 1))
    running = [_helpers().submit(work, *rows) for rows in others]
    work(*own)
    for future in running:
        future.result()


def correct_to_vint(
    camera: Camera, exposure: Exposure, thermal_voltage: float, offset: float | np.ndarray
) -> tuple[Corrected, np.ndarray] | None:
    """Give a frame's signal and Vint; None if it is not 16-bit, is clipped, or needs more than darks and flat."""
    raw, seconds = exposure.raw, exposure.seconds
    if type(camera) is not Camera or not camera.is_plain(exposure) or (camera.leak and exposure.suns):
        return None
    if raw.dtype != np.uint16 or camera.clipped(exposure) is not None:
        return None
    floor, exposed = camera.floor([seconds]), camera.dose(exposure)
    terms = (*camera.background_terms(seconds), camera.factor if camera.factor.strides[0] else 1.0, offset)
    planes = tuple(_plane(term, raw.shape[1]) for term in terms)
    numbers = np.array([seconds, 1 / exposed, Noise(floor, camera.gain).detection_limit, thermal_voltage], _F)
    rate, flags, vint = (np.empty(raw.shape, dtype) for dtype in (_F, np.uint8, _F))
    totals = np.empty(len(raw))
    inputs = (_read_only(raw), planes, _read_only(camera.flags), numbers)
    _on_all_rows(partial(_frame, *inputs, rate, flags, vint, totals), len(raw))  # type: ignore[arg-type]
    mean = float(totals.sum()) / camera.usable_count if camera.usable_count else np.nan
    return Corrected(rate, flags, mean, exposed, floor, np.array([[mean, 0.0]])), vint


def _read_only(array: np.ndarray) -> np.ndarray:
    """Numba compiles anew for each layout and for writable arrays, so all get the same type."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def _plane(term: np.ndarray | float | None, width: int) -> np.ndarray:
    return _read_only(term if isinstance(term, np.ndarray) else np.full((1, width), term or 0, _F))
