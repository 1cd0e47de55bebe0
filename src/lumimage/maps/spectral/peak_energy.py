"""Where each spectrum has its maximum, and how wide it is."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.spectral import Cube, corrected_cube
from lumimage.calibration.spectral.needs import missing_for_spectra
from lumimage.maps._absorber import (
    Spectrum,
    failed_share,
    honest_sigmas,
    no_fit_flags,
    report,
    warn_of_failures,
    with_sigma,
)
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.model.findings import Chart, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.peak import find_peak, peak_width
from lumimage.physics.constants import thermal_voltage

_NARROWEST_KT = 0.5
"""Band-to-band emission is at least 0.7 kT wide."""


def _peak(energy: np.ndarray, temperature_K: float, flux: np.ndarray, sigma: np.ndarray) -> list[np.ndarray]:
    peak = find_peak(energy, flux, sigma, temperature_K)
    return [*peak, peak_width(energy, peak, temperature_K)]


def _chart(cube: Cube, spectrum: Spectrum, title: str) -> Chart:
    shown = spectrum.visible if spectrum.visible.size > 5 else slice(None)
    corrected = "Photons per eV, relative" if cube.rig.level == "relative" else "Counts per eV, not corrected"
    label = "Photons/(s cm² eV)" if cube.rig.level == "absolute" else corrected
    return Chart(
        title,
        "Photon energy (eV)",
        label,
        [Series("Measured", spectrum.energy[shown], spectrum.flux[shown], "line")],
    )


def _probe(measurement: Measurement, cube: Cube, point: int, region: np.ndarray) -> list[Chart]:
    return [_chart(cube, Spectrum.of_region(measurement, cube, point, region), "Spectrum")]


def _finish(measurement: Measurement, cube: Cube, values: Mapping[str, Any], findings: Findings) -> None:
    spectra = Spectrum.of_points(measurement, cube.rig.energy, values["means"])
    peaks, sigmas = np.array([spectrum.peak[:2] for spectrum in spectra]).T
    report(measurement, findings, "peak_energy_eV", peaks, "Emission peak", "eV", sigmas, headline=True)
    spectrum = spectra[main_point(measurement, peaks)]
    findings.charts.append(_chart(cube, spectrum, "Mean spectrum of the sample"))
    warn_of_failures(
        findings,
        values["failed"],
        "no-peak",
        "peak: it is lost in the noise, or lies beyond the usable wavelengths.",
    )
    width = spectrum.peak.upper_half - spectrum.peak.lower_half
    if width < 1.2 * _NARROWEST_KT * thermal_voltage(spectrum.temperature_K):
        findings.warn(
            "narrow-line",
            f"The highest peak, at {spectrum.peak.energy:.3f} eV, is too narrow for emission at "
            f"{spectrum.temperature_K:.0f} K. If it is scattered laser light, leave it out with spectral.range_nm.",
        )


def _build(context: Context) -> Output:
    measurement, cube = context.measurement, context.once(corrected_cube)
    functions = [partial(_peak, cube.rig.energy, kelvin) for kelvin in measurement.temperature]
    *fields, width = cube.maps("peak", functions, 6)
    context.findings.assume(
        "The peak is that of the photon flux per unit energy, from a cubic through its top."
    )
    maps = {"peak_energy": fields[0], "peak_energy_sigma": fields[1], "peak_width": width}
    return Output(
        maps={**honest_sigmas(context, maps), "flags": no_fit_flags(context, fields[0])},
        reductions={"means": cube.mean_spectra, "failed": failed_share(context, fields[0])},
        finish=partial(_finish, measurement, cube),
        probe=partial(_probe, measurement, cube),
        shared={"peak": fields},
    )


ANALYSIS = Analysis(
    name="peak_energy",
    maps=(
        *with_sigma("peak_energy", "Emission peak", "eV", "plasma"),
        MapInfo("peak_width", "Full width of the emission at half its height", "eV", "plasma"),
    ),
    missing=missing_for_spectra,
    build=_build,
    order=230,
)
