import _thread
import os
import sys
import threading

import numpy as np
import pytest

from lumimage import InputError, LumimageError

os.environ.setdefault("PYTEST_RUNNING", "1")  # Otherwise the library writes a log to the home folder.
pymmcore_plus = pytest.importorskip("pymmcore_plus")
adapters = pytest.importorskip("mm_test_adapters")

CONFIG = """Property,Core,Initialize,0
Device,Hub,DemoCamera,DHub
Device,Camera,DemoCamera,DCam
Device,Shutter,DemoCamera,DShutter
Device,Lamp,DemoCamera,D-DA
Parent,Camera,Hub
Parent,Shutter,Hub
Parent,Lamp,Hub
Property,Core,Initialize,1
Property,Core,Camera,Camera
Property,Core,Shutter,Shutter
Property,Core,AutoShutter,1
Property,Shutter,State,1
"""
LAMP = {"driver": "micro-manager", "device": "Lamp", "property": "Voltage", "off": 0}
LAMP |= {"suns": [0.2, 1.0], "values": [1, 5]}
SHUTTER = LAMP | {"device": "Shutter", "property": "State", "suns": [1.0], "values": [1]}
DARK_OR_ONE_SUN = {"dim_suns": 0.0}


@pytest.fixture
def cores(monkeypatch):
    """Lists the real cores that are made, each with the shutter's state as its devices were unloaded."""
    monkeypatch.setenv("PYMM_SIGNALS_BACKEND", "psygnal")
    made = []

    class Core(pymmcore_plus.CMMCorePlus):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            made.append(self)

        def unloadAllDevices(self):
            if "Shutter" in self.getLoadedDevices():
                self.last_shutter = self.getProperty("Shutter", "State")
            super().unloadAllDevices()

    monkeypatch.setattr(pymmcore_plus, "CMMCorePlus", Core)
    return made


@pytest.fixture
def camera(tmp_path, cores):
    (tmp_path / "demo.cfg").write_text(CONFIG, encoding="utf-8")
    entry = {"driver": "micro-manager", "config": "demo.cfg", "installation": adapters.device_adapter_path()}
    return entry | {"properties": {"Binning": 8, "PixelType": "16bit"}}


def test_the_demo_camera_gives_counts_at_the_exposure_asked_for(connect, camera, cores):
    with connect(camera=camera) as rig:
        short, long = rig.snap(0.0002), rig.snap(0.002)
        assert cores[0].getExposure() == 2
        assert not cores[0].getAutoShutter()
    assert (short.shape, short.dtype) == ((64, 64), np.uint16)
    assert long.mean() > 2 * short.mean()
    assert cores[0].getLoadedDevices() == ("Core",)


def test_an_exposure_that_the_camera_rounds_is_never_passed_off(connect, camera):
    with connect(camera=camera) as rig:
        # The demo camera keeps two decimals of a millisecond.
        assert rig.camera.nearest_exposure(1.23e-4) == pytest.approx(1.2e-4)
        with pytest.raises(InputError, match=r"exposes for 0\.00012 s.*min_exposure_s"):
            rig.snap(1.23e-4)


def test_a_camera_that_fails_is_named(connect, camera, cores):
    with connect(camera=camera) as rig:
        cores[0].unloadDevice("Camera")
        with pytest.raises(LumimageError, match="The camera"):
            rig.snap(0.001)


def test_ctrl_c_is_handled_while_the_camera_still_exposes(connect, camera, cores):
    ended, may_end = [], threading.Event()

    def long_exposure():
        _thread.interrupt_main()
        may_end.wait(30)
        ended.append(cores[0].getLoadedDevices())

    with connect(camera=camera) as rig:
        cores[0].snap = long_exposure
        with pytest.raises(KeyboardInterrupt):
            rig.snap(0.001)
        assert not ended
        may_end.set()
    assert "Camera" in ended[0]


def test_a_property_follows_its_table(connect, camera, cores):
    with connect(camera=camera, light=LAMP) as rig:
        for suns, volts in [(1.0, 5), (0.3, 1.5), (0, 0)]:
            rig.set_light(suns)
            assert float(cores[0].getProperty("Lamp", "Voltage")) == volts


def test_a_shutter_is_closed_at_the_start_and_after_an_error(connect, camera, cores):
    with pytest.raises(ZeroDivisionError), connect(camera=camera, light=SHUTTER, plan=DARK_OR_ONE_SUN) as rig:
        assert not cores[0].getShutterOpen()
        rig.set_light(1.0)
        rig.snap(0.001)
        assert cores[0].getShutterOpen()
        raise ZeroDivisionError
    assert cores[0].last_shutter == "0"


def test_a_level_between_the_steps_of_a_whole_number_is_refused(connect, camera):
    stepped = LAMP | {"device": "Camera", "property": "Gain", "values": [1, 3]}
    with connect(camera=camera, light=stepped) as rig:
        rig.set_light(0.6)
        with pytest.raises(InputError, match=r"is 1, but 0\.3 suns need 1\.25"):
            rig.set_light(0.3)


@pytest.mark.parametrize(
    ("of_camera", "of_light", "cure"),
    [
        ({"config": "absent.cfg"}, {}, "absent.cfg does not exist"),
        ({"installation": "nowhere"}, {}, "Micro-Manager was not found in"),
        ({"installation": "."}, {}, "cannot load.*Switch the devices on"),
        ({"properties": {"Bining": 2}}, {}, "no property 'Bining'.*Binning"),
        ({"properties": {"Binning": 3}}, {}, "cannot be 3.*Use one of: 1, 2, 4, 8"),
        ({"properties": {"PixelType": "32bitRGB"}}, {}, "colour pictures"),
        ({}, {"device": "Laser"}, "no device 'Laser'.*Lamp"),
        ({}, {"property": "Power"}, "no property 'Power'.*Voltage"),
        ({}, {"off": 5}, "also one of values"),
        ({}, {"off": -3}, "cannot be -3"),
    ],
)
def test_a_wrong_entry_has_a_cure_and_leaves_nothing_loaded(
    connect, camera, cores, of_camera, of_light, cure
):
    with pytest.raises(InputError, match=cure), connect(camera=camera | of_camera, light=LAMP | of_light):
        pass
    assert all(core.getLoadedDevices() == ("Core",) for core in cores)


def test_the_light_needs_the_cameras_devices(connect):
    with pytest.raises(InputError, match=r"under \[camera\]"), connect(light=LAMP):
        pass


def test_a_missing_library_names_the_extra(connect, camera, monkeypatch):
    monkeypatch.setitem(sys.modules, "pymmcore_plus", None)
    with pytest.raises(InputError, match=r"needs pymmcore-plus.*lumimage\[rig\]"), connect(camera=camera):
        pass
