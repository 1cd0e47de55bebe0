"""Electrical curves: light JV, Suns-Voc or Isc-Voc, and Voc against temperature."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from lumimage.errors import InputError
from lumimage.io.frames.file_names import natural_key
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.units import conversion

Role = Literal["light_jv", "suns_voc", "voc_temperature"]
DENSITY, CURRENT, SUNS = "mA/cm²", "mA", "suns"

_VOLTAGE = ("voltage", "v", "u", "bias", "bias voltage", "vext", "applied voltage", "potential")
_VOC = ("voc", "uoc", "open circuit voltage")
_CURRENT = ("current density", "j", "current", "i")
_SHORT_CURRENT = ("jsc", "isc", "short circuit current density", "short circuit current")
_SUNS = ("suns", "effective suns", "intensity", "light intensity", "illumination", "irradiance")
_TEMPERATURE = ("temperature", "temp", "t")
_AREA = ("illuminated area", "exposed area", "aperture area", "cell area", "active area", "area")
_LEAST_SPAN_K = 15.0
_HIGHEST_VOLTAGE_V = 2000.0


@dataclass(frozen=True)
class LightCurve:
    """Forward voltage and extracted current are positive, whatever the file's convention."""

    path: Path
    voltage: np.ndarray
    current: np.ndarray
    unit: str
    """mA/cm², or mA where the area is unknown."""
    suns: float
    area_cm2: float | None


@dataclass(frozen=True)
class VocSeries:
    path: Path
    voc: np.ndarray
    light: np.ndarray
    """In ``unit``; all 1 where the file has no such column."""
    unit: str
    """suns, or the short-circuit current in mA/cm² or mA."""
    temperature_K: np.ndarray | None


def read_light_jv(path: Path, area_cm2: float | None = None) -> LightCurve:
    """``area_cm2`` overrides the area that the file states."""
    table = read_table(path)
    voltage = _volts(table, _column(table, _VOLTAGE, "V", "Voltage (V)"))
    area = area_cm2 or _stated_area(table)
    current, unit = _currents(table, _current_column(table, _CURRENT), area)
    if np.unique(voltage).size < 5:
        raise table.error("a JV curve needs five or more different voltages. Export the whole sweep.")
    oriented = _oriented(voltage, current)
    if oriented is None:
        raise table.error(
            "this is not a light JV curve that runs from near 0 V to beyond open circuit. Give a whole sweep "
            "under light."
        )
    stated = table.stated("suns", "intensity", unit="suns", assume="suns")
    return LightCurve(path, *oriented, unit, stated[0] if stated and stated[0] > 0 else 1.0, area)


def read_voc_series(path: Path, area_cm2: float | None = None) -> VocSeries:
    """Voc against light, temperature or both. Rows without light or voltage are left out."""
    table = read_table(path)
    voc = _volts(table, _column(table, (*_VOC, *_VOLTAGE), "V", "Voc (V)"))
    temperature = _temperatures(table)
    light, unit = _light(table, area_cm2 or _stated_area(table), needed=temperature is None)
    voc, light = (values * np.sign(values[abs(values).argmax()]) for values in (voc, light))
    lit = (voc > 0) & (light > 0)
    if lit.sum() < 3:
        raise table.error("it needs three or more rows with light and a voltage. Export the whole series.")
    if temperature is None and (stated := table.stated("temperature", "temperature start", "temp", unit="K")):
        temperature = np.full(voc.size, stated[0])
    if temperature is not None and not (temperature > 0).all():
        raise table.error("a temperature is not above 0 K. Check its unit.")
    return VocSeries(path, voc[lit], light[lit], unit, None if temperature is None else temperature[lit])


def role_of(path: Path) -> Role:
    """What a file holds, from its headers and values."""
    table = read_table(path)
    mode = any(re.match(r"\W*mode\b.*(sc|suns).?voc", row.text, re.IGNORECASE) for row in table.preamble)
    named = table.find(*_VOC, unit="V") is not None or table.find(*_SHORT_CURRENT) is not None
    if named or mode or (table.find(*_SUNS) is not None and _find_current(table, _CURRENT) is None):
        temperature = _temperatures(table)
        return (
            "voc_temperature"
            if temperature is not None and np.ptp(temperature) >= _LEAST_SPAN_K
            else "suns_voc"
        )
    read_light_jv(path)
    return "light_jv"


