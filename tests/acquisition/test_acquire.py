"""Whole measurements on simulated rigs, judged against the true maps."""

import time

import numpy as np
import pytest
from bench_rig import BenchRig

import lumimage
from lumimage.acquisition.session import calibrate
from lumimage.simulation.faults import Faults
from lumimage.simulation.rig import SimulatedRig

FAULTS = Faults(nonlinearity=0.03, shutter_delay_s=0.002, leak=0.002)
LIMITS = {"max_voltage_V": 1.3, "max_current_A": 0.15}
STATED = {"sample.temperature_K": 298.15, "electrical.lead_resistance_ohm": 0.0}
SHAPE = (48, 64)


@pytest.fixture(autouse=True)
def no_real_waits(monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)


def measured(rig, folder, true_vint, overrides, **arguments):
    """Return the outcome, its results, and the median error of Vint at each point that most pixels show."""
    truth = []

    def note(news):
        if news.new_point:
            truth.append(true_vint())

    done = lumimage.acquire(rig, folder, overrides=STATED | overrides, progress=note, **arguments)
    results = lumimage.analyze(lumimage.open(done.folder), ["vint", "rs", "rs_local"])
    errors = results.maps["vint"].values - truth
    seen = np.isfinite(errors).sum(axis=(1, 2)) > np.isfinite(truth[0]).sum() / 2
    return done, results, np.nanmedian(errors[seen], axis=(1, 2))


@pytest.mark.parametrize("cell", ["wafer", "cigs", "perovskite"])
def test_with_the_stored_calibration_the_maps_are_sound_and_right(tmp_path, cell):
    rig = SimulatedRig(cell, FAULTS, SHAPE)
    stored, notes = calibrate(rig, tmp_path / "rig", print, **LIMITS)
    overrides = {"calibration.file": stored, "sample.area_cm2": 2.0}
    done, results, errors = measured(rig, tmp_path / "cell", lambda: rig.state().vint, overrides, **LIMITS)
    assert done.pictures <= 120
    assert notes + done.notes == ()
    assert {results.summary["verdicts"][name]["verdict"] for name in ("vint", "rs", "rs_local")} == {"sound"}
    assert abs(errors).max() < 0.5e-3
    assert np.nanpercentile(abs(results.maps["rs_local"] / rig.cell.rs_local - 1), 99) < 0.03
    assert (rig.bias, rig.suns) == (None, 0)
    # The frames that lower the noise are dimmer than open circuit, and get longer exposures.
    first, *others = lumimage.open(done.folder).points
    assert max(others, key=lambda point: len(point.frames)).frames[-1].seconds > first.frames[0].seconds
    assert lumimage.open(done.folder).settings.compute.compact


OTHER_RIGS = {
    "small and of high voltage": ({"area": 0.05, "voc": 1.15, "ideality": 1.6, "rs": 4}, 1.4, 0.005),
    "large, with 12 bits and a noisy meter": (
        {"area": 244, "full": 4095, "gain": 8, "noise_A": 2e-3, "noise_V": 3e-4}, 0.8, 12,
    ),
    "8 bits": ({"full": 255, "dtype": np.uint8, "black": 8, "gain": 40, "read_noise": 0.6, "rate": 3e3}, 0.85, 0.4),
    "bent floats and a late shutter": ({"dtype": float, "full": 16383, "bend": 0.05, "delay": 0.003}, 0.85, 0.4),
    "no voltmeter at open circuit": ({"reads_voc": False}, 0.85, 0.4),
    "a source that holds no limit": ({"holds_limit": False}, 20, 0.165),
    "a glow that lags behind steady readings": ({"lag_s": 0.7, "lag_glow": 0.02}, 0.85, 0.4),
}  # fmt: skip


@pytest.mark.parametrize(("traits", "volts", "amperes"), OTHER_RIGS.values(), ids=OTHER_RIGS)
def test_a_rig_of_five_methods_needs_only_the_limits(tmp_path, traits, volts, amperes):
    rig = BenchRig(**traits)
    overrides = {"sample.area_cm2": rig.area, "sample.illumination": "even"}
    done, results, errors = measured(
        rig, tmp_path, rig.vint, overrides, max_voltage_V=volts, max_current_A=amperes
    )
    assert done.pictures <= 120
    assert rig.most_A <= amperes
    assert abs(errors).max() < 0.5e-3
    assert abs(np.nanmedian(results.maps["rs_local"] / rig.picture(rig.rs_map)) - 1) < 0.01
    # No lamp has tested this camera, so the cell must have.
    assert results.summary["verdicts"]["rs_local"]["verdict"] == "sound"


def _no_lamp(suns):
    raise NotImplementedError


@pytest.mark.parametrize("lamp", [lambda suns: 0, _no_lamp])
def test_with_no_light_a_dark_series_is_taken(tmp_path, lamp):
    done = lumimage.acquire(BenchRig(lamp=lamp), tmp_path, max_voltage_V=0.85, max_current_A=0.3)
    measurement = lumimage.open(done.folder)
    assert "dark series" in done.notes[0]
    assert not measurement.suns.any()
    assert measurement.current.min() / measurement.current.max() > 100


def test_a_light_that_cannot_be_dimmed_gives_no_false_level(tmp_path):
    done = lumimage.acquire(BenchRig(lamp=bool), tmp_path, max_voltage_V=0.85, max_current_A=0.4)
    assert set(lumimage.open(done.folder).suns) == {0, 1}
    assert "left out" in done.notes[0]


def test_the_measured_voltage_is_logged_and_previews_are_on_offer(tmp_path):
    class Offset(BenchRig):
        def set_voltage(self, volts, max_current_A):
            super().set_voltage(0.98 * volts, max_current_A)

    rig, true, last = Offset(), [], []

    def note(news):
        if news.new_point:
            true.append(rig.state()[0])
            last[:] = [news]

    lumimage.acquire(rig, tmp_path, max_voltage_V=0.85, max_current_A=0.4, progress=note)
    np.testing.assert_allclose(lumimage.open(tmp_path).voltage, true, atol=1e-4)
    assert np.nanmedian(last[0].preview.vint) == pytest.approx(0.68, abs=2e-3)


def test_it_goes_on_to_a_stated_noise_or_time(tmp_path):
    def run(name, **goal):
        rig = SimulatedRig("cigs", shape=(32, 40))
        return lumimage.acquire(rig, tmp_path / name, overrides={"sample.area_cm2": 2}, **LIMITS, **goal)

    maps = lumimage.analyze(lumimage.open(run("noise", rs_noise_percent=0.12).folder)).maps
    assert 0.1 < 100 * np.nanmedian(maps["rs_local_sigma"] / maps["rs_local"]) <= 0.12
    both = run("both", rs_noise_percent=0.01, duration_s=50)
    assert 46 < both.elapsed_s <= 50.5
    assert "not to 0.01 %" in both.notes[0]


def test_a_cell_that_is_given_no_time_to_settle_is_reported(tmp_path):
    done = lumimage.acquire(
        SimulatedRig("perovskite", shape=(32, 40)), tmp_path, max_settling_s=0.5, **LIMITS
    )
    assert any("still drifted" in note for note in done.notes)
