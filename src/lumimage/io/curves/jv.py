"""Electrical curves: light JV, Suns-Voc or Isc-Voc, and Voc against temperature."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Literal

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves import electrical_columns as electrical
from lumimage.io.curves.electrical_columns import CURRENT, DENSITY, SHORT_CURRENT_NAMES, SUNS, VOC_NAMES
from lumimage.io.curves.sweeps import FEWEST_POINTS, Sweep, listing, sweeps_of
from lumimage.io.frames.file_names import natural_key
from lumimage.io.tables.given_units import GivenUnits
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.tables.rows import line_ranges
from lumimage.io.tables.sheets import SheetChoice, is_listed
from lumimage.io.tables.stacked import stacked_tables

Role = Literal["light_jv", "suns_voc", "voc_temperature"]

_LEAST_SPAN_K = 15.0  # A smaller change is assumed to be warming by the lamp, and not a temperature series.
_ZERO_CURRENT_FRACTION = 0.002  # A current below this fraction of Jsc, or of the largest, counts as zero.
_LEAST_FLASH_RANGE, _LEAST_CORRELATION = 3.0, 0.8
"""The light of a JV sweep drifts by far less than this factor, and that of several does not follow the voltage."""
_DARK_FRACTION = 0.1
"""A curve below this fraction of the file's largest Jsc is taken as a dark one with an offset."""


@dataclass(frozen=True)
class CurveChoices:
    """The user's choices for electrical files that leave their units or their curve open."""

    units: str | None = None
    """These units, such as "V, mA/cm2", serve the columns that state none."""
    curve: int | str | None = None
    """This picks one of several light JV curves, by its number from 1 or by a part of its header."""
    prefix: str = "electrical."
    """Messages put this before "units", "curve" and "sheet". It is "--" for the options of a command."""
    sheet: str | None = None
    """This names the sheet of a workbook, if several have the quantities."""


NO_CHOICES = CurveChoices()


@dataclass(frozen=True)
class LightCurve:
    """A JV curve under light, with forward voltage and extracted current positive whatever the file's convention."""

    path: Path
    voltage: np.ndarray
    current: np.ndarray
    unit: str
    """The current is in mA/cm², or in mA where the area is unknown."""
    suns: float
    area_cm2: float | None
    notes: Mapping[str, str] = field(default_factory=dict)
    """The notes are warnings about the file, as messages by code."""


@dataclass(frozen=True)
class VocSeries:
    path: Path
    voc: np.ndarray
    light: np.ndarray
    """The light level is in ``unit``, and all 1 where the file has no such column."""
    unit: str
    """The unit is suns, or mA/cm² or mA where the short-circuit current measures the light."""
    temperature_K: np.ndarray | None
    notes: Mapping[str, str] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    """The remarks say things about the file that need no warning."""


def read_light_jv(
    path: Path, area_cm2: float | None = None, choices: CurveChoices = NO_CHOICES
) -> LightCurve:
    """Read the chosen JV curve, or else the first under light. ``area_cm2`` overrides the file's own area."""
    tables = _curve_tables(_read(path, choices, electrical.has_voltage_and_current), choices)
    table = tables[0]
    if not (sweeps := sweeps_of(tables)):
        raise _no_columns(table, "'Voltage (V)' and 'Current (mA)' or 'J (mA/cm²)'", "V, mA/cm2")
    area, setting = area_cm2 or electrical.stated_area(table), f"{choices.prefix}curve"
    if choices.curve is not None:
        return _light_curve(_chosen(table, sweeps, choices.curve, setting), area)
    sweep, curve = _first_under_light(sweeps, area)
    if sweeps[1:]:
        note = (
            f"{path.name} holds {len(sweeps)} curves, and number {sweeps.index(sweep) + 1} is used ({sweep.label}): "
            f"the first under light. Choose another with {setting}. They are {listing(sweeps)}."
        )
        return replace(curve, notes={**curve.notes, "jv-several-sweeps": note})
    return curve


