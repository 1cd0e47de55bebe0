"""The voltage that the brightness of an absolutely calibrated plain camera implies."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.spectral.needs import missing_for_plain_camera
from lumimage.maps._absorber import Splitting, honest_sigmas, main_point, pointwise, report
from lumimage.maps.contract import Analysis, Context, MapInfo, with_sigma
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES, Voltages
from lumimage.model.findings import Chart, Curve, Figure, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.voltage import vint_from_signal

_CURVE = Curve("implied_voc_V")
_AGREEMENT_V = 0.015


def _missing(measurement: Measurement) -> str | None:
    return (
        "Is for plain cameras; spectra give qfls instead."
        if measurement.is_spectral
        else missing_for_plain_camera(measurement)
    )


def _sigma(kt: float, flux: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return kt * sigma / flux


def _finish(
    measurement: Measurement,
    formulas: list[Any],
    emitted: Emitted,
    voltages: Voltages | None,
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    pairs = zip(formulas, findings.curve(emitted.flux_curve), strict=True)
    implied = np.array([formula(flux) for formula, flux in pairs])
    report(measurement, findings, _CURVE, implied, "Implied voltage", "V", headline=True)
    vint = findings.curve(voltages.curve) if voltages else np.nan * implied
    if np.isnan(implied - vint).all():
        return
    excess = float((implied - vint)[main_point(measurement, implied + vint)])
    findings.results["implied_voc_excess_V"] = Figure(excess, "Implied voltage above Vint", "V")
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
        )


def _build(context: Context) -> Splitting:
    measurement, emitted = context.measurement, context.need(EMISSION)
    kts = [thermal_voltage(kelvin) for kelvin in measurement.temperature]
    pairs = zip(kts, emitted.shapes, strict=True)
    formulas = [
        partial(vint_from_signal, thermal_voltage=kt, offset=one.qfls_at_unit_flux) for kt, one in pairs
    ]
    flux = emitted.flux
    sigma = pointwise("implied-voc-sigma", [partial(_sigma, kt) for kt in kts], flux, emitted.sigma)
    maps = {"implied_voc": pointwise("implied-voc", formulas, flux), "implied_voc_sigma": sigma}
    if voltages := context.use(VOLTAGES):
        maps["implied_voc_excess"] = pointwise(
            "excess", [np.subtract] * len(kts), maps["implied_voc"], voltages.vint
        )
    else:
        context.findings.skipped["implied_voc_excess"] = VOLTAGES.missing(measurement) or "Needs vint."
    finish = partial(_finish, measurement, formulas, emitted, voltages)
    return Splitting(
        honest_sigmas(context, maps), finish=finish, values=maps["implied_voc"], sigma=sigma, curve=_CURVE
    )


ANALYSIS = Analysis(
    name="implied_voc",
    maps=(
        *with_sigma("implied_voc", "Implied voltage", "V", "inferno"),
        MapInfo("implied_voc_excess", "Implied voltage above the internal voltage", "V", "magma"),
    ),
    missing=_missing,
    build=_build,
    order=205,
    needs=(EMISSION,),
    may_use=(VOLTAGES,),
)
