"""The corrected luminescence itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lumimage.compute.lazy import at, map_points, plane
from lumimage.maps._planes import sigma_map
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement


def _missing(measurement: Measurement) -> str | None:
    return "Needs plain images; spectra give photon_flux instead." if measurement.is_spectral else None


def _unflagged(rate: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(flags == 0, rate, np.float32(np.nan))


def _sigma(rate: np.ndarray, variance: np.ndarray, flat_variance: np.ndarray) -> np.ndarray:
    return np.sqrt(variance + flat_variance * np.square(rate))


def _finish(values: Mapping[str, Any], findings: Findings) -> None:
    findings.add_curve("signal_counts_s", values["mean"])


def _build(context: Context) -> Output:
    signal = context.signal
    steps = [(_unflagged, [at(signal.rate, i), at(signal.flags, i)]) for i in range(signal.rate.shape[0])]
    shown = map_points("signal", steps, signal.rate)
    flat = plane(np.broadcast_to(np.asarray(signal.flat_variance, np.float32), signal.mask.shape), shown)
    sigmas = [(_sigma, [at(shown, i), at(signal.variance, i), flat]) for i in range(len(steps))]
    maps = {"signal": shown, **sigma_map("signal", sigmas, signal, context.findings)}
    return Output(maps, {"mean": signal.mean}, _finish)


ANALYSIS = Analysis(
    name="signal",
    maps=with_sigma("signal", "Corrected luminescence", "counts/s", "gray"),
    missing=_missing,
    build=_build,
    order=900,
)
