"""A silicon cell whose pixels are joined by an emitter and fingers: a resistor network.

Current flows sideways here, as in a real cell, so it shows how far the independent-diode maps are off.
"""

from pathlib import Path
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.simulation import silicon
from lumimage.simulation.scene import Scene

EMITTER_OHM = 100.0
FINGER_OHM_CM = 1.0
VERTICAL_OHM_CM2 = 0.25
_PIXEL_CM = silicon.PIXEL_UM * 1e-4
_BUSBAR_SIEMENS = 1e3
_MOST_PIXELS = 512 * 512


class EmitterNetwork:
    """Each pixel is a diode behind a vertical resistance, under one node of the emitter."""

    def __init__(self, j0: np.ndarray) -> None:
        self.j0 = j0
        self.conductance = _conductance(j0.shape) / _PIXEL_CM**2
        self.emitter = np.zeros(j0.size)
        """The emitter's voltage above the terminal's is kept as the start of the next solution."""

    def resistance(self) -> np.ndarray:
        """The true local resistance in Ω cm²: each pixel's voltage drop when all carry the same current."""
        from scipy.sparse.linalg import spsolve

        return VERTICAL_OHM_CM2 + spsolve(self.conductance, np.ones(self.j0.size)).reshape(self.j0.shape)

    def solve(self, vext: float, suns: float) -> tuple[np.ndarray, np.ndarray]:
        """Solve Kirchhoff's current law by Newton's method. Return junction voltages and current densities."""
        from scipy.sparse import diags
        from scipy.sparse.linalg import spsolve

        for _ in range(50):
            current = silicon.diode_current(vext + self.emitter, suns, VERTICAL_OHM_CM2, self.j0.ravel())
            imbalance = current - self.conductance @ self.emitter
            if abs(imbalance).max() < 1e-8:
                break
            recombining = silicon.JSC_A_CM2 * suns - current
            slope = recombining / (silicon.VT + recombining * VERTICAL_OHM_CM2)
            self.emitter += spsolve(self.conductance + diags(slope), imbalance, permc_spec="MMD_AT_PLUS_A")
        junction = vext + self.emitter + current * VERTICAL_OHM_CM2
        return junction.reshape(self.j0.shape), current.reshape(self.j0.shape)


def _conductance(shape: tuple[int, int]) -> Any:
    """Build the nodal matrix in siemens, with the busbars at 0 V."""
    from scipy import sparse

    rows, columns = shape
    on_finger = np.arange(rows) % silicon.FINGER_PITCH_PX == min(silicon.FINGER_PITCH_PX // 2, rows - 1)
    along = np.outer(1 / EMITTER_OHM + on_finger / (FINGER_OHM_CM * _PIXEL_CM), np.ones(columns - 1))
    along[silicon.broken_finger_row(shape), int(0.22 * columns)] = 1 / EMITTER_OHM
    busbars = np.zeros(shape)
    busbars[:, [int(place * columns) for place in silicon.BUSBARS]] = _BUSBAR_SIEMENS

    def differences(size: int) -> Any:
        return sparse.diags([-1.0, 1.0], [0, 1], shape=(size - 1, size))

    right = sparse.kron(sparse.eye(rows), differences(columns))
    down = sparse.kron(differences(rows), sparse.eye(columns))
    joined = right.T @ sparse.diags(along.ravel()) @ right + down.T @ down / EMITTER_OHM
    return (joined + sparse.diags(busbars.ravel())).tocsc()


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    if shape[0] * shape[1] > _MOST_PIXELS:
        raise InputError(
            f"The resistor network takes too long at {shape[1]}x{shape[0]}: use 512x512 or less."
        )
    network = EmitterNetwork(
        silicon.saturation_current(silicon.cell_shape(shape), np.random.default_rng(seed))
    )
    silicon.photograph(folder, network, {"rs_local": network.resistance(), "j0": network.j0}, seed)


SCENE = Scene(
    "silicon_network",
    "A simulated silicon cell with a laterally connected emitter, a broken finger and a cluster of defects.",
    (108, 108),
    _write,
)
