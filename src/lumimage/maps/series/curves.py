"""The curves of a series against its time or temperature. It makes no map, and finishes after all others."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps.contract import Analysis, Context, Output
from lumimage.maps.series._anchors import missing_for_temperature, qfls_anchors
from lumimage.maps.series._followed import missing_for_time, time_tracks
from lumimage.maps.spectral.peak_energy import PEAK_CURVE
from lumimage.model.conditions import Conditions, tracks
from lumimage.model.findings import Chart, Findings, KeyFigure, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.model.quantities import axis_label, quantity, time_unit
from lumimage.physics.uncertainty import NOISE, propagate

_CHARTED = (
    "relative_signal",
    "vint_change_V",
    "voltage_V",
    "current_density_mA_cm2",
    "current_A",
    "vint_V",
    "qfls_eV",
    "implied_voc_V",
    "ere",
    PEAK_CURVE.column,
    "urbach_energy_eV",
    "temperature_K",
    "signal_counts_s",
)
_MOST_LINES = 8  # A chart with more lines cannot be read.


def _missing(measurement: Measurement) -> str | None:
    is_time = measurement.settings.frames.series == "time"
    return missing_for_time(measurement) if is_time else missing_for_temperature(measurement)


def _peak_shift(measurement: Measurement, findings: Findings) -> None:
    peaks = findings.estimate(PEAK_CURVE)
    points = [one.points[0] for one in qfls_anchors(measurement) if np.isfinite(peaks.value[one.points[0]])]
    kelvin = Inputs.of(measurement).temperature[points]
    if len(points) > 1 and np.ptp(kelvin.value) > 0:
        slope = propagate(lambda x, y: 1e3 * np.polyfit(x, y, 1)[0], kelvin, peaks[points])
        if len(points) > 2:
            scatter = 1e3 * np.sqrt(np.polyfit(kelvin.value, peaks.value[points], 1, cov=True)[1][0, 0])
            slope = slope.with_shift("model", np.sqrt(max(scatter**2 - slope.budget.get(NOISE, 0) ** 2, 0)))
        findings.results["peak_shift_meV_K"] = KeyFigure.of(
            slope, "Shift of the emission peak", "meV/K", True
        )


def _finish(measurement: Measurement, _: Mapping[str, Any], findings: Findings) -> None:
    conditions = Conditions.of(measurement)
    if measurement.settings.frames.series == "time":
        size, unit = time_unit(float(measurement.time.max()))
        along, x, x_label, found = "time", measurement.time / size, f"Time ({unit})", time_tracks(measurement)
    else:
        along, x, x_label = "temperature", measurement.temperature, "Temperature (K)"
        found = tracks(conditions)
        if PEAK_CURVE.column in findings.curves:
            _peak_shift(measurement, findings)
    lines = [list(track.points) for track in found[:_MOST_LINES]]
    for column in _CHARTED:
        values = findings.curves.get(column, np.full(x.size, np.nan))
        varying = [
            points for points in lines if np.unique(values[points][np.isfinite(values[points])]).size > 1
        ]
        if varying and column != {"time": "signal_counts_s", "temperature": "temperature_K"}[along]:
            series = [Series(conditions[points[0]].name, x[points], values[points]) for points in varying]
            title = f"{quantity(column)[0]} against {along}"
            findings.charts.append(Chart(title, x_label, axis_label(column), series))


def _build(context: Context) -> Output:
    return Output(finish=partial(_finish, context.measurement))


ANALYSIS = Analysis(name="series_curves", maps=(), missing=_missing, build=_build, order=990)
