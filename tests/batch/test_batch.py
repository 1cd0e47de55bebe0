import errno
import shutil
import subprocess
import sys

import pandas as pd
import pytest
import tifffile
from builders import glow, ideal_diode, voc, write_folder
from hypothesis import given, strategies as st
from windows_rules import Windows

import lumimage
from lumimage.batch.names import named_paths
from lumimage.model.frames import Frame
from lumimage.results import store
from lumimage.results.lock import locked

KILLED_RUN = """
import os, signal, sys
from lumimage.cli import main
event, ending = sys.argv[1:3]
def kill(name, arguments):
    if name == event and any(str(argument).replace(os.sep, "/").endswith(ending) for argument in arguments):
        os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
sys.addaudithook(kill)
main(sys.argv[3:])
"""


def cell(folder, suns=1.0):
    return write_folder(folder, [ideal_diode(voc(suns), suns)])


@pytest.fixture
def batch(tmp_path):
    """The command line for two cells."""
    return [
        "run",
        cell(tmp_path / "a"),
        cell(tmp_path / "b", 0.1),
        "--out",
        tmp_path / "out",
        "--maps",
        "vint",
    ]


def table(out):
    return pd.read_csv(out / "overview.csv", index_col="name")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_it_goes_on_past_a_bad_folder_and_compares_the_rest(cli, batch, tmp_path):
    (tmp_path / "=b&d").mkdir()
    status, text = cli("run", tmp_path / "=b&d", *batch[1:])
    assert status == 1
    assert "[3/3] b: done" in text
    assert "\x1b" not in text
    overview = table(tmp_path / "out")
    assert overview["status"].to_dict() == {"'=b&d": "failed", "a": "done", "b": "done"}
    assert overview["voc_V"][1:].tolist() == pytest.approx([voc(), voc(0.1)])
    page = (tmp_path / "out/overview.html").read_text(encoding="utf-8")
    for part in ('href="a/report.html"', "<b>=b&amp;d</b>", "<th>Voc at 1 sun<", "<th>Voc at 0.1 sun<"):
        assert part in page
    assert sorted(p.name for p in (tmp_path / "out").iterdir()) == ["a", "b", "overview.csv", "overview.html"]
    assert not list(tmp_path.glob(".*"))


def test_a_second_run_redoes_only_what_changed(cli, batch, tmp_path, monkeypatch):
    def statuses(*more):
        assert cli(*batch, *more)[0] == 0
        return table(tmp_path / "out")["status"].tolist()

    assert statuses() == ["done", "done"]
    with monkeypatch.context() as patch:
        patch.setattr(Frame, "read", lambda *_: pytest.fail("a pixel was read"))
        assert statuses() == ["unchanged", "unchanged"]
    tifffile.imwrite(tmp_path / "b/0.tif", glow(0.61))
    assert statuses() == ["unchanged", "done"]
    (tmp_path / "out/a/maps.zarr/vint/0.0.0").unlink()
    assert statuses() == ["done", "unchanged"]
    (shared := tmp_path / "shared.toml").write_text("[sample]\ntemperature_K = 300", encoding="utf-8")
    for options in (["--force"], ["--tiff"], ["--tiff", "--settings", shared]):
        assert statuses(*options) == ["done", "done"]
    assert lumimage.load(tmp_path / "out/b").summary["settings"]["sample"]["temperature_K"] == 300


def test_two_paths_with_one_name_do_not_mix(cli, tmp_path):
    first, second = cell(tmp_path / "monday/cell"), cell(tmp_path / "friday/Cell", 0.1)
    assert (
        cli("run", first, second, first, tmp_path / "out", "--out", tmp_path / "out", "--maps", "vint")[0]
        == 0
    )
    expected = {"monday_cell": voc(), "friday_Cell": voc(0.1)}
    assert table(tmp_path / "out")["voc_V"].to_dict() == pytest.approx(expected)


@given(
    st.lists(st.lists(st.sampled_from(["a", "A", "a_a", "overview.csv"]), min_size=1, max_size=6), min_size=1)
)
def test_every_path_gets_a_name_of_its_own(tmp_path, parts):
    paths = [tmp_path.joinpath(*each) for each in parts]
    named = named_paths(paths, tmp_path / "out")
    assert set(named.values()) == set(paths)
    assert len({name.lower() for name in named} - {"overview.csv"}) == len(named)


@pytest.mark.parametrize(
    "options", [["--set", "sample.are=1"], ["--maps", "vnit"], ["--settings", "none.toml"]]
)
def test_a_fault_that_all_share_is_said_once(cli, batch, tmp_path, options):
    status, text = cli(*batch, *options)
    assert (status, text.count("\n")) == (2, 1)
    assert not (tmp_path / "out").exists()


def test_a_users_own_overview_is_kept(cli, batch, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/overview.csv").write_text("mine", encoding="utf-8")
    assert cli(*batch)[0] == 2
    assert list(snapshot(tmp_path / "out").values()) == [b"mine"]


def test_a_second_batch_is_turned_away(cli, batch, tmp_path):
    with locked(tmp_path / "out"):
        status, text = cli(*batch)
    assert (status, "Another run" in text, (tmp_path / "out").exists()) == (1, True, False)


def test_a_full_disk_keeps_the_earlier_results(cli, batch, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    cli(*batch)
    before = snapshot(tmp_path / "out/a")
    with monkeypatch.context() as patch:
        patch.setattr(store, "_write_chunk", full)
        status, text = cli(*batch, "--tiff")
    assert (status, "No space left" in text) == (1, True)
    assert snapshot(tmp_path / "out/a") == before
    assert not list((tmp_path / "out").glob(".*"))
    assert cli(*batch, "--tiff")[0] == 0


@pytest.mark.parametrize(
    ("event", "ending", "then"),
    [
        ("open", "vint/0.0.0", ["done", "done"]),
        ("os.rename", "out/b", ["unchanged", "done"]),
        ("os.rename", "overview.html", ["unchanged", "unchanged"]),
    ],
)
def test_the_same_command_completes_a_killed_run(cli, batch, tmp_path, event, ending, then):
    out = tmp_path / "out"
    cli(*batch)
    shutil.rmtree(out / "b")
    before, batch = snapshot(out), [*batch, "--tiff"]
    killed = subprocess.run([sys.executable, "-c", KILLED_RUN, event, ending, *batch], capture_output=True)
    assert killed.returncode not in (0, 1), killed.stderr
    if then[0] == "done":
        assert before.items() <= snapshot(out).items()
    else:
        assert not (out / "overview.html").exists()
    assert (out / "b").exists() == (then[1] == "unchanged")
    assert cli(*batch)[0] == 0
    assert table(out)["status"].tolist() == then
    assert float(lumimage.load(out / "b").maps["vint"].mean()) == pytest.approx(voc(0.1))
    assert not [*tmp_path.glob(".*"), *out.glob(".*")]


def test_an_overview_that_is_open_in_excel_costs_no_results(cli, batch, tmp_path, monkeypatch):
    assert cli(*batch)[0] == 0
    windows = Windows(monkeypatch, tmp_path)
    windows.held.add(tmp_path / "out/overview.csv")
    status, text = cli(*batch, "--set", "sample.temperature_K=300")
    assert (status, "overview.csv is in use" in text, "Excel" in text) == (1, True, True)
    assert lumimage.load(tmp_path / "out/b").summary["settings"]["sample"]["temperature_K"] == 300
