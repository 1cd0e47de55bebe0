"""The generalised Planck law with a sigmoid edge, fitted to each whole spectrum."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import sample_mean
from lumimage.maps._absorber import (
    curve_of,
    honest_sigmas,
    missing_for_tail,
    no_fit_flags,
    report,
    with_plateau_error,
)
from lumimage.maps._excitation import main_point, optics
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.spectral._mean.spectrum import Spectra, Spectrum
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS
from lumimage.model.findings import Chart, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.planck import planck_flux
from lumimage.physics.absorber.planck_fit import PlanckFit, fit_planck, sigmoid_absorptance, start_from_peak
from lumimage.physics.constants import BOLTZMANN_EV_K
from lumimage.physics.uncertainty import Estimate
from lumimage.settings.spectral import Spectral

_POOR_FIT = 0.1  # A sigmoid edge is taken to fail where the rms residual exceeds this share of the spectrum.
_MODEL_ERROR = 1e-3
"""This share of the peak joins the noise, lest the faintest channels, which follow no formula, rule the fit."""
_FIELDS = {"planck_qfls": "qfls", "planck_gap": "gap", "planck_edge_width": "width"}


def _missing(measurement: Measurement) -> str | None:
    spectral = measurement.settings.spectral
    if reason := missing_for_tail(measurement):
        return reason
    if not spectral.full_fit:
        return "Needs spectral.full_fit = true."
    return (
        "The full fit finds the edge itself: give spectral.absorptance as a number."
        if isinstance(spectral.absorptance, str)
        else None
    )


def _fit(
    spectral: Spectral,
    energy: np.ndarray,
    kelvin: float,
    flux: np.ndarray,
    sigma: np.ndarray,
    peak: np.ndarray,
    height: np.ndarray,
) -> PlanckFit:
    # A band's own noise estimate is low where chance made its counts low, which would bias the fit.
    beside = sigma.copy()
    beside[..., 1:-1] = (sigma[..., 2:] + sigma[..., :-2]) / 2
    noise = np.where(
        sigma > 0, np.hypot(np.where(beside > 0, beside, sigma), _MODEL_ERROR * height[..., np.newaxis]), 0
    )
    plateau, free = float(spectral.absorptance), spectral.fit_temperature == "free"
    start = start_from_peak(peak, height, kelvin, plateau)
    return fit_planck(energy, flux, kelvin, noise, start=start, plateau=plateau, free_temperature=free)


def _fit_spectrum(spectral: Spectral, one: Spectrum, flux: np.ndarray, kelvin: float) -> PlanckFit:
    return _fit(spectral, one.energy, kelvin, flux, one.sigma, one.edge.energy, one.edge.height)


def _chart(spectral: Spectral, spectrum: Spectrum) -> Chart:
    fit = _fit_spectrum(spectral, spectrum, spectrum.flux, spectrum.temperature_K)
    energy = spectrum.energy[spectrum.visible]
    edge = sigmoid_absorptance(energy, fit.gap, fit.width, float(spectral.absorptance))
    model = Series("Planck fit", energy, planck_flux(energy, fit.qfls, fit.temperature, edge), "line")
    return Chart(
        "Full Planck fit", "Photon energy (eV)", "Photons/(s cm² eV)", [spectrum.series(), model], log_y=True
    )


def _probe(source: Spectra, point: int, region: np.ndarray) -> list[Chart]:
    return [_chart(optics(source.measurement.settings), source.of_region(point, region))]


def _finish(source: Spectra, values: Mapping[str, Any], findings: Findings) -> None:
    measurement, spectra = source.measurement, source.of_sample(values["means"])
    spectral = optics(measurement.settings)
    estimates = [one.estimate(partial(_fit_spectrum, spectral, one)) for one in spectra]
    fits = PlanckFit(*np.array([one.value for one in estimates]).T)

    def curve(field: str) -> Estimate:
        points = [one[PlanckFit._fields.index(field)] for one in estimates]
        if field != "temperature":
            points = [spectrum.on_axis(one) for spectrum, one in zip(spectra, points, strict=True)]
        return curve_of(points, getattr(fits, f"{field}_sigma"), f"planck-{field}")

    qfls = with_plateau_error(curve("qfls"), BOLTZMANN_EV_K * measurement.temperature, measurement.settings)
    report(measurement, findings, "planck_qfls_eV", qfls, "QFLS from the full fit", "eV")
    report(measurement, findings, "planck_gap_eV", curve("gap"), "Middle of the absorption edge", "eV")
    if spectral.fit_temperature == "free":
        kelvin = curve("temperature")
        report(measurement, findings, "planck_temperature_K", kelvin, "Temperature from the full fit", "K")
    point = main_point(measurement, fits.qfls)
    findings.charts.append(_chart(spectral, spectra[point]))
    if not (fits.misfit[point] < _POOR_FIT or values["misfit"][point] < _POOR_FIT):
        findings.warn(
            "poor-planck-fit",
            "A sigmoid edge does not describe these spectra. Rely on the tail fit's qfls instead.",
            tuple(_FIELDS),
        )
    else:
        findings.check(
            "poor-planck-fit", "sound", "A sigmoid edge describes the spectra within 10 %.", tuple(_FIELDS)
        )


def _build(context: Context) -> Output:
    measurement, peaks = context.measurement, context.need(PEAKS)
    cube = peaks.spectra.cube
    fit_at = partial(_fit, optics(measurement.settings), cube.rig.energy)
    functions = [partial(fit_at, kelvin) for kelvin in measurement.temperature]
    planes = cube.maps(
        "planck", functions, len(PlanckFit._fields), peak=peaks.energy, height=peaks.field("height")
    )
    fit = dict(zip(PlanckFit._fields, planes, strict=True))
    maps = {name + end: fit[field + end] for name, field in _FIELDS.items() for end in ("", "_sigma")}
    return Output(
        maps={
            **honest_sigmas(context, maps),
            "planck_misfit": fit["misfit"],
            "flags": no_fit_flags(context, fit["qfls"]),
        },
        reductions={"means": cube.mean_spectra, "misfit": sample_mean(fit["misfit"])},
        finish=partial(_finish, peaks.spectra),
        probe=partial(_probe, peaks.spectra),
    )


ANALYSIS = Analysis(
    name="planck_fit",
    subject="Spectrum",
    maps=(
        *with_sigma("planck_qfls", "QFLS from the full Planck fit", "eV", "inferno", keep_capital=True),
        *with_sigma("planck_gap", "Middle of the absorption edge", "eV", "plasma"),
        *with_sigma("planck_edge_width", "Width of the absorption edge", "eV", "viridis"),
        MapInfo(
            "planck_misfit", "Residual of the full Planck fit, as a share of the spectrum", "1", "cividis"
        ),
    ),
    missing=_missing,
    build=_build,
    order=260,
    needs=(PEAKS,),
)
