"""The separate curves in a table of voltages and currents: side by side, or one after another."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from lumimage.io.curves.electrical_columns import DENSITY, current_columns, voltage_columns
from lumimage.io.tables.reader import TextTable

FEWEST_POINTS = 5  # Fewer voltages cannot show short circuit, the knee and open circuit.
_TURNING_FRACTION = 0.5
"""A step back by less than this fraction of the voltage range starts no new sweep."""


@dataclass(frozen=True)
class Sweep:
    table: TextTable
    """The table holds this sweep's rows alone."""
    voltage: int
    current: int
    """``voltage`` and ``current`` are column indices."""
    label: str


def sweeps_of(tables: Sequence[TextTable]) -> list[Sweep]:
    """Split a file's tables into their sweeps, in the order of the file."""
    return [
        sweep
        for table in tables
        for pair in _column_pairs(table)
        for sweep in _sweeps_in(table.data_set(*pair), *pair, is_alone=len(tables) == 1)
    ]


def listing(sweeps: Sequence[Sweep]) -> str:
    shown = "; ".join(f"{number}: {sweep.label}" for number, sweep in enumerate(sweeps[:24], 1))
    return shown + ("; ..." if sweeps[24:] else "")


def _column_pairs(table: TextTable) -> list[tuple[int, int]]:
    """Pair each current column with the voltage before it, or after it if the table starts with a current."""
    voltages, currents = voltage_columns(table), current_columns(table)
    if not voltages or not currents:
        return []
    by_voltage: dict[int, list[int]] = {}
    for current in currents:
        before, after = [v for v in voltages if v < current], [v for v in voltages if v > current]
        voltage = after[0] if after and currents[0] < voltages[0] else before[-1]
        by_voltage.setdefault(voltage, []).append(current)
    if len(currents) == 1:
        # One current beside several voltages is a curve for each, unless the headers single one out.
        by_voltage |= dict.fromkeys(voltages, currents)
    pairs = []
    for voltage, own in by_voltage.items():
        densities = [current for current in own if table.headers[current].is_in(DENSITY)]
        # Instruments often give each curve twice: as a current, and per area.
        pairs += [(voltage, current) for current in (densities if 2 * len(densities) == len(own) else own)]
    return [pair for pair in pairs if any(table.texts(pair[1]))] or pairs


def _sweeps_in(table: TextTable, voltage: int, current: int, is_alone: bool) -> Iterator[Sweep]:
    label = " of ".join(filter(None, [table.title(current), _label_above(table, min(voltage, current))]))
    if len(voltage_columns(table)) > len(current_columns(table)):
        label += f" against {table.title(voltage)}"
    values = table.numbers(voltage, "V", assume="V", blanks=True)
    legs = _legs(values)
    if len(legs) < 2:
        yield Sweep(
            table, voltage, current, label if is_alone else f"{label}, from line {table.rows[0].line}"
        )
        return
    for first, last in legs:
        part = replace(table, rows=table.rows[first : last + 1])
        way = "rising" if values[last] > values[first] else "falling"
        lines = f"lines {part.rows[0].line} to {part.rows[-1].line}"
        yield Sweep(part, voltage, current, f"{label}, {way}, {lines}")


def _label_above(table: TextTable, column: int) -> str:
    """Find the name that stands over a pair of columns, as "Pixel 2" does in Ossila's files."""
    above = [row for row in table.preamble if table.header_row and row.line == table.header_row.line - 1]
    cells = above[0].cells if above else []
    is_labels = len(cells) > 2 and not any(cells[1::2]) and len(cells) <= len(table.headers)
    return repr(cells[column]) if is_labels and any(cells[column : column + 1]) else ""


def _legs(voltage: np.ndarray) -> list[tuple[int, int]]:
    """Find the first and last row of each sweep, or none if the voltages come in no order."""
    if not np.isfinite(voltage).all() or not (least := _TURNING_FRACTION * float(np.ptp(voltage))):
        return []
    turns, low, high, way = [0], 0, 0, 0
    for index, value in enumerate(voltage):
        low, high = index if value < voltage[low] else low, index if value > voltage[high] else high
        if way <= 0 and value - voltage[low] > least:
            turns, way, high = turns + [low] * bool(way), 1, index
        elif way >= 0 and voltage[high] - value > least:
            turns, way, low = turns + [high] * bool(way), -1, index
    # A leg of one step is the jump back to the start.
    legs = [(first, last) for first, last in pairwise([*turns, voltage.size - 1]) if last - first > 1]
    whole = legs and legs[0][0] == 0 and legs[-1][1] == voltage.size - 1
    return legs if whole and all(last - first + 1 >= FEWEST_POINTS for first, last in legs) else []
