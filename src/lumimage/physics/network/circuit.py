"""Kirchhoff's current law for a sheet over diodes, and its solution by Newton's method.

Nodes are those of the sheet, then those of the metal. Units are V, A, S and cm. A *state* is a (point, node)
array: the junction voltage under each node of the sheet, then the voltage of each node of the metal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_TOLERANCE_V = 2e-7
_FAR_V = 0.008
"""After a larger step, the diodes' slopes have changed enough to factorize again."""
_MOST_STEPS = 80


class NoSolution(ArithmeticError):
    """Newton's method did not converge."""


@dataclass(frozen=True)
class Drive:
    """The conditions of some operating points, as (point,) arrays."""

    voltage: np.ndarray
    """Of the metal where it is fed, in V."""
    light: np.ndarray
    """Mean photocurrent density in A/cm²."""
    thermal_voltage: np.ndarray
    log_warmth: np.ndarray
    """``ln w``, by which a frame's own temperature raises ``ni²``."""

    def __getitem__(self, points: Any) -> "Drive":
        return Drive(*(np.atleast_1d(values[points]) for values in vars(self).values()))

    def log_emission(self, junction: np.ndarray) -> np.ndarray:
        """``ln(N/C)`` for (point, node) junction voltages."""
        return junction / self.thermal_voltage[:, None] + self.log_warmth[:, None]


class Flows(NamedTuple):
    """(point, node) arrays."""

    recombination: np.ndarray
    """Of the first diode, in A/cm²."""
    extracted: np.ndarray
    """The photocurrent less all recombination, in A/cm²."""
    potential: np.ndarray
    """Of the sheet, then of the metal."""


