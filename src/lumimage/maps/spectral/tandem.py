"""The two subcells of a tandem, each from its own part of the spectrum."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.calibration.spectral.needs import missing_for_flux, missing_for_spectra
from lumimage.errors import InputError, Unsupported
from lumimage.maps._absorber import failed_share, honest_sigmas, no_fit_flags, report, warn_of_failures
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral._mean.spectrum import Spectra
from lumimage.maps.spectral._mean.tail_errors import TailDiagnosis, check_tails, splitting_curve
from lumimage.maps.spectral._tail import TailFitter
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS, Peaks, peak_curve
from lumimage.maps.spectral.photon_flux import flux_curve
from lumimage.maps.spectral.qfls import describe_tail
from lumimage.model.findings import Chart, Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.bands import find_edge, widest_gap
from lumimage.physics.absorber.peak import integrate_spectra
from lumimage.physics.uncertainty import propagate

_SUM = "tandem_implied_voc"
_QUANTITIES = (
    ("qfls", "Quasi-Fermi-level splitting", "eV", "inferno"),
    ("peak_energy", "Emission peak", "eV", "plasma"),
    ("photon_flux", "Emitted photon flux", "1/(cm² s)", "gray"),
)
_FEWEST_BANDS = 5  # With fewer channels, a subcell's peak cannot be fitted.
_CLOSEST_SUBCELLS_EV = 0.28  # Closer bands are assumed to be two phases of one absorber.


@dataclass(frozen=True)
class _Subcell:
    name: str
    bands: slice
    tail: TailFitter

    def fit_pixels(self, kelvin: float, flux: np.ndarray, sigma: np.ndarray) -> list[np.ndarray]:
        """Return each of ``_QUANTITIES``, followed by its error."""
        flux, sigma = (np.ascontiguousarray(one[:, self.bands]) for one in (flux, sigma))
        edge = find_edge(self.tail.energy, flux, sigma, kelvin)
        total = integrate_spectra(self.tail.energy, flux, sigma, edge.height / edge.share)
        return [
            *self.tail.fit_pixels(kelvin, flux, sigma, **edge._asdict())[:2],
            edge.energy,
            edge.sigma,
            *total,
        ]


def _missing(measurement: Measurement) -> str | None:
    if not measurement.settings.sample.tandem:
        return "Needs spectra of a tandem, and sample.tandem = true."
    return missing_for_spectra(measurement)


def _split(context: Context, peaks: Peaks) -> float:
    if stated := context.measurement.settings.spectral.tandem_split_eV:
        return stated
    for one in peaks.surveys:
        if np.isfinite(split := widest_gap(one.energy, one.flux, one.sigma, one.temperature_K)):
            return split
    raise Unsupported(
        "The spectra show one band, so it is not clear which subcell glows. Excite both, or give an energy between "
        "their bands as spectral.tandem_split_eV."
    )


def _subcells(measurement: Measurement, energy: np.ndarray, split: float) -> list[_Subcell]:
    settings, first = measurement.settings, int(np.searchsorted(energy, split))
    if settings.spectral.fit_range_eV:
        raise InputError("spectral.fit_range_eV cannot serve both subcells of a tandem. Leave it out.")
    if min(first, energy.size - first) < _FEWEST_BANDS:
        raise InputError(
            f"spectral.tandem_split_eV = {split:g} leaves a subcell without spectrum: the bands run from "
            f"{energy[0]:.2f} to {energy[-1]:.2f} eV. Give an energy between the two peaks."
        )
    parts = {"top": slice(first, None), "bottom": slice(first)}
    return [
        _Subcell(name, bands, TailFitter.from_settings(settings, energy[bands]))
        for name, bands in parts.items()
    ]


def _probe(source: Spectra, subcells: Sequence[_Subcell], point: int, region: np.ndarray) -> list[Chart]:
    spectrum = source.of_region(point, region)
    return [
        cell.tail.chart(spectrum.part(cell.bands), f"Tail fit of the {cell.name} cell") for cell in subcells
    ]


def _check_spacing(spacing: np.ndarray, findings: Findings) -> None:
    if (spacing < _CLOSEST_SUBCELLS_EV).any():
        cure = "Excite both subcells, and give an energy between their bands as spectral.tandem_split_eV."
        findings.warn(
            "subcells-doubtful",
            f"The two bands lie only {np.nanmin(spacing):.2f} eV apart, so they may be two phases of one subcell, "
            f"with the other subcell dark. {cure}",
            tuple(info.name for info in ANALYSIS.maps),
            cure,
        )


def _finish(
    source: Spectra, subcells: Sequence[_Subcell], values: Mapping[str, Any], findings: Findings
) -> None:
    measurement, splittings, energies = source.measurement, [], []
    for cell in subcells:
        name, of = cell.name, f"of the {cell.name} cell"
        spectra = [one.part(cell.bands) for one in source.of_sample(values["means"])]
        peaks = peak_curve(source.cube, spectra, f"peak-{name}")
        energies.append(peaks.value)
        report(
            measurement, findings, f"peak_energy_{name}_eV", peaks, f"Emission peak {of}", "eV", headline=True
        )
        if any(one.edge.bands > 1 for one in spectra):
            findings.warn(
                "several-peaks",
                f"The {name} cell has several bands. Its peak and QFLS are the highest one's.",
            )
        if "failed" not in values:
            continue
        tails = [TailDiagnosis(cell.tail, one) for one in spectra]
        splittings.append(qfls := splitting_curve(tails, measurement.settings, f"qfls-{name}"))
        report(measurement, findings, f"qfls_{name}_eV", qfls, f"QFLS {of}", "eV", headline=True)
        flux = flux_curve(spectra, f"flux-{name}")
        report(measurement, findings, f"photon_flux_{name}_cm2_s", flux, f"Photon flux {of}", "1/(cm² s)")
        main = main_point(measurement, qfls.value)
        check_tails(tails, main, (f"qfls_{name}", _SUM), f"The {name} cell's tail", findings)
        findings.charts.append(cell.tail.chart(spectra[main], f"Tail fit {of}"))
    if not measurement.settings.spectral.tandem_split_eV:
        _check_spacing(energies[0] - energies[1], findings)
    if splittings:
        total = propagate(np.add, *splittings)
        report(measurement, findings, "implied_voc_V", total, "Implied Voc of the tandem", "V", headline=True)
        warn_of_failures(
            findings, values["failed"], "no-tail-fit", "QFLS for one of the subcells. Excite both."
        )


def _build(context: Context) -> Output:
    measurement, peaks = context.measurement, context.need(PEAKS)
    cube, split = peaks.spectra.cube, _split(context, peaks)
    subcells = _subcells(measurement, cube.rig.energy, split)
    maps: dict[str, xr.DataArray] = {}
    context.findings.assume(f"The top cell emits above {split:.3f} eV, and the bottom cell below.")
    for cell in subcells:
        functions = [partial(cell.fit_pixels, kelvin) for kelvin in measurement.temperature]
        names = [f"{name}_{cell.name}{end}" for name, *_ in _QUANTITIES for end in ("", "_sigma")]
        maps |= dict(zip(names, cube.maps(f"{cell.name}-cell", functions, len(names)), strict=True))
    reductions = {"means": cube.mean_spectra}
    if reason := missing_for_flux(measurement):
        maps = {name: values for name, values in maps.items() if name.startswith("peak")}
        context.findings.skipped.update(
            {info.name: reason for info in ANALYSIS.maps if info.name not in maps}
        )
    else:
        describe_tail(measurement, subcells[0].tail, context.findings)
        maps[_SUM] = maps["qfls_top"] + maps["qfls_bottom"]
        maps[f"{_SUM}_sigma"] = (maps["qfls_top_sigma"] ** 2 + maps["qfls_bottom_sigma"] ** 2) ** 0.5
        maps["flags"] = no_fit_flags(context, maps[_SUM])
        reductions["failed"] = failed_share(context, maps[_SUM])
    return Output(
        honest_sigmas(context, maps),
        reductions,
        partial(_finish, peaks.spectra, subcells),
        None if reason else partial(_probe, peaks.spectra, subcells),
    )


ANALYSIS = Analysis(
    name="tandem",
    subject="Voltage",
    maps=(
        *with_sigma(_SUM, "Implied Voc of the tandem", "V", "inferno", main=1),
        *(
            info
            for name, label, *look in _QUANTITIES
            for cell in ("top", "bottom")
            for info in with_sigma(
                f"{name}_{cell}",
                f"{label} of the {cell} cell",
                look[0],
                look[1],
                main=2 * (name != "photon_flux"),
            )
        ),
    ),
    missing=_missing,
    expected=lambda measurement: measurement.settings.sample.tandem,
    build=_build,
    order=202,
    needs=(PEAKS,),
)