def sort_files(paths: list[Path], chosen: Mapping[str, Path]) -> tuple[dict[str, Path], list[str]]:
    """The file for each role that is not ``chosen`` yet, and why other files of a folder were passed over."""
    found, passed = dict(chosen), []
    for given in paths:
        inside = (
            (p for p in given.iterdir() if p.is_file() and p.name[0] != ".") if given.is_dir() else [given]
        )
        for path in sorted(set(inside) - set(chosen.values()), key=lambda p: natural_key(p.name)):
            try:
                role = role_of(path)
            except InputError as error:
                if path == given:
                    raise
                passed.append(str(error))
                continue
            if found.setdefault(role, path) != path and role not in chosen:
                raise InputError(
                    f"{found[role]} and {path} hold the same kind of curve. Name the files of one cell."
                )
    return found, passed


def _column(table: TextTable, names: tuple[str, ...], unit: str, example: str) -> int:
    column = table.find(*names, unit=unit)
    if column is None:
        raise table.error(f"it has no column like {example!r}. Give each column a header with its unit.")
    return column


def _find_current(table: TextTable, names: tuple[str, ...]) -> int | None:
    columns = (table.find(*names, unit=unit) for unit in (DENSITY, CURRENT))
    return next((column for column in columns if column is not None), None)


def _current_column(table: TextTable, names: tuple[str, ...]) -> int:
    column = _find_current(table, names)
    if column is None:
        raise table.error(
            "it has no column like 'Current (mA)' or 'J (mA/cm²)'. Give each a header with its unit."
        )
    twins = [header for header in table.headers if header.text == table.headers[column].text]
    if len(twins) > 1:
        raise table.error(
            f"it has {len(twins)} columns called {twins[0].text!r}. Keep one curve in each file."
        )
    return column


def _volts(table: TextTable, column: int) -> np.ndarray:
    voltage = table.numbers(column, "V", assume="V")
    if abs(voltage).max() > (_HIGHEST_VOLTAGE_V if table.headers[column].unit else 5):
        raise table.error(
            f"{table.title(column)} reaches {abs(voltage).max():g}. State its unit, as in 'V (mV)'."
        )
    return voltage


def _currents(table: TextTable, column: int, area_cm2: float | None) -> tuple[np.ndarray, str]:
    if conversion(table.headers[column].unit or CURRENT, DENSITY):
        return table.numbers(column, DENSITY), DENSITY
    return table.numbers(column, CURRENT) / (area_cm2 or 1), DENSITY if area_cm2 else CURRENT


def _light(table: TextTable, area_cm2: float | None, needed: bool) -> tuple[np.ndarray, str]:
    if (column := _find_current(table, _SHORT_CURRENT)) is not None:
        return _currents(table, column, area_cm2)
    if (column := table.find(*_SUNS)) is not None:
        header = table.headers[column]
        if header.unit and conversion(header.unit, "mW/cm²"):
            return table.numbers(column, "mW/cm²") / 100, SUNS
        return table.numbers(
            column, SUNS, assume=SUNS if header.is_named("suns", "effective suns") else None
        ), SUNS
    if needed or _find_current(table, _CURRENT) is not None:
        return _currents(table, _current_column(table, _CURRENT), area_cm2)
    return np.ones(len(table.rows)), SUNS


def _temperatures(table: TextTable) -> np.ndarray | None:
    column = table.find(*_TEMPERATURE, unit="K")
    return None if column is None else table.numbers(column, "K")


def _stated_area(table: TextTable) -> float | None:
    area = next((values[0] for name in _AREA if (values := table.stated(name, unit="cm2"))), None)
    if area is not None and area <= 0:
        raise table.error(f"the area is {area:g} cm². Correct it, or give the area as an option.")
    return area


def _oriented(voltage: np.ndarray, current: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """None unless the current is large near 0 V and changes sign at one side, as only a lit cell's does."""
    start = abs(voltage).argmin()
    current = current * np.sign(current[start])
    beyond = voltage[current <= 0.002 * current[start]]
    if not (beyond.size and current[start] > 0) or np.ptp(np.sign(beyond)):
        return None
    voltage, voc = voltage * np.sign(beyond[0]), abs(beyond).min()
    whole = abs(voltage[start]) <= 0.2 * voc and np.sum((voltage > 0) & (voltage < voc)) >= 3
    return (voltage, current) if whole and current[start] > 0.002 * abs(current).max() else None
