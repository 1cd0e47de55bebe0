import json
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
from builders import run
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

import lumimage
from lumimage.results.compact import round_below_noise, round_sigma
from lumimage.results.store import MapStore


def size(folder):
    return sum(file.stat().st_size for file in (folder / "maps.zarr").rglob("*"))


@pytest.fixture(scope="module")
def saved(test_images, tmp_path_factory):
    folder, results = tmp_path_factory.mktemp("saved"), run(test_images / "cigs_cell", compute__chunk_rows=50)
    return results.save(folder / "full"), results.save(folder / "compact", compact=True)


@given(
    arrays("f4", 20, elements=st.floats(width=32)),
    arrays("f4", 20, elements=st.floats(min_value=0, width=32)),
)
def test_rounding_stays_far_below_any_noise_and_keeps_nan(values, sigma):
    sigma[:2] = np.nan
    rounded, finite = round_below_noise(3e38, values, sigma), np.isfinite(values)
    np.testing.assert_array_equal(rounded[~finite], values[~finite])
    assert (abs(rounded[finite].astype(float) - values[finite]) <= np.nan_to_num(sigma[finite]) / 16).all()
    np.testing.assert_allclose(round_sigma(sigma), sigma, rtol=1 / 64, atol=1e-38)


def test_compact_results_open_with_plain_xarray_and_differ_by_far_less_than_the_noise(saved):
    full, compact = (xr.open_zarr(folder / "maps.zarr").compute() for folder in saved)
    assert size(saved[1]) < 0.4 * size(saved[0])
    assert 0 < abs(compact["vint"] - full["vint"]).max() < 1e-5
    for name, array in full.data_vars.items():
        np.testing.assert_array_equal(compact[name].isnull(), array.isnull())
        if f"{name}_sigma" in full:
            assert not (abs(compact[name] - array) > full[f"{name}_sigma"] / 16).any()
            assert "noise" in compact[name].rounding
        elif not name.endswith("_sigma") and name != "signal":
            np.testing.assert_array_equal(compact[name], array)
    summaries = [json.loads((folder / "summary.json").read_bytes()) for folder in saved]
    assert [summary["compact"] for summary in summaries] == [False, True]
    assert summaries[0]["results"] == summaries[1]["results"]


@pytest.mark.parametrize("compact", [False, True])
def test_rows_of_compressed_and_empty_chunks(tmp_path, compact):
    values = np.random.default_rng(0).random((2, 7, 5), np.float32)
    values[1, 3:6] = np.nan
    maps = xr.Dataset({"rs": (("point", "y", "x"), values)}).chunk(point=1, y=3)
    store = MapStore.create(tmp_path / "maps.zarr", maps, compact)
    dask.compute(*store.writes(maps))
    assert not (store.path / "rs/1.1.0").exists()
    np.testing.assert_array_equal(store.rows(maps["rs"], 1, slice(2, 7)), values[1, 2:])
    np.testing.assert_array_equal(xr.open_zarr(store.path)["rs"], values)
    store.check(maps)
    (store.path / "rs/1.1.0.empty").unlink()
    with pytest.raises(lumimage.InputError, match="is missing"):
        store.check(maps)


def test_saving_compact_results_again_rounds_no_further(saved, tmp_path):
    first = lumimage.load(saved[1])
    xr.testing.assert_equal(lumimage.load(first.save(tmp_path / "again", compact=True)).maps, first.maps)


@pytest.mark.parametrize(
    ("free", "flags", "status"), [(10**6, [], 1), (10**6, ["--compact"], 0), (10**9, [], 0)]
)
def test_a_run_says_what_it_will_write_and_stops_if_that_cannot_fit(
    cli, test_images, tmp_path, monkeypatch, free, flags, status
):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**12, 0, free))
    code, text = cli("run", test_images / "cigs_cell", "--out", tmp_path / "out", "--maps", "vint", *flags)
    assert (code, "Writing about" in text, "only 1.0 MB free" in text) == (status, True, bool(status))
    assert (tmp_path / "out").exists() == (status == 0)
