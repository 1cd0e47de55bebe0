import errno
import os
import runpy
import subprocess
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr
from builders import OFFSET, SHAPE, glow, ideal_diode, run, voc

import lumimage
from lumimage import InputError, Live, LumimageError
from lumimage.live import calibrating, previewer

WHOLE = {"sample.mask": "none"}
KILLED_RECORDING = """
import os, signal, sys
import numpy as np
import lumimage
lumimage.Live(sys.argv[1] + "/warm").push(np.zeros((8, 8), np.uint16), kind="dark", exposure_s=1)
assert not any(name.startswith(("PySide", "PyQt", "qtpy", "napari")) for name in sys.modules)
for moment in range(18):
    if not (child := os.fork()):
        live = lumimage.Live(f"{sys.argv[1]}/{moment}")
        live.push(np.zeros((8, 8), np.uint16), kind="dark", exposure_s=1)
        events = iter(range(moment, -999, -1))
        sys.addaudithook(lambda *_: next(events) or os.kill(os.getpid(), signal.SIGKILL))
        for number in range(1, 99):
            live.submit(np.full((8, 8), number, np.uint16), kind="flat", exposure_s=number)
            os.write(1, f"{moment} {number}\\n".encode())
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
"""


def conditions_of(frame):
    names = ("kind", "exposure_s", "voltage_V", "current_A", "suns")
    return {name: getattr(frame, name) for name in names}


def diode(vint, **more):
    return {**ideal_diode(vint), "exposure_s": 1, **more}


def codes(preview):
    return {notice.code for notice in preview.warnings}


@pytest.mark.parametrize("offset", ["global", "pixel"])
def test_live_and_ordinary_runs_give_the_same_maps(test_images, tmp_path, offset):
    folder = test_images / "cigs_cell"
    expected = run(folder, ["vint", "rs"], voltage__offset=offset).maps.compute()
    frames, buffer = lumimage.open(folder).frames, np.empty((96, 128), np.uint16)
    previews = []
    with Live(
        tmp_path / "cell", settings=folder / "lumimage.toml", overrides={"voltage.offset": offset}
    ) as live:
        for frame in frames:
            buffer[:] = frame.read()
            previews.append(live.push(buffer, **conditions_of(frame)))
        again = [live.preview(frame.read(), **conditions_of(frame)) for frame in frames[10:]]
    assert [preview.vint is None for preview in previews] == [True] * 26 + [False] * 11
    # Points 16 and 17 enclose open circuit. From then on, each frame's maps are final at once.
    for point, preview in [*enumerate(previews[27:], 17), *enumerate(again)]:
        np.testing.assert_array_equal(preview.vint, expected["vint"][point])
        np.testing.assert_array_equal(preview.flags, expected["flags"][point])
        np.testing.assert_array_equal(np.nan if preview.rs is None else preview.rs, expected["rs"][point])
    xr.testing.assert_equal(run(tmp_path / "cell", ["vint", "rs"]).maps.compute(), expected)


def test_values_are_relative_until_open_circuit(tmp_path):
    live = Live(tmp_path / "cell", overrides=WHOLE)
    first, second = (live.push(**diode(voc() - drop)) for drop in (0.09, 0.06))
    assert (first.vint, second.vint, second.rs) == (None, None, None)
    assert second.vint_relative == pytest.approx(np.full(SHAPE, 0.03), abs=1e-6)
    assert live.push(**diode(voc())).rs is None
    last = live.push(**diode(voc() - 0.02))
    assert last.vint == pytest.approx(np.full(SHAPE, voc() - 0.02), abs=1e-6)
    assert last.rs == pytest.approx(np.full(SHAPE, 2.0), abs=1e-3)
    assert "no-dark" in codes(last)


def test_rs_waits_for_the_sign_of_the_current(tmp_path):
    live = Live(tmp_path / "cell", overrides={**WHOLE, "voltage.offset": OFFSET})
    rows = [diode(voc() - drop) for drop in (0.03, 0.01)]
    first, second = (live.push(**{**row, "current_mA_cm2": -row["current_mA_cm2"]}) for row in rows)
    assert first.vint[0, 0] == pytest.approx(voc() - 0.03)
    assert first.rs is None
    assert second.rs[0, 0] == pytest.approx(2.0, abs=1e-3)


