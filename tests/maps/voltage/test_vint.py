import numpy as np
import pytest
from builders import OFFSET, SHAPE, VT, codes, glow, ideal_diode, run, voc, write_folder

from lumimage import InputError

STEPS = np.array([-0.09, -0.05, -0.03, -0.016, -0.006, 0.004, 0.012, 0.02])
MAIN = ["vint", "rs", "collection"]


def sweep():
    return [ideal_diode(voc() + step) for step in STEPS]


def test_an_ideal_diode_behind_a_resistor(tmp_path):
    rows = sweep()
    results = run(write_folder(tmp_path, rows), MAIN)
    assert results.summary["results"]["voltage_offset_V"] == pytest.approx(OFFSET, abs=1e-6)
    np.testing.assert_allclose(results.maps["vint"].values[:, 3, 3], voc() + STEPS, atol=1e-6)
    np.testing.assert_allclose(results.maps["rs"].values, 2.0, rtol=1e-4)
    np.testing.assert_allclose(results.curves["rs_ohm_cm2"], 2.0, rtol=1e-4)
    # For one diode, dJ/dJL = 1 / (1 + Rs Jrec / Vt).
    true = 1 / (1 + 2e-3 * (35 - np.array([row["current_mA_cm2"] for row in rows])) / VT)
    np.testing.assert_allclose(results.maps["collection"].values[1:-1, 3, 3], true[1:-1], atol=0.02)
    np.testing.assert_allclose(
        results.curves["collection_corrected"], results.curves["collection"], atol=1e-4
    )
    assert codes(results) == {"no-dark", "no-exposure"}


def test_rs_is_nan_at_open_circuit(tmp_path):
    results = run(write_folder(tmp_path, [ideal_diode(voc() + step) for step in (-0.03, 1e-5, 0.01)]), MAIN)
    assert np.isnan(results.maps["rs"].values).all(axis=(1, 2)).tolist() == [False, True, False]


def test_the_dimmest_good_open_circuit_sets_the_offset(tmp_path):
    rows = [ideal_diode(voc(suns), suns) for suns in (1, 0.1, 1e-3)]
    rows[0]["voltage_V"] += 0.005
    rows[2]["image"] = glow(0.0)
    results = run(write_folder(tmp_path, rows), ["vint"], camera__gain_e_per_count=1)
    assert results.summary["results"]["voltage_offset_V"] == pytest.approx(OFFSET, abs=1e-6)


@pytest.mark.parametrize(("nearest", "warned"), [(0.0005, False), (0.012, True)])
def test_a_coarse_step_across_open_circuit_is_warned_unless_a_point_is_near(tmp_path, nearest, warned):
    write_folder(tmp_path, [ideal_diode(voc() + step) for step in (-0.04, nearest)])
    assert ("offset-uncertain" in codes(run(tmp_path, ["vint"]))) == warned


def test_a_saturated_open_circuit_frame_gives_no_map(tmp_path):
    write_folder(tmp_path, [ideal_diode(voc())])
    with pytest.raises(InputError, match="saturated"):
        run(tmp_path, ["vint"], camera__saturation_counts=100)


def test_a_dark_series_says_what_it_assumed(tmp_path):
    rows = [ideal_diode(vint, suns=0) for vint in (0.68, 0.55, 0.62)]
    results = run(write_folder(tmp_path, rows), MAIN)
    assert results.curves["vint_V"][1] == pytest.approx(rows[1]["voltage_V"], abs=1e-6)
    assert results.curves["rs_ohm_cm2"][0] == pytest.approx(2.0, rel=0.01)
    assert np.isnan(results.maps["rs"].values[1]).all()
    assert "offset-under-current" in codes(results)


def test_a_per_pixel_offset_removes_optical_patterns(tmp_path):
    optics = np.random.default_rng(0).uniform(0.7, 1.3, SHAPE).astype(np.float32)
    write_folder(tmp_path, [{**row, "image": row["image"] * optics} for row in sweep()])
    assert run(tmp_path, ["vint"]).maps["vint"].values[0].std() > 0.004
    np.testing.assert_allclose(
        run(tmp_path, ["vint"], voltage__offset="pixel").maps["vint"][0], voc() + STEPS[0], atol=1e-6
    )


