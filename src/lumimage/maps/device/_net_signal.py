"""The photocurrent of each point, and its signal less the short-circuit image."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import at
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, light_levels
from lumimage.physics.blocks import row_blocks
from lumimage.physics.constants import thermal_voltage

_PLATEAU = 0.4
"""Below this share of the highest voltage, a cell is as good as short-circuited."""
_LAMP_STABILITY = 0.01
_LEAST_SIGNAL_TO_NOISE = 4.0
_ONE_TEMPERATURE_K = 0.5


def single_cell_missing(measurement: Measurement) -> str | None:
    """What keeps the terminal voltage from being that of every pixel's diode."""
    if measurement.settings.sample.cells_in_series > 1:
        return "Needs a single cell: a module's terminals do not give the voltage across each of its cells."
    if not (np.isfinite(measurement.suns) & (measurement.voltage > 0)).any():
        return "Needs frames of a contacted cell at several voltages, with voltage_V and suns."
    return None


@dataclass(frozen=True)
class Net:
    """How to get N at one point from its blocks: rate and variance, then those of the short circuit."""

    point: int
    short: int | None
    scale: float
    noise_known: bool

    def inputs(self, signal: Signal) -> list[Any]:
        points = (self.point,) if self.short is None else (self.point, self.short)
        return [at(array, point) for point in points for array in (signal.rate, signal.variance)]

    def __call__(
        self, rate: np.ndarray, variance: np.ndarray, *short: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """N and its variance; N is NaN where it is lost in the noise or in the short-circuit signal."""
        net, total = np.array(rate), np.array(variance)
        for rows in row_blocks(net.shape):
            part, floor = net[rows], np.zeros((), net.dtype)
            if short:
                background = self.scale * short[0][rows]
                part -= background
                floor = np.square(_LAMP_STABILITY * background)
                total[rows] += self.scale**2 * short[1][rows] + floor
            noise = total[rows] if self.noise_known else floor
            np.copyto(part, np.nan, where=part * abs(part) <= _LEAST_SIGNAL_TO_NOISE**2 * noise)
        return net, total


def each_net(nets: Sequence[Net], blocks: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """N and its variance for each of ``nets``, from their inputs laid end to end."""
    remaining = iter(blocks)
    for net in nets:
        yield net(*(next(remaining) for _ in range(2 if net.short is None else 4)))


class Illumination:
    """Which points are short circuits, and what they say about the others."""

    def __init__(self, measurement: Measurement) -> None:
        self.measurement = measurement
        voltage, suns = measurement.cell_voltage, measurement.suns
        known = np.isfinite(voltage + suns)
        plateau = known & (voltage <= min(_PLATEAU * np.max(voltage[known], initial=0), 0.35))
        self.biased: np.ndarray = known & ~plateau & (voltage > 0)
        self.levels = [level[self.biased[level]] for level in light_levels(suns) if self.biased[level].any()]
        """The points under forward bias at each light level, dimmest level first."""
        shorted = [level[plateau[level]] for level in light_levels(suns) if suns[level[0]] > 0]
        self.shorts = [int(level[abs(voltage[level]).argmin()]) for level in shorted if level.size]
        self.j_light = np.array([self._photocurrent(point) for point in range(suns.size)])
        """In mA/cm²; NaN where it is unknown."""
        self.thermal_voltage = thermal_voltage(float(measurement.temperature.mean()))

    def short_for(self, point: int) -> tuple[int | None, float]:
        """The short circuit nearest in illumination, and the factor that takes it to this point's."""
        suns = self.measurement.suns
        if not (self.shorts and suns[point] > 0):
            return None, 0.0
        nearest = min(self.shorts, key=lambda short: abs(np.log(suns[short] / suns[point])))
        return nearest, float(suns[point] / suns[nearest])

    def net(self, point: int, signal: Signal) -> Net:
        return Net(int(point), *self.short_for(point), signal.noise_known)

    def net_mean(self, point: int, means: np.ndarray) -> float:
        short, scale = self.short_for(point)
        return float(means[point] - (0 if short is None else scale * means[short]))

    def jsc_per_sun(self) -> float:
        """In mA/cm², from the short circuit nearest to one sun, or from the settings."""
        suns, current = self.measurement.suns, self.measurement.current_density
        logged = [short for short in self.shorts if current[short] > 0]
        if not logged:
            return self.measurement.settings.diode.jsc_mA_cm2 or np.nan
        nearest = min(logged, key=lambda short: abs(np.log(suns[short])))
        return float(current[nearest] / suns[nearest])

    def describe(self, points: Sequence[int], findings: Findings) -> None:
        """Records what the net signal at those points takes for granted."""
        suns, temperature = self.measurement.suns, self.measurement.temperature[list(points)]
        lit = [point for point in points if suns[point] > 0]
        if lit and not self.shorts:
            findings.warn(
                "no-short-circuit",
                "No frame was taken at short circuit, so the luminescence that does not depend on voltage is taken "
                "as 0. Resistances then read too high, and collection too low. Add a lit frame at 0 V.",
            )
        elif scaled := sorted({level_name(suns[p]) for p in lit if abs(self.short_for(p)[1] - 1) > 0.02}):
            findings.assume(
                f"The short-circuit image and current at {', '.join(scaled)} are scaled from another light level."
            )
        if np.ptp(temperature) > _ONE_TEMPERATURE_K:
            findings.warn(
                "temperature-varies",
                f"Frames from {temperature.min():.1f} to {temperature.max():.1f} K are compared as if at one "
                "temperature. Each kelvin acts like an error of about 2 mV in the terminal voltage.",
            )

    def _photocurrent(self, point: int) -> float:
        short, scale = self.short_for(point)
        suns, current = self.measurement.suns[point], self.measurement.current_density
        if short is not None and current[short] > 0:
            return float(scale * current[short])
        return 0.0 if suns == 0 else float(suns * self.jsc_per_sun())
