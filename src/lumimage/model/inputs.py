"""The conditions of each operating point, with the errors that the ``[uncertainty]`` settings give them."""

from dataclasses import dataclass

from lumimage.model.measurement import Measurement
from lumimage.physics.uncertainty import Estimate


@dataclass(frozen=True)
class Inputs:
    """Pass these to ``propagate`` in place of the measurement's own columns. Units are as in ``Measurement``."""

    temperature: Estimate
    cell_voltage: Estimate
    current_density: Estimate
    suns: Estimate
    flux_scale: Estimate
    """1: the factor by which every absolute photon flux may be off."""

    @classmethod
    def of(cls, measurement: Measurement) -> "Inputs":
        errors, current, suns = (
            measurement.settings.uncertainty,
            measurement.current_density,
            measurement.suns,
        )
        return cls(
            temperature=Estimate.of(measurement.temperature).with_shift("temperature", errors.temperature_K),
            cell_voltage=Estimate.of(measurement.cell_voltage),
            current_density=Estimate.of(current).with_shift("area", -errors.area * current),
            suns=Estimate.of(suns).with_shift("light", errors.light * suns),
            flux_scale=Estimate.of(1.0).with_shift("calibration", errors.flux),
        )
