"""The JV curve of a circuit, its maximum power, and where the rest of the power goes."""

from dataclasses import dataclass, replace

import numpy as np

from lumimage.physics.network.circuit import Circuit, ConvergenceError, DCBias, solve
from lumimage.physics.network.layout import CellLayout

_PROBE_V = 0.004  # The power is close to a parabola over this sixth of the thermal voltage.
_MAX_STEP_V = 0.04  # The parabola is not trusted any farther.


@dataclass(frozen=True)
class OperatingPoint:
    """A circuit at one operating point."""

    bias: DCBias
    state: np.ndarray
    voltage: float
    """The terminal's voltage in V."""
    current: float
    """The extracted current in A."""

    @property
    def power(self) -> float:
        return self.voltage * self.current


def operating_point(
    circuit: Circuit, bias: DCBias, feed_voltage: float, near: OperatingPoint | None = None
) -> OperatingPoint:
    """Solve the circuit with its metal at ``feed_voltage``, under the light of ``bias``'s only point."""
    bias = replace(bias, voltage=np.array([feed_voltage]))
    start = near.state + min(feed_voltage - near.bias.voltage[0], 0) if near else None
    state = solve(circuit, bias, start)
    current = float(circuit.current(bias, state)[0])
    return OperatingPoint(bias, state, feed_voltage - circuit.series * current, current)


def maximum_power(circuit: Circuit, near: OperatingPoint) -> OperatingPoint:
    """Find the maximum power point by parabolas through three voltages, starting from ``near``."""
    voltage = float(near.bias.voltage[0])
    for _ in range(40):
        probes = voltage + _PROBE_V * np.array([1, 0, -1])
        three = [near := operating_point(circuit, near.bias, probe, near) for probe in probes]
        above, middle, below = (one.power for one in three)
        bend = max(2 * middle - above - below, 1e-300)
        step = float(np.clip(_PROBE_V * (above - below) / (2 * bend), -_MAX_STEP_V, _MAX_STEP_V))
        voltage += step
        if abs(step) < _PROBE_V:
            return operating_point(circuit, near.bias, voltage, near)
    raise ConvergenceError


def jv_curve(circuit: Circuit, best: OperatingPoint) -> np.ndarray:
    """Compute rows of terminal voltage and current, from near short circuit to beyond open circuit."""
    start, points = float(best.bias.voltage[0]), [best]
    for voltage in (*(start * np.array([0.96, 0.91, 0.84, 0.7])), circuit.series * best.current):
        points.insert(0, operating_point(circuit, best.bias, voltage, points[0]))
    while points[-1].current > 0 and len(points) < 30:
        voltage = points[-1].bias.voltage[0] + 0.035 * start
        points.append(operating_point(circuit, best.bias, voltage, points[-1]))
    return np.array([(one.voltage, one.current) for one in points])


def losses(circuit: Circuit, layout: CellLayout, at: OperatingPoint) -> dict[str, np.ndarray]:
    """Compute the power in W that each part of the circuit dissipates at each node of the sheet.

    With the power at the terminal, they add up to the photocurrent times the junction voltage. A resistor's
    heat is shared between its ends, and that of the series resistance among all nodes. "series" holds the
    contacts too, since the pictures hardly tell them apart.
    """
    flows = circuit.flows(at.bias, at.state)
    extracted, potential = flows.extracted[0], flows.potential[0]
    size, area = circuit.area.size, circuit.area
    heat = circuit.conductance * (circuit.incidence @ potential) ** 2
    under = np.concatenate([np.arange(size), np.flatnonzero(layout.metal[layout.cell])])
    counts = [layout.sheet_branches.axis.size, layout.metal.sum(), layout.metal_branches.axis.size]
    ends, kind = abs(circuit.incidence).T, np.repeat([0, 1, 2], counts)
    sheet, contact, metal = (np.bincount(under, ends @ (heat * (kind == k)) / 2) for k in range(3))
    outside = circuit.series * at.current**2 * area / area.sum() + circuit.vertical * area * extracted**2
    hidden = circuit.hidden_current(at.bias) * at.bias.voltage * area / area.sum()
    return {
        "diodes": area * (at.bias.light * circuit.light - extracted) * at.state[0, :size] + hidden,
        "shunts": circuit.shunt * potential[:size] ** 2,
        "sheet": sheet,
        "metal": metal,
        "series": contact + outside,
    }
