import json

import numpy as np
import pytest
from builders import VT, codes, ideal_diode, run, voc, write_folder
from device_builders import figures
from hypothesis import given, strategies as st

from lumimage import InputError
from lumimage.electrical.curves import cross_check

JUNCTION = np.arange(0.02, 0.70, 0.01)
CURRENT = 35 - 1e-10 * np.expm1(JUNCTION / VT)
VOLTAGE = JUNCTION - 0.9e-3 * CURRENT
SUNS = np.geomspace(0.005, 1.3, 14)
U = np.log(35 / 1e-10)
PSEUDO_FF = 100 * (U - np.log(U + 0.72)) / (U + 1)


def table(path, header, *columns, comma=False):
    rows = "\n".join(";".join(f"{value:.8e}" for value in row) for row in zip(*columns, strict=True))
    path.write_text(f"{header}\n{rows.replace('.', ',') if comma else rows}\n", encoding="utf-8")
    return path


@pytest.fixture
def pair(tmp_path):
    light = table(tmp_path / "light.csv", "V (V);J (mA/cm2)", VOLTAGE, CURRENT)
    return light, table(tmp_path / "suns.csv", "suns;Voc (V)", SUNS, voc(SUNS))


def answer(cli, *arguments):
    status, output = cli("iv", *arguments, "--json")
    assert status == 0, output
    return json.JSONDecoder().raw_decode(output)[0]


@pytest.mark.parametrize(
    ("header", "volts", "amps", "comma"),
    [
        ("V (V);J (mA/cm2)", 1, 1, False),
        ("Area (cm2);4\nVoltage [mV];Current [A]", 1000, -0.004, True),
        ("voltage_V;current density (A/m2)", -1, 10, False),
    ],
)
def test_light_curve_in_any_convention(cli, pair, header, volts, amps, comma):
    table(pair[0], header, volts * VOLTAGE[::-1], amps * CURRENT[::-1], comma=comma)
    result = answer(cli, pair[0].parent)
    assert (result["voc_V"], result["jsc_mA_cm2"]) == pytest.approx((voc(), 35), rel=1e-4)
    assert result["rs_ohm_cm2"] == pytest.approx(0.9, rel=0.005)
    assert result["pseudo_ff_percent"] == pytest.approx(PSEUDO_FF, abs=0.03)
    assert result["tables"]["rs_pseudo_voltage"]["rs_ohm_cm2"] == pytest.approx([0.9] * 8, rel=0.005)
    assert not result["warnings"]


def light_curve(path, suns, rs=0.9, warmer_V=0.0):
    current = CURRENT - 35 * (1 - suns)
    return table(path, "V (V);J (mA/cm2)", JUNCTION - warmer_V - 1e-3 * rs * current, current)


@pytest.mark.parametrize("suns", [0.055, 0.5, 1.3])
def test_rs_from_two_light_curves(cli, tmp_path, suns):
    first, second = light_curve(tmp_path / "a.csv", 1), light_curve(tmp_path / "b.csv", suns)
    result = answer(cli, "--light-jv", first, "--second-light-jv", second)
    assert result["rs_two_light_ohm_cm2"] == result["rs_ohm_cm2"] == pytest.approx(0.9, rel=0.005)
    curve = result["tables"]["rs_two_light"]
    lost = 35 * (1 - np.array(curve["current_over_jsc"]))
    assert curve["pseudo_voltage_V"] == pytest.approx(VT * np.log(lost / 1e-10), abs=1e-4)
    assert not result["warnings"]


def test_a_folder_with_two_intensities_is_a_pair(cli, pair, tmp_path):
    light_curve(tmp_path / "dim.csv", 0.3, warmer_V=-0.002)
    result = answer(cli, tmp_path, "--plot", tmp_path / "plot.svg")
    assert result["files"]["light_jv"] == str(pair[0])
    assert result["rs_ohm_cm2"] == pytest.approx(0.9, rel=0.005)
    # One kelvin between the curves is what the stated uncertainty allows for.
    error = result["rs_two_light_ohm_cm2"] - 0.9
    assert error == pytest.approx(result["budget"]["rs_two_light_ohm_cm2"]["temperature"], rel=0.02)
    assert "two light JV curves" in (tmp_path / "plot.svg").read_text(encoding="utf-8")


def test_curves_that_are_no_pair(cli, pair, tmp_path):
    named = "--light-jv", pair[0], "--second-light-jv", tmp_path / "b.csv"
    light_curve(tmp_path / "b.csv", 0.95)
    status, output = cli("iv", *named)
    assert status == 2 and "grey filter" in output
    light_curve(tmp_path / "b.csv", 0.5, warmer_V=-0.03)
    assert [warning["code"] for warning in answer(cli, *named)["warnings"]] == ["electrical-mismatch"]
    assert "same kind of curve" in cli("iv", tmp_path)[1]
    assert "no first one" in cli("iv", *named[2:])[1]


def test_the_choice_among_several_curves_is_reported(cli, tmp_path):
    path = table(tmp_path / "two.csv", "V (V);J (mA/cm2);J (mA/cm2)", VOLTAGE, CURRENT, CURRENT - 5)
    assert [warning["code"] for warning in answer(cli, path)["warnings"]] == ["jv-several-sweeps"]
    assert answer(cli, path, "--curve", 2)["jsc_mA_cm2"] == pytest.approx(30, rel=1e-3)


def test_the_budget_of_the_efficiency(cli, pair):
    result = answer(cli, pair[0])
    shares = {
        name: one / result["efficiency_percent"]
        for name, one in result["budget"]["efficiency_percent"].items()
    }
    assert shares == pytest.approx({"area": 0.02, "light": 0.02, "meters": 0.002}, rel=0.03)


