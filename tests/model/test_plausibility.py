import numpy as np
import pytest
from builders import glow, ideal_diode, run, voc, write_folder
from hypothesis import given, strategies as st
from PIL import Image

import lumimage
from lumimage.errors import InputError
from lumimage.figures.points import asked_points
from lumimage.io.settings_file import load_settings
from lumimage.report import trust

AREA = 0.5


def sweep(suns=1.0, cells=1, volts=1.0, amperes=1.0, **columns):
    """A sweep from short circuit to beyond Voc, logged in V and A times the given factors."""
    rs = 2.0 / max(suns, 1)
    rows = [ideal_diode(v, suns, rs) for v in (0.071, 0.5, 0.62, voc(suns or 1), voc(suns or 1) + 0.01)]
    for row in rows:
        row["voltage_V"] *= cells * volts
        row["current_A"] = 1e-3 * AREA * amperes * row.pop("current_mA_cm2")
    return [row | columns for row in rows]


def questions(folder, rows, **sample):
    overrides = {"sample.area_cm2": AREA} | {key.replace("__", "."): one for key, one in sample.items()}
    found = lumimage.open(write_folder(folder, rows), overrides=overrides).findings
    return [notice.message for notice in found.warnings if notice.code == "unusual-input"]


def series(temperatures):
    return [row for kelvin in temperatures for row in sweep(temperature_K=kelvin)[3:4]]


@pytest.mark.parametrize(
    ("rows", "settings", "words"),
    [
        (sweep(), {"sample__temperature_K": 28.5}, "sample.temperature_C = 28.5"),
        (series([25, 45, 65, 85]), {}, "head its column temperature_C"),
        (sweep(), {"sample__temperature_C": 298.15}, "Was kelvin given as °C"),
        (sweep(), {"sample__area_cm2": 100 * AREA}, "area of 50 cm² is mm²"),
        (sweep(suns=0), {"sample__area_cm2": 200 * AREA}, "area of 100 cm² is mm²"),
        (sweep(cells=60), {"sample__area_cm2": 60 * AREA, "sample__cells_in_series": 60}, "whole module's"),
        (sweep(volts=1e3), {}, "voltage_mV"),
        (sweep(cells=60), {}, "set sample.cells_in_series"),
        (sweep(volts=1e-3), {"frames__current_sign": "extracted"}, "voltage too small"),
        (sweep(amperes=1e-3), {}, "in A and not mA"),
        (sweep(amperes=1e3), {}, "in mA and not A"),
        (sweep(suns=0, amperes=1e3), {}, "in mA and not A"),
        (sweep(amperes=1e5), {"sample__area_cm2": None}, "current_mA"),
        ([row | {"suns": 100} for row in sweep()], {}, "in mW/cm²"),
        (sweep(exposure_s=5000), {}, "exposure_ms"),
        (sweep(), {"electrical__lead_resistance_ohm": 300}, "in mΩ"),
        (sweep(), {"absorber__thickness_um": 2000}, "absorber.thickness_um in µm"),
    ],
)
def test_a_slip_of_the_unit_is_questioned(tmp_path, rows, settings, words):
    (message,) = questions(tmp_path, rows, **settings)
    assert words in message


@pytest.mark.parametrize(
    ("rows", "settings"),
    [
        (sweep(), {}),
        (sweep(suns=0), {}),
        (sweep(suns=0.001), {}),
        (sweep(suns=1000), {}),
        (sweep(volts=4), {}),
        (sweep(cells=264), {"sample__cells_in_series": 264}),
        (sweep(amperes=1000), {"sample__area_cm2": 441}),
        (sweep()[3:], {}),
        ([ideal_diode(voc() - 1e-4), ideal_diode(voc() + 1e-2)], {}),
        ([{**sweep()[0], "voltage_V": 3e-4}], {}),
        ([{"image": glow(0.6)}], {}),
        (series([20, 60, 150, 300]), {}),
        (series([4.2, 20, 50]), {}),
        (series([80, 90]), {}),
        (sweep(), {"sample__temperature_K": 77}),
        (sweep(), {"sample__temperature_C": 85}),
        (sweep(), {"sample__temperature_K": 30, "frames__question_units": False}),
    ],
)
def test_modules_concentrators_and_cryostats_are_not_questioned(tmp_path, rows, settings):
    assert questions(tmp_path, rows, **settings) == []


