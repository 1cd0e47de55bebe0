"""Cubes go through the corrections and checks of plain images."""

import csv

import numpy as np
import pytest
import rig_builders as rig
from builders import codes, run
from format_builders import envi

import lumimage
from lumimage.calibration.spectral import corrected_cube
from lumimage.cli import main
from lumimage.model.findings import Findings

SIDE, MARGIN = 32, 8
ON_SAMPLE = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
QFLS = 0.71
SERIES = (0.01, 0.3, 0.03, 1.4, 0.1, 0.6, 1.0)


def write_cubes(
    folder, gamma=1.0, delay=0.0, lamp=(1.0,), kinds=("signal", "lamp", "laser"), glow=0.0, seed=0
):
    """A square sample with a margin, seen by a detector that reads ``counts ** gamma``."""
    rng, rows, wavelength = np.random.default_rng(seed), [], rig.WAVELENGTH
    sample = np.full((SIDE, SIDE, 1), glow)
    sample[ON_SAMPLE] = 1
    lights = {
        "signal": sample * rig.sample_light(wavelength, np.full((1, 1), QFLS)),
        "lamp": rig.lamp_light(wavelength),
        "laser": rig.laser_light(wavelength),
    }
    seen = {kind: light * rig.response(wavelength) for kind, light in lights.items()}
    seen["lamp"] *= seen["signal"].max() / seen["lamp"].max()
    folder.mkdir()

    def add(kind, rate, seconds):
        counts = rng.poisson(np.broadcast_to(rate * (seconds + delay), (SIDE, SIDE, wavelength.size)))
        raw = np.rint(3e4 * (counts / 3e4) ** gamma + rng.normal(rig.BIAS, 3, counts.shape)).astype("<u2")
        envi(folder / f"{len(rows)}.hdr", raw, "bip", "<u2", wavelength, "nm")
        rows.append([f"{len(rows)}.hdr", kind, seconds, int(kind == "signal")])

    for kind in kinds:
        full = seen["signal"].max() / seen[kind].max()
        for share in lamp if kind == "lamp" else (1.0,):
            add(kind, 3e4 * seen[kind] / seen["signal"].max(), share * full)
    for seconds in (0.001, 1.0, 100.0):
        add("dark", 0.0, seconds)
    with (folder / "frames.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["file", "kind", "exposure_s", "suns"], *rows])
    known = ({"lamp_spectrum": "lamp.csv"} if "lamp" in kinds else {}) | (
        rig.LASER if "laser" in kinds else {}
    )
    (folder / "lumimage.toml").write_text(
        rig.settings_text(known, mask="auto", temperature_K=rig.KELVIN), encoding="utf-8"
    )
    rig.write_certificate(folder)
    return folder


def error_meV(results):
    return 1e3 * (float(np.nanmedian(results.maps["qfls"][0][ON_SAMPLE])) - QFLS)


def outcomes(results, name):
    return {check.outcome for check in results.findings().checks if check.name == name}


def verdict(results):
    return results.summary["verdicts"]["qfls"]["verdict"]


def test_an_untested_detector_is_unchecked(tmp_path):
    results = run(write_cubes(tmp_path / "rig"), ["qfls"])
    assert abs(error_meV(results)) < 0.3
    assert verdict(results) == "unchecked"
    assert {check.name for check in results.findings().checks if check.outcome != "sound"} == {
        "camera-nonlinear"
    }


@pytest.mark.parametrize(("gamma", "delay"), [(1.0, 0.0), (0.97, 0.0), (1.05, 0.0), (1.0, 0.02)])
def test_lamp_frames_at_several_exposures_correct_the_detector(tmp_path, gamma, delay):
    results = run(write_cubes(tmp_path / "rig", gamma, delay, SERIES), ["qfls"])
    assert abs(error_meV(results)) < 0.5
    assert verdict(results) == "sound"


def test_a_known_bend_that_is_left_in_is_a_bias(tmp_path):
    results = run(write_cubes(tmp_path / "rig", 1.05, lamp=SERIES), ["qfls"], corrections__linearity=False)
    assert error_meV(results) < -1
    assert "camera-nonlinear" in codes(results)
    assert verdict(results) == "biased"


@pytest.mark.parametrize("kinds", [("signal",), ("signal", "lamp", "laser")], ids=["stored lamp", "own lamp"])
def test_a_stored_calibration_tests_the_detector(tmp_path, kinds):
    folder, file = (
        write_cubes(tmp_path / "rig", 1.05, lamp=SERIES, kinds=("lamp", "laser")),
        tmp_path / "rig.lumcal",
    )
    assert main(["calibrate", str(folder), "--out", str(file)]) == 0
    results = run(
        write_cubes(tmp_path / "sample", 1.05, kinds=kinds, seed=1), ["qfls"], calibration__file=str(file)
    )
    assert abs(error_meV(results)) < 0.5
    assert verdict(results) == "sound"


def test_the_stated_error_of_gamma_is_what_that_gamma_does_to_each_band(tmp_path):
    spectra = []
    for gamma in (1.0, 1.03):
        folder = write_cubes(tmp_path / str(gamma), gamma)
        with (folder / "lumimage.toml").open("a", encoding="utf-8") as file:
            file.write("\n[uncertainty]\nlinearity = 0.03\n")
        cube = corrected_cube(lumimage.open(folder), Findings())
        spectra.append(cube.mean_spectra.compute()[0, 0])
    true, bent = spectra
    bright = true > 0.003 * np.nanmax(true)
    mended = bent + cube.detector_shifts(0, bent)["camera-nonlinear/bend"]
    assert abs(bent / true - 1)[bright].max() > 0.08
    np.testing.assert_allclose(mended[bright], true[bright], rtol=0.025)


def test_a_glow_beside_the_sample_is_seen(tmp_path):
    assert verdict(run(write_cubes(tmp_path / "rig", lamp=SERIES, glow=0.05), ["qfls"])) == "biased"


@pytest.mark.parametrize("check", ["light-leak", "stray-light", "light-scatter", "camera-nonlinear"])
def test_what_a_cube_cannot_show_is_unchecked(tmp_path, check):
    assert outcomes(run(rig.write_spectral_rig(tmp_path / "rig"), ["qfls"]), check) == {"unchecked"}