def test_a_given_offset_needs_no_conditions(tmp_path):
    write_folder(tmp_path, [{"image": glow(0.61)}, {"image": glow(0.65)}])
    assert "voltage.offset" in run(tmp_path).skipped["vint"]
    np.testing.assert_allclose(
        run(tmp_path, voltage__offset=OFFSET).maps["vint"][:, 0, 0], [0.61, 0.65], atol=1e-6
    )


def test_the_cell_voltages_of_a_module_add_up(tmp_path):
    cells = np.array([[0.60, 0.63, 0.62], [0.64, 0.59, 0.63]])
    tile = np.pad(np.ones((36, 36)), 2)
    image = np.pad(np.kron(glow(cells, cells.shape), tile), 12).astype(np.float32)
    write_folder(tmp_path, [{"image": image, "voltage_V": cells.sum(), "current_A": 0.1}])
    results = run(tmp_path, ["vint"], sample__cells_in_series=6)
    np.testing.assert_allclose(results.maps["vint"].values[0, 32:80:40, 32:120:40], cells, atol=1.5e-3)
    assert results.curves["vint_V"][0] == pytest.approx(cells.mean(), abs=1e-6)


def test_a_camera_that_is_not_linear_is_warned(tmp_path):
    rows = [ideal_diode(vint, suns=0, rs=0.1) for vint in (0.55, 0.6, 0.64)]
    write_folder(tmp_path, [{**row, "image": row["image"] ** 1.2} for row in rows])
    assert "vint-exceeds-terminal" in codes(run(tmp_path, ["vint"]))


@pytest.mark.parametrize(("lowest", "outcome"), [(0.5, "sound"), (0.6, "biased")])
def test_an_offset_under_current_is_off_by_what_its_budget_says(tmp_path, lowest, outcome):
    rows = [ideal_diode(vint, suns=0) for vint in (lowest, 0.63, 0.66)]
    found = run(write_folder(tmp_path, rows), ["vint"]).findings()
    assert found.results["voltage_offset_V"].budget["offset"] == pytest.approx(
        rows[0]["voltage_V"] - lowest, rel=0.02
    )
    assert [check.outcome for check in found.checks if check.name == "offset"] == [outcome]


@pytest.mark.parametrize(("repeats", "gain"), [(1, 3.0), (3, None)])
def test_sigma_covers_68_percent_of_the_errors(tmp_path, repeats, gain):
    rng, shape = np.random.default_rng(2), (80, 80)

    def frame(counts, **row):
        image = np.round((rng.poisson(3 * counts, shape) + rng.normal(0, 30, shape)) / 3 + 300)
        return {"image": image.astype(np.uint16), "exposure_s": 1, **row}

    rows = [frame(0, kind="dark") for _ in range(2)] + [frame(9000, kind="flat") for _ in range(2)]
    rows += [frame(glow(vint, ()), suns=n + 1) for n, vint in enumerate((0.53, 0.65)) for _ in range(repeats)]
    results = run(write_folder(tmp_path, rows), voltage__offset=OFFSET, camera__gain_e_per_count=gain)
    errors = (results.maps["vint"].values - np.reshape([0.53, 0.65], (2, 1, 1))) / results.maps[
        "vint_sigma"
    ].values
    np.testing.assert_allclose((abs(errors) < 1).mean(axis=(1, 2)), 0.683, atol=0.025)


def test_without_a_gain_there_is_no_sigma(tmp_path):
    assert "camera.gain_e_per_count" in run(write_folder(tmp_path, sweep())).skipped["vint_sigma"]


@pytest.mark.parametrize(
    ("settings", "name", "outcome"),
    [
        ({}, "offset", "sound"),
        ({"voltage__offset": OFFSET}, "offset", "unchecked"),
        ({}, "tandem", None),
        ({"sample__tandem": True}, "tandem", "biased"),
    ],
)
def test_checks_of_what_the_settings_say(tmp_path, settings, name, outcome):
    checks = run(write_folder(tmp_path, sweep()), ["vint"], **settings).findings().checks
    assert {check.name: check.outcome for check in checks}.get(name) == outcome