def test_the_question_leads_the_warnings_the_verdicts_and_the_advice(tmp_path):
    findings = run(write_folder(tmp_path, sweep()), ["vint"], sample__temperature_K=28.5).findings()
    first = findings.warnings[0]
    assert (first.code, len(findings.warnings) > 1) == ("unusual-input", True)
    assert findings.verdicts["vint"].reasons[0] == first.message
    assert trust.next_steps(findings)[0].action.startswith("For °C")


@given(st.floats(-270, 500))
def test_every_way_to_give_celsius_gives_the_same_kelvin(tmp_path, celsius):
    for key, value in (("C", celsius), ("K", f"{celsius:.9f} °C"), ("C", f"{celsius + 273.15:.9f}K")):
        sample = load_settings(tmp_path, overrides={f"sample.temperature_{key}": value}).sample
        assert sample.temperature_K == pytest.approx(celsius + 273.15)


def test_celsius_overrides_a_file_in_kelvin_and_serves_every_temperature(tmp_path):
    (file := tmp_path / "lumimage.toml").write_text("[sample]\ntemperature_K = 310\n", encoding="utf-8")
    given = {"sample.temperature_C": 25, "uncertainty.temperature_C": 2, "sample.activation_range_C": [0, 50]}
    settings = load_settings(tmp_path, [file], given)
    assert (settings.sample.temperature_K, settings.uncertainty.temperature_K) == (298.15, 2)
    assert settings.sample.activation_range_K == (273.15, 323.15)
    for wrong in (
        {"sample.temperature_K": 300, **given},
        *({"sample.temperature_C": v} for v in (-300, "warm", True)),
    ):
        with pytest.raises(InputError, match="temperature"):
            load_settings(tmp_path, overrides=wrong)


def test_a_table_takes_celsius(tmp_path):
    assert lumimage.open(write_folder(tmp_path, sweep(temperature_C=28.5))).temperature[0] == 301.65


def test_a_flag_takes_celsius_and_questions_a_bare_room_temperature(cli):
    line = (
        "selectivity --jsc 42 --j-absorber 100 --j-electron 3 --j-hole 500 --rho-absorber 10 --rho-electron 1"
    )
    options = (*line.split(), "--rho-hole", 1, "--temperature")
    assert cli(*options, "25C") == cli(*options, "298.15")
    assert cli(*options, "25C")[0] == 0
    assert "For °C, write 25C" in cli(*options, "25")[1]
    assert cli(*options, "warm")[0] == 2


@pytest.mark.parametrize(("suffix", "advised"), [(".jpg", True), (".png", False)])
def test_the_first_advice_on_a_jpeg_is_to_save_raw_data(tmp_path, suffix, advised):
    Image.fromarray(np.random.default_rng(0).integers(90, 110, (24, 32), np.uint8)).save(
        tmp_path / f"a{suffix}"
    )
    steps = trust.next_steps(run(tmp_path / f"a{suffix}", sample__mask="none").findings())
    assert steps[0].action.startswith("Save raw data") == advised


def test_a_live_frame_takes_celsius(tmp_path):
    row = ideal_diode(voc())
    live = lumimage.Live(tmp_path / "cell")
    live.push(row.pop("image"), exposure_s=1, temperature_C=28.5, **row)
    live.close()
    assert lumimage.open(tmp_path / "cell").temperature[0] == 301.65


def test_a_figure_s_point_may_be_named_in_celsius(tmp_path):
    results = run(write_folder(tmp_path, series([280, 298, 320])), ["signal"], frames__series="temperature")
    assert [asked_points([results], ["a"], text) for text in ("25C", "47 °C", "280K")] == [[1], [2], [0]]
