"""The brightness of spectra that have no absolute calibration."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lumimage.calibration.spectral.needs import missing_for_flux, missing_for_spectra
from lumimage.maps._absorber import honest_sigmas, pointwise
from lumimage.maps._beam import sample_reductions, sample_signal
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement


def _missing(measurement: Measurement) -> str | None:
    if not measurement.is_spectral:
        return missing_for_spectra(measurement)
    return None if missing_for_flux(measurement) else "Calibrated spectra give photon_flux instead."


def _finish(values: Mapping[str, Any], findings: Findings) -> None:
    findings.add_curve("relative_flux", sample_signal(values, findings))


def _unflagged(rate: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(flags == 0, rate, np.nan)


def _noise(variance: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(flags == 0, np.sqrt(variance), np.nan)


def _build(context: Context) -> Output:
    signal = context.signal
    values = pointwise("relative-flux", _unflagged, rate=signal.rate, flags=signal.flags)
    sigma = pointwise("relative-flux-sigma", _noise, variance=signal.variance, flags=signal.flags)
    maps = honest_sigmas(context, {"relative_flux": values, "relative_flux_sigma": sigma})
    return Output(maps, sample_reductions(context), _finish)


ANALYSIS = Analysis(
    name="relative_flux",
    subject="Luminescence",
    maps=with_sigma("relative_flux", "Luminescence summed over the bands", "arb. units", "gray"),
    missing=_missing,
    build=_build,
    order=245,
)
