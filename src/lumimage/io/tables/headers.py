"""A column header as a quantity and a unit."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

from lumimage.io.units import conversion, is_unit

_LONGEST = 200  # Longer cells are cut to this many characters, to bound the time of matching.
_BRACKETED = re.compile(r"([^(\[{]*)[(\[{](.*)[)\]}]([^)\]}]*)")
_BEFORE_UNIT = re.compile(r"[ _]in[ _]|\s*[/,:]\s*|[\s_-]+", re.IGNORECASE)


@dataclass(frozen=True)
class Header:
    text: str
    """The text is as written in the file, and empty for a column with no header."""
    name: str
    """The name gives the quantity in lower-case words, such as "exposure time"."""
    unit: str | None
    """The unit is spelt as in the file."""

    def is_named(self, *names: str) -> bool:
        """Say whether the header has one of these names, whatever the case and the spacing."""
        return bool(self.name) and self.name.replace(" ", "") in map(_compact, names)

    def is_in(self, *units: str) -> bool:
        """Say whether the header states a unit that converts to one of these."""
        return any(conversion(self.unit or "", unit) for unit in units)


@lru_cache(maxsize=4096)
def parse_header(text: str) -> Header:
    """Parse a header such as ``voltage_V``, ``Voltage (mV)``, ``voltage [V]``, ``U / V`` or ``voltage in V``.

    >>> parse_header("Current density (mA/cm²)")
    Header(text='Current density (mA/cm²)', name='current density', unit='mA/cm²')
    """
    text = text.strip()
    bare = re.sub(r"(?<=[(\[])(?i:in) (?=\S)", "", text[:_LONGEST].rstrip(":= "))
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
    """Reduce a text to lower-case words with single spaces."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", text).casefold()))


@lru_cache(maxsize=1024)
def _compact(name: str) -> str:
    return words(name).replace(" ", "")


def _ends_in_unit(text: str) -> bool:
    parts = re.split(r"[\s_/]+", text.rstrip("/ "))
    return text.rstrip().endswith("/") and len(parts) > 1 and is_unit(parts[-1])
