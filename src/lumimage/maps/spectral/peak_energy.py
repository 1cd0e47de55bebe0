"""Where the band-edge emission of each spectrum has its maximum, how wide it is, and how many bands there are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.imager import bright_points
from lumimage.calibration.spectral import Cube, corrected_cube
from lumimage.calibration.spectral.needs import missing_for_spectra
from lumimage.compute.lazy import at, reduce_points, step
from lumimage.maps._absorber import (
    curve_of,
    failed_share,
    honest_sigmas,
    no_fit_flags,
    pooled_share,
    report,
    warn_of_failures,
)
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.spectral._mean.baseline import report_baseline
from lumimage.maps.spectral._mean.spectrum import Spectra, Spectrum
from lumimage.maps.spectral._mean.spread import peak_moments, report_spread
from lumimage.model.findings import Chart, Curve, Findings
from lumimage.physics.absorber.bands import Edge, find_edge, hides_edge
from lumimage.physics.absorber.peak import peak_width
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import Estimate

PEAK_CURVE = Curve("peak_energy_eV")
SEVERAL_PEAKS = "several-peaks"
_NARROWEST_KT = 0.6  # Band-to-band emission is at least 0.7 kT wide.
_SURVEYED_PIXELS = 256  # Among this many, a share of 2 % is five pixels.
_SOME_PIXELS = 0.02  # A smaller share of the pixels may show a second band by chance.
_UNCALIBRATED_EV = 0.01  # An uncorrected detector response is assumed to move the peak by this much.
_ONE_BAND_MAPS = ("urbach_energy", "planck_qfls", "planck_gap", "planck_edge_width")


@dataclass(frozen=True, kw_only=True)
class Peaks(Output):
    fields: Mapping[str, xr.DataArray]  # There is one map for each field of ``Edge``.
    spectra: Spectra
    surveys: Sequence[Spectrum]
    """These mean spectra of a few rows are read at once, for the brightest point and the last."""
    shows_bands: bool  # True if those rows hold several emission bands.

    def field(self, name: str) -> xr.DataArray:
        return self.fields[name]

    @property
    def energy(self) -> xr.DataArray:
        return self.field("energy")

    @property
    def sigma(self) -> xr.DataArray:
        return self.field("sigma")


def _peak(
    energy: np.ndarray, usual: tuple[Edge, float], kelvin: float, flux: np.ndarray, sigma: np.ndarray
) -> list[np.ndarray]:
    edge = find_edge(energy, flux, sigma, kelvin)
    if (hidden := hides_edge(energy, sigma, kelvin, edge, *usual)).any():
        edge = Edge(*(np.where(hidden, np.nan, field) for field in edge))
    return [*edge, peak_width(energy, edge.peak, kelvin), edge.bands]


def _several(counts: np.ndarray) -> np.ndarray:
    return np.array([[np.count_nonzero(counts > 1), np.count_nonzero(counts > 0)]])


def _chart(cube: Cube, spectrum: Spectrum, title: str) -> Chart:
    shown = spectrum.visible if spectrum.visible.size > 5 else np.arange(spectrum.energy.size)
    corrected = "Photons per eV, relative" if cube.rig.level == "relative" else "Counts per eV, not corrected"
    label = "Photons/(s cm² eV)" if cube.rig.level == "absolute" else corrected
    return Chart(
        title, "Photon energy (eV)", label, spectrum.band_series(shown, "line") + spectrum.baseline_series()
    )


def _probe(spectra: Spectra, point: int, region: np.ndarray) -> list[Chart]:
    return [_chart(spectra.cube, spectra.of_region(point, region), "Spectrum")]


def peak_curve(cube: Cube, spectra: Sequence[Spectrum], name: str) -> Estimate:
    peaks = curve_of(
        [one.on_axis(Estimate.of(one.edge.energy)) for one in spectra],
        [one.edge.sigma for one in spectra],
        name,
    )
    return (
        peaks.with_shift("no-spectral-calibration", _UNCALIBRATED_EV) if cube.rig.level == "counts" else peaks
    )


def _check_bands(spectra: Sequence[Spectrum], shares: np.ndarray, findings: Findings) -> None:
    point = int(np.argmax(shares + [one.edge.bands > 1 for one in spectra]))
    edge, where = spectra[point].edge, f" of point {point}" if len(spectra) > 1 else ""
    if not (edge.bands > 1 or shares[point] > _SOME_PIXELS):
        return findings.check(
            SEVERAL_PEAKS, "sound", "The spectra have one band.", ("peak_energy", "peak_width")
        )
    some = (
        f"{shares[point]:.0%} of the spectra{where} have several bands. " if 0 < shares[point] < 0.995 else ""
    )
    mean = (
        f"The sample's spectrum{where} has {edge.bands:.0f} bands, with {1 - edge.share:.0%} of the photons below "
        f"the one at {edge.energy:.3f} eV. "
    )
    return findings.warn(
        SEVERAL_PEAKS,
        f"{mean if edge.bands > 1 else ''}{some}The peak and the QFLS are those of the band of highest energy; the "
        "maps band1_energy, band2_share and so on show each. For a tandem, set sample.tandem = true.",
        _ONE_BAND_MAPS,
        "Take the Urbach energy and the full fit from a part of the sample that has one band.",
    )


def _finish(source: Spectra, values: Mapping[str, Any], findings: Findings) -> None:
    measurement, spectra = source.measurement, source.of_sample(values["means"])
    peaks = peak_curve(source.cube, spectra, "peak")
    is_tandem = measurement.settings.sample.tandem
    if not is_tandem:
        report_spread(spectra, values["moments"], findings)
    report(measurement, findings, PEAK_CURVE, peaks, "Emission peak", "eV", headline=not is_tandem)
    spectrum = spectra[main := main_point(measurement, peaks.value)]
    findings.charts.append(_chart(source.cube, spectrum, "Mean spectrum of the sample"))
    report_baseline(source.cube, spectra, main, findings)
    if not is_tandem:
        _check_bands(spectra, values["several"], findings)
    warn_of_failures(
        findings,
        values["failed"],
        "no-peak",
        "peak: it is lost in the noise, or lies beyond the usable wavelengths.",
    )
    width = spectrum.edge.upper_half - spectrum.edge.lower_half
    if width < _NARROWEST_KT * thermal_voltage(spectrum.temperature_K):
        cure = "If the narrow peak is scattered laser light, leave it out with spectral.range_nm."
        findings.warn(
            "narrow-line",
            f"The peak at {spectrum.edge.energy:.3f} eV is too narrow for emission at "
            f"{spectrum.temperature_K:.0f} K. {cure}",
            ("peak_energy", "peak_width"),
            cure,
        )


def _survey(source: Spectra, point: int) -> tuple[Spectrum, bool]:
    rows, mean = source.cube.survey(point)
    spectrum, sound = source.of_mean(point, mean), rows.flags == 0
    stride, several = 1 + sound.sum() // _SURVEYED_PIXELS, bool(spectrum.edge.bands > 1)
    if sound.sum() > 1 and not several:
        flux, sigma = rows.flux[sound][::stride], rows.sigma[sound][::stride]
        counts = find_edge(spectrum.energy, flux, sigma, spectrum.temperature_K).bands
        several = bool(np.mean(counts > 1) > _SOME_PIXELS)
    return spectrum, several


def _build(context: Context) -> Peaks:
    measurement, cube = context.measurement, context.once(corrected_cube)
    source, points = Spectra(measurement, cube), range(len(measurement.points))
    surveys = {
        point: _survey(source, point) for point in dict.fromkeys([bright_points(measurement)[0], points[-1]])
    }
    first = next(iter(surveys.values()))[0]
    usual = first.edge, float(np.nanmax(first.flux, initial=0))
    functions = [partial(_peak, cube.rig.energy, usual, kelvin) for kelvin in measurement.temperature]
    *fields, width, count = cube.maps("peak", functions, len(Edge._fields) + 2)
    context.findings.assume(
        "The peak is that of the band of highest energy, from a cubic through the top of its photon flux per eV."
    )
    if cube.rig.level != "counts":
        reason = "The spectra are corrected for the detector's response."
        context.findings.check(
            "no-spectral-calibration", "sound", reason, ("peak_energy", "peak_width", "band_count")
        )
    maps = {
        "peak_energy": fields[0],
        "peak_energy_sigma": fields[1],
        "peak_width": width,
        "band_count": count,
    }
    return Peaks(
        maps={**honest_sigmas(context, maps), "flags": no_fit_flags(context, fields[0])},
        reductions={
            "moments": peak_moments(*fields[:3]),
            "means": cube.mean_spectra,
            "failed": failed_share(context, fields[0]),
            "several": reduce_points(
                "several", [step(_several, counts=at(count, i)) for i in points], pooled_share
            ),
        },
        finish=partial(_finish, source),
        probe=partial(_probe, source),
        fields=dict(zip(Edge._fields, fields, strict=True)),
        spectra=source,
        surveys=[spectrum for spectrum, _ in surveys.values()],
        shows_bands=any(several for _, several in surveys.values()),
    )


ANALYSIS = Analysis(
    name="peak_energy",
    subject="Spectrum",
    maps=(
        *with_sigma("peak_energy", "Emission peak", "eV", "plasma", main=1),
        MapInfo("peak_width", "Full width of the emission at half its height", "eV", "plasma"),
        MapInfo("band_count", "Number of emission bands", "1", "viridis"),
    ),
    missing=missing_for_spectra,
    expected=lambda measurement: measurement.is_spectral,
    build=_build,
    order=230,
)
