"""A simulated rig with the five methods that ``lumimage.acquire`` calls, and a clock of its own."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.cell.circuit import Operation, SimulatedCell
from lumimage.simulation.cell.traits import AREA_CM2, TEMPERATURE_K, Traits
from lumimage.simulation.faults import Faults, FaultyCamera

CELLS = {
    "wafer": Traits(),
    "cigs": Traits(material="cigs", brightness=100_000.0),
    "perovskite": Traits(material="perovskite", brightness=1_000_000.0),
}
_ION_TIME_S = 4.0
"""The ions of the perovskite follow its voltage with this time constant."""
_VOLTAGE_LAG, _CURRENT_LAG = 0.03, 0.3
"""Each volt that the ions lag behind costs this many volts of splitting, and this share of the photocurrent."""
_READING_S, _READOUT_S = 0.02, 0.03
_NOISE_V, _NOISE_A = 10e-6, 0.5e-6
_LAMP_RATE = 80_000.0
"""The even lamp of the flats, and the white card under one sun, give this many counts per second."""


class SimulatedRig:
    """A simulated cell with a source, a light and a camera that has the given faults. Nothing waits for real time.

    Examples
    --------
    >>> rig = SimulatedRig("cigs")
    >>> rig.set_light(1.0)
    >>> round(rig.read()[0], 2), rig.snap(0.1).shape
    (0.68, (64, 88))
    """

    def __init__(
        self,
        cell: str | Traits = "wafer",
        faults: Faults | None = None,
        shape: tuple[int, int] = (64, 88),
        seed: int = 0,
    ) -> None:
        self.faults = faults or Faults()
        self.cell = SimulatedCell(CELLS[cell] if isinstance(cell, str) else cell, shape, seed)
        self.camera = FaultyCamera(shape, self.faults, seed + 1)
        self.ion_time_s = _ION_TIME_S if cell == "perovskite" else 0.0
        self._in_view = "signal"
        self.suns = 0.0
        self.bias: tuple[float, float] | None = None
        """These are the set voltage and the current's limit, or None at open circuit."""
        self._seconds = self._ions_V = 0.0
        self._rng = np.random.default_rng(seed + 2)
        self._steady = lru_cache(maxsize=8)(self._solve)

    def set_light(self, suns: float) -> None:
        self.suns = suns

    def set_voltage(self, volts: float, max_current_A: float) -> None:
        self.bias = (volts, max_current_A)

    def open_circuit(self) -> None:
        self.bias = None

    def read(self) -> tuple[float, float]:
        self.sleep(_READING_S)
        state = self.state()
        amperes = -1e-3 * state.current * AREA_CM2
        return self._rng.normal(state.voltage, _NOISE_V), self._rng.normal(amperes, _NOISE_A)

    def snap(self, exposure_s: float) -> np.ndarray:
        self.sleep(exposure_s / 2)
        leak = self.faults.leak * self.cell.traits.brightness * self.suns
        others = {"flat": _LAMP_RATE, "blank": leak, "illumination": _LAMP_RATE * self.suns}
        rate = others[self._in_view] if self._in_view in others else self.state().glow + leak
        self.sleep(exposure_s / 2 + _READOUT_S)
        return self.camera.expose(rate, exposure_s)

    def put_in_view(self, kind: str) -> None:
        """Show the camera what frames of this kind need. For darks it is the cell, as for the signal."""
        self._in_view = kind

    def clock(self) -> float:
        return self._seconds

    def sleep(self, seconds: float) -> None:
        self._seconds += seconds
        if self.ion_time_s:
            lag = self._steady(self.bias, self.suns).voltage - self._ions_V
            self._ions_V -= lag * np.expm1(-seconds / self.ion_time_s)

    def state(self) -> Operation:
        """Return the cell's true state, in which slow ions may still lag behind the voltage."""
        steady = self._steady(self.bias, self.suns)
        if not self.ion_time_s:
            return steady
        lag = steady.voltage - self._ions_V
        loss = _VOLTAGE_LAG * lag
        glow = steady.glow * np.exp(-loss / thermal_voltage(TEMPERATURE_K))
        state = replace(steady, vint=steady.vint - loss, glow=glow)
        if self.bias is None:
            return replace(state, voltage=steady.voltage - loss)
        return replace(state, current=steady.current - _CURRENT_LAG * lag * self.cell.material.photocurrent)

    def _solve(self, bias: tuple[float, float] | None, suns: float) -> Operation:
        if bias is None:
            return self.cell.at_current(0.0, suns) if suns else self.cell.at_voltage(0.0, 0.0)
        state, limit = self.cell.at_voltage(bias[0], suns), 1e3 * bias[1] / AREA_CM2
        if abs(state.current) <= limit:
            return state
        return self.cell.at_current(float(np.copysign(limit, state.current)), suns)
