"""Exposure and pixel size among the small named values that are stored beside an array."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support import units
from lumimage.io.formats._support.guard import positive

_EXPOSURE = re.compile(r"(?:exposure|integration|count)(?:[ _]?time)?(?:[ _]+(.*))?", re.IGNORECASE)
_PIXEL_SIZE = re.compile(r"pixel[ _]?size(?:[ _]+(.*))?", re.IGNORECASE)
_BIT_DEPTH = re.compile(r"bit[ _]?depth", re.IGNORECASE)


def is_known(name: str) -> bool:
    return any(pattern.fullmatch(name) for pattern in (_EXPOSURE, _PIXEL_SIZE, _BIT_DEPTH))


def text(value: object) -> str | None:
    if isinstance(value, np.ndarray):
        value = value.item() if value.size == 1 else None
    if isinstance(value, bytes):
        return value.decode("utf-8", errors="replace")
    return value if isinstance(value, str) else None


def attribute_fields(path: Path, values: Mapping[str, Any], pages: int, dtype: np.dtype) -> dict[str, Any]:
    """Fields of a ``Source``. A value needs a unit: in its name, or under its name plus "_units"."""
    exposures = _with_unit(values, _EXPOSURE, units.seconds_per)
    if len(exposures) not in (0, 1, pages):
        raise InputError(f"{path}: it lists {len(exposures)} exposures for {pages} frames. Export it again.")
    bits = next((positive(value) for name, value in values.items() if _BIT_DEPTH.fullmatch(name)), None)
    return {
        "header": units.exposure_header(exposures * pages if len(exposures) == 1 else exposures),
        "pixel_size_um": next(iter(_with_unit(values, _PIXEL_SIZE, units.micrometres_per)), None),
        "saturation": units.full_scale(dtype, bits),
    }


def _with_unit(
    values: Mapping[str, Any], pattern: re.Pattern[str], scale_of: Callable[[object], float | None]
) -> list[float | None]:
    for name, value in values.items():
        found = pattern.fullmatch(name)
        if found and (scale := scale_of(found[1] or text(values.get(f"{name}_units")))):
            return [positive(item, scale) for item in np.ravel(value)]
    return []
