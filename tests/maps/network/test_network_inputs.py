import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import tifffile
from builders import ideal_diode, run, write_folder
from network_builders import write_strip

import lumimage
from lumimage import InputError
from lumimage.maps.network import _tasks
from lumimage.maps.network._checks import check_fit
from lumimage.model.findings import Findings


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    return write_strip(tmp_path_factory.mktemp("strip"))


def metal(folder, **settings):
    return np.nan_to_num(run(folder, ["network_metal"], **settings).maps.network_metal.values)


def test_it_is_made_only_on_request(strip):
    assert "network_j0" not in run(strip).maps
    assert "network_j0" in run(strip, network__fit=True).maps


@pytest.mark.parametrize(
    ("change", "settings", "words"),
    [
        (lambda table: table, "[diode]\njsc_mA_cm2 = 30", "sample.pixel_size_um"),
        (lambda table: table, "[sample]\npixel_size_um = 200", "a lit frame at 0 V"),
        (lambda table: table, "[sample]\ncells_in_series = 2", "single cell"),
        (lambda table: table[:-4], "[diode]\njsc_mA_cm2 = 30", "4 or more frames"),
        (lambda table: table[:-3], "[diode]\njsc_mA_cm2 = 30", "currents differ"),
        (lambda table: table.drop(columns="current_mA_cm2"), "", "log the current"),
    ],
)
def test_frames_that_cannot_fix_it_say_what_to_measure(strip, tmp_path, change, settings, words):
    folder = shutil.copytree(strip, tmp_path / "copy")
    change(pd.read_csv(folder / "frames.csv")).to_csv(folder / "frames.csv", index=False)
    (folder / "lumimage.toml").write_text(settings, encoding="utf-8")
    with pytest.raises(InputError, match=words):
        run(folder, ["network_j0"])


def test_a_cell_without_a_voltage_pattern(tmp_path):
    rows = [ideal_diode(vint) for vint in (0.1, 0.6, 0.62, 0.64, 0.66, 0.69)]
    with pytest.raises(InputError, match="where the current leaves"):
        run(write_folder(tmp_path, rows, "[sample]\npixel_size_um = 100"), ["network_j0"])


def test_the_metal_as_found_given_and_passed_back(strip, tmp_path):
    found = metal(strip)
    assert (metal(strip, network__contacted_edges=["bottom"]) == found).all()
    assert (metal(strip, network__busbars=[[27, 4, 27, 23, 1]]) == found).all()
    drawn = metal(strip, network__busbars=[[27, 4, 27, 23, 1]], network__fingers=[[8, 6, 26, 6, 0.3, 3, 7]])
    assert np.flatnonzero(drawn[10]).tolist() == [6, 13, 20] and drawn[10].max() == 1
    tifffile.imwrite(tmp_path / "metal.tif", drawn)
    assert (metal(strip, network__metal=str(tmp_path / "metal.tif")) == drawn).all()


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (np.ones((5, 5)), "has the size 5 x 5"),
        (np.ones((32, 28)), "marks 100%"),
        (np.zeros((32, 28)), "marks 0%"),
        ([[100, 4, 100, 23, 1]], "beside the cell"),
        ([[1, 2, 3]], "y0, x0, y1, x1, width"),
        ([[8, 6, 26, 6, 1, 2.5, 7]], "whole number"),
    ],
)
def test_bad_metal(strip, tmp_path, value, words):
    setting = {"network__fingers": value}
    if isinstance(value, np.ndarray):
        tifffile.imwrite(tmp_path / "metal.tif", value.astype(np.uint8))
        setting = {"network__metal": str(tmp_path / "metal.tif")}
    with pytest.raises(InputError, match=words):
        metal(strip, **setting)


@pytest.mark.parametrize(("area", "warned"), [(0.2, False), (1.0, True)])
def test_an_area_that_the_picture_does_not_show(strip, monkeypatch, area, warned):
    monkeypatch.setattr(_tasks, "_MIN_SEEN", 99)
    findings = run(strip, ["network_j0"], sample__area_cm2=area).findings()
    assert ("network-area" in [one.code for one in findings.warnings]) == warned


def test_a_loose_fit_and_a_crowded_one_are_warned_of(strip, monkeypatch):
    kept = []
    monkeypatch.setattr("lumimage.maps.network._findings.check_fit", lambda *found: kept.extend(found))
    lumimage.analyze(lumimage.open(strip), ["network_j0"]).findings()
    job, result, findings = *kept[:2], Findings()
    loose = replace(result.errors, covariance=1e6 * result.errors.covariance)
    check_fit(
        job, replace(result, errors=loose, model=replace(result.model, shunts=np.ones((12, 3)))), findings
    )
    assert [one.code for one in findings.warnings] == ["network-undetermined", "network-many-shunts"]
