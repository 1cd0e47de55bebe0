"""The unknowns of the fit, their first guess, and the circuit that they describe."""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from lumimage.physics.network._masks import grown, rim
from lumimage.physics.network.breaks import suspected_breaks
from lumimage.physics.network.circuit import Circuit
from lumimage.physics.network.layout import Layout
from lumimage.physics.network.observations import Observations

_FEED_S = 1e6
_OPEN = 0.99999
_STRIDE = 2.0
"""How many nodes a shunt may move in one step."""


class Whole(IntEnum):
    """The unknowns that hold for the whole cell. Voltages are nearly linear in each."""

    SHEET = 0  # Ω
    CONTACT = 1  # Ω cm², of the metal's own area
    FINGER = 2  # Ω/cm
    BUSBAR = 3  # Ω/cm
    SERIES = 4  # Ω cm²
    VERTICAL = 5  # Ω cm²
    LEAK = 6  # S/cm², spread evenly
    LEVEL = 7  # ln of the recombination current in A/cm² at the pivot
    SLOPE = 8  # 1/n
    LIGHT = 9  # photocurrent over short-circuit current
    SHADE = 10  # how much of the metal's shadow in the picture also falls on the cell
    RIM = 11  # 0 if the metal takes the current at the centres of its nodes, 1 if at its very rim
    BLUR = 12  # variance in square pixels; 1/12 from the width of a pixel alone
    BUSBAR_CONTACT = 13  # as CONTACT, which holds for the fingers
    HIDDEN = 14  # area of dark diodes beside the picture, over that in it
    SECOND = 15  # A/cm² at the pivot, of an even diode of ideality 2


VALUE, LOWER, UPPER, CENTRE, WIDTH = range(5)
"""Columns of a table of unknowns. The prior of each is a Gaussian of that centre and width."""


