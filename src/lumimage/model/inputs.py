"""The conditions of each operating point, with the errors that the ``[uncertainty]`` settings give them."""

from dataclasses import dataclass

import numpy as np

from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import open_circuits
from lumimage.physics.uncertainty import Estimate

BAND_GAP = "band-gap"
_UNSTATED_TEMPERATURE_K = 3.0
"""Rooms differ by this much, and a lit cell is warmer than its room."""
_GAP_ABOVE_VOC_V = 0.45, 0.12
"""The gap lies above Voc by this mean and spread: 0.45 V in a good silicon cell, 0.3 V in GaAs, 0.6 V in CdTe."""
_ANY_GAP_EV = 1.35, 0.3


@dataclass(frozen=True)
class Inputs:
    """Pass these to ``propagate`` in place of the measurement's own columns. Units are as in ``Measurement``."""

    temperature: Estimate
    reference_temperature: Estimate
    cell_voltage: Estimate
    current_density: Estimate
    suns: Estimate
    flux_scale: Estimate
    """A factor of 1 that carries the error of every absolute photon flux."""

    @classmethod
    def of(cls, measurement: Measurement) -> "Inputs":
        errors = measurement.settings.uncertainty
        current, suns = measurement.current_density, measurement.suns
        kelvin, reference = measurement.temperature, measurement.reference_temperature
        common = temperature_error(measurement)
        decades = np.log10(np.where(suns > 0, suns, 1))
        return cls(
            temperature=Estimate.of(kelvin)
            .with_shift("temperature", common)
            .with_shift("temperature/change", _change_error(measurement) * (kelvin - reference)),
            reference_temperature=Estimate.of(reference).with_shift("temperature", common),
            cell_voltage=Estimate.of(measurement.cell_voltage)
            .with_shift("meters/voltage", errors.voltage_V)
            .with_shift("leads", errors.leads * measurement.lead_drop),
            current_density=Estimate.of(current)
            .with_shift("area", -errors.area * current)
            .with_shift("meters/current", errors.current * current),
            suns=Estimate.of(suns)
            .with_shift("light", errors.light * suns)
            .with_shift("light/ratio", errors.light_per_decade * decades * suns),
            flux_scale=Estimate.of(1.0).with_shift("calibration", errors.flux),
        )


def temperature_error(measurement: Measurement) -> float:
    """Return the error of the temperature that all points share, in K."""
    errors = measurement.settings.uncertainty
    known = measurement.temperature_is_stated or "temperature_K" in errors.model_fields_set
    return errors.temperature_K if known else _UNSTATED_TEMPERATURE_K


def _change_error(measurement: Measurement) -> float:
    """Return the relative error of a temperature change. By default, a range's ends err no more than any reading."""
    errors, span = measurement.settings.uncertainty, float(np.ptp(measurement.temperature))
    if not span or "temperature_change" in errors.model_fields_set:
        return errors.temperature_change
    return min(errors.temperature_change, 2 * temperature_error(measurement) / span)


def expected_band_gap(measurement: Measurement) -> tuple[Estimate, str]:
    """The band gap in eV that settings and tables suggest, and where it comes from."""
    settings = measurement.settings
    if stated := settings.absorber.band_gap_eV:
        gap, error, origin = stated, settings.uncertainty.band_gap_eV, "absorber.band_gap_eV"
    elif (forward := measurement.cell_voltage[measurement.cell_voltage > 0.1]).size:
        opened = min(open_circuits(measurement), key=lambda found: abs(np.log(found.suns)), default=None)
        above, error = _GAP_ABOVE_VOC_V
        gap, origin = above + (opened.voltage if opened else forward.max()), "a guess from the cell's voltage"
    else:
        (gap, error), origin = _ANY_GAP_EV, "a guess"
    return Estimate.of(gap).with_shift(BAND_GAP, error), origin


def describe_errors(measurement: Measurement, findings: Findings) -> None:
    """States the errors of those inputs that the measurement has."""
    settings, errors = measurement.settings, measurement.settings.uncertainty
    lit = measurement.suns[measurement.suns > 0]
    parts = {
        f"temperature {temperature_error(measurement):g} K": True,
        f"its changes {100 * _change_error(measurement):.2g} %": np.ptp(measurement.temperature) > 0,
        f"area {100 * errors.area:g} %": np.isfinite(measurement.current_density).any(),
        f"light level {100 * errors.light:g} %": lit.size,
        f"ratios of light levels {100 * errors.light_per_decade:g} % per decade": np.unique(lit).size > 1,
        f"absolute photon flux {100 * errors.flux:g} %": measurement.is_spectral
        or measurement.frames_of("laser"),
        f"wavelength axis {errors.wavelength_nm:g} nm": measurement.is_spectral,
        f"brightness from frame to frame {100 * errors.repeatability:g} %": len(measurement.points) > 1,
        f"voltmeter {1e3 * errors.voltage_V:g} mV": np.isfinite(measurement.voltage).any(),
        f"ammeter {100 * errors.current:g} %": np.isfinite(measurement.current).any(),
        f"lead resistance {100 * errors.leads:g} %": settings.electrical.lead_resistance_ohm,
        f"given voltage offset {1e3 * errors.offset_V:g} mV": not isinstance(settings.voltage.offset, str),
    }
    findings.assume(
        "The uncertainties take these standard deviations of the inputs, which the [uncertainty] settings change: "
        f"{', '.join(part for part, applies in parts.items() if applies)}."
    )
