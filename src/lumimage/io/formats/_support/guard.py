"""What every reader refuses, and the words it uses."""

import errno
import importlib
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from lumimage.errors import InputError, LumimageError

if TYPE_CHECKING:
    import numpy as np

MAX_PIXELS = 2**28
MAX_BANDS = 2**16
MAX_PAGES = 10**6
MAX_HEADER_BYTES = 2**26
MAX_UNPACKED_BYTES = 2**31
"""This limits compressed data that can only be unpacked in one piece."""
DEFLATE_RATIO = 1032
"""No deflate stream unpacks to more than this many times its size."""
_BAD_PLACE = (errno.EINVAL, errno.EOVERFLOW, errno.EFBIG)
_BAD_PLACE_ON_WINDOWS = (87, 131)  # These stand for an invalid parameter and a negative seek.
_CURES = {
    errno.EMFILE: "Raise the limit on open files (ulimit -n), or use fewer workers.",
    errno.ENFILE: "Close other programs, and try again.",
    errno.ENOMEM: "Close other programs, or use fewer workers.",
    errno.EAGAIN: "Close the program that holds it, and try again.",
}


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Turns whatever a parser raises on a bad file into an InputError that names it."""
    try:
        yield
    except (LumimageError, MemoryError):
        raise
    except Exception as error:  # Other libraries' parsers fail in every way there is.
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise system_refusal(path, error) or damaged(path, cause) from error


def system_refusal(path: Path, error: BaseException | None) -> InputError | None:
    """Name the cause if it lies with the system and not with the file. Libraries often wrap such an error."""
    while error is not None and not _is_from_system(error):
        error = error.__cause__ or error.__context__
    if not isinstance(error, OSError):
        return None
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: the file does not exist. Check its name and folder.")
    if isinstance(error, PermissionError):
        return InputError(
            f"{path}: permission to read it is denied. Check its rights, and close programs that hold it."
        )
    cause = error.strerror if hasattr(error, "winerror") and error.winerror else os.strerror(error.errno or 0)
    cure = _CURES.get(error.errno or 0, "Check the drive or the network that it is on, and try again.")
    return InputError(f"{path}: the system refused to read it ({cause}). {cure}")


def _is_from_system(error: BaseException) -> bool:
    if isinstance(error, FileNotFoundError | PermissionError):
        return True
    if not isinstance(error, OSError) or not error.errno:
        return False
    # A damaged header sends a parser to impossible places. Windows files many other causes under the same number.
    return error.errno not in _BAD_PLACE or getattr(error, "winerror", None) not in (
        None,
        *_BAD_PLACE_ON_WINDOWS,
    )


def damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path}: the file is corrupt, cut off or not what its name says ({cause}). Copy or export it again."
    )


def require_bytes(path: Path, needed: int, held: int) -> None:
    if needed > held:
        raise InputError(
            f"{path}: the file is cut off or its header is wrong: the header needs {needed:,} bytes "
            f"but the file holds {held:,}. Copy or export it again."
        )


def require_within(path: Path, claimed: int, limit: int, what: str) -> None:
    if claimed > limit:
        raise InputError(
            f"{path}: the header claims {claimed:,} {what}, over the limit of {limit:,}. "
            "If the file is not corrupt, crop or split it."
        )


def require_shape(path: Path, pages: int, shape: Sequence[int]) -> None:
    if min(pages, *shape) < 1:
        raise damaged(path, f"its header gives {pages} frames of {' x '.join(map(str, shape))} values")
    require_within(path, pages, MAX_PAGES, "frames")
    require_within(path, shape[0] * shape[1], MAX_PIXELS, "pixels in a frame")
    require_within(path, math.prod(shape[2:]), MAX_BANDS, "bands")


def require_numbers(path: Path, dtype: "np.dtype") -> None:
    if dtype.kind not in "buif" or dtype.itemsize > 8:
        raise InputError(f"{path}: it holds values of type {dtype}. Save the frames as integers or floats.")


def require_page(path: Path, page: int, pages: int) -> None:
    if not 0 <= page < pages:
        raise InputError(f"{path}: there is no page {page}. Choose one from 0 to {pages - 1}.")


def optional_reader(path: Path, module: str, package: str = "") -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        if not isinstance(error, ModuleNotFoundError):
            raise InputError(
                f"{path}: this format needs the package {package}, which is installed but fails to load ({error})."
            ) from error
        raise InputError(
            f"{path}: this format needs the package {package}, which is in the "
            'formats extra. Install it with: pip install "lumimage[formats]"'
        ) from error


def positive(value: Any, scale: float | None = 1.0) -> float | None:
    """An optional header value times its unit; None if either is absent, or the value is not above 0."""
    try:
        number = float(value) * (scale or 0.0)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        return None
    return number if 0 < number < math.inf else None
