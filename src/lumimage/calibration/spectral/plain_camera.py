"""The absolute calibration of a camera with no spectral axis.

Its response is weighted by the sample's emission spectrum, and its scale comes from the laser.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumimage.calibration.camera.camera import Camera, Exposure
from lumimage.calibration.spectral.axis import span
from lumimage.calibration.spectral.detector import Detector
from lumimage.calibration.spectral.lamp import lamp_alone
from lumimage.calibration.spectral.laser import HOT_SHARE, reflected_flux
from lumimage.calibration.spectral.stack import pixel_mean
from lumimage.errors import InputError
from lumimage.io.curves.absorptance import read_absorptance
from lumimage.io.curves.lamp import read_camera_response, read_emission
from lumimage.io.curves.spectral_curve import SpectralCurve
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.bands import find_edge
from lumimage.physics.absorber.peak import integrate_spectra
from lumimage.physics.absorber.planck import fit_tail, planck_flux
from lumimage.physics.absorber.radiometry import band_widths, energy_from_wavelength, per_eV_from_per_nm
from lumimage.physics.constants import thermal_voltage
from lumimage.settings.spectral import Spectral

_UNKNOWN_SHARE = 0.02  # More emission beyond the known response could move the voltage by over 0.5 mV.
_LEAST_RESPONSE = 1e-3  # A response under this share of its peak is assumed too uncertain to set the scale.
_TRIAL_DEPTH_KT = 15  # This far below the peak, the Bose term is under a millionth.


@dataclass(frozen=True)
class Emission:
    """The shape of the sample's spectrum at one temperature."""

    energy: np.ndarray
    flux: np.ndarray
    """The photon flux per eV, with an integral of 1."""
    peak: float
    qfls_at_unit_flux: float
    """The splitting is this plus kT ln(photon flux)."""
    edge_share: float
    """The share of the flux that is in the band of highest energy."""


def stated_absorptance(spectral: Spectral, findings: Findings | None = None) -> SpectralCurve:
    """Read the absorptance file that the settings name. One reading in a run passes ``findings``, for warnings."""
    return read_absorptance(Path(str(spectral.absorptance)), findings or Findings(), spectral)


def absorptance_at(energy: np.ndarray, spectral: Spectral) -> np.ndarray | float:
    """Give the stated absorptance at each energy; NaN beyond the ends of its file."""
    if not isinstance(spectral.absorptance, str):
        return spectral.absorptance
    return stated_absorptance(spectral).at(energy_from_wavelength(energy))


def emission_shape(spectral: Spectral, temperature_K: float, findings: Findings) -> Emission:
    """Find the shape of the emission from the measured spectrum, or else from the absorptance."""
    kt, path = thermal_voltage(temperature_K), Path(str(spectral.emission_spectrum or spectral.absorptance))
    absorptance = stated_absorptance(spectral, findings) if isinstance(spectral.absorptance, str) else None
    curve = None if spectral.emission_spectrum else absorptance
    curve = curve or read_emission(path, findings, spectral)
    energy = energy_from_wavelength(curve.wavelength[::-1])
    if spectral.emission_spectrum:
        flux = per_eV_from_per_nm(curve.values, curve.wavelength)[::-1]
    else:
        # The black body falls too steeply for the steps of a usual table.
        energy = np.arange(energy[0], energy[-1], kt / 20)
        logarithm = SpectralCurve(curve.wavelength, np.log(curve.values.clip(min=1e-30)))
        table = np.exp(logarithm.at(energy_from_wavelength(energy)))
        flux = planck_flux(energy, energy[0] - _TRIAL_DEPTH_KT * kt, temperature_K, table)
    flux = flux / np.nanmax(flux)
    peak = find_edge(energy, flux, None, temperature_K)
    total = float(integrate_spectra(energy, flux, None, peak.height / peak.share)[0])
    if not total > 0:
        raise InputError(
            f"{path.name} ({curve.span}) does not give a whole emission peak. It must reach far enough to both "
            "sides, and hold no background."
        )
    flux = np.nan_to_num(flux / total)
    # Any flux will do at which the Bose term does not matter.
    trial = float(planck_flux(peak.energy, peak.energy - _TRIAL_DEPTH_KT * kt, temperature_K)) * kt
    absorbed = absorptance_at(energy, spectral)
    fit = fit_tail(energy, flux * trial, temperature_K, fit_range=spectral.fit_range_eV, absorptance=absorbed)
    if np.isnan(fit.qfls):
        raise InputError(
            f"{path.name} ({curve.span}) has no usable high-energy tail. Extend it, or set spectral.fit_range_eV."
        )
    return Emission(energy, flux, float(peak.energy), float(fit.qfls) - kt * np.log(trial), float(peak.share))


def camera_response(measurement: Measurement, findings: Findings) -> SpectralCurve:
    """Give the relative counts per photon against wavelength, from a file or from the lamp seen through filters."""
    settings = measurement.settings
    if settings.spectral.camera_response:
        return read_camera_response(Path(settings.spectral.camera_response), findings, settings.spectral)
    lamp = lamp_alone(measurement, Detector.of(measurement, findings), findings)
    wavelength = lamp.stack.wavelength
    values = pixel_mean(1 / lamp.response(lamp.stack.middle, wavelength).factor)
    known = np.isfinite(values)
    findings.assume(
        "The lamp frames give the camera's own response: all their bands pass the same share of light."
    )
    return SpectralCurve(wavelength[known][::-1], values[known][::-1] / values[known].max())


def photons_per_laser_count(measurement: Measurement, camera: Camera, findings: Findings) -> float:
    """Give the flux that leaves the sample at the laser's wavelength, for one count per second."""
    frames = measurement.frames_of("laser")
    if any(len(frame.source.shape) != 2 for frame in frames):
        raise InputError(
            f"The laser frame {frames[0].label} is not a picture from this camera. Retake it as one."
        )
    laser = camera.correct_repeats(map(Exposure.read, frames), [frame.seconds for frame in frames])
    if np.count_nonzero(laser.flags & Flag.SATURATED.value) > HOT_SHARE * np.count_nonzero(laser.flags == 0):
        raise InputError(f"The laser frame {frames[0].label} is saturated. Retake it with less exposure.")
    lit = np.count_nonzero(laser.flags == 0) > 0.004 * laser.flags.size  # noise alone gives a third of that
    return reflected_flux(measurement, laser.rate if lit else 0 * laser.rate, frames[0].label, findings)


def response_ratio(response: SpectralCurve, laser_nm: float, emission: Emission) -> float:
    """Give the camera's counts per laser photon over its counts per emitted photon."""
    wavelength = energy_from_wavelength(emission.energy)
    photons, seen = emission.flux * band_widths(emission.energy), response.at(wavelength)
    at_laser, known = float(response.at(laser_nm)), np.isfinite(seen)
    if not at_laser > _LEAST_RESPONSE or photons[~known].sum() > _UNKNOWN_SHARE:
        bright = wavelength[emission.flux > 0.01 * emission.flux.max()]
        raise InputError(
            f"The camera's response ({response.span}) must cover the laser at {laser_nm:g} nm and the emission at "
            f"{span(bright)}, and is never extrapolated. Extend spectral.camera_response."
        )
    weighted = float(photons[known] @ seen[known] / photons[known].sum())
    if not weighted > 1e-6:
        raise InputError(
            f"The camera's response is 0 at the emission near {emission.peak:.2f} eV. Check both files."
        )
    return at_laser / weighted
