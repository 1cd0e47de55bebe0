"""The voltage that the brightness of an absolutely calibrated plain camera implies."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._absorber import (
    Splitting,
    describe_plateau,
    honest_sigmas,
    missing_for_splitting,
    pointwise,
    report,
    with_plateau_error,
)
from lumimage.maps._excitation import main_point
from lumimage.maps.contract import Analysis, Context, MapInfo, with_sigma
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES, Voltages
from lumimage.model.findings import Chart, Curve, Findings, KeyFigure, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage
from lumimage.physics.uncertainty import Estimate, propagate
from lumimage.physics.voltage import vint_from_signal

_CURVE = Curve("implied_voc_V")
_AGREEMENT_V = 0.015  # This is a factor of 1.8 in flux, more than two calibrations are assumed to differ by.


def _missing(measurement: Measurement) -> str | None:
    return (
        "Is for plain cameras; spectra give qfls instead."
        if measurement.is_spectral
        else missing_for_splitting(measurement)
    )


def _sigma(kt: float, flux: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return kt * sigma / flux


def _implied(measurement: Measurement, emitted: Emitted, findings: Findings) -> Estimate:
    peaks, offsets = np.array([(one.peak, one.qfls_at_unit_flux) for one in emitted.shapes]).T
    kts = BOLTZMANN_EV_K * measurement.temperature

    def voltage(flux: np.ndarray, peak: np.ndarray, kelvin: np.ndarray) -> np.ndarray:
        # The spectrum is given, so the temperature scales the way from its tail, some 4 kT above the peak.
        tail = peaks + 4 * kts
        return tail + peak - peaks + (offsets + kts * np.log(flux) - tail) * kelvin / measurement.temperature

    known = findings.estimate(emitted.flux_curve), findings.estimate(emitted.gap_curve)
    return with_plateau_error(
        propagate(voltage, *known, Inputs.of(measurement).temperature), kts, measurement.settings
    )


def _finish(
    measurement: Measurement,
    emitted: Emitted,
    voltages: Voltages | None,
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    describe_plateau(measurement.settings, findings)
    estimate = _implied(measurement, emitted, findings)
    report(measurement, findings, _CURVE, estimate, "Implied voltage", "V", headline=True)
    if not voltages or np.isnan(estimate.value - findings.curve(voltages.curve)).all():
        return
    implied, vint = estimate.value, findings.curve(voltages.curve)
    difference = propagate(np.subtract, estimate, findings.estimate(voltages.curve))
    figure = KeyFigure.of(
        difference[main_point(measurement, implied + vint)], "Implied voltage above Vint", "V"
    )
    findings.results["implied_voc_excess_V"], excess = figure, float(figure.estimate.value)
    series = [
        Series("Implied", 1e3 * vint, 1e3 * implied, "points"),
        Series("Equal", np.sort(1e3 * vint), np.sort(1e3 * vint), "dashed"),
    ]
    findings.charts.append(
        Chart(
            "Two calibrations compared", "Vint from the terminal voltage (mV)", "Implied voltage (mV)", series
        )
    )
    if abs(excess) > _AGREEMENT_V:
        cause = (
            "The contacts lose that much"
            if excess > 0
            else "That is impossible: the absorptance is below the stated one"
        )
        findings.warn(
            "implied-voc-differs",
            f"The implied voltage is {abs(excess) * 1e3:.0f} mV {'above' if excess > 0 else 'below'} Vint, which rests "
            f"on the terminal voltage. {cause}, or the absolute calibration is off.",
            ("implied_voc",) if excess < 0 else (),
            "Check the absolute calibration and spectral.absorptance.",
        )


def _build(context: Context) -> Splitting:
    measurement, emitted = context.measurement, context.need(EMISSION)
    kts = [thermal_voltage(kelvin) for kelvin in measurement.temperature]
    flux, offsets = emitted.flux, [one.qfls_at_unit_flux for one in emitted.shapes]
    voc = pointwise("implied-voc", vint_from_signal, signal=flux, thermal_voltage=kts, offset=offsets)
    sigma = pointwise("implied-voc-sigma", _sigma, kt=kts, flux=flux, sigma=emitted.sigma)
    maps = {"implied_voc": voc, "implied_voc_sigma": sigma}
    if voltages := context.use(VOLTAGES):
        maps["implied_voc_excess"] = voc - voltages.vint
    else:
        context.findings.skipped["implied_voc_excess"] = VOLTAGES.missing(measurement) or "Needs vint."
    finish = partial(_finish, measurement, emitted, voltages)
    return Splitting(honest_sigmas(context, maps), finish=finish, values=voc, sigma=sigma, curve=_CURVE)


ANALYSIS = Analysis(
    name="implied_voc",
    subject="Voltage",
    maps=(
        *with_sigma("implied_voc", "Implied voltage", "V", "inferno", main=1),
        MapInfo("implied_voc_excess", "Implied voltage above the internal voltage", "V", "magma"),
    ),
    missing=_missing,
    build=_build,
    order=205,
    needs=(EMISSION,),
    may_use=(VOLTAGES,),
)
