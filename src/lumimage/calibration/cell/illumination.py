"""The short circuits of a measurement, and the photocurrent that they give each point."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.signal import Signal
from lumimage.model.inputs import Inputs, expected_band_gap
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import SHORT_CIRCUIT_V, light_levels, negligible_current
from lumimage.physics.cell.model import Terminals
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.physics.voltage import voltage_at_temperature

_PLATEAU, _PLATEAU_V = 0.4, 0.35
"""A cell counts as short-circuited below both this share of the highest voltage and this many volts."""


def relative_light(signal: Signal) -> np.ndarray:
    """Return each pixel's photocurrent over the sample's mean, as a (y, x) image."""
    if signal.illumination is None:
        return np.broadcast_to(np.float32(1), signal.mask.shape)
    return (signal.illumination / signal.illumination[signal.mask].mean(dtype=float)).astype(np.float32)


class Illumination:
    """The short circuits of a measurement, and the photocurrent and background that they give each point."""

    def __init__(self, measurement: Measurement, band_gap: tuple[Estimate, str] | None = None) -> None:
        """Sort the points. ``band_gap`` is the gap in eV and its origin, if better known than expected."""
        self.measurement, self._band_gap = measurement, band_gap
        voltage, suns = measurement.cell_voltage, measurement.suns
        known = np.isfinite(voltage + suns)
        plateau = known & (voltage <= min(_PLATEAU * np.max(voltage[known], initial=0), _PLATEAU_V))
        self.biased: np.ndarray = known & ~plateau & (voltage > 0)
        self.levels = [level[self.biased[level]] for level in light_levels(suns) if self.biased[level].any()]
        """The points under forward bias at each light level, dimmest level first."""
        # Under dim light, a shunt can pull open circuit itself down to these voltages.
        plateau &= ~(
            negligible_current(measurement.current, suns, measurement.current_unit)
            & (voltage > SHORT_CIRCUIT_V)
        )
        sc = [level[plateau[level]] for level in light_levels(suns) if suns[level[0]] > 0]
        self.shorts = [int(level[abs(voltage[level]).argmin()]) for level in sc if level.size]
        logged = [short for short in self.shorts if measurement.current[short] > 0]
        self._main_short = min(logged, key=lambda short: abs(np.log(suns[short])), default=None)
        nearest = (self.short_for(point)[0] for point in range(suns.size))
        # A point in the dark needs only the pattern of the short-circuit image, which the brightest shows best.
        other = self.shorts[-1] if self.shorts else -1
        self._nearest = np.array([other if short is None else short for short in nearest], int)
        self.j_light = self._photocurrent(measurement.current_density, suns)
        """The photocurrent of each point is in mA/cm², and NaN where it is unknown."""

    @cached_property
    def band_gap(self) -> tuple[Estimate, str]:
        return self._band_gap or expected_band_gap(self.measurement)

    @cached_property
    def terminals(self) -> Terminals:
        values: list[Any] = [one.value[()] for one in self._inputs()]
        return self._terminals(*values)

    def propagate(self, function: Callable[..., ArrayLike], *others: Any) -> Estimate:
        """Evaluate ``function(terminals, *others)`` with the errors of the conditions and of ``others``."""
        inputs = self._inputs()

        def of_inputs(*values: Any) -> ArrayLike:
            return function(self._terminals(*values[: len(inputs)]), *values[len(inputs) :])

        return propagate(of_inputs, *inputs, *others)

    def _inputs(self) -> tuple[Estimate, ...]:
        own = Inputs.of(self.measurement)
        # The cell's model needs no area, so the terminals take mA where there is none.
        in_amperes = self.measurement.current_unit == "A"
        current = Estimate.of(1e3 * self.measurement.current) if in_amperes else own.current_density
        conditions = own.cell_voltage, current, own.suns, own.temperature
        return *conditions, own.reference_temperature, self.band_gap[0]

    def _terminals(
        self,
        vext: np.ndarray,
        current: np.ndarray,
        suns: np.ndarray,
        kelvin: np.ndarray,
        stated_K: float,
        gap: float,
    ) -> Terminals:
        with np.errstate(all="ignore"):
            scale = np.where((self._nearest >= 0) & (suns > 0), suns / suns[self._nearest], 0)
        voltage = voltage_at_temperature(vext, kelvin, stated_K, gap)
        j_light, vt = self._photocurrent(current, suns), float(thermal_voltage(stated_K))
        return Terminals(voltage, current, suns, j_light, kelvin / stated_K, vt, self._nearest, scale)

    def short_for(self, point: int) -> tuple[int | None, float]:
        """The short circuit nearest in illumination, and the factor that takes it to this point's."""
        suns = self.measurement.suns
        if not (self.shorts and suns[point] > 0):
            return None, 0.0
        nearest = min(self.shorts, key=lambda short: abs(np.log(suns[short] / suns[point])))
        return nearest, float(suns[point] / suns[nearest])

    def jsc_per_sun(self) -> float:
        """Return Jsc at one sun in mA/cm², from the nearest short circuit or else from the settings."""
        return self._per_sun(self.measurement.current_density, self.measurement.suns)

    def _per_sun(self, current: np.ndarray, suns: np.ndarray) -> float:
        if self._main_short is None:
            stated = self.measurement.settings.diode.jsc_mA_cm2
            return stated if stated and self.measurement.current_unit != "A" else np.nan
        return float(current[self._main_short] / suns[self._main_short])

    def _photocurrent(self, current: np.ndarray, suns: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            own = np.where(self._nearest >= 0, (current / suns)[self._nearest], np.nan)
        return np.where(suns == 0, 0, suns * np.where(own > 0, own, self._per_sun(current, suns)))
