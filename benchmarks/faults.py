"""Simulated rigs with several faults at once, and what it costs to look for them."""

import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from unittest import mock

import numpy as np

import lumimage
from benchmarks.series import write_series
from benchmarks.timing import Outcome, duration
from lumimage.simulation.faults import KERNELS, Faults
from lumimage.simulation.faulty_rig import write_faulty_rig

RIGS = 150
_FAULTS = {
    "leak": ("light-leak", 1e-6, 0.2),
    "stray": ("stray-light", 1e-6, 0.05),
    "scatter": ("light-scatter", 0.005, 0.4),
    "heating_K": ("sample-changed", 0.03, 8),
}
_CODES = {code for code, *_ in _FAULTS.values()}
_EXACT = {"uncertainty.temperature_K": 0, "uncertainty.area": 0}


def _one_rig(folder: Path, seed: int) -> tuple[bool, bool, float]:
    """Whether it warns, whether it names a fault that is absent, and the worst error over its uncertainty."""
    rng = np.random.default_rng(seed)
    sizes = {name: float(np.exp(rng.uniform(*np.log(span)))) for name, (_, *span) in _FAULTS.items()}
    sizes = {name: size for name, size in sizes.items() if rng.random() < 0.5}
    kernel, reach = str(rng.choice(list(KERNELS))), float(rng.uniform(0.03, 0.12))
    truth = write_faulty_rig(
        folder,
        Faults(scatter_kernel=kernel, scatter_range=reach, **sizes),
        cell=str(rng.choice(["silicon", "cigs"])),
        outline=str(rng.choice(["rectangle", "disc", "tilted", "cut-off"])),
        shape=(48, 64),
        seed=seed,
    )
    findings = lumimage.analyze(lumimage.open(folder, overrides=_EXACT), ["vint", "rs"]).findings()
    shutil.rmtree(folder)
    warned = _CODES & {warning.code for warning in findings.warnings}
    figures = {key: findings.results[key] for key in ("vint_sc_V", "rs_mpp_ohm_cm2")}
    worst = max(abs(one.value - truth[key]) / one.uncertainty for key, one in figures.items())
    return bool(warned), bool(warned - {_FAULTS[name][0] for name in sizes}), worst


def named_or_covered(scratch: Path) -> Iterator[Outcome]:
    warned, wrong, worst = np.array([_one_rig(scratch / "rig", seed) for seed in range(RIGS)]).T
    silent = worst[warned == 0]
    yield Outcome(
        f"{RIGS} simulated rigs with up to four faults",
        f"{warned.sum():.0f} warned, {wrong.sum():.0f} of a fault that is absent",
        f"{silent.size} not warned",
        f"those are off by at most {silent.max():.1f} uncertainties",
        "2, and no absent fault",
        bool(silent.max() < 2 and not wrong.any()),
        f"warned rigs: at most {worst[warned > 0].max():.1f} uncertainties",
    )


def cost_of_checks(scratch: Path) -> Iterator[Outcome]:
    write_series(scratch / "series", 32, 2048, 64)

    def job() -> float:
        start = time.process_time()
        lumimage.analyze(lumimage.open(scratch / "series"), ["vint", "rs", "collection"]).findings()
        return time.process_time() - start

    def unchecked() -> float:
        with mock.patch("lumimage.calibration.camera.beside.Beside.around", return_value=None):
            return job()

    job()
    ours, without = map(median, zip(*((job(), unchecked()) for _ in range(5)), strict=True))
    theirs, figure = f"without: {duration(without)}", f"{ours / without:.2f} times as long"
    work = "Looking beside the sample, 32 frames of 2048 x 2048, in processor time"
    yield Outcome(work, duration(ours), theirs, figure, "at most 1.1", ours <= 1.1 * without, "")
