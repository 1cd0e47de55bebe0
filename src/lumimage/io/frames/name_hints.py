"""What a file's name suggests about its frame. For drafts only: a person checks the result."""

import re
from pathlib import PurePosixPath

from lumimage.io.frames.pattern import number_text
from lumimage.io.frames.unfilled import UNFILLED
from lumimage.io.units import convert

_QUANTITIES = {
    "voltage_V": ("V", r"m?[Vv]"),
    "current_mA_cm2": ("mA/cm2", r"mA[_ ]?cm-?[2²]"),
    "current_A": ("A", r"(?:[mµμu]A|(?<=[.,p][0-9])A|(?<=[0-9]{2})A)(?![_ ]?cm)"),
    "suns": ("suns", r"[Ss]uns?"),
    "exposure_s": ("s", r"[mµμu]?s(?:ec)?"),
    "temperature_K": ("K", r"(?<=[0-9]{2})(?:K|°C|degC)"),
    "wavelength_nm": ("nm", r"nm"),
    "time_s": ("s", r"min|h|hrs?"),
}
_SIGNED = ("voltage_V", "current_A", "current_mA_cm2")
_KIND_WORDS = {
    "dark": {"dark", "darks", "darkframe", "bg", "bkg", "background"},
    "flat": {"flat", "flats", "flatfield"},
    "lamp": {"lamp", "bb", "blackbody"},
    "blank": {"blank", "blanks"},
    "checkerboard": {"checkerboard", "chessboard"},
}
# These words also turn up in the names of signal frames, so they count only among the harmless ones.
_LONE_KIND_WORDS = {"illumination": {"illumination", "illum", "uniformity"}, "laser": {"laser"}}
_HARMLESS_WORDS = {"laser", "beam", "spot", "profile", "line", "cal", "calibration", "s", "ms", "nm"}
_HARMLESS_WORDS |= {"light", "map", "field", "frame"}


def name_words(name: str) -> set[str]:
    """Return the words in a file's name and in those of its folders."""
    return set(re.findall(r"[^\W\d_]+", str(PurePosixPath(name).with_suffix("")).lower()))


def kind_from_name(name: str) -> str:
    words = name_words(name)
    for kind, marks in _LONE_KIND_WORDS.items():
        if marks & words and words <= marks | _HARMLESS_WORDS:
            return kind
    return next((kind for kind, marks in _KIND_WORDS.items() if marks & words), "signal")


def hints_from_name(name: str) -> dict[str, str]:
    """Guess a row of the frame table from a file name, with ``UNFILLED`` for a value that reads two ways."""
    stem = str(PurePosixPath(name).with_suffix(""))
    hints = {field: value for field in _QUANTITIES if (value := _value(stem, field))}
    words, kind = name_words(name), kind_from_name(name)
    if kind == "dark" and any(hints.get(field, "0") != "0" for field in _SIGNED):
        # "dark_0.62V" is electroluminescence, and no dark frame.
        return {**hints, "kind": "signal", "suns": "0"}
    if kind == "signal" and "el" in words and "pl" not in words:
        hints.setdefault("suns", "0")
    return {**hints, "kind": kind}


def _value(stem: str, field: str) -> str | None:
    unit, spellings = _QUANTITIES[field]
    tokens = list(re.finditer(rf"(?<![0-9])([0-9]+(?:[.,p][0-9]+)?) ?({spellings})(?![A-Za-z])", stem))
    if not tokens:
        return None
    before, number = stem[: tokens[0].start()], tokens[0][1]
    # "0_62V" may be 0.62 V, and "1e-3s" is not 3 s.
    whole_part = "[0-9]{1,2}" if tokens[0][2] in ("V", "v") else "0"
    split_number = number.isdigit() and re.search(rf"(?<![^\W_]){whole_part}_$", before)
    # In "cell-0.5V" the hyphen may be a sign or not, and "m0.5V" may mean minus.
    unclear_sign = field in _SIGNED and re.search(
        r"[^\W_]-$|(?<![a-z])(m|n|neg|minus)_?$", before, re.IGNORECASE
    )
    value = convert(float(number_text(number)), tokens[0][2], unit)
    cut_number = re.search(r"([0-9][eE][-+]?|\.)$", before)
    if value is None or tokens[1:] or split_number or cut_number or (unclear_sign and value):
        return UNFILLED
    return f"{-value if field in _SIGNED and before.endswith('-') and value else value:.15g}"
