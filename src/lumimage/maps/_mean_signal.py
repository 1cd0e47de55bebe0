"""The sample's mean signal at each point, with its errors."""

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import reduce_points, step
from lumimage.maps._planes import frame
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.uncertainty import NOISE, Estimate


def _row_variances(rate: np.ndarray, variance: np.ndarray) -> np.ndarray:
    known = np.isfinite(rate)
    return np.column_stack([variance.sum(axis=1, where=known), known.sum(axis=1)]).astype(float)


def _variance_of_mean(rows: np.ndarray) -> float:
    total, count = rows.sum(axis=0)
    return total / count**2


def variance_of_mean(signal: Signal) -> da.Array:
    """Give the variance of the mean signal at each point. Without a known gain it is only a weight."""
    if signal.mean_variance is not None:
        return signal.mean_variance
    steps = [step(_row_variances, **frame(signal, i)._asdict()) for i in range(signal.mean.size)]
    return reduce_points("mean-noise", steps, _variance_of_mean)


def mean_reductions(signal: Signal) -> dict[str, Any]:
    """Add these to an output's reductions, so that its ``finish`` can call ``mean_signal``."""
    return {
        "mean_signal": signal.mean,
        **({"mean_variance": variance_of_mean(signal)} if signal.noise_known else {}),
    }


def mean_signal(
    values: Mapping[str, Any], findings: Findings, measurement: Measurement | None = None
) -> Estimate:
    """Return the mean signal in counts per second, with its noise and the errors that the rig leaves.

    With the ``measurement``, it also has the repeatability that its settings state.
    """
    mean = Estimate(np.asarray(values["mean_signal"], float), dict(findings.signal_shifts))
    mean = mean.with_scatter(f"{NOISE}/signal", np.nan_to_num(np.sqrt(values.get("mean_variance", 0.0))))
    share = measurement.settings.uncertainty.repeatability if measurement else 0
    return mean.with_scatter("repeatability", share * np.nan_to_num(mean.value))
