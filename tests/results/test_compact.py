import json
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
from builders import run, write_folder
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


def test_init_asks_for_compact_results_and_a_program_may_overrule_it(cli, test_images, tmp_path):
    folder = shutil.copytree(test_images / "cigs_cell", tmp_path / "cell")
    (folder / "lumimage.toml").unlink()
    cli("init", folder)
    cli("run", folder, "--out", tmp_path / "command", "--maps", "vint")
    results = run(folder, ["vint"])
    folders = tmp_path / "command", results.save(tmp_path / "a"), results.save(tmp_path / "b", compact=False)
    assert ["rounding" in lumimage.load(one).maps["vint"].attrs for one in folders] == [True, True, False]


@pytest.mark.parametrize(("gain", "frames"), [(0.3, 6), (1, 6), (30, 6), (1, 1)])
def test_without_a_gain_the_noise_is_estimated_and_a_fine_grain_is_not_taken_for_it(tmp_path, gain, frames):
    rng = np.random.default_rng(0)
    grain = rng.lognormal(0, 0.2, (128, 128))
    counts = [3000 * 1.3**number * grain for number in range(frames)]
    rows = [
        {"image": (rng.poisson(gain * one) / gain).astype("f4"), "voltage_V": 0.6 + 0.01 * number}
        for number, one in enumerate(counts)
    ]
    write_folder(tmp_path / "in", rows)
    results = run(tmp_path / "in", ["signal"], sample__mask="none")
    folders = [results.save(tmp_path / str(compact), compact=compact) for compact in (False, True)]
    full, compact = (lumimage.load(one).maps["signal"] for one in folders)
    moved = np.nanmax(abs(compact - full).values / np.sqrt(np.array(counts) / gain))
    assert ("estimated" in compact.rounding, moved > 0) == (frames > 1, frames > 1)
    assert moved < 1.15 / 16
    assert frames == 1 or size(folders[1]) < 0.5 * size(folders[0])