def read_voc_series(
    path: Path, area_cm2: float | None = None, choices: CurveChoices = NO_CHOICES
) -> VocSeries:
    """Read Voc against light, temperature or both. Rows without light or voltage are left out, with a note."""
    table = _read(path, choices, _is_voc_series)
    vocs = [i for i, header in enumerate(table.headers) if header.is_named(*VOC_NAMES)]
    vocs = vocs or electrical.voltage_columns(table)
    vocs = [i for i in vocs if is_listed(table.headers[i].text, str(choices.curve or ""))] or vocs
    column = next(iter(vocs), None)
    temperature_column = table.find(*electrical.TEMPERATURE_NAMES, unit="K")
    light_column = _light_column(table)
    if column is None or (temperature_column is None and light_column is None):
        raise _no_columns(table, "'Voc (V)' and 'suns', 'Jsc (mA/cm²)' or 'Temperature (K)'", "suns, V")
    table = table.data_set(*(one for one in (column, temperature_column, light_column) if one is not None))
    voc = electrical.volts_of(table, column)
    temperature = None if temperature_column is None else table.numbers(temperature_column, "K")
    light, unit = _light(table, light_column, area_cm2 or electrical.stated_area(table))
    voc, light = (values * np.sign(values[abs(values).argmax()]) for values in (voc, light))
    lit = (voc > 0) & (light > 0)
    if lit.sum() < 3:
        raise table.error("it needs three or more rows with light and a voltage. Export the whole series.")
    if temperature is None and (stated := table.stated("temperature", "temperature start", "temp", unit="K")):
        temperature = np.full(voc.size, stated[0])
    if temperature is not None and not (temperature > 0).all():
        raise table.error("a temperature is not above 0 K. Check its unit.")
    notes, remarks = table.notes, []
    if not lit.all():
        lines = line_ranges(compress(table.rows, ~lit))
        remarks.append(f"In {path.name}, rows with no light or no voltage are not used: {lines}.")
        # A flash tester's record starts in the dark, which is no fault.
        if abs(voc[~lit]).max() > _DARK_FRACTION * voc.max():
            notes["unlit-rows"] = remarks.pop()
    if vocs[1:]:
        notes["jv-several-sweeps"] = (
            f"{path.name} has {len(vocs)} columns of Voc, and {table.title(column)} is used. "
            f"To use another, give its whole header as {choices.prefix}curve."
        )
    if table.sheet:
        remarks.append(f"Of {path.name}, the sheet {table.sheet!r} is read.")
    temperature = None if temperature is None else temperature[lit]
    return VocSeries(path, voc[lit], light[lit], unit, temperature, notes, remarks)


def role_of(path: Path, choices: CurveChoices = NO_CHOICES) -> Role:
    """Tell which kind of curve a file holds, from its headers and values."""
    table = _read(path, choices, lambda one: _is_voc_series(one) or electrical.has_voltage_and_current(one))
    if _is_voc_series(table := _curve_tables(table, choices)[0]):
        column = table.find(*electrical.TEMPERATURE_NAMES, unit="K")
        span = 0 if column is None else np.ptp(table.data_set(column).numbers(column, "K"))
        return "voc_temperature" if span >= _LEAST_SPAN_K else "suns_voc"
    read_light_jv(path, choices=choices)
    return "light_jv"


def sort_files(
    paths: list[Path], chosen: Mapping[str, Path], choices: CurveChoices = NO_CHOICES
) -> tuple[dict[str, Path], list[str]]:
    """Find the file for each role that is not ``chosen`` yet, and say why others in a folder were passed over."""
    found, passed = dict(chosen), []
    for given in paths:
        inside = (
            (p for p in given.iterdir() if p.is_file() and p.name[0] != ".") if given.is_dir() else [given]
        )
        for path in sorted(set(inside) - set(chosen.values()), key=lambda p: natural_key(p.name)):
            try:
                role = role_of(path, choices)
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


def _read(path: Path, choices: CurveChoices, fits: Callable[[TextTable], bool]) -> TextTable:
    sheet = SheetChoice(choices.sheet, f"{choices.prefix}sheet")
    return _with_units(read_table(path, sheet, lambda table: fits(_with_units(table, choices))), choices)


def _with_units(table: TextTable, choices: CurveChoices) -> TextTable:
    return electrical.with_units(table, GivenUnits(choices.units, f"{choices.prefix}units"))


def _curve_tables(table: TextTable, choices: CurveChoices) -> list[TextTable]:
    def is_headed_as_curve(part: TextTable) -> bool:
        return electrical.has_voltage_and_current(_with_units(part, NO_CHOICES))

    parts = stacked_tables(table, is_headed_as_curve)
    return [part if part is table else _with_units(part, choices) for part in parts]


def _is_voc_series(table: TextTable) -> bool:
    mode = any(re.match(r"\W*mode\b.*(sc|suns).?voc", row.text, re.IGNORECASE) for row in table.preamble)
    if mode or table.find(*VOC_NAMES, unit="V") is not None or table.find(*SHORT_CURRENT_NAMES) is not None:
        return True
    light, voltages = electrical.suns_column(table), electrical.voltage_columns(table)
    if not electrical.current_columns(table):
        has_temperature = table.find(*electrical.TEMPERATURE_NAMES, unit="K") is not None
        return bool(voltages) and (has_temperature or light is not None)
    with suppress(InputError):
        return light is not None and bool(voltages) and _follows_light(table, voltages[0], light)
    return False


