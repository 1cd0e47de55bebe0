"""Landmarks among the operating points: light levels, sweeps, short and open circuit."""

from dataclasses import dataclass

import numpy as np

from lumimage.model.measurement import Measurement

SAME_LIGHT = 0.02
"""Light levels within this share are taken as one level with a lamp's jitter; it is 0.5 mV of voltage."""
SHORT_CIRCUIT_V = 0.05
_FLAT_CURRENT_V = 0.25
"""Below this voltage, a cell behind shorted leads still gives its short-circuit current and luminescence."""
_SMALLEST_STEP_V = 5e-4
"""Closer voltages count as one, since the meter's error would swamp a slope between them."""
LARGEST_STEP_V = 0.2 + 1e-6
_WIDEST_CROSSING_V = 0.15


def light_levels(suns: np.ndarray) -> list[np.ndarray]:
    """Return the indices of the points at each light level, dimmest level first."""
    levels: list[list[int]] = []
    for index in np.argsort(suns, kind="stable")[: np.isfinite(suns).sum()]:
        if not levels or suns[index] > suns[levels[-1][0]] * (1 + SAME_LIGHT):
            levels.append([])
        levels[-1].append(index)
    return [np.sort(level) for level in levels]


def negligible_current(current: np.ndarray, suns: np.ndarray, unit: str) -> np.ndarray:
    """Mark the points that count as open circuit, since their current is below some 0.3 % of the photocurrent."""
    if unit != "A":
        return abs(current) <= 0.1 * suns
    # Without an area, other lit points give the scale; 10 µA per sun suits the smallest cells.
    lit = (suns > 0) & np.isfinite(current)
    per_sun = np.max(abs(current[lit]) / suns[lit], initial=0.0)
    return abs(current) <= max(0.003 * per_sun, 1e-5) * suns


def enough_current(current: np.ndarray, suns: np.ndarray, largest: float) -> np.ndarray:
    """Mark the current densities that are large enough to divide by: 3 % of the sweep's largest, or 1 mA/cm²."""
    return (abs(current) >= min(0.03 * largest, 1.0)) & ~negligible_current(current, suns, "mA/cm²")


def short_circuit(measurement: Measurement, level: np.ndarray) -> int | None:
    """The point of a light level that is within 50 mV of short circuit, before or behind the leads."""
    behind = measurement.cell_voltage[level]
    before = np.where(behind < _FLAT_CURRENT_V, behind - measurement.lead_drop[level], np.inf)
    distance = np.nan_to_num(np.minimum(abs(behind), abs(before)), nan=np.inf)
    return int(level[distance.argmin()]) if distance.min() <= SHORT_CIRCUIT_V else None


def best_power_point(voltage: np.ndarray, current: np.ndarray, suns: np.ndarray) -> int | None:
    """The point that delivers most power, at the light level nearest to one sun at which any does."""
    power = np.nan_to_num(voltage * current * (voltage > SHORT_CIRCUIT_V) * (current > 0.1 * suns))
    levels = [level for level in light_levels(suns) if suns[level[0]] > 0 and power[level].max() > 0]
    level = min(levels, key=lambda level: abs(np.log(suns[level[0]])), default=None)
    return None if level is None else int(level[power[level].argmax()])


@dataclass(frozen=True)
class OpenCircuit:
    """The open circuit of one light level, measured or interpolated."""

    suns: float
    voltage: float
    """The open-circuit voltage of one cell, in V."""
    points: tuple[int, ...]
    weights: tuple[float, ...]
    """These weights on ``points`` interpolate a quantity linearly to zero current."""


def open_circuits(measurement: Measurement, among: np.ndarray | None = None) -> list[OpenCircuit]:
    """Find the open circuit of each light level that has one, dimmest first, in all points or ``among`` some."""
    among = np.arange(measurement.suns.size) if among is None else among
    levels = [among[level] for level in light_levels(measurement.suns[among])]
    lit = [level for level in levels if measurement.suns[level[0]] > 0]
    return [found for level in lit if (found := _open_circuit(measurement, level))]


