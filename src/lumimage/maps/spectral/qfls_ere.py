"""The splitting from the photon flux and the Shockley-Queisser limit, with the emission peak as the gap."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._absorber import honest_sigmas, missing_for_splitting, pointwise, report
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.radiative_limit import qfls_from_flux
from lumimage.physics.constants import thermal_voltage


def _sigma(
    kt: float, flux: np.ndarray, sigma: np.ndarray, gap: np.ndarray, gap_sigma: np.ndarray
) -> np.ndarray:
    return np.hypot(kt * sigma / flux, (1 - 2 * kt / gap) * gap_sigma)


def _finish(measurement: Measurement, emitted: Emitted, _: Mapping[str, Any], findings: Findings) -> None:
    rows = zip(
        findings.curve(emitted.flux_curve),
        findings.curve(emitted.gap_curve),
        measurement.temperature,
        strict=True,
    )
    report(
        measurement,
        findings,
        "qfls_ere_eV",
        [qfls_from_flux(*row) for row in rows],
        "QFLS from the ERE",
        "eV",
    )


def _build(context: Context) -> Output:
    emitted, temperature = context.need(EMISSION), context.measurement.temperature
    values = [partial(qfls_from_flux, temperature_K=kelvin) for kelvin in temperature]
    sigmas = [partial(_sigma, thermal_voltage(kelvin)) for kelvin in temperature]
    maps = {
        "qfls_ere": pointwise("qfls-ere", values, emitted.flux, emitted.gap),
        "qfls_ere_sigma": pointwise(
            "qfls-ere-sigma", sigmas, emitted.flux, emitted.sigma, emitted.gap, emitted.gap_sigma
        ),
    }
    context.findings.assume(
        "qfls_ere takes the absorptance as a step at the emission peak, so a soft edge makes it read high."
    )
    return Output(honest_sigmas(context, maps), finish=partial(_finish, context.measurement, emitted))


ANALYSIS = Analysis(
    name="qfls_ere",
    maps=with_sigma("qfls_ere", "QFLS from the radiative efficiency", "eV", "inferno"),
    missing=missing_for_splitting,
    build=_build,
    order=210,
    needs=(EMISSION,),
)
