"""A simulated CIGS cell: each pixel is the pn model, with the parameters of Rau, Huhn and Pieters (2020)."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lumimage.physics.device.pn_model import PnCell
from lumimage.physics.voltage import rs_from_vint
from lumimage.simulation.camera import SimulatedCamera, spot, texture
from lumimage.simulation.scene import Recording, Scene

TEMPERATURE_K = 301.72
"""kT/q is the paper's 26 mV at this temperature."""
AREA_CM2 = 0.5
OFFSET_V = 0.385
_PHOTOCURRENT = 32.5
_LIGHT_SWEEP_V = (0.0, 0.15, 0.3, 0.4, 0.44, *np.arange(48, 77, 2) / 100)
_DARK_SWEEP_V = (0.62, 0.66, 0.7, 0.74, 0.78, 0.82)
_REPEATED_V = 0.58
"""This point of the light sweep is measured again at the end, to show that the cell has not changed."""
_FLAT_SERIES_S = (0.05, 0.15, 0.3, 0.45, 0.55, 0.62)


@dataclass(frozen=True)
class ThinFilmCell:
    """A cell with grain, two shunts, and a resistance that rises away from the contact on the left."""

    inside: np.ndarray
    pixels: PnCell

    @classmethod
    def make(cls, shape: tuple[int, int], seed: int = 0) -> "ThinFilmCell":
        rng, paper = np.random.default_rng(seed), PnCell()
        inside = np.zeros(shape, bool)
        inside[shape[0] // 12 : -(shape[0] // 12), shape[1] // 14 : -(shape[1] // 14)] = True

        def averaging(mean: float | np.ndarray, pattern: np.ndarray) -> np.ndarray:
            return mean * pattern[inside] / pattern[inside].mean()

        grain, cloud = texture(rng, shape, shape[1] / 110), texture(rng, shape, shape[1] / 16)
        shunts = 2.5 * spot(shape, 0.32, 0.36, 0.016) + 1.5 * spot(shape, 0.7, 0.68, 0.011)
        distance = np.broadcast_to(np.linspace(0, 1, shape[1]), shape)
        pixels = replace(
            paper,
            j0=averaging(paper.j0, np.exp(0.04 * grain + 0.03 * cloud) + shunts),
            j_b=averaging(paper.j_b, np.exp(0.12 * texture(rng, shape, shape[1] / 30))),
            r_ext=averaging(paper.r_ext, 1 + 0.9 * distance * (2 - distance)),
        )
        return cls(inside, pixels)

    def operate(self, voltage: float, suns: float) -> tuple[np.ndarray, float]:
        """The true internal voltage (NaN beside the cell) and the terminal current density."""
        vint = np.full(self.inside.shape, np.nan)
        vint[self.inside], current = self.pixels.solve(voltage, suns * _PHOTOCURRENT)
        return vint, float(current.mean())

    def glow(self, vint: np.ndarray) -> np.ndarray:
        """Return the luminescence in counts per second."""
        return np.nan_to_num(np.exp((vint - OFFSET_V) / self.pixels.thermal_voltage))


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    cell, recording = ThinFilmCell.make(shape, seed), Recording(folder, SimulatedCamera(shape, seed + 1))
    recording.add_darks_and_flats(darks=2, flats=0)
    for seconds in _FLAT_SERIES_S:
        recording.add("flat", 80_000.0, seconds)
    truth: dict[str, list[np.ndarray]] = {"vint": [], "rs": [], "collection": []}
    plan = [*((v, 1) for v in _LIGHT_SWEEP_V), *((v, 0) for v in _DARK_SWEEP_V), (_REPEATED_V, 1)]
    for voltage, suns in plan:
        vint, current = cell.operate(voltage, suns)
        # As a source meter logs it: injected current is positive.
        logged = round(-current * AREA_CM2, 5)
        recording.add("signal", cell.glow(vint), voltage_V=float(voltage), current_mA=logged, suns=suns)
        truth["vint"].append(vint)
        truth["rs"].append(rs_from_vint(vint, voltage, current))
        truth["collection"].append((cell.operate(voltage + 1e-5, suns)[0] - vint) / 1e-5)
    pixel_um = round(1e4 * float(np.sqrt(AREA_CM2 / cell.inside.sum())), 2)
    sample = {"temperature_K": TEMPERATURE_K, "area_cm2": AREA_CM2, "pixel_size_um": pixel_um}
    # Digits far below the camera's noise are dropped, since they would make the file several times as large.
    rounded = {name: np.array(planes, np.float16) for name, planes in truth.items()}
    rounded["vint"] = np.round(np.array(truth["vint"]) * 2**16) / 2**16
    settings = {"sample": sample, "electrical": {"lead_resistance_ohm": 0.0}}
    recording.finish(settings, {**rounded, "outside": ~cell.inside})


SCENE = Scene(
    name="cigs_cell",
    description="A simulated CIGS cell with grain, shunts and a resistance gradient: a light and a dark voltage sweep.",
    shape=(96, 128),
    write=_write,
)
