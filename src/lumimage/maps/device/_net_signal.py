"""The photocurrent of each point, and its net signal N: the signal less the short-circuit image."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.signal import Signal
from lumimage.maps._conditions import check_conditions
from lumimage.maps._planes import Frame, frame
from lumimage.maps.contract import Context
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.findings import Findings
from lumimage.model.inputs import Inputs, expected_band_gap
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, light_levels
from lumimage.physics.blocks import row_blocks
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device.local_diode import recombination_factor
from lumimage.physics.uncertainty import NOISE, Estimate, propagate
from lumimage.physics.voltage import voltage_at_temperature

_PLATEAU, _PLATEAU_V = 0.4, 0.35
"""A cell counts as short-circuited below both this share of the highest voltage and this many volts."""
_LAMP_STABILITY = 0.01  # The lamp is assumed to vary by this share from frame to frame.
_LEAST_SIGNAL_TO_NOISE = 4.0  # In sigmas. The logarithm of a weaker signal is biased.


def single_cell_missing(measurement: Measurement) -> str | None:
    """Say why the terminal voltage is not that across every pixel's diode, or return None if it is."""
    if measurement.settings.sample.cells_in_series > 1:
        return "Needs a single cell: a module's terminals do not give the voltage across each of its cells."
    if not (np.isfinite(measurement.suns) & (measurement.voltage > 0)).any():
        return "Needs frames of a contacted cell at several voltages, with voltage_V and suns."
    return None


class Net(NamedTuple):
    """The frames that give one point's net signal, ``N = S - scale S_sc``, as one input of a step."""

    own: Frame
    short: Frame | None
    short_point: int | None
    scale: float
    noise_known: bool

    def read(self) -> tuple[np.ndarray, np.ndarray]:
        """Return N and its variance. N is NaN where it is lost in the noise or in the short-circuit signal."""
        net, total = np.array(self.own.rate), np.array(self.own.variance)
        for rows in row_blocks(net.shape):
            part, floor = net[rows], np.zeros((), net.dtype)
            if self.short:
                background = self.scale * self.short.rate[rows]
                part -= background
                floor = np.square(_LAMP_STABILITY * background)
                total[rows] += self.scale**2 * self.short.variance[rows] + floor
            noise = total[rows] if self.noise_known else floor
            np.copyto(part, np.nan, where=part * abs(part) <= _LEAST_SIGNAL_TO_NOISE**2 * noise)
        return net, total


def sigma_of_sum(nets: Iterable[Net], gradient: Iterable[Any]) -> np.ndarray:
    """Return the noise of ``sum(gradient N)``. Points that subtract the same short circuit share its noise."""
    total: Any = 0
    shared: dict[int | None, Any] = {}
    for net, slope in zip(nets, gradient, strict=True):
        total += np.square(slope * np.sqrt(net.own.variance))
        if net.short:
            total += np.square(slope * net.scale * _LAMP_STABILITY * net.short.rate)
            shift = slope * net.scale * np.sqrt(net.short.variance)
            shared[net.short_point] = shared.get(net.short_point, 0) + shift
    return np.sqrt(total + sum(map(np.square, shared.values())))


def relative_light(signal: Signal) -> np.ndarray:
    """Return each pixel's photocurrent over the sample's mean, as a (y, x) image."""
    if signal.illumination is None:
        return np.broadcast_to(np.float32(1), signal.mask.shape)
    return (signal.illumination / signal.illumination[signal.mask].mean(dtype=float)).astype(np.float32)


