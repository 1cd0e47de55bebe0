"""A module of 60 wafer cells under forward bias in the dark, two of them shunted."""

from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.camera import SimulatedCamera, texture
from lumimage.simulation.scene import Recording, Scene

ROWS, COLUMNS = 6, 10
SHUNTS_OHM_CM2 = {17: 250.0, 43: 500.0}
"""The shunt resistances are listed by cell number, counted from 1."""
_TEMPERATURE_K, _AREA_CM2, _RS_OHM_CM2 = 298.15, 243.0, 0.3
_CURRENTS_A = (0.75, 1.5, 3.0, 6.0, 9.0)
_EMISSION = 1.5e-6
_SMALLEST = (60, 100)


def _cell_labels(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's cell number (0 for none) and its shading, for a module that hangs slightly askew."""
    y, x = np.ogrid[-1 : 1 : shape[0] * 1j, -1 : 1 : shape[1] * 1j]  # type: ignore[misc]
    down, across = ((y + 0.02 * x) / 1.76 + 0.5) * ROWS, ((x - 0.007 * y) / 1.8 + 0.5) * COLUMNS
    gap = max(0.03, 0.7 * COLUMNS / shape[1], 0.7 * ROWS / shape[0])
    inside = (down > 0) & (down < ROWS) & (across > 0) & (across < COLUMNS)
    inside &= np.maximum(abs(down % 1 - 0.5), abs(across % 1 - 0.5)) < 0.5 - gap
    busbars = np.where(abs(down * 3 % 1 - 0.5) < 0.05, 0.6, 1.0)
    return np.where(inside, down.astype(int) * COLUMNS + across.astype(int) + 1, 0), busbars


def _cell_voltages(current: float, j0: np.ndarray, shunts: np.ndarray) -> np.ndarray:
    """Solves ``J = J0 exp(V/Vt) + V/Rsh`` through Wright's omega function."""
    from scipy.special import wrightomega

    vt = thermal_voltage(_TEMPERATURE_K)
    return vt * np.log(vt / (j0 * shunts) * wrightomega(np.log(j0 * shunts / vt) + current * shunts / vt))


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    if shape[0] < _SMALLEST[0] or shape[1] < _SMALLEST[1]:
        raise InputError(
            f"The module's cells need a picture of at least {_SMALLEST[1]}x{_SMALLEST[0]} pixels."
        )
    rng, (labels, shading) = np.random.default_rng(seed), _cell_labels(shape)
    j0 = 3e-13 * rng.lognormal(0, 0.12, ROWS * COLUMNS)
    shunts = np.array([SHUNTS_OHM_CM2.get(cell + 1, 2e4) for cell in range(j0.size)])
    shading = shading * (1 + 0.03 * texture(rng, shape, 1.5)) * (labels > 0)
    recording, voltages = Recording(folder, SimulatedCamera(shape, seed)), []
    recording.add_darks_and_flats(darks=2)
    for amperes in _CURRENTS_A:
        voltages.append(_cell_voltages(amperes / _AREA_CM2, j0, shunts))
        rate = _EMISSION * np.exp(voltages[-1] / thermal_voltage(_TEMPERATURE_K))[labels - 1] * shading
        terminal = round(float(np.sum(voltages[-1] + _RS_OHM_CM2 * amperes / _AREA_CM2)), 3)
        recording.add("signal", rate, voltage_V=terminal, current_A=amperes)
    sample = {"temperature_K": _TEMPERATURE_K, "area_cm2": _AREA_CM2, "cells_in_series": ROWS * COLUMNS}
    recording.finish(
        {"sample": sample}, {"cell": np.where(labels > 0, labels, np.nan), "cell_vint": voltages}
    )


SCENE = Scene(
    "module",
    "A simulated module of 60 silicon cells in the dark at five currents; cells 17 and 43 are shunted.",
    (240, 384),
    _write,
)
