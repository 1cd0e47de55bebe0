"""A thin-film cell at open circuit in a cryostat. In one patch, recombination at the interface takes over."""

from pathlib import Path

import numpy as np

from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.camera import SimulatedCamera, spot, texture
from lumimage.simulation.scene import Recording, Scene

_KELVIN = (320.0, 300.0, 280.0, 260.0, 240.0, 220.0)
_GAP_EV, _ROOM_K = 1.15, 300.0


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    rng, recording = np.random.default_rng(seed), Recording(folder, SimulatedCamera(shape, seed))
    inside = np.pad(np.ones((shape[0] - 8, shape[1] - 8), bool), 4)
    energy = _GAP_EV - 0.01 + 0.003 * texture(rng, shape, shape[1] / 30) - 0.08 * spot(shape, 0.4, 0.62, 0.07)
    at_room = 0.68 + 0.003 * texture(rng, shape, shape[1] / 60)
    recording.add_darks_and_flats()
    for kelvin in _KELVIN:
        vt = thermal_voltage(kelvin)
        light = np.exp((energy + (at_room - energy) * kelvin / _ROOM_K - _GAP_EV) / vt) * inside
        voc = round(_GAP_EV + vt * float(np.log(light[inside].mean())), 5)
        recording.add(
            "signal", 1e10 * kelvin * light, voltage_V=voc, current_mA_cm2=0, suns=1, temperature_K=kelvin
        )
    recording.finish(
        {"sample": {"pixel_size_um": 8e3 / shape[1]}, "frames": {"series": "temperature"}},
        {"activation_energy": np.where(inside, energy, np.nan)},
    )


SCENE = Scene(
    "cooled_cell",
    "A simulated thin-film cell at open circuit from 320 to 220 K: a temperature series.",
    (96, 128),
    _write,
)
