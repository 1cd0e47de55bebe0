"""The corrections work together, and alike in a run, from a stored calibration and live."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import tifffile
from builders import codes, run, write_folder
from faulty_rigs import corrections, edit_table, error_mV, faults_warned, findings, outcomes, rig

import lumimage
from lumimage.calibration.images import image_signal
from lumimage.model.findings import Findings

ALL = {"leak": 0.01, "scatter": 0.2, "uneven": 0.4, "nonlinearity": 0.1, "shutter_delay_s": 0.01}
OF_THE_RIG = ["flat", "blank", "illumination"]


@pytest.fixture(scope="module")
def cured(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cured")
    truth = rig(folder, True, "cigs", "disc", scatter_kernel="power", scatter_range=0.1, **ALL)
    results = run(folder, ["signal", "vint", "vint_sigma"])
    results.maps.load()
    return folder, truth, results


def signal_of(folder, **overrides):
    return image_signal(lumimage.open(folder, overrides=overrides), Findings())


def test_all_corrections_together_leave_only_noise(cured):
    folder, truth, results = cured
    assert error_mV(results, truth) < 0.5
    assert not faults_warned(results.findings())
    signal = signal_of(folder)
    assert signal.illumination[signal.mask].mean() == pytest.approx(1)
    assert np.nanpercentile(abs(signal.illumination / truth["illumination"] - 1), 99) < 0.01


def test_the_noise_is_stated_truly_after_them(cured):
    _, truth, results = cured
    z = ((results.maps["vint"] - truth["vint"]) / results.maps["vint_sigma"]).values
    z -= np.nanmedian(z, axis=(1, 2), keepdims=True)
    assert 0.6 < np.mean(abs(z[np.isfinite(z)]) < 1) < 0.76


def test_the_variance_of_the_mean_is_that_of_its_pixels(cured):
    signal = signal_of(cured[0])
    pixels = signal.variance[1].values
    assert float(signal.mean_variance[1]) == pytest.approx(
        np.nanmean(pixels) / np.isfinite(pixels).sum(), rel=0.05
    )


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("Leak", "light-leak"),
        ("Scatter", "light-scatter"),
        ("Linearity", "camera-nonlinear"),
        ("Shutter delay", "camera-nonlinear"),
        ("Dark frames", "no-dark"),
    ],
)
def test_a_correction_that_is_switched_off_shows_its_effect_and_is_warned_of(cured, name, code):
    folder, truth, results = cured
    effect, switch = corrections(results.findings())[name]
    key, value = switch.split("=")
    without = run(folder, ["signal"], **{key: False if value == "false" else value})
    assert " mV" in effect
    assert error_mV(without, truth) > 0.8
    assert code in codes(without)
    assert name not in corrections(without.findings())


def test_the_flat_field_and_the_illumination_can_be_switched_off(cured):
    found = findings(cured[0], corrections__flat=False, sample__illumination="even", corrections__psf="none")
    assert {"Flat field", "Uneven light"} <= set(corrections(cured[2].findings())) - set(corrections(found))
    assert outcomes(found)["no-flat"] == "unchecked"


def test_they_are_lazy_picklable_and_the_same_for_any_chunks(cured):
    banded = pickle.loads(pickle.dumps(run(cured[0], ["signal"], compute__chunk_rows=7).maps["signal"]))
    assert banded.chunks
    np.testing.assert_array_equal(banded[1], cured[2].maps["signal"][1])


def test_a_careful_user_reaches_sound(tmp_path):
    rig(tmp_path, cured=True, leak=0.01, shutter_delay_s=0.002)
    found = findings(tmp_path, ["vint", "rs"], electrical__lead_resistance_ohm=0)
    assert {name: one.verdict for name, one in found.verdicts.items()} == {"vint": "sound", "rs": "sound"}


def test_a_stored_calibration_corrects_as_its_frames_do(tmp_path, cli):
    truth = rig(tmp_path / "a", True, "cigs", **ALL)
    direct = signal_of(tmp_path / "a")
    expected = direct.rate[[0, 1]].values
    status, text = cli("calibrate", tmp_path / "a", "--out", tmp_path / "rig.lumcal")
    assert (status, "Shutter delay" in text) == (0, True)
    settings = tmp_path / "a/lumimage.toml"
    settings.write_text(settings.read_text(encoding="utf-8").replace('psf = "edge"', ""), encoding="utf-8")
    own_flats = (tmp_path / "a/frames.csv").read_text(encoding="utf-8")
    edit_table(tmp_path / "a", lambda table: table[~table.kind.isin(OF_THE_RIG)])
    stored = signal_of(tmp_path / "a", **{"calibration.file": str(tmp_path / "rig.lumcal")})
    np.testing.assert_allclose(stored.rate[[0, 1]], expected, rtol=2e-3)
    np.testing.assert_allclose(stored.illumination, direct.illumination, rtol=2e-3)
    # Today's flats, at one exposure, do not displace the stored linearity.
    (tmp_path / "a/frames.csv").write_text(own_flats, encoding="utf-8")
    edit_table(tmp_path / "a", lambda table: table[(table.kind != "flat") | (table.exposure_s == 0.5)])
    results = run(tmp_path / "a", ["signal"], calibration__file=str(tmp_path / "rig.lumcal"))
    assert {"Linearity", "Shutter delay", "Scatter"} <= set(corrections(results.findings()))
    assert error_mV(results, truth) < 1


def test_a_calibration_of_format_2_opens_whole(tmp_path):
    truth = rig(tmp_path, False, "cigs", **ALL)
    edit_table(tmp_path, lambda table: table[table.kind == "signal"])
    results = run(
        tmp_path, ["signal"], calibration__file=str(Path(__file__).parents[2] / "stored/rig-2.lumcal")
    )
    assert {"Linearity", "Shutter delay", "Scatter", "Leak", "Uneven light"} <= set(
        corrections(results.findings())
    )
    assert error_mV(results, truth) < 1


def test_live_previews_equal_the_run(cured, tmp_path):
    frames = lumimage.open(cured[0]).frames
    settings = cured[0] / "lumimage.toml"
    with lumimage.Live(tmp_path / "live", settings=settings) as live:
        for frame in frames[: -len(cured[2].maps["point"]) + 2]:
            names = ("kind", "exposure_s", "suns", "voltage_V", "current_A")
            preview = live.push(frame.read(), **{name: getattr(frame, name) for name in names})
    np.testing.assert_allclose(preview.signal, cured[2].maps["signal"][1], rtol=1e-3)


def test_an_illumination_image_is_scaled_to_the_sample(tmp_path):
    truth = rig(tmp_path, uneven=0.3)
    tifffile.imwrite(tmp_path / "light.tif", (7 * np.nan_to_num(truth["illumination"])).astype(np.float32))
    light = signal_of(tmp_path, **{"sample.illumination": "light.tif"}).illumination
    np.testing.assert_allclose(light, np.nan_to_num(truth["illumination"], nan=1), rtol=1e-4)


def test_the_light_of_a_laser_is_1_at_its_centre(tmp_path):
    y, x = np.indices((41, 41)) - 20
    beam = np.exp(-(y**2 + x**2) / 400).astype(np.float32)
    write_folder(tmp_path, [{"image": 0 * beam + 100, "suns": 1}, {"image": 900 * beam, "kind": "laser"}])
    light = signal_of(tmp_path, **{"sample.illumination": "laser"}).illumination
    np.testing.assert_allclose(light, beam, atol=0.02)


def test_edge_without_a_margin_says_that_nothing_is_undone(tmp_path):
    rig(tmp_path, outline="full", scatter=0.2)
    found = findings(tmp_path, corrections__psf="edge")
    assert "scatter-not-corrected" in {warning.code for warning in found.warnings}
    assert (outcomes(found)["light-scatter"], "Scatter" in corrections(found)) == ("unchecked", False)


def without_suns(folder):
    edit_table(folder, lambda table: table.assign(suns=table.suns.where(table.kind != "blank")))


def overwritten(pattern, image):
    return lambda folder: [tifffile.imwrite(file, image.astype(np.uint16)) for file in folder.glob(pattern)]


@pytest.mark.parametrize("command", ["run", "calibrate"])
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (without_suns, "blank_01.tif (row 20 of the frame table) is a blank frame with no light level"),
        (
            overwritten("illumination_02.tif", np.ones((20, 26))),
            "illumination_02.tif (row 23 of the frame table) has the size 20 x 26",
        ),
        (overwritten("blank_*.tif", np.full((40, 52), 65535)), "is saturated"),
    ],
)
def test_bad_frames_are_refused_with_their_cause(tmp_path, cli, command, spoil, cause):
    rig(tmp_path / "in", cured=True)
    spoil(tmp_path / "in")
    status, text = cli(command, tmp_path / "in", "--out", tmp_path / "out")
    assert (status, cause in text) == (2, True), text


def test_an_illumination_image_of_another_size_is_refused(cured, tmp_path, cli):
    tifffile.imwrite(tmp_path / "light.tif", np.ones((9, 9), np.float32))
    setting = f"sample.illumination='{tmp_path / 'light.tif'}'"
    status, text = cli("run", cured[0], "--out", tmp_path / "out", "--set", setting)
    assert (status, "light.tif has the size 9 x 9" in text) == (2, True), text


def test_the_command_simulates_faults(tmp_path, cli):
    assert cli("simulate", tmp_path / "a", "--size", "52x40", "--fault", "leak=0.03")[0] == 0
    assert faults_warned(findings(tmp_path / "a")) == {"light-leak"}
    assert "--fault leak=0.03" in (tmp_path / "a/README.md").read_text(encoding="utf-8")
    for wrong in ("leek=0.03", "leak=much", "scatter=1", "scatter_kernel=star"):
        assert cli("simulate", tmp_path / "b", "--fault", wrong)[0] == 2
