import json
import os
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from lumimage import InputError, LumimageError
from lumimage.results import publish
from lumimage.results.publish import check_replaceable, publishing

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork, links or POSIX limits")
FILES = ("curves.csv", "tables/frames.csv", "report.html")


def save(out, text):
    with publishing(Path(out)) as folder:
        (folder / "tables").mkdir()
        for name in FILES:
            (folder / name).write_text(text, encoding="utf-8")
        summary = {"generator": "lumimage", "files": [*FILES, "tables", "summary.json"], "text": text}
        (folder / "summary.json").write_text(json.dumps(summary), encoding="utf-8")


def content(out):
    """The one text of a folder that looks finished, else None."""
    if not (out / "summary.json").exists():
        return None
    (text,) = {
        json.loads((out / "summary.json").read_bytes())["text"],
        *((out / name).read_text(encoding="utf-8") for name in FILES),
    }
    return text


def hidden(folder):
    return list(folder.rglob(".*"))


def die_at_every_step(root, way):
    """Runs in a process of its own. Leaves root/<n>/out as a run that died before its n-th file operation would."""
    if way == "renames":
        publish.exchange = lambda *_: False
    for step in range(200):
        save(out := root / str(step) / "out", "old")
        if not (child := os.fork()):
            os.chdir(out if way == "in place" else root)
            left = [step]

            def count(event, _, left=left):
                if event in ("open", "os.rename", "os.mkdir", "os.remove", "os.rmdir", "ctypes.dlsym"):
                    left[0] -= 1
                    if left[0] < 0:
                        os._exit(9)

            sys.addaudithook(count)
            save(out, "new")
            os._exit(0)
        if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) != 9:
            return


@pytest.fixture(scope="module")
def deaths(tmp_path_factory):
    root = tmp_path_factory.mktemp("deaths")
    subprocess.run([sys.executable, __file__, root], check=True)
    return root


@posix
@pytest.mark.parametrize("way", ["exchange", "renames", "in place"])
def test_a_kill_at_any_step_leaves_whole_results(deaths, way):
    folders = sorted((deaths / way).iterdir(), key=lambda path: int(path.name))
    assert 15 < len(folders) < 200
    at_once, recovered = [], []
    for folder in folders:
        at_once.append(content(folder / "out"))
        check_replaceable(folder / "out")
        recovered.append(content(folder / "out"))
        assert not hidden(folder)
        save(folder / "out", "again")
        assert content(folder / "out") == "again"
    assert (at_once[0], at_once[-1], set(recovered)) == ("old", "new", {"old", "new"})
    assert recovered == sorted(recovered, reverse=True)
    if way == "exchange" and publish.exchange(folders[0], folders[1]):
        assert None not in at_once


def test_a_second_run_is_turned_away(tmp_path):
    with publishing(tmp_path / "out") as folder:
        (folder / "mine").touch()
        with pytest.raises(LumimageError, match="Another run"):
            save(tmp_path / "out", "other")
    assert [path.name for path in tmp_path.rglob("*")] == ["out", "mine"]


def test_racing_runs_never_mix(tmp_path):
    faults, saved = [], []

    def race(text):
        for _ in range(40):
            try:
                save(tmp_path / "out", text)
                saved.append(text)
            except Exception as error:
                faults.extend([] if "Another run" in str(error) else [error])

    threads = [threading.Thread(target=race, args=(text,)) for text in "abcd"]
    for step in (threading.Thread.start, threading.Thread.join):
        list(map(step, threads))
    assert not faults
    assert content(tmp_path / "out") in saved


def test_the_current_folder_stays_the_same_folder(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    monkeypatch.chdir(tmp_path / "out")
    for text in ("first", "second"):
        save(".", text)
        assert content(Path()) == text
    assert not hidden(tmp_path)


@posix
def test_a_link_stays_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "far/target")
    for text in ("first", "second"):
        save(tmp_path / "link", text)
    assert (tmp_path / "link").is_symlink()
    assert content(tmp_path / "far/target") == "second"


def test_a_folder_in_a_protected_place_is_filled_from_within(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    # Real rights do not bind an administrator, as who tests may run.
    monkeypatch.setattr(os, "access", lambda path, mode: path != tmp_path)
    with publishing(tmp_path / "out"):
        assert [path.name for path in tmp_path.iterdir()] == ["out"]
    monkeypatch.setattr(os, "access", lambda path, mode: path != tmp_path / "out")
    with pytest.raises(InputError, match="write-protected"):
        save(tmp_path / "out", "text")


def test_a_place_that_cannot_be_a_folder_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    for out in (tmp_path / "file/out", tmp_path / ("x" * 300)):
        with pytest.raises(InputError, match="cannot be written"):
            save(out, "text")


@pytest.mark.parametrize("name", ["notes.txt", "tables/mine.csv", ".git/config", "Thumbs.db/x"])
def test_what_a_user_adds_is_never_deleted(tmp_path, name):
    save(out := tmp_path / "out", "old")
    with pytest.raises(InputError, match="did not write"), publishing(out):
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).touch()
    assert (out / name).exists()
    assert content(out) == "old"


def test_a_map_that_a_user_adds_is_never_deleted(tmp_path):
    from builders import ideal_diode, run, voc, write_folder

    out = run(write_folder(tmp_path / "cell", [ideal_diode(voc())]), ["vint"]).save(tmp_path / "out")
    check_replaceable(out)
    shutil.copytree(out / "maps.zarr/vint", out / "maps.zarr/smoothed")
    with pytest.raises(InputError, match="smoothed"):
        check_replaceable(out)


if __name__ == "__main__":
    for way in ("exchange", "in place", "renames"):
        die_at_every_step(Path(sys.argv[1], way), way)
