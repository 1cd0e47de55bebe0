"""Kirchhoff's current law for a sheet over diodes, and its solution by Newton's method.

The sheet's nodes come first, then the metal's. Units are V, A, S and cm. A *state* is a (point, node)
array: the junction voltage under each node of the sheet, then the voltage of each node of the metal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_TOLERANCE_V = 2e-7  # This is 1e-5 of the thermal voltage, far below any camera's noise.
_REFACTOR_V = 0.008
"""A Newton step above this changes the diodes' conductance by a third, so the matrix is factorized again."""
_MAX_ITERATIONS = 80
_LAST_LOG_STEP = 1e-6  # After a Newton step this small, ``ln S`` is right to its square.


class ConvergenceError(ArithmeticError):
    """Newton's method did not converge."""


@dataclass(frozen=True)
class DCBias:
    """The bias, light and temperature of some operating points, as (point,) arrays."""

    voltage: np.ndarray
    """The voltage in V of the source that feeds the metal."""
    light: np.ndarray
    """Mean photocurrent density in A/cm²."""
    thermal_voltage: np.ndarray
    log_ni2_ratio: np.ndarray
    """The logarithm of the factor by which a frame's own temperature raises ``ni²``."""

    def __getitem__(self, points: Any) -> "DCBias":
        return DCBias(*(np.atleast_1d(values[points]) for values in vars(self).values()))

    def log_emission(self, junction: np.ndarray) -> np.ndarray:
        """Convert (point, node) junction voltages to ``ln(N/C)``: net signal over optical constant."""
        return junction / self.thermal_voltage[:, None] + self.log_ni2_ratio[:, None]


class Flows(NamedTuple):
    """The current densities and node voltages of a state, as (point, node) arrays."""

    recombination: np.ndarray
    """The current density in A/cm² that a unit rise of ``ln J0`` takes away at a fixed junction voltage."""
    extracted: np.ndarray
    """The photocurrent less all recombination, in A/cm²."""
    potential: np.ndarray
    """The voltage of each node of the sheet, then of the metal."""
    diodes: "Diodes"


class Diodes(NamedTuple):
    """The state of the diodes, as (point, node) arrays. Currents are in A/cm²."""

    log_signal: np.ndarray
    """This is ``ln(S/C)``, which recombination follows."""
    first: np.ndarray
    second: np.ndarray | float
    by_voltage: np.ndarray | float
    """The derivative of ``ln S`` by ``ln N``."""
    by_j0: np.ndarray | float
    """The derivative of ``ln S`` by ``ln J0``, at a fixed ``N``."""
    slope: np.ndarray
    """The derivative of both currents by ``ln S``."""


