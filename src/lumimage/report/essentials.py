"""What a result leads with, in the terminal, the report and napari alike."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from lumimage.model.findings import Findings, KeyFigure, Notice, Table
from lumimage.model.map_names import parent_map
from lumimage.model.verdicts import UNTESTABLE, UNUSUAL_INPUT, Outcome
from lumimage.report.numbers import figure_text
from lumimage.report.views import telling_points

MOST_MAIN_MAPS = 5
"""So many pictures fit side by side on a laptop's screen."""
VERDICT_WORDS: dict[Outcome, str] = {
    "sound": "checks passed",
    "unchecked": "not fully tested",
    "biased": "known error",
}
VERDICT_MARKS: dict[Outcome, str] = {"sound": "✓", "unchecked": "?", "biased": "!"}
_NO_SUBJECT = "Other maps"


def listed_maps(maps: xr.Dataset) -> list[str]:
    """Name the maps that stand for themselves. An uncertainty or flag map goes with its own, if that is there."""
    names = [str(name) for name in maps.data_vars]
    return [name for name in names if parent_map(name) == name or parent_map(name) not in names]


def main_maps(maps: xr.Dataset) -> list[str]:
    """Name up to five maps to show first, best first. Reads no pixel."""
    names = [name for name in listed_maps(maps) if name != "flags"] or listed_maps(maps)
    ranks = {name: maps[name].attrs.get("main") or math.inf for name in names}
    ranked = sorted(names, key=ranks.__getitem__)
    main = [name for name in ranked if math.isfinite(ranks[name])]
    # Someone who asked for a few maps wants to see each of them.
    return (main if main and len(names) > MOST_MAIN_MAPS else ranked)[:MOST_MAIN_MAPS]


def subject_of(maps: xr.Dataset, name: str) -> str:
    """Give the heading under which a map is listed."""
    return maps[name].attrs.get("subject") or _NO_SUBJECT


def other_maps(maps: xr.Dataset) -> dict[str, list[str]]:
    """Group by subject the maps that are not main ones."""
    main = main_maps(maps)
    grouped: dict[str, list[str]] = {}
    for name in listed_maps(maps):
        if name not in main:
            grouped.setdefault(subject_of(maps, name), []).append(name)
    return dict(sorted(grouped.items(), key=lambda pair: pair[0] == _NO_SUBJECT))


def opening_point(maps: xr.Dataset) -> int:
    """Give the operating point to show first.

    That is maximum power. Without one, it is the highest voltage in the dark, one sun, or the end of a series.
    """
    return telling_points(maps, open_circuit=False)[0]


def missing_main_maps(maps: xr.Dataset, skipped: Mapping[str, str]) -> dict[str, str]:
    """Say why each map is missing that a measurement of this kind is taken for."""
    # Results that were stored without the attribute are told apart by the map that all spectra give.
    expected = maps.attrs.get("expected_maps", ["qfls"] if "peak_energy" in maps else ["vint", "rs"])
    return {name: skipped[name] for name in expected if name in skipped}


def verdict_text(findings: Findings, name: str) -> str:
    """Word a map's verdict with its reasons, as for a tooltip. It is empty if the map has none yet."""
    if (own := findings.verdicts.get(name)) is None:
        return ""
    words = f"{VERDICT_WORDS[own.verdict].capitalize()}."
    caveats = [reason for reason in untestable(findings) if reason in own.reasons]
    return " ".join([words, *(caveats if own.verdict == "sound" else own.reasons)])


def untestable(findings: Findings) -> list[str]:
    """Say what even the maps that passed their checks take on trust."""
    passed = {why for one in findings.verdicts.values() if one.verdict == "sound" for why in one.reasons}
    return [check.reason for check in findings.checks if check.name == UNTESTABLE and check.reason in passed]


def problems(findings: Findings, main: Sequence[str]) -> list[Notice]:
    """List what is wrong: unusual inputs, then the known errors of the ``main`` maps, then the other warnings."""
    reasons = {why for name in main if name in findings.verdicts for why in findings.verdicts[name].reasons}
    errors = {
        one.reason: one.name for one in findings.checks if one.outcome == "biased" and one.reason in reasons
    }
    warned = {notice.message for notice in findings.warnings}
    notices = [*findings.warnings, *(Notice(code, why) for why, code in errors.items() if why not in warned)]
    return sorted(
        notices,
        key=lambda one: (one.code != UNUSUAL_INPUT, one.message not in errors, one.message not in reasons),
    )


@dataclass(frozen=True)
class Place:
    """A numbered place on a map, such as a defect."""

    number: int
    sentence: str
    y: float
    x: float
    on_map: str


def defects(findings: Findings) -> list[Place]:
    """List the defects in words, worst first. Any table with ``on_map`` adds its rows."""
    return [place for table in findings.tables.values() for place in places_of(table)]


def places_of(table: Table) -> list[Place]:
    """Word the rows of a table that marks places on a map."""
    if not table.on_map:
        return []
    rows = [dict(zip(table.columns, row, strict=True)) for row in zip(*table.columns.values(), strict=True)]
    return [
        Place(number, _sentence(row), float(row["y"]), float(row["x"]), table.on_map)
        for number, row in enumerate(rows, 1)
    ]


def _short(value: Any) -> str:
    """Give two digits of a number, since a defect's size is known no better."""
    return f"{float(f'{value:.2g}'):g}" if isinstance(value, float) else str(value)


def _sentence(row: Mapping[str, Any]) -> str:
    known = {key: value for key, value in row.items() if value is not None and value == value}
    where = f"at x = {row['x']:.0f}, y = {row['y']:.0f}"
    if not {"kind", "efficiency_cost_percent"} <= known.keys():
        rest = [
            f"{key.replace('_', ' ')} {_short(one)}" for key, one in known.items() if key not in ("x", "y")
        ]
        return f"{', '.join(rest) or 'A place'} {where}."
    what = f"A {known.get('detail', known['kind'])}"
    if "resistance_ohm" in known:
        what += f" of {_short(known['resistance_ohm'])} Ω"
    if "j0_ratio" in known:
        where += f", with {_short(known['j0_ratio'])} times the J0 around it,"
    error = known.get("cost_uncertainty_percent")
    cost = KeyFigure(known["efficiency_cost_percent"], "", "% abs.", shifts={"all": error} if error else {})
    return f"{what} {where} costs {figure_text(cost)} of efficiency."
