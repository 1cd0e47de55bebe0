"""What a rig is: five methods, which a camera, a source and a light share between them."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from numpy.typing import ArrayLike


class Camera(Protocol):
    def snap(self, exposure_s: float) -> ArrayLike:
        """Take one picture, and return its linear counts as (y, x)."""


class Source(Protocol):
    def set_voltage(self, volts: float, max_current_A: float) -> None:
        """Hold the cell at a voltage, and let no more than this current flow in either direction."""

    def open_circuit(self) -> None:
        """Switch the output off, or hold it at zero current. ``read`` is still called after this."""

    def read(self) -> tuple[float, float]:
        """Return the measured volts and amperes. The current is positive when it is injected."""


class Light(Protocol):
    def set_light(self, suns: float) -> None:
        """Set the light level. At 0 the light is off."""


class Rig(Camera, Source, Light, Protocol):
    """Any object with these five methods is a rig.

    It may also have ``clock``, ``sleep`` and ``nearest_exposure``, as ``AssembledRig`` does. None is needed.
    """


@dataclass(frozen=True)
class AssembledRig:
    """A rig made of three instruments."""

    camera: Camera
    source: Source
    light: Light | None
    clock: Callable[[], float] = time.monotonic
    """This gives the time in seconds. A simulated rig has a clock of its own, which its ``sleep`` advances."""
    sleep: Callable[[float], None] = time.sleep

    def snap(self, exposure_s: float) -> ArrayLike:
        return self.camera.snap(exposure_s)

    def nearest_exposure(self, exposure_s: float) -> float:
        """Return the exposure that the camera takes when it is asked for this one. Only such are then asked for."""
        return getattr(self.camera, "nearest_exposure", float)(exposure_s)

    def set_voltage(self, volts: float, max_current_A: float) -> None:
        self.source.set_voltage(volts, max_current_A)

    def open_circuit(self) -> None:
        self.source.open_circuit()

    def read(self) -> tuple[float, float]:
        return self.source.read()

    def set_light(self, suns: float) -> None:
        if self.light:
            self.light.set_light(suns)
