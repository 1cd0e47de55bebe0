"""What a file's statements on exposure, gain, black level and colour mosaic are worth, whatever its format.

A reader passes on what it finds, possible or not. ``judged`` then decides for all of them, plug-ins included.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import replace

from lumimage.io.formats._support.header import number_and_unit, stated_number
from lumimage.io.formats._support.mosaic import without_mosaic
from lumimage.model.source import CAMERA_SETTINGS, ROUNDING, Source, exposure_range
from lumimage.settings import Settings

_POSSIBLE_EXPOSURE_S = (1e-12, 1e6)  # No gate is faster, and no frame takes twelve days.
_SPELLINGS = {
    "iso": "iso(speed(ratings)?)?|photographicsensitivity",
    "f_number": "fnumber",
    "gain_setting": "(cam|camera|ccd|analog|analogue|preamp|preamplifier)?gain(raw|db)?",
    "em_gain": "(em|emccd|multiplier|mcp)gain",
    "electrons_per_count": "egain",
    "offset_setting": "bla?c?klevel|(cam|camera|ccd)offset",
}
_STEPS = {"low": 1.0, "medium": 2.0, "high": 3.0}


def setting_named(name: str) -> str | None:
    """Find the key of ``CAMERA_SETTINGS`` for a header's own name, such as ``EM Gain`` or ``BLKLEVEL``."""
    letters = re.sub("[^a-z0-9]", "", name.lower())
    return next((key for key, spelling in _SPELLINGS.items() if re.fullmatch(spelling, letters)), None)


def camera_settings(entries: Mapping[str, object]) -> dict[str, float]:
    """Pick the camera's settings from a header's named values. The first of a kind counts."""
    found: dict[str, float] = {}
    for name, value in entries.items():
        if key := setting_named(name):
            readings = (
                stated_number(value),
                stated_number(number_and_unit(value)[0]),
                _STEPS.get(str(value).lower()),
            )
            if (reading := next((one for one in readings if one is not None), None)) is not None:
                found.setdefault(key, reading)
    return found


def mosaic_named(text: object) -> str | None:
    """Give ``Source.mosaic`` for a pattern such as ``RGGB`` or ``BayerRG12``, and None for any other text."""
    name = str(text).strip().upper()
    if found := re.match("BAYER[ _]?(RG|GR|GB|BG)", name):
        name = {"RG": "RGGB", "GR": "GRBG", "GB": "GBRG", "BG": "BGGR"}[found[1]]
    side = math.isqrt(len(name))
    if side not in (2, 4, 6) or not re.fullmatch(f"[RGBCMYW]{{{side**2}}}", name):
        return None
    return "/".join(name[start : start + side] for start in range(0, len(name), side))


def judged(source: Source, settings: Settings) -> Source:
    """Leave out what cannot be true, note what is in doubt, and take out the colour mosaic."""
    notes = dict(source.notes)
    header = tuple(_judged_page(source.path.name, page, notes) for page in source.header)
    if header != source.header or notes != source.notes:
        source = replace(source, header=header if any(header) else (), notes=notes)
    return without_mosaic(source, settings) if source.mosaic else source


def _judged_page(name: str, stated: Mapping[str, float], notes: dict[str, str]) -> Mapping[str, float]:
    # A lens without contacts states f/0, and a camera without an ISO scale states ISO 0.
    page = {
        key: value
        for key, value in stated.items()
        if key not in CAMERA_SETTINGS
        or (math.isfinite(value) and (value > 0 or CAMERA_SETTINGS[key].is_code))
    }
    if (seconds := page.get("exposure_s")) is None:
        return page
    least, most = exposure_range(page)
    cure = "Give the true one as exposure_s in the frame table."
    if not _POSSIBLE_EXPOSURE_S[0] < seconds < _POSSIBLE_EXPOSURE_S[1]:
        del page["exposure_s"]
        says = (
            f"only that its exposure is over {least:g} s"
            if least < most
            else f"an exposure of {seconds:g} s, which cannot be true"
        )
        notes.setdefault("no-exposure", f"{name} states {says}. {cure}")
    elif most > least * (1 + ROUNDING):
        notes.setdefault(
            "exposure-doubtful",
            f"From what {name} states, its exposure may lie anywhere between {least:.3g} and {most:.3g} s. "
            f"{seconds:.3g} s is used. {cure}",
        )
    return page