def test_a_stored_calibration_serves_from_the_first_frame(cli, test_images, tmp_path):
    frames = lumimage.open(test_images / "cigs_cell").frames
    with Live(tmp_path / "rig") as live:
        for frame in frames[:10]:
            live.push(frame.read(), **conditions_of(frame))
    assert cli("calibrate", tmp_path / "rig", "--out", tmp_path / "rig.lumcal")[0] == 0
    overrides = {"calibration.file": tmp_path / "rig.lumcal", "voltage.offset": 0.385}
    live = Live(tmp_path / "cell", settings=test_images / "cigs_cell/lumimage.toml", overrides=overrides)
    unrecorded = live.preview(frames[10].read(), **conditions_of(frames[10]))
    pushed = live.push(frames[10].read(), **conditions_of(frames[10]))
    truth = np.load(test_images / "cigs_cell/truth.npz")["vint"][0]
    assert np.nanmedian(abs(pushed.vint - truth)) < 5e-4
    np.testing.assert_array_equal(pushed.vint, unrecorded.vint)
    np.testing.assert_array_equal(pushed.vint, run(tmp_path / "cell", ["vint"]).maps["vint"][0])
    binned = Live(tmp_path / "binned", overrides=overrides).push(glow(0.6), exposure_s=1, suns=1)
    assert (binned.number, binned.signal, codes(binned)) == (1, None, {"no-preview"})


def test_a_long_hold_does_not_calibrate_again_and_again(tmp_path, monkeypatch):
    live, calls, prepare = Live(tmp_path / "cell"), [], calibrating.prepare_rig
    monkeypatch.setattr(calibrating, "prepare_rig", lambda *a: calls.append(1) or prepare(*a))
    for _ in range(30):
        live.push(**diode(voc()))
    for step in range(30):
        live.push(**diode(voc() - 0.02 - 1e-4 * step))
    assert len(calls) <= 8


@pytest.mark.parametrize("full_scale", [65535, 4095])
@pytest.mark.parametrize(("seconds", "state"), [(1e-4, (False, True)), (50.0, (True, False))])
def test_suggestions_lead_to_a_good_exposure(tmp_path, full_scale, seconds, state):
    rng, rate = np.random.default_rng(0), np.linspace(2e4, 3e4, 32) * np.ones((24, 1))

    def snap(seconds):
        return (rng.poisson(rate * seconds) + rng.normal(100, 3, SHAPE)).clip(0, full_scale).astype(np.uint16)

    live = Live(tmp_path / "cell", overrides=WHOLE)
    for _ in range(2):
        live.push(snap(0), kind="dark", exposure_s=1)
    states = []
    for _ in range(9):
        preview = live.preview(snap(seconds), exposure_s=seconds, suns=1)
        states.append((preview.saturated, preview.too_dim))
        seconds = preview.suggested_exposure_s
    assert (states[0], states[-1]) == (state, (False, False))
    assert 0.6 < snap(seconds).max() / full_scale < 0.8


def test_slow_analysis_skips_previews_but_no_frames(tmp_path):
    busy, free, seen = threading.Event(), threading.Event(), []

    def slow(preview):
        seen.append(preview)
        busy.set()
        free.wait()

    with Live(tmp_path / "cell", overrides=WHOLE, on_preview=slow) as live:
        buffer = glow(0.6).copy()
        for step in range(20):
            buffer[:] = glow(vint := voc() + 0.004 * (step - 10))
            live.submit(**diode(vint, image=buffer))
            buffer[:] = 0
            assert busy.wait(60)
        free.set()
    assert ([preview.number for preview in seen], live.skipped_previews) == ([1, 20], 18)
    # The open-circuit frame had no preview, and still sets the offset.
    assert live.latest.vint[0, 0] == pytest.approx(voc() + 0.036, abs=1e-6)
    vint = run(tmp_path / "cell", ["vint"]).curves["vint_V"]
    assert vint.tolist() == pytest.approx(voc() + 0.004 * np.arange(-10, 10), abs=1e-6)


