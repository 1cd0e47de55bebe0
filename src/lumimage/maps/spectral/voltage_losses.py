"""The chain from the Shockley-Queisser voltage through the radiative limit and the splitting to the cell's Voc."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._absorber import PLATEAU, honest_sigmas, missing_for_tail, report
from lumimage.maps._beam import local_light
from lumimage.maps._excitation import excitations, light_scale, main_point, measured_voc, missing_for_light
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral._mean.spectrum import Spectra, Spectrum
from lumimage.maps.spectral._tail import TailFitter
from lumimage.maps.spectral.peak_energy import ANALYSIS as PEAKS
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.maps.spectral.qfls import ANALYSIS as TAIL_FIT, TailMaps
from lumimage.model.findings import Chart, Curve, Findings, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.planck import absorptance_from_flux
from lumimage.physics.absorber.radiative_limit import (
    solar_flux_above,
    solar_flux_per_channel,
    voc_radiative,
    voc_sq,
)
from lumimage.physics.absorber.radiometry import band_widths
from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage
from lumimage.physics.uncertainty import Estimate, propagate

VOC_RAD_CURVE = Curve("voc_rad_V")
_LOSS_CHAIN = {
    "voc_sq": "Shockley-Queisser voltage",
    "voc_rad": "Radiative limit of the voltage",
    "loss_radiative": "Loss to the shape of the absorption edge",
    "loss_nonradiative": "Loss to non-radiative recombination",
    "loss_interface": "Loss from the splitting to the cell's Voc",
}


def _missing(measurement: Measurement) -> str | None:
    return missing_for_tail(measurement) or missing_for_light(measurement)


def _sunlight(tail: TailFitter, qfls: Any, kelvin: Any, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the sunlight that the sample absorbs per unit of each channel's flux, and in all from ``start`` on."""
    # From the fit's window on, the emission is too faint to tell the absorptance, and the stated one holds.
    stated, solar = np.isfinite(tail.absorptance), solar_flux_per_channel(tail.energy)
    plateau = solar * np.interp(tail.energy, tail.energy[stated], tail.absorptance[stated])
    onwards = np.append(np.cumsum(plateau[::-1])[::-1], 0)
    below = tail.energy < np.expand_dims(start, -1)
    count, per_flux = below.sum(axis=-1), np.zeros(below.shape)
    used = slice(count.max())
    measured = absorptance_from_flux(tail.energy[used], solar[used], qfls, kelvin)
    np.copyto(per_flux[..., used], measured, where=below[..., used] & (measured > 0))
    return per_flux, onwards[count]


def _loss_chain(
    kelvin: Any, incident: Any, absorbed: Any, qfls: Any, emitted: Any, gap: Any, voc: Any
) -> list[Any]:
    """Return the voltages and losses of ``_LOSS_CHAIN``, in its order."""
    limit = voc_sq(gap, kelvin, incident)
    radiative = voc_radiative(qfls, emitted, incident * absorbed, kelvin)
    return [limit, radiative, limit - radiative, radiative - qfls, qfls - voc + 0 * incident]


def _pixel_chain(
    tail: TailFitter,
    kelvin: float,
    light: Callable[[Any], Any] | None,
    voc: float,
    flux: np.ndarray,
    sigma: np.ndarray,
    qfls: np.ndarray,
    qfls_sigma: np.ndarray,
    fit_kelvin: np.ndarray,
    start: np.ndarray,
    emitted: np.ndarray,
    gap: np.ndarray,
    gap_sigma: np.ndarray,
    local: np.ndarray,
) -> list[np.ndarray]:
    """Return the values of ``_LOSS_CHAIN`` for a row of pixels, followed by their errors."""
    incident, kt = light(gap) * local if light else np.nan * gap, thermal_voltage(kelvin)
    (per_flux, rest), widths = _sunlight(tail, qfls, fit_kelvin, start), band_widths(tail.energy)
    flux, sigma = (np.where(np.isfinite(one), one, 0) for one in (flux, sigma))
    absorbed = rest + (measured := np.einsum("nk,nk->n", per_flux, flux))
    values = _loss_chain(kelvin, incident, absorbed / solar_flux_above(gap), qfls, emitted, gap, voc)
    # Each channel's noise moves ln(absorbed) and ln(emitted) by this much, at a fixed QFLS.
    moves = (per_flux * (emitted / absorbed)[:, None] - widths) * sigma
    direct = np.einsum("nk,nk->n", moves, moves) * np.square(kt / emitted.astype(float))
    # A higher QFLS lowers the share of the absorption that is read from the flux, and comes with a brighter tail.
    in_tail = np.einsum("nk,k->n", flux * (tail.energy >= start[:, None]), widths) / emitted
    measured = measured / absorbed
    if tail.free:
        # The fit then pivots 1.3 kT into its window, far nearer to the edge than to the QFLS.
        pivot = start + 1.3 * kt
        measured, in_tail = measured * (pivot - (start + gap) / 2) / (pivot - qfls), 0
    radiative, loss = (
        np.sqrt(direct + (gain**2 - 2 * gain * in_tail) * qfls_sigma**2) for gain in (1 - measured, -measured)
    )
    limit = (1 - 2 * kt / gap) * gap_sigma
    errors = [limit, radiative, np.hypot(limit, radiative), loss, qfls_sigma]
    return [*values, *(error + 0 * value for error, value in zip(errors, values, strict=True))]


