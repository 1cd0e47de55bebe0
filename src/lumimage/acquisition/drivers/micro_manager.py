"""Any camera that Micro-Manager can drive, and a light that is one of its properties, through pymmcore-plus."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from lumimage.acquisition.drivers.base import Bench, Driver, cause_of, left_safe, needs_rig_extra
from lumimage.acquisition.drivers.levels import LIGHT_TOLERANCE, check_table, setting_for
from lumimage.errors import InputError, LumimageError

_EXPOSURE_TOLERANCE = 0.005
"""A camera may miss the exposure by this share, which moves the internal voltage by 0.13 mV."""
_POLL_S = 0.05
"""A wish to stop is noticed this often during an exposure."""
_RANGE_CURE = "Set min_exposure_s and max_exposure_s under [plan] to a range that it can keep."
_CORE_ERRORS = (RuntimeError, OSError, ValueError)
"""Micro-Manager's errors reach Python as these."""


class MicroManagerCamera(Driver):
    config: str = Field(min_length=1, description="The .cfg file from Micro-Manager's configuration wizard")
    installation: str | None = Field(None, description="Micro-Manager's folder, if it is not found by itself")
    properties: dict[str, str | int | float] = Field(
        {}, description='Properties of the camera to set, such as { Binning = 2, PixelType = "16bit" }'
    )

    def open(self, bench: Bench) -> "CoreCamera":
        where = f"{bench.file}: [camera]"
        core = bench.shared["micro-manager"] = self._load(bench, where)
        if not (camera := core.getCameraDevice()):
            raise InputError(f"{where}: {self.config} has no camera. Add one in Micro-Manager's wizard.")
        # An automatic shutter would light the cell for the darks, and darken it between pictures.
        core.setAutoShutter(False)
        for name, value in self.properties.items():
            _check_property(core, camera, name, where)
            _set_property(core, camera, name, value, where)
        if core.getNumberOfComponents() > 1 or core.getNumberOfCameraChannels() > 1:
            raise InputError(
                f"{where}: {camera} gives colour pictures or several channels. Choose one of linear counts, "
                'with a line such as properties = { PixelType = "16bit" }.'
            )
        # The devices are unloaded only after this has waited for an exposure that was given up.
        exposing = bench.closing.enter_context(ThreadPoolExecutor(1))
        # It would not wait for a thread whose start Ctrl-C had cut into, so the thread is started now.
        exposing.submit(int).result()
        return CoreCamera(core, exposing, bench.waiting)

    def _load(self, bench: Bench, where: str) -> Any:
        config = bench.file.parent / self.config
        if not config.is_file():
            raise InputError(f"{where} config: {config} does not exist. Check the path.")
        with needs_rig_extra(where, "pymmcore-plus"):
            import pymmcore_plus
        folder = (
            bench.file.parent / self.installation if self.installation else pymmcore_plus.find_micromanager()
        )
        if not folder or not Path(folder).is_dir():
            raise InputError(
                f"{where}: Micro-Manager was not found{f' in {folder}' if folder else ''}. "
                "Install a version that suits pymmcore-plus, and give its folder as installation."
            )
        core = pymmcore_plus.CMMCorePlus(str(folder))
        # No event is needed, and one that arrives while Python ends aborts the process.
        super(pymmcore_plus.core.CMMCorePlus, core).registerCallback(None)  # type: ignore[arg-type]
        bench.closing.callback(core.unloadAllDevices)
        try:
            core.loadSystemConfiguration(str(config.resolve()))
        except _CORE_ERRORS as error:
            raise InputError(
                f"{where}: Micro-Manager cannot load {config} ({cause_of(error)}). Switch the devices on, close any "
                f"other program that uses them, and check that the file loads in the Micro-Manager of {folder}."
            ) from None
        return core


class CoreCamera:
    def __init__(self, core: Any, exposing: ThreadPoolExecutor, waiting: Callable[[], None]) -> None:
        self._core, self._exposing, self._waiting = core, exposing, waiting
        self._asked: dict[float, float] = {}
        """This gives what was asked for to get each exposure, since a camera may round its own answer up again."""

    def nearest_exposure(self, exposure_s: float) -> float:
        """Return the exposure that the camera takes when it is asked for this one, in s."""
        asked = self._asked.get(exposure_s, exposure_s)
        with _answering("The camera", f"Check that it is on, and can expose for {asked:g} s. {_RANGE_CURE}"):
            self._core.setExposure(1e3 * asked)
            taken = round(self._core.getExposure() / 1e3, 12)
        if not taken > 0:
            raise InputError(f"The camera cannot expose for {asked:g} s. {_RANGE_CURE}")
        self._asked[taken] = asked
        return taken

    def snap(self, exposure_s: float) -> np.ndarray:
        taken = self.nearest_exposure(exposure_s)
        if abs(taken / exposure_s - 1) > _EXPOSURE_TOLERANCE:
            raise InputError(
                f"The camera exposes for {taken:g} s when asked for {exposure_s:g} s. {_RANGE_CURE}"
            )
        # Python handles no signal while it is inside Micro-Manager, so another thread goes there.
        picture = self._exposing.submit(self._core.snap)
        while not picture.done():
            self._waiting()
            wait([picture], _POLL_S)
        with _answering("The camera"):
            return picture.result()


