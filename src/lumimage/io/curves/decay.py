"""Luminescence decays: columns of time and counts, or a histogram with its bin width."""

from pathlib import Path

import numpy as np

from lumimage.io.tables.numbers import is_number, parse_number
from lumimage.io.tables.reader import TextTable, read_table
from lumimage.io.units import conversion


def read_decay(
    path: Path, time_unit: str | None = None, bin_ns: float | None = None, column: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Rising times in ns, and the signal.

    ``time_unit`` and ``bin_ns`` serve files that state neither. ``column``, from 0, picks one of several curves.
    """
    table = read_table(path)
    if len(table.headers) == 1 and table.headers[0].text.lower() == "ns/bin":
        # With no line above it, the label reads as a header, and the width as the first count.
        values = table.numbers(0)
        if not (width := bin_ns or values[0]) > 0:
            raise table.error("the bin width is not above 0. Give it with --bin-ns.", table.rows[0])
        return np.arange(values.size - 1) * float(width), values[1:]
    clock = _time_column(table)
    width = bin_ns or (_stated_bin(table) if clock is None else None)
    if clock is None and width is None:
        if len(table.headers) == 1:
            raise table.error("it has one column and states no bin width. Give it with --bin-ns.")
        clock = 0
    curves = [index for index in range(len(table.headers)) if index != clock]
    if clock is None and len(curves) > 1 and (np.diff(table.numbers(0)) > 0).all():
        curves = curves[1:]  # the numbers of the bins
    if column is None and len(curves) > 1:
        column = table.find("counts", "intensity", "decay", "signal")
    if (column is None and len(curves) != 1) or (column is not None and column not in curves):
        choices = ", ".join(f"{index + 1} ({table.title(index)})" for index in curves[:8]) or "none"
        raise table.error(f"choose the decay with --column. Its curves are: {choices}.")
    counts = table.numbers(curves[0] if column is None else column)
    if clock is None:
        return np.arange(counts.size) * float(width or 0), counts
    if not (table.headers[clock].unit or time_unit):
        raise table.error(
            f"{table.title(clock)} states no unit of time. Give it with --time-unit, such as ns."
        )
    time = table.numbers(clock, "ns", assume=time_unit)
    if time.size > 1 and (np.diff(time) < 0).all():
        return time[::-1], counts[::-1]
    if (stuck := np.flatnonzero(np.diff(time) <= 0)).size:
        raise table.error("the time does not rise here. Keep one decay in a file.", table.rows[stuck[0] + 1])
    return time, counts


def _time_column(table: TextTable) -> int | None:
    timed = (i for i, header in enumerate(table.headers) if header.unit and conversion(header.unit, "ns"))
    found = next(timed, table.find("time", "t", "delay"))
    return found if len(table.headers) > 1 else None


def _stated_bin(table: TextTable) -> float | None:
    """PicoQuant's histograms put the value on the line below ``#ns/bin``."""
    for label, row in zip(table.preamble, table.preamble[1:], strict=False):
        words = row.text.replace('"', " ").replace(";", " ").strip(", \t").split()
        if "ns/bin" in label.text.lower().replace("channel", "bin") and words and is_number(words[0]):
            try:
                widths = {parse_number(word, {"," if "," in word else "."}, False) for word in words}
            except ValueError as error:
                raise table.error(f"in the bin width, {error}", row) from None
            if len(widths) > 1 or not min(widths) > 0:
                raise table.error("the curves have no one bin width above 0. Give it with --bin-ns.", row)
            return widths.pop()
    stated = table.stated("meas binwidth", "bin width", "resolution", unit="ns")
    return stated[0] if stated and stated[0] > 0 else None
