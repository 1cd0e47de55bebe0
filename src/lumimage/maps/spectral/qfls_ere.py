"""The splitting from the photon flux and the Shockley-Queisser limit, with the emission peak as the gap."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._absorber import honest_sigmas, missing_for_splitting, pointwise, report, with_sigma
from lumimage.maps.contract import Analysis, Context, Output
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.radiative_limit import qfls_from_flux
from lumimage.physics.constants import thermal_voltage


def _sigma(
    kt: float, flux: np.ndarray, sigma: np.ndarray, gap: np.ndarray, gap_sigma: np.ndarray
) -> np.ndarray:
    return np.hypot(kt * sigma / flux, (1 - 2 * kt / gap) * gap_sigma)


def _finish(measurement: Measurement, _: Mapping[str, Any], findings: Findings) -> None:
    curves = findings.curves
    rows = zip(curves["photon_flux_cm2_s"], curves["peak_energy_eV"], measurement.temperature, strict=True)
    report(
        measurement,
        findings,
        "qfls_ere_eV",
        [qfls_from_flux(*row) for row in rows],
        "QFLS from the ERE",
        "eV",
    )


def _build(context: Context) -> Output:
    emitted, temperature = context.require("photon_flux"), context.measurement.temperature
    flux, shared = emitted.maps["photon_flux"], emitted.shared
    values = [partial(qfls_from_flux, temperature_K=kelvin) for kelvin in temperature]
    sigmas = [partial(_sigma, thermal_voltage(kelvin)) for kelvin in temperature]
    maps = {
        "qfls_ere": pointwise("qfls-ere", values, flux, shared["gap"]),
        "qfls_ere_sigma": pointwise(
            "qfls-ere-sigma", sigmas, flux, shared["sigma"], shared["gap"], shared["gap_sigma"]
        ),
    }
    context.findings.assume(
        "qfls_ere takes the absorptance as a step at the emission peak, so a soft edge makes it read high."
    )
    return Output(honest_sigmas(context, maps), finish=partial(_finish, context.measurement))


ANALYSIS = Analysis(
    name="qfls_ere",
    maps=with_sigma("qfls_ere", "QFLS from the radiative efficiency", "eV", "inferno"),
    missing=missing_for_splitting,
    build=_build,
    order=210,
)
