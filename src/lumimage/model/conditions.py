"""Which operating points were taken under the same conditions: within a series, or in two measurements."""

from dataclasses import dataclass, fields, replace

import numpy as np

from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import SAME_LIGHT, level_name, negligible_current

SAME_TEMPERATURE_K = 2.0
_SAME_VOLTAGE_V, _SAME_CURRENT, _SAME_TIME = 2.5e-3, 0.01, 0.05
"""Points within 2 K, 2.5 mV, 1 % of current and 5 % of elapsed time are assumed to be meant as the same."""
_NEXT_LEVEL = 1.08
"""A logged light level that rises by less than this factor is taken as a lamp's drift."""


@dataclass(frozen=True)
class Conditions:
    """The conditions of operating points, with one value per point and NaN for what is unknown."""

    voltage: np.ndarray
    """The voltage of one cell, in V."""
    current: np.ndarray
    """Extracted current is positive."""
    in_amperes: np.ndarray
    """Whether the current is in A, and not in mA/cm²."""
    suns: np.ndarray
    temperature: np.ndarray
    elapsed: np.ndarray
    """The seconds since the first point of a time series."""
    open_circuit: np.ndarray

    @classmethod
    def from_columns(
        cls,
        voltage: np.ndarray,
        current: np.ndarray,
        unit: str,
        suns: np.ndarray,
        temperature: np.ndarray | float,
        time: np.ndarray | float = np.nan,
    ) -> "Conditions":
        bare = np.isnan(voltage) & (np.nan_to_num(current) == 0)
        resting = bare | ((suns > 0) & negligible_current(current, suns, unit))
        in_amperes, kelvin, seconds = (np.full(suns.shape, one) for one in (unit == "A", temperature, time))
        return cls(voltage, current, in_amperes, suns, kelvin, seconds - np.fmin.reduce(seconds), resting)

    @classmethod
    def of(cls, measurement: Measurement) -> "Conditions":
        time = measurement.time if measurement.settings.frames.series == "time" else np.nan
        columns = (measurement.cell_voltage, measurement.current, measurement.current_unit, measurement.suns)
        return cls.from_columns(*columns, measurement.temperature, time)

    def __len__(self) -> int:
        return len(self.suns)

    def __getitem__(self, points: int | np.ndarray | list[int]) -> "Conditions":
        return Conditions(*(getattr(self, one.name)[points] for one in fields(self)))

    @property
    def name(self) -> str:
        """The name of a single point, such as ``open circuit, 1 sun``."""
        bias = f"{self.voltage:.3g} V" if np.isfinite(self.voltage) else f"current {self.current:.3g}"
        light = level_name(float(self.suns)) if np.isfinite(self.suns) else ""
        return ", ".join(filter(None, ["open circuit" if self.open_circuit else bias, light]))

    def same_light(self, other: "Conditions") -> np.ndarray:
        return _agree(self.suns, other.suns, SAME_LIGHT) | (np.isnan(self.suns) & np.isnan(other.suns))

    def same_voltage(self, other: "Conditions") -> np.ndarray:
        return self.same_light(other) & (abs(self.voltage - other.voltage) <= _SAME_VOLTAGE_V)

    def same_current(self, other: "Conditions") -> np.ndarray:
        """Mark equal currents at open circuit or under injection. An extracted one hardly fixes the voltage."""
        telling = (self.current < 0) | np.isnan(self.voltage + other.voltage)
        equal = _agree(self.current, other.current, _SAME_CURRENT) & (self.in_amperes == other.in_amperes)
        return self.same_light(other) & ((self.open_circuit & other.open_circuit) | (telling & equal))


