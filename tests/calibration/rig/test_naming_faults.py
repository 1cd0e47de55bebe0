"""Each fault gets its own name and size, or lies within the stated uncertainty."""

import re

import numpy as np
import pytest
import tifffile
from builders import VT, glow, ideal_diode, run, voc, write_folder
from faulty_rigs import (
    FAULT_CODES,
    edit_table,
    error_mV,
    faults_warned,
    findings,
    keep_signals,
    message,
    outcomes,
    rig,
)

from lumimage.simulation.cell.traits import Traits
from lumimage.simulation.faults import KERNELS, Faults
from lumimage.simulation.faulty_rig import write_faulty_rig

CODES = {
    "leak": "light-leak",
    "stray": "stray-light",
    "scatter": "light-scatter",
    "heating_K": "sample-changed",
}
NEGLIGIBLE_TO_SEVERE = {
    "leak": (1e-5, 0.2),
    "stray": (1e-5, 0.05),
    "scatter": (0.005, 0.4),
    "heating_K": (0.03, 8),
}


def stated_mV(text):
    return float(re.search(r"([\d.]+) mV", text)[1])


@pytest.mark.parametrize("seed", range(14))
def test_a_fault_is_warned_of_or_lies_within_twice_the_uncertainty(tmp_path, seed):
    rng = np.random.default_rng(seed)
    sizes = {name: np.exp(rng.uniform(*np.log(span))) for name, span in NEGLIGIBLE_TO_SEVERE.items()}
    # Every other rig is nearly good, so that faults too small for a warning are well tried.
    faults = {name: size * (0.02 if seed % 2 else 1) for name, size in sizes.items() if rng.random() < 0.6}
    cell, outline = rng.choice(["silicon", "cigs"]), rng.choice(["disc", "tilted", "cut-off"])
    truth = rig(tmp_path, False, cell, outline, seed, scatter_kernel=rng.choice(list(KERNELS)), **faults)
    exact = {"uncertainty__temperature_K": 0, "uncertainty__area": 0}
    found = findings(tmp_path, ["vint", "rs"], **exact)
    assert faults_warned(found) <= {CODES[name] for name in faults}
    for key in ("vint_sc_V", "rs_mpp_ohm_cm2"):
        figure = found.results[key]
        assert faults_warned(found) or abs(figure.value - truth[key]) < 2 * figure.uncertainty


def test_four_faults_at_once_are_told_apart(tmp_path):
    rig(tmp_path, outline="disc", leak=0.004, stray=0.002, scatter=0.2, scatter_kernel="power", heating_K=3)
    found = findings(tmp_path)
    assert faults_warned(found) == FAULT_CODES
    assert found.verdicts["signal"].verdict == "biased"
    for code, cure in zip(
        CODES.values(), ("kind = blank", "dark frames", '"edge"', "temperature_K"), strict=True
    ):
        assert cure in message(found, code)


@pytest.mark.parametrize(
    ("fault", "size"), [("leak", 0.001), ("stray", 0.001), ("scatter", 0.2), ("heating_K", 4)]
)
def test_a_lone_fault_has_its_own_name_and_about_its_true_size(tmp_path, fault, size):
    truth = rig(tmp_path, outline="tilted", **{fault: size})
    found = findings(tmp_path, ["vint"])
    assert {name for name in FAULT_CODES if outcomes(found)[name] != "sound"} == {CODES[fault]}
    true_mV = 1e3 * abs(found.curves["vint_V"] - truth["vint_V"]).max()
    if fault == "scatter":
        # An edge pixel loses about half of the scattered share.
        true_mV = -1e3 * VT * np.log(1 - 0.4 * size)
    assert 0.6 * true_mV < stated_mV(message(found, CODES[fault])) < 1.7 * true_mV


