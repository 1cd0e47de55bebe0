"""Filling in the frames' conditions from the source meter's log, and saying how."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.io.frames.columns import CURRENTS
from lumimage.io.frames.log_matching import JoinError, Matcher, Matches
from lumimage.io.frames.meter_log import MeterLog, read_log
from lumimage.io.frames.times import header_time
from lumimage.io.tables.rows import line_ranges
from lumimage.io.tables.stamps import is_dated
from lumimage.model.findings import Findings, KeyFigure, Table
from lumimage.model.frames import Frame
from lumimage.settings import Settings

LOG_TABLE = "meter_log"
"""The table of the join has this key in ``Findings.tables``."""
_WAYS = {"name": "by file name", "bias": "by bias and light", "time": "by time", "order": "in order"}
_JITTER = {"voltage_V": (0.0, 3e-4), "suns": (0.01, 0.0)}
"""Readings are assumed to be repeats up to this (relative, absolute) difference."""
_VOLTAGE_TOLERANCE_V = 1e-3  # Per cell, a larger gap between the stated and the logged voltage biases vint.


def join_log(frames: Sequence[Frame], path: Path, settings: Settings, findings: Findings) -> list[Frame]:
    """Give each signal frame the conditions that it lacks and the log at ``path`` has. No file is changed.

    The join is recorded in ``findings``, with a table that has a row for each signal frame.
    Raises InputError if the log cannot be read, or does not fit the frames in just one way.
    """
    times = (header_time(frame) if frame.time_s is None else frame.time_s for frame in frames)
    log = read_log(path, settings, near=next(filter(is_dated, times), None))
    matcher = Matcher(frames, log, settings)
    way, matches, assumed = _matched(matcher)
    findings.absorb(assumed)
    log.table.report(findings)
    read = {frame: _readings(log, rows) for frame, rows in matches.items()}
    added = {frame: _lacking(frame, values, way) for frame, values in read.items()}
    if settings.frames.series is None:
        _average_repeats(list(added.values()))
    joined = {frame: replace(frame, **values) for frame, values in added.items()}
    table = _table(log, matches, joined, _sentence(log, way, matches, added))
    findings.assume(table.title)
    findings.tables[LOG_TABLE] = table
    findings.results["log_join"] = KeyFigure(_WAYS[way], "Meter's log joined", headline=True)
    _check(matcher, way, read, findings)
    return [joined.get(frame, frame) for frame in frames]


def _matched(matcher: Matcher) -> tuple[str, Matches, Findings]:
    if not matcher.targets:
        raise matcher.log.table.error(
            "there is no signal frame to join it to. Remove the setting frames.log."
        )
    chosen, reasons = matcher.settings.frames.log_join, []
    ways = _safe_ways(matcher) if chosen == "auto" else [chosen]
    for way in ways:
        findings = Findings()
        attempts: dict[str, Callable[[], Matches]] = {
            "name": matcher.by_name,
            "bias": partial(matcher.by_bias, findings),
            "time": partial(matcher.by_time, findings),
            "order": matcher.in_order,
        }
        try:
            return way, attempts[way](), findings
        except (JoinError, InputError) as reason:
            reasons.append(f"Not {_WAYS[way]}: {reason}")
    raise matcher.log.table.error(
        f"it cannot be joined to the frames. {' '.join(reasons)} {_cures(matcher, ways)}"
    )


def _cures(matcher: Matcher, tried: Sequence[str]) -> str:
    """Advise only what could help, and has not just failed."""
    chosen = matcher.settings.frames.log_join
    cures = {
        "Remove frames.log_join to try the other ways.": chosen != "auto",
        'Set frames.log_join = "order" if its rows are in the order of the frames.': (
            "order" not in tried and matcher.fits_in_order()
        ),
        "Set frames.log_offset_s if the clocks differ.": "time" in tried and "time_s" in matcher.log.values,
    }
    fitting = [cure for cure, helps in cures.items() if helps]
    last = "give each frame its conditions in a frame table, which `lumimage init` drafts."
    return " ".join([*fitting, f"Or {last}" if fitting else last.capitalize()])


def _safe_ways(matcher: Matcher) -> list[str]:
    """List the ways of joining that cannot silently pair the wrong rows, best first."""
    if matcher.log.files:
        return ["name"]
    frames, timed = matcher.targets, "time_s" in matcher.log.values
    own_times = timed and all(frame.time_s is not None or np.isfinite(header_time(frame)) for frame in frames)
    ways = ["time", "bias"] if own_times and matcher.settings.frames.series else ["bias", "time"]
    ways = [way for way in ways if way != "time" or own_times]
    # Files that are named by bias are not listed as they were taken, so the log must confirm bias and light.
    lights_known = "suns" in matcher.log.values or len({frame.suns or 0 for frame in frames}) == 1
    if not matcher.stated - {"suns"} or (lights_known and _confirms_bias(matcher)):
        ways.append("order")
    return ways + ["time"] * (timed and not own_times)


def _confirms_bias(matcher: Matcher) -> bool:
    return any(matcher.keys(frame).keys() - {"suns"} for frame in matcher.targets)


def _readings(log: MeterLog, rows: np.ndarray) -> dict[str, float]:
    known = {field: log.readings(field, rows) for field in log.values}
    return {field: float(np.median(values)) for field, values in known.items() if values.size}


def _lacking(frame: Frame, readings: dict[str, float], way: str) -> dict[str, Any]:
    known = {field for field in readings if getattr(frame, field) is not None}
    if frame.current_A is not None or frame.current_mA_cm2 is not None:
        known |= set(CURRENTS)
    # A row with the same bias need not have been read when the frame was taken.
    if way in ("bias", "time") or np.isfinite(header_time(frame)):
        known.add("time_s")
    return {field: value for field, value in readings.items() if field not in known}


def _average_repeats(added: list[dict[str, Any]]) -> None:
    """Average away the jitter of successive readings, since repeats are known by equal voltage and suns."""
    for field, (rtol, atol) in _JITTER.items():
        runs: list[list[dict[str, Any]]] = []
        for values in (values for values in added if field in values):
            if not runs or not np.isclose(values[field], runs[-1][0][field], rtol=rtol, atol=atol):
                runs.append([])
            runs[-1].append(values)
        for run in runs:
            mean = float(f"{np.mean([values[field] for values in run]):.12g}")
            for values in run:
                values[field] = mean


def _sentence(log: MeterLog, way: str, matches: Matches, added: dict[Frame, dict[str, Any]]) -> str:
    fields = ", ".join(field for field in log.values if any(field in values for values in added.values()))
    used = {int(index) for rows in matches.values() for index in rows}
    left = [row for index, row in enumerate(log.table.rows) if index not in used]
    said = f"{log.table.path.name} is joined to {len(matches)} frames {_WAYS[way]}. It adds {fields or 'nothing'}."
    return f"{said} {len(left)} of its rows belong to no frame: {line_ranges(left)}." if left else said


def _table(log: MeterLog, matches: Matches, joined: dict[Frame, Frame], title: str) -> Table:
    columns: dict[str, list[Any]] = {
        "frame": [replace(frame, row=None).label for frame in matches],
        "log": [line_ranges(log.table.rows[index] for index in rows) for rows in matches.values()],
    }
    for field in ("voltage_V", *CURRENTS, "suns", "temperature_K"):
        values = [getattr(frame, field) for frame in joined.values()]
        if any(value is not None for value in values):
            columns[field] = [np.nan if value is None else value for value in values]
    return Table(title, columns)


def _check(matcher: Matcher, way: str, read: dict[Frame, dict[str, float]], findings: Findings) -> None:
    name = matcher.log.table.path.name
    if way in ("order", "time") and not _confirms_bias(matcher):
        reason = f"{name} is joined {_WAYS[way]}, and the frames state no bias that could confirm it."
        findings.check("log-join", "unchecked", reason, cure="Put each frame's voltage in its file name.")
    gaps = {
        frame: values["voltage_V"] - frame.voltage_V
        for frame, values in read.items()
        if frame.voltage_V is not None and "voltage_V" in values
    }
    worst = max(gaps, key=lambda frame: abs(gaps[frame]), default=None)
    if worst and abs(gaps[worst]) > _VOLTAGE_TOLERANCE_V * matcher.settings.sample.cells_in_series:
        findings.warn(
            "log-mismatch",
            f"{name} has a voltage {1e3 * gaps[worst]:+.1f} mV from that given for {worst.label}, and the given one "
            "is used. If the meter is right, draft a table with `lumimage init` and enter its voltages there.",
            biases=("vint",),
            cure="Give the voltages that the meter read.",
        )
    offered = [field for field in ("voltage_V", *CURRENTS) if field in matcher.log.values]
    if empty := [frame for frame, values in read.items() if any(field not in values for field in offered)]:
        findings.warn(
            "log-mismatch", f"{name} lacks a reading for {len(empty)} frame(s), such as {empty[0].label}."
        )
