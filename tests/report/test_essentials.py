from pathlib import Path

import numpy as np
import pytest
from builders import glow, run, write_folder

import lumimage
from lumimage.maps.catalogue import catalogue
from lumimage.model.findings import Findings, Table
from lumimage.model.verdicts import Verdict
from lumimage.report import essentials


@pytest.fixture(scope="module")
def cell(test_images):
    return lumimage.analyze(lumimage.open(test_images / "cigs_cell"))


def test_a_cell_leads_with_five_maps_at_maximum_power(cell):
    maps = cell.maps
    assert essentials.main_maps(maps) == ["vint", "rs", "collection", "j0", "signal"]
    assert essentials.other_maps(maps)["Resistance"] == ["rs_external", "rs_internal"]
    power = (maps["voltage"] * maps["current_density"] * (maps["suns"] == 1)).values
    assert essentials.opening_point(maps) == np.nanargmax(power)
    assert essentials.missing_main_maps(maps, cell.skipped) == {}


@pytest.mark.parametrize(
    ("settings", "missing"),
    [
        ({}, {"vint", "rs"}),
        ({"frames__series": "time"}, set()),
        ({"sample__tandem": True}, {"vint", "rs", "tandem_implied_voc"}),
    ],
)
def test_only_a_map_that_the_measurement_is_for_counts_as_missing(tmp_path, settings, missing):
    rows = [{"image": glow(0.6 - 0.01 * n), "suns": 1, "time_s": n} for n in range(4)]
    results = run(write_folder(tmp_path, rows), **settings)
    assert set(essentials.missing_main_maps(results.maps, results.skipped)) == missing


def test_a_few_maps_are_all_shown(cell):
    few = cell.maps[["rs_local", "rs_local_sigma", "vint", "flags"]]
    assert essentials.main_maps(few) == ["vint", "rs_local"]


def test_every_map_of_the_package_has_a_subject():
    own = [one for one in catalogue().analyses.values() if one not in catalogue().plugins]
    assert [info.name for one in own for info in one.maps if info.subject == "From plug-ins"] == []


def test_results_of_an_earlier_release_have_main_maps():
    maps = lumimage.load(Path(__file__).parents[1] / "stored" / "results-1").maps
    assert essentials.main_maps(maps)[0] == "vint"
    assert essentials.subject_of(maps, "vint") == "Voltage"


def test_a_verdict_is_worded_with_its_reasons():
    findings = Findings(verdicts={"rs": Verdict("unchecked", ("No dark frame.",))})
    assert essentials.verdict_text(findings, "rs") == "Not fully tested. No dark frame."
    assert essentials.verdict_text(findings, "vint") == ""


def test_defects_are_numbered_sentences():
    columns = {
        "kind": ["shunt", "resistance"],
        "efficiency_cost_percent": np.array([0.389, 0.047]),
        "y": np.array([48.0, 23.0]),
        "x": np.array([39.0, 57.0]),
        "resistance_ohm": np.array([1910.5, np.nan]),
        "cost_uncertainty_percent": np.array([0.04, 0.005]),
        "detail": ["shunt", "broken finger"],
    }
    spots = Table("Spots", {"y": [1], "x": [2], "depth_nm": [31.4]}, on_map="rs")
    first, second = essentials.defects(Findings(tables={"defects": Table("", columns, "network_loss")}))
    assert first.sentence == "A shunt of 1900 Ω at x = 39, y = 48 costs 0.39 ± 0.04 % abs. of efficiency."
    assert (second.number, second.y, second.x, second.on_map) == (2, 23, 57, "network_loss")
    assert second.sentence.startswith("A broken finger at x = 57")
    assert essentials.places_of(spots)[0].sentence == "depth nm 31 at x = 2, y = 1."
