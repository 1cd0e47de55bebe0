import numpy as np
import pytest
from builders import codes, ideal_diode, run, voc, write_folder
from device_builders import figures

from lumimage import InputError

SETTINGS = """
[sample]
mask = "none"
[lateral]
thickness_um = 180
doping_cm3 = 2.382e15
carriers = "electrons"
r_tco_ohm = 100
pitch_um = 1850
finger_um = 50
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    rows = [ideal_diode(vint, rs=0.7) for vint in (0.58, 0.6, 0.62, 0.645, voc())]
    return write_folder(tmp_path_factory.mktemp("wafer"), rows, SETTINGS)


def test_sheet_resistance_and_prediction(folder):
    holes = run(folder, ["r_sheet"], lateral__carriers="holes", lateral__rho_c_ohm_cm2=0.4)
    electrons = run(folder, ["r_sheet"], lateral__rho_c_ohm_cm2=0.4)
    excess = np.sqrt(2.382e15**2 / 4 + 8.3e9**2 * np.exp(0.645 / 0.025692579)) - 2.382e15 / 2
    assert holes.maps.r_sheet.values[3] == pytest.approx(1 / (1.602e-19 * excess * 450 * 0.018), rel=1e-3)
    difference = holes.curves.rs_predicted_ohm_cm2 - electrons.curves.rs_predicted_ohm_cm2
    assert difference[3] == pytest.approx(0.012, abs=1e-3)


def test_the_solved_contact_resistance_gives_the_measured_rs(folder):
    found = figures(run(folder, ["r_sheet"]))
    assert found["rs_predicted_ohm_cm2"] == pytest.approx(0.7, rel=1e-3)
    # 0.4 Ω cm² gives 0.68 to 0.69 with this wafer, which adds 0.03 of its own from top to bottom.
    assert found["rho_c_ohm_cm2"] == pytest.approx(0.385, abs=0.015)


def test_a_geometry_that_cannot_give_the_measured_rs(folder):
    results = run(folder, ["r_sheet"], lateral__r_other_ohm_cm2=0.6)
    assert "rs-below-prediction" in codes(results)
    assert "rho_c_ohm_cm2" not in figures(results)


@pytest.mark.parametrize("setting", [{"lateral__finger_um": 2000}, {"lateral__finger_ohm_cm": 1}])
def test_impossible_fingers(folder, setting):
    with pytest.raises(InputError, match=r"lateral\.finger"):
        run(folder, ["r_sheet"], **setting)


def test_the_curve_gives_the_contact_resistance_with_a_budget(folder):
    findings = run(folder, ["r_sheet"], diode__jsc_mA_cm2=35).findings()
    fitted = findings.results["rho_c_fit_ohm_cm2"]
    assert fitted.value == pytest.approx(findings.results["rho_c_ohm_cm2"].value, abs=0.02)
    # An error of the area scales Rs, and all of that lands on the contact.
    assert fitted.budget["area"] == pytest.approx(0.02 * 0.7, rel=0.15)
    chart = next(chart for chart in findings.charts if chart.title.startswith("Contact resistance"))
    assert [one.label.split(",")[0] for one in chart.series[1:]] == [
        "coupled sheets",
        "oxide alone",
        "sheets in parallel",
    ]


def test_minority_carriers_in_low_injection_follow_the_signal(folder):
    maps = run(
        folder,
        ["r_sheet", "r_sheet_sigma", "vint_sigma"],
        lateral__carriers="holes",
        lateral__doping_cm3=1e18,
        camera__gain_e_per_count=2,
    ).maps
    assert (maps.r_sheet_sigma / maps.r_sheet).values == pytest.approx(
        maps.vint_sigma.values / 0.025693, rel=0.01
    )


def test_verdicts_of_the_sheet_resistance(folder):
    def checks(**settings):
        return {one.name: one.outcome for one in run(folder, ["r_sheet"], **settings).findings().checks}

    assert checks()["mobility"] == "unchecked" and "not-silicon" not in checks()
    assert checks(lateral__electron_mobility_cm2_V_s=1200)["mobility"] == "sound"
    assert checks(voltage__offset=0.9)["not-silicon"] == "biased"
