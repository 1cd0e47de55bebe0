"""What the analyses of the absorber share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.spectral import Cube
from lumimage.calibration.spectral.needs import missing_for_flux, missing_for_plain_camera
from lumimage.compute.lazy import at, map_points, reduce_points
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Context, Output
from lumimage.model.findings import Curve, Figure, Findings, Series
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.peak import Peak, find_peak

_CHART_POINTS = 600


def honest_sigmas(context: Context, maps: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """Without the uncertainties, if the noise is not known."""
    dropped = [] if context.signal.noise_known else [name for name in maps if name.endswith("_sigma")]
    context.findings.skipped.update(
        dict.fromkeys(dropped, "Needs the camera's gain: set camera.gain_e_per_count.")
    )
    return {name: array for name, array in maps.items() if name not in dropped}


def pointwise(
    purpose: str,
    functions: Sequence[Callable[..., Any] | None],
    *inputs: xr.DataArray,
    dtype: Any = np.float32,
) -> xr.DataArray:
    """A map from the same point of other maps, with one function per point; None gives NaN."""
    steps = [
        function and (function, [at(array, i) for array in inputs]) for i, function in enumerate(functions)
    ]
    return map_points(purpose, steps, inputs[0], dtype)  # type: ignore[arg-type]


def _no_fit(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return ((flags == 0) & np.isnan(values)) * np.uint8(Flag.NO_FIT)


def _unflagged(_: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.zeros_like(flags)


def no_fit_flags(
    context: Context, values: xr.DataArray, applies: Sequence[bool] | None = None
) -> xr.DataArray:
    """A point to which the map does not apply is not flagged."""
    functions = [_no_fit if one else _unflagged for one in applies or [True] * len(values)]
    return pointwise("no-fit", functions, values, context.signal.flags, dtype=np.uint8)


def plane_flags(values: np.ndarray, causes: np.ndarray) -> np.ndarray:
    """For a (y, x) map: the signal's flags where they explain a NaN, and else NO_FIT."""
    return np.where(np.isnan(values), np.where(causes, causes, Flag.NO_FIT), 0)


def _failures(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.array([[np.count_nonzero(_no_fit(values, flags)), np.count_nonzero(flags == 0)]])


def _share(counts: np.ndarray) -> float:
    return counts[:, 0].sum() / max(counts[:, 1].sum(), 1)


def failed_share(context: Context, values: xr.DataArray) -> Any:
    """For each point, the share of the pixels with a sound signal that have no value."""
    steps = [(_failures, [at(values, i), at(context.signal.flags, i)]) for i in range(len(values))]
    return reduce_points("failed", steps, _share)


def warn_of_failures(findings: Findings, shares: np.ndarray, code: str, what_and_why: str) -> None:
    if shares.max() > 0.2:
        where = f" at point {shares.argmax()}" if shares.size > 1 else ""
        findings.warn(code, f"{shares.max():.0%} of the spectra{where} give no {what_and_why}")


def missing_for_splitting(measurement: Measurement) -> str | None:
    """Absolute spectra, or an absolutely calibrated plain camera."""
    return (missing_for_flux if measurement.is_spectral else missing_for_plain_camera)(measurement)


@dataclass(frozen=True, kw_only=True)
class Splitting(Output):
    """The quasi-Fermi-level splitting in eV, from spectra or from a plain camera."""

    values: xr.DataArray
    sigma: xr.DataArray
    curve: Curve


def report(
    measurement: Measurement,
    findings: Findings,
    curve: Curve | str,
    values: Any,
    label: str,
    unit: str,
    sigmas: Any = None,
    headline: bool = False,
) -> None:
    """A curve, and its value at the main point as a figure of the same name."""
    column = curve if isinstance(curve, str) else curve.column
    findings.add_curve(column, values)
    point = main_point(measurement, findings.curves[column])
    if np.isfinite(value := findings.curves[column][point]):
        suns = measurement.suns[point]
        where = (
            f" at {suns:.3g} sun" if suns > 0 else f" at point {point}" if len(measurement.points) > 1 else ""
        )
        sigma = None if sigmas is None or not np.isfinite(sigmas[point]) else float(sigmas[point])
        findings.results[column] = Figure(float(value), label + where, unit, sigma, headline)


@dataclass(frozen=True)
class Spectrum:
    """The mean spectrum of the sample or of a region."""

    energy: np.ndarray
    flux: np.ndarray
    sigma: np.ndarray
    temperature_K: float

    @classmethod
    def of_points(cls, measurement: Measurement, energy: np.ndarray, means: np.ndarray) -> list["Spectrum"]:
        return [
            cls(energy, mean[0], mean[1], kelvin)
            for mean, kelvin in zip(means, measurement.temperature, strict=True)
        ]

    @classmethod
    def of_region(cls, measurement: Measurement, cube: Cube, point: int, region: np.ndarray) -> "Spectrum":
        flux, sigma = cube.region_spectrum(point, np.asarray(region, bool))
        return cls(cube.rig.energy, flux, sigma, measurement.temperature[point])

    @cached_property
    def peak(self) -> Peak:
        return find_peak(self.energy, self.flux, self.sigma, self.temperature_K)

    @cached_property
    def visible(self) -> np.ndarray:
        """Bands worth drawing: the emission, down to its noise."""
        clear = np.flatnonzero(self.flux > np.maximum(3 * self.sigma, 1e-5 * np.nan_to_num(self.peak.height)))
        runs = np.split(clear, np.flatnonzero(np.diff(clear) > max(3, self.energy.size // 100)) + 1)
        run = max(runs, key=lambda bands: self.flux[bands].sum())
        return run[:: 1 + run.size // _CHART_POINTS]

    def series(self, label: str = "Measured") -> Series:
        return Series(label, self.energy[self.visible], self.flux[self.visible], "points")
