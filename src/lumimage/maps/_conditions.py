"""Checks of the conditions that the voltage and device maps rest on: temperature, leads and light."""

import numpy as np

from lumimage.model.corrections import record_correction
from lumimage.model.findings import Findings
from lumimage.model.inputs import BAND_GAP, expected_band_gap, temperature_error
from lumimage.model.measurement import NEAR_TEMPERATURE_K, Measurement
from lumimage.physics.uncertainty import Estimate
from lumimage.physics.voltage import voltage_at_temperature

_TEMPERATURE_MAPS = ("vint", "rs_local", "j0", "j02", "collection_total")
_LEAD_MAPS = ("rs", "collection", "rs_local", "j0", "j02", "collection_total", "rs_external")
_STEADY_K = 0.5  # A smaller change of temperature counts as none.
_SMALL_ERROR_V = 5e-4  # This much voltage is 2 % of the signal.
_GAP_CURE = (
    "Set absorber.band_gap_eV, or take an open-circuit frame at the lowest and the highest temperature."
)


def single_cell_missing(measurement: Measurement) -> str | None:
    """Say why the terminal voltage is not that across every pixel's diode, or return None if it is."""
    if measurement.settings.sample.cells_in_series > 1:
        return "Needs a single cell: a module's terminals do not give the voltage across each of its cells."
    if not (np.isfinite(measurement.suns) & (measurement.voltage > 0)).any():
        return "Needs frames of a contacted cell at several voltages, with voltage_V and suns."
    return None


def check_conditions(measurement: Measurement, gap: Estimate, origin: str, findings: Findings) -> None:
    """Check the temperature and the leads. ``gap``, in eV and from ``origin``, corrects for warming."""
    kelvin, stated = measurement.temperature, measurement.temperature_is_stated
    if not np.ptp(kelvin):
        findings.assume(f"The sample's temperature is {kelvin[0]:.2f} K{'' if stated else ', by default'}.")
    else:
        _check_changes(measurement, gap, origin, findings)
    if stated:
        reason = f"The sample's temperature is stated, to ± {temperature_error(measurement):g} K."
        findings.check("temperature", "sound", reason, _TEMPERATURE_MAPS)
    else:
        reason = (
            f"No temperature is stated, so {measurement.settings.sample.temperature_K:g} K stands in for it."
        )
        cure = "Measure the sample's temperature, and give it as sample.temperature_K or in a column temperature_K."
        findings.check("temperature", "unchecked", reason, _TEMPERATURE_MAPS, cure)
    _check_leads(measurement, findings)


def _check_changes(measurement: Measurement, gap: Estimate, origin: str, findings: Findings) -> None:
    kelvin, reference = measurement.temperature, measurement.reference_temperature
    span = f"The temperature runs from {kelvin.min():.1f} to {kelvin.max():.1f} K"
    findings.assume(
        f"{span}. Each frame is evaluated at its own, with a band gap of {float(gap.value):.2f} ± "
        f"{float(gap.uncertainty):.2f} eV from {origin}. The voltage offset and J0 are stated at {reference:.2f} K."
    )
    error = float(gap.uncertainty) * np.ptp(kelvin) / reference
    expected, _ = expected_band_gap(measurement)
    guessed = not measurement.settings.absorber.band_gap_eV and gap.value == expected.value
    if np.ptp(kelvin) > NEAR_TEMPERATURE_K:
        message = f"{span}. One band gap carries the voltages over only some {NEAR_TEMPERATURE_K:g} K with confidence."
        cure = "For maps of one temperature, put its frames, with an open circuit, in a folder of their own."
    elif guessed and np.ptp(kelvin) > _STEADY_K and error > _SMALL_ERROR_V:
        message = f"{span}, and the band gap that corrects for it is a guess: expect errors of {1e3 * error:.1f} mV."
        cure = _GAP_CURE
    else:
        reason = f"{span}, and each frame is corrected for it."
        findings.check(BAND_GAP, "sound", reason, _TEMPERATURE_MAPS, _GAP_CURE)
        return
    findings.warn("temperature-varies", message)
    findings.check(BAND_GAP, "unchecked", message, _TEMPERATURE_MAPS, cure)


def _check_leads(measurement: Measurement, findings: Findings) -> None:
    ohms = measurement.settings.electrical.lead_resistance_ohm
    lacking = np.count_nonzero(np.isfinite(measurement.voltage) & np.isnan(measurement.current))
    if ohms is None:
        reason = (
            "The resistance of the leads is not stated. Unless four wires were used, it counts as the cell's."
        )
        cure = "Set electrical.lead_resistance_ohm: 0 with four wires, or else the reading with the probes shorted."
        findings.check("leads", "unchecked", reason, _LEAD_MAPS, cure)
    elif ohms and lacking:
        message = (
            f"{lacking} point(s) have a voltage but no current, so their drop in the leads is not removed."
        )
        findings.warn("leads-uncorrected", message, ("vint", *_LEAD_MAPS), "Log the current of every frame.")
    else:
        reason = (
            f"The drop in {ohms:g} Ω of leads is removed." if ohms else "The voltage was sensed at the cell."
        )
        findings.check(
            "leads", "sound", reason, _LEAD_MAPS, "Sense the voltage at the cell, with four wires."
        )


def check_light(measurement: Measurement, measured: bool, maps: tuple[str, ...], findings: Findings) -> None:
    """Check that each pixel's photocurrent is known. ``measured`` says that the light's pattern is."""
    if measured:
        findings.check("uneven-light", "sound", "Each pixel's photocurrent follows its own light.", maps)
    elif measurement.settings.sample.illumination == "even":
        findings.check("uneven-light", "sound", "The light is stated to be even.", maps)
    else:
        reason = "The light is taken as even. Where it is 10 % stronger, a resistance reads 10 % too high."
        cure = 'Add frames of the kind "illumination", or set sample.illumination = "even" if you know that it is.'
        findings.check("uneven-light", "unchecked", reason, maps, cure)


def record_corrections(measurement: Measurement, band_gap: float, findings: Findings) -> None:
    """Record the sizes of the corrections for leads and temperature. Call it in a ``finish`` step."""
    sample, kelvin = measurement.settings.sample, measurement.temperature
    if measurement.lead_drop.any():
        effect = f"Terminal voltage changed by up to {1e3 * abs(measurement.lead_drop).max():.3g} mV"
        if sample.area_cm2:
            effect += f"; Rs lower by {1e3 * measurement.drop_in_leads(1.0):.3g} Ω cm²"
        record_correction(findings, "Lead resistance", effect, "electrical.lead_resistance_ohm=0")
    if np.ptp(kelvin) and (forward := measurement.cell_voltage[measurement.cell_voltage > 0]).size:
        usual = float(np.median(forward))
        span = np.ptp(voltage_at_temperature(usual, measurement.reference_temperature, kelvin, band_gap))
        effect = (
            f"Voltages changed by up to {1e3 * span:.2g} mV against each other, over {np.ptp(kelvin):.2g} K"
        )
        record_correction(findings, "Temperature of each frame", effect, "")
