"""The two sides of a comparison, and which of their points belong together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lumimage.comparison.sources import conditions_of, distinct_names, states_temperature
from lumimage.model.conditions import SAME_TEMPERATURE_K, Conditions, matching_points
from lumimage.model.findings import Findings, KeyFigure, Table
from lumimage.model.verdicts import EVERY_MAP
from lumimage.physics.constants import thermal_voltage
from lumimage.results import Results

_EQUAL_V, _EQUAL_LIGHT = 5e-4, 0.01  # Each of these changes the luminescence by 1 to 2 %.
_UNSTEADY = 0.02
"""A lamp or a current source is taken to repeat a signal to this share. Points that match may differ as much."""


def _is_unstated(conditions: Conditions) -> np.ndarray:
    return np.isnan(conditions.voltage) & np.isnan(conditions.current) & ~(conditions.suns > 0)


@dataclass(frozen=True, eq=False)
class Sides:
    before: Results
    after: Results

    @property
    def both(self) -> tuple[Results, Results]:
        return self.before, self.after

    @cached_property
    def names(self) -> list[str]:
        return distinct_names(list(self.both))

    @cached_property
    def conditions(self) -> tuple[Conditions, Conditions]:
        return conditions_of(self.before), conditions_of(self.after)

    @cached_property
    def pairs(self) -> dict[int, int]:
        """Map each point of ``before`` to the point of ``after`` with the same conditions, if there is one."""
        first, second = self.conditions
        # A picture with no stated conditions may have been taken under any, so the order pairs them.
        if len(first) == len(second) and (_is_unstated(first).all() or _is_unstated(second).all()):
            return matching_points(first, second) or {i: i for i in range(len(first))}
        return matching_points(first, second)

    @cached_property
    def unstated(self) -> bool:
        """Tell whether any point that is compared lacks voltage, current and light alike."""
        points = list(self.pairs), list(self.pairs.values())
        return any(_is_unstated(one)[own].any() for one, own in zip(self.conditions, points, strict=True))

    def unsteady(self, name: str) -> float:
        """Return the share by which a map's light may differ for no fault of the sample. A voltmeter anchors vint."""
        return _UNSTEADY if name == "signal" or (name == "vint" and self.unstated) else 0.0

    @cached_property
    def lossy(self) -> bool:
        files = (file["file"].lower() for one in self.both for file in one.origin["inputs"])
        return any(file.endswith((".jpg", ".jpeg")) for file in files)

    @cached_property
    def thermal_voltage(self) -> float:
        return float(thermal_voltage(self.conditions[0].temperature.mean()))

    def share(self, name: str) -> bool:
        return name in self.before.maps and name in self.after.maps


def _span(conditions: Conditions) -> str:
    columns = {"V per cell": conditions.voltage, "sun": conditions.suns, "K": conditions.temperature}
    ends = {unit: (np.fmin.reduce(values), np.fmax.reduce(values)) for unit, values in columns.items()}
    texts = {unit: " to ".join(dict.fromkeys(f"{one:.4g}" for one in both)) for unit, both in ends.items()}
    return ", ".join(f"{text} {unit}" for unit, text in texts.items() if text != "nan")


def describe_points(sides: Sides, findings: Findings) -> None:
    """List the partners, and warn of points without one and of conditions that are not quite equal."""
    (first, second), pairs = sides.conditions, sides.pairs
    if not pairs:
        findings.warn(
            "no-common-points",
            f"No operating point is in both: {sides.names[0]} has {_span(first)}, and {sides.names[1]} has "
            f"{_span(second)}. Only the key figures, and maps that belong to no one point, can be compared. "
            "Measure both at the same light, and at the same voltages or currents.",
        )
        return
    own, other = first[list(pairs)], second[list(pairs.values())]
    by_voltage = own.same_voltage(other)
    matched = np.where(by_voltage, "voltage", np.where(own.open_circuit, "open circuit", "current"))
    matched = np.where(_is_unstated(own) | _is_unstated(other), "order", matched)
    columns = {"point": list(pairs), "point_after": list(pairs.values()), "matched_by": matched.tolist()}
    findings.tables["points"] = Table("Points that were compared", columns)
    findings.results["points_compared"] = KeyFigure(
        len(pairs), f"Points compared, of {len(first)} and {len(second)}"
    )
    if len(pairs) < max(len(first), len(second)):
        findings.assume(
            f"{len(first) - len(pairs)} point(s) before and {len(second) - len(pairs)} after have no partner under "
            "the same conditions, and show no change. tables/points.csv lists the pairs."
        )
    volts = abs(own.voltage - other.voltage)[by_voltage & ~own.same_current(other)].max(initial=0)
    light = np.nan_to_num(abs(own.suns - other.suns) / np.maximum(own.suns, 1e-30)).max()
    kelvin = abs(own.temperature - other.temperature).max()
    gaps = {
        f"{1e3 * volts:.1f} mV per cell": volts > _EQUAL_V,
        f"{light:.1%} in light": light > _EQUAL_LIGHT,
        f"{kelvin:.1f} K, at some 2 mV of Voc per kelvin": kelvin > SAME_TEMPERATURE_K / 2,
    }
    if found := [text for text, large in gaps.items() if large]:
        findings.warn(
            "conditions-differ",
            f"Points that were compared differ by up to {' and '.join(found)}. The changes include the effect of that.",
            biases=EVERY_MAP,
            cure="Repeat the second measurement under the conditions of the first.",
        )
    if sides.unstated:
        cure = (
            "State each picture's current_A or voltage_V, or its suns, in the frame table or the file names."
        )
        findings.warn(
            "conditions-unknown",
            "No current, voltage or light is stated, so the pictures are not known to have equal conditions. Twice "
            f"the current alone would read as a change of some 18 mV. {cure}",
            cure=cure,
            doubts=EVERY_MAP,
        )
    elif not found and not all(map(states_temperature, sides.both)):
        reason = "The points have equal bias and light, but their temperatures are not both stated."
        findings.check(
            "conditions-differ", "unchecked", reason, cure="Set sample.temperature_K on both sides."
        )
    elif not found:
        findings.check("conditions-differ", "sound", "The points that were compared have equal conditions.")
