import os
from concurrent.futures import BrokenExecutor, Future
from contextlib import nullcontext

import dask
import pytest
import xarray as xr
from builders import ideal_diode, voc, write_folder

import lumimage
from lumimage.batch import run_batch, workers
from lumimage.batch.job import RunOptions


@pytest.fixture
def batch(tmp_path):
    rows = [ideal_diode(voc() + step) for step in (-0.05, 0, 0.01)]
    paths = [write_folder(tmp_path / f"cell{number}", rows) for number in range(6)]
    (paths[1] / "frames.csv").write_text("file\nlost.tif\n", encoding="utf-8")

    def run():
        """Each outcome's status, and the titles of those that this process computed."""
        own = set()

        def display(title):
            return nullcontext(lambda _: own.add(title))

        with dask.config.set(num_workers=2):
            outcomes = run_batch(paths, tmp_path / "out", RunOptions(maps=["vint"]), display, lambda _: None)
        assert [outcome.path for outcome in outcomes] == paths
        assert [outcome.status for outcome in outcomes] == ["done", "failed", *["done"] * 4]
        return own

    return run


def test_another_process_gives_the_same_maps_and_the_same_errors(batch, tmp_path):
    assert 0 < len(batch()) < 5
    first, *others = (lumimage.load(tmp_path / f"out/cell{number}").maps for number in (0, 2, 3, 4, 5))
    for maps in others:
        xr.testing.assert_equal(maps, first)


@pytest.mark.parametrize("fate", ["declines", "dies", "cannot start"])
def test_what_a_worker_leaves_undone_is_done_after_all(batch, monkeypatch, fate):
    def submit(*_):
        if fate == "cannot start":
            raise OSError(os.strerror(12))
        future = Future()
        future.set_result(None) if fate == "declines" else future.set_exception(BrokenExecutor())
        return future

    monkeypatch.setattr(workers.ProcessPoolExecutor, "submit", submit)
    assert len(batch()) == 5
