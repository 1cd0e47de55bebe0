"""The faults of a simulated rig, and what they do to the light on its way to the counts."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lumimage.errors import InputError
from lumimage.simulation.camera import FULL_SCALE, SimulatedCamera, spot

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda r: np.exp(-r),
    "gaussian": lambda r: np.exp(-(r**2) / 4),
    "power": lambda r: (1 + 4 * r**2) ** -1.5,
    "disc": lambda r: np.clip(4 * (2 - r), 0, 1),
    "veil": lambda r: np.exp(-2 * r) + 0.004 * np.exp(-r / 15),
}
"""These give the scatter against distance, in units of ``Faults.scatter_range``."""

_RANGES = {
    "leak": (0, 10),
    "stray": (0, 10),
    "scatter": (0, 0.9),
    "scatter_range": (0.001, 1),
    "uneven": (0, 0.95),
    "nonlinearity": (-0.3, 1),
    "shutter_delay_s": (-0.005, 1),
    "heating_K": (-30, 30),
    "lead_resistance_ohm": (0, 10),
    "temperature_error_K": (-30, 30),
    "area_error": (-0.5, 0.5),
    "light_error": (-0.5, 0.5),
    "gain_dB": (0, 40),
    "filter_OD": (0, 3),
    "meter_limit": (0, 10),
    "black_shift": (0, 1000),
    "no_darks": (0, 1),
}


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The sizes of a rig's faults, each of which is 0 on a perfect rig."""

    leak: float = 0.0
    """Excitation light on the sample at one sun, as a share of the open-circuit signal."""
    stray: float = 0.0
    """Room light that the dark frames lack, as a share of the open-circuit signal."""
    scatter: float = 0.0
    """The share of the light that is scattered in the camera."""
    scatter_kernel: str = "exponential"
    scatter_range: float = 0.06
    """The range of the scatter, as a share of the picture's width."""
    uneven: float = 0.0
    """The light falls by about this share from the beam's centre to the sample's far corner."""
    nonlinearity: float = 0.0
    """The share by which the counts fall short at full scale."""
    shutter_delay_s: float = 0.0
    heating_K: float = 0.0
    """The cell warms by this much from the first frame to the last."""
    lead_resistance_ohm: float = 0.0
    temperature_error_K: float = 0.0
    """The stated temperature less the true one. The next two are such errors too, but relative."""
    area_error: float = 0.0
    light_error: float = 0.0
    gain_dB: float = 0.0
    """The camera's gain is raised by this much for the faint frames."""
    filter_OD: float = 0.0
    """A grey filter of this optical density dims the bright frames."""
    meter_limit: float = 0.0
    """The meter's greatest current, as a multiple of one sun's photocurrent. At 0 it has no limit."""
    black_shift: float = 0.0
    """The black level is lowered by this many counts. From about 400 on, the camera clamps it at 0."""
    no_darks: float = 0.0
    """Unless this is 0, no dark frame is taken."""

    @classmethod
    def from_assignments(cls, assignments: Sequence[str]) -> "Faults":
        """Read the faults from texts such as ``leak=0.03``."""
        return cls(**dict(map(_parsed, assignments)))

    def illumination(self, inside: np.ndarray) -> np.ndarray:
        """The factor on the light level, with a mean of 1 over the sample."""
        light = 1 - self.uneven * (1 - spot(inside.shape, 0.42, 0.58, 0.27))
        return light / light[inside].mean()

    def scattered(self, light: np.ndarray) -> np.ndarray:
        """Return ``(1 - a) S + a h * S``. Beyond the picture, the scene goes on as at its border."""
        if not self.scatter:
            return light
        from scipy.signal import fftconvolve

        height, width = light.shape
        distance = np.hypot(*np.ogrid[1 - height : height, 1 - width : width])
        kernel = KERNELS[self.scatter_kernel](distance / (self.scatter_range * width))
        scene = np.pad(light, ((height - 1,), (width - 1,)), mode="edge")
        halo = fftconvolve(scene, kernel / kernel.sum(), "valid").clip(min=0)
        return (1 - self.scatter) * light + self.scatter * halo


def _parsed(assignment: str) -> tuple[str, Any]:
    name, _, text = (part.strip() for part in assignment.partition("="))
    if name == "scatter_kernel":
        if text not in KERNELS:
            raise InputError(f"--fault {assignment}: the kernels are {', '.join(KERNELS)}.")
        return name, text
    if name not in _RANGES:
        raise InputError(f"--fault {assignment}: the faults are {', '.join(_RANGES)} and scatter_kernel.")
    low, high = _RANGES[name]
    with suppress(ValueError):
        if low <= float(text) <= high:
            return name, float(text)
    raise InputError(f"--fault {assignment}: {name} must be a number from {low} to {high}.")


class FaultyCamera(SimulatedCamera):
    """A camera with scatter, a shutter that closes late, and a response that bends and a gain to set."""

    def __init__(self, shape: tuple[int, int], faults: Faults, seed: int = 0) -> None:
        super().__init__(shape, seed)
        self.faults, self.gain = faults, 1.0
        self.offset -= faults.black_shift

    def expose(self, rate: np.ndarray | float, seconds: float) -> np.ndarray:
        light = self.faults.scattered(rate) if isinstance(rate, np.ndarray) else rate
        return super().expose(light * (1 + self.faults.shutter_delay_s / seconds), seconds)

    def response(self, counts: np.ndarray) -> np.ndarray:
        amplified = self.gain * counts
        return amplified / (1 + self.faults.nonlinearity * amplified / FULL_SCALE)
