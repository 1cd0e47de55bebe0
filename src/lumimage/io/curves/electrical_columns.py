"""Which columns of a source meter's table hold a voltage, a current, the light and the temperature."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumimage.io.tables.given_units import GivenUnits
from lumimage.io.tables.headers import Header
from lumimage.io.tables.numbers import is_number
from lumimage.io.tables.reader import TextTable
from lumimage.io.units import conversion, is_unit
from lumimage.physics.constants import ONE_SUN_MW_CM2

DENSITY, CURRENT, SUNS, POWER = "mA/cm²", "mA", "suns", "mW/cm²"

VOC_NAMES = ("voc", "uoc", "open circuit voltage")
SHORT_CURRENT_NAMES = ("jsc", "isc", "short circuit current density", "short circuit current")
SUNS_NAMES = (
    "suns",
    "effective suns",
    "sun",
    "intensity",
    "light intensity",
    "illumination",
    "irradiance",
    "light",
    "ecor",
)
TEMPERATURE_NAMES = ("temperature", "temp", "t")

_LABEL = (
    "dark|light|illum|for|fwd|forward|rev|reverse|bwd|backward|ext|bias|meas|set|out|cell|anode|smu[ab]?"
    "|raw|flt|corr?"
)
_VOLTAGE = re.compile(
    rf"(?:photo)?voltages?|volts?|potential|spannung|bias|(?:{_LABEL})?[vu]|v[dl]|[vu](?:{_LABEL})"
)
_CURRENT = re.compile(rf"curr|currents?|currentdensity|amps|strom|(?:{_LABEL})?[ij]|j[dl]|[ij](?:{_LABEL})")
_NEUTRAL = re.compile(rf"{_LABEL}|source|reading|value|measured?|measurement|channel|ch|pixel|device|[a-z]")
_NO_READING = re.compile(
    r"[vuij]?(?:oc|sc|mpp?)|circuit|monitor|ref|reference|limit|compliance|range|err|error|std|sigma|abs|log|fit"
    r"|laser|led|lamp|unit|time|photodiode|pd"
)
_SET_VALUE = re.compile(r"\b[vi]?set(?:point)?[vi]?\b|target|programmed|applied")
_EARLIER_STAGES = (re.compile(r"\b[vuij]?raw\b|photovoltage"), re.compile(r"\b[vuij]flt\b"))
"""Flash testers give each reading raw, filtered and corrected. The last of these is their result."""
_NAMES_BY_UNIT = {
    "V": "voltage",
    CURRENT: "current",
    DENSITY: "current",
    SUNS: "suns",
    POWER: "irradiance",
    "K": "temp",
}
_AREA = ("illuminated area", "exposed area", "aperture area", "cell area", "active area", "area")
_HIGHEST_VOLTAGE_V = 2000.0  # No module reaches this, so the unit must be wrong.
_HIGHEST_UNITLESS_V = 5.0  # No single cell reaches this, so a column with no unit may well be in mV.
_OVERFLOW = 9e37
"""SCPI instruments write 9.9e37 or 9.91e37 where they have no reading."""


def with_units(table: TextTable, given: GivenUnits) -> TextTable:
    """Add to the headers the units that stand in columns of their own, and those that the user gives."""
    table = _with_unit_columns(
        _with_bare_units(replace(table, headers=list(map(_without_label, table.headers))))
    )
    quantities = {tuple(_fitting_units(header)) for header in table.headers} - {(), ("s",)}
    if len(quantities) < 2:
        table = given.in_order(table, _NAMES_BY_UNIT)
    return given.fill(table, _fitting_units)


def is_voltage(header: Header) -> bool:
    words = _words(header)
    if _any(_NO_READING, words) or header.is_in(CURRENT, DENSITY):
        return False
    if header.is_in("V") and all(map(_NEUTRAL.fullmatch, words)):
        return True
    return _any(_VOLTAGE, words) and not _any(_CURRENT, words[:1]) and _may_be_in(header, "V")


def is_current(header: Header) -> bool:
    words = _words(header)
    if _any(_NO_READING, words):
        return False
    # The "A" of "pixel_A" is no unit.
    if header.is_in(CURRENT, DENSITY) and (len(header.unit or "") > 1 or header.text.endswith((")", "]"))):
        return True
    return _any(_CURRENT, words) and _may_be_in(header, CURRENT, DENSITY)


def may_be_voltage(header: Header) -> bool:
    return is_voltage(header) or header.is_in("V")


def may_be_current(header: Header) -> bool:
    return is_current(header) or header.is_in(CURRENT, DENSITY)


def has_voltage_and_current(table: TextTable) -> bool:
    return bool(voltage_columns(table) and current_columns(table))


def voltage_columns(table: TextTable) -> list[int]:
    return _readings(table, [i for i, header in enumerate(table.headers) if is_voltage(header)], "V")


def current_columns(table: TextTable) -> list[int]:
    found = [i for i, header in enumerate(table.headers) if is_current(header)]
    return _readings(table, found, CURRENT, DENSITY)


def suns_column(table: TextTable) -> int | None:
    found = (table.find(*SUNS_NAMES, unit=unit) for unit in (SUNS, POWER))
    in_suns = (
        i for i, header in enumerate(table.headers) if header.is_named("effective") and header.is_in(SUNS)
    )
    return min((column for column in (*found, *in_suns) if column is not None), default=None)


def suns_of(table: TextTable, column: int, blanks: bool = False) -> np.ndarray:
    header = table.headers[column]
    if header.is_in(POWER):
        return table.numbers(column, POWER, blanks=blanks) / ONE_SUN_MW_CM2
    return table.numbers(column, SUNS, assume=SUNS if "sun" in header.name else None, blanks=blanks)


def volts_of(table: TextTable, column: int) -> np.ndarray:
    voltage = table.numbers(column, "V", assume="V")
    if abs(voltage).max() > (_HIGHEST_VOLTAGE_V if table.headers[column].unit else _HIGHEST_UNITLESS_V):
        raise table.error(
            f"{table.title(column)} reaches {abs(voltage).max():g}. "
            f"State its unit, as in 'V (mV)', or give it with {table.units_setting}."
        )
    return voltage


def currents_of(table: TextTable, column: int, area_cm2: float | None) -> tuple[np.ndarray, str]:
    if table.headers[column].is_in(DENSITY):
        return table.numbers(column, DENSITY), DENSITY
    return table.numbers(column, CURRENT) / (area_cm2 or 1), DENSITY if area_cm2 else CURRENT


def stated_suns(table: TextTable) -> float:
    for _, header, _ in table.labelled_lines():
        if header.is_named("intensity", "irradiance", "power density") and header.is_in(POWER):
            return max(table.stated(header.name, unit=POWER)[0], 0) / ONE_SUN_MW_CM2 or 1.0
    stated = table.stated("suns", "intensity", unit="suns", assume="suns")
    # A bare intensity of 100 or 1000 is one sun, in per cent, mW/cm² or W/m².
    bare = any(
        header.is_named("intensity") and not header.unit and is_number(cells[0])
        for _, header, cells in table.labelled_lines()
    )
    is_one_sun = bare and stated and stated[0] in (100, 1000)
    return stated[0] if stated and stated[0] > 0 and not is_one_sun else 1.0


def stated_area(table: TextTable) -> float | None:
    areas = next((values for name in _AREA if (values := table.stated(name, unit="cm2"))), None)
    if areas and (min(areas) <= 0 or len(set(areas)) > 1):
        stated = " and ".join(f"{area:g}" for area in dict.fromkeys(areas))
        raise table.error(f"the area is {stated} cm². Correct it, or give the area as an option.")
    return areas[0] if areas else None


def without_overflow(values: np.ndarray) -> np.ndarray:
    return np.where(abs(values) >= _OVERFLOW, np.nan, values)


def _readings(table: TextTable, columns: list[int], *units: str) -> list[int]:
    """Narrow the columns to measured values rather than set ones, and to those with a unit, if there are any."""
    for lesser in (_SET_VALUE, *_EARLIER_STAGES):
        columns = [i for i in columns if not lesser.search(table.headers[i].name)] or columns
    if measured := [i for i in columns if "meas" in table.headers[i].name]:
        columns = [i for i in columns if i in measured or not re.search(r"\bsource", table.headers[i].name)]
    return [i for i in columns if table.headers[i].is_in(*units)] or columns


def _without_label(header: Header) -> Header:
    """Move a false unit into the name, such as what ends "V_f", "J_a", "light J" and "I (1)"."""
    unit = header.unit or ""
    if unit in ("J", "1") or (re.fullmatch("[a-uw-z]", unit) and re.fullmatch("[vuij]", header.name)):
        return Header(header.text, f"{header.name} {unit.lower()}", None)
    return header


def _with_bare_units(table: TextTable) -> TextTable:
    """Name the columns that only a unit heads, as in "V,µA". "V" stays a symbol, and so does an "A" beside a "B"."""
    symbols = {"v", "a"} if table.find("b") is not None or current_columns(table) else {"v"}
    headers = list(table.headers)
    for index, header in enumerate(headers):
        unit = next((unit for unit in ("V", CURRENT, DENSITY) if conversion(header.text, unit)), None)
        if unit and header.text.lower() not in symbols and not header.is_in("V", CURRENT, DENSITY):
            headers[index] = Header(header.text, _NAMES_BY_UNIT[unit], header.text)
    return replace(table, headers=headers)


def _with_unit_columns(table: TextTable) -> TextTable:
    """Take units from "Unit" columns such as "Amp DC", which follow "Reading" and "Value" in Keithley's buffers."""
    headers = list(table.headers)
    for index, header in enumerate(table.headers[1:]):
        if header.is_named("unit", "units", "source unit") and len(cells := set(table.texts(index + 1))) == 1:
            unit = re.sub(r" ?DC$", "", cells.pop(), flags=re.IGNORECASE)
            if name := next((name for one, name in _NAMES_BY_UNIT.items() if conversion(unit, one)), None):
                headers[index] = Header(headers[index].text, name, unit)
    return replace(table, headers=headers)


def _fitting_units(header: Header) -> Sequence[str]:
    if is_voltage(header) or header.is_named(*VOC_NAMES):
        return ("V",)
    if is_current(header) or header.is_named(*SHORT_CURRENT_NAMES):
        return CURRENT, DENSITY
    if header.is_named(*SUNS_NAMES):
        return SUNS, POWER
    if header.is_named("time", "elapsed time", "timestamp"):
        return ("s",)
    return ("K",) if header.is_named(*TEMPERATURE_NAMES) else ()


def _words(header: Header) -> list[str]:
    return re.findall(r"[^\W\d_]+", header.name)


def _any(pattern: re.Pattern[str], words: Sequence[str]) -> bool:
    return any(map(pattern.fullmatch, words))


def _may_be_in(header: Header, *units: str) -> bool:
    """Say whether the unit fits. A plainly named column always does, so that a wrong unit is refused later."""
    plain = header.is_named("voltage", "current", "current density")
    return plain or not is_unit(header.unit or "") or header.is_in(*units)
