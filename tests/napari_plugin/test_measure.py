import threading

import numpy as np
import pytest

from lumimage.acquisition.drivers import simulated
from lumimage.acquisition.safety import SAFE
from lumimage.simulation.rig import SimulatedRig

RIG = """
[limits]
max_voltage_V = 0.8
max_current_A = 0.15
[source]
driver = "simulated"
[camera]
{camera}
[light]
driver = "{light}"
[plan]
{plan}
[settings.sample]
area_cm2 = 2.0
temperature_K = 298.15
"""
DEMO_CAMERA = """Device,Hub,DemoCamera,DHub
Device,Camera,DemoCamera,DCam
Parent,Camera,Hub
Property,Core,Initialize,1
Property,Core,Camera,Camera
"""


@pytest.fixture
def rig(monkeypatch):
    """The simulated rig that the job will open."""
    made = SimulatedRig("wafer", shape=(32, 44))
    monkeypatch.setattr(simulated, "SimulatedRig", lambda *_: made)
    return made


@pytest.fixture
def may_go_on():
    """A test holds the rig back until this is set."""
    return threading.Event()


@pytest.fixture
def open_job(user, rig, may_go_on, tmp_path):
    jobs = []

    def open_job(camera='driver = "simulated"', light="simulated", plan=""):
        (path := tmp_path / "rig.toml").write_text(
            RIG.format(camera=camera, light=light, plan=plan), encoding="utf-8"
        )
        jobs.append(job := user.job("Measure"))
        job.form.parent_folder.clear()
        job.focusing.volts.clear()
        user.press(job.form.choose_rig, path)
        return job

    yield open_job
    may_go_on.set()
    for job in jobs:
        user.wait_for(lambda job=job: job.stop.native.click() or not job.busy)


def is_safe(rig):
    return rig.bias is None and rig.suns == 0


def points_taken(job):
    """This counts those too that the window has not shown yet, since the simulated rig may outrun it."""
    return len(job.display.readings) + len(job.operator.points)


def picture(user):
    return user.controller.current and user.controller.canvas.picture


def test_from_focusing_to_the_results(user, open_job, rig, may_go_on, tmp_path):
    job = open_job()
    assert "at most 0.8 V and 0.15 A" in job.form.limits.text()
    user.press(job.focus, wait=False)
    user.wait_for(lambda: picture(user))
    first = picture(user).planes.plane(0).mean()
    assert (rig.suns, rig.bias) == (1, None)
    job.focusing.volts.setText("0,3")
    job.focusing.volts.editingFinished.emit()
    user.wait_for(lambda: picture(user).planes.plane(0).mean() < first / 2)
    assert rig.bias == (0.3, 0.15)
    assert not (tmp_path / "cell").exists()

    snap = rig.snap

    def held_back(seconds):
        if points_taken(job) >= 5:
            may_go_on.wait(120)
        return snap(seconds)

    rig.snap = held_back
    user.press(job.measure, wait=False)
    user.wait_for(
        lambda: "rs" in user.controller.canvas.pictures and user.controller.current.view.points >= 5
    )
    assert job.chart.isVisible()
    curve = job.chart.chart.series[0]
    assert curve.y == pytest.approx([rig.cell.at_voltage(volts, 1).current for volts in curve.x], abs=0.1)
    preview = user.controller.canvas.pictures["vint"].planes.plane(0)
    assert np.nanmedian(preview - rig.cell.at_current(0, 1).vint) == pytest.approx(0, abs=1e-3)
    user.wait_for(lambda: job.shown.findData("rs") >= 0)
    job.shown.setCurrentIndex(job.shown.findData("rs"))
    job.shown.activated.emit(job.shown.currentIndex())
    assert picture(user).name == "rs"
    may_go_on.set()

    user.wait_for(lambda: user.controller.run)
    user.wait()
    assert is_safe(rig)
    assert [held.name for held in user.controller.held] == ["cell"]
    assert user.controller.opened.request.path == tmp_path.resolve() / "cell"
    assert {"vint", "rs", "rs_local"} <= set(user.maps)
    assert not user.panel.visibleRegion().isEmpty()
    assert job.form.new_folder().name == "cell_2"


def test_stop_during_a_wait_leaves_the_cell_safe_and_opens_the_frames_so_far(user, open_job, rig):
    job, read, waiting = open_job(plan="max_settling_s = 1e9"), rig.read, threading.Event()

    def never_settling():
        volts, amperes = read()
        if points_taken(job) >= 3 and rig.bias:
            waiting.set()
            amperes += 1e-4 * rig.clock()
        return volts, amperes

    rig.read = never_settling
    user.press(job.measure, wait=False)
    user.wait_for(waiting.is_set)
    user.press(job.stop, wait=False)
    user.wait_for(lambda: user.controller.opened and user.controller.opened.measurement)
    assert is_safe(rig)
    assert SAFE in job.message.text()
    assert len(user.controller.opened.measurement.points) >= 3
    assert not job.visibleRegion().isEmpty()


