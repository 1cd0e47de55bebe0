"""The absorptance that the emission implies, and the Urbach energy of its foot.

Both rest on the shape of the spectrum alone, so they need no absolute calibration.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.spectral import Cube, corrected_cube
from lumimage.calibration.spectral.needs import missing_for_shape
from lumimage.maps._absorber import Spectrum, honest_sigmas, no_fit_flags, report
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral._tail import Tail
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS
from lumimage.model.findings import Chart, Findings, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.peak import Peak
from lumimage.physics.absorber.planck import fit_urbach


def _urbach(tail: Tail, kelvin: float, flux: np.ndarray, sigma: np.ndarray, *peak: np.ndarray) -> tuple:
    # At the sample's temperature even if the tail's is free: an error in kT would go straight into the slope.
    fit = tail.fit(kelvin, flux, sigma, tail.window(kelvin, flux, sigma, Peak(*peak)), free=False)
    return fit_urbach(tail.energy, flux, kelvin, sigma, fit.qfls, peak[0])


def _chart(energy: np.ndarray, absorptance: np.ndarray, urbach: float) -> Chart:
    series = [Series("From the emission", energy, absorptance, "points")]
    foot = (absorptance > 1e-4) & (absorptance < 0.03)
    if np.isfinite(urbach) and foot.any():
        line = np.exp(energy[foot] / urbach + np.median(np.log(absorptance[foot]) - energy[foot] / urbach))
        series.append(Series(f"Urbach energy {urbach * 1e3:.1f} meV", energy[foot], line, "line"))
    return Chart("Absorptance", "Photon energy (eV)", "Absorptance", series, log_y=True)


def _of_spectrum(tail: Tail, spectrum: Spectrum) -> tuple:
    return _urbach(tail, spectrum.temperature_K, spectrum.flux, spectrum.sigma, *spectrum.peak)


def _probe(measurement: Measurement, cube: Cube, tail: Tail, point: int, region: np.ndarray) -> list[Chart]:
    spectrum = Spectrum.of_region(measurement, cube, point, region)
    return [_chart(*tail.absorptance_of(spectrum)[:2], float(_of_spectrum(tail, spectrum)[0]))]


def _finish(measurement: Measurement, tail: Tail, values: Mapping[str, Any], findings: Findings) -> None:
    spectra = Spectrum.of_points(measurement, tail.energy, values["means"])
    urbach, sigmas = np.array([_of_spectrum(tail, spectrum) for spectrum in spectra]).T
    report(measurement, findings, "urbach_energy_eV", urbach, "Urbach energy", "eV", sigmas)
    point = main_point(measurement, urbach)
    energy, absorptance, sigma = tail.absorptance_of(spectra[point])
    if np.isfinite(absorptance).any():
        findings.charts.append(_chart(energy, absorptance, urbach[point]))
        columns = {"energy_eV": energy, "absorptance": absorptance, "absorptance_sigma": sigma}
        findings.tables["absorptance"] = Table("Absorptance from the mean spectrum", columns)


def _build(context: Context) -> Output:
    measurement, cube = context.measurement, context.once(corrected_cube)
    fixed = measurement.settings.spectral.model_copy(update={"fit_temperature": "fixed"})
    tail = Tail.from_settings(fixed, cube.rig.energy)
    functions = [partial(_urbach, tail, kelvin) for kelvin in measurement.temperature]
    urbach, sigma = cube.maps("urbach", functions, 2, context.need(PEAKS).fields)
    context.findings.assume(
        "The Urbach energy is the slope of the absorptance from 3 % down to 0.01 %, or to the noise."
    )
    return Output(
        maps={
            **honest_sigmas(context, {"urbach_energy": urbach, "urbach_energy_sigma": sigma}),
            "flags": no_fit_flags(context, urbach),
        },
        reductions={"means": cube.mean_spectra},
        finish=partial(_finish, measurement, tail),
        probe=partial(_probe, measurement, cube, tail),
    )


ANALYSIS = Analysis(
    name="urbach_energy",
    maps=with_sigma("urbach_energy", "Urbach energy", "eV", "viridis"),
    missing=missing_for_shape,
    build=_build,
    order=250,
    needs=(PEAKS,),
)