@dataclass(frozen=True)
class Terminals:
    """The conditions of each point, as at the reference temperature. Currents are in mA/cm².

    A warmer cell gives the same signal and current as one at the reference temperature does at ``voltage``, with
    every resistance divided by ``t_ratio``.
    """

    voltage: np.ndarray
    current: np.ndarray
    j_light: np.ndarray
    """The photocurrent is NaN where it is unknown."""
    t_ratio: np.ndarray
    """This is each point's temperature over the reference temperature."""
    thermal_voltage: float
    short: np.ndarray
    scale: np.ndarray
    """This factor takes the signal at the point ``short`` to each point's light. It is 0 in the dark."""

    def background(self, means: np.ndarray) -> np.ndarray:
        """Scale the short-circuit signal to each point's light, given the signal at each point."""
        return np.where(self.scale > 0, self.scale * means[self.short], 0)

    def net(self, means: np.ndarray) -> np.ndarray:
        return means - self.background(means)

    def diode_current(self, means: np.ndarray, points: np.ndarray, ideality: float) -> np.ndarray:
        """Return the recombination current beyond that at short circuit, up to a constant factor."""
        net = self.net(means)[points]
        return net ** (1 / ideality) * recombination_factor(self.background(means)[points] / net, ideality)

    def net_variance(self, mean: Estimate, pixels: int) -> np.ndarray:
        """Return a typical pixel's variance of N, from the noise of the mean over that many pixels."""
        noise = mean.budget.get(NOISE)
        own = abs(mean.value) if noise is None else pixels * noise**2
        return own + self.scale * self.background(own) + (_LAMP_STABILITY * self.background(mean.value)) ** 2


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
        sc = [level[plateau[level]] for level in light_levels(suns) if suns[level[0]] > 0]
        self.shorts = [int(level[abs(voltage[level]).argmin()]) for level in sc if level.size]
        logged = [short for short in self.shorts if measurement.current_density[short] > 0]
        self._main_short = min(logged, key=lambda short: abs(np.log(suns[short])), default=None)
        nearest = (self.short_for(point)[0] for point in range(suns.size))
        self._nearest = np.array([-1 if short is None else short for short in nearest])
        self.j_light = self._photocurrent(measurement.current_density, suns)
        """The photocurrent of each point is in mA/cm², and NaN where it is unknown."""

    @classmethod
    def of(cls, context: Context) -> "Illumination":
        """Take the band gap from the voltage offset if the temperature changes. List VOLTAGES in may_use."""
        voltages = context.use(VOLTAGES) if np.ptp(context.measurement.temperature) else None
        gap = (voltages.offset.band_gap, voltages.offset.band_gap_origin) if voltages else None
        return cls(context.measurement, gap)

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
        conditions = own.cell_voltage, own.current_density, own.suns, own.temperature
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
            scale = np.where(self._nearest >= 0, suns / suns[self._nearest], 0)
        voltage = voltage_at_temperature(vext, kelvin, stated_K, gap)
        j_light, vt = self._photocurrent(current, suns), float(thermal_voltage(stated_K))
        return Terminals(voltage, current, j_light, kelvin / stated_K, vt, self._nearest, scale)

    def short_for(self, point: int) -> tuple[int | None, float]:
        """The short circuit nearest in illumination, and the factor that takes it to this point's."""
        suns = self.measurement.suns
        if not (self.shorts and suns[point] > 0):
            return None, 0.0
        nearest = min(self.shorts, key=lambda short: abs(np.log(suns[short] / suns[point])))
        return nearest, float(suns[point] / suns[nearest])

    def net(self, point: int, signal: Signal) -> Net:
        short, scale = self.short_for(point)
        background = None if short is None else frame(signal, short)
        return Net(frame(signal, point), background, short, scale, signal.noise_known)

    def jsc_per_sun(self) -> float:
        """Return Jsc at one sun in mA/cm², from the nearest short circuit or else from the settings."""
        return self._per_sun(self.measurement.current_density, self.measurement.suns)

    def _per_sun(self, current: np.ndarray, suns: np.ndarray) -> float:
        if self._main_short is None:
            return self.measurement.settings.diode.jsc_mA_cm2 or np.nan
        return float(current[self._main_short] / suns[self._main_short])

    def _photocurrent(self, current: np.ndarray, suns: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            own = np.where(self._nearest >= 0, (current / suns)[self._nearest], np.nan)
        return np.where(suns == 0, 0, suns * np.where(own > 0, own, self._per_sun(current, suns)))

    def describe(self, points: Sequence[int], maps: tuple[str, ...], findings: Findings) -> None:
        """Record what the net signal at those points takes for granted, in making those maps."""
        suns = self.measurement.suns
        check_conditions(self.measurement, *self.band_gap, findings)
        lit = [point for point in points if suns[point] > 0]
        if lit and not self.shorts:
            findings.warn(
                "no-short-circuit",
                "No frame was taken at short circuit, so the luminescence that does not depend on voltage is taken "
                "as 0. Resistances then read too high, and collection too low. Add a lit frame at 0 V.",
                doubts=maps,
                cure="Take a lit frame at 0 V.",
            )
        elif scaled := sorted({level_name(suns[p]) for p in lit if abs(self.short_for(p)[1] - 1) > 0.02}):
            findings.assume(
                f"The short-circuit image and current at {', '.join(scaled)} are scaled from another light level."
            )