def test_stop_does_not_wait_for_a_long_exposure(user, open_job, rig, may_go_on, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTEST_RUNNING", "1")
    library, exposing = pytest.importorskip("pymmcore_plus"), threading.Event()

    class SlowCore(library.CMMCorePlus):
        pictures = 0

        def snap(self):
            self.pictures += 1
            if self.pictures > 1:
                exposing.set()
                may_go_on.wait(120)
            return super().snap()

    monkeypatch.setattr(library, "CMMCorePlus", SlowCore)
    adapters = pytest.importorskip("mm_test_adapters").device_adapter_path()
    (tmp_path / "demo.cfg").write_text(DEMO_CAMERA, encoding="utf-8")
    job = open_job(camera=f"driver = 'micro-manager'\nconfig = 'demo.cfg'\ninstallation = '{adapters}'")
    user.press(job.focus, wait=False)
    user.wait_for(lambda: picture(user))
    assert picture(user).planes.shape == (512, 512)

    user.wait_for(exposing.is_set)
    assert rig.suns == 1
    user.press(job.stop, wait=False)
    user.wait_for(lambda: SAFE in job.message.text())
    assert is_safe(rig)
    assert job.busy
    may_go_on.set()
    user.wait()
    assert not user.controller.held


@pytest.mark.parametrize("switched_off", [True, False])
def test_stop_at_a_prompt_says_truly_whether_the_light_is_off(user, open_job, rig, switched_off):
    job = open_job(light="hand")
    user.press(job.measure, wait=False)
    user.wait_for(lambda: job.request.text() == "Switch the light off.")
    user.press(job.confirm, wait=False)
    user.wait_for(lambda: job.request.text() == "Set the light to 1 sun.")
    user.press(job.stop, wait=False)
    user.wait_for(lambda: job.request.text() == "Switch the light off.")
    assert rig.bias is None
    user.press(job.confirm if switched_off else job.stop)
    assert (SAFE if switched_off else "Switch off by hand") in job.message.text()
    assert not job.confirm.native.isVisible()


def test_closing_the_window_asks_and_then_leaves_the_cell_safe(user, rig, tmp_path, caplog):
    import napari
    from lumimage_napari.workspace.bench import bench_of

    text = RIG.format(camera='driver = "simulated"', light="simulated", plan="")
    (path := tmp_path / "rig.toml").write_text(text, encoding="utf-8")
    bench = bench_of(napari.Viewer())
    job = bench.open_job("Measure")
    user.wait_for(lambda: bench.cursor)
    job.form.parent_folder.clear()
    user.press(job.form.choose_rig, path, wait=False)
    job.focusing.volts.setText("0.5")
    user.press(job.focus, wait=False)
    user.wait_for(lambda: rig.bias and bench.controller.held)
    job.window().close()
    assert "Measure" in user.questions[-1]
    assert job.busy
    assert not is_safe(rig)
    user.agrees = True
    job.window().close()
    user.wait_for(lambda: SAFE in caplog.text)
    assert is_safe(rig)


def test_a_calibration_is_stored_and_used_for_the_next_cell(user, open_job, tmp_path):
    job = open_job()
    user.press(job.calibrate)
    assert job.form.read().overrides["calibration.file"] == str(
        tmp_path.resolve() / "calibration" / "rig.lumcal"
    )
    job.form.change("calibration.file", None)


def test_mistakes_are_explained_and_touch_nothing(user, open_job, rig, tmp_path):
    job = open_job(plan="sun = 1.0")
    assert "Did you mean suns?" in job.form.limits.text()
    user.press(job.form.example, tmp_path / "example.toml")
    assert "at most 1.3 V" in job.form.limits.text()
    job.focusing.volts.setText("5")
    user.press(job.focus)
    assert "a voltage from 0 to 1.3 V" in job.message.text()
    job.form.rig.clear()
    user.press(job.measure)
    assert "Choose a rig file" in job.message.text()
    assert rig.clock() == 0


def test_a_failing_rig_is_named_with_the_cells_state(user, open_job, rig):
    job = open_job()
    rig.snap = lambda _: 1 / 0
    user.press(job.measure)
    assert "ZeroDivisionError" in job.message.text()
    assert SAFE in job.message.text()
    assert is_safe(rig)
