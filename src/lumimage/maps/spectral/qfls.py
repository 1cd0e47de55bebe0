"""The quasi-Fermi-level splitting from the high-energy tail of each spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.spectral import Cube, corrected_cube
from lumimage.calibration.spectral.needs import missing_for_flux
from lumimage.maps._absorber import (
    Spectrum,
    Splitting,
    failed_share,
    honest_sigmas,
    no_fit_flags,
    report,
    warn_of_failures,
)
from lumimage.maps._excitation import from_headers, main_point
from lumimage.maps.contract import Analysis, Context, with_sigma
from lumimage.maps.spectral._tail import Tail
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS
from lumimage.model.findings import Chart, Curve, Figure, Findings
from lumimage.model.measurement import Measurement

_CURVE = Curve("qfls_eV")
_TEMPERATURE_SHARE = 0.05
_HEADER_EV = 0.025
"""Methods differ by 10 to 20 meV, which is no disagreement."""


@dataclass(frozen=True, kw_only=True)
class TailFit(Splitting):
    tail: Tail
    temperature: xr.DataArray
    """In K, as fixed or fitted."""
    start: xr.DataArray
    """In eV, where the window of the fit begins."""


def _check_temperature(tail: Tail, spectra: Sequence[Spectrum], main: int, findings: Findings) -> None:
    frees = [tail.of_spectrum(spectrum, free=True) for spectrum in spectra]
    if np.isfinite(frees[main].temperature):
        kelvin, sigma = float(frees[main].temperature), float(frees[main].temperature_sigma)
        findings.results["fit_temperature_K"] = Figure(
            kelvin, "Temperature from the slope of the tail", "K", sigma
        )
    for point in (main, *range(len(spectra))):
        free, expected = frees[point], spectra[point].temperature_K
        if abs(free.temperature - expected) > max(_TEMPERATURE_SHARE * expected, 3 * free.temperature_sigma):
            shift = float(free.qfls - tail.of_spectrum(spectra[point], free=False).qfls)
            where = f" of point {point}" if len(spectra) > 1 else ""
            moves = f"moves the QFLS by {shift * 1e3:+.0f} meV, and " if np.isfinite(shift) else ""
            findings.warn(
                "fit-temperature-mismatch",
                f"The tail{where} falls as if at {free.temperature:.0f} K, but the sample is at {expected:.0f} K. "
                "Usually the absorptance is not constant there, or the background is wrong. "
                f"A free temperature {moves}is the less reliable. "
                "Check spectral.fit_range_eV, spectral.absorptance and the temperature.",
            )
            return


def _check_header(measurement: Measurement, qfls: np.ndarray, findings: Findings) -> None:
    stated = from_headers(measurement, "instrument_qfls_eV")
    if not np.isfinite(stated - qfls).any():
        return
    findings.add_curve("instrument_qfls_eV", stated)
    worst = int(np.nanargmax(abs(stated - qfls)))
    if abs(gap := stated[worst] - qfls[worst]) > _HEADER_EV:
        findings.warn(
            "header-disagrees",
            f"The header of {measurement.points[worst].frames[0].label} states a QFLS of {stated[worst]:.3f} eV, "
            f"but its spectrum gives {qfls[worst]:.3f} eV: they disagree by {abs(gap) * 1e3:.0f} meV. The results "
            "follow the spectrum. Check the laser intensity and spot size that the instrument used.",
        )


def _finish(measurement: Measurement, tail: Tail, values: Mapping[str, Any], findings: Findings) -> None:
    spectra = Spectrum.of_points(measurement, tail.energy, values["means"])
    qfls, sigma, kelvin, _ = np.array([tail.of_spectrum(spectrum) for spectrum in spectra]).T
    report(measurement, findings, _CURVE, qfls, "QFLS from the tail", "eV", sigma, headline=True)
    if tail.free:
        findings.add_curve("fit_temperature_K", kelvin)
    spectrum = spectra[main := main_point(measurement, qfls)]
    _check_temperature(tail, spectra, main, findings)
    _check_header(measurement, qfls, findings)
    findings.charts.append(tail.chart(spectrum, "Tail fit to the mean spectrum"))
    if tail.fit_range and tail.fit_range[0] < spectrum.peak.energy:
        findings.warn(
            "fit-range-below-peak",
            f"spectral.fit_range_eV starts below the peak at {spectrum.peak.energy:.3f} eV, where the absorptance is "
            "far from settled. Unless spectral.absorptance describes that, the QFLS is too low.",
        )
    warn_of_failures(
        findings,
        values["failed"],
        "no-tail-fit",
        "QFLS: their high-energy tail is lost in the noise, or lies beyond the known wavelengths or absorptance. "
        "Where noise is the cause, the faintest of the others read high. "
        "Expose for longer, or set spectral.fit_range_eV nearer to the peak.",
    )


def _probe(measurement: Measurement, cube: Cube, tail: Tail, point: int, region: np.ndarray) -> list[Chart]:
    return [tail.chart(Spectrum.of_region(measurement, cube, point, region), "Spectrum and tail fit")]


def _describe(measurement: Measurement, tail: Tail, findings: Findings) -> None:
    absorptance = measurement.settings.spectral.absorptance
    source = f"from {Path(absorptance).name}" if isinstance(absorptance, str) else f"of {absorptance:g}"
    window = (
        f"from {tail.fit_range[0]:g} to {tail.fit_range[1]:g} eV"
        if tail.fit_range
        else "from about a tenth of each peak's height down to the noise"
    )
    stated = (
        "temperature_K" in measurement.settings.sample.model_fields_set
        or measurement.points[0].frames[0].temperature_K
    )
    fixed = f"the temperature fixed at {measurement.temperature.mean():.2f} K" + (
        "" if stated else " by default"
    )
    findings.assume(
        f"The tail is fitted {window}, with an absorptance {source} and {'a free temperature' if tail.free else fixed}."
    )


def _build(context: Context) -> TailFit:
    measurement, cube = context.measurement, context.once(corrected_cube)
    tail = Tail.from_settings(measurement.settings.spectral, cube.rig.energy)
    _describe(measurement, tail, context.findings)
    functions = [partial(tail.of_pixels, kelvin) for kelvin in measurement.temperature]
    qfls, sigma, kelvin, kelvin_sigma, start = cube.maps("tail", functions, 5, context.need(PEAKS).fields)
    maps, free = (
        {"qfls": qfls, "qfls_sigma": sigma},
        {"fit_temperature": kelvin, "fit_temperature_sigma": kelvin_sigma},
    )
    if not tail.free:
        context.findings.skipped.update(dict.fromkeys(free, 'Needs spectral.fit_temperature = "free".'))
    return TailFit(
        maps={
            **honest_sigmas(context, maps | free if tail.free else maps),
            "flags": no_fit_flags(context, qfls),
        },
        reductions={"means": cube.mean_spectra, "failed": failed_share(context, qfls)},
        finish=partial(_finish, measurement, tail),
        probe=partial(_probe, measurement, cube, tail),
        values=qfls,
        sigma=sigma,
        curve=_CURVE,
        tail=tail,
        temperature=kelvin,
        start=start,
    )


ANALYSIS = Analysis(
    name="qfls",
    maps=(
        *with_sigma("qfls", "Quasi-Fermi-level splitting", "eV", "inferno"),
        *with_sigma("fit_temperature", "Temperature from the slope of the tail", "K", "plasma"),
    ),
    missing=missing_for_flux,
    build=_build,
    order=200,
    needs=(PEAKS,),
)
