"""Where each spectrum has its maximum, and how wide it is."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.spectral import Cube, corrected_cube
from lumimage.calibration.spectral.needs import missing_for_spectra
from lumimage.maps._absorber import (
    Spectrum,
    failed_share,
    honest_sigmas,
    no_fit_flags,
    report,
    warn_of_failures,
)
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.model.findings import Chart, Curve, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.peak import find_peak, peak_width
from lumimage.physics.constants import thermal_voltage

PEAK_CURVE = Curve("peak_energy_eV")
_NARROWEST_KT = 0.5
"""Band-to-band emission is at least 0.7 kT wide."""


@dataclass(frozen=True, kw_only=True)
class Peaks(Output):
    """The fields of ``Peak`` as maps."""

    energy: xr.DataArray
    sigma: xr.DataArray
    height: xr.DataArray
    lower_half: xr.DataArray
    upper_half: xr.DataArray

    @property
    def fields(self) -> list[xr.DataArray]:
        return [self.energy, self.sigma, self.height, self.lower_half, self.upper_half]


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
    report(measurement, findings, PEAK_CURVE, peaks, "Emission peak", "eV", sigmas, headline=True)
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


def _build(context: Context) -> Peaks:
    measurement, cube = context.measurement, context.once(corrected_cube)
    functions = [partial(_peak, cube.rig.energy, kelvin) for kelvin in measurement.temperature]
    energy, sigma, height, lower_half, upper_half, width = cube.maps("peak", functions, 6)
    context.findings.assume(
        "The peak is that of the photon flux per unit energy, from a cubic through its top."
    )
    maps = {"peak_energy": energy, "peak_energy_sigma": sigma, "peak_width": width}
    return Peaks(
        maps={**honest_sigmas(context, maps), "flags": no_fit_flags(context, energy)},
        reductions={"means": cube.mean_spectra, "failed": failed_share(context, energy)},
        finish=partial(_finish, measurement, cube),
        probe=partial(_probe, measurement, cube),
        energy=energy,
        sigma=sigma,
        height=height,
        lower_half=lower_half,
        upper_half=upper_half,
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
