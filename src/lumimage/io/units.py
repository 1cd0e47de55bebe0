"""Units as people spell them in table headers. Pint would take longer to import than a run may."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

Powers = list[tuple[str, int]]

_JOULE = {"V": 1, "A": 1, "s": 1}
_UNITS: dict[str, tuple[float, dict[str, int]]] = {
    "v": (1.0, {"V": 1}),
    "a": (1.0, {"A": 1}),
    "s": (1.0, {"s": 1}),
    "m": (1.0, {"m": 1}),
    "w": (1.0, {"V": 1, "A": 1}),
    "ohm": (1.0, {"V": 1, "A": -1}),
    "j": (1.0, _JOULE),
    "ev": (1.602176634e-19, _JOULE),
    "sun": (1.0, {"sun": 1}),
    "k": (1.0, {"K": 1}),
    "c": (1.0, {"K": 1}),
    "f": (5 / 9, {"K": 1}),
    "min": (60.0, {"s": 1}),
    "h": (3600.0, {"s": 1}),
    "day": (86400.0, {"s": 1}),
    "å": (1e-10, {"m": 1}),
    "sr": (1.0, {"sr": 1}),
    "count": (1.0, {"count": 1}),
    "photon": (1.0, {}),
    "1": (1.0, {}),
    "%": (0.01, {}),
}
# No mega: headers come in any case, and "MV" on a solar cell is millivolts.
_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "c": 1e-2, "k": 1e3}
_PREFIXED = {"v": "um", "a": "fpnumk", "s": "fpnum", "m": "numc", "w": "pnumk", "ohm": "mk", "ev": "m"}
_UNITS |= {
    prefix + symbol: (_PREFIXES[prefix] * _UNITS[symbol][0], _UNITS[symbol][1])
    for symbol, prefixes in _PREFIXED.items()
    for prefix in prefixes
}
_ZERO_K = {"k": 0.0, "c": 273.15, "f": 459.67 * 5 / 9}
_SPELLINGS = {
    r"â(?=[μ2°])": "",  # UTF-8 that a spreadsheet once took for cp1252
    r"microns?|micrometres?|micrometers?": "um",
    r"μ|micro": "u",
    r"milli": "m",
    r"centi(?!grade)": "c",
    r"nano": "n",
    r"pico": "p",
    r"kilo": "k",
    r"electron[ -]?volts?": "ev",
    r"volts?": "v",
    r"amp(?:[eè]re)?s?": "a",
    r"sec(?:ond)?s?": "s",
    r"minutes?|mins": "min",
    r"hours?|\bhrs?\b": "h",
    r"days": "day",
    r"met(?:er|re)s?": "m",
    r"watts?": "w",
    r"joules?": "j",
    r"ω|ohms": "ohm",
    r"ohm(?=cm)": "ohm ",
    r"(?<=a)(?=cm)|(?<=w)(?=c?m)": " ",
    r"[aå]ngstr[oö]e?ms?": "å",
    r"celsius|centigrade": "c",
    r"fahrenheit": "f",
    r"kelvins?": "k",
    r"(?:°|deg(?:ree)?s?\.?)[ _]?(?=[cfk]\b)|\bo(?=c\b)": "",
    r"suns": "sun",
    r"photons|\bph\b": "photon",
    r"counts|\bcts\b": "count",
    r"\bcps\b": "count/s",
    r"percent": "%",
    r"fraction|^-$": "1",
    r"[ _]per[ _]": "/",
    r"[−–]": "-",
    r"\*\*|[\^{}$]": "",
}
# What another code page leaves of ², µ and °. Each can stand in only one place in a unit.
_DAMAGE = r"(?![²³¹⁻·⋅×−–µμ°ºΩΩÅÅå\xa0]+(?![^\0-\x7f]))(?:[^\0-\x7f]|\?){1,6}"
_REPAIRS = {
    rf"(?:(?<=m)|(?<=m-)){_DAMAGE}(?![A-Za-z\d])": "²",
    rf"(?<![^ (/]){_DAMAGE}(?=[WAVsmJ](?![a-z]))": "µ",
    rf"^{_DAMAGE}(?=[CF]$)": "°",
}
_MOST_FACTORS = 5  # This allows photons/(s cm² nm sr), and keeps longer text from passing for a unit.
_FACTOR = re.compile(r"(/?)[ _*·⋅.(]*([a-zå%]+|1)(?:\(?(-?[1-4])(?!\d))?[ _*·⋅.)]*")


def is_unit(text: str) -> bool:
    return _powers(text) is not None


def repaired(unit: str) -> str:
    """Put back the characters of a unit that a wrong encoding has destroyed.

    >>> repaired("?W/(cmｲ nm)")
    'µW/(cm² nm)'
    """
    for damage, character in _REPAIRS.items():
        unit = re.sub(damage, character, unit)
    return unit


def is_garbled(unit: str) -> bool:
    """Say whether the text is a unit only once it is repaired."""
    return _as_written(unit) is None and is_unit(unit)


def conversion(unit: str, wanted: str) -> tuple[float, float] | None:
    """Return the (factor, offset) that take a value in ``unit`` to ``wanted``, or None if there are none.

    >>> conversion("mV", "V")
    (0.001, 0.0)
    """
    given, target = _powers(unit), _powers(wanted)
    if given is None or target is None:
        return None
    size, dimension = _reduced(target)
    for powers in _interpretations(given):
        given_size, given_dimension = _reduced(powers)
        if given_dimension == dimension:
            return given_size / size, (_zero_K(powers) - _zero_K(target)) / size
    return None


def convert(value: float, unit: str, wanted: str) -> float | None:
    """Convert a value to the unit ``wanted``, or return None if that measures another quantity."""
    found = conversion(unit, wanted)
    if found is None:
        return None
    # Rounding makes 620.1 mV the very same number as 0.6201 V.
    return value if found == (1.0, 0.0) else float(f"{value * found[0] + found[1]:.15g}")


@lru_cache(maxsize=1024)
def _powers(unit: str) -> Powers | None:
    return None if len(unit) > 60 else _as_written(unit) or _as_written(repaired(unit))


def _as_written(unit: str) -> Powers | None:
    """Parse a unit into symbols and their exponents. All that follows a slash is in the denominator."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).lower().strip()
    for spelling, short in _SPELLINGS.items():
        text = re.sub(spelling, short, text)
    powers, sign, position = [], 1, 0
    while position < len(text):
        found = _FACTOR.match(text, position)
        if not found or found[2] not in _UNITS:
            return None
        sign = -1 if found[1] else sign
        powers.append((found[2], sign * int(found[3] or 1)))
        position = found.end()
    return powers if 0 < len(powers) <= _MOST_FACTORS else None


def _interpretations(powers: Powers) -> Iterator[Powers]:
    """Yield the ways to read a unit, since ``current_mA_cm2`` and ``flux_cm2_s`` leave out the slash."""
    yield powers
    if len(powers) > 1 and all(exponent > 0 for _, exponent in powers):
        inverse = [(symbol, -exponent) for symbol, exponent in powers]
        yield powers[:1] + inverse[1:]
        yield inverse


def _reduced(powers: Powers) -> tuple[float, dict[str, int]]:
    dimension: Counter[str] = Counter()
    for symbol, exponent in powers:
        dimension.update({base: power * exponent for base, power in _UNITS[symbol][1].items()})
    size = math.prod(_UNITS[symbol][0] ** exponent for symbol, exponent in powers)
    return size, {base: power for base, power in dimension.items() if power}


def _zero_K(powers: Powers) -> float:
    return _ZERO_K.get(powers[0][0], 0.0) if len(powers) == 1 and powers[0][1] == 1 else 0.0
