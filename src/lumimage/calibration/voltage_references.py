"""The points at which the internal voltage is known: open circuits, or else the low end of a dark series."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lumimage.errors import InputError
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import OpenCircuit, level_name, open_circuits

TELLING_STEP_K = 1.0
"""Open circuits this far apart in temperature say something about the band gap."""
_NEAR_A_POINT = 0.05  # With a smaller weight on one end, the crossing is as good as measured.


@dataclass(frozen=True)
class Reference:
    """Points at which, taken with these weights, the internal voltage equals the terminal one."""

    points: tuple[int, ...]
    weights: tuple[float, ...]
    description: str
    exact: bool
    """False if current flows there, so that the voltage drop it causes is neglected."""

    @property
    def is_interpolated(self) -> bool:
        return len(self.points) > 1 and min(map(abs, self.weights)) > _NEAR_A_POINT


def references(measurement: Measurement) -> Iterator[Reference]:
    """The candidates, best first."""
    voltage, current = measurement.cell_voltage, measurement.current
    if (chosen := measurement.settings.voltage.offset_point) is not None:
        if chosen >= voltage.size or not voltage[chosen] > 0:
            raise InputError(
                f"voltage.offset_point is {chosen}, but it must be a point with a forward voltage, "
                f"among the points 0 to {voltage.size - 1}."
            )
        open_there = any(found.points == (chosen,) for found in open_circuits(measurement))
        yield Reference(
            (chosen,), (1.0,), f"point {chosen} ({voltage[chosen]:.4g} V), as the settings ask", open_there
        )
        return
    yield from (_reference_at(found) for found in open_circuits(measurement))
    dark = np.flatnonzero((measurement.suns == 0) & (voltage > 0))
    for index in dark[np.argsort(voltage[dark], kind="stable")].tolist():
        amount = (
            f", {abs(current[index]):.3g} {measurement.current_unit}" if np.isfinite(current[index]) else ""
        )
        description = (
            f"the lowest usable current of the dark series (point {index}, {voltage[index]:.4g} V{amount})"
        )
        yield Reference((index,), (1.0,), description, False)


def _reference_at(found: OpenCircuit) -> Reference:
    where = f"point {found.points[0]}"
    if len(found.points) > 1:
        how = "interpolated between" if min(found.weights) >= 0 else "extrapolated from"
        where = f"{how} points {min(found.points)} and {max(found.points)}"
    return Reference(found.points, found.weights, f"open circuit at {level_name(found.suns)} ({where})", True)


def open_circuit_references(measurement: Measurement) -> list[Reference]:
    """List a reference for each light level and each temperature that reaches open circuit."""
    kelvin = np.round(measurement.temperature / TELLING_STEP_K)
    groups = [np.flatnonzero(kelvin == value) for value in np.unique(kelvin)] if np.ptp(kelvin) else []
    found = [one for among in (None, *groups) for one in open_circuits(measurement, among)]
    return list({one.points: _reference_at(one) for one in found}.values())
