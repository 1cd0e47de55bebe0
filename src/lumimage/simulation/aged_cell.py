"""The simulated CIGS cell again, after damp heat has got in at one corner, and remounted."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.simulation.camera import SimulatedCamera, spot
from lumimage.simulation.scene import Recording, Scene
from lumimage.simulation.thinfilm import AREA_CM2, TEMPERATURE_K, ThinFilmCell

_SWEEP_V = (*np.arange(76, 47, -2) / 100, 0.44, 0.3, 0.0)
_TURN_DEG, _SHIFT = 2.5, (0.012, -0.015)


def _remounted(rate: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    turned = ndimage.rotate(rate, _TURN_DEG, reshape=False)
    return ndimage.shift(turned, np.multiply(_SHIFT, rate.shape)).clip(min=0)


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    fresh, recording = ThinFilmCell.make(shape, seed), Recording(folder, SimulatedCamera(shape, seed + 2))
    damp = spot(shape, 0.85, 0.85, 0.14)[fresh.inside]
    pixels = replace(
        fresh.pixels, j0=fresh.pixels.j0 * (1 + 0.6 * damp), r_ext=fresh.pixels.r_ext * (1 + 0.3 * damp)
    )
    aged, changes = replace(fresh, pixels=pixels), []
    recording.add_darks_and_flats()
    for voltage in map(float, _SWEEP_V):
        vint, current = aged.operate(voltage, 1)
        logged = round(-current * AREA_CM2, 5)
        recording.add("signal", _remounted(aged.glow(vint)), voltage_V=voltage, current_mA=logged, suns=1)
        changes.append(vint - fresh.operate(voltage, 1)[0])
    pixel_um = 1e4 * float(np.sqrt(AREA_CM2 / np.count_nonzero(fresh.inside)))
    sample = {"temperature_K": TEMPERATURE_K, "area_cm2": AREA_CM2, "pixel_size_um": round(pixel_um, 2)}
    recording.finish({"sample": sample}, {"vint_change_before_remounting": changes})


SCENE = Scene(
    "aged_cell",
    "The simulated cigs_cell of the same seed, remounted after damp heat has damaged one corner: compare the two.",
    (96, 128),
    _write,
)
