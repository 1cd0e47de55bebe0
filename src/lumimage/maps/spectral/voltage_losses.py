"""The chain from the Shockley-Queisser voltage through the radiative limit and the splitting to the cell's Voc."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.spectral import corrected_cube
from lumimage.calibration.spectral.needs import missing_for_flux
from lumimage.maps._absorber import (
    Spectrum,
    honest_sigmas,
    report,
)
from lumimage.maps._excitation import excitations, main_point, missing_for_light, open_circuit_suns
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral._tail import Tail
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.maps.spectral.qfls import ANALYSIS as TAIL_FIT
from lumimage.model.findings import Chart, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.planck import absorptance_from_flux
from lumimage.physics.absorber.radiative_limit import (
    absorbed_solar_flux,
    solar_flux_above,
    voc_radiative,
    voc_sq,
)
from lumimage.physics.constants import thermal_voltage

_ONE_SUN = 0.05
_LINKS = {
    "voc_sq": "Shockley-Queisser voltage",
    "voc_rad": "Radiative limit of the voltage",
    "loss_radiative": "Loss to the shape of the absorption edge",
    "loss_nonradiative": "Loss to non-radiative recombination",
    "loss_interface": "Loss from the splitting to the cell's Voc",
}


def _missing(measurement: Measurement) -> str | None:
    return missing_for_flux(measurement) or missing_for_light(measurement)


def _measured_voc(measurement: Measurement) -> np.ndarray:
    """The terminal voltage at open circuit, or else the finished cell's at one sun."""
    suns = open_circuit_suns(measurement)
    stated = np.where(abs(suns - 1) <= _ONE_SUN, measurement.settings.absorber.voc_V or np.nan, np.nan)
    return np.where((suns > 0) & (measurement.cell_voltage > 0), measurement.cell_voltage, stated)


def _chain(
    tail: Tail,
    kelvin: float,
    light: Callable[[Any], Any] | None,
    voc: float,
    flux: np.ndarray,
    _: Any,
    *known: np.ndarray,
) -> list[np.ndarray]:
    """The values of ``_LINKS``, then their errors."""
    qfls, qfls_sigma, fit_kelvin, start, emitted, emitted_sigma, gap, gap_sigma = known
    incident, kt = light(gap) if light else np.nan * gap, thermal_voltage(kelvin)
    # From the fit's window on, the emission is too faint to tell the absorptance, and the stated one holds.
    stated = np.isfinite(tail.absorptance)
    plateau = np.interp(tail.energy, tail.energy[stated], tail.absorptance[stated])
    measured = np.nan_to_num(absorptance_from_flux(tail.energy, flux, qfls, fit_kelvin))
    absorptance = np.where(tail.energy < start[..., np.newaxis], measured, plateau)
    absorbed = incident * absorbed_solar_flux(tail.energy, absorptance) / solar_flux_above(gap)
    limit, radiative = voc_sq(gap, kelvin, incident), voc_radiative(qfls, emitted, absorbed, kelvin)
    values = [limit, radiative, limit - radiative, radiative - qfls, qfls - voc + 0 * incident]
    of_limit, of_flux = (1 - 2 * kt / gap) * gap_sigma, kt * emitted_sigma / emitted
    of_radiative = np.hypot(qfls_sigma, of_flux)
    errors = [of_limit, of_radiative, np.hypot(of_limit, of_radiative), of_flux, qfls_sigma]
    return [*values, *(error + 0 * value for error, value in zip(errors, values, strict=True))]


def _of_spectrum(chain: Callable[..., Any], tail: Tail, spectrum: Spectrum, emitted: float) -> list[float]:
    fit, start = tail.of_spectrum(spectrum), np.array(tail.window_of(spectrum)[0])
    known = (fit.qfls, fit.qfls_sigma, fit.temperature, start, emitted, 0.0, *spectrum.peak[:2])
    return chain(spectrum.flux, spectrum.sigma, *known)


def _finish(
    measurement: Measurement,
    tail: Tail,
    emitted: Emitted,
    chains: Sequence[Any],
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    spectra = Spectrum.of_points(measurement, tail.energy, values["means"])
    rows = zip(chains, spectra, findings.curve(emitted.flux_curve), strict=True)
    columns = np.array([_of_spectrum(chain, tail, spectrum, flux) for chain, spectrum, flux in rows], float).T
    for (name, label), column in zip(_LINKS.items(), columns, strict=False):
        if np.isfinite(column).any():
            report(measurement, findings, f"{name}_V", column, label, "V")
    point = main_point(measurement, columns[1])
    limit, radiative, *losses = columns[: len(_LINKS), point] * 1e3
    if np.isnan(radiative):
        return
    shown = 3 if np.isfinite(losses[2]) else 2
    steps = zip(("radiative limit", "QFLS", "Voc"), limit - np.cumsum(losses[:shown]), strict=False)
    caption = (
        f"Shockley-Queisser limit {limit:.0f} mV, "
        + ", ".join(f"{name} {mv:.0f} mV" for name, mv in steps)
        + "."
    )
    bars = Series(
        "Loss", ("Absorption edge", "Non-radiative", "Interface")[:shown], np.round(losses[:shown], 1), "bars"
    )
    findings.charts.append(Chart("Where the voltage goes", "", "Loss (mV)", [bars], caption=caption))
    if losses[2] < -10:
        findings.warn(
            "voc-exceeds-qfls",
            f"The measured Voc is {-losses[2]:.0f} mV above the splitting, which one cell cannot do. Either the bare "
            "absorber recombines more than the finished cell, or the calibration or absorptance is too high.",
        )


def _build(context: Context) -> Output:
    measurement, cube = context.measurement, context.once(corrected_cube)
    fit, emitted = context.need(TAIL_FIT), context.need(EMISSION)
    tail, voc = fit.tail, _measured_voc(measurement)
    rows = zip(measurement.temperature, excitations(measurement, context.findings), voc, strict=True)
    chains = [partial(_chain, tail, *row) for row in rows]
    inputs = [fit.values, fit.sigma, fit.temperature, fit.start]
    inputs += [emitted.flux, emitted.sigma, emitted.gap, emitted.gap_sigma]
    names = [*_LINKS, *(f"{name}_sigma" for name in _LINKS)]
    maps = dict(zip(names, cube.maps("losses", chains, len(names), inputs), strict=True))
    if np.isnan(voc).all():
        for name in ("loss_interface", "loss_interface_sigma"):
            del maps[name]
            context.findings.skipped[name] = (
                "Needs absorber.voc_V and a point at one sun, or voltage_V at open circuit."
            )
    return Output(
        honest_sigmas(context, maps),
        {"means": cube.mean_spectra},
        partial(_finish, measurement, tail, emitted, chains),
    )


ANALYSIS = Analysis(
    name="voltage_losses",
    maps=tuple(
        info
        for name, label in _LINKS.items()
        for info in with_sigma(name, label, "V", "magma" if name.startswith("loss") else "inferno")
    ),
    missing=_missing,
    build=_build,
    order=270,
    needs=(TAIL_FIT, EMISSION),
)
