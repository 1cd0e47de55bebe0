"""The voltage that the brightness of an absolutely calibrated plain camera implies."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.spectral.needs import missing_for_plain_camera
from lumimage.errors import Unsupported
from lumimage.maps._absorber import honest_sigmas, main_point, pointwise, report, with_sigma
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.model.findings import Chart, Figure, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.voltage import vint_from_signal

_AGREEMENT_V = 0.015


def _missing(measurement: Measurement) -> str | None:
    return (
        "Is for plain cameras; spectra give qfls instead."
        if measurement.is_spectral
        else missing_for_plain_camera(measurement)
    )


def _sigma(kt: float, flux: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    return kt * sigma / flux


def _finish(measurement: Measurement, formulas: list[Any], _: Mapping[str, Any], findings: Findings) -> None:
    pairs = zip(formulas, findings.curves["photon_flux_cm2_s"], strict=True)
    implied = np.array([formula(flux) for formula, flux in pairs])
    report(measurement, findings, "implied_voc_V", implied, "Implied voltage", "V", headline=True)
    vint = findings.curves.get("vint_V", np.nan * implied)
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


def _build(context: Context) -> Output:
    measurement, emitted = context.measurement, context.require("photon_flux")
    kts = [thermal_voltage(kelvin) for kelvin in measurement.temperature]
    pairs = zip(kts, emitted.shared["emissions"], strict=True)
    formulas = [
        partial(vint_from_signal, thermal_voltage=kt, offset=one.qfls_at_unit_flux) for kt, one in pairs
    ]
    flux = emitted.maps["photon_flux"]
    sigma = pointwise("implied-voc-sigma", [partial(_sigma, kt) for kt in kts], flux, emitted.shared["sigma"])
    maps = {"implied_voc": pointwise("implied-voc", formulas, flux), "implied_voc_sigma": sigma}
    try:
        vint = context.require("vint").maps["vint"]
        maps["implied_voc_excess"] = pointwise("excess", [np.subtract] * len(kts), maps["implied_voc"], vint)
    except Unsupported as reason:
        context.findings.skipped["implied_voc_excess"] = str(reason)
    return Output(
        honest_sigmas(context, maps), finish=partial(_finish, measurement, formulas), shared={"sigma": sigma}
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
)