class MicroManagerLight(Driver):
    device: str = Field(description="The light's label in the camera's .cfg file")
    property: str = Field(description='The property that sets the light, such as "Volts" or "State"')
    off: int | float | str = Field(description="The property's value at which the light is off")
    suns: tuple[float, ...] = Field(description="The light levels of the table, rising, such as [0.1, 1.0]")
    values: tuple[int | float | str, ...] = Field(description="The property's value at each level of suns")

    @model_validator(mode="after")
    def _has_a_table(self) -> Self:
        check_table(self.suns, self.values, "values")
        if self.off in self.values:
            raise ValueError(
                f"off is {self.off!r}, which is also one of values. Correct the one or the other"
            )
        return self

    def check_level(self, suns: float) -> None:
        setting_for(suns, self.suns, self.values)

    def open(self, bench: Bench) -> "PropertyLight":
        where = f"{bench.file}: [light]"
        if (core := bench.shared.get("micro-manager")) is None:
            raise InputError(
                f'{where} needs the devices of the camera\'s .cfg file. Write driver = "micro-manager" under [camera].'
            )
        _check_property(core, self.device, self.property, where)
        light = PropertyLight(core, self, where)
        light.set_light(0)
        bench.closing.enter_context(
            left_safe(lambda: light.set_light(0), "The light may still be on: switch it off by hand.")
        )
        return light


class PropertyLight:
    def __init__(self, core: Any, entry: MicroManagerLight, where: str) -> None:
        self._core, self._entry, self._where = core, entry, where

    def set_light(self, suns: float) -> None:
        core, entry = self._core, self._entry
        wanted = setting_for(suns, entry.suns, entry.values) if suns else entry.off
        value = wanted
        if (
            not isinstance(wanted, str)
            and core.getPropertyType(entry.device, entry.property).to_python() is int
        ):
            value = round(wanted)
        _set_property(core, entry.device, entry.property, value, self._where)
        with _answering("The light"):
            reached = core.getProperty(entry.device, entry.property)
        if not self._gives(reached, wanted, suns):
            raise InputError(
                f"{self._where}: {entry.property} of {entry.device} is {reached}, but {suns:g} suns need {wanted}. "
                "Use levels under [plan], and values in the table, that the device can take."
            )

    def _gives(self, reached: str, wanted: float | str, suns: float) -> bool:
        if isinstance(wanted, str):
            return reached == wanted
        entry = self._entry
        table = zip((entry.off, *entry.values), (0.0, *entry.suns), strict=True)
        rows = sorted((value, level) for value, level in table if not isinstance(value, str))
        level = np.interp(float(reached), *np.transpose(rows))
        return bool(abs(level - suns) <= LIGHT_TOLERANCE * (suns or entry.suns[0]))


def _check_property(core: Any, device: str, name: str, where: str) -> None:
    if device not in (devices := core.getLoadedDevices()):
        raise InputError(f"{where}: the .cfg file has no device {device!r}. There are: {', '.join(devices)}.")
    names = [one for one in core.getDevicePropertyNames(device) if not core.isPropertyReadOnly(device, one)]
    if name not in names:
        raise InputError(f"{where}: {device} has no property {name!r} to set. There are: {', '.join(names)}.")


def _set_property(core: Any, device: str, name: str, value: float | str, where: str) -> None:
    try:
        core.setProperty(device, name, value if isinstance(value, str) else f"{value:.10g}")
        core.waitForDevice(device)
    except _CORE_ERRORS as error:
        allowed = ", ".join(core.getAllowedPropertyValues(device, name))
        cure = f"Use one of: {allowed}." if allowed else "Check the value, and that the device is on."
        raise InputError(
            f"{where}: {name} of {device} cannot be {value!r} ({cause_of(error)}). {cure}"
        ) from None


@contextmanager
def _answering(device: str, cure: str = "Check its cable and its power.") -> Iterator[None]:
    try:
        yield
    except _CORE_ERRORS as error:
        raise LumimageError(f"{device} failed ({cause_of(error)}). {cure}") from error
