import numpy as np
import pytest
from builders import OFFSET, VT, codes, ideal_diode, run, voc, write_folder
from device_builders import warm_diode

import lumimage
from lumimage import InputError
from lumimage.model.inputs import Inputs
from lumimage.physics.uncertainty import propagate

STEPS = np.array([0, -0.09, -0.06, -0.04, -0.02, 0.01, 0.02])
MAIN = ["vint", "rs", "collection"]


def warming(kelvin, gap=1.12, steps=STEPS):
    return [warm_diode(step, own, gap) for step, own in zip(steps, kelvin, strict=True)]


def true_vint(rows):
    return [row["voltage_V"] + 2e-3 * row["current_mA_cm2"] for row in rows]


@pytest.mark.parametrize("offset", ["global", "pixel", OFFSET])
def test_each_frame_is_evaluated_at_its_own_temperature(tmp_path, offset):
    rows = warming(np.linspace(300, 305, 7))
    results = run(write_folder(tmp_path, rows), MAIN, absorber__band_gap_eV=1.12, voltage__offset=offset)
    np.testing.assert_allclose(results.maps.vint[:, 2, 2], true_vint(rows), atol=2e-6)
    np.testing.assert_allclose(results.maps.rs[1:, 2, 2], 2, rtol=1e-3)
    assert results.summary["results"]["voltage_offset_V"] == pytest.approx(OFFSET, abs=2e-6)
    # For one diode, dJ/dJL = 1 / (1 + Rs Jrec / Vt).
    true = 1 / (1 + 2e-3 * (35 - rows[3]["current_mA_cm2"]) / VT)
    assert results.maps.collection[3, 2, 2] == pytest.approx(true, abs=0.03)
    assert results.curves.collection[3] == pytest.approx(float(results.maps.collection[3, 2, 2]), abs=1e-4)
    assert "temperature-varies" not in codes(results)
    assert "Temperature of each frame" in results.findings().tables["corrections"].columns["correction"]


def test_a_guessed_band_gap_is_warned_of_and_lies_in_the_budget(tmp_path):
    rows = warming(np.linspace(298.15, 306, 7), gap=1.25)
    results = run(write_folder(tmp_path, rows), ["vint"], sample__temperature_K=298.15)
    found = results.findings()
    error = abs(found.curves["vint_V"][-1] - true_vint(rows)[-1])
    assert 1e-3 < error < abs(found.curve_shifts["vint_V"]["band-gap"][-1]) < 4e-3
    assert "temperature-varies" in codes(results)


def test_a_second_open_circuit_measures_the_band_gap(tmp_path):
    rows = warming(np.linspace(298.15, 306, 8), gap=1.25, steps=[*STEPS, 0])
    results = run(write_folder(tmp_path, rows), ["vint"])
    np.testing.assert_allclose(results.curves.vint_V, true_vint(rows), atol=1e-4)
    assert not codes(results) & {"temperature-varies", "open-circuits-disagree"}


def test_a_wide_range_is_never_sound(tmp_path):
    rows = warming([250, 290, 330], steps=[0, 0, 0])
    results = run(write_folder(tmp_path, rows), ["vint"], absorber__band_gap_eV=1.0)
    np.testing.assert_allclose(results.curves.vint_V, true_vint(rows), atol=1e-4)
    assert "temperature-varies" in codes(results)


@pytest.mark.parametrize(("span", "stated", "error"), [(5, None, 0.5), (100, None, 2), (100, 0.1, 10)])
def test_the_default_error_of_a_change_is_capped(tmp_path, span, stated, error):
    write_folder(tmp_path, warming([250, 250 + span], steps=[0, 0]))
    settings = {"uncertainty.temperature_change": stated} if stated else {}
    kelvin = Inputs.of(lumimage.open(tmp_path, overrides=settings)).temperature
    assert propagate(np.ptp, kelvin).uncertainty == pytest.approx(error)


def test_one_temperature_in_the_table_overrides_the_setting(tmp_path):
    rows = warming([305] * 7)
    first = run(write_folder(tmp_path, rows), ["vint"], sample__temperature_K=298.15).findings()
    assert "band-gap" not in first.results["voltage_offset_V"].budget
    again = run(tmp_path, ["vint"], voltage__offset=first.results["voltage_offset_V"].value)
    np.testing.assert_allclose(again.curves.vint_V, true_vint(rows), atol=2e-6)


@pytest.mark.parametrize(("heating", "warned"), [(0, False), (3, True)])
def test_unlogged_heating_shows_between_open_circuits(tmp_path, heating, warned):
    rows = [warm_diode(0, 298.15, suns=0.1), warm_diode(0, 298.15 + heating)]
    write_folder(tmp_path, [{**row, "temperature_K": 298.15} for row in rows])
    assert ("open-circuits-disagree" in codes(run(tmp_path, ["vint"]))) == warned


def behind_leads(ohms, area=4.0, cells=1):
    rows = [ideal_diode(voc() + step) for step in STEPS]
    for row in rows:
        row["current_A"] = 1e-3 * area * row.pop("current_mA_cm2")
        row["voltage_V"] = cells * row["voltage_V"] - ohms * row["current_A"]
    return rows


@pytest.mark.parametrize("cells", [1, 3])
def test_the_leads_are_taken_out(tmp_path, cells):
    write_folder(tmp_path, behind_leads(0.25, cells=cells))
    sample = {"sample__area_cm2": 4, "sample__cells_in_series": cells}
    assert run(tmp_path, MAIN, **sample).curves.rs_ohm_cm2[2] == pytest.approx(2 + 1 / cells, rel=1e-3)
    results = run(tmp_path, MAIN, electrical__lead_resistance_ohm=0.25, **sample)
    np.testing.assert_allclose(results.maps.rs[1:, 2, 2], 2, rtol=1e-3)
    found = results.findings()
    assert found.results["rs_mpp_ohm_cm2"].budget["leads"] == pytest.approx(0.1 / cells, rel=1e-3)
    assert f"Rs lower by {1 / cells:.3g} Ω cm²" in found.tables["corrections"].columns["effect"][-1]
    assert "leads-uncorrected" not in codes(results)


def test_shorted_leads_still_count_as_short_circuit(tmp_path):
    rows = behind_leads(0.6)
    rows.append({**rows[1], "voltage_V": 0.0, "current_A": 0.14})
    results = run(write_folder(tmp_path, rows), ["vint"], electrical__lead_resistance_ohm=0.6)
    assert results.curves.cell_voltage_V.iloc[-1] == pytest.approx(0.084)
    assert "vint_sc_V" in results.summary["results"]


def test_leads_need_the_current_in_amperes(tmp_path):
    write_folder(tmp_path / "density", [ideal_diode(voc())])
    with pytest.raises(InputError, match=r"sample\.area_cm2"):
        run(tmp_path / "density", electrical__lead_resistance_ohm=0.1)
    rows = behind_leads(0.1)
    del rows[2]["current_A"]
    results = run(write_folder(tmp_path / "gap", rows), ["vint"], electrical__lead_resistance_ohm=0.1)
    assert "leads-uncorrected" in codes(results)
