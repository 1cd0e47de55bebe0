import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import tifffile
import xarray as xr
from builders import ideal_diode, run, voc, write_folder

import lumimage
from lumimage import Cancelled, InputError

MAIN = ["vint", "vint_sigma", "rs", "collection"]


@pytest.fixture(scope="module")
def saved(test_images, tmp_path_factory):
    results = run(test_images / "cigs_cell", MAIN, compute__chunk_rows=40)
    return results, results.save(tmp_path_factory.mktemp("saved") / "out", tiff=True)


@pytest.fixture
def small(tmp_path):
    return run(write_folder(tmp_path / "cell", [ideal_diode(voc())]), ["vint"])


def test_plain_xarray_opens_the_maps(saved):
    results, out = saved
    maps = xr.open_zarr(out / "maps.zarr")
    xr.testing.assert_equal(maps.compute(), results.maps.compute())
    assert maps["vint"].dims == ("point", "y", "x")
    assert (maps["rs"].dtype, maps["flags"].dtype, maps["rs"].units) == (np.float32, np.uint8, "Ω cm²")
    assert maps["current_density"][0] == pytest.approx(31.1, abs=0.1)


def test_the_layout_is_the_one_that_xarray_writes(saved, tmp_path):
    results, out = saved
    maps = results.maps.assign_attrs(maps=list(results.maps))
    plain = {name: {"compressors": None} for name in maps.variables}
    maps.to_zarr(tmp_path, mode="w", compute=False, encoding=plain, zarr_format=2, consolidated=True)
    theirs, ours = (
        json.loads((folder / ".zmetadata").read_text(encoding="utf-8"))
        for folder in (tmp_path, out / "maps.zarr")
    )
    assert ours == theirs
    assert all(
        json.loads((out / "maps.zarr" / name).read_text(encoding="utf-8")) == own
        for name, own in theirs["metadata"].items()
    )


def test_load_gives_back_everything(saved, tmp_path):
    results, out = saved
    loaded = lumimage.load(out)
    assert loaded.summary == results.summary
    assert list(loaded.maps) == list(results.maps)
    again = loaded.save(tmp_path / "copy")
    for name in ("curves.csv", "tables/frames.csv", "report.html"):
        assert (again / name).read_bytes() == (out / name).read_bytes()


def test_the_summary_is_strict_json_and_repeats_the_run(saved):
    results, out = saved
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"), parse_constant=pytest.fail)
    assert summary["format_version"] == 1
    assert {"frames.csv", "signal_01.tif"} <= {entry["file"] for entry in summary["inputs"]}
    assert lumimage.open(summary["path"], settings=out / "summary.json").settings.compute.chunk_rows == 40
    curves = pd.read_csv(out / "curves.csv")
    assert {"voltage_V", "current_density_mA_cm2", "suns", "vint_V", "rs_ohm_cm2", "collection"} <= set(
        curves
    )
    np.testing.assert_allclose(curves["vint_V"], results.curves["vint_V"], rtol=1e-7)


def test_tiffs_carry_the_pixel_size(saved):
    results, out = saved
    with tifffile.TiffFile(out / "tiff/vint.tif") as file:
        np.testing.assert_array_equal(file.asarray(), results.maps["vint"].values)
        assert file.imagej_metadata["unit"] == "um"
        assert 1 / file.pages[0].resolution[0] == pytest.approx(results.maps.attrs["pixel_size_um"])


def test_the_report_is_one_page_with_figures_and_maps_first(saved):
    page = (saved[1] / "report.html").read_text(encoding="utf-8")
    order = [
        "Voc at 1 sun",
        "2 mm",
        "collection-theorem-violated",
        "<summary>Curves",
        "voltage offset makes",
    ]
    assert sorted(order, key=page.index) == order
    assert {address[:14] for address in re.findall(r'(?:src|href)="(.*?)"', page)} == {"data:image/png"}


def test_users_text_stays_text(tmp_path):
    rows = [{**ideal_diode(voc()), "note": "=1+<script>alert(1)</script>"}]
    out = run(write_folder(tmp_path / "a&b", rows), ["vint"]).save(tmp_path / "out")
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<script>alert" not in page
    assert "<h1>a&amp;b</h1>" in page
    assert not pd.read_csv(out / "tables/frames.csv")["note"][0].startswith("=")


def test_a_folder_that_is_not_ours_is_left_alone(small, tmp_path):
    before = sorted(tmp_path.rglob("*"))
    for target in (tmp_path / "cell", tmp_path, tmp_path / "cell/frames.csv"):
        with pytest.raises(InputError, match="new or empty folder"):
            small.save(target)
    assert sorted(tmp_path.rglob("*")) == before


def test_a_cancelled_save_leaves_the_earlier_results(small, tmp_path):
    def cancel(share):
        raise Cancelled

    out = small.save(tmp_path / "out")
    before = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}
    with pytest.raises(Cancelled):
        small.save(out, progress=cancel)
    assert {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")} == before


def test_damaged_and_newer_results_are_refused(saved, tmp_path):
    out = shutil.copytree(saved[1], tmp_path / "out")
    (out / "maps.zarr/rs/3.1.0").unlink()
    with pytest.raises(InputError, match=r"3\.1\.0 is missing"):
        lumimage.load(out)
    summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
    (out / "summary.json").write_text(json.dumps({**summary, "format_version": 2}), encoding="utf-8")
    with pytest.raises(InputError, match="Upgrade"):
        lumimage.load(out)
