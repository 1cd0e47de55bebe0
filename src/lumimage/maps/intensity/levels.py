"""The light levels of a measurement at open circuit, and the signal at each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import at, map_points, step
from lumimage.maps._excitation import is_bare, laser_intensity, light_scale
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import light_levels, open_circuits
from lumimage.physics.uncertainty import Estimate, propagate

LEAST_RANGE = 1.2
"""Over a smaller factor in light, a slope shows only the jitter of the logged levels."""
_SAME_TEMPERATURE_K = 3.0  # Over a wider range, warming would pass for an effect of the light.


@dataclass(frozen=True)
class Level:
    suns: float
    """The light is in suns, or in mW/cm² where the files state only that: see ``light_unit``."""
    points: tuple[int, ...]
    weights: tuple[float, ...]
    """These weights average the points, or interpolate them to zero current."""
    resting: tuple[int, ...]
    """These points are themselves at, or nearest to, open circuit."""


def light_unit(measurement: Measurement) -> str:
    return "mW/cm²" if np.isfinite(laser_intensity(measurement)).any() else "suns"


def intensity_levels(measurement: Measurement) -> list[Level]:
    """List the light levels at open circuit, the dimmest first."""
    suns = measurement.suns if light_unit(measurement) == "suns" else laser_intensity(measurement)
    bare = is_bare(measurement) & (suns > 0)
    if not bare.any():
        return [
            Level(one.suns, one.points, one.weights, one.points[:1]) for one in open_circuits(measurement)
        ]
    groups = [tuple(level.tolist()) for level in light_levels(np.where(bare, suns, np.nan))]
    return [
        Level(float(suns[list(group)].mean()), group, (1 / len(group),) * len(group), group)
        for group in groups
    ]


def level_light(measurement: Measurement, levels: Sequence[Level]) -> Estimate:
    """Return the light of each level, with its errors."""
    light = np.array([level.suns for level in levels])
    if light_unit(measurement) != "suns":
        per_decade = measurement.settings.uncertainty.light_per_decade
        return Estimate.of(light).with_shift("light/ratio", per_decade * np.log10(light / light[-1]) * light)
    return propagate(np.multiply, light, light_scale(measurement)[[level.points[0] for level in levels]])


def missing_for_series(measurement: Measurement) -> str | None:
    levels = intensity_levels(measurement)
    if len(levels) < 2 or levels[-1].suns < LEAST_RANGE * levels[0].suns:
        return "Needs frames at open circuit under two or more light levels (suns)."
    if np.ptp([measurement.temperature[level.points[0]] for level in levels]) > _SAME_TEMPERATURE_K:
        return "Needs the light levels at one temperature."
    return None


def _rate(weights: Sequence[float], rates: list[np.ndarray], flags: list[np.ndarray]) -> Any:
    terms = zip(weights, rates, flags, strict=True)
    return sum(np.where(flagged == 0, weight * rate, np.nan) for weight, rate, flagged in terms)


def _variance(weights: Sequence[float], variances: list[np.ndarray]) -> Any:
    return sum(weight**2 * variance for weight, variance in zip(weights, variances, strict=True))


def level_signal(signal: Signal, levels: Sequence[Level]) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the rate at each level, NaN where it is flagged, and its variance. Both are (level, y, x)."""
    rates, variances = [], []
    for level in levels:
        rate, flags, variance = (
            [at(array, i) for i in level.points] for array in (signal.rate, signal.flags, signal.variance)
        )
        rates.append(step(_rate, weights=level.weights, rates=rate, flags=flags))
        variances.append(step(_variance, weights=level.weights, variances=variance))
    return map_points("level", rates, signal.rate), map_points("level-variance", variances, signal.rate)


def level_values(levels: Sequence[Level], values: np.ndarray) -> np.ndarray:
    """Combine one value per operating point into one value per light level."""
    return np.array([values[list(level.points)] @ level.weights for level in levels])