def test_several_threads_may_push(tmp_path):
    with Live(tmp_path / "cell") as live, ThreadPoolExecutor(4) as pool:
        numbers = pool.map(lambda n: live.push(glow(0.6) * n, exposure_s=n, suns=n).number, range(1, 17))
        assert sorted(numbers) == list(range(1, 17))
    for frame in lumimage.open(tmp_path / "cell").frames:
        np.testing.assert_array_equal(frame.read(), glow(0.6) * int(frame.suns))


def test_a_failing_callback_is_reported_and_stops_nothing(tmp_path):
    with (
        pytest.raises(LumimageError, match="ZeroDivisionError"),
        Live(tmp_path / "cell", on_preview=lambda _: 1 / 0) as live,
    ):
        for _ in range(3):
            live.submit(**diode(voc()))
    assert len(lumimage.open(tmp_path / "cell").frames) == 3
    with pytest.raises(InputError, match="closed"):
        live.push(**diode(voc()))


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"image": glow(0.6, (8, 8))}, "binning"),
        ({"image": np.zeros((24, 32, 3))}, "shape"),
        ({"exposure_s": 0}, "above 0"),
        ({"exposure_s": None}, "exposure_s"),
        ({"voltage": 0.5}, "voltage_V"),
        ({"suns": "bright"}, "suns"),
        ({"kind": "lamp"}, "dark"),
        ({"kind": "blank", "suns": 0}, "light level"),
        ({"current_mA": 1}, "two currents"),
    ],
)
def test_a_bad_frame_is_refused_before_it_can_spoil_the_folder(tmp_path, fault, named):
    live = Live(tmp_path / "cell")
    live.submit(**diode(voc()))
    with pytest.raises(InputError, match=named):
        live.push(**diode(voc(), **fault))
    live.close()
    assert len(lumimage.open(tmp_path / "cell").frames) == 1
    with pytest.raises(InputError, match="not empty"):
        Live(tmp_path / "cell")


@pytest.mark.parametrize("failing_call", [0, 2])
def test_a_full_disk_loses_only_the_frame_that_is_refused(tmp_path, monkeypatch, failing_call):
    live, calls = Live(tmp_path / "cell"), iter(range(9))
    live.push(**diode(voc()))

    def sync(_):
        if next(calls) >= failing_call - (os.name == "nt"):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(LumimageError, match="No space"):
        patch.setattr(os, "fsync", sync)
        live.push(**diode(0.6))
    assert live.push(**diode(0.65)).number == 2
    assert run(tmp_path / "cell", ["vint"]).curves["vint_V"].tolist() == pytest.approx([voc(), 0.65])


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
def test_a_killed_recording_keeps_every_acknowledged_frame(tmp_path):
    lines = subprocess.check_output(
        [sys.executable, "-c", KILLED_RECORDING, tmp_path], encoding="locale"
    ).splitlines()
    acknowledged = dict(map(int, line.split()) for line in lines)
    assert 0 < len(acknowledged) < 18
    for moment in range(18):
        frames = lumimage.open(tmp_path / str(moment)).frames_of("flat")
        assert len(frames) - acknowledged.get(moment, 0) in (0, 1)
        assert all((frame.read() == frame.exposure_s).all() for frame in frames)


def test_the_example_runs_as_it_stands(test_images, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["rig.py", str(tmp_path / "cell")])
    runpy.run_path(str(test_images.parent / "examples/rig.py"))
    assert "Vint 604 mV" in capsys.readouterr().out
    assert lumimage.load(tmp_path / "cell_results").summary["results"]["voc_V"] == pytest.approx(
        0.710, abs=0.002
    )


def test_a_user_without_numba_is_told_how_to_get_the_fast_path(monkeypatch, recwarn):
    module = "lumimage.calibration.camera.fused"
    monkeypatch.setitem(sys.modules, module, types.SimpleNamespace(correct_to_vint=print))
    assert (previewer._compiled_pass.__wrapped__(), len(recwarn)) == (print, 0)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.warns(UserWarning, match="pip install numba"):
        assert previewer._compiled_pass.__wrapped__() is None
