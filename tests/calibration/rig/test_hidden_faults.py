"""Faults that the margin and the flats cannot show must still not pass for a sound, narrow result."""

import numpy as np
import pytest
from builders import codes, ideal_diode, run, voc, write_folder
from faulty_rigs import findings, outcomes, rig


def test_an_untested_shutter_does_not_turn_silicon_into_another_diode(tmp_path):
    for delay in (0, 0.005):
        rig(tmp_path / str(delay), shutter_delay_s=delay)
    right, late = (findings(tmp_path / str(delay), ["j0"]).results for delay in (0, 0.005))
    assert late["j0_A_cm2"].value / right["j0_A_cm2"].value == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(("leak", "outcome"), [(0, "sound"), (3e-5, "unchecked")])
def test_a_faint_leak_beside_the_sample_may_be_a_strong_one_on_it(tmp_path, leak, outcome):
    rig(tmp_path, leak=leak)
    found = findings(tmp_path, ["vint"])
    assert outcomes(found)["light-leak"] == outcome
    assert (found.results["vint_sc_V"].budget["light-leak"] > 5e-4) == bool(leak)


def test_a_blank_that_no_margin_confirms_is_as_uncertain_as_the_light(tmp_path):
    rig(tmp_path, cured=True, leak=0.03)
    shares = [
        findings(tmp_path, ["vint"], sample__mask="none", uncertainty__light=light)
        .results["vint_sc_V"]
        .budget
        for light in (0, 0.02)
    ]
    assert shares[1]["light-leak"] > 1e-3 + shares[0].get("light-leak", 0)


@pytest.mark.parametrize(
    ("columns", "outcome", "warned"), [(0, None, False), (2, "unchecked", False), (6, "unchecked", True)]
)
def test_dark_parts_of_the_mask_are_in_the_budget(tmp_path, columns, outcome, warned):
    rows = [ideal_diode(voc() + step) for step in (-0.05, 0, 0.01)]
    lit = np.arange(40) >= columns
    scale = 1e4 / rows[-1]["image"][0, 0]
    for row in rows:
        row["image"] = np.float32(scale * row["image"][0, 0]) * np.tile(lit, (10, 1))
    results = run(
        write_folder(tmp_path, rows),
        ["vint"],
        sample__mask="none",
        camera__gain_e_per_count=1,
        camera__read_noise_e=2,
    )
    error = float(results.maps["vint"][1, 5, 20]) - voc()
    assert (outcomes(results.findings()).get("dark-in-mask"), "dark-in-mask" in codes(results)) == (
        outcome,
        warned,
    )
    assert abs(error) < 1.1 * results.findings().results["voltage_offset_V"].budget.get("offset", 0) + 1e-5
