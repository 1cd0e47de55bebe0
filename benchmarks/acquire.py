"""The noise of ``rs_local`` after ``lumimage.acquire``, against an even sweep that takes as long."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import lumimage
from benchmarks.timing import Outcome, within
from lumimage.acquisition.session import calibrate
from lumimage.physics.robust import robust_sigma
from lumimage.simulation.cell.traits import AREA_CM2
from lumimage.simulation.rig import SimulatedRig

LIMITS = {"max_voltage_V": 1.3, "max_current_A": 0.15}
STEPS = 21
SWEEPS = {"at the same three light levels": (1.0, 0.3, 0.0), "at one sun and in the dark only": (1.0, 0.0)}
"""Each even sweep has so many voltages at these levels. The second spends nothing on the checks that need dim light."""


def _rig(cell: str, noise_seed: int) -> SimulatedRig:
    rig = SimulatedRig(cell)
    rig.camera.rng = np.random.default_rng(noise_seed)
    return rig


def _even_sweep(
    rig: SimulatedRig, folder: Path, overrides: dict, levels: tuple, top_V: float, seconds: float
) -> None:
    """Sweep from 0 V to ``top_V``. Finding the best single exposure, the darks and any settling cost it no time."""
    brightest = max(rig.cell.at_voltage(top_V, suns).glow.max() for suns in levels)
    exposure = 0.7 * 65535 / brightest
    points = [(suns, volts) for suns in levels for volts in np.linspace(0, top_V, STEPS)[suns == 0 :]]
    with lumimage.Live(folder, overrides=overrides) as live:
        for _ in range(8):
            live.record(rig.snap(exposure), kind="dark", exposure_s=exposure)
        start = rig.clock()
        for number, (suns, set_V) in enumerate(points):
            rig.set_light(suns)
            rig.set_voltage(set_V, LIMITS["max_current_A"])
            (volts, amperes), frames = rig.read(), 0
            while not frames or rig.clock() - start < seconds * (number + 1) / len(points):
                conditions = {"voltage_V": volts, "current_A": amperes, "suns": suns, "point": number}
                frames = live.record(rig.snap(exposure), exposure_s=exposure, **conditions)


def _noise_and_error(folders: list[Path], true: np.ndarray) -> tuple[float, float]:
    """Give a pixel's noise and the median error of ``rs_local``, both in percent, from two measurements."""
    maps = (lumimage.analyze(lumimage.open(one), ["rs_local"]).maps["rs_local"].values for one in folders)
    first, second = (100 * (one / true - 1) for one in maps)
    return float(robust_sigma(first - second) / np.sqrt(2)), abs(float(np.nanmedian(first)))


def acquisition_noise(folder: Path) -> Iterator[Outcome]:
    """The noise is the scatter between two measurements of one cell, so no stated uncertainty enters."""
    stored, _ = calibrate(_rig("wafer", 0), folder / "calibration", print, **LIMITS)
    overrides = {"calibration.file": str(stored), "sample.area_cm2": AREA_CM2}
    for cell in ("wafer", "cigs"):
        done = [
            lumimage.acquire(_rig(cell, seed), folder / f"{cell}-{seed}", overrides=overrides, **LIMITS)
            for seed in (1, 2)
        ]
        true, seconds = _rig(cell, 0).cell.rs_local, done[0].elapsed_s
        top_V = float(lumimage.open(done[0].folder).voltage.max())
        noise, error = _noise_and_error([one.folder for one in done], true)
        for number, (name, levels) in enumerate(SWEEPS.items()):
            evens = [folder / f"{cell}-even-{number}-{seed}" for seed in (3, 4)]
            for seed, even in enumerate(evens, 3):
                _even_sweep(_rig(cell, seed), even, overrides, levels, top_V, seconds)
            other, _ = _noise_and_error(evens, true)
            yield Outcome(
                f"Noise of rs_local: simulated {cell}, {seconds:.0f} s of measuring",
                f"{noise:.2f} % from {done[0].pictures} pictures",
                f"Even sweeps at one exposure, {name}: {other:.2f} %",
                f"{noise / other:.2f} of their noise",
                "aim: 0.5" if number else "at most 0.5",
                noise <= other / 2,
                within("rs_local", error, 3, "%"),
            )
