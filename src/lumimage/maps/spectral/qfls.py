"""The quasi-Fermi-level splitting from the high-energy tail of each spectrum."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.spectral.plain_camera import stated_absorptance
from lumimage.maps._absorber import (
    Splitting,
    curve_of,
    describe_plateau,
    failed_share,
    honest_sigmas,
    missing_for_tail,
    no_fit_flags,
    report,
    warn_of_failures,
)
from lumimage.maps._excitation import from_headers, main_point, optics
from lumimage.maps.contract import Analysis, Context, with_sigma
from lumimage.maps.spectral._mean.spectrum import Spectra
from lumimage.maps.spectral._mean.tail_errors import TailDiagnosis, check_tails, splitting_curve
from lumimage.maps.spectral._tail import TailFitter
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS
from lumimage.model.findings import Chart, Curve, Findings, KeyFigure
from lumimage.model.measurement import Measurement
from lumimage.physics.uncertainty import NOISE

_CURVE = Curve("qfls_eV")
_HEADER_EV = 0.025  # Methods differ by 10 to 20 meV, which is no disagreement.


@dataclass(frozen=True, kw_only=True)
class TailMaps(Splitting):
    tail: TailFitter
    temperature: xr.DataArray  # This is the fixed or fitted temperature in K.
    start: xr.DataArray  # The window of the fit begins at this energy in eV.


def _check_header(measurement: Measurement, qfls: np.ndarray, findings: Findings) -> None:
    stated = from_headers(measurement, "instrument_qfls_eV")
    if not np.isfinite(stated - qfls).any():
        return
    findings.add_curve("instrument_qfls_eV", stated)
    worst = int(np.nanargmax(abs(stated - qfls)))
    if abs(gap := stated[worst] - qfls[worst]) > _HEADER_EV:
        cure = "Check the laser intensity and spot size that the instrument used."
        message = (
            f"The header of {measurement.points[worst].frames[0].label} states a QFLS of {stated[worst]:.3f} eV, "
            f"but its spectrum gives {qfls[worst]:.3f} eV: they disagree by {abs(gap) * 1e3:.0f} meV. The results "
            f"follow the spectrum. {cure}"
        )
        findings.warn("header-disagrees", message, cure=cure, doubts=("qfls", "photon_flux"))


def _finish(source: Spectra, tail: TailFitter, values: Mapping[str, Any], findings: Findings) -> None:
    measurement, tails = (
        source.measurement,
        [TailDiagnosis(tail, one) for one in source.of_sample(values["means"])],
    )
    qfls = splitting_curve(tails, measurement.settings, "qfls")
    report(measurement, findings, _CURVE, qfls, "QFLS from the tail", "eV", headline=True)
    if tail.free:
        kelvin = curve_of(
            [one.temperature for one in tails], [one.free.temperature_sigma for one in tails], "slope"
        )
        findings.add_curve("fit_temperature_K", kelvin)
    main = tails[point := main_point(measurement, qfls.value)]
    if np.isfinite(main.free.temperature):
        kelvin = main.temperature.with_shift(NOISE, main.free.temperature_sigma)
        findings.results["fit_temperature_K"] = KeyFigure.of(
            kelvin, "Temperature from the slope of the tail", "K"
        )
    if main.raised_by > 5e-4:  # Less than half a meV is not worth a remark.
        findings.assume(
            f"The QFLS is raised by {1e3 * main.raised_by:.1f} meV, to the bound that an absorptance of 1 sets."
        )
    check_tails(tails, point, ("qfls", "fit_temperature"), "The tail", findings)
    _check_header(measurement, qfls.value, findings)
    findings.charts.append(tail.chart(main.spectrum, "Tail fit to the mean spectrum"))
    if tail.fit_range and tail.fit_range[0] < main.spectrum.edge.energy:
        findings.warn(
            "fit-range-below-peak",
            f"spectral.fit_range_eV starts below the peak at {main.spectrum.edge.energy:.3f} eV, where the absorptance "
            "is far from settled. Unless spectral.absorptance describes that, the QFLS is too low.",
            () if isinstance(measurement.settings.spectral.absorptance, str) else ("qfls", "fit_temperature"),
            "Start spectral.fit_range_eV well above the peak, or leave it out.",
        )
    warn_of_failures(
        findings,
        values["failed"],
        "no-tail-fit",
        "QFLS: their high-energy tail is lost in the noise, lies beyond the known wavelengths or absorptance, or "
        "falls far faster than the stated temperature allows. "
        "Where noise is the cause, the faintest of the others read high. "
        "Expose for longer, or set spectral.fit_range_eV nearer to the peak.",
    )


def _probe(source: Spectra, tail: TailFitter, point: int, region: np.ndarray) -> list[Chart]:
    return [tail.chart(source.of_region(point, region), "Spectrum and tail fit")]


def describe_tail(measurement: Measurement, tail: TailFitter, findings: Findings) -> None:
    absorptance = optics(measurement.settings).absorptance
    if isinstance(absorptance, str):
        stated_absorptance(measurement.settings.spectral, findings)
    describe_plateau(measurement.settings, findings)
    source = f"from {Path(absorptance).name}" if isinstance(absorptance, str) else f"of {absorptance:g}"
    window = (
        f"from {tail.fit_range[0]:g} to {tail.fit_range[1]:g} eV"
        if tail.fit_range
        else "from about a tenth of each peak's height down to the noise"
    )
    fixed = f"the temperature fixed at {measurement.temperature.mean():.2f} K" + (
        "" if measurement.temperature_is_stated else " by default"
    )
    findings.assume(
        f"The tail is fitted {window}, with an absorptance {source} and {'a free temperature' if tail.free else fixed}."
    )


def _build(context: Context) -> TailMaps:
    measurement, peaks = context.measurement, context.need(PEAKS)
    cube = peaks.spectra.cube
    tail = TailFitter.from_settings(measurement.settings, cube.rig.energy)
    describe_tail(measurement, tail, context.findings)
    functions = [partial(tail.fit_pixels, kelvin) for kelvin in measurement.temperature]
    qfls, sigma, kelvin, kelvin_sigma, start = cube.maps("tail", functions, 5, **peaks.fields)
    maps = {"qfls": qfls, "qfls_sigma": sigma}
    free = {"fit_temperature": kelvin, "fit_temperature_sigma": kelvin_sigma}
    if not tail.free:
        context.findings.skipped.update(dict.fromkeys(free, 'Needs spectral.fit_temperature = "free".'))
    return TailMaps(
        maps={
            **honest_sigmas(context, maps | free if tail.free else maps),
            "flags": no_fit_flags(context, qfls),
        },
        reductions={"means": cube.mean_spectra, "failed": failed_share(context, qfls)},
        finish=partial(_finish, peaks.spectra, tail),
        probe=partial(_probe, peaks.spectra, tail),
        values=qfls,
        sigma=sigma,
        curve=_CURVE,
        tail=tail,
        temperature=kelvin,
        start=start,
    )


ANALYSIS = Analysis(
    name="qfls",
    subject="Voltage",
    maps=(
        *with_sigma("qfls", "Quasi-Fermi-level splitting", "eV", "inferno", main=1),
        *with_sigma("fit_temperature", "Temperature from the slope of the tail", "K", "plasma"),
    ),
    missing=missing_for_tail,
    expected=lambda measurement: measurement.is_spectral and not measurement.settings.sample.tandem,
    build=_build,
    order=200,
    needs=(PEAKS,),
)
