import pickle
from pathlib import Path

import dask
import numpy as np
import pytest
from builders import codes, ideal_diode, run, voc, write_folder
from change_builders import Cell, Mount, photograph

import lumimage
from lumimage import InputError

SMALL = Cell(half=(16.0, 20.0))
FIRST, SECOND = Mount(shape=(44, 52)), Mount(2, 1, (1, -1), shape=(44, 52))
SWEEP = ((0.0, 1.0), (0.02, 1.0), (-0.02, 1.0))
MAPS = ["vint", "vint_sigma", "rs", "signal"]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("pair")
    later = (*SWEEP[:0:-1], (0.0, 0.1))
    return photograph(root / "a", SMALL, FIRST, 1, points=SWEEP), photograph(
        root / "b", SMALL, SECOND, 2, points=later
    )


@pytest.fixture(scope="module")
def saved(folders):
    return [run(folder, MAPS).save(folder.with_name(f"{folder.name}-results")) for folder in folders]


def test_points_are_matched_by_their_conditions(saved):
    results = lumimage.compare(*saved)
    assert results.findings().tables["points"].columns["point_after"] == [1, 0]
    change, flags = results.maps["vint_change"].values, results.maps["flags"].values
    assert np.isnan(change[0]).all() and abs(np.nanmedian(change[1:])) < 5e-4
    assert ((flags != 0) == np.isnan(change)).all()
    np.testing.assert_allclose(results.maps["vint_after"] - results.maps["vint_before"], change, atol=1e-7)


def test_the_command_saves_results_that_load_and_save_again(cli, folders, saved, tmp_path):
    status, text = cli("compare", folders[0], saved[1], "--out", tmp_path / "out", "--maps", "vint,rs_change")
    assert status == 0 and "vint_change, rs_change" in text and "cancel" in text
    loaded = lumimage.load(tmp_path / "out")
    assert loaded.maps["vint_change"].scale == "centred" and loaded.maps.attrs["before"] == "a"
    page = (loaded.save(tmp_path / "again") / "report.html").read_text(encoding="utf-8")
    assert all(word in page for word in ("From a to b", "vint_after", "Beyond two sigma"))
    with pytest.raises(InputError, match="comparison itself"):
        lumimage.compare(loaded, saved[0])


def test_it_is_lazy_picklable_and_equal_for_any_chunks(folders, saved):
    banded = lumimage.compare(*(run(folder, MAPS, compute__chunk_rows=7) for folder in folders))
    change = banded.maps["vint_change"]
    assert dask.is_dask_collection(change) and change.chunks[1][0] == 7
    whole = lumimage.compare(*saved).maps["vint_change"]
    np.testing.assert_allclose(pickle.loads(pickle.dumps(change)), whole, atol=1e-6)


def test_results_of_the_first_release_can_be_compared_and_drawn(tmp_path):
    stored_results = Path(__file__).parents[1] / "stored" / "results-1"
    results = lumimage.compare(stored_results, stored_results)
    changes = [name for name in results.maps if name.endswith("_change")]
    assert changes and all(float(abs(results.maps[name]).max()) == 0 for name in changes)
    assert results.findings().verdicts[changes[0]].verdict == "unchecked"
    assert (results.save(tmp_path / "out") / "report.html").exists()
    name = changes[0].removesuffix("_change")
    assert lumimage.figure(stored_results, [name], tmp_path / "old.svg").panels[0].name == name


def diode(folder, settings, suns=1.0, rs=2.0, kelvin=298.15):
    rows = [ideal_diode(voc(suns) - drop, suns, rs) for drop in (0, 0.03, 0.06, 0.09)]
    text = f'[camera]\noffset_counts = 0\n[sample]\nmask = "none"\ntemperature_K = {kelvin}\n{settings}'
    return run(write_folder(folder, rows, text), ["vint", "rs"])


def test_errors_common_to_both_cancel(tmp_path):
    before, after = diode(tmp_path / "a", ""), diode(tmp_path / "b", "", rs=2.2)
    own = before.findings().results["rs_mpp_ohm_cm2"]
    shared, apart = (
        lumimage.compare(before, after, align="none", common=one).findings() for one in (None, [])
    )
    change, unshared = (one.results["rs_mpp_ohm_cm2_change"] for one in (shared, apart))
    assert change.value == pytest.approx(0.2, abs=0.005)
    # An area 2 % off moves each by 2 %, and so their difference by 2 % of itself.
    assert change.budget["area"] == pytest.approx(0.02 * 0.2, rel=0.1)
    assert unshared.budget["area"] == pytest.approx(0.02 * np.hypot(2.0, 2.2), rel=0.05)
    assert change.uncertainty < own.uncertainty < unshared.uncertainty
    assert "area" in shared.results["common_errors"].value and apart.results["common_errors"].value == "none"
    table = shared.tables["figures"].columns
    marks = dict(zip(table["figure"], table["beyond_uncertainty"], strict=True))
    assert (marks["rs_mpp_ohm_cm2"], marks["voc_V"]) == ("yes", "no")


def test_no_points_in_common_is_said_and_figures_at_other_light_are_not_subtracted(tmp_path):
    results = lumimage.compare(diode(tmp_path / "a", ""), diode(tmp_path / "b", "", suns=0.5), align="none")
    assert "no-common-points" in codes(results) and "vint_change" in results.skipped
    figures = results.summary["results"]
    assert figures["voc_V_before"] > figures["voc_V_after"] and "voc_V_change" not in figures
    assert "No operating point is in both" in (results.save(tmp_path / "out") / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(("kelvin", "warned"), [(298.4, False), (303.0, True)])
def test_another_temperature_biases_the_change(tmp_path, kelvin, warned):
    results = lumimage.compare(
        diode(tmp_path / "a", ""), diode(tmp_path / "b", "", kelvin=kelvin), align="none"
    )
    assert ("conditions-differ" in codes(results)) == warned
    assert any("2 mV of Voc" in one for one in results.findings().verdicts["vint_change"].reasons) == warned


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--maps", "qfls"], "do not both have a map 'qfls'"),
        (["--common", "weather"], "no error that two measurements can share"),
        (["--set", "sample.area_cm2=1"], "both are saved results"),
    ],
)
def test_bad_options_are_refused(cli, saved, tmp_path, options, words):
    status, text = cli("compare", *saved, "--out", tmp_path / "out", *options)
    assert status == 2 and words in text and not (tmp_path / "out").exists()


def test_neither_side_is_overwritten(cli, saved):
    assert cli("compare", *saved, "--out", saved[1])[0] == 2
    assert "vint" in lumimage.load(saved[1]).maps


@pytest.mark.parametrize(("second", "warned"), [("rs", True), ("vint", False)])
def test_results_with_no_map_in_common_still_compare_their_figures(tmp_path, second, warned):
    folder = write_folder(tmp_path, [ideal_diode(voc() + step) for step in (-0.03, 0, 0.01)])
    both = [run(folder, [name]) for name in ("vint", second)]
    results = lumimage.compare(*both, align="none")
    assert ("no-common-maps" in codes(results)) == warned
    assert results.summary["results"]["voc_V_change"] == pytest.approx(0, abs=1e-9)
