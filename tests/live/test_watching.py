import shutil
import signal
import threading

import numpy as np
import pytest
import tifffile
import xarray as xr
from builders import glow, ideal_diode, run, voc, write_folder
from hypothesis import given, strategies as st
from PIL import Image

import lumimage
from lumimage.batch.job import RunOptions
from lumimage.live.watching import FolderWatcher

PATTERN = {"frames.pattern": "{voltage_V}V.*"}


class Watcher(FolderWatcher):
    """On a clock that the test moves."""

    def __init__(self, folder, **options):
        self.now = 0.0
        super().__init__(folder, clock=lambda: self.now, **options)

    def after(self, seconds=1.0):
        """The frames that a poll now, or else one after that time, gives."""
        first = self.poll()
        self.now += seconds
        self.measurement = self.poll() or first
        return self.measurement and len(self.measurement.frames)


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_a_file_counts_only_once_it_is_whole_and_still(tmp_path, suffix):
    watcher = Watcher(tmp_path, overrides=PATTERN)
    assert watcher.after() is None
    image = np.random.default_rng(0).integers(0, 9999, (64, 64), np.uint16)
    Image.fromarray(image).save(tmp_path / f"0.5V{suffix}")
    whole, path = (tmp_path / f"0.5V{suffix}").read_bytes(), tmp_path / f"0.6V{suffix}"
    assert [watcher.after(0.5), watcher.after(0.5), watcher.after()] == [None, 1, None]
    for size in (0, 40, len(whole) // 2, len(whole) - 100):
        path.write_bytes(whole[:size])
        assert watcher.after(100) in (None, 1)
        assert watcher.waiting == [path.name]
    path.write_bytes(whole)
    assert watcher.after() == 2
    assert not watcher.measurement.findings.warnings[1:]


def test_rows_may_come_before_their_files_and_half_written(tmp_path):
    table, watcher = tmp_path / "frames.csv", Watcher(tmp_path)
    table.write_text("file,voltage_V\n1.tif,0.5\n2.tif,0.6", encoding="utf-8")
    assert (watcher.after(), watcher.waiting) == (None, ["1.tif"])
    for name in ("1.tif", "2.tif"):
        tifffile.imwrite(tmp_path / name, glow(0.6))
    assert watcher.after() == 1
    table.write_text("file,voltage_V\n1.tif,0.5\n2.tif,0.62\n3.tif,0.7\n", encoding="utf-8")
    assert watcher.after() == 2
    assert watcher.measurement.voltage.tolist() == [0.5, 0.62]
    assert "frames-pending" in {notice.code for notice in watcher.measurement.findings.warnings}


def test_a_growing_stack_never_seems_to_shrink(tmp_path):
    (tmp_path / "frames.csv").write_text("file,suns\none.tif,1\nstack.tif,2\n", encoding="utf-8")
    tifffile.imwrite(tmp_path / "one.tif", glow(0.6))
    watcher = Watcher(tmp_path)
    for count in (2, 3):
        tifffile.imwrite(tmp_path / "stack.tif", glow(0.6), append=True, metadata=None)
        assert watcher.poll() is None
        assert watcher.after() == count


def test_a_fault_is_told_and_can_be_mended(tmp_path):
    watcher = Watcher(tmp_path)
    for name in ("0.5V.tif", "0.6V.tif"):
        tifffile.imwrite(tmp_path / name, glow(0.6))
    assert [watcher.after(), watcher.after()] == [None, None]
    assert "frames.pattern" in watcher.problem
    (tmp_path / "lumimage.toml").write_text('[frames]\npattern = "{voltage_V}V.tif"', encoding="utf-8")
    assert (watcher.after(), watcher.problem) == (2, None)


@given(st.integers(0, 250))
def test_a_table_cut_off_anywhere_gives_no_wrong_frame(tmp_path, size):
    folder = write_folder(tmp_path, [ideal_diode(voc() + change) for change in (0, 0.01, 0.02)])
    voltages, table = lumimage.open(folder).voltage.tolist(), folder / "frames.csv"
    table.write_bytes(table.read_bytes()[:size])
    watcher = Watcher(folder)
    if count := watcher.after():
        assert watcher.measurement.voltage.tolist() == voltages[:count]


def test_watch_ends_with_the_maps_of_an_ordinary_run(cli, test_images, tmp_path, monkeypatch):
    source, folder = test_images / "cigs_cell", tmp_path / "cell"
    late = ["signal_2?.tif", "signal_1[5-9].tif"]
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns(*late))
    analyse = RunOptions.run

    def drop_the_rest_and_press_ctrl_c(*arguments):
        if not (folder / "signal_26.tif").exists():
            for file in (file for pattern in late for file in source.glob(pattern)):
                shutil.copy(file, folder)
            signal.raise_signal(signal.SIGINT)
        return analyse(*arguments)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals need the main thread")
    monkeypatch.setattr(RunOptions, "run", drop_the_rest_and_press_ctrl_c)
    status, text = cli("watch", folder, "--settle", 0.2, "--maps", "vint,rs")
    assert status == 0
    assert text.index("Waiting. vint cannot be made") < text.index("37 frame(s)") < text.index("Key figures")
    watched = lumimage.load(tmp_path / "cell_results").maps.compute()
    xr.testing.assert_equal(watched, run(source, ["vint", "rs"]).maps.compute())


