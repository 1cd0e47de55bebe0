"""How much light each point gets at open circuit, and how much of it the sample takes up."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.spectral.plain_camera import stated_absorptance
from lumimage.model.findings import Findings
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import negligible_current
from lumimage.physics.absorber.radiative_limit import absorbed_solar_flux, solar_flux_above
from lumimage.physics.absorber.radiometry import energy_from_wavelength, photons_from_watts
from lumimage.physics.uncertainty import Estimate
from lumimage.settings import Settings
from lumimage.settings.spectral import Spectral

_ONE_SUN = 0.05  # A point within this share of one sun has its Voc to about 2 mV.


def from_headers(measurement: Measurement, key: str) -> np.ndarray:
    """Return what the instrument wrote beside each point's spectrum, or NaN unless that is above 0."""
    firsts = (point.frames[0] for point in measurement.points)
    values = np.array(
        [f.source.header[f.page].get(key, np.nan) if f.source.header else np.nan for f in firsts]
    )
    return np.where(values > 0, values, np.nan)


def is_bare(measurement: Measurement) -> np.ndarray:
    """Mark the points with no voltage applied and no current drawn."""
    return np.isnan(measurement.voltage) & (np.nan_to_num(measurement.current) == 0)


def laser_intensity(measurement: Measurement) -> np.ndarray:
    """Return each open-circuit point's light in mW/cm², where the files state that in place of suns."""
    stated = from_headers(measurement, "laser_intensity_mW_cm2")
    return np.where(is_bare(measurement) & np.isnan(measurement.suns).all(), stated, np.nan)


def open_circuit_suns(measurement: Measurement) -> np.ndarray:
    """The light of each point at open circuit, and NaN for others. A stated flux with no light level is one sun."""
    suns = measurement.suns
    unstated = np.isnan(suns).all() and np.isnan(laser_intensity(measurement)).all()
    if unstated and measurement.settings.spectral.excitation_flux_cm2_s:
        suns = np.ones(suns.size)
    resting = is_bare(measurement) | negligible_current(measurement.current, suns, measurement.current_unit)
    return np.where(resting & (suns > 0), suns, np.nan)


def missing_for_light(measurement: Measurement) -> str | None:
    if np.isfinite(laser_intensity(measurement)).any():
        known = measurement.settings.spectral.laser_wavelength_nm
        return None if known else "Needs spectral.laser_wavelength_nm, to count the photons in mW/cm²."
    if np.isfinite(open_circuit_suns(measurement)).any():
        return None
    return "Needs the light at open circuit: suns, or spectral.excitation_flux_cm2_s."


def excitation(one_sun: float | None, suns: float, gap: Any) -> Any:
    """Return the photons/(s cm²) on the sample. By default, one sun is AM1.5G above the gap."""
    return suns * (solar_flux_above(gap) if one_sun is None else one_sun + 0 * np.asarray(gap, dtype=float))


def excitations(measurement: Measurement, findings: Findings) -> list[Callable[[Any], Any] | None]:
    """Return each open-circuit point's photon flux as a function of the band gap, and None for other points."""
    spectral, intensity = measurement.settings.spectral, laser_intensity(measurement)
    if np.isfinite(intensity).any() and (wavelength := spectral.laser_wavelength_nm):
        findings.assume(f"The stated laser intensity is light of {wavelength:g} nm.")
        fluxes = photons_from_watts(intensity * 1e-3, wavelength)
        return [partial(excitation, flux, 1.0) if flux > 0 else None for flux in fluxes]
    one_sun, levels = spectral.excitation_flux_cm2_s, open_circuit_suns(measurement)
    if np.isfinite(levels).any():
        findings.assume(
            f"One sun is {one_sun:.3g} photons/(s cm²)"
            + (", and the light is one sun." if np.isnan(measurement.suns).all() else ".")
            if one_sun
            else "One sun is the AM1.5G photon flux above the emission peak."
        )
    return [partial(excitation, one_sun, suns) if suns > 0 else None for suns in levels]


def light_scale(measurement: Measurement) -> Estimate:
    """Return a factor of 1 for each point, which carries the relative errors of its light level."""
    suns, lit = Inputs.of(measurement).suns, measurement.suns > 0
    shifts = {
        source: np.where(lit, shift / np.where(lit, suns.value, 1), 0)
        for source, shift in suns.shifts.items()
    }
    unstated = np.isnan(measurement.suns) * measurement.settings.uncertainty.light
    return Estimate(np.ones(lit.size), shifts).with_shift("light", unstated)


def optics(settings: Settings) -> Spectral:
    """The spectral settings. An absorptance that is left at 1 gives way to all that the film does not reflect."""
    spectral, reflectance = settings.spectral, settings.absorber.reflectance
    if reflectance and spectral.absorptance == 1:
        return spectral.model_copy(update={"absorptance": 1 - reflectance})
    return spectral


def absorbed_share(settings: Settings) -> float:
    """Return the absorbed share of the light above the gap. A spectrum is weighted by AM1.5G from its half height."""
    spectral = optics(settings)
    if not isinstance(spectral.absorptance, str):
        return spectral.absorptance
    curve = stated_absorptance(spectral)
    energy, values = energy_from_wavelength(curve.wavelength[::-1]), curve.values[::-1]
    above = slice(int(np.argmax(values >= values.max() / 2)), None)
    offered = float(solar_flux_above(energy[above][0]))
    return (
        float(absorbed_solar_flux(energy[above], values[above])) / offered if offered else float(values[-1])
    )


def measured_voc(measurement: Measurement) -> np.ndarray:
    """The terminal voltage at open circuit, or else the finished cell's at one sun."""
    suns = open_circuit_suns(measurement)
    stated = np.where(abs(suns - 1) <= _ONE_SUN, measurement.settings.absorber.voc_V or np.nan, np.nan)
    return np.where((suns > 0) & (measurement.cell_voltage > 0), measurement.cell_voltage, stated)


def main_point(measurement: Measurement, values: np.ndarray) -> int:
    """Pick the point to report: nearest to one sun at open circuit, else the most driven, else the first known."""
    drives = (laser_intensity(measurement), -measurement.current, measurement.voltage)
    for merit in (-abs(np.log(open_circuit_suns(measurement))), *drives):
        if (known := np.isfinite(values) & np.isfinite(merit)).any():
            return int(np.where(known, merit, -np.inf).argmax())
    return int(np.isfinite(values).argmax())
