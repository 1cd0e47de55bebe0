"""A meter at its current limit, on simulated diodes."""

from pathlib import Path

import numpy as np
import pytest

import lumimage
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.points import measurement_from_frames
from lumimage.model.source import ArraySource
from lumimage.settings import Settings

SOURCE = ArraySource(
    path=Path("a"), pages=1, shape=(2, 2), dtype=np.dtype("u2"), data=np.ones((1, 2, 2), "u2")
)
VOLTS = np.append(0, np.arange(0.3, 0.81, 0.025))


def diode(volts, suns, ideality=1.0, rs=1.0):
    """Give the extracted current in mA/cm² of a cell with 35 mA/cm² and 0.68 V at one sun."""
    inner = np.linspace(-0.5, 1.2, 20000)
    current = 35 * (suns - np.exp((inner - 0.68) / (0.0257 * ideality)))
    return np.interp(volts, inner - 1e-3 * rs * current, current)


def opened(volts, currents, suns):
    rows = zip(*np.broadcast_arrays(volts, currents, suns), strict=True)
    frames = [Frame(source=SOURCE, exposure_s=1, voltage_V=v, current_mA_cm2=j, suns=s) for v, j, s in rows]
    settings = Settings.model_validate({"frames": {"current_sign": "extracted"}})
    return measurement_from_frames(Path("a"), frames, settings, Findings())


def limited(measurement):
    found = np.isnan(measurement.cell_voltage)
    assert found.any() == any(one.code == "meter-limited" for one in measurement.findings.warnings)
    return found


@pytest.mark.parametrize("jitter", [0, 1e-3])
@pytest.mark.parametrize(
    ("levels", "low", "high"), [([0], -40, 99), ([1, 0], -25, 99), ([1], -999, 20), ([1, 0.5], -15, 15)]
)
def test_points_at_the_limit_lose_their_voltage(levels, low, high, jitter):
    volts, suns = (one.ravel() for one in np.meshgrid(VOLTS[1:], levels))
    free = np.concatenate([diode(VOLTS[1:], level) for level in levels])
    noise = 1 + jitter * np.random.default_rng(0).normal(size=free.size)
    measurement = opened(volts, free.clip(low, high) * noise, suns)
    assert limited(measurement).tolist() == ((free < 0.99 * low) | (free > 0.99 * high)).tolist()
    assert measurement.logged_voltage.tolist() == volts.tolist()


@pytest.mark.parametrize("seed", range(40))
def test_no_free_diode_looks_limited(seed):
    rng = np.random.default_rng(seed)
    ideality, rs, step = rng.uniform(0.7, 2), rng.choice([0, 1, 20]), rng.choice([0.002, 0.02, 0.1])
    own, levels = np.arange(0.1, 0.8, step), [1, 0.5, 0][: rng.integers(1, 4)]
    volts, suns = (one.ravel() for one in np.meshgrid(own, levels))
    current = np.concatenate([diode(own, level, ideality, rs) for level in levels])
    assert not limited(opened(volts, current * rng.normal(1, 1e-3, current.size), suns)).any()


def test_measured_voltages_and_current_sources_are_left_alone():
    assert not limited(
        opened([0.6, 0.63, 0.66, 0.6803, 0.6801, 0.674], [-2, -5, -14, -25, -25, -25], 0)
    ).any()
    assert not limited(opened([0.68, 0.67, 0.66, 0.65], -25, 0)).any()
    assert not limited(opened([0.68, 0.66, 0.66, 0.63], [0, 10, 0, 10], [1, 1, 0.5, 0.5])).any()


def test_the_results_keep_the_logged_voltage_and_vint_but_give_no_resistance(tmp_path):
    (tmp_path / "a").touch()
    volts = [0.68, 0.7, 0.72, 0.74, 0.76, 0.78]
    currents = diode(volts, 1).clip(-45)
    frames = []
    for set_V, current in zip(volts, currents, strict=True):
        data = np.full((1, 8, 8), 1000 * (1 - current / 35), "f4")
        source = ArraySource(path=tmp_path / "a", pages=1, shape=(8, 8), dtype=data.dtype, data=data)
        frames.append(Frame(source=source, exposure_s=1, voltage_V=set_V, current_mA_cm2=current, suns=1))
    measurement = measurement_from_frames(tmp_path, frames, Settings(), Findings())
    results = lumimage.analyze(measurement, ["vint", "rs"])
    assert results.curves["voltage_V"].tolist() == results.maps["voltage"].values.tolist() == volts
    assert results.curves["vint_V"].iloc[-1] == pytest.approx(0.68 + 0.0257 * np.log(80 / 35), abs=5e-4)
    assert results.curves["rs_ohm_cm2"].tolist()[1:] == pytest.approx(
        [1] * 3 + [np.nan] * 2, 0.03, nan_ok=True
    )
