"""The few numbers per operating point that the rig's checks rest on, and sizes in the units of the maps."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from lumimage.calibration.camera.beside import BESIDE_COLUMNS
from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.camera.dark import DarkModel
from lumimage.calibration.camera.leak import Leak
from lumimage.calibration.camera.noise import NOISE_SIGMAS, Noise
from lumimage.calibration.rig.quality import QUALITY_COLUMNS
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import best_power_point, level_name
from lumimage.physics.constants import thermal_voltage

TOLERANCE = 0.02
"""A fault under this share of the signal (0.5 mV) gets no warning, and only counts in the uncertainties."""
_MOST_SHARE = 0.95
"""No error takes more than this share of the signal, so that its logarithm stays finite."""


@dataclass(frozen=True, eq=False)
class Readings:
    """What images or spectra show at each point. Signals are in counts per second, summed over any bands."""

    measurement: Measurement
    mean: np.ndarray
    seconds: np.ndarray
    """The mean stated exposure of each point's frames."""
    floor: np.ndarray
    """The noise of one pixel that has no signal."""
    mean_sigma: np.ndarray
    saturated: np.ndarray
    """The share of the sample that is clipped."""
    beside: np.ndarray
    """The light beside the sample: a row for each of ``BESIDE_COLUMNS``."""
    peak: np.ndarray
    """The counts per second of a typical pixel, with gain and filter, in the brightest band if there are bands."""
    background: DarkModel
    leak: Leak | None
    compared: np.ndarray = field(default_factory=lambda: np.zeros((2, 0)))
    """A row of further counts that the maps rest on, such as those of a tail or a laser; and one of their exposures."""
    has_substrate: bool = False
    """Whether something glows beside the cell without being contacted."""

    @classmethod
    def of(cls, measurement: Measurement, camera: Camera, quality: np.ndarray) -> "Readings":
        times = [[frame.seconds for frame in point.frames] for point in measurement.points]
        repeats, total = np.array([len(own) for own in times]), np.array([sum(own) for own in times])
        starts, columns = np.cumsum(repeats) - repeats, dict(zip(QUALITY_COLUMNS, quality.T, strict=True))
        weights = np.concatenate(times) / np.repeat(total, repeats)
        beside = np.array([np.add.reduceat(columns[name] * weights, starts) for name in BESIDE_COLUMNS])
        beside[2:] /= np.sqrt(repeats)
        mean, suns = columns["point_mean"][starts], np.nan_to_num(measurement.suns)
        taken = [[Exposure.of(frame) for frame in point.frames] for point in measurement.points]
        seconds, total = (
            total / repeats,
            np.array([sum(one.seconds * one.transmission for one in own) for own in taken]),
        )
        floor = np.array(
            [
                camera.floor_of(own, suns[i]) + camera.leak_variance(suns[i], total[i])
                for i, own in enumerate(taken)
            ]
        )
        variance = (floor + Noise(0.0, camera.gain)(mean * total)) / max(camera.usable_count, 1)
        saturated = np.minimum.reduceat(columns["saturated_share"], starts)
        noise, mean_sigma = np.sqrt([floor, variance]) / total
        peak = mean * [point.throughput for point in measurement.points]
        glows = bool(camera.beside and camera.beside.has_substrate)
        levels = mean, seconds, noise, mean_sigma, saturated, beside, peak
        return cls(measurement, *levels, camera.background, camera.leak, has_substrate=glows)

    @property
    def per_count(self) -> np.ndarray:
        """The counts per second that one raw count stands for at each point."""
        return 1 / (self.seconds * [point.throughput for point in self.measurement.points])

    @property
    def visible(self) -> np.ndarray:
        """Where a typical pixel stands out of the noise. Only there can a fault make a map wrong."""
        return self.mean > NOISE_SIGMAS * self.floor

    def share(self, error: ArrayLike) -> np.ndarray:
        """Express an error in counts per second as a share of the signal; 0 at the points that show no signal."""
        return np.divide(error, self.mean, out=np.zeros(self.mean.shape), where=self.visible)

    def matters(self, error: ArrayLike) -> bool:
        """Tell whether an error in counts per second exceeds both the tolerance and half a pixel's noise anywhere."""
        return bool((abs(self.share(error)) > np.maximum(TOLERANCE, self.share(self.floor / 2))).any())

    def leave(self, findings: Findings, source: str, error: ArrayLike) -> None:
        """Record what is left of a fault: the signal is too high by ``error``, as one standard deviation."""
        known = np.nan_to_num(self.mean.clip(min=0))
        shift = -np.clip(np.nan_to_num(error), -known, _MOST_SHARE * known)
        if shift.any():
            findings.signal_shifts[source] = shift

    def millivolts(self, log_ratio: float) -> str:
        """Write a change of the signal's logarithm as the change of Vint, such as ``1.3 mV``."""
        size = 1e3 * abs(log_ratio) * thermal_voltage(float(self.measurement.temperature.mean()))
        return f"{size:.0f} mV" if size >= 10 else f"{size:.2g} mV" if size >= 0.01 else "0.01 mV"

    def as_resistance(self, log_ratio: float) -> str:
        """Write a change of the signal's logarithm as a remark on Rs; empty without a maximum power point."""
        own = self.measurement
        best = best_power_point(own.cell_voltage, own.current_density, own.suns)
        if best is None:
            return ""
        ohms = 1e3 * abs(log_ratio) * thermal_voltage(own.temperature[best]) / own.current_density[best]
        return f" ({ohms:.2g} Ω cm² in Rs at maximum power)"

    def place(self, point: int) -> str:
        """Name a point, as in ``point 1 (0 V, 1 sun)``."""
        voltage, suns = self.measurement.voltage[point], self.measurement.suns[point]
        conditions = [f"{voltage:.3g} V"] * int(np.isfinite(voltage)) + [level_name(suns)] * int(suns >= 0)
        return f"point {point}" + (f" ({', '.join(conditions)})" if conditions else "")

    def largest(self, log_ratios: np.ndarray) -> str:
        """Describe the largest change, as in ``up to 70 mV, at point 1 (0 V, 1 sun)``."""
        sizes = np.nan_to_num(abs(log_ratios))
        return f"up to {self.millivolts(sizes.max())}, at {self.place(int(sizes.argmax()))}"


def spread(log_ratios: np.ndarray) -> float:
    """Give the 95th percentile of the distance from the median, since the voltage offset absorbs a common shift."""
    known = log_ratios[np.isfinite(log_ratios)]
    return float(np.percentile(abs(known - np.median(known)), 95)) if known.size else 0.0