@dataclass(frozen=True)
class Model:
    """Single unknowns are those in ``whole``, then one per break, then three per shunt. Fields have one per node."""

    layout: Layout
    pivot: float
    """A typical ``ln(N/C)``. Stated there, the recombination current does not hang on the ideality."""
    whole: np.ndarray
    """A table of unknowns: those of ``Whole``, then one like ``Whole.SHADE`` for each dark spot."""
    cuts: tuple[np.ndarray, ...]
    """The links of the metal that each break severs."""
    breaks: np.ndarray
    """From 0 for whole metal to 1 for none; at one half, its resistance equals that of the way around it."""
    shunts: np.ndarray
    """Rows of conductance in S, grid row and grid column."""
    fields: np.ndarray
    """End to end, the logarithms of local factors: on J0, and on the contacts' conductance."""

    @property
    def parts(self) -> tuple[slice, slice]:
        sheet = int(self.layout.cell.sum())
        return slice(0, sheet), slice(sheet, self.fields.size)

    @property
    def first_shunt(self) -> int:
        return len(self.whole) + self.breaks.size

    def value(self, name: Whole) -> float:
        return float(self.whole[name, VALUE])

    def unknowns(self) -> np.ndarray:
        """The table of all single unknowns."""
        rows: list[tuple[float, ...]] = [(share, 0, _OPEN, 0, 3) for share in self.breaks]
        for conductance, *place in self.shunts:
            rows.append((conductance, 0, np.inf, 0, 10 / self.value(Whole.SHEET)))
            for at, size in zip(place, self.layout.grid.shape, strict=True):
                rows.append((at, max(at - _STRIDE, 0), min(at + _STRIDE, size - 1), at, _STRIDE))
        return np.concatenate([self.whole, np.reshape(rows, (-1, 5))])

    def with_values(self, values: np.ndarray, fields: np.ndarray | None = None) -> "Model":
        whole = np.column_stack([values[: len(self.whole)], self.whole[:, 1:]])
        breaks, shunts = values[len(self.whole) : self.first_shunt], values[self.first_shunt :].reshape(-1, 3)
        return replace(
            self, whole=whole, breaks=breaks, shunts=shunts, fields=self.fields if fields is None else fields
        )

    def circuit(self) -> Circuit:
        layout, (j0, contact) = self.layout, (self.fields[part] for part in self.parts)
        area, links, on_busbar = layout.area[layout.cell], layout.sheet_links, layout.busbar[layout.metal]
        conductance = [
            links.width
            / (links.length - self.value(Whole.RIM) * layout.under_metal)
            / self.value(Whole.SHEET),
            layout.area[layout.metal]
            * np.exp(contact)
            / np.where(on_busbar, *self.whole[[Whole.BUSBAR_CONTACT, Whole.CONTACT], VALUE]),
            1 / self._metal_resistance(),
        ]
        shade = self.value(Whole.SHADE) * layout.shade + np.tensordot(
            self.whole[len(Whole) :, VALUE], layout.spots, 1
        )
        light = (layout.illumination * (1 - shade))[layout.cell]
        light *= self.value(Whole.LIGHT) / np.average(light, weights=area)
        level = self.value(Whole.LEVEL) - self.pivot * self.value(Whole.SLOPE)
        return Circuit(
            layout.incidence,
            np.concatenate(conductance),
            np.concatenate([np.zeros(area.size), _FEED_S * layout.fed[layout.metal]]),
            area,
            light,
            j0 + level,
            self.value(Whole.LEAK) * area + self.point_shunts(),
            1 / self.value(Whole.SLOPE),
            self.value(Whole.VERTICAL),
            self.value(Whole.SERIES) / area.sum(),
            self.value(Whole.HIDDEN) * area.sum() * np.exp(level),
            self.value(Whole.SECOND) * np.exp(-self.pivot / 2),
        )

    @property
    def hidden_share(self) -> float:
        """The area of the dark diodes beside the picture over that in it, if they have the median J0."""
        return self.value(Whole.HIDDEN) / float(np.exp(np.median(self.fields[self.parts[0]])))

    def break_resistance(self) -> np.ndarray:
        """In Ω."""
        return self.value(Whole.SHEET) * self.layout.bypass * self.breaks / (1 - self.breaks)

    def _metal_resistance(self) -> np.ndarray:
        layout, links = self.layout, self.layout.metal_links
        per_cm = np.where(links.both(layout.busbar), self.value(Whole.BUSBAR), self.value(Whole.FINGER))
        resistance = per_cm * links.length * layout.pixel_cm * layout.strands
        # Between two nodes at the terminal's voltage any value will do, and a fixed one keeps the fit from chasing it.
        resistance[links.both(layout.fed)] = 1.0
        for cut, ohms in zip(self.cuts, self.break_resistance(), strict=True):
            resistance[cut] += ohms * cut.size
        return resistance

    def point_shunts(self) -> np.ndarray:
        """Each is shared between the four nodes around it, so that it can move smoothly."""
        cell, total = self.layout.cell, np.zeros(self.layout.cell.shape)
        for conductance, row, column in self.shunts:
            near = [
                np.maximum(1 - abs(np.arange(n) - at), 0)
                for at, n in zip((row, column), cell.shape, strict=True)
            ]
            share = np.outer(*near) * cell
            total += conductance * share / max(share.sum(), 1e-9)
        return total[cell]