@dataclass(frozen=True)
class Circuit:
    """``-laplace(V)/R_sheet = j - G V - g (V - V_metal)`` with ``j = JL - J0 (S/C)^(1/n)``, in finite volumes.

    The junction lies behind a vertical resistance, ``Vj = V + vertical j``. Its signal holds the carriers that
    drive the current out: ``S/C = exp(Vj/Vt) + glow j``.

    Examples
    --------
    One node of 1 cm², fed directly, is a plain diode:

    >>> one, none = np.ones(1), np.zeros(1)
    >>> diode = Circuit(sparse.csr_array((0, 1)), np.zeros(0), 1e6 * one, one, one, np.log(1e-12 * one), none, 1.0)
    >>> bias = DCBias(0.6 * one, 0.04 * one, 0.025 * one, none)
    >>> round(1e3 * float(diode.current(bias, solve(diode, bias))[0]), 2)
    13.51
    """

    incidence: sparse.csr_array
    """The (branch, node) incidence matrix: +1 at one end of each resistor, and -1 at the other."""
    conductance: np.ndarray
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
    """The resistance in Ω cm² between the sheet and the junction."""
    series: float = 0.0
    """The resistance in Ω between terminal and metal. ``DCBias.voltage`` is the voltage behind it."""
    hidden_j0: float = 0.0
    """The saturation current in A of a dark diode that has no node, as under a busbar beside the mask."""
    j02: float = 0.0
    """The saturation current density in A/cm² of a uniform second diode of ideality 2."""
    glow: float = 0.0
    """The signal ``S/C`` per A/cm² of extracted current. It is ``1/JB`` of the pn model."""

    def diodes(
        self, log_net: np.ndarray | float, light: np.ndarray, log_j0: np.ndarray | None = None
    ) -> Diodes:
        """Find the signal at which each diode balances, given ``ln(N/C)`` and its photocurrent."""
        log_j0, n = self.log_j0 if log_j0 is None else log_j0, self.ideality

        def currents(log_signal: np.ndarray) -> tuple[np.ndarray, Any, np.ndarray]:
            first, second = np.exp(log_j0 + log_signal / n), self.j02 and self.j02 * np.exp(log_signal / 2)
            return first, second, first / n + second / 2

        if not self.glow:
            first, second, slope = currents(log_signal := np.asarray(log_net))
            return Diodes(log_signal, first, second, 1.0, 0.0, slope)
        # S + glow Jrec = N + glow JL. Its logarithm is convex and nearly straight, so Newton needs few steps.
        net = np.exp(log_net)
        log_signal = target = np.log(np.maximum(net + self.glow * light, 1e-300))
        size = np.inf
        while True:
            signal, (first, second, slope) = np.exp(log_signal), currents(log_signal)
            rise = signal + self.glow * slope
            if not size > _LAST_LOG_STEP:
                return Diodes(log_signal, first, second, net / rise, -self.glow * first / rise, slope)
            total = signal + self.glow * (first + second)
            step = (np.log(total) - target) * total / rise
            log_signal, size = log_signal - step, abs(step).max()

    def hidden_current(self, bias: DCBias) -> np.ndarray:
        # Only the pull of the current on the signal needs their density, for which the mean J0 stands.
        diodes = self.diodes(bias.log_emission(bias.voltage[:, None]), np.zeros(1), self.log_j0.mean())
        return self.hidden_j0 * np.exp(diodes.log_signal[:, 0] / self.ideality)

    def flows(self, bias: DCBias, state: np.ndarray) -> Flows:
        light = bias.light[:, None] * self.light
        diodes = self.diodes(bias.log_emission(state[:, : self.area.size]), light)
        extracted = light - diodes.first - diodes.second
        potential = state.copy()
        potential[:, : self.area.size] -= self.vertical * extracted
        return Flows(diodes.first + diodes.slope * diodes.by_j0, extracted, potential, diodes)

    def kcl_residual(self, bias: DCBias, flows: Flows) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual of Kirchhoff's current law at each node, and the cell's current, in A."""
        extracted, potential = flows.extracted, flows.potential
        supplied = self.area * extracted - self.shunt * potential[:, : self.area.size]
        leaving = (self._incidence_t @ (self.conductance[:, None] * (self.incidence @ potential.T))).T
        leaving = leaving + self.feed * (potential - bias.voltage[:, None])
        leaving[:, : self.area.size] -= supplied
        return leaving, supplied.sum(axis=1) - self.hidden_current(bias)

    def current(self, bias: DCBias, state: np.ndarray) -> np.ndarray:
        return self.kcl_residual(bias, self.flows(bias, state))[1]

    def small_signal(self, bias: DCBias, flows: Flows) -> tuple[np.ndarray, np.ndarray]:
        """Return each sheet node's small-signal conductance to the back contact, and its ``dV/dVj``."""
        slope = flows.diodes.slope * flows.diodes.by_voltage / bias.thermal_voltage[:, None]
        dv_dvj = 1 + self.vertical * slope
        return self.area * slope / dv_dvj + self.shunt, dv_dvj

    @cached_property
    def _incidence_t(self) -> sparse.csr_array:
        return self.incidence.T.tocsr()

    @cached_property
    def nodal_matrix(self) -> sparse.csc_array:
        """The nodal conductance matrix of the resistors alone, without diodes and shunts."""
        joined = self._incidence_t @ sparse.diags_array(self.conductance) @ self.incidence
        return (joined + sparse.diags_array(self.feed)).tocsc()


class SparseLU:
    """The sparse LU factorization of ``matrix + diag(diagonal)``, made on first use.

    None may outlive its task: SciPy leaks a factorization that another thread frees, and cannot pickle it.
    """

    def __init__(self, matrix: Any, diagonal: np.ndarray) -> None:
        self.matrix, self.diagonal = matrix, np.pad(diagonal, (0, matrix.shape[0] - diagonal.size))

    @cached_property
    def _lu(self) -> Any:
        matrix = (self.matrix + sparse.diags_array(self.diagonal)).tocsc()
        options = {"SymmetricMode": True}
        try:
            return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1, options=options)
        except RuntimeError as singular:
            raise ConvergenceError from singular

    def solve(self, source: np.ndarray) -> np.ndarray:
        # The matrix is its own transpose, which SuperLU solves faster.
        return self._lu.solve(source, "T")


def solve(
    circuit: Circuit, bias: DCBias, start: np.ndarray | None = None, factors: Sequence[SparseLU] | None = None
) -> np.ndarray:
    """Find the DC operating point: the state at which the currents balance at every node.

    Parameters
    ----------
    circuit, bias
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
        start = np.repeat(bias.voltage[:, None], circuit.feed.size, axis=1)
    with np.errstate(over="ignore", invalid="ignore"):
        guesses = enumerate(factors or [None] * len(start))
        return np.concatenate([_newton(circuit, bias[i], start[[i]], factor) for i, factor in guesses])


def _newton(circuit: Circuit, bias: DCBias, state: np.ndarray, factor: SparseLU | None) -> np.ndarray:
    sheet, knee = slice(circuit.area.size), 2 * circuit.ideality * bias.thermal_voltage[0]
    last = np.inf
    for _ in range(_MAX_ITERATIONS):
        flows = circuit.flows(bias, state)
        g_back, dv_dvj = circuit.small_signal(bias, flows)
        factor = factor or SparseLU(circuit.nodal_matrix, g_back[0])
        step = -factor.solve(circuit.kcl_residual(bias, flows)[0][0])
        step[sheet] /= dv_dvj[0]
        size = abs(step).max()
        if not np.isfinite(size):
            break
        # A diode's current grows exponentially, so long steps upwards are shortened.
        beyond = np.maximum(step[sheet] - knee, 0)
        step[sheet] += knee * np.log1p(beyond / knee) - beyond
        state += step
        if size < _TOLERANCE_V:
            return state
        if size > min(_REFACTOR_V, 0.5 * last):
            factor = None
        last = size
    raise ConvergenceError
