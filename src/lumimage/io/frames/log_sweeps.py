"""Which of the rows at one voltage belongs to which light level, in a log that does not state the light."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

RowsByPoint = dict[tuple[float, float], np.ndarray]
"""The keys are a voltage and suns, and the values are indices of the log's rows."""

_NOISE_FRACTION = 0.01  # A meter's offset and drift are assumed to stay below this share of the current.
_ZERO_FRACTION = (
    1e-4  # A meter that holds zero current is assumed to read less than this share of the largest.
)
_LOWEST_VOC_FRACTION = 0.75
"""Sweeps end near Voc. Below this share of their highest voltage, a dark cell may draw next to no current too."""
_MOST_PHOTOCURRENT_GROWTH = 1.5
"""Forward bias lowers the photocurrent. A gap that grows by more than this factor is drift, and not light."""


@dataclass(frozen=True)
class BiasStep:
    """One voltage of the frames, with each separate time that the meter went there."""

    voltage: float
    lights: Sequence[float]
    """These are the light levels that the visits stand for, rising."""
    visits: Sequence[np.ndarray]
    """Each visit is a run of equal rows. They are in the order of the log."""


def rows_by_light(
    steps: Sequence[BiasStep], injected: np.ndarray, differ: Callable[[np.ndarray], bool]
) -> RowsByPoint | None:
    """Give each voltage and light level its rows, or return None if no solar cell would have these currents.

    ``injected`` is each row's current, positive into the cell. ``differ`` says if rows are more than repeats.
    """
    steps = sorted(steps, key=lambda step: step.voltage)
    ways = (_by_sweep(steps, injected), _by_current(steps, injected, differ))
    return next((found for found in ways if found and _is_cell(found, injected, differ)), None)


def open_circuit_rows(volts: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Find the rows with no current at a voltage where a dark cell would draw one."""
    is_zero = abs(current) <= _ZERO_FRACTION * np.nanmax(abs(current), initial=0)
    return np.flatnonzero(is_zero & (volts > _LOWEST_VOC_FRACTION * np.nanmax(volts, initial=0)))


def _by_sweep(steps: Sequence[BiasStep], injected: np.ndarray) -> RowsByPoint | None:
    """Tell the sweeps apart at their lowest common voltage, and follow each through the log.

    This also holds at high bias, where weak light hardly shows and the lit curve may cross the dark one.
    """
    found: RowsByPoint = {}
    orders: dict[tuple[float, ...], np.ndarray] = {}
    for step in steps:
        if len(step.visits) != len(step.lights):
            return None
        most_injected_first = np.argsort([-np.median(injected[rows]) for rows in step.visits])
        order = orders.setdefault(tuple(step.lights), most_injected_first)
        found |= {(step.voltage, suns): step.visits[i] for suns, i in zip(step.lights, order, strict=True)}
    lights = [suns for _, suns in sorted(found, key=lambda point: found[point][0])]
    return found if len(list(groupby(lights))) == len(set(lights)) else None


def _by_current(
    steps: Sequence[BiasStep], injected: np.ndarray, differ: Callable[[np.ndarray], bool]
) -> RowsByPoint | None:
    """Rank the currents at each voltage, for light that was switched back and forth. More light injects less."""
    found: RowsByPoint = {}
    for step in steps:
        levels: list[np.ndarray] = []
        for rows in sorted(step.visits, key=lambda rows: -float(np.median(injected[rows]))):
            if levels and not differ(both := np.union1d(levels[-1], rows)):
                levels[-1] = both
            else:
                levels.append(rows)
        if len(levels) != len(step.lights):
            return None
        found |= {(step.voltage, suns): rows for suns, rows in zip(step.lights, levels, strict=True)}
    return found


def _is_cell(found: RowsByPoint, injected: np.ndarray, differ: Callable[[np.ndarray], bool]) -> bool:
    """Say whether the currents rise with the voltage, and fall with the light as a photocurrent makes them."""
    curves: dict[float, dict[float, float]] = {}
    for (voltage, suns), rows in sorted(found.items()):
        curves.setdefault(suns, {})[voltage] = float(np.median(injected[rows]))
    noise = _NOISE_FRACTION * max(abs(current) for curve in curves.values() for current in curve.values())
    for suns, curve in curves.items():
        falls = any(high < low - noise for low, high in pairwise(curve.values()))
        extracts_in_dark = not suns and any(v >= 0 and current < -noise for v, current in curve.items())
        injects_unbiased = suns and any(v <= 0 and current >= 0 for v, current in curve.items())
        if falls or extracts_in_dark or injects_unbiased:
            return False
    for dim, bright in pairwise(sorted(curves)):
        if shared := [voltage for voltage in curves[dim] if voltage in curves[bright]]:
            gaps = [curves[dim][voltage] - curves[bright][voltage] for voltage in shared]
            is_clear = gaps[0] > 0 and differ(np.union1d(found[shared[0], dim], found[shared[0], bright]))
            if not is_clear or max(gaps) > _MOST_PHOTOCURRENT_GROWTH * gaps[0] + noise:
                return False
    return True
