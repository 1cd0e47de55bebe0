"""A bare perovskite film that fades under steady light, fastest near its edge and at two spots."""

from pathlib import Path

import numpy as np

from lumimage.simulation.camera import SimulatedCamera, spot, texture
from lumimage.simulation.scene import Recording, Scene

_TIMES_S = np.arange(0.0, 3601, 150)
_STRETCH = 0.8


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    rng, recording = np.random.default_rng(seed), Recording(folder, SimulatedCamera(shape, seed))
    y, x = (abs(np.linspace(-1, 1, size)) for size in shape)
    edge = np.maximum(y[:, np.newaxis], x) / 0.86
    attack = 2.5 * edge**8 + 5 * spot(shape, 0.35, 0.6, 0.05) + 3 * spot(shape, 0.65, 0.35, 0.04)
    lifetime = 1.6e4 * np.exp(0.15 * texture(rng, shape, shape[1] / 25)) / (1 + attack)
    start = 3e4 * np.exp(0.1 * texture(rng, shape, shape[1] / 80)) * (edge < 1)
    recording.add_darks_and_flats()
    for seconds in _TIMES_S.tolist():
        left = np.exp(-((seconds / lifetime) ** _STRETCH))
        recording.add("signal", start * left, 1.0, suns=1, time_s=seconds)
    t80 = lifetime * (-np.log(0.8)) ** (1 / _STRETCH)
    sample = {"temperature_K": 298.15, "pixel_size_um": 1.2e4 / shape[1]}
    truth = {"t80": np.where((edge < 1) & (t80 <= _TIMES_S[-1]), t80, np.nan)}
    recording.finish({"sample": sample, "frames": {"series": "time"}}, truth)


SCENE = Scene(
    "fading_film",
    "A simulated film that fades within an hour under one sun: a time series.",
    (96, 128),
    _write,
)
