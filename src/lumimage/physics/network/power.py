"""The JV curve of a circuit, its maximum power, and where the rest of the power goes."""

from dataclasses import dataclass, replace

import numpy as np

from lumimage.physics.network.circuit import Circuit, Drive, NoSolution, solve
from lumimage.physics.network.layout import Layout

_PROBE_V = 0.004
_LONGEST_STEP_V = 0.04


@dataclass(frozen=True)
class Operation:
    """A circuit at one operating point."""

    drive: Drive
    state: np.ndarray
    voltage: float
    """At the terminal, in V."""
    current: float
    """Extracted, in A."""

    @property
    def power(self) -> float:
        return self.voltage * self.current


def operate(circuit: Circuit, drive: Drive, feed_voltage: float, near: Operation | None = None) -> Operation:
    """With the metal fed at that voltage, under the light of ``drive``'s only point."""
    drive = replace(drive, voltage=np.array([feed_voltage]))
    start = near.state + min(feed_voltage - near.drive.voltage[0], 0) if near else None
    state = solve(circuit, drive, start)
    current = float(circuit.current(drive, state)[0])
    return Operation(drive, state, feed_voltage - circuit.series * current, current)


def maximum_power(circuit: Circuit, near: Operation) -> Operation:
    """The point of maximum power, by parabolas through three voltages, starting from ``near``."""
    voltage = float(near.drive.voltage[0])
    for _ in range(40):
        three = [near := operate(circuit, near.drive, voltage + side * _PROBE_V, near) for side in (1, 0, -1)]
        above, middle, below = (one.power for one in three)
        bend = max(2 * middle - above - below, 1e-300)
        step = float(np.clip(_PROBE_V * (above - below) / (2 * bend), -_LONGEST_STEP_V, _LONGEST_STEP_V))
        voltage += step
        if abs(step) < _PROBE_V:
            return operate(circuit, near.drive, voltage, near)
    raise NoSolution


def jv_curve(circuit: Circuit, best: Operation) -> np.ndarray:
    """Rows of terminal voltage and current, from near short circuit to beyond open circuit."""
    start, points = float(best.drive.voltage[0]), [best]
    for share in (0.96, 0.91, 0.84, 0.7, 0.0):
        points.insert(
            0,
            operate(
                circuit, best.drive, share * start + (share == 0) * circuit.series * best.current, points[0]
            ),
        )
    while points[-1].current > 0 and len(points) < 30:
        points.append(operate(circuit, best.drive, points[-1].drive.voltage[0] + 0.035 * start, points[-1]))
    return np.array([(one.voltage, one.current) for one in points])


def losses(circuit: Circuit, layout: Layout, at: Operation) -> dict[str, np.ndarray]:
    """The power in W that each part takes from each node of the sheet.

    With the power at the terminal, they add up to the photocurrent times the junction voltage. A resistor's
    heat is shared between its ends, and that of the series resistance among all nodes. "series" holds the
    contacts too, since the pictures hardly tell them apart.
    """
    _, extracted, potential = (one[0] for one in circuit.flows(at.drive, at.state))
    size, area = circuit.area.size, circuit.area
    heat = circuit.conductance * (circuit.incidence @ potential) ** 2
    under = np.concatenate([np.arange(size), np.flatnonzero(layout.metal[layout.cell])])
    kind = np.repeat(
        [0, 1, 2], [layout.sheet_links.axis.size, layout.metal.sum(), layout.metal_links.axis.size]
    )
    sheet, contact, metal = (
        np.bincount(under, abs(circuit.incidence).T @ (heat * (kind == k)) / 2) for k in range(3)
    )
    outside = circuit.series * at.current**2 * area / area.sum() + circuit.vertical * area * extracted**2
    hidden = circuit.hidden_current(at.drive) * at.drive.voltage * area / area.sum()
    return {
        "diodes": area * (at.drive.light * circuit.light - extracted) * at.state[0, :size] + hidden,
        "shunts": circuit.shunt * potential[:size] ** 2,
        "sheet": sheet,
        "metal": metal,
        "series": contact + outside,
    }
