"""The equations of a cell with a shunt, shadows and short-circuit luminescence.

Three branches share the terminals: the lit pixels, a shunt, and diodes that get no light (under probe bars, or
behind a shadow mask). The lit pixels feed the other two, so they deliver a current even at open circuit:

    JL - J0 (S / C)^(1/n) = J + G V + d j_dark(Vext) = j        recombination follows the signal S
    N = S - S_sc j / Jsc = C exp(Vj / Vt)                       N is what the junction's voltage Vj explains
    Vj = Vext + Rs (j - G V)                                    for a shunt within the pixels

``J`` is the terminal current, ``G`` the shunt's conductance and ``d`` the unlit over the lit area. Some of the
short-circuit luminescence ``S_sc`` may come from grains that the contacts do not reach. That part stays constant,
and is no part of ``S`` above. In a pin junction, ``N`` follows ``junction_signal`` instead.
Currents are in any one unit, and extracted current is positive.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy

EDGE_SHARE_SIGMA = 3**-0.5
"""A shunt at the edge draws its current through each pixel's resistance, and one within the pixels does not. Frames
do not tell the two apart. The model takes the latter, and this is the rms error if any mix is as likely."""
_MOST_CONSTANT = 0.8
"""Where constant luminescence is a larger share of the signal, 1 % of the lamp moves the rest by over 1 mV."""


def junction_signal(signal: np.ndarray, held: np.ndarray, pin: Any, flooded: bool) -> tuple[np.ndarray, Any]:
    """Give ``N`` from the ``signal`` and from ``held`` = ``S_sc j / Jsc``, and by how much it falls as that rises.

    A pn junction has ``pin`` = 0. In a pin junction, the current is ``Vint - Vj`` times a conductance that follows
    ``S`` (Rau, Huhn and Pieters 2020), and ``pin`` is that drop at short circuit over Vt. See ``Cell.flooded`` too.
    """
    if not np.any(pin):
        return signal - held, 1.0
    with np.errstate(all="ignore"):
        drop = np.where(signal > 0, pin * held / signal, np.nan)
        if not flooded:
            return signal * np.exp(-drop), pin * np.exp(-drop)
        # Under injection, the rise solves rise exp(rise) = -drop.
        rise = scipy.special.wrightomega(np.log(np.maximum(-drop, 0)))
        ratio = np.exp(rise - np.maximum(drop, 0))
    return signal * ratio, pin * np.minimum(ratio, 1) / (1 + rise)


@dataclass(frozen=True)
class Terminals:
    """The conditions of each point, referred to one temperature.

    A warmer cell gives the same signal and current as one at that temperature does at ``voltage``, with every
    resistance divided by ``t_ratio``, which is the ratio of the two temperatures.
    """

    voltage: np.ndarray
    current: np.ndarray
    suns: np.ndarray
    jsc: np.ndarray
    """The short-circuit current at each point's light: 0 in the dark, and NaN where it is unknown."""
    t_ratio: np.ndarray
    thermal_voltage: float
    short: np.ndarray
    """Each point's short circuit is the one nearest to it in illumination. All are -1 if there is none."""
    scale: np.ndarray
    """Each point's illumination over that of its short circuit: 0 in the dark, or without one."""

    @property
    def has_short(self) -> bool:
        return bool(self.short.size and self.short.min() >= 0)

    def at_short(self, values: np.ndarray) -> np.ndarray:
        """Pick for each point the row of ``values`` that belongs to its short circuit, or zeros without one."""
        return values[self.short] if self.has_short else np.zeros_like(values)

    def take(self, points: np.ndarray) -> "Terminals":
        """Keep only these points. They must be in rising order, and include their own short circuits."""
        short = np.searchsorted(points, self.short[points]) if self.has_short else self.short[points]
        columns = {name: column[points] for name, column in vars(self).items() if np.ndim(column)}
        return replace(self, **{**columns, "short": short})


