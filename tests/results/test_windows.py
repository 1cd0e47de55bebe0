"""Saving under Windows' rules for files, and with a fault at each file operation in turn."""

import errno
import io
import itertools
import json
import os
import re
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from builders import ideal_diode, run, voc, write_folder
from windows_rules import Windows

import lumimage
from lumimage import LumimageError
from lumimage.cli import main
from lumimage.results.publish import check_replaceable, publishing

FILES = ("curves.csv", "tables/frames.csv", "report.html")


@pytest.fixture
def windows(monkeypatch, tmp_path):
    return Windows(monkeypatch, tmp_path)


def save(out, text):
    with publishing(out) as folder:
        (folder / "tables").mkdir()
        for name in FILES:
            (folder / name).write_text(text, encoding="utf-8")
        summary = {"generator": "lumimage", "files": [*FILES, "tables", "summary.json"], "text": text}
        (folder / "summary.json").write_text(json.dumps(summary), encoding="utf-8")


def content(folder):
    """The one text of a folder that looks finished, else None. It fails on one that only looks so."""
    try:
        first = json.loads((folder / "summary.json").read_bytes())["text"]
    except (FileNotFoundError, ValueError):
        return None
    assert {(folder / name).read_text(encoding="utf-8") for name in FILES} == {first}
    return first


def named_in(message):
    return [Path(found) for found in re.findall(r"(?:kept|are) in (.+?)(?: until|\.$)", str(message))]


def hidden(folder):
    return [path.name for path in folder.rglob(".*")]


class Fault:
    """Strikes at the n-th file operation, and goes on as its kind says."""

    def __init__(self, kind, number):
        self.kind, self._left, self.struck = kind, number, None

    def __call__(self, call, path):
        first = self.struck is None and self._left == 0
        self._left -= 1
        self.struck = (call, path) if first else self.struck
        if not self.struck:
            return
        if self.kind == "disk full":
            if first or call in ("write", "mkdir"):
                raise OSError(errno.ENOSPC, "No space left on device", str(path))
        elif (
            first
            or {
                "denied once": False,
                "this denied for good": (call, path) == self.struck,
                "all denied for good": call != "read",
            }[self.kind]
        ):
            raise PermissionError(errno.EACCES, "Access is denied", str(path))


def under_fault(windows, fault, action):
    windows.before = fault
    try:
        action()
    except LumimageError as error:
        return error
    finally:
        windows.before = lambda *_: None
    return None


@pytest.mark.parametrize("kind", ["denied once", "this denied for good", "all denied for good", "disk full"])
@pytest.mark.parametrize("way", ["first run", "beside", "in place"])
def test_a_fault_at_any_operation_leaves_whole_results(tmp_path, windows, way, kind):
    for number in itertools.count():
        out = tmp_path / str(number) / "out"
        out.parent.mkdir()
        if way != "first run":
            save(out, "old")
        if way == "in place":
            windows.read_only_shares.add(out.parent)
        fault = Fault(kind, number)
        error = under_fault(windows, fault, lambda out=out: save(out, "new"))
        if not fault.struck:
            break
        found = {content(folder) for folder in (out, *named_in(error))} - {None}
        if not error:
            assert content(out) == "new"
        elif way != "first run":
            assert found
            assert content(out) == "old" or kind == "all denied for good"
        if error and fault.struck[0] == "rename" and (way != "in place" or kind != "all denied for good"):
            assert "new" in found
        if kind == "denied once" and error:
            assert "partial" in str(fault.struck[1].parent)
        save(out, "again")
        assert (content(out), hidden(out.parent)) == ("again", [])
    assert number > 10


def test_a_fault_at_any_operation_of_a_real_save(tmp_path, windows, monkeypatch):
    folder = write_folder(tmp_path / "cell", [ideal_diode(voc())])
    old, new = (run(folder, ["vint"], voltage__offset=offset) for offset in (0.3, 0.4))
    # Drawing the report takes a hundred times as long as all the rest.
    monkeypatch.setattr(
        "lumimage.report.write_report", lambda path, *_: path.write_text("report", encoding="utf-8")
    )
    pristine = old.save(tmp_path / "pristine")
    for number, kind in enumerate(itertools.cycle(["denied once", "all denied for good", "disk full"])):
        out = shutil.copytree(pristine, tmp_path / str(number) / "out")
        fault = Fault(kind, number)
        error = under_fault(windows, fault, lambda out=out: new.save(out))
        # By then the new results are in place. The test above covers the clearing up.
        if "earlier" in fault.struck[1].parent.name:
            break
        whole = next(one for one in (out, *named_in(error)) if (one / "summary.json").exists())
        vint = np.fromfile(whole / "maps.zarr/vint/0.0.0", "<f4")
        assert vint == pytest.approx(voc() - 0.1 * (error is not None and whole == out), abs=1e-5)
        save(out, "again")
        assert (content(out), hidden(out.parent)) == ("again", [])
    assert number > 25


@pytest.mark.parametrize("in_place", [False, True])
def test_a_results_table_that_is_open_in_excel(tmp_path, windows, in_place):
    save(out := tmp_path / "out", "old")
    windows.held.add(out / "tables/frames.csv")
    windows.read_only_shares.update([tmp_path] * in_place)
    for text in ("first try", "second try"):
        with pytest.raises(LumimageError, match=r"frames\.csv is in use.*Excel") as caught:
            save(out, text)
        assert [content(folder) for folder in named_in(caught.value)] == [text, "old"]
    check_replaceable(out)
    assert [content(folder) for folder in tmp_path.rglob("*partial*")] == ["second try"]
    windows.held.clear()
    save(out, "new")
    assert (content(out), hidden(tmp_path)) == ("new", [])