@dataclass(frozen=True)
class Circuit:
    """``-laplace(V)/R_sheet = JL - J0 exp(Vj/(n Vt)) - G V - g (V - V_metal)``, in finite volumes.

    The junction lies behind a vertical resistance: ``Vj = V + vertical (JL - J0 exp(Vj/(n Vt)))``.

    Examples
    --------
    One node of 1 cm², fed directly, is a plain diode:

    >>> one, none = np.ones(1), np.zeros(1)
    >>> diode = Circuit(sparse.csr_array((0, 1)), np.zeros(0), 1e6 * one, one, one, np.log(1e-12 * one), none, 1.0)
    >>> drive = Drive(0.6 * one, 0.04 * one, 0.025 * one, none)
    >>> round(1e3 * float(diode.current(drive, solve(diode, drive))[0]), 2)
    13.51
    """

    incidence: sparse.csr_array
    """(link, node): +1 at one end of each resistor, and -1 at the other."""
    conductance: np.ndarray
    """Of each link."""
    feed: np.ndarray
    """Conductance from each node to the terminal."""
    area: np.ndarray
    light: np.ndarray
    """Factor on the mean photocurrent, for each node of the sheet."""
    log_j0: np.ndarray
    shunt: np.ndarray
    """Conductance from each node of the sheet to the back."""
    ideality: float
    vertical: float = 0.0
    """In Ω cm²."""
    series: float = 0.0
    """In Ω, between the terminal and the metal. It is not part of ``Drive.voltage``."""
    hidden_j0: float = 0.0
    """In A, of a dark diode at the metal's voltage that has no node, such as under a busbar beside the mask."""
    j02: float = 0.0
    """In A/cm², of a second diode of ideality 2 that is the same everywhere."""

    def second_diode(self, drive: Drive, state: np.ndarray) -> np.ndarray | float:
        return self.j02 and self.j02 * np.exp(drive.log_emission(state[:, : self.area.size]) / 2)

    def hidden_current(self, drive: Drive) -> np.ndarray:
        return self.hidden_j0 * np.exp(drive.log_emission(drive.voltage[:, None])[:, 0] / self.ideality)

    def flows(self, drive: Drive, state: np.ndarray) -> Flows:
        junction = state[:, : self.area.size]
        recombination = np.exp(self.log_j0 + drive.log_emission(junction) / self.ideality)
        extracted = drive.light[:, None] * self.light - recombination - self.second_diode(drive, state)
        potential = state.copy()
        potential[:, : self.area.size] -= self.vertical * extracted
        return Flows(recombination, extracted, potential)

    def balance(self, drive: Drive, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The current that leaves each node unaccounted for, and the cell's extracted current."""
        _, extracted, potential = self.flows(drive, state)
        supplied = self.area * extracted - self.shunt * potential[:, : self.area.size]
        leaving = (self._gather @ (self.conductance[:, None] * (self.incidence @ potential.T))).T
        leaving = leaving + self.feed * (potential - drive.voltage[:, None])
        leaving[:, : self.area.size] -= supplied
        return leaving, supplied.sum(axis=1) - self.hidden_current(drive)

    def current(self, drive: Drive, state: np.ndarray) -> np.ndarray:
        return self.balance(drive, state)[1]

    def slopes(self, drive: Drive, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each sheet node's small-signal conductance to the back, and its ``dV/dVj``."""
        slope = self.flows(drive, state).recombination / self.ideality + self.second_diode(drive, state) / 2
        slope /= drive.thermal_voltage[:, None]
        lever = 1 + self.vertical * slope
        return self.area * slope / lever + self.shunt, lever

    @cached_property
    def _gather(self) -> sparse.csr_array:
        return self.incidence.T.tocsr()

    @cached_property
    def resistors(self) -> sparse.csc_array:
        """The nodal matrix without the diodes and shunts."""
        joined = self._gather @ sparse.diags_array(self.conductance) @ self.incidence
        return (joined + sparse.diags_array(self.feed)).tocsc()


class Factor:
    """A symmetric positive definite matrix, factorized on first use.

    None may outlive its task: SciPy leaks a factorization that another thread frees, and cannot pickle it.
    """

    def __init__(self, matrix: Any, diagonal: np.ndarray) -> None:
        self.matrix, self.diagonal = matrix, np.pad(diagonal, (0, matrix.shape[0] - diagonal.size))

    @cached_property
    def _lu(self) -> Any:
        whole = (self.matrix + sparse.diags_array(self.diagonal)).tocsc()
        options = {"SymmetricMode": True}
        try:
            return splu(whole, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options=options)
        except RuntimeError as singular:
            raise NoSolution from singular

    def solve(self, source: np.ndarray) -> np.ndarray:
        # The matrix is its own transpose, which SuperLU solves faster.
        return self._lu.solve(source, "T")


def solve(
    circuit: Circuit, drive: Drive, start: np.ndarray | None = None, factors: Sequence[Factor] | None = None
) -> np.ndarray:
    """The state at which the currents balance at every node.

    Parameters
    ----------
    circuit, drive
        The network, and its operating points.
    start
        A state near the solution, which saves steps.
    factors
        For each point, the small-signal nodal matrix of a similar circuit, which may save factorizing.

    Raises
    ------
    NoSolution
        If Newton's method does not converge.
    """
    if start is None:
        start = np.repeat(drive.voltage[:, None], circuit.feed.size, axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.concatenate(
            [
                _newton(circuit, drive[i], state[None].copy(), factors[i] if factors else None)
                for i, state in enumerate(start)
            ]
        )


def _newton(circuit: Circuit, drive: Drive, state: np.ndarray, factor: Factor | None) -> np.ndarray:
    sheet, knee = slice(circuit.area.size), 2 * circuit.ideality * drive.thermal_voltage[0]
    last = np.inf
    for _ in range(_MOST_STEPS):
        to_back, lever = circuit.slopes(drive, state)
        factor = factor or Factor(circuit.resistors, to_back[0])
        step = -factor.solve(circuit.balance(drive, state)[0][0])
        step[sheet] /= lever[0]
        size = abs(step).max()
        if not np.isfinite(size):
            break
        # A diode's current grows exponentially, so long steps upwards are shortened.
        beyond = np.maximum(step[sheet] - knee, 0)
        step[sheet] += knee * np.log1p(beyond / knee) - beyond
        state += step
        if size < _TOLERANCE_V:
            return state
        if size > min(_FAR_V, 0.5 * last):
            factor = None
        last = size
    raise NoSolution
