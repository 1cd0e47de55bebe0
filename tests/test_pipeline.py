import hashlib
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from builders import codes, glow, ideal_diode, run, voc, write_folder
from rig_builders import write_spectral_rig

import lumimage
from lumimage.compute.spill import Spill
from lumimage.model.frames import Frame
from lumimage.pipeline import known_maps, missing_for_maps

MAIN = ["vint", "vint_sigma", "rs", "collection"]


@pytest.fixture
def reads(monkeypatch):
    counter, read = Counter(), Frame.read

    def counting(frame, *rows):
        counter[frame.source.path.name] += 1
        return read(frame, *rows)

    monkeypatch.setattr(Frame, "read", counting)
    return counter


def test_opening_and_analysing_compute_no_map(test_images, reads):
    def refuse(*_, **__):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        measurement = lumimage.open(test_images / "cigs_cell")
        assert missing_for_maps(measurement)["vint"] is None
        assert not reads
        results = lumimage.analyze(measurement)
        assert all(isinstance(array.data, da.Array) for array in results.maps.data_vars.values())
    assert sum(name.startswith("signal") for name in reads) <= 16
    reads.clear()
    assert results.maps["vint"][3].values.dtype == np.float32
    assert reads == {"signal_04.tif": 1}


def test_saving_reads_each_frame_once(test_images, reads, tmp_path):
    results = run(test_images / "cigs_cell", compute__chunk_rows=40)
    reads.clear()
    results.save(tmp_path / "out")
    assert not results.curves.empty
    assert set(reads.values()) == {1}


def test_results_do_not_depend_on_the_chunks(test_images):
    whole, banded = (run(test_images / "cigs_cell", MAIN, compute__chunk_rows=rows) for rows in (None, 13))
    assert banded.maps["vint"].data.numblocks[1] == 8
    xr.testing.assert_identical(whole.maps.compute(), banded.maps.compute())
    assert whole.curves.equals(banded.curves)


@pytest.fixture
def held(monkeypatch):
    """After each task of a run on two threads, how many sizeable arrays are in memory."""
    counts, keep = [], Spill.__setitem__

    def watching(cache, key, result):
        keep(cache, key, result)
        arrays = [getattr(value, "flux", getattr(value, "rate", value)) for value in cache.values()]
        images = [a for a in arrays if isinstance(a, np.ndarray) and a.squeeze().ndim > 1]
        counts.append(sum(a.size > 500 and a.strides[-1] > 0 for a in images))

    monkeypatch.setattr(Spill, "__setitem__", watching)
    with dask.config.set(num_workers=2):
        yield counts


@pytest.mark.parametrize(("maps", "most"), [(["vint", "rs", "collection"], 14), (["vint", "rs_local"], 40)])
def test_the_images_held_at_once_do_not_grow_with_the_frames(tmp_path, held, maps, most):
    rows = [ideal_diode(voc() + step, suns) for suns in (1, 0) for step in np.linspace(-0.08, 0.02, 60)]
    rows.append({**ideal_diode(0.07), "image": glow(0.3)})
    run(write_folder(tmp_path / "cell", rows), maps).save(tmp_path / "out")
    assert 3 < max(held) < most


def test_points_with_no_value_take_no_memory(tmp_path, held):
    rows = [ideal_diode(voc() + step) for step in (-0.05, *np.linspace(-5e-4, 5e-4, 40))]
    results = run(write_folder(tmp_path / "cell", rows), ["rs"])
    results.save(tmp_path / "out")
    assert np.isnan(results.curves["rs_ohm_cm2"]).sum() == 40
    assert max(held) < 15


def test_the_darks_of_a_cube_are_not_held_whole(tmp_path, held):
    run(write_spectral_rig(tmp_path / "rig"), ["qfls"], compute__chunk_rows=1).save(tmp_path / "out")
    assert 0 < max(held) < 8


def test_every_map_is_made_or_has_a_reason(test_images):
    results = run(test_images / "cigs_cell")
    assert {*results.maps.data_vars, *results.skipped} == {*known_maps(), "flags"}
    assert all("eeds" in reason or len(reason) > 30 for reason in results.skipped.values())
    assert all({"units", "long_name"} <= set(array.attrs) for array in results.maps.data_vars.values())


def test_the_demo_gives_the_published_values_and_its_true_maps(test_images, tmp_path):
    folder = test_images / "cigs_cell"

    def fingerprint():
        return {file.name: hashlib.sha256(file.read_bytes()).digest() for file in folder.iterdir()}

    before, results = fingerprint(), run(folder, MAIN)
    results.save(tmp_path / "out")
    assert fingerprint() == before
    figures, truth = results.summary["results"], np.load(folder / "truth.npz")
    assert figures["voc_V"] == pytest.approx(0.710, abs=0.002)
    assert figures["vint_sc_V"] == pytest.approx(0.604, abs=0.003)
    assert figures["sc_oc_ratio"] == pytest.approx(0.017, abs=0.002)
    assert codes(results) == {"collection-theorem-violated"}
    maps = results.maps.compute()
    assert np.array_equal(maps["flags"].values[0] & 1, truth["outside"])
    assert np.array_equal(np.isnan(maps["vint"]), maps["flags"] != 0)
    assert np.nanmedian(abs(maps["vint"].values - truth["vint"])) < 3e-4
    assert np.nanmedian(abs(maps["rs"].values / truth["rs"] - 1)) < 0.01
    assert np.nanmedian(abs(maps["collection"].values - truth["collection"])) < 0.01
