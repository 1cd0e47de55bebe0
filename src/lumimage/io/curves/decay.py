"""Luminescence decays: columns of time and counts, or a histogram with its bin width."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.io.tables.numbers import is_number, parse_number
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.tables.sheets import SheetChoice
from lumimage.model.findings import Findings

_COUNTS = ("counts", "intensity", "decay", "signal")


def read_decay(
    path: Path,
    time_unit: str | None = None,
    bin_ns: float | None = None,
    column: int | None = None,
    findings: Findings | None = None,
    sheet: str | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Read a decay as rising times in ns, and the signal at each.

    ``time_unit`` and ``bin_ns`` override what the file states. ``column``, from 0, picks one of several curves.
    """
    table = read_table(path, SheetChoice(sheet, "--sheet"), lambda one: bool(_time_columns(one)))
    findings = findings or Findings()
    if len(table.headers) == 1 and table.headers[0].text.lower() == "ns/bin":
        # With no line above it, the label reads as a header, and the width as the first count.
        values = table.numbers(0)
        if not (width := bin_ns or values[0]) > 0:
            raise table.error("the bin width is not above 0. Give it with --bin-ns.", table.rows[0])
        table.report(findings)
        return np.arange(values.size - 1) * float(width), values[1:]
    clocks = _time_columns(table)
    width = bin_ns or (None if clocks else _stated_bin(table))
    if width and not bin_ns and len(table.headers) > 1:
        steps = np.diff(table.numbers(0, blanks=True))
        if (steps > 0).all() and not (steps == 1).all():
            width = None  # The first column holds times, not the numbers of bins.
    if not clocks and width is None:
        if len(table.headers) == 1:
            raise table.error("it has one column and states no bin width. Give it with --bin-ns.")
        clocks = [0]
    column = _curve(table, clocks, column, findings)
    clock = [] if width else [max((clock for clock in clocks if clock < column), default=clocks[0])]
    table = table.data_set(*clock, column)
    table.report(findings)
    counts = table.numbers(column)
    return (np.arange(counts.size) * width, counts) if width else _timed(table, clock[0], time_unit, counts)


def _curve(table: TextTable, clocks: list[int], column: int | None, findings: Findings) -> int:
    curves = [index for index in range(len(table.headers)) if index not in clocks]
    if not clocks and len(curves) > 1 and (np.diff(table.numbers(0, blanks=True)) > 0).all():
        curves = curves[1:]  # the numbers of the bins
    choices = ", ".join(f"{index + 1} ({table.title(index)})" for index in curves[:8]) or "none"
    if column is None and curves:
        column = table.find(*_COUNTS) if curves[1:] else curves[0]
        names = [table.headers[index].name for index in curves]
        if column is not None and names.count(table.headers[column].name) > 1:
            findings.warn(
                "several-decays",
                f"{table.path.name} holds several decays, and the first is fitted. Choose with --column: {choices}.",
            )
    if column is None or column not in curves:
        raise table.error(f"choose the decay with --column. Its curves are: {choices}.")
    return column


def _timed(
    table: TextTable, clock: int, unit: str | None, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    headers = [replace(one, unit=unit) if unit and i == clock else one for i, one in enumerate(table.headers)]
    time = replace(table, headers=headers, units_setting="--time-unit").numbers(clock, "ns")
    if time.size > 1 and (np.diff(time) < 0).all():
        return time[::-1], counts[::-1]
    if (stuck := np.flatnonzero(np.diff(time) <= 0)).size:
        raise table.error("the time does not rise here. Keep one decay in a file.", table.rows[stuck[0] + 1])
    return time, counts


def _time_columns(table: TextTable) -> list[int]:
    """Find the columns of times. Decays that stand side by side each have their own."""
    headers = list(enumerate(table.headers)) if len(table.headers) > 1 else []
    timed = [i for i, header in headers if header.is_in("ns")]
    return timed or [i for i, header in headers if header.is_named("time", "t", "delay")]


def _stated_bin(table: TextTable) -> float | None:
    """Find the bin width in ns above the table. PicoQuant puts it on the line below ``#ns/bin``."""
    for label, row in zip(table.preamble, table.preamble[1:], strict=False):
        words = row.text.replace('"', " ").replace(";", " ").strip(", \t").split()
        if "ns/bin" in label.text.lower().replace("channel", "bin") and words and is_number(words[0]):
            try:
                widths = {parse_number(word, {"," if "," in word else "."}) for word in words}
            except ValueError as error:
                raise table.error(f"in the bin width, {error}", row) from None
            if len(widths) > 1 or not min(widths) > 0:
                raise table.error("the curves have no one bin width above 0. Give it with --bin-ns.", row)
            return widths.pop()
    stated = table.stated("meas binwidth", "bin width", "resolution", unit="ns")
    return stated[0] if stated and stated[0] > 0 else None
