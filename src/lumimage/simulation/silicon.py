"""A silicon cell of independent diodes, with a broken finger and a cluster of defects."""

from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.camera import SimulatedCamera, spot, texture
from lumimage.simulation.scene import Recording, Scene

TEMPERATURE_K = 298.15
VT = thermal_voltage(TEMPERATURE_K)
JSC_A_CM2 = 0.039
PIXEL_UM = 300.0
FINGER_PITCH_PX = 6
BUSBARS = (0.25, 0.75)
_MARGIN_PX = 6
_EMISSION = 1.5e-6
"""Counts per second from a junction at 0 V."""
_SHORT_CIRCUIT_RATE = 2500.0
"""Carriers that diffuse too slowly to be collected give these counts per second at one sun."""
_SERIES = {
    1.0: (0.0, 0.58, 0.60, 0.62, 0.64, None),
    0.5: (0.0, 0.58, 0.60, 0.62, None),
    0.1: (None,),
    0.0: (0.58, 0.60, 0.62, 0.66),
}
"""Terminal voltages at each light level; None is open circuit."""


class Cell(Protocol):
    def solve(self, vext: float, suns: float) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's junction voltage, and its extracted current in A/cm²."""


def diode_current(
    voltage: np.ndarray | float, suns: float, rs: np.ndarray | float, j0: np.ndarray
) -> np.ndarray:
    """Solve ``J = JL - J0 exp((V + J Rs)/Vt)`` in A/cm², through Wright's omega function."""
    from scipy.special import wrightomega

    light = JSC_A_CM2 * suns
    return light - VT / rs * wrightomega(np.log(j0 * rs / VT) + (voltage + rs * light) / VT)


@dataclass(frozen=True)
class IndependentDiodes:
    rs: np.ndarray
    j0: np.ndarray

    def solve(self, vext: float, suns: float) -> tuple[np.ndarray, np.ndarray]:
        current = diode_current(vext, suns, self.rs, self.j0)
        return vext + current * self.rs, current


def open_circuit_voltage(cell: Cell, suns: float) -> float:
    from scipy.optimize import brentq

    return round(brentq(lambda vext: cell.solve(vext, suns)[1].mean(), 0.5, 0.75, xtol=1e-6), 5)


def saturation_current(shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
    """Return a map of J0 in A/cm², with a gentle grain and a cluster of defects at the lower right."""
    places = rng.normal((0.7, 0.58), 0.035, (9, 2))
    cluster = np.max([spot(shape, y, x, 0.022) for y, x in places], axis=0)
    return 1.8e-13 * np.exp(0.06 * texture(rng, shape, shape[1] / 25)) * (1 + 4 * cluster)


def broken_finger_row(shape: tuple[int, int]) -> int:
    return int(0.3 * shape[0]) // FINGER_PITCH_PX * FINGER_PITCH_PX + FINGER_PITCH_PX // 2


def _resistance(shape: tuple[int, int]) -> np.ndarray:
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    x = (columns + 0.5) / shape[1]
    to_busbar = np.min([abs(x - place) for place in BUSBARS], axis=0) / 0.25
    cut_off = np.clip((0.22 - x) / 0.04, 0, 1) * np.exp(-(((rows - broken_finger_row(shape)) / 4.5) ** 2))
    return 0.45 + 0.25 * to_busbar * (2 - to_busbar) + 1.5 * cut_off


def photograph(folder: Path, cell: Cell, truth: dict[str, np.ndarray], seed: int) -> None:
    """Writes the series of frames, with a dark margin around the cell."""
    rows, columns = truth["j0"].shape
    shading = np.ones((rows, columns))
    shading[FINGER_PITCH_PX // 2 :: FINGER_PITCH_PX] = 0.85
    shading[:, [int(place * columns) for place in BUSBARS]] = 0.4
    recording = Recording(folder, SimulatedCamera((rows + 2 * _MARGIN_PX, columns + 2 * _MARGIN_PX), seed))
    recording.add_darks_and_flats(darks=2)
    for suns, voltages in _SERIES.items():
        for stated in voltages:
            vext = open_circuit_voltage(cell, suns) if stated is None else stated
            junction, current = cell.solve(vext, suns)
            rate = shading * (_EMISSION * np.exp(junction / VT) + _SHORT_CIRCUIT_RATE * suns)
            logged = round(1e3 * float(current.mean()), 4)
            recording.add(
                "signal", np.pad(rate, _MARGIN_PX), voltage_V=vext, current_mA_cm2=logged, suns=suns
            )
    settings = {"sample": {"temperature_K": TEMPERATURE_K, "pixel_size_um": PIXEL_UM}}
    recording.finish(
        settings, {name: np.pad(values, _MARGIN_PX, constant_values=np.nan) for name, values in truth.items()}
    )


def cell_shape(picture: tuple[int, int]) -> tuple[int, int]:
    return picture[0] - 2 * _MARGIN_PX, picture[1] - 2 * _MARGIN_PX


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    inner = cell_shape(shape)
    cell = IndependentDiodes(_resistance(inner), saturation_current(inner, np.random.default_rng(seed)))
    photograph(folder, cell, {"rs_local": cell.rs, "j0": cell.j0}, seed)


SCENE = Scene(
    "silicon_cell",
    "A simulated silicon cell at four light levels, with a broken finger (upper left) and a cluster of defects.",
    (168, 168),
    _write,
)