def test_loana_layout_without_an_area(cli, tmp_path):
    head = "[Settings]\nMode:\t{}\n[Measurement]\nLabel1:\tVoltage\t[V]\nLabel2:\tCurrent\t[A]\n\n**Data**"
    for name, mode, columns in (
        ("a.lgt", "light", (VOLTAGE, -2e-3 * CURRENT)),
        ("a.jv", "Isc-Voc", (voc(SUNS), 0.07 * SUNS)),
    ):
        np.savetxt(
            tmp_path / name,
            np.transpose(columns),
            delimiter="\t",
            header=head.format(mode),
            comments="",
            encoding="utf-8",
        )
    result = answer(cli, tmp_path)
    assert result["rs_ohm"] == pytest.approx(0.45, rel=0.005)
    assert "rs_ohm_cm2" not in result
    assert answer(cli, tmp_path, "--area-cm2", 2)["rs_ohm_cm2"] == pytest.approx(0.9, rel=0.005)


def test_curves_that_disagree_at_open_circuit(cli, pair):
    table(pair[1], "suns;Voc (V)", SUNS, voc(SUNS) + 0.005)
    assert [warning["code"] for warning in answer(cli, *pair)["warnings"]] == ["electrical-mismatch"]


@pytest.mark.parametrize("step", [10, 0.5])
def test_activation_energy(cli, tmp_path, step):
    celsius = np.arange(-40, 60, step)
    path = table(tmp_path / "t.csv", "T (°C);Voc (mV)", celsius, 1100 - 1.7 * (celsius + 273.15))
    assert answer(cli, path)["activation_energy_eV"] == pytest.approx(1.1, abs=1e-4)
    assert "1.1" in cli("iv", path)[1]


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("V (V);J (mA/cm2)", (VOLTAGE, CURRENT - 35), "not a light JV curve"),
        ("V (V);J (mA/cm2)", (VOLTAGE[:50], CURRENT[:50]), "not a light JV curve"),
        ("V (V);J", (VOLTAGE, CURRENT), "no unit"),
        ("V;J (mA/cm2)", (1e3 * VOLTAGE, CURRENT), "State its unit"),
        ("a;b", (VOLTAGE, CURRENT), "no column like"),
        ("suns;Voc (V)", (np.ones(4), np.full(4, 0.6)), "hardly varies"),
        ("suns;Voc (V)", ([0.1, 1, 0.1, 1], [0.8, 0.86, 0.6, 0.66]), "does not rise"),
    ],
)
def test_refusals_name_the_file(cli, tmp_path, header, columns, words):
    status, output = cli("iv", table(tmp_path / "odd.csv", header, *columns))
    assert status == 2
    assert "odd.csv" in output and words in output


def test_two_cells_in_one_folder_and_none(cli, pair, tmp_path):
    (tmp_path / "other.csv").write_bytes(pair[0].read_bytes())
    assert "same kind of curve" in cli("iv", tmp_path)[1]
    assert answer(cli, tmp_path, "--light-jv", pair[0])["files"]["light_jv"] == str(pair[0])
    assert cli("iv")[0] == cli("iv", tmp_path / "absent.csv")[0] == 2


VALUES = st.sampled_from([0, 0.3, 0.5, 0.6, 0.7, -0.1, 1, 35, -20, 250, 300, 1e-300, 1e300])


@given(st.lists(st.tuples(VALUES, VALUES, VALUES), min_size=1, max_size=12), st.integers(0, 60))
def test_any_numbers_give_finite_figures_or_our_own_error(tmp_path, rows, keep):
    voltage, current, temperature = np.transpose(rows)
    light = np.append(VOLTAGE[keep:], voltage), np.append(CURRENT[keep:], current)
    files = {
        "light_jv": table(tmp_path / "a.csv", "V (V);J (mA/cm2)", *light),
        "suns_voc": table(tmp_path / "b.csv", "Voc (V);suns", voltage, current),
        "voc_temperature": table(
            tmp_path / "c.csv", "Voc (V);Jsc (mA/cm2);T (K)", voltage, current, temperature
        ),
    }
    for role, path in files.items():
        try:
            assert all(np.isfinite(figure.value) for figure in cross_check({role: path}).results.values())
        except InputError as error:
            assert path.name in str(error)


def test_a_run_lays_the_files_beside_the_luminescence(pair, tmp_path):
    rows = [ideal_diode(vint, rs=0.9) for vint in (0.6, 0.63, 0.66, voc())]
    settings = '[sample]\nmask = "none"\n[electrical]\nlight_jv = "../light.csv"\nsuns_voc = "../suns.csv"'
    results = run(write_folder(tmp_path / "frames", rows, settings))
    found = figures(results)
    assert found["electrical_rs_ohm_cm2"] == pytest.approx(found["rs_mpp_ohm_cm2"], rel=0.01)
    chart = next(chart for chart in results.findings().charts if "electrical and" in chart.title)
    assert [np.median(series.y) for series in chart.series] == pytest.approx([0.9, 0.9], rel=0.01)
    assert "electrical-mismatch" not in codes(results)


def test_real_files(cli, shared):
    silicon, cigs = (answer(cli, shared / "measured" / name) for name in ("iv", "jsc-voc"))
    assert silicon["rs_ohm_cm2"] == pytest.approx(0.279, abs=0.005)
    assert (silicon["pseudo_ff_percent"], silicon["ff_percent"]) == pytest.approx((80.12, 78.81), abs=0.06)
    assert silicon["voc_V"] == pytest.approx(0.7034, abs=3e-4)
    assert cigs["ideality"] == pytest.approx(1.5, abs=0.02)