def test_a_leak_too_small_for_a_warning_is_in_the_budget(tmp_path):
    rig(tmp_path, leak=4e-5)
    found = findings(tmp_path, ["vint"])
    assert not faults_warned(found)
    # 4e-5 of the open-circuit signal, 1.4 times as much beside the sample, against 0.4 % at short circuit.
    # With no blank, the sample may reflect five times as much again.
    assert found.results["vint_sc_V"].budget["light-leak"] == pytest.approx(VT * 0.015 * 26**0.5, rel=0.3)


def test_a_fault_that_could_not_be_checked_has_a_typical_size_in_the_budget(tmp_path):
    rig(tmp_path, outline="full")
    typical = findings(tmp_path, ["vint"]).results["vint_sc_V"].budget
    # 3e-5 of the brightest signal, which is 1.5 times that at open circuit, against 0.4 % at short circuit.
    assert typical["light-leak"] == pytest.approx(VT * 0.012, rel=0.4)
    assert typical["camera-nonlinear"] > 1e-3 * VT
    none = findings(tmp_path, ["vint"], uncertainty__background=0, uncertainty__linearity=0)
    assert not {"light-leak", "stray-light", "camera-nonlinear"} & set(none.results["vint_sc_V"].budget)


@pytest.mark.parametrize("outline", ["full", "rectangle"])
def test_without_a_margin_the_checks_are_not_passed(tmp_path, outline):
    rig(tmp_path, outline=outline, leak=0.03)
    found = findings(tmp_path, sample__mask="auto" if outline == "full" else "none")
    assert [outcomes(found)[code] for code in list(CODES.values())[:3]] == ["unchecked"] * 3
    assert "could not be made" in " ".join(found.verdicts["signal"].reasons)


def test_one_light_level_cannot_tell_leak_from_stray_light(tmp_path):
    rig(tmp_path, stray=0.01)
    keep_signals(tmp_path, lambda table: table.suns == 1)
    found = findings(tmp_path)
    assert "stray light would look the same" in message(found, "light-leak")
    assert outcomes(found)["stray-light"] == "unchecked"


def test_stray_light_in_the_blanks_is_not_called_leak(tmp_path):
    rig(tmp_path, cured=True, leak=0.03, stray=0.002)
    assert faults_warned(findings(tmp_path)) == {"stray-light"}


def test_the_cell_round_a_drawn_mask_is_not_scatter(tmp_path):
    rig(tmp_path)
    tifffile.imwrite(tmp_path / "part.tif", np.pad(np.ones((10, 12), np.uint8), ((15,), (20,))))
    assert {outcomes(findings(tmp_path, sample__mask="part.tif"))[code] for code in FAULT_CODES} == {"sound"}


def test_a_glowing_probe_and_cosmic_rays_beside_the_sample_are_no_fault(tmp_path):
    rig(tmp_path)
    rng = np.random.default_rng(0)
    for file in tmp_path.glob("signal_*.tif"):
        frame = tifffile.imread(file)
        frame[1:3, 3:6] += 4000
        frame[rng.integers(5), rng.integers(52)] = 50_000
        tifffile.imwrite(file, frame)
    assert not faults_warned(findings(tmp_path))


def test_light_in_one_frame_alone_is_stray_light(tmp_path):
    rig(tmp_path)
    tifffile.imwrite(tmp_path / "signal_02.tif", tifffile.imread(tmp_path / "signal_02.tif") + 3000)
    found = findings(tmp_path)
    assert faults_warned(found) == {"stray-light"}
    assert "point 1 (0 V, 1 sun)" in message(found, "stray-light")


def test_a_sample_that_moved_is_not_said_to_have_changed(tmp_path):
    rig(tmp_path)
    tifffile.imwrite(
        tmp_path / "signal_25.tif", np.roll(tifffile.imread(tmp_path / "signal_25.tif"), 2, axis=1)
    )
    found = outcomes(findings(tmp_path))
    assert (found["drift"], found["sample-changed"]) == ("biased", "unchecked")


