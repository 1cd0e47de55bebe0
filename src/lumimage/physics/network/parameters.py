"""The parameters of the fit, and the circuit that they describe."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from lumimage.physics.network.circuit import Circuit
from lumimage.physics.network.layout import CellLayout

_FEED_S = 1e6  # This conductance in S ties a node to the terminal, like an ideal source.
_OPEN = 0.99999  # A break's strength stays below 1, where the nodal matrix could be singular.
_MAX_MOVE = 2.0
"""A shunt may move by this many nodes in one iteration, since its derivative holds only nearby."""


class Global(IntEnum):
    """The index of each parameter that holds for the whole cell. Voltages are nearly linear in each."""

    SHEET = 0  # The sheet resistance, in Ω.
    CONTACT = 1  # The fingers' contact resistivity, in Ω cm² of the metal's own area.
    FINGER = 2  # The fingers' line resistance, in Ω/cm.
    BUSBAR = 3  # The busbars' line resistance, in Ω/cm.
    SERIES = 4  # The resistance between metal and terminal, in Ω cm².
    VERTICAL = 5  # The resistance between sheet and junction, in Ω cm².
    LEAK = 6  # A uniform shunt conductance, in S/cm².
    LOG_J = 7  # The logarithm of the recombination current in A/cm², at ``NetworkModel.pivot``.
    INVERSE_N = 8  # One over the ideality.
    LIGHT = 9  # The photocurrent over the short-circuit current.
    SHADE = 10  # The share of the metal's shadow in the picture that also falls on the cell.
    RIM = 11  # The metal takes the current at the centres of its nodes (0), or at its very rim (1).
    BLUR = 12  # The blur's variance in square pixels. The width of a pixel alone gives 1/12.
    BUSBAR_CONTACT = 13  # The busbars' contact resistivity, in Ω cm².
    HIDDEN = 14  # The area of dark diodes beside the picture, over that in it.
    SECOND_DIODE = 15  # The current of a uniform diode of ideality 2, in A/cm² at the pivot.


VALUE, LOWER, UPPER, PRIOR_MEAN, PRIOR_SIGMA = range(5)
"""The columns of a table of parameters: value, bounds, and the mean and sigma of a Gaussian prior."""


@dataclass(frozen=True)
class NetworkModel:
    """All that is fitted: the scalar parameters (global ones, one per break, three per shunt) and the fields."""

    layout: CellLayout
    pivot: float
    """A typical ``ln(S/C)``. The recombination current is stated there, so that it hardly correlates with 1/n."""
    global_table: np.ndarray
    """The table of the parameters in ``Global``, then of one like ``Global.SHADE`` for each dark spot."""
    cuts: tuple[np.ndarray, ...]
    """The indices of the metal's branches that each break severs."""
    breaks: np.ndarray
    """Each break's strength, from 0 (intact) to 1 (open). At 0.5, its resistance equals that of the way around it."""
    shunts: np.ndarray
    """One row for each shunt: its conductance in S, its grid row and its grid column."""
    fields: np.ndarray
    """One vector of logarithmic factors: on J0 at each sheet node, then on the conductance of each contact."""
    glow: float = 0.0
    """See ``Circuit.glow``. It is not fitted, but read from the short-circuit frames."""

    @property
    def parts(self) -> tuple[slice, slice]:
        sheet = int(self.layout.cell.sum())
        return slice(0, sheet), slice(sheet, self.fields.size)

    @property
    def first_shunt(self) -> int:
        return len(self.global_table) + self.breaks.size

    def value(self, name: Global) -> float:
        return float(self.global_table[name, VALUE])

    def parameters(self) -> np.ndarray:
        """Build the table of all scalar parameters, with the columns ``VALUE`` to ``PRIOR_SIGMA``."""
        rows: list[tuple[float, ...]] = [(share, 0, _OPEN, 0, 3) for share in self.breaks]
        for conductance, *place in self.shunts:
            rows.append((conductance, 0, np.inf, 0, 10 / self.value(Global.SHEET)))
            for at, size in zip(place, self.layout.grid.shape, strict=True):
                rows.append((at, max(at - _MAX_MOVE, 0), min(at + _MAX_MOVE, size - 1), at, _MAX_MOVE))
        return np.concatenate([self.global_table, np.reshape(rows, (-1, 5))])

    def with_values(self, values: np.ndarray) -> "NetworkModel":
        head, breaks, shunts = np.split(values, [len(self.global_table), self.first_shunt])
        table = np.column_stack([head, self.global_table[:, 1:]])
        return replace(self, global_table=table, breaks=breaks, shunts=shunts.reshape(-1, 3))

    def circuit(self) -> Circuit:
        layout, (j0, contact) = self.layout, (self.fields[part] for part in self.parts)
        area, values = layout.area[layout.cell], self.global_table[:, VALUE]
        length = layout.sheet_branches.length - values[Global.RIM] * layout.under_metal
        resistivity = np.where(
            layout.busbar[layout.metal], values[Global.BUSBAR_CONTACT], values[Global.CONTACT]
        )
        sheet = layout.sheet_branches.width / length / values[Global.SHEET]
        contacts = layout.area[layout.metal] * np.exp(contact) / resistivity
        shade = values[Global.SHADE] * layout.shade + np.tensordot(values[len(Global) :], layout.spots, 1)
        light = (layout.illumination * (1 - shade))[layout.cell]
        light *= self.value(Global.LIGHT) / np.average(light, weights=area)
        level = self.value(Global.LOG_J) - self.pivot * self.value(Global.INVERSE_N)
        return Circuit(
            layout.incidence,
            np.concatenate([sheet, contacts, 1 / self._metal_resistance()]),
            np.concatenate([np.zeros(area.size), _FEED_S * layout.fed[layout.metal]]),
            area,
            light,
            j0 + level,
            self.value(Global.LEAK) * area + self.point_shunts(),
            1 / self.value(Global.INVERSE_N),
            self.value(Global.VERTICAL),
            self.value(Global.SERIES) / area.sum(),
            self.value(Global.HIDDEN) * area.sum() * np.exp(level),
            self.value(Global.SECOND_DIODE) * np.exp(-self.pivot / 2),
            self.glow,
        )

    @property
    def hidden_share(self) -> float:
        """The area of the dark diodes beside the picture over that in it, if they have the median J0."""
        return self.value(Global.HIDDEN) / float(np.exp(np.median(self.fields[self.parts[0]])))

    def break_resistance(self) -> np.ndarray:
        """Convert each break's strength to its resistance in Ω."""
        return self.value(Global.SHEET) * self.layout.bypass_squares * self.breaks / (1 - self.breaks)

    def _metal_resistance(self) -> np.ndarray:
        layout, branches = self.layout, self.layout.metal_branches
        per_cm = np.where(branches.both(layout.busbar), self.value(Global.BUSBAR), self.value(Global.FINGER))
        resistance = per_cm * branches.length * layout.pixel_cm * layout.parallel_count
        # Between two nodes at the terminal's voltage any value will do, and a fixed one keeps the fit from chasing it.
        resistance[branches.both(layout.fed)] = 1.0
        for cut, ohms in zip(self.cuts, self.break_resistance(), strict=True):
            resistance[cut] += ohms * cut.size
        return resistance

    def point_shunts(self) -> np.ndarray:
        """Share each shunt's conductance among the four nodes around it, so that it can move smoothly."""
        cell, total = self.layout.cell, np.zeros(self.layout.cell.shape)
        for conductance, row, column in self.shunts:
            rows, columns = np.ogrid[: cell.shape[0], : cell.shape[1]]
            share = np.maximum(1 - abs(rows - row), 0) * np.maximum(1 - abs(columns - column), 0) * cell
            total += conductance * share / max(share.sum(), 1e-9)
        return total[cell]