def _follows_light(table: TextTable, voltage: int, light: int) -> bool:
    """Say whether the voltage goes with the logarithm of the light. A current beside it is then only derived."""
    volts, suns = abs(table.numbers(voltage, blanks=True)), table.numbers(light, blanks=True)
    lit = (volts > 0) & (suns > 0)
    if np.unique(suns[lit]).size < FEWEST_POINTS or suns[lit].max() < _LEAST_FLASH_RANGE * suns[lit].min():
        return False
    return bool(np.ptp(volts[lit]) and np.corrcoef(volts[lit], np.log(suns[lit]))[0, 1] > _LEAST_CORRELATION)


def _no_columns(table: TextTable, headers: str, units: str) -> InputError:
    return table.error(
        f"it has no column like {headers}. Give each column such a header, "
        f'or give their units in order with {table.units_setting}, such as "{units}".'
    )


def _chosen(table: TextTable, sweeps: Sequence[Sweep], choice: int | str, setting: str) -> Sweep:
    text = str(choice).strip().casefold()
    found = [
        sweep
        for number, sweep in enumerate(sweeps, 1)
        if (text == str(number) if text.isdigit() else text in sweep.label.casefold())
    ]
    if len(found) != 1:
        raise table.error(
            f"{setting} is {choice!r}, which fits {len(found)} of its curves. Give one number of {listing(sweeps)}."
        )
    return found[0]


def _first_under_light(sweeps: Sequence[Sweep], area_cm2: float | None) -> tuple[Sweep, LightCurve]:
    lit, errors = [], []
    not_dark = [one for one in sweeps if "dark" not in one.label.lower()]
    for sweep in not_dark or sweeps:
        try:
            curve = _light_curve(sweep, area_cm2)
        except InputError as error:
            errors.append(error)
        else:
            lit.append((curve.current[abs(curve.voltage).argmin()], sweep, curve))
    if not lit:
        raise errors[0]
    least = _DARK_FRACTION * max(jsc for jsc, _, _ in lit)
    return next((sweep, curve) for jsc, sweep, curve in lit if jsc >= least)


def _light_curve(sweep: Sweep, area_cm2: float | None) -> LightCurve:
    table = sweep.table
    voltage = electrical.volts_of(table, sweep.voltage)
    current, unit = electrical.currents_of(table, sweep.current, area_cm2)
    if np.unique(voltage).size < FEWEST_POINTS:
        raise table.error("a JV curve needs five or more different voltages. Export the whole sweep.")
    oriented = _oriented(voltage, current)
    if oriented is None:
        raise table.error(
            f"{sweep.label} is not a light JV curve that runs from near 0 V to beyond open circuit. "
            "Give a whole sweep under light."
        )
    return LightCurve(
        table.path, *oriented, unit, _suns_of_curve(table, sweep.current), area_cm2, table.notes
    )


def _suns_of_curve(table: TextTable, current: int) -> float:
    """Find a curve's suns in the current's header, a column of the light, or the lines around the table."""
    if named := re.search(r"(\d*\.?\d+) ?suns?\b", table.headers[current].text, re.IGNORECASE):
        return float(named[1]) or 1.0
    column = electrical.suns_column(table)
    if column is not None and table.headers[column].is_named("suns", "irradiance", "ecor"):
        suns = electrical.suns_of(table, column, blanks=True)
        if (suns > 0).any():
            return float(np.median(suns[suns > 0]))
    return electrical.stated_suns(table)


def _light_column(table: TextTable) -> int | None:
    short = (table.find(*SHORT_CURRENT_NAMES, unit=unit) for unit in (DENSITY, CURRENT))
    currents = sorted(electrical.current_columns(table), key=lambda i: not table.headers[i].is_in(DENSITY))
    return next((one for one in (*short, electrical.suns_column(table), *currents) if one is not None), None)


def _light(table: TextTable, column: int | None, area_cm2: float | None) -> tuple[np.ndarray, str]:
    if column is None:
        return np.ones(len(table.rows)), SUNS
    if column != electrical.suns_column(table):
        return electrical.currents_of(table, column, area_cm2)
    return electrical.suns_of(table, column), SUNS


def _oriented(voltage: np.ndarray, current: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Make forward voltage and extracted current positive, or return None unless the curve is a lit cell's."""
    start = abs(voltage).argmin()
    current = current * np.sign(current[start])
    beyond = voltage[current <= _ZERO_CURRENT_FRACTION * current[start]]
    if not (beyond.size and current[start] > 0) or np.ptp(np.sign(beyond)):
        return None
    voltage, voc = voltage * np.sign(beyond[0]), abs(beyond).min()
    # The sweep must start within 20 % of Voc from 0 V, and have three points on the way.
    spans_voc = abs(voltage[start]) <= 0.2 * voc and np.sum((voltage > 0) & (voltage < voc)) >= 3
    is_lit = current[start] > _ZERO_CURRENT_FRACTION * abs(current).max()
    return (voltage, current) if spans_voc and is_lit else None
