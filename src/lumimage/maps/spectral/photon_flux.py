"""The photons that each pixel emits, from calibrated spectra or a calibrated plain camera."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.camera.setup import calibrate_camera
from lumimage.calibration.spectral.needs import missing_for_flux
from lumimage.calibration.spectral.plain_camera import (
    Emission,
    camera_response,
    emission_shape,
    photons_per_laser_count,
    response_ratio,
)
from lumimage.compute.lazy import plane
from lumimage.maps._absorber import (
    curve_of,
    failed_share,
    honest_sigmas,
    missing_for_splitting,
    no_fit_flags,
    pointwise,
    report,
    warn_of_failures,
)
from lumimage.maps._beam import check_light, glow_reductions, sample_reductions, sample_signal
from lumimage.maps._excitation import optics
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral._mean.spectrum import Spectra, Spectrum
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS, PEAK_CURVE
from lumimage.model.findings import Curve, Findings
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.peak import integrate_spectra
from lumimage.physics.uncertainty import Estimate, propagate

SAME_SPECTRUM = "same-spectrum"
"""This source of error is how far the emission lies from the spectrum that a plain camera is given."""
_SPECTRUM_SHIFT_EV = 0.005  # That distance is assumed, since images cannot show it.
_CURVE = Curve("photon_flux_cm2_s")
_SHARE_CURVE = Curve("band1_share")
_report = partial(report, curve=_CURVE, label="Emitted photon flux", unit="1/(cm² s)")


@dataclass(frozen=True, kw_only=True)
class Emitted(Output):
    """The emitted photons/(s cm²), and the emission peak in eV, which stands for the gap."""

    flux: xr.DataArray
    sigma: xr.DataArray
    gap: xr.DataArray
    gap_sigma: xr.DataArray
    edge_share: xr.DataArray  # This share of the flux is in the band of that peak.
    shapes: Sequence[Emission] = ()  # Under a plain camera, each point is taken to emit this spectrum.
    flux_curve: Curve = _CURVE
    gap_curve: Curve = PEAK_CURVE
    share_curve: Curve = _SHARE_CURVE


def _missing(measurement: Measurement) -> str | None:
    return (missing_for_flux if measurement.is_spectral else missing_for_splitting)(measurement)


def flux_curve(spectra: Sequence[Spectrum], name: str) -> Estimate:
    totals, sigmas = zip(*(one.total() for one in spectra), strict=True)
    return curve_of(totals, sigmas, name)


def _of_pixels(
    energy: np.ndarray, flux: np.ndarray, sigma: np.ndarray, height: np.ndarray, share: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return integrate_spectra(energy, flux, sigma, height / share)


def _finish_spectra(source: Spectra, values: Mapping[str, Any], findings: Findings) -> None:
    spectra = source.of_sample(values["means"])
    _report(source.measurement, findings, values=flux_curve(spectra, "flux"))
    findings.add_curve(_SHARE_CURVE, [one.edge.share for one in spectra])
    check_light(source.measurement, values, findings)
    warn_of_failures(
        findings,
        values["failed"],
        "spectrum-cut-off",
        "photon flux: they have no peak, or break off where the wavelengths end or the response is too weak.",
    )


def _from_spectra(context: Context) -> Emitted:
    measurement, peaks = context.measurement, context.need(PEAKS)
    cube = peaks.spectra.cube
    functions = [partial(_of_pixels, cube.rig.energy)] * len(measurement.points)
    flux, sigma = cube.maps(
        "photon-flux", functions, 2, height=peaks.field("height"), share=peaks.field("share")
    )
    context.findings.assume(
        "Fluxes are into the hemisphere in front of the sample, which is taken to emit diffusely."
    )
    return Emitted(
        maps={
            **honest_sigmas(context, {"photon_flux": flux, "photon_flux_sigma": sigma}),
            "flags": no_fit_flags(context, flux),
        },
        reductions={
            "means": cube.mean_spectra,
            "failed": failed_share(context, flux),
            **glow_reductions(context),
        },
        finish=partial(_finish_spectra, peaks.spectra),
        flux=flux,
        sigma=sigma,
        gap=peaks.energy,
        gap_sigma=peaks.sigma,
        edge_share=peaks.field("share"),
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
    emissions: Sequence[Emission],
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    flux = propagate(
        lambda mean, scale: np.where(mean > 0, mean * scales * scale, np.nan),
        sample_signal(values, findings),
        Inputs.of(measurement).flux_scale,
    )
    _report(measurement, findings, values=flux)
    findings.add_curve(
        PEAK_CURVE, Estimate.of([one.peak for one in emissions]).with_shift(SAME_SPECTRUM, _SPECTRUM_SHIFT_EV)
    )
    findings.add_curve(_SHARE_CURVE, [one.edge_share for one in emissions])
    check_light(measurement, values, findings)


def _from_images(context: Context) -> Emitted:
    measurement, signal, findings = context.measurement, context.signal, context.findings
    spectral = optics(measurement.settings)
    shapes = {kelvin: emission_shape(spectral, kelvin, findings) for kelvin in set(measurement.temperature)}
    emissions = [shapes[kelvin] for kelvin in measurement.temperature]
    # The signal's camera leaves out what is beside the sample, where the laser's spot may reach.
    images = tuple(frame for frame in measurement.frames if len(frame.source.shape) == 2)
    camera = calibrate_camera(replace(measurement, frames=images), Findings())
    at_laser = photons_per_laser_count(measurement, camera, findings)
    response = camera_response(measurement, findings)
    scales = np.array(
        [at_laser * response_ratio(response, spectral.laser_wavelength_nm or 0, one) for one in emissions]
    )
    doubt = (
        f"Every pixel is taken to emit the same spectrum, with its peak at {emissions[0].peak:.3f} eV. "
        "Where the gap is 10 meV off, so is the implied voltage."
    )
    findings.assume(doubt)
    cure = "Take spectra at a few places on the sample, to see whether its emission is the same everywhere."
    findings.check(SAME_SPECTRUM, "unchecked", doubt, ("implied_voc", "qfls_ere"), cure)
    flux = pointwise("photon-flux", _scaled, scale=scales, rate=signal.rate, flags=signal.flags)
    flat = plane(np.broadcast_to(np.asarray(signal.flat_variance, np.float32), signal.mask.shape), flux)
    sigma = pointwise(
        "flux-sigma", _scaled_sigma, flux=flux, rate=signal.rate, variance=signal.variance, flat=flat
    )
    return Emitted(
        maps=honest_sigmas(context, {"photon_flux": flux, "photon_flux_sigma": sigma}),
        reductions={**sample_reductions(context), **glow_reductions(context)},
        finish=partial(_finish_images, measurement, scales, emissions),
        flux=flux,
        sigma=sigma,
        gap=pointwise("gap", _constant, value=[one.peak for one in emissions], flux=flux),
        gap_sigma=pointwise("gap-sigma", partial(_constant, 0.0), flux=flux),
        edge_share=pointwise("share", _constant, value=[one.edge_share for one in emissions], flux=flux),
        shapes=emissions,
    )


def _build(context: Context) -> Emitted:
    return (_from_spectra if context.measurement.is_spectral else _from_images)(context)


ANALYSIS = Analysis(
    name="photon_flux",
    subject="Luminescence",
    maps=with_sigma("photon_flux", "Emitted photon flux", "1/(cm² s)", "gray", main=3),
    missing=_missing,
    build=_build,
    order=240,
    may_use=(PEAKS,),
)