def test_a_scanner_is_waited_for(tmp_path, windows):
    def scan(call, path):
        if call == "rename" and windows.waited_s < 2:
            raise PermissionError(errno.EACCES, "Access is denied", str(path))

    assert under_fault(windows, scan, lambda: save(tmp_path / "out", "new")) is None
    assert content(tmp_path / "out") == "new"


def test_a_shell_that_stands_in_the_results_does_not_hinder(tmp_path, windows):
    save(out := tmp_path / "out", "old")
    windows.held.add(out)
    save(out, "new")
    assert (content(out), hidden(tmp_path)) == ("new", [])


@pytest.mark.parametrize("name", ["", "tables", "tables/frames.csv", "summary.json"])
def test_what_is_marked_read_only_is_replaced(tmp_path, windows, name):
    save(out := tmp_path / "out", "old")
    if (out / name).is_dir() and os.name == "posix" and os.geteuid():
        pytest.skip("here a read-only folder is truly protected")
    (out / name).chmod(0o555)
    for text in ("new", "again"):
        save(out, text)
        assert (content(out), hidden(tmp_path)) == (text, [])


def test_a_leftover_that_cannot_be_removed_is_named_and_blocks_nothing(tmp_path, windows, caplog):
    def refuse(call, path):
        if call == "unlink" and path.name == "report.html":
            raise PermissionError(errno.EACCES, "Access is denied", str(path))

    save(out := tmp_path / "out", "old")
    for text in ("new", "again"):
        assert under_fault(windows, refuse, lambda text=text: save(out, text)) is None
        assert content(out) == text
        assert all(name in caplog.text for name in hidden(tmp_path))
    assert len(hidden(tmp_path)) == 2


@pytest.mark.skipif(os.name != "posix", reason="Windows always has locks")
@pytest.mark.parametrize("lack", [errno.ENOSYS, errno.ENOLCK, "module"])
def test_a_file_system_without_locks(tmp_path, monkeypatch, lack):
    import filelock  # noqa: F401 (it must see the real fcntl)

    def flock(*_):
        raise OSError(lack, "Function not implemented")

    monkeypatch.setitem(sys.modules, "fcntl", None) if lack == "module" else monkeypatch.setattr(
        "fcntl.flock", flock
    )
    for text in ("first", "second"):
        save(tmp_path / "out", text)
    assert (content(tmp_path / "out"), hidden(tmp_path)) == ("second", [])
    with publishing(tmp_path / "out"), pytest.raises(LumimageError, match=r"Another run.*delete .*busy"):
        save(tmp_path / "out", "third")


def recorded(folder):
    return [frame.exposure_s for frame in lumimage.open(folder).frames]


def push(live, seconds):
    live.push(np.full((8, 8), 100, np.uint16), exposure_s=seconds, suns=seconds)


@pytest.mark.parametrize("then", ["closes it", "leaves it open", "saves it", "opens the copy too"])
def test_a_recording_whose_table_is_open_in_excel_loses_no_row(tmp_path, windows, caplog, then):
    table = tmp_path / "cell/frames.csv"
    with lumimage.Live(table.parent, overrides={"sample.area_cm2": 0.5}) as live:
        push(live, 1)
        windows.held.add(table)
        for seconds in (2, 3):
            push(live, seconds)
        assert recorded(table.parent) == [1, 2, 3]
        assert caplog.text.count("Excel") == 1
        if then in ("closes it", "saves it"):
            windows.held.clear()
        if then == "saves it":
            table.write_text("my own notes", encoding="utf-8")
        if then == "opens the copy too":
            windows.held.add(table.with_name("frames_continued.csv"))
        push(live, 4)
    assert recorded(table.parent) == [1, 2, 3, 4]
    assert lumimage.open(table.parent).settings.sample.area_cm2 == 0.5
    assert (
        (len(list(table.parent.glob("*.csv"))) == 1)
        == ("lacks rows" not in caplog.text)
        == (then == "closes it")
    )
    assert (table.read_text(encoding="utf-8") == "my own notes") == (then == "saves it")


def test_a_frame_is_recorded_whichever_operation_is_denied_once(tmp_path, windows):
    with lumimage.Live(tmp_path / "cell") as live:
        for number in itertools.count():
            fault = Fault("denied once", number)
            assert under_fault(windows, fault, lambda number=number: push(live, number + 1)) is None
            if not fault.struck:
                break
    assert number > 3
    assert recorded(tmp_path / "cell") == list(range(1, number + 2))


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [("cp1252", "3.9 ohm cm² ± sigma"), ("ascii", "3.9 ohm cm2 +/- sigma"), ("utf-8", "3.9 Ω cm² ± σ")],
)
def test_output_in_a_code_page_spells_out_what_that_lacks(tmp_path, monkeypatch, encoding, expected):
    monkeypatch.setattr(sys, "stderr", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    assert main(["run", str(tmp_path / "3.9 Ω cm² ± σ"), "--out", str(tmp_path / "out")]) == 2
    stream.flush()
    assert expected in stream.buffer.getvalue().decode(encoding)
