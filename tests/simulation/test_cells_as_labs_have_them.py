"""Kinds of cell that were once wrong, from the simulator that shares no code with the analysis."""

import numpy as np
import pytest
from builders import run

from lumimage.simulation.cell.traits import Traits
from lumimage.simulation.faults import Faults
from lumimage.simulation.faulty_rig import write_faulty_rig

KINDS = {
    "ring contact": Traits(material="cigs", outline="disc", ring=True, patches=0),
    "film behind a mask": Traits(material="cigs", rim=0.38, patches=0),
    "grid behind a mask": Traits(fingers=0.04, rim=0.1, patches=0),
}


@pytest.mark.parametrize("kind", KINDS)
def test_shadows_that_take_photocurrent_leave_the_maps_right(tmp_path, kind):
    truth = write_faulty_rig(
        tmp_path, Faults(), cured=True, cell=KINDS[kind], dim_suns=(0.1, 0.02), shape=(56, 72)
    )
    results = run(tmp_path, ["vint", "rs_local"])
    assert np.nanmedian(abs(results.maps["vint"].values - truth["vint"])) < 5e-4
    assert np.nanmedian(abs(results.maps["rs_local"].values / truth["rs_local"] - 1)) < 0.04
    assert results.summary["verdicts"]["vint"]["verdict"] != "biased"


@pytest.mark.parametrize("rim", [0.0, 0.3])
def test_a_rim_that_the_voltages_of_a_pin_cell_cannot_confirm_is_in_the_budget(tmp_path, rim):
    cell = Traits(material="perovskite", rim=rim, transport="pin", short_circuit=0.02)
    truth = write_faulty_rig(tmp_path, Faults(), cured=True, cell=cell, shape=(56, 72))
    results = run(tmp_path, ["vint"])
    error = abs(np.nanmedian(results.maps["vint"].values - truth["vint"]))
    assert error < 2 * results.summary["result_details"]["vint_sc_V"]["uncertainty"]
    assert results.summary["verdicts"]["vint"]["verdict"] == ("unchecked" if rim else "sound")
