"""A column header as a quantity and a unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from lumimage.io.units import is_unit

_LONGEST = 200
_BRACKETED = re.compile(r"([^(\[{]*)[(\[{](.*)[)\]}]([^)\]}]*)")
_BEFORE_UNIT = re.compile(r"[ _]in[ _]|\s*[/,:]\s*|[\s_-]+", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    text: str
    """As written; empty for a column that has none."""
    name: str
    """The quantity in lower-case words: "exposure time"."""
    unit: str | None
    """As written."""

    def is_named(self, *names: str) -> bool:
        """Whether it has one of these names, whatever the case and the spacing."""
        return bool(self.name) and self.name.replace(" ", "") in map(_compact, names)


@lru_cache(maxsize=4096)
def parse_header(text: str) -> Header:
    """Reads ``voltage_V``, ``Voltage (mV)``, ``voltage [V]``, ``Voltage / V`` and ``voltage in V``.

    >>> parse_header("Current density (mA/cm²)")
    Header(text='Current density (mA/cm²)', name='current density', unit='mA/cm²')
    """
    text = text.strip()
    bare = text[:_LONGEST].rstrip(":= ")
    if re.fullmatch(r"(?i)rel\.? ?(1/cm|cm-1)", bare):
        return Header(text, "raman shift", "1/cm")
    bracketed = _BRACKETED.fullmatch(bare)
    # In "flux / photons/(s cm2)" the brackets are a part of the unit, not all of it.
    if not (bracketed and is_unit(bracketed[2]) and not _ends_in_unit(bracketed[1])):
        for gap in _BEFORE_UNIT.finditer(bare, 1, bracketed.end(1) if bracketed else len(bare)):
            unit = bare[gap.end() :]
            if is_unit(unit) and not unit[0].isdigit():
                return Header(text, words(bare[: gap.start()]), unit)
    if bracketed:
        return Header(text, words(f"{bracketed[1]} {bracketed[3]}"), bracketed[2].strip() or None)
    return Header(text, words(bare), None)


def words(text: str) -> str:
    """Lower-case words with single spaces."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold()))


@lru_cache(maxsize=1024)
def _compact(name: str) -> str:
    return words(name).replace(" ", "")


def _ends_in_unit(text: str) -> bool:
    parts = re.split(r"[\s_/]+", text.rstrip("/ "))
    return text.rstrip().endswith("/") and len(parts) > 1 and is_unit(parts[-1])
