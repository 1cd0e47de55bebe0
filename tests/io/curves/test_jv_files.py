import numpy as np
import pytest

from lumimage.errors import InputError
from lumimage.io.curves.jv import CurveChoices, read_light_jv, read_voc_series, role_of

V = np.linspace(-0.1, 0.72, 42)
DARK = 1e-10 * np.expm1(V / 0.026)


def lit(jsc):
    return DARK - jsc


@pytest.fixture
def write(tmp_path):
    def write(header, *columns):
        rows = "\n".join(",".join(map(str, row)) for row in zip(*columns, strict=True))
        (path := tmp_path / "jv.csv").write_text(f"{header}\n{rows}\n", encoding="utf-8")
        return path

    return write


def jsc(curve):
    return round(
        float(np.interp(0, *np.array([curve.voltage, curve.current])[:, curve.voltage.argsort()])), 3
    )


@pytest.mark.parametrize(
    ("header", "columns", "units"),
    [
        ("Vdark,Jdark,Vlight,Jlight", (V, DARK, V, lit(30)), "mA/cm2"),
        ("darkV,darkI,lightV,lightI", (V, DARK, V, lit(30)), "mA/cm2"),
        ("Voltage,a_rev,a_for\n[V],[mA/cm2],[mA/cm2]", (V, lit(30), lit(20)), None),
        ("V (V)_1,J (mA/cm^2)_1,V (V)_2,J (mA/cm^2)_2", (V, DARK - 0.5, V, lit(30)), None),
        ("J_a,V_a,J_b,V_b", (lit(30), 1e3 * V, lit(20), 1e3 * V), "mV, mA/cm2"),
        ("V (V),J (mA/cm2)", (np.r_[V, V[::-1]], np.r_[lit(30), lit(20)[::-1]]), None),
        ("V (V),J (mA/cm2)", (np.r_[V, V, V], np.r_[DARK, lit(30), lit(20)]), None),
    ],
)
def test_of_several_curves_the_first_under_light_is_used_and_named(write, header, columns, units):
    curve = read_light_jv(write(header, *columns), choices=CurveChoices(units))
    assert jsc(curve) == 30
    assert "electrical.curve" in curve.notes["jv-several-sweeps"]


@pytest.mark.parametrize(
    ("header", "columns", "units"),
    [
        ("V [V],I [mA],P [mW],J [mA/cm2]", (V, lit(30) / 2, V, lit(30)), None),
        ("Item,SMU-1 Time (s),SMU-1 Voltage (V),SMU-1 Current (A)", (V + 5, V + 1, V, lit(30) / 2e3), None),
        ("Reading,Unit,Value,Unit", (lit(30) / 2e3, ["Amp DC"] * 42, V, ["Volt DC"] * 42), None),
        ("v,i,raw", (V, -lit(30), V), "mA/cm2"),
        ("V (V),J (mA/cm@)", (V, lit(30)), "mA/cm2"),
        ("V (V),J (mA/cm2)", (V, lit(30)), "A"),
        ("", (lit(30) / 2e3, V), "A, V"),
    ],
)
def test_one_curve_in_other_labs_forms(write, header, columns, units):
    path = write(header, *columns)
    curve = read_light_jv(path, 0.5, CurveChoices(units))
    assert (role_of(path, CurveChoices(units)), jsc(curve), curve.notes) == ("light_jv", 30, {})


def test_a_curve_is_chosen_by_number_or_by_name(write):
    path = write("V (V),a_rev (mA/cm2),a_for (mA/cm2)", V, lit(30), lit(20))
    for choice in (2, "2", "A_for"):
        curve = read_light_jv(path, choices=CurveChoices(curve=choice))
        assert (jsc(curve), curve.notes) == (20, {})
    for choice in (3, "a_"):
        with pytest.raises(InputError, match=r"--curve is .*1: column 'a_rev"):
            read_light_jv(path, choices=CurveChoices(curve=choice, prefix="--"))


@pytest.mark.parametrize("header", ["", "a,b", "v,i"])
def test_a_refusal_names_the_option_for_units(write, header):
    with pytest.raises(InputError, match=r"jv\.csv.*--units"):
        read_light_jv(write(header, V, lit(30)), choices=CurveChoices(prefix="--"))


def test_suns_voc_without_units_and_with_an_unlit_row(write):
    path = write("", [0, 10, 50, 100], [0, 600, 640, 660])
    series = read_voc_series(path, choices=CurveChoices("mW/cm2, mV"))
    assert role_of(path, CurveChoices("mW/cm2, mV")) == "suns_voc"
    assert (series.light.tolist(), series.voc.tolist()) == ([0.1, 0.5, 1], [0.6, 0.64, 0.66])
    assert (series.notes, "line 2" in series.remarks[0]) == ({}, True)
    lost = read_voc_series(write("suns,Voc (V)", [0, 0.1, 0.5, 1], [0.55, 0.6, 0.64, 0.66]))
    assert "line 2" in lost.notes["unlit-rows"]


@pytest.mark.parametrize("measured_first", [True, False])
def test_the_measured_voltage_is_used_wherever_the_source_voltage_stands(write, measured_first):
    voltages = [("Source Voltage (V)", V + 0.03), ("Measured Voltage (V)", V)][:: -1 if measured_first else 1]
    headers, columns = zip(*voltages, ("J (mA/cm2)", lit(30)), strict=True)
    assert read_light_jv(write(",".join(headers), *columns)).voltage == pytest.approx(V)
