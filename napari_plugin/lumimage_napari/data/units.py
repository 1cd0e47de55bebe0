"""Units in which a map's values are short numbers."""

import math
import re
from typing import NamedTuple

import numpy as np

_PREFIXES = {-18: "a", -15: "f", -12: "p", -9: "n", -6: "µ", -3: "m", 3: "k", 6: "M"}
_TAKES_PREFIX = re.compile(r"(V|eV|A|W|Ω|s)\b")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN = (0.05, 1e5)
"""napari's number fields show enough digits for values between these two."""
_SAMPLE_PIXELS = 50_000


class Unit(NamedTuple):
    text: str
    factor: float = 1.0
    """A stored value times this is the value that is shown."""


def thinned(image: np.ndarray) -> np.ndarray:
    """Take enough of an image's values to judge their size."""
    return image.ravel()[:: max(1, image.size // _SAMPLE_PIXELS) | 1]


def fitting_unit(units: str, image: np.ndarray) -> Unit:
    """Choose a unit that makes the values short: fA/cm² near 1e-13 A/cm², or 10¹² 1/(cm² s) if no prefix fits."""
    sizes = abs(thinned(image))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    if not sizes.size or _PLAIN[0] <= (typical := float(np.percentile(sizes, 99))) < _PLAIN[1]:
        return Unit(units)
    power = max(3 * math.floor(math.log10(typical) / 3), -30)
    if power in _PREFIXES and _TAKES_PREFIX.match(units):
        return Unit(_PREFIXES[power] + units, 10.0**-power)
    rest = "" if units == "1" else units.removeprefix("1")
    return Unit(f"10{str(power).translate(_RAISED)} {rest}".strip(), 10.0**-power)
