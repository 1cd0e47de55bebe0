"""Readers of a results folder that a run replaces meanwhile."""

import itertools
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from builders import ideal_diode, run, voc, write_folder

import lumimage
from lumimage import InputError
from lumimage.comparison.sources import is_stored
from lumimage.io import results_folder
from lumimage.results import publish
from lumimage.results.store import MAPS_NAME, MapStore

OFFSETS = (0.3, 0.4)


@pytest.fixture(scope="module")
def editions(tmp_path_factory):
    """Two results of one measurement, which differ by 0.1 V."""
    root = tmp_path_factory.mktemp("editions")
    cell = write_folder(root / "cell", [ideal_diode(voc())])
    return [run(cell, ["vint"], voltage__offset=offset).save(root / str(offset)) for offset in OFFSETS]


def put(edition, out):
    with publish.publishing(out) as folder:
        shutil.copytree(edition, folder, dirs_exist_ok=True)
    return out


def assert_of_one_run(results):
    offset = results.origin["settings"]["voltage"]["offset"]
    np.testing.assert_allclose(results.maps["vint"].values, voc() + offset - OFFSETS[1], atol=1e-5)


@pytest.mark.parametrize("in_place", [False, True])
def test_a_reader_waits_at_any_step_of_a_swap(editions, tmp_path, monkeypatch, in_place):
    out, rename, readers, found = put(editions[0], tmp_path / "out"), Path.rename, [], []
    waits_or_is_done, sleep = threading.Event(), results_folder.time.sleep
    monkeypatch.setattr(results_folder, "_MOST_PAUSES", 10**5)
    monkeypatch.setattr(publish, "exchange", lambda *_: False)
    monkeypatch.setattr(publish, "_is_current", lambda _: in_place)

    def pause(seconds):
        if threading.current_thread() is readers[-1]:
            waits_or_is_done.set()
        sleep(seconds)

    def read():
        try:
            found.append(is_stored(out) and lumimage.load(out).origin["settings"]["voltage"]["offset"])
        finally:
            waits_or_is_done.set()

    def rename_and_read(source, target):
        rename(source, target)
        waits_or_is_done.clear()
        readers.append(threading.Thread(target=read))
        readers[-1].start()
        waits_or_is_done.wait()

    monkeypatch.setattr("time.sleep", pause)
    monkeypatch.setattr(Path, "rename", rename_and_read)
    put(editions[1], out)
    for reader in readers:
        reader.join()
    assert len(found) == len(readers) >= 2
    assert sorted(found) == [OFFSETS[0]] * in_place + [OFFSETS[1]] * (len(found) - in_place)


def test_a_swap_between_summary_and_maps_is_noticed(editions, tmp_path, monkeypatch):
    out, calls, open_zarr = put(editions[0], tmp_path / "out"), itertools.count(), xr.open_zarr
    monkeypatch.setattr(
        xr, "open_zarr", lambda path: (next(calls) or put(editions[1], out)) and open_zarr(path)
    )
    assert_of_one_run(lumimage.load(out))


@pytest.mark.parametrize("change", ["replaced", "removed"])
def test_loaded_maps_never_come_from_other_results(editions, tmp_path, change):
    loaded = lumimage.load(out := put(editions[0], tmp_path / "out"))
    put(editions[1], out) if change == "replaced" else shutil.rmtree(out)
    vint, store = loaded.maps["vint"], MapStore(out / MAPS_NAME)
    for read in (vint.compute, lambda: store.plane(vint, 0), lambda: store.plane(vint, 0, np.s_[:2, :2])):
        with pytest.raises(InputError, match="replaced or removed"):
            read()


def test_loaded_results_outlast_being_saved_over_their_own_folder(editions, tmp_path):
    loaded = lumimage.load(out := put(editions[0], tmp_path / "out"))
    loaded.save(out, tiff=True)
    assert_of_one_run(loaded)


def test_xarray_writes_loaded_maps_elsewhere(editions, tmp_path):
    maps = lumimage.load(editions[0]).maps
    maps.to_zarr(tmp_path / "copy", zarr_format=2)
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "copy").compute(), maps.compute())


def test_a_swap_that_was_killed_is_not_waited_for_without_end(editions, tmp_path, monkeypatch):
    monkeypatch.setattr(results_folder, "_MOST_PAUSES", 2)
    shutil.copytree(editions[0], tmp_path / ".out.lumimage-earlier-0123abcd")
    with pytest.raises(InputError, match="no readable summary"):
        lumimage.load(tmp_path / "out")