def test_a_spot_that_fades_out_is_not_scatter(tmp_path):
    y, x = np.indices((80, 80)) - 40
    spot = np.exp(-(y**2 + x**2) / 200).astype(np.float32)
    write_folder(tmp_path, [{"image": 1e4 * suns**1.3 * spot, "suns": suns} for suns in (0.1, 0.3, 1)])
    assert outcomes(findings(tmp_path))["light-scatter"] == "unchecked"


def test_without_dark_frames_the_background_is_not_called_stray_light(tmp_path):
    rig(tmp_path)
    edit_table(tmp_path, lambda table: table[table.kind != "dark"])
    found = findings(tmp_path)
    assert (outcomes(found)["no-dark"], faults_warned(found)) == ("sound", set())
    assert outcomes(findings(tmp_path, corrections__dark=False))["no-dark"] == "biased"


@pytest.mark.parametrize(
    ("outline", "stated", "outcome"),
    [("rectangle", None, "sound"), ("full", 400, "sound"), ("full", None, "unchecked")],
)
def test_without_darks_flats_test_the_camera_if_its_offset_is_known(tmp_path, outline, stated, outcome):
    truth = rig(tmp_path, True, outline=outline, no_darks=1, nonlinearity=0.08)
    results = run(tmp_path, ["signal"], **({"camera__offset_counts": stated} if stated else {}))
    assert outcomes(results.findings())["camera-nonlinear"] == outcome
    assert (error_mV(results, truth) < 1) == (outcome == "sound")


def test_a_gain_amplifies_the_dark_current_of_darks_that_lack_it(tmp_path):
    dim = Traits(material="cigs", brightness=30_000)
    write_faulty_rig(tmp_path, Faults(gain_dB=12), cured=True, cell=dim, shape=(40, 52))
    assert not faults_warned(findings(tmp_path))
    signal, truth = run(tmp_path, ["signal"]).maps["signal"].values, np.load(tmp_path / "truth.npz")["signal"]
    # At short circuit, the dark current is 3 % of the signal.
    assert np.nanmedian(signal[1] / truth[1]) == pytest.approx(np.nanmedian(signal[0] / truth[0]), rel=0.005)


@pytest.mark.parametrize("sample", ["cigs_cell", "silicon_cell", "intensity_series"])
def test_the_samples_warn_of_no_fault(test_images, sample):
    assert not faults_warned(findings(test_images / sample))


def repeated(tmp_path, last, **overrides):
    rows = [ideal_diode(voc() - step) for step in (0, 0.03, 0.02, 0.01)]
    write_folder(tmp_path, [*rows, {**rows[0], **last}] if last is not None else rows)
    return outcomes(findings(tmp_path, **overrides)).get("sample-changed")


def test_a_change_needs_a_repeated_point_and_is_no_fault_in_a_series(tmp_path):
    faded = {"image": 0.9 * glow(voc())}
    assert repeated(tmp_path, None) == "unchecked"
    assert repeated(tmp_path, {**ideal_diode(voc() - 0.05), "current_mA_cm2": ""}) == "unchecked"
    assert repeated(tmp_path, {}) == "sound"
    assert repeated(tmp_path, faded) == "biased"
    assert repeated(tmp_path, {**faded, "time_s": 9}, frames__series="temperature") is None


def test_a_falling_open_circuit_voltage_is_a_change_though_the_signal_follows_it(tmp_path):
    assert repeated(tmp_path, {"image": glow(voc() - 0.004), "voltage_V": voc() - 0.004}) == "biased"


def test_logged_warming_is_no_fault_but_a_stuck_thermometer_is(tmp_path):
    rig(tmp_path, cured=True, cell="cigs", heating_K=6)
    assert outcomes(findings(tmp_path))["sample-changed"] == "sound"
    edit_table(tmp_path, lambda table: table.assign(temperature_K=298.15))
    assert faults_warned(findings(tmp_path)) == {"sample-changed"}