def _mean_absorbed_ratio(tail: TailFitter, one: Spectrum) -> float:
    """Return the sunlight that the sample absorbs, over that above its emission peak."""
    fit = tail.fit_spectrum(one)
    per_flux, rest = _sunlight(tail, fit.qfls, fit.temperature, tail.window_of(one)[0])
    return float((rest + per_flux @ np.nan_to_num(one.flux)) / solar_flux_above(one.edge.energy))


def _sample_chain(
    source: Spectra,
    fit: TailMaps,
    emitted: Emitted,
    lights: Sequence[Any],
    means: np.ndarray,
    findings: Findings,
) -> Estimate:
    """Return the loss chain of the mean spectra as a (link, point) estimate."""
    measurement, qfls = source.measurement, findings.estimate(fit.curve)
    absorbed = Estimate.of([_mean_absorbed_ratio(fit.tail, one) for one in source.of_sample(means)])
    # What the sample reflects raises its splitting, and lowers by as much what it takes up.
    reflected = np.expm1(-qfls.shifts.get(PLATEAU, 0.0) / (BOLTZMANN_EV_K * measurement.temperature))
    voc = Estimate.of(measured_voc(measurement)).with_shift(
        "meters/voltage", measurement.settings.uncertainty.voltage_V
    )

    def links(
        kelvin: np.ndarray, scale: np.ndarray, taken: Any, qfls: Any, flux: Any, gap: Any, voc: Any
    ) -> list[Any]:
        incident = scale * [light(one) if light else np.nan for light, one in zip(lights, gap, strict=True)]
        return _loss_chain(kelvin, incident, taken, qfls, flux, gap, voc)

    return propagate(
        links,
        Inputs.of(measurement).temperature,
        light_scale(measurement),
        absorbed.with_shift(PLATEAU, absorbed.value * reflected),
        qfls,
        findings.estimate(emitted.flux_curve),
        findings.estimate(emitted.gap_curve),
        voc,
    )


def _finish(
    source: Spectra,
    fit: TailMaps,
    emitted: Emitted,
    lights: Sequence[Any],
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    measurement = source.measurement
    chain = _sample_chain(source, fit, emitted, lights, values["means"], findings)
    columns = chain.value
    for index, (name, label) in enumerate(_LOSS_CHAIN.items()):
        if np.isfinite(columns[index]).any():
            report(measurement, findings, f"{name}_V", chain[index], label, "V")
    point = main_point(measurement, columns[1])
    limit, radiative, *losses = columns[:, point] * 1e3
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
    if losses[2] < -10:  # A calibration that is 30 % off explains up to 10 mV.
        findings.warn(
            "voc-exceeds-qfls",
            f"The measured Voc is {-losses[2]:.0f} mV above the splitting, which one cell cannot do. Either the bare "
            "absorber recombines more than the finished cell, or the calibration or absorptance is too high.",
            ("loss_interface",),
            "Measure the splitting on the finished cell, or on an absorber with a passivated surface.",
        )


def _build(context: Context) -> Output:
    measurement, source = context.measurement, context.need(PEAKS).spectra
    cube, fit, emitted = source.cube, context.need(TAIL_FIT), context.need(EMISSION)
    lights, voc = excitations(measurement, context.findings), measured_voc(measurement)
    chains = [
        partial(_pixel_chain, fit.tail, *row)
        for row in zip(measurement.temperature, lights, voc, strict=True)
    ]
    inputs = {"qfls": fit.values, "qfls_sigma": fit.sigma, "fit_kelvin": fit.temperature, "start": fit.start}
    inputs |= {"emitted": emitted.flux, "gap": emitted.gap, "gap_sigma": emitted.gap_sigma}
    names = [*_LOSS_CHAIN, *(f"{name}_sigma" for name in _LOSS_CHAIN)]
    maps = dict(
        zip(
            names,
            cube.maps("losses", chains, len(names), local=local_light(context.signal), **inputs),
            strict=True,
        )
    )
    if np.isnan(voc).all():
        for name in ("loss_interface", "loss_interface_sigma"):
            del maps[name]
            context.findings.skipped[name] = (
                "Needs absorber.voc_V and a point at one sun, or voltage_V at open circuit."
            )
    return Output(
        honest_sigmas(context, maps),
        {"means": cube.mean_spectra},
        partial(_finish, source, fit, emitted, lights),
    )


ANALYSIS = Analysis(
    name="voltage_losses",
    subject="Voltage",
    maps=tuple(
        info
        for name, label in _LOSS_CHAIN.items()
        for info in with_sigma(
            name, label, "V", "magma" if name.startswith("loss") else "inferno", keep_capital=name == "voc_sq"
        )
    ),
    missing=_missing,
    build=_build,
    order=270,
    needs=(PEAKS, TAIL_FIT, EMISSION),
)
