"""Units as file headers spell them, and the header fields of a ``Source``."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

_MICROMETRES = {"angstrom": 1e-4, "å": 1e-4, "nm": 1e-3, "um": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SHORT_FORMS = {
    r"\\u00b5|µ|μ|micro(?!n)": "u",
    r"microns?": "um",
    r"nano": "n",
    r"milli": "m",
    r"centi": "c",
    r"met(er|re)s?": "m",
    r"sec(ond)?s?": "s",
    r"angstroms": "angstrom",
    r"electron ?volts?": "ev",
}


def symbol(unit: object) -> str:
    """The lower-case symbol of a unit: "Micrometers", "micron" and "µm" all give "um"."""
    text = str(unit).strip(" \t\0[]()\"'").lower()
    for spelling, short in _SHORT_FORMS.items():
        text = re.sub(spelling, short, text)
    return text


def micrometres_per(unit: object) -> float | None:
    return _MICROMETRES.get(symbol(unit))


def seconds_per(unit: object) -> float | None:
    return _SECONDS.get(symbol(unit))


def exposure_header(exposures: Iterable[float | None]) -> tuple[Mapping[str, float], ...]:
    """``Source.header`` for one exposure per page."""
    header = tuple({"exposure_s": seconds} if seconds else {} for seconds in exposures)
    return header if any(header) else ()


def full_scale(dtype: np.dtype, bits: float | None = None) -> float | None:
    """The highest count of an integer type, or of the fewer bits that a header says are in use."""
    if dtype.kind not in "ui":
        return None
    limit = float(np.iinfo(dtype).max)
    return min(limit, 2.0 ** int(bits) - 1) if bits and 8 <= bits <= 64 else limit


def quantity(text: object) -> tuple[str, str]:
    """The number and the unit of a header value such as "14,5 ms"."""
    found = re.fullmatch(r"\s*([\d.,]+(?:[eE][-+]?\d+)?)\s*(.*)", str(text))
    return (found[1].replace(",", "."), found[2]) if found else ("", "")


def summed_exposure(name: str, seconds: float | None, count: int, notes: dict[str, str]) -> float | None:
    """The exposure of a frame that the camera summed from several, with a note that says so."""
    if not seconds or count <= 1:
        return seconds
    notes["summed-exposures"] = (
        f"Each frame of {name} is the sum of {count} exposures of {seconds:g} s, so it counts as "
        f"{seconds * count:g} s. Its dark frames must be summed in the same way."
    )
    return seconds * count


def calibrated_unit(text: object) -> str | None:
    """A stated unit of the values, if it is one of light and not counts or arbitrary."""
    return str(text).strip() if re.search(r"(?i:photon|watt)|\b[mµμun]?W\b", str(text)) else None