def _agree(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    return abs(first - second) <= share * np.maximum(abs(first), abs(second))


def _visits(conditions: Conditions) -> np.ndarray:
    """How often each point's voltage and light were met before, as on the way back of a sweep."""
    near = (abs(conditions.voltage[:i] - conditions.voltage[i]) < 1e-3 for i in range(len(conditions)))
    light = (conditions[i].same_light(conditions)[:i] for i in range(len(conditions)))
    return np.array([np.count_nonzero(one & other) for one, other in zip(near, light, strict=True)])


def _half_step(elapsed: np.ndarray) -> float:
    return float(np.median(np.diff(np.sort(elapsed)))) / 2 if elapsed.size > 1 else 0.0


def matching_points(first: Conditions, second: Conditions) -> dict[int, int]:
    """Map each point of ``first`` to its partner in ``second``, if it has one. No point is used twice.

    Partners have the same light, and the same voltage or current: whichever the source held for more points
    goes first. In a series they also have the same time since the start, or the same temperature.
    """
    by_temperature = max(np.ptp(one.temperature) for one in (first, second)) > SAME_TEMPERATURE_K
    slack = np.maximum(_half_step(first.elapsed), _half_step(second.elapsed))
    visits, found = (_visits(first), _visits(second)), []
    for i in range(len(first)):
        own = first[i]
        late, warmer = abs(second.elapsed - own.elapsed), abs(second.temperature - own.temperature)
        apart = (late > np.maximum(slack, _SAME_TIME * own.elapsed)) | (
            by_temperature & (warmer > SAME_TEMPERATURE_K)
        )
        voltage, current = own.same_voltage(second) & ~apart, own.same_current(second) & ~apart
        turn = np.where(np.isfinite(late), late, abs(visits[1] - visits[0][i]) * (not by_temperature))
        gap = np.nan_to_num(abs(second.voltage - own.voltage)) + 1e-3 * warmer * by_temperature
        found += [(voltage[j], current[j], turn[j], gap[j], i, j) for j in np.flatnonzero(voltage | current)]
    counts = [len({pair[4] for pair in found if pair[kind]}) for kind in (0, 1)]
    held = int(counts[1] > counts[0])
    pairs: dict[int, int] = {}
    taken = set()
    for *_, i, j in sorted(found, key=lambda pair: (not pair[held], *pair[2:4], abs(pair[4] - pair[5]))):
        if i not in pairs and j not in taken:
            pairs[i] = int(j)
            taken.add(j)
    return dict(sorted(pairs.items()))


@dataclass(frozen=True)
class Track:
    """Points of a time series that follow one another, earliest first."""

    points: tuple[int, ...]
    held: bool
    """This is False if the light drifted, or both voltage and current did, as under maximum-power tracking."""


def _nominal(suns: np.ndarray) -> np.ndarray:
    """Give each light level one value, so that a lamp whose drift is logged does not start a new track."""
    levels, index = np.unique(suns, return_inverse=True)
    new = np.concatenate([[True], ~(levels[1:] <= _NEXT_LEVEL * levels[:-1])])
    return levels[new][np.cumsum(new) - 1][index]


def tracks(conditions: Conditions) -> list[Track]:
    """The points of a time series, grouped by their conditions."""
    logged, conditions = conditions.suns, replace(conditions, suns=_nominal(conditions.suns))
    order = np.argsort(conditions.elapsed, kind="stable").tolist()
    groups: list[list[int]] = []
    for point in order:
        own, starts = conditions[point], conditions[np.array([group[0] for group in groups], int)]
        rank = np.where(own.same_voltage(starts), abs(starts.voltage - own.voltage), np.inf)
        rank = np.where(own.same_current(starts), np.minimum(rank, 1) - own.open_circuit * 2, rank)
        if np.isfinite(rank).any():
            groups[rank.argmin()].append(point)
        else:
            groups.append([point])
    found = []
    while groups:
        lit_alike = conditions[groups[0][0]].same_light(conditions[[group[0] for group in groups]])
        level = [group for group, alike in zip(groups, lit_alike, strict=True) if alike]
        groups = [group for group, alike in zip(groups, lit_alike, strict=True) if not alike]
        if _wanders(level, order):
            members = {point for group in level for point in group}
            found.append(Track(tuple(point for point in order if point in members), False))
        else:
            found += [
                Track(tuple(one), not np.ptp(logged[one]) > 2 * SAME_LIGHT * logged[one[0]]) for one in level
            ]
    return found


def _wanders(groups: list[list[int]], order: list[int]) -> bool:
    """Whether most conditions are left for good, and not come back to as in repeated sweeps."""
    place = {point: n for n, point in enumerate(order)}
    start, end = min(place[group[0]] for group in groups), max(place[group[-1]] for group in groups)
    lasting = sum(len(group) for group in groups if place[group[-1]] - place[group[0]] >= (end - start) / 3)
    return 2 * lasting < sum(map(len, groups))
