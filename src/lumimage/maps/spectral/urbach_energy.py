"""The absorptance that the emission implies, the Urbach energy of its foot, and a film's absorption coefficient.

All rest on the shape of the spectrum alone, so they need no absolute calibration.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.spectral.needs import missing_for_shape
from lumimage.maps._absorber import curve_of, honest_sigmas, missing_for_one_junction, no_fit_flags, report
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral._mean.absorption import absorption_charts, report_absorption
from lumimage.maps.spectral._mean.spectrum import Spectra, Spectrum
from lumimage.maps.spectral._tail import TailFitter
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS
from lumimage.model.findings import Chart, Findings, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.absorption import fit_urbach
from lumimage.physics.absorber.bands import Edge


def _missing(measurement: Measurement) -> str | None:
    return missing_for_shape(measurement) or missing_for_one_junction(measurement)


def _urbach(
    tail: TailFitter, kelvin: float, flux: np.ndarray, sigma: np.ndarray, /, **fields: np.ndarray
) -> tuple:
    edge = Edge(**fields)
    fit = tail.fit(kelvin, flux, sigma, tail.window(kelvin, flux, sigma, edge), free=False)
    return fit_urbach(tail.energy, flux, kelvin, sigma, fit.qfls, edge.energy, edge.valley)


def _chart(energy: np.ndarray, absorptance: np.ndarray, urbach: float) -> Chart:
    series = [Series("From the emission", energy, absorptance, "points")]
    foot = (absorptance > 1e-4) & (absorptance < 0.03)
    if np.isfinite(urbach) and foot.any():
        line = np.exp(energy[foot] / urbach + np.median(np.log(absorptance[foot]) - energy[foot] / urbach))
        series.append(Series(f"Urbach energy {urbach * 1e3:.1f} meV", energy[foot], line, "line"))
    return Chart("Absorptance", "Photon energy (eV)", "Absorptance", series, log_y=True)


def _probe(source: Spectra, tail: TailFitter, point: int, region: np.ndarray) -> list[Chart]:
    spectrum = source.of_region(point, region)
    urbach = _urbach(tail, spectrum.temperature_K, spectrum.flux, spectrum.sigma, **spectrum.edge._asdict())[
        0
    ]
    absorptance = _chart(*tail.absorptance_of(spectrum)[:2], float(urbach))
    return [absorptance, *absorption_charts(source.measurement.settings, tail, spectrum)]


def _finish(source: Spectra, tail: TailFitter, values: Mapping[str, Any], findings: Findings) -> None:
    measurement, spectra = source.measurement, source.of_sample(values["means"])

    def refit(one: Spectrum, flux: np.ndarray, kelvin: float) -> tuple:
        return _urbach(tail, kelvin, flux, one.sigma, **one.edge._asdict())

    fits = [one.estimate(partial(refit, one)) for one in spectra]
    urbach = curve_of([fit[0] for fit in fits], [fit.value[1] for fit in fits], "urbach")
    report(measurement, findings, "urbach_energy_eV", urbach, "Urbach energy", "eV")
    point = main_point(measurement, urbach.value)
    energy, absorptance, sigma = tail.absorptance_of(spectra[point])
    if np.isfinite(absorptance).any():
        findings.charts.append(_chart(energy, absorptance, urbach.value[point]))
        columns = {"energy_eV": energy, "absorptance": absorptance, "absorptance_sigma": sigma}
        findings.tables["absorptance"] = Table("Absorptance from the mean spectrum", columns)
        report_absorption(measurement.settings, tail, spectra[point], findings)


def _build(context: Context) -> Output:
    measurement, peaks = context.measurement, context.need(PEAKS)
    cube = peaks.spectra.cube
    # At the sample's temperature even if the tail's is free: an error in kT would go straight into the slope.
    tail = replace(TailFitter.from_settings(measurement.settings, cube.rig.energy), free=False)
    functions = [partial(_urbach, tail, kelvin) for kelvin in measurement.temperature]
    urbach, sigma = cube.maps("urbach", functions, 2, **peaks.fields)
    context.findings.assume(
        "The Urbach energy is the slope of the absorptance from 3 % down to 0.01 %, or to the noise."
    )
    return Output(
        maps={
            **honest_sigmas(context, {"urbach_energy": urbach, "urbach_energy_sigma": sigma}),
            "flags": no_fit_flags(context, urbach),
        },
        reductions={"means": cube.mean_spectra},
        finish=partial(_finish, peaks.spectra, tail),
        probe=partial(_probe, peaks.spectra, tail),
    )


ANALYSIS = Analysis(
    name="urbach_energy",
    subject="Spectrum",
    maps=with_sigma("urbach_energy", "Urbach energy", "eV", "viridis", keep_capital=True, main=3),
    missing=_missing,
    build=_build,
    order=250,
    needs=(PEAKS,),
)
