"""A silicon cell with opaque metal and three kinds of defect, whose costs are known."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.simulation._layers import TEMPERATURE_K, Layers, photograph, resampled
from lumimage.simulation.camera import SimulatedCamera, spot, texture
from lumimage.simulation.scene import Recording, Scene

_NODES, _SIDE_CM = 128, 1.6
_FINGERS, _BUSBAR = slice(8, None, 16), slice(28, 34)
_SHUNT_OHM = 900.0
DEFECTS = {"shunt": (96, 86), "recombination": (66, 104), "resistance": (40, 50)}
"""The row and column of each defect. Their order gives the numbers that stand for their kinds in ``truth.npz``."""


def silicon_cell(seed: int, defects: Collection[str] = DEFECTS) -> Layers:
    shape = (_NODES, _NODES)
    metal, shunts, terminal = np.zeros(shape), np.zeros(shape), np.zeros(shape, bool)
    metal[_FINGERS], metal[:, _BUSBAR], terminal[:, _BUSBAR] = 130.0, 130.0, True
    j0 = 2.5e-13 * np.exp(0.08 * texture(np.random.default_rng(seed), shape, 10))
    light, contact = np.where(metal > 0, 0.0, 1.0), np.full(shape, 200.0)
    cell = Layers(_SIDE_CM / _NODES, 90.0, 1.0, 0.041, j0, shunts, metal, contact, terminal, light, 0.15)
    shunts[DEFECTS["shunt"]] = ("shunt" in defects) / _SHUNT_OHM
    metal[DEFECTS["resistance"]] *= "resistance" not in defects
    y, x = np.divide(DEFECTS["recombination"], _NODES)
    patch = 11 * spot(shape, y, x, 0.03) * ("recombination" in defects)
    return replace(cell, j0=j0 * (1 + patch))


def record(
    folder: Path, cell: Layers, shape: tuple[int, int], seed: int, **series: Any
) -> tuple[Recording, int, dict[str, Any]]:
    """Photographs the cell with square pixels. Returns the recording, the margin, and the sample's settings."""
    margin = max(2, min(shape) // 18)
    recording = Recording(folder, SimulatedCamera(shape, seed), "zlib" if max(shape) < 512 else None)
    photograph(cell, recording, margin, **series)
    pixel_um = (
        1e4 * cell.step_cm * np.sqrt(cell.j0.size / ((shape[0] - 2 * margin) * (shape[1] - 2 * margin)))
    )
    return recording, margin, {"temperature_K": TEMPERATURE_K, "pixel_size_um": round(float(pixel_um), 3)}


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    cell = silicon_cell(seed)
    recording, margin, sample = record(folder, cell, shape, seed)
    inner, efficiency = np.subtract(shape, 2 * margin), cell.efficiency_percent()
    defects = [
        (
            kind,
            *(margin - 0.5 + (np.add(place, 0.5) * inner / _NODES)),
            _SHUNT_OHM if name == "shunt" else np.nan,
            silicon_cell(seed, set(DEFECTS) - {name}).efficiency_percent() - efficiency,
        )
        for kind, (name, place) in enumerate(DEFECTS.items())
    ]
    truth = {
        "network_j0": np.pad(resampled(cell.j0, tuple(inner), smooth=True), margin, constant_values=np.nan),
        "defects": defects,
        "result.sheet_resistance_ohm": cell.sheet_ohm,
        "result.network_ideality": cell.ideality,
        "result.network_efficiency_percent": efficiency,
    }
    recording.finish(
        {"sample": sample, "electrical": {"lead_resistance_ohm": 0.0}, "network": {"fit": True}}, truth
    )


SCENE = Scene(
    "network_cell",
    "A simulated silicon cell with opaque metal, a broken finger, a shunt and a patch of recombination.",
    (72, 72),
    _write,
)
