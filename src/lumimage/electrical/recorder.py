"""Figures from electrical files, with the errors that the ``[uncertainty]`` settings give the meters."""

from dataclasses import dataclass

import numpy as np

from lumimage.io.curves.jv import DENSITY
from lumimage.model.findings import Findings, KeyFigure
from lumimage.physics.uncertainty import NOISE, Estimate
from lumimage.settings.uncertainty import Uncertainty


@dataclass(frozen=True)
class FigureRecorder:
    findings: Findings
    errors: Uncertainty

    def put(self, key: str, value: float | Estimate, label: str, unit: str = "") -> None:
        """Record a key figure, unless its value is not finite."""
        if np.isfinite((estimate := Estimate.of(value)).value):
            self.findings.results[key] = KeyFigure.of(estimate, label, unit)

    def volts(self, value: float) -> Estimate:
        return Estimate.of(value).with_shift("meters/voltage", self.errors.voltage_V)

    def current_scale(self, unit: str) -> Estimate:
        """Return a factor of 1 with the relative errors that all currents in that unit share."""
        scale = Estimate.of(1.0).with_shift("meters/current", self.errors.current)
        return scale.with_shift("area", -self.errors.area) if unit == DENSITY else scale

    def ideality(self, value: float, sigma: float, temperature_K: float) -> Estimate:
        ideality = Estimate.of(value).with_shift(NOISE, np.nan_to_num(sigma))
        ideality = ideality.with_shift("temperature", -value * self.errors.temperature_K / temperature_K)
        return ideality.with_shift("light/ratio", -value * self.errors.light_per_decade / np.log(10))
