"""The energy of each emission band, and its share of the photons. Band 1 has the highest energy."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.spectral.needs import missing_for_spectra
from lumimage.errors import Unsupported
from lumimage.maps._absorber import honest_sigmas, missing_for_one_junction
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral._mean.spectrum import Spectra
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS
from lumimage.model.findings import Findings, Table
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.bands import MOST_BANDS, Edge, band_between

_NUMBERS = range(1, MOST_BANDS + 1)
_FIELDS = ("energy", "energy_sigma", "share", "share_sigma")


def _missing(measurement: Measurement) -> str | None:
    return missing_for_spectra(measurement) or missing_for_one_junction(measurement)


def _bands(
    energy: np.ndarray, kelvin: float, flux: np.ndarray, sigma: np.ndarray, /, **fields: np.ndarray
) -> list[np.ndarray]:
    """Return the values of ``_FIELDS`` for each emission band in turn."""
    edge = Edge(**fields)
    ends = ((edge.valley, np.inf), (edge.next_valley, edge.valley), (np.nan, edge.next_valley))
    values = [one for low, high in ends for one in band_between(energy, flux, sigma, kelvin, low, high)]
    return [np.where(np.isnan(edge.energy), np.nan, one) for one in (edge.energy, edge.sigma, *values[2:])]


def _finish(source: Spectra, values: Mapping[str, Any], findings: Findings) -> None:
    spectra = source.of_sample(values["means"])
    rows = [
        _bands(one.energy, one.temperature_K, one.flux, one.sigma, **one.edge._asdict()) for one in spectra
    ]
    table = np.array(rows, float).reshape(len(rows), MOST_BANDS, len(_FIELDS))
    found = [number for number in _NUMBERS if (table[:, number - 1, 2] > 0).any()]
    for number in found:
        findings.add_curve(f"band{number}_energy_eV", table[:, number - 1, 0])
        findings.add_curve(f"band{number}_share", table[:, number - 1, 2])
    if len(found) > 1:
        main = table[main_point(source.measurement, table[:, 1, 0]), : len(found)]
        columns = dict(zip(("energy_eV", "energy_sigma_eV", "share", "share_sigma"), main.T, strict=True))
        findings.tables["bands"] = Table("Bands of the mean spectrum", {"band": found, **columns})


def _build(context: Context) -> Output:
    peaks, names = context.need(PEAKS), [info.name for info in ANALYSIS.maps]
    if not (peaks.shows_bands or context.asked & set(names)):
        raise Unsupported(
            "The rows that were surveyed show one band. If band_count shows more, name it in --maps."
        )
    cube = peaks.spectra.cube
    functions = [partial(_bands, cube.rig.energy, kelvin) for kelvin in context.measurement.temperature]
    maps = dict(zip(names, cube.maps("bands", functions, len(names), **peaks.fields), strict=True))
    if not (context.asked or any(one.edge.bands == MOST_BANDS for one in peaks.surveys)):
        for name in names[-len(_FIELDS) :]:
            del maps[name]
            context.findings.skipped[name] = (
                "The sample shows two bands. If band_count shows more, name it in --maps."
            )
    context.findings.assume(
        "Bands are parted at the valley between them, and numbered from the highest energy."
    )
    return Output(honest_sigmas(context, maps), {"means": cube.mean_spectra}, partial(_finish, peaks.spectra))


ANALYSIS = Analysis(
    name="bands",
    subject="Spectrum",
    maps=tuple(
        info
        for number in _NUMBERS
        for info in (
            *with_sigma(f"band{number}_energy", f"Peak of band {number}", "eV", "plasma"),
            *with_sigma(f"band{number}_share", f"Share of the photons in band {number}", "1", "viridis"),
        )
    ),
    missing=_missing,
    build=_build,
    order=235,
    needs=(PEAKS,),
)
