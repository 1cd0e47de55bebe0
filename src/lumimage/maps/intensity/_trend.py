"""A sample's intensity curve against a reference's (Wang et al. 2022)."""

from collections.abc import Mapping

import numpy as np

from lumimage.maps._absorber import missing_for_splitting
from lumimage.maps._reference import FLUX_COLUMN, SIGNAL_CURVE, Reference
from lumimage.model.findings import Chart, Findings, KeyFigure, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.intensity import gap_trend
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import NOISE, Estimate

_SMALLEST_TREND = 0.02
"""Diode factors that differ by less are called equal: the light levels are assumed to be no better than that."""


def _curve(columns: Mapping[str, np.ndarray], absolute: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the light and the signal in rising order. If ``absolute``, the signal is scaled to the photon flux."""
    rows = np.flatnonzero((columns["suns"] > 0) & (columns[SIGNAL_CURVE.column] > 0))
    rows = rows[np.unique(columns["suns"][rows], return_index=True)[1]]
    signal = columns[SIGNAL_CURVE.column][rows]
    if absolute and (known := np.flatnonzero(columns[FLUX_COLUMN][rows] > 0)).size:
        signal = signal / signal[known[-1]] * columns[FLUX_COLUMN][rows][known[-1]]
    return columns["suns"][rows], signal


def compare_with_reference(measurement: Measurement, reference: Reference, findings: Findings) -> None:
    if not reference.is_series:
        if missing_for_splitting(measurement):
            findings.warn(
                "reference-no-overlap", f"{reference.name} is no intensity series, so it is not compared."
            )
        return
    kt = thermal_voltage(measurement.temperature.mean())
    both = ({**findings.curves, "suns": measurement.suns}, reference.columns)
    # Not by the splitting, which would call the wider gap the better sample.
    absolute = all(np.isfinite(columns.get(FLUX_COLUMN, np.nan)).any() for columns in both)
    own, other = (_curve(columns, absolute) for columns in both)
    gap, slope, error = gap_trend(*own, *other) if min(own[0].size, other[0].size) > 1 else (np.nan,) * 3
    if np.isnan(gap):
        findings.warn(
            "reference-no-overlap",
            f"The sample and {reference.name} share less than a factor of two in suns, so they are not compared.",
        )
        return
    if not absolute:
        findings.assume(
            f"The sample and {reference.name} are taken to be from the same rig and to have the same gap."
        )
    errors = measurement.settings.uncertainty
    weaker, widening = "sample" if gap > 0 else "reference", slope * np.sign(gap)
    if abs(slope) < max(_SMALLEST_TREND, 2 * error):
        trend, meaning = "parallel", "The two have the same diode factor, which points to the bulk lifetime."
    elif widening > 0:
        trend = "diverge"
        meaning = f"That points to surface recombination in the {weaker}, the weaker of the two."
    else:
        trend, meaning = "converge", f"That points to lower doping in the {weaker}, the weaker of the two."
    findings.results["reference_trend"] = KeyFigure(
        trend, "Intensity curves of sample and reference", headline=True
    )
    findings.results["reference_deficit_V"] = KeyFigure.of(
        Estimate.of(kt * gap)
        .with_shift("light", np.sqrt(2) * kt * errors.light)
        .with_shift("calibration", kt * errors.flux * absolute),
        "Mean voltage loss beyond the reference's",
        "V",
    )
    findings.results["reference_odf_difference"] = KeyFigure.of(
        Estimate.of(-slope).with_shift(NOISE, error), "Diode factor above the reference's", "1"
    )
    top = max(own[1].max(), other[1].max())
    series = [Series("Sample", own[0], own[1] / top), Series(reference.name, other[0], other[1] / top)]
    caption = f"As the light rises, the curves {'stay parallel' if trend == 'parallel' else trend}. {meaning}"
    axes = "Light (suns)", "Luminescence, relative"
    findings.charts.append(
        Chart("Against the reference", *axes, series, log_x=True, log_y=True, caption=caption)
    )
