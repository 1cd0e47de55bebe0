"""Electrical curves: light JV, Suns-Voc or Isc-Voc, and Voc against temperature."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import Literal

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves.electrical_columns import (
    CURRENT,
    DENSITY,
    SHORT_CURRENT_NAMES,
    SUNS,
    TEMPERATURE_NAMES,
    VOC_NAMES,
    current_columns,
    currents_of,
    is_density,
    stated_area,
    stated_suns,
    suns_column,
    suns_of,
    voltage_columns,
    volts_of,
    with_units,
)
from lumimage.io.curves.sweeps import FEWEST_POINTS, Sweep, listing, sweeps_of
from lumimage.io.frames.file_names import natural_key
from lumimage.io.tables.given_units import GivenUnits
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.tables.rows import line_ranges

Role = Literal["light_jv", "suns_voc", "voc_temperature"]

_LEAST_SPAN_K = 15.0
_DIMMEST_SHARE = 0.1
"""Of the largest short-circuit current in a file. A curve below it is a dark one with an offset."""


@dataclass(frozen=True)
class Choices:
    """What the user says about files that leave it open."""

    units: str | None = None
    """Of the columns that state none, such as "V, mA/cm2"."""
    curve: int | str | None = None
    """One of several light JV curves: its number from 1, or a part of its header."""
    prefix: str = "electrical."
    """How messages name the two: "--" for the options of a command."""


NO_CHOICES = Choices()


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
    notes: Mapping[str, str] = field(default_factory=dict)
    """Warnings about the file, as code to message."""


@dataclass(frozen=True)
class VocSeries:
    path: Path
    voc: np.ndarray
    light: np.ndarray
    """In ``unit``; all 1 where the file has no such column."""
    unit: str
    """suns, or the short-circuit current in mA/cm² or mA."""
    temperature_K: np.ndarray | None
    notes: Mapping[str, str] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    """What to say of the file without a warning."""


def read_light_jv(path: Path, area_cm2: float | None = None, choices: Choices = NO_CHOICES) -> LightCurve:
    """The chosen curve, or else the first under light. ``area_cm2`` overrides the area that the file states."""
    table = _read(path, choices)
    if not (sweeps := sweeps_of(table)):
        raise _no_columns(table, "'Voltage (V)' and 'Current (mA)' or 'J (mA/cm²)'", "V, mA/cm2")
    area, setting = area_cm2 or stated_area(table), f"{choices.prefix}curve"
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


def read_voc_series(path: Path, area_cm2: float | None = None, choices: Choices = NO_CHOICES) -> VocSeries:
    """Voc against light, temperature or both. Rows without light or voltage are left out, with a note."""
    table = _read(path, choices)
    vocs = [i for i, header in enumerate(table.headers) if header.is_named(*VOC_NAMES)]
    column = next(iter(vocs or voltage_columns(table)), None)
    heat, shine = table.find(*TEMPERATURE_NAMES, unit="K"), _light_column(table)
    if column is None or (heat is None and shine is None):
        raise _no_columns(table, "'Voc (V)' and 'suns', 'Jsc (mA/cm²)' or 'Temperature (K)'", "suns, V")
    table = table.data_set(*(one for one in (column, heat, shine) if one is not None))
    voc, temperature = volts_of(table, column), None if heat is None else table.numbers(heat, "K")
    light, unit = _light(table, shine, area_cm2 or stated_area(table))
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
        if abs(voc[~lit]).max() > _DIMMEST_SHARE * voc.max():
            notes["unlit-rows"] = remarks.pop()
    if vocs[1:]:
        notes["jv-several-sweeps"] = (
            f"{path.name} has {len(vocs)} columns of Voc, and the first is used. To use another, save it on its own."
        )
    temperature = None if temperature is None else temperature[lit]
    return VocSeries(path, voc[lit], light[lit], unit, temperature, notes, remarks)


def role_of(path: Path, choices: Choices = NO_CHOICES) -> Role:
    """What a file holds, from its headers and values."""
    table = _read(path, choices)
    mode = any(re.match(r"\W*mode\b.*(sc|suns).?voc", row.text, re.IGNORECASE) for row in table.preamble)
    named = table.find(*VOC_NAMES, unit="V") is not None or table.find(*SHORT_CURRENT_NAMES) is not None
    heat = table.find(*TEMPERATURE_NAMES, unit="K")
    if named or mode or ((suns_column(table), heat) != (None, None) and not current_columns(table)):
        span = 0 if heat is None else np.ptp(table.data_set(heat).numbers(heat, "K"))
        return "voc_temperature" if span >= _LEAST_SPAN_K else "suns_voc"
    read_light_jv(path, choices=choices)
    return "light_jv"


def sort_files(
    paths: list[Path], chosen: Mapping[str, Path], choices: Choices = NO_CHOICES
) -> tuple[dict[str, Path], list[str]]:
    """The file for each role that is not ``chosen`` yet, and why other files of a folder were passed over."""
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


def _read(path: Path, choices: Choices) -> TextTable:
    return with_units(read_table(path), GivenUnits(choices.units, f"{choices.prefix}units"))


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
    for sweep in [sweep for sweep in sweeps if "dark" not in sweep.label.lower()] or sweeps:
        try:
            curve = _light_curve(sweep, area_cm2)
        except InputError as error:
            errors.append(error)
        else:
            lit.append((curve.current[abs(curve.voltage).argmin()], sweep, curve))
    if not lit:
        raise errors[0]
    least = _DIMMEST_SHARE * max(jsc for jsc, _, _ in lit)
    return next((sweep, curve) for jsc, sweep, curve in lit if jsc >= least)


def _light_curve(sweep: Sweep, area_cm2: float | None) -> LightCurve:
    table = sweep.table
    voltage = volts_of(table, sweep.voltage)
    current, unit = currents_of(table, sweep.current, area_cm2)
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
    """From the current's own header, from a column of the light, or from the lines around the table."""
    if named := re.search(r"(\d*\.?\d+) ?suns?\b", table.headers[current].text, re.IGNORECASE):
        return float(named[1]) or 1.0
    if (column := suns_column(table)) is not None and table.headers[column].is_named("suns", "irradiance"):
        suns = suns_of(table, column, blanks=True)
        if (suns > 0).any():
            return float(np.median(suns[suns > 0]))
    return stated_suns(table)


def _light_column(table: TextTable) -> int | None:
    short = (table.find(*SHORT_CURRENT_NAMES, unit=unit) for unit in (DENSITY, CURRENT))
    currents = sorted(current_columns(table), key=lambda column: not is_density(table.headers[column]))
    return next((one for one in (*short, suns_column(table), *currents) if one is not None), None)


def _light(table: TextTable, column: int | None, area_cm2: float | None) -> tuple[np.ndarray, str]:
    if column is None:
        return np.ones(len(table.rows)), SUNS
    if column != suns_column(table):
        return currents_of(table, column, area_cm2)
    return suns_of(table, column), SUNS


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
