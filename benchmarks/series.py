"""Large simulated voltage sweeps, made quickly."""

from pathlib import Path

import numpy as np
import tifffile

from lumimage.io.tables.csv_writer import write_csv
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device.pn_model import PnCell
from lumimage.simulation.camera import texture

VT = thermal_voltage(298.15)
CELL = PnCell(thermal_voltage=VT)
_PHOTOCURRENT = 32.5
_GAIN, _READ_COUNTS, _BIAS = 2.0, 2.0, 400


def write_series(folder: Path, frames: int, side: int, margin: int = 0) -> np.ndarray:
    """One light sweep at one exposure, with four darks and four flats, as uncompressed 16-bit TIFFs.

    The cell leaves ``margin`` pixels free on each side. Returns the true mean Vint of each frame.
    """
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    pattern = np.kron(np.exp(0.1 * texture(rng, (side // 8, side // 8), 6)), np.ones((8, 8))).astype(
        np.float32
    )
    inside = np.pad(np.ones((side - 2 * margin,) * 2, bool), margin)
    pattern *= inside / pattern[inside].mean()
    sensitivity = rng.normal(1, 0.01, pattern.shape).astype(np.float32)
    noise = rng.standard_normal((2 * side, side), np.float32)
    voc = float(CELL.ideality * VT * np.log1p(_PHOTOCURRENT / CELL.j0))
    step = 0.3 / frames
    voltage = voc + step * (np.arange(frames) - round(0.85 * frames))
    vint, current = CELL.solve(voltage, _PHOTOCURRENT)
    light = 35_000 * np.exp((vint - vint.max()) / VT)
    kinds = ["dark"] * 4 + ["flat"] * 4 + ["signal"] * frames
    for number, scene in enumerate([0.0] * 4 + [40_000.0] * 4 + list(light)):
        counts = float(scene) * sensitivity * (pattern if number >= 8 else 1)
        counts += (
            np.sqrt(counts / _GAIN + _READ_COUNTS**2) * noise[(start := rng.integers(side)) : start + side]
        )
        tifffile.imwrite(folder / f"{number}.tif", np.rint(counts + _BIAS).astype(np.uint16))
    blank = [None] * 8
    columns = {
        "file": [f"{number}.tif" for number in range(len(kinds))],
        "kind": kinds,
        "exposure_s": [1.0] * len(kinds),
        "voltage_V": [*blank, *voltage],
        "current_mA_cm2": [*blank, *current],
        "suns": [*blank, *[1] * frames],
    }
    write_csv(folder / "frames.csv", columns)
    return vint