def test_watch_does_not_end_well_with_a_cut_off_file(cli, tmp_path):
    folder = write_folder(tmp_path / "cell", [ideal_diode(voc()), ideal_diode(0.6)])
    (folder / "1.tif").write_bytes((folder / "1.tif").read_bytes()[:900])
    status, text = cli("watch", folder, "--settle", 0, "--idle", 0, "--maps", "vint")
    assert (status, "1.tif" in text) == (2, True)
    assert "frames-pending" in {notice.code for notice in lumimage.load(tmp_path / "cell_results").warnings}
    assert cli("watch", tmp_path / "absent")[0] == 2


@pytest.mark.parametrize("way", ["table", "pattern", "neither"])
def test_watch_names_a_file_that_has_no_reader_at_once_and_at_the_end(cli, tmp_path, way):
    (folder := tmp_path / "run").mkdir()
    (folder / "0.6V.czi").write_bytes(b"ZISRAWFILE")
    if way == "table":
        (folder / "frames.csv").write_text("file,voltage_V\n0.6V.czi,0.6\n", encoding="utf-8")
    if way == "pattern":
        (folder / "lumimage.toml").write_text('frames.pattern = "{voltage_V}V.czi"', encoding="utf-8")
    status, text = cli("watch", folder, "--settle", 0, "--idle", 0)
    text = " ".join(text.split())
    assert (status, text.count("no reader for files of type '.czi'")) == (2, 2)
    assert "missing" not in text


def test_a_file_that_is_still_written_or_lies_beside_the_frames_is_not_complained_of(tmp_path):
    watcher = Watcher(tmp_path, overrides=PATTERN)
    (tmp_path / "0.5V.tif.part").write_bytes(b"II")
    (tmp_path / "0.6V.tif").write_bytes(b"II")
    watcher.after(0.5)
    assert not watcher.refused
    watcher.after()
    assert [path.name for path in watcher.refused] == ["0.6V.tif"]
    tifffile.imwrite(tmp_path / "0.6V.tif", glow(0.6))
    (tmp_path / "plot.pdf").write_bytes(b"%PDF")
    assert (watcher.after(), watcher.refused) == (1, {})


def test_watch_tells_a_missing_file_from_one_that_it_cannot_read(cli, tmp_path):
    folder = write_folder(tmp_path / "run", [{"image": glow(v), "voltage_V": v} for v in (0.6, 0.62)])
    (folder / "1.tif").unlink()
    status, text = cli("watch", folder, "--settle", 0, "--idle", 0, "--maps", "vint")
    assert (status, "1.tif, are listed but missing" in " ".join(text.split())) == (2, True)
