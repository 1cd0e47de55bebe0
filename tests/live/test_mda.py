import os

import numpy as np
import pytest
import tifffile
from builders import SHAPE, glow, ideal_diode, run, voc

from lumimage import Live, LumimageError, MDAHandler

# Otherwise the library writes a log to the home folder.
os.environ.setdefault("PYMM_LOG_FILE", "0")
unicore = pytest.importorskip("pymmcore_plus.experimental.unicore")
useq = pytest.importorskip("useq")


class Camera(unicore.SimpleCameraDevice):
    milliseconds, rate = 10.0, 0.0

    def get_exposure(self):
        return self.milliseconds

    def set_exposure(self, exposure):
        self.milliseconds = min(exposure, 400.0)

    def sensor_shape(self):
        return SHAPE

    def dtype(self):
        return np.uint16

    def snap(self, buffer):
        buffer[:] = np.round(100 + self.rate * self.milliseconds / 1e3)
        return {}


@pytest.fixture
def acquire(monkeypatch):
    """Runs pairs of counts per second and metadata through the real engine."""
    monkeypatch.setenv("PYMM_SIGNALS_BACKEND", "psygnal")
    core, camera = unicore.UniMMCore(), Camera()
    core.loadPyDevice("camera", camera)
    core.initializeDevice("camera")
    core.setCameraDevice("camera")
    core.setAutoShutter(False)
    core.mda.engine.use_hardware_sequencing = False

    def acquire(steps, handler):
        def events():
            for camera.rate, metadata in steps:
                yield useq.MDAEvent(exposure=100 if camera.rate > 4e4 else 900, metadata=metadata)

        core.run_mda(events(), output=handler, block=True)

    return acquire


def step(vint):
    row = ideal_diode(vint)
    return row.pop("image")[0, 0], row


def test_the_engine_drives_the_handler(acquire, tmp_path):
    voltages = [voc() + change for change in (-0.05, -0.02, 0, 0.02)]
    with Live(tmp_path / "cell", overrides={"sample.mask": "none"}) as live, MDAHandler(live) as handler:
        acquire([(0, {"kind": "dark", "operator": "A"}), *map(step, voltages)], handler)
    maps = run(tmp_path / "cell", ["vint"]).maps
    # Right only with the 400 ms that the camera took, not the 900 ms that the events asked for.
    assert maps["vint"][:, 0, 0].values == pytest.approx(voltages, abs=1e-5)
    np.testing.assert_array_equal(live.latest.vint, maps["vint"][-1])


@pytest.mark.parametrize(
    ("metadata", "named"),
    [
        ({"voltage": 0.6, "suns": 1}, "Did you mean voltage_V"),
        ({}, "no bias or light"),
        ({"suns": -1}, "suns"),
    ],
)
def test_errors_are_kept_and_later_frames_still_arrive(acquire, tmp_path, caplog, metadata, named):
    told = []
    with (
        pytest.raises(LumimageError, match=f"1 of 3 frames failed. Frame 2 .*{named}"),
        Live(tmp_path / "cell") as live,
        MDAHandler(live, on_error=told.append) as handler,
    ):
        acquire([step(voc()), (glow(0.6)[0, 0], metadata), step(0.65)], handler)
    assert len(told) == 1
    assert named in caplog.text
    assert run(tmp_path / "cell", ["vint"]).maps.sizes["point"] == 2
    assert tifffile.imread(tmp_path / "cell/refused/000001.tif").shape == SHAPE


def test_an_acquisition_that_gave_no_frame_is_an_error(acquire, tmp_path):
    with pytest.raises(LumimageError, match="no frame"), MDAHandler(Live(tmp_path / "cell")) as handler:
        acquire([], handler)


def test_a_frame_that_the_camera_failed_to_take_is_an_error(acquire, tmp_path, monkeypatch):
    snaps, snap, told = iter([True, False, False, True, False, False]), Camera.snap, []
    monkeypatch.setattr(Camera, "snap", lambda *given: snap(*given) if next(snaps) else 1 / 0)
    with Live(tmp_path / "cell") as live:
        handler = MDAHandler(live, on_error=told.append)
        acquire([step(voc() - 0.01 * number) for number in range(6)], handler)
    with pytest.raises(LumimageError, match=r"4 of 6 frames failed.*did not deliver"):
        handler.check()
    assert len(told) == 4


def test_the_number_of_frames_can_be_checked(acquire, tmp_path):
    with Live(tmp_path / "cell") as live, MDAHandler(live) as handler:
        acquire([step(voc())], handler)
    handler.check(expected=1)
    with pytest.raises(LumimageError, match="1 frames, not 6"):
        handler.check(expected=6)
