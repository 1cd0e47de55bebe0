"""Exposure, gain, mosaic, pixel size and clip level among the small named values that are stored beside an array."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.io.formats._support.guard import positive
from lumimage.io.formats._support.header import (
    full_scale,
    micrometres_per,
    page_headers,
    seconds_per,
    stated_number,
)
from lumimage.io.formats._support.layout import AxisRoles
from lumimage.io.formats._support.statements import camera_settings, mosaic_named, setting_named

_EXPOSURE = re.compile(
    r"(?:(?:exposure|integration)(?:[ _]?time)?|(?:count|exp|acquire)[ _]?time|time[ _]?exposure)(?:[ _]+(.*))?",
    re.IGNORECASE,
)
_PIXEL_SIZE = re.compile(r"pixel[ _]?size(?:[ _]+(.*))?", re.IGNORECASE)
_BIT_DEPTH = re.compile(r"bit[ _]?depth", re.IGNORECASE)
_SATURATION = re.compile(r"saturation[ _]?(?:value|level|counts)", re.IGNORECASE)
_MOSAIC = re.compile(r"bayer[ _]?(?:pat|pattern)?|cfa[ _]?pattern|pixel[ _]?format", re.IGNORECASE)


def is_known(name: str) -> bool:
    patterns = (_EXPOSURE, _PIXEL_SIZE, _BIT_DEPTH, _SATURATION, _MOSAIC)
    return bool(setting_named(name)) or any(pattern.fullmatch(name) for pattern in patterns)


def text(value: object) -> str | None:
    if isinstance(value, np.ndarray):
        value = value.item() if value.size == 1 else None
    if isinstance(value, bytes):
        return value.decode("utf-8", errors="replace")
    return value if isinstance(value, str) else None


def describe(
    path: Path, values: Mapping[str, Any], layout: AxisRoles, dtype: np.dtype, notes: dict[str, str]
) -> tuple[dict[str, Any], np.ndarray | float]:
    """Fields of a ``Source``, and the factors that bring all bands to one exposure.

    A value needs a unit: in its name, or under its name plus "_units".
    """
    exposures, factors = _exposures(path, values, layout, notes)
    bits, level = (
        next((positive(np.min(value)) for name, value in _numbers(values, pattern)), None)
        for pattern in (_BIT_DEPTH, _SATURATION)
    )
    mosaics = (mosaic_named(text(value)) for name, value in values.items() if _MOSAIC.fullmatch(name))
    fields = {
        "header": _with_settings(page_headers(exposures), values, layout.pages),
        "mosaic": next(filter(None, mosaics), None),
        "pixel_size_um": positive(next(iter(_with_unit(values, _PIXEL_SIZE, micrometres_per)), None)),
        "saturation": min(filter(None, (level, full_scale(dtype, bits))), default=None),
        "notes": notes,
    }
    return fields, factors


def _with_settings(
    header: tuple[Mapping[str, float], ...], values: Mapping[str, Any], pages: int
) -> tuple[Mapping[str, float], ...]:
    """Add the settings that have one value, or one for each page. A gain for each pixel is no setting."""
    listed = {
        name: np.ravel(text(value) or value)
        for name, value in values.items()
        if setting_named(name) and np.size(value) in (1, pages)
    }
    if not listed:
        return header
    return tuple(
        {**stated, **camera_settings({name: each[page % len(each)] for name, each in listed.items()})}
        for page, stated in enumerate(header or [{}] * pages)
    )


def _numbers(values: Mapping[str, Any], pattern: re.Pattern[str]) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in values.items():
        if pattern.fullmatch(name) and np.size(value) and all(map(positive, np.ravel(value)[:1])):
            yield name, np.ravel(value).astype(float)


def _exposures(
    path: Path, values: Mapping[str, Any], layout: AxisRoles, notes: dict[str, str]
) -> tuple[list[float | None], np.ndarray | float]:
    exposures = _with_unit(values, _EXPOSURE, seconds_per)
    if not exposures:
        for name, _ in _numbers(values, _EXPOSURE):
            notes["exposure-unread"] = (
                f"{path.name} gives '{name}' without a unit of time, so it is not used. If the exposures differ, "
                "give them in the frame table as exposure_s."
            )
        return [], 1.0
    if len(exposures) == layout.pages:
        return exposures, 1.0
    if len(exposures) not in (1, layout.size("b")) or (
        len(exposures) > 1 and not all(map(positive, exposures))
    ):
        raise InputError(
            f"{path}: it lists {len(exposures)} exposures for {layout.pages} frames. Export it again."
        )
    if len(set(exposures)) == 1:
        return exposures[:1] * layout.pages, 1.0
    each = np.array(exposures, float)
    notes["band-exposures"] = (
        f"The bands of {path.name} have exposures from {each.min():g} to {each.max():g} s, and are scaled to the "
        "longest. Its dark frames must have the same exposure in each band."
    )
    return [float(each.max())] * layout.pages, each.max() / each


def _with_unit(
    values: Mapping[str, Any], pattern: re.Pattern[str], scale_of: Callable[[object], float | None]
) -> list[float | None]:
    for name, value in values.items():
        found = pattern.fullmatch(name)
        if found and (scale := scale_of(found[1] or text(values.get(f"{name}_units")))):
            return [stated_number(item, scale) for item in np.ravel(value)]
    return []
