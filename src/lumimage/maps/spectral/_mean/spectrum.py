"""The mean spectrum of the sample or of a region, with its errors and its chart."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from lumimage.calibration.spectral import Cube
from lumimage.model.findings import Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.bands import Edge, find_edge
from lumimage.physics.absorber.baseline import find_baseline
from lumimage.physics.absorber.peak import integrate_spectra
from lumimage.physics.constants import HC_EV_NM
from lumimage.physics.uncertainty import Estimate, propagate

BASELINE = "spectral-baseline"
"""This is both a warning's code and the name of a source of error."""
_CHART_POINTS = 600


@dataclass(frozen=True)
class Spectrum:
    energy: np.ndarray
    light: Estimate
    """The flux of each band, with the errors that the bands share."""
    sigma: np.ndarray
    kelvin: Estimate
    removed: np.ndarray
    """The baseline that was taken out of each band."""
    wavelength_error: float

    @property
    def flux(self) -> np.ndarray:
        return self.light.value

    @property
    def temperature_K(self) -> float:
        return float(self.kelvin.value)

    @cached_property
    def edge(self) -> Edge:
        return find_edge(self.energy, self.flux, self.sigma, self.temperature_K)

    def part(self, bands: slice) -> "Spectrum":
        chosen = {name: getattr(self, name)[bands] for name in ("energy", "light", "sigma", "removed")}
        return replace(self, **chosen)

    def estimate(self, function: Callable[[np.ndarray, float], Any]) -> Estimate:
        """Evaluate ``function(flux, kelvin)``, and propagate every error but the noise."""
        return propagate(function, self.light, self.kelvin)

    def on_axis(self, energy: Estimate) -> Estimate:
        """Add the error of the wavelength axis to an energy that was read off this spectrum."""
        return energy.with_shift(
            "wavelength", self.wavelength_error * np.nan_to_num(self.edge.energy) ** 2 / HC_EV_NM
        )

    def total(self) -> tuple[Estimate, float]:
        """The photon flux, and its noise."""
        height = self.edge.height / self.edge.share
        value, sigma = integrate_spectra(self.energy, self.flux, self.sigma, height)
        total = self.estimate(lambda flux, _: integrate_spectra(self.energy, flux)[0] + 0 * value)
        return total, float(sigma)

    @cached_property
    def visible(self) -> np.ndarray:
        """The channels worth drawing: the emission down to three sigmas, without stray runs of noise."""
        clear = np.flatnonzero(self.flux > np.maximum(3 * self.sigma, 1e-5 * np.nan_to_num(self.edge.height)))
        runs = np.split(clear, np.flatnonzero(np.diff(clear) > max(3, self.energy.size // 100)) + 1)
        best = max(runs, key=lambda bands: self.flux[bands].sum())
        kept = [
            run for run in runs if run is best or (run.size > 5 and (self.flux > 10 * self.sigma)[run].any())
        ]
        bands = np.concatenate(kept)
        return bands[:: 1 + bands.size // _CHART_POINTS]

    def series(self, label: str = "Measured") -> Series:
        return Series(label, self.energy[self.visible], self.flux[self.visible], "points")

    def band_series(self, shown: np.ndarray, style: Any) -> list[Series]:
        """Return the ``shown`` channels as one series for each emission band."""
        valleys = [float(one) for one in (self.edge.valley, self.edge.next_valley) if np.isfinite(one)]
        numbers = 1 + sum((self.energy[shown] <= valley for valley in valleys), np.zeros(shown.size, int))
        return [
            Series(f"Band {number}" if valleys else "Emission", self.energy[own], self.flux[own], style)
            for number in range(1, len(valleys) + 2)
            if (own := shown[numbers == number]).size
        ]

    def baseline_series(self, log: bool = False) -> list[Series]:
        """Return the removed baseline as a series; its magnitude if the axis is logarithmic."""
        shown = np.flatnonzero(np.nan_to_num(self.removed))
        if log and self.visible.size:
            shown = shown[(shown >= self.visible[0]) & (shown <= self.visible[-1])]
        if not shown.size:
            return []
        shown = shown[:: 1 + shown.size // 100]
        label = "Baseline (negative), removed" if log and self.removed[shown[0]] < 0 else "Baseline, removed"
        values = abs(self.removed[shown]) if log else self.removed[shown]
        return [Series(label, self.energy[shown], values, "dashed", 7)]


@dataclass(frozen=True, eq=False)
class Spectra:
    """Makes the spectra of one run, and keeps the sample's so that all analyses share their fits."""

    measurement: Measurement
    cube: Cube
    _of_sample: list[Spectrum] = field(default_factory=list)

    @cached_property
    def _inputs(self) -> Inputs:
        return Inputs.of(self.measurement)

    def of_sample(self, means: np.ndarray) -> list[Spectrum]:
        """Return each point's mean spectrum, given the computed ``Cube.mean_spectra``."""
        if not self._of_sample:
            self._of_sample[:] = [self.of_mean(point, mean) for point, mean in enumerate(means)]
        return self._of_sample

    def of_region(self, point: int, region: np.ndarray) -> Spectrum:
        return self.of_mean(point, self.cube.region_spectrum(point, np.asarray(region, bool)))

    def of_mean(self, point: int, mean: np.ndarray) -> Spectrum:
        (flux, sigma), rig, kelvin = mean, self.cube.rig, self._inputs.temperature[point]
        background = rig.backgrounds.at(point)
        found, per_level = background.baseline, rig.typical_factor * background.shape
        # The level comes from a few rows, so what the whole mean still shows of one counts as its error.
        left = find_baseline(rig.energy, flux / per_level, sigma / per_level, float(kelvin.value))
        error = (
            max(found.sigma, abs(left.level) + left.sigma if left.seen else 0) if found.seen else found.sigma
        )
        error = max(error, abs(found.level) * (not rig.backgrounds.removes))
        per_level = np.where(sigma > 0, np.nan_to_num(per_level), 0)
        light = Estimate.of(flux).with_shift(BASELINE, error * per_level)
        for source, shift in self.cube.detector_shifts(point, flux).items():
            light = light.with_shift(source, np.nan_to_num(shift))
        if rig.level == "absolute":
            light = light.with_shift("calibration", flux * self._inputs.flux_scale.uncertainty)
        removed = found.level * per_level * rig.backgrounds.removes
        return Spectrum(
            rig.energy, light, sigma, kelvin, removed, self.measurement.settings.uncertainty.wavelength_nm
        )
