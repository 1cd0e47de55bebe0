"""Large simulated voltage sweeps, made quickly."""

from pathlib import Path

import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter

from lumimage.io.tables.csv_writer import write_csv
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device.pn_model import PnCell
from lumimage.simulation.camera import texture
from lumimage.simulation.faults import Faults

VT = thermal_voltage(298.15)
CELL = PnCell(thermal_voltage=VT)
_PHOTOCURRENT = 32.5
_GAIN, _READ_COUNTS, _BIAS = 2.0, 2.0, 400
_FAULTS = Faults(leak=0.01, scatter=0.1, nonlinearity=0.04, shutter_delay_s=0.004)


def _blurred(image: np.ndarray) -> np.ndarray:
    return gaussian_filter(image, len(image) / 150, mode="constant")


def write_series(folder: Path, frames: int, side: int, margin: int = 0, faults: bool = False) -> np.ndarray:
    """One light sweep at one exposure, with four darks and four flats, as uncompressed 16-bit TIFFs.

    The cell leaves ``margin`` pixels free on each side. With ``faults``, the rig has leak, scatter, a bent
    response and a slow shutter, and the folder has the frames and settings that correct them. Returns the true
    mean Vint of each frame.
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
    rig = _FAULTS if faults else Faults()
    pattern = (1 - rig.scatter) * pattern + rig.scatter * _blurred(pattern) if faults else pattern
    leak = rig.leak * 35_000 * np.exp((voc - vint.max()) / VT)
    # Each shot: kind, exposure, voltage, current, suns, an even rate, and the rate of the cell.
    shots = [("dark", 1.0, None, None, None, 0, 0)] * 4 + [("flat", 1.0, None, None, None, 40_000, 0)] * 4
    shots += [
        ("signal", 1.0, *point, 1, leak, rate) for *point, rate in zip(voltage, current, light, strict=True)
    ]
    if faults:
        shots += [("flat", seconds, None, None, None, 40_000, 0) for seconds in (0.02, 0.1, 0.3, 0.6, 1.4)]
        shots += [("blank", 1.0, None, None, 1, leak, 0)] * 4 + [
            ("illumination", 1.0, None, None, None, 30_000, 0)
        ]
        shots += [("dark", 0.02, None, None, None, 0, 0)]
        (folder / "lumimage.toml").write_text('[corrections]\npsf = "edge"\n', encoding="utf-8")
    for number, (_, seconds, *_, even, glow) in enumerate(shots):
        counts = (float(even) + float(glow) * pattern) * sensitivity * (seconds + rig.shutter_delay_s)
        counts += (
            np.sqrt(counts / _GAIN + _READ_COUNTS**2) * noise[(start := rng.integers(side)) : start + side]
        )
        counts /= 1 + rig.nonlinearity / 65_535 * counts
        tifffile.imwrite(folder / f"{number}.tif", np.rint(counts + _BIAS).astype(np.uint16))
    names = ("kind", "exposure_s", "voltage_V", "current_mA_cm2", "suns")
    columns = dict(zip(names, zip(*shots, strict=True), strict=False))
    write_csv(folder / "frames.csv", {"file": [f"{number}.tif" for number in range(len(shots))], **columns})
    return vint
