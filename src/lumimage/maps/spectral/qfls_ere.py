"""The splitting from the photon flux and the Shockley-Queisser limit, with the emission peak as the gap."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps._absorber import honest_sigmas, missing_for_splitting, pointwise, report
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.spectral.photon_flux import ANALYSIS as EMISSION, Emitted
from lumimage.model.findings import Findings
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.radiative_limit import qfls_from_flux
from lumimage.physics.constants import BOLTZMANN_EV_K, thermal_voltage
from lumimage.physics.uncertainty import MODEL, propagate

_STEP_KT = 0.5  # A real edge is assumed to differ from a step at the peak by this many kT in the QFLS.


def _sigma(
    kelvin: float, flux: np.ndarray, sigma: np.ndarray, gap: np.ndarray, gap_sigma: np.ndarray
) -> np.ndarray:
    kt = thermal_voltage(kelvin)
    return np.hypot(kt * sigma / flux, (1 - 2 * kt / gap) * gap_sigma)


def _value(kelvin: float, flux: np.ndarray, share: np.ndarray, gap: np.ndarray) -> np.ndarray:
    return qfls_from_flux(flux * share, gap, kelvin)


def _finish(measurement: Measurement, emitted: Emitted, _: Mapping[str, Any], findings: Findings) -> None:
    shares, kelvin = findings.curve(emitted.share_curve), Inputs.of(measurement).temperature
    qfls = propagate(
        lambda flux, gap, kelvin: qfls_from_flux(flux * shares, gap, kelvin),
        findings.estimate(emitted.flux_curve),
        findings.estimate(emitted.gap_curve),
        kelvin,
    )
    qfls = qfls.with_shift(f"{MODEL}/step", -_STEP_KT * BOLTZMANN_EV_K * kelvin.value)
    report(measurement, findings, "qfls_ere_eV", qfls, "QFLS from the ERE", "eV")


def _build(context: Context) -> Output:
    emitted, temperature = context.need(EMISSION), context.measurement.temperature
    known = {"kelvin": temperature, "flux": emitted.flux, "gap": emitted.gap}
    errors = {"sigma": emitted.sigma, "gap_sigma": emitted.gap_sigma}
    maps = {
        "qfls_ere": pointwise("qfls-ere", _value, np.float32, share=emitted.edge_share, **known),
        "qfls_ere_sigma": pointwise("qfls-ere-sigma", _sigma, np.float32, **known, **errors),
    }
    context.findings.assume(
        "qfls_ere takes the absorptance as a step at the emission peak, so a soft edge makes it read high."
    )
    return Output(honest_sigmas(context, maps), finish=partial(_finish, context.measurement, emitted))


ANALYSIS = Analysis(
    name="qfls_ere",
    subject="Voltage",
    maps=with_sigma("qfls_ere", "QFLS from the radiative efficiency", "eV", "inferno", keep_capital=True),
    missing=missing_for_splitting,
    build=_build,
    order=210,
    needs=(EMISSION,),
)
