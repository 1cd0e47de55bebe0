"""The corrected luminescence itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lumimage.compute.lazy import at, map_points, plane, step
from lumimage.maps._planes import sample_box, sigma_map
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.blocks import nan_unless


def _missing(measurement: Measurement) -> str | None:
    return "Needs plain images; spectra give photon_flux instead." if measurement.is_spectral else None


def _unflagged(rate: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return nan_unless(flags == 0, rate)


def _sigma(rate: np.ndarray, variance: np.ndarray, flat: np.ndarray) -> np.ndarray:
    """Add the relative variance of the flat field, ``flat``, to the frame's own."""
    return np.sqrt(variance + flat * np.square(rate))


def _finish(values: Mapping[str, Any], findings: Findings) -> None:
    findings.add_curve("signal_counts_s", values["mean"])


def _build(context: Context) -> Output:
    signal, points = context.signal, range(context.signal.rate.shape[0])
    steps = [step(_unflagged, rate=at(signal.rate, i), flags=at(signal.flags, i)) for i in points]
    shown = map_points("signal", steps, signal.rate, within=sample_box(signal))
    flat = plane(np.broadcast_to(np.asarray(signal.flat_variance, np.float32), signal.mask.shape), shown)
    sigmas = [step(_sigma, rate=at(shown, i), variance=at(signal.variance, i), flat=flat) for i in points]
    maps = {"signal": shown, **sigma_map("signal", sigmas, signal, context.findings)}
    return Output(maps, {"mean": signal.mean}, _finish)


ANALYSIS = Analysis(
    name="signal",
    subject="Luminescence",
    maps=with_sigma("signal", "Corrected luminescence", "counts/s", "gray", main=3),
    missing=_missing,
    build=_build,
    order=900,
)
