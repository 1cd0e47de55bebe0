"""The tags that photographs share, whether they are JPEG, PNG, TIFF or raw."""

import math
import re
from collections.abc import Mapping
from typing import Any

from lumimage.io.formats._support.header import posix_time, stated_number

EXIF_DIRECTORY = 34665
_PATTERN_SIZE, _PATTERN = 33421, 33422
TAGS = {
    272: "Model",
    305: "Software",
    33434: "ExposureTime",
    33437: "FNumber",
    34855: "ISOSpeedRatings",
    36867: "DateTimeOriginal",
}


def tags_of(page: Any) -> dict[str, Any]:
    """Collect the tags of a tifffile page. Writers put them in its own directory or in that of EXIF."""
    exif = page.tags.valueof(EXIF_DIRECTORY)
    own = {name: page.tags.valueof(code) for code, name in TAGS.items() if code in page.tags}
    return (exif if isinstance(exif, dict) else {}) | own


def mosaic_of(page: Any) -> str | None:
    """Give ``Source.mosaic`` for a tifffile page that states its pattern of colour filters."""
    size, colours = page.tags.valueof(_PATTERN_SIZE), page.tags.valueof(_PATTERN)
    if colours is None or page.samplesperpixel != 1:
        return None
    height, width = size or (2, 2)
    letters = "".join("RGBCMYW"[code] if code < 7 else "?" for code in colours)
    if len(letters) != height * width:
        raise ValueError(f"its colour pattern of {height} x {width} pixels lists {len(letters)} colours")
    rows = (letters[start : start + width] for start in range(0, len(letters), width))
    return "/".join(rows) if len(set(letters)) > 1 else None


def ratio(value: object) -> float | None:
    """Read a number or a fraction. One that divides by zero is infinite."""
    if not isinstance(value, tuple):
        return stated_number(value)
    if (
        len(value) != 2
        or (top := stated_number(value[0])) is None
        or (bottom := stated_number(value[1])) is None
    ):
        return None
    return top / bottom if bottom else math.inf if top else 0.0


def shot(tags: Mapping[str, Any]) -> dict[str, float]:
    """Make one page of ``Source.header`` from tags with the names of ``TAGS``."""
    exposure, iso = tags.get("ExposureTime"), tags.get("ISOSpeedRatings")
    stated = {
        "exposure_s": ratio(exposure),
        "time_s": posix_time(tags.get("DateTimeOriginal")),
        "iso": stated_number(iso[0] if isinstance(iso, tuple) and iso else iso),
        "f_number": ratio(tags.get("FNumber")),
    }
    # PiDNG, which writes the raw files of a Raspberry Pi, stores an exposure t as 1 / int(1 / t).
    is_pidng = re.search("pidng|picamera2", f"{tags.get('Software')} {tags.get('Model')}", re.IGNORECASE)
    if is_pidng and stated["exposure_s"] and isinstance(exposure, tuple) and exposure[0] == 1:
        stated |= {"exposure_least_s": ratio((1, exposure[1] + 1)), "exposure_most_s": stated["exposure_s"]}
    return {key: value for key, value in stated.items() if value is not None}