def _open_circuit(measurement: Measurement, level: np.ndarray) -> OpenCircuit | None:
    voltage, current = measurement.cell_voltage, measurement.current
    level = level[(voltage[level] > 0) & np.isfinite(current[level])]
    if not level.size:
        return None
    nearest = int(level[abs(current[level]).argmin()])
    if measurement.settings.frames.series:
        # The sample changes along a series, so only points of one sweep belong together.
        level = next(run for run in _monotonic_runs(level, voltage) if nearest in run)
    suns = float(measurement.suns[nearest])
    negligible = negligible_current(current, measurement.suns, measurement.current_unit)[nearest]
    partner = None if current[nearest] == 0 else _partner(voltage, current, level, nearest)
    share = current[nearest] / (current[nearest] - current[partner]) if partner is not None else 0.0
    if partner is None or (negligible and abs(share) < 0.002):
        return OpenCircuit(suns, float(voltage[nearest]), (nearest,), (1.0,)) if negligible else None
    voc = _crossing_voltage(measurement, level, (nearest, partner), share)
    return OpenCircuit(suns, voc, (nearest, partner), (float(1 - share), float(share)))


def _partner(voltage: np.ndarray, current: np.ndarray, level: np.ndarray, nearest: int) -> int | None:
    """Find a neighbour across zero current, or else one that allows extrapolating by less than one step."""
    step = abs(voltage[level] - voltage[nearest])
    near = level[(step >= _SMALLEST_STEP_V) & (step <= _WIDEST_CROSSING_V)]
    near = near[np.argsort(abs(current[near]), kind="stable")]
    across = near[current[near] * current[nearest] < 0]
    beside = near[:1][abs(current[near[:1]]) >= 2 * abs(current[nearest])]
    return next((int(index) for index in (*across, *beside)), None)


def _crossing_voltage(
    measurement: Measurement, level: np.ndarray, pair: tuple[int, int], share: float
) -> float:
    voltage, current = measurement.cell_voltage, measurement.current
    first, second = voltage[list(pair)]
    straight = float(first + share * (second - first))
    # A straight line falls short on a diode's bend. With a third point, follow V = a + b ln(JL - J) - R J.
    photocurrent = np.nanmax(current[abs(measurement.suns / measurement.suns[pair[0]] - 1) <= SAME_LIGHT])
    others = [i for i in level if min(abs(voltage[i] - first), abs(voltage[i] - second)) >= _SMALLEST_STEP_V]
    chosen = [*pair, *sorted(others, key=lambda i: abs(current[i]))[:1]]
    if len(chosen) < 3 or photocurrent <= 0 or current[chosen].max() > 0.9 * photocurrent:
        return straight
    scaled = current[chosen] / photocurrent
    terms = np.column_stack([np.ones(3), np.log1p(-scaled), scaled])
    bent = float(np.linalg.lstsq(terms, voltage[chosen])[0][0])
    return bent if abs(bent - straight) < 0.5 * abs(straight - first) else straight


def sweeps(measurement: Measurement) -> list[np.ndarray]:
    """Return the indices of each voltage sweep, by rising voltage. A sweep there and back counts as two."""
    voltage = measurement.cell_voltage
    found: list[np.ndarray] = []
    for level in light_levels(measurement.suns):
        level = level[np.isfinite(voltage[level])]
        runs = _monotonic_runs(level, voltage)
        revisits = (np.diff(np.sort(voltage[level])) < _SMALLEST_STEP_V).any()
        long_runs = sum(len(run) >= 4 for run in runs) > 1 and len(runs) <= level.size / 4
        found += runs if revisits or long_runs else [level]
    return [run[np.argsort(voltage[run], kind="stable")] for run in found if run.size]


def _monotonic_runs(level: np.ndarray, voltage: np.ndarray) -> list[np.ndarray]:
    runs: list[list[int]] = [[]]
    for index in level:
        steps = np.diff(voltage[[*runs[-1][-2:], index]])
        if not (all(steps > 0) or all(steps < 0)):
            runs.append([])
        runs[-1].append(index)
    return [np.array(run, dtype=int) for run in runs]


def slope_neighbours(measurement: Measurement) -> dict[int, list[int]]:
    """Map each point that has a derivative along its sweep to its stencil: itself and one or two neighbours."""
    voltage, stencils = measurement.cell_voltage, {}
    for sweep in sweeps(measurement):
        for position, index in enumerate(sweep):
            beside = []
            for side in (sweep[:position][::-1], sweep[position + 1 :]):
                step = abs(voltage[side] - voltage[index])
                beside += side[(step >= _SMALLEST_STEP_V) & (step <= LARGEST_STEP_V)][:1].tolist()
            if beside:
                stencils[int(index)] = [int(index), *beside]
    return stencils


def level_name(suns: float) -> str:
    return "dark" if suns == 0 else f"{suns:.3g} sun" + ("" if suns <= 1 else "s")
