"""The photons that each pixel emits, from calibrated spectra or a calibrated plain camera."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.camera.setup import calibrate_camera
from lumimage.calibration.spectral import corrected_cube
from lumimage.calibration.spectral.plain_camera import (
    Emission,
    camera_response,
    emission_shape,
    photons_per_laser_count,
    response_ratio,
)
from lumimage.compute.lazy import at, map_points, plane
from lumimage.maps._absorber import (
    Spectrum,
    failed_share,
    honest_sigmas,
    missing_for_splitting,
    no_fit_flags,
    pointwise,
    report,
    warn_of_failures,
)
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS, PEAK_CURVE
from lumimage.model.findings import Curve, Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.peak import integrate_spectra

_CURVE = Curve("photon_flux_cm2_s")
_report = partial(report, curve=_CURVE, label="Emitted photon flux", unit="1/(cm² s)")


@dataclass(frozen=True, kw_only=True)
class Emitted(Output):
    flux: xr.DataArray
    """In photons/(s cm²)."""
    sigma: xr.DataArray
    gap: xr.DataArray
    """The emission peak, in eV."""
    gap_sigma: xr.DataArray
    shapes: Sequence[Emission] = ()
    """For a plain camera, the spectrum that each point is taken to emit."""
    flux_curve: Curve = _CURVE
    gap_curve: Curve = PEAK_CURVE


def _finish_spectra(
    measurement: Measurement, energy: np.ndarray, values: Mapping[str, Any], findings: Findings
) -> None:
    spectra = Spectrum.of_points(measurement, energy, values["means"])
    totals, sigmas = np.array([integrate_spectra(energy, s.flux, s.sigma, s.peak.height) for s in spectra]).T
    _report(measurement, findings, values=totals, sigmas=sigmas)
    warn_of_failures(
        findings,
        values["failed"],
        "spectrum-cut-off",
        "photon flux: they have no peak, or break off where the wavelengths end or the response is too weak.",
    )


def _from_spectra(context: Context) -> Emitted:
    measurement, cube = context.measurement, context.once(corrected_cube)
    peaks = context.need(PEAKS)
    functions = [partial(integrate_spectra, cube.rig.energy)] * len(measurement.points)
    flux, sigma = cube.maps("photon-flux", functions, 2, [peaks.height])
    context.findings.assume(
        "Fluxes are into the hemisphere in front of the sample, which is taken to emit diffusely."
    )
    return Emitted(
        maps={
            **honest_sigmas(context, {"photon_flux": flux, "photon_flux_sigma": sigma}),
            "flags": no_fit_flags(context, flux),
        },
        reductions={"means": cube.mean_spectra, "failed": failed_share(context, flux)},
        finish=partial(_finish_spectra, measurement, cube.rig.energy),
        flux=flux,
        sigma=sigma,
        gap=peaks.energy,
        gap_sigma=peaks.sigma,
    )


def _scaled(scale: float, rate: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(flags == 0, rate * np.float32(scale), np.nan)


def _scaled_sigma(flux: np.ndarray, rate: np.ndarray, variance: np.ndarray, flat: np.ndarray) -> np.ndarray:
    return flux * np.sqrt(variance / np.square(rate) + flat)


def _constant(value: float, flux: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(flux), np.nan, value)


def _finish_images(
    measurement: Measurement,
    scales: np.ndarray,
    gaps: list[float],
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    _report(measurement, findings, values=np.where(values["mean"] > 0, values["mean"] * scales, np.nan))
    findings.add_curve(PEAK_CURVE, gaps)


def _from_images(context: Context) -> Emitted:
    measurement, signal, findings = context.measurement, context.signal, context.findings
    spectral = measurement.settings.spectral
    shapes = {kelvin: emission_shape(spectral, kelvin, findings) for kelvin in set(measurement.temperature)}
    emissions = [shapes[kelvin] for kelvin in measurement.temperature]
    # The signal's camera leaves out what is beside the sample, where the laser's spot may reach.
    images = tuple(frame for frame in measurement.frames if len(frame.source.shape) == 2)
    camera = calibrate_camera(replace(measurement, frames=images), Findings())
    at_laser, response = (
        photons_per_laser_count(measurement, camera, findings),
        camera_response(measurement, findings),
    )
    scales = np.array(
        [at_laser * response_ratio(response, spectral.laser_wavelength_nm or 0, one) for one in emissions]
    )
    findings.assume(
        f"Every pixel is taken to emit the same spectrum, with its peak at {emissions[0].peak:.3f} eV. "
        "Where the gap is 10 meV off, so is the implied voltage."
    )
    flux = pointwise("photon-flux", [partial(_scaled, scale) for scale in scales], signal.rate, signal.flags)
    flat = plane(np.broadcast_to(np.asarray(signal.flat_variance, np.float32), signal.mask.shape), flux)
    steps = [
        (_scaled_sigma, [at(flux, i), at(signal.rate, i), at(signal.variance, i), flat])
        for i in range(len(flux))
    ]
    sigma, gaps = map_points("photon-flux-sigma", steps, flux), [emission.peak for emission in emissions]
    return Emitted(
        maps=honest_sigmas(context, {"photon_flux": flux, "photon_flux_sigma": sigma}),
        reductions={"mean": signal.mean},
        finish=partial(_finish_images, measurement, scales, gaps),
        flux=flux,
        sigma=sigma,
        gap=pointwise("gap", [partial(_constant, gap) for gap in gaps], flux),
        gap_sigma=pointwise("gap-sigma", [partial(_constant, 0.0)] * len(gaps), flux),
        shapes=emissions,
    )


def _build(context: Context) -> Emitted:
    return (_from_spectra if context.measurement.is_spectral else _from_images)(context)


ANALYSIS = Analysis(
    name="photon_flux",
    maps=with_sigma("photon_flux", "Emitted photon flux", "1/(cm² s)", "gray"),
    missing=missing_for_splitting,
    build=_build,
    order=240,
    may_use=(PEAKS,),
)