def first_guess(layout: Layout, observed: Observations, swing_density: float) -> Model:
    """From the mean of each frame, and from the curvature of the swing between the metal.

    ``swing_density`` is the difference in A/cm² between the two frames of ``layout.swing``.
    """
    area, vt = layout.area.sum(), float(observed.drive.thermal_voltage.mean())
    pivot, level, slope, lumped = _lumped_diode(observed, area)
    sheet = _sheet_resistance(layout, vt, swing_density)
    contact = sheet * np.median(layout.area[layout.metal]) * _contact_squares(layout)
    # At this line resistance, the metal alone would make up the whole series resistance.
    line = 3 * lumped * layout.line_cm / area**2
    fed_at_rim = grown(rim(layout.cell))[layout.fed].mean() > 0.5
    rows = {
        Whole.SHEET: (sheet, sheet / 100, sheet * 100, sheet, 10 * sheet),
        Whole.CONTACT: (0.3 * contact, 0.01 * contact, np.inf, 0, 30 * contact),
        Whole.BUSBAR_CONTACT: (0.1 * contact, 0.003 * contact, np.inf, 0, 30 * contact),
        Whole.FINGER: (0.1 * line, 1e-4 * line, np.inf, 0, 100 * line),
        Whole.BUSBAR: (1e-3 * line, 1e-6 * line, np.inf, 0, line),
        Whole.SERIES: (0.2 * lumped, 0, np.inf, 0, 3 * lumped),
        Whole.VERTICAL: (0, 0, np.inf, 0, 0.1 * lumped),
        Whole.HIDDEN: (0, 0, 0.5 if fed_at_rim else 0, 0, 0.2),
        Whole.SECOND: (0, 0, np.inf, 0, 0.3 * np.exp(level)),
        Whole.LEAK: (0, 0, np.inf, 0, 0.01),
        Whole.LEVEL: (level, level - 10, level + 10, level, 3),
        Whole.SLOPE: (slope, 0.2, 2, slope, 1),
        Whole.LIGHT: (1, 0.5, 2, 1, 0.1),
        Whole.SHADE: (1, 0, 1, 1, 0.3),
        Whole.RIM: (0.3, 0, 1, 0.5, 1),
        # Where the pattern is smooth, more blur and a vertical resistance cancel, and would flatten every patch.
        Whole.BLUR: (1 / 12, 0, np.inf, 1 / 12, 0.02 * np.median(layout.grid.pixels)),
    }
    cuts = tuple(suspected_breaks(layout))
    fields = np.zeros(layout.cell.sum() + layout.metal.sum())
    table = np.array([rows[name] for name in Whole] + [(0.5, 0, 1, 0.5, 1)] * len(layout.spots), float)
    return Model(layout, pivot, table, cuts, np.full(len(cuts), 0.02), np.zeros((0, 3)), fields)


def _contact_squares(layout: Layout) -> float:
    """The squares of sheet between a node of the metal and its nearest neighbour."""
    links = layout.sheet_links
    leaving = layout.metal.flat[links.first] != layout.metal.flat[links.second]
    return float(np.median((links.length / links.width)[leaving]))


def _lumped_diode(observed: Observations, area: float) -> tuple[float, float, float, float]:
    """The pivot, the recombination there, 1/n, and the series resistance in Ω cm² of the cell as one diode."""
    known = np.isfinite(observed.variance)
    seen = known.sum(axis=1) > 0
    common = known[seen].all(axis=0) if known[seen].all(axis=0).any() else known.any(axis=0)
    brightness, drive = observed.log_signal[seen][:, common].mean(axis=1), observed.drive[seen]
    density = observed.current[seen] / area
    terms = np.column_stack([np.ones(density.size), density / drive.thermal_voltage])
    outside = drive.log_emission(drive.voltage[:, None])[:, 0]
    (constant, lumped), *_ = np.linalg.lstsq(terms, brightness - outside)
    emission, lost = brightness - constant, np.maximum(drive.light - density, 1e-9)
    pivot = float(np.average(emission, weights=lost))
    slope = float(np.clip(np.polyfit(emission - pivot, np.log(lost), 1, w=np.sqrt(lost))[0], 0.3, 1.3))
    level = float(np.average(np.log(lost) - slope * (emission - pivot), weights=lost))
    return pivot, level, slope, max(float(lumped), 0.05)


def _sheet_resistance(layout: Layout, vt: float, swing_density: float) -> float:
    """By Gauss's theorem: the current that flows into the bare sheet is what its diodes draw."""
    links, bare = (
        layout.sheet_links,
        layout.cell & ~grown(layout.metal & (layout.shade > 0.5)) & ~layout.metal,
    )
    bare = bare if bare.sum() > 0.05 * layout.cell.sum() else layout.cell & ~layout.metal
    inwards = bare.flat[links.second].astype(float) - bare.flat[links.first]
    fall = layout.swing.flat[links.first] - layout.swing.flat[links.second]
    flux = vt * np.sum(inwards * fall * links.width / links.length)
    return float(np.clip(flux / (swing_density * layout.area[bare].sum()), 0.05, 1e5))
