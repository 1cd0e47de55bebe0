"""The corrected luminescence itself."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lumimage.compute.lazy import at, map_points
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement


def _missing(measurement: Measurement) -> str | None:
    return "Needs plain images; spectra give photon_flux instead." if measurement.is_spectral else None


def _unflagged(rate: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return np.where(flags == 0, rate, np.float32(np.nan))


def _finish(values: Mapping[str, Any], findings: Findings) -> None:
    findings.add_curve("signal_counts_s", values["mean"])


def _build(context: Context) -> Output:
    signal = context.signal
    steps = [(_unflagged, [at(signal.rate, i), at(signal.flags, i)]) for i in range(signal.rate.shape[0])]
    return Output({"signal": map_points("signal", steps, signal.rate)}, {"mean": signal.mean}, _finish)


ANALYSIS = Analysis(
    name="signal",
    maps=(MapInfo("signal", "Corrected luminescence", "counts/s", "gray"),),
    missing=_missing,
    build=_build,
    order=900,
)