@dataclass(frozen=True)
class Cell:
    """The parameters that all pixels share. The defaults describe a cell with no shunt and no shadow."""

    ideality: float = 1.0
    shunt: float = 0.0
    """The conductance ``G``, in the unit of current per volt."""
    edge_share: float = 0.0
    """The share of the shunt that lies outside the pixels' series resistance."""
    unlit: float = 0.0
    """The area of the unlit diodes over that of the lit ones."""
    following: float = 1.0
    """The share of the short-circuit luminescence that follows the current. The rest stays constant."""
    pin: float = 0.0
    """In a pin junction, ``(Vint - Vj) / Vt`` at the brightest short circuit. It is 0 in a pn junction."""
    flooded: bool = False
    """Under injection, the contacts flood the pin junction with carriers, so its conductance follows ``N``, not ``S``.

    The published law was made for extraction. With an ideality above 1, it lets no current flow in the dark.
    """
    uncontacted: float = 0.0
    """The share of the signal at open circuit that stays constant. The voltage offset counts it as the cell's."""
    resistance: float = 0.0
    """The series resistance of all lit pixels in parallel, in volts per unit of current."""
    short_circuit_loss: float = 0.0
    """The current that recombines at short circuit is this times ``Jsc^(1/n)``."""
    dark_curve: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)), repr=False)
    """Terminal voltages, and the currents ``j_dark`` that the lit pixels would draw there with the light off."""

    def with_following(self, share: float) -> "Cell":
        """Take another share of the short-circuit luminescence to follow the current, and so to show a loss."""
        ratio = max(share, 0) / self.following if self.following > 0 else 1.0
        loss = self.short_circuit_loss * ratio ** (1 / self.ideality)
        return replace(self, following=share, short_circuit_loss=loss)

    def dark_current(self, terminals: Terminals) -> np.ndarray:
        return np.interp(terminals.voltage, *self.dark_curve)

    def junction_voltage(self, terminals: Terminals) -> np.ndarray:
        """The mean voltage behind the pixels' series resistance, which is where the shunt is taken to lie."""
        current = np.nan_to_num(terminals.current + self.unlit * self.dark_current(terminals))
        return terminals.voltage + self.resistance * current

    def _inner_shunt_current(self, terminals: Terminals) -> np.ndarray:
        return (1 - self.edge_share) * self.shunt * self.junction_voltage(terminals)

    def series_current(self, terminals: Terminals) -> np.ndarray:
        """The current through the lit pixels' resistance, of which some never reaches the meter."""
        at_edge = self.edge_share * self.shunt * self.junction_voltage(terminals)
        return terminals.current + at_edge + self.unlit * self.dark_current(terminals)

    def generated(self, terminals: Terminals) -> np.ndarray:
        """The photocurrent ``JL``, of which some recombines even at short circuit."""
        loss = self.short_circuit_loss * terminals.at_short(terminals.jsc) ** (1 / self.ideality)
        return terminals.jsc + terminals.scale * np.nan_to_num(loss)

    def photocurrent(self, terminals: Terminals) -> np.ndarray:
        """The photocurrent, less what a shunt within the pixels takes of it."""
        return self.generated(terminals) - self._inner_shunt_current(terminals)

    def recombination(self, terminals: Terminals) -> np.ndarray:
        """The current that the terminals show to recombine in the lit pixels' diodes."""
        return self.photocurrent(terminals) - self.series_current(terminals)

    def constant_share(self, terminals: Terminals) -> np.ndarray:
        """The multiple of the short-circuit image that each point holds from grains without contact."""
        # Such grains are at their own open circuit, where the signal rises as the light to the power of n.
        return (1 - self.following) * terminals.scale**self.ideality

    def short_circuit_share(self, terminals: Terminals, extracted: float = 1.0) -> np.ndarray:
        """The multiple of the short-circuit image that each point holds in all: ``N = S - share S_sc``.

        ``extracted`` = 0 gives what it would hold if no current reached the meter.
        """
        delivered = self.series_current(terminals) + self._inner_shunt_current(terminals)
        with np.errstate(all="ignore"):
            share = (delivered - (1 - extracted) * terminals.current) / terminals.at_short(delivered)
        # Where no current is logged, the whole photocurrent is taken as extracted.
        share = np.where(np.isfinite(share), share, extracted * terminals.scale)
        return self.constant_share(terminals) + self.following * share

    def pin_drop(self, terminals: Terminals) -> np.ndarray:
        """Give ``pin`` for the short circuit of each point, whose signal rises as the light."""
        if not self.pin:
            return np.zeros(terminals.suns.size)
        junction = self.junction_voltage(terminals) / terminals.thermal_voltage
        with np.errstate(all="ignore"):
            own = terminals.at_short(np.log(terminals.suns) - junction)
        return self.pin + own - own[terminals.at_short(terminals.suns).argmax()]

    def held(self, terminals: Terminals, signal: np.ndarray, extracted: float = 1.0) -> np.ndarray:
        """Give ``S_sc j / Jsc`` from a (point, ...) signal."""
        following = self.short_circuit_share(terminals, extracted) - self.constant_share(terminals)
        return (following * terminals.at_short(signal).T).T

    def junction(
        self, terminals: Terminals, signal: np.ndarray, extracted: float = 1.0
    ) -> tuple[np.ndarray, Any]:
        """Apply ``junction_signal`` to a (point, ...) signal."""
        pin = self.pin_drop(terminals).reshape(-1, *[1] * (signal.ndim - 1))
        held = self.held(terminals, signal, extracted)
        return junction_signal(self.contacted(terminals, signal), held, pin, self.flooded)

    def internal_resistance(self, terminals: Terminals, signal: np.ndarray) -> np.ndarray:
        """Give the rise of ``Vint - Vj`` with the current, at each point's mean ``signal``."""
        net, lever = self.junction(terminals, signal)
        with np.errstate(all="ignore"):
            per_current = self.following * terminals.at_short(signal / terminals.jsc)
            return np.nan_to_num(terminals.thermal_voltage * lever * per_current / net, posinf=0, neginf=0)

    def open_circuit_excess(self, terminals: Terminals, signal: np.ndarray) -> np.ndarray:
        """How far Vint lies above the terminal voltage at points that are at or near open circuit, in V."""
        with np.errstate(all="ignore"):
            ratio = self.contacted(terminals, signal) / self.junction(terminals, signal, extracted=0.0)[0]
            # No load pulls the grains without contact down, so they stay at a higher voltage than the others.
            unloaded = self.generated(terminals) / (self.recombination(terminals) + terminals.current)
            brighter = np.where((unloaded > 1) & (unloaded < np.inf), unloaded, 1) ** self.ideality
            internal = terminals.thermal_voltage * np.log(ratio * (1 + self.uncontacted * (brighter - 1)))
        load = self.series_current(terminals) - terminals.current
        return np.nan_to_num(internal, posinf=0, neginf=0) + np.nan_to_num(self.resistance * load)

    def net(self, terminals: Terminals, signal: np.ndarray) -> np.ndarray:
        """Take from a (point, ...) signal what it holds of the short-circuit image. In a pn junction that is ``N``."""
        return signal - (self.short_circuit_share(terminals) * terminals.at_short(signal).T).T

    def contacted(self, terminals: Terminals, signal: np.ndarray) -> np.ndarray:
        """Keep the part of a (point, ...) signal that recombination follows."""
        return signal - (self.constant_share(terminals) * terminals.at_short(signal).T).T

    def contacted_vint(self, terminals: Terminals, vint: np.ndarray) -> np.ndarray:
        """Do the same to each point's internal voltage. It is NaN where the constant part leaves too little."""
        constant, vt = self.constant_share(terminals), terminals.thermal_voltage
        with np.errstate(all="ignore"):
            held = np.where(constant > 0, constant * np.exp((terminals.at_short(vint) - vint) / vt), 0)
            return np.where(
                held < _MOST_CONSTANT, vint + vt * np.log((1 - held) / (1 - self.uncontacted)), np.nan
            )


@dataclass(frozen=True)
class Sample:
    """The same pixels at several points. ``rate`` and ``variance`` are (point, pixel), and finite."""

    terminals: Terminals
    rate: np.ndarray
    variance: np.ndarray
    light: np.ndarray
    """Each pixel's illumination over the mean."""
