"""A sample's intensity curve against a reference's (Wang et al. 2022)."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.tables.reader import read_table
from lumimage.model.findings import Chart, Curve, Figure, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.intensity import gap_trend
from lumimage.physics.constants import thermal_voltage

SIGNAL_CURVE = Curve("open_circuit_signal")
_FLUX_COLUMN = "photon_flux_cm2_s"
_SMALLEST_TREND = 0.02
"""Of the diode factor: about what the light levels are good for."""


@dataclass(frozen=True)
class Reference:
    name: str
    columns: Mapping[str, np.ndarray]


def read_reference(measurement: Measurement) -> Reference | None:
    if not measurement.settings.absorber.reference:
        return None
    path = Path(measurement.settings.absorber.reference)
    file = path / "curves.csv" if path.is_dir() else path
    table = read_table(file) if file.is_file() else None
    names = [header.text for header in table.headers] if table else []
    if table is None or not {"suns", SIGNAL_CURVE.column} <= set(names):
        raise InputError(
            f"absorber.reference: {path} holds no results of an intensity series. "
            "Analyse the reference with `lumimage run`, and name its results folder."
        )
    wanted = [name for name in ("suns", SIGNAL_CURVE.column, _FLUX_COLUMN) if name in names]
    return Reference(path.name, {name: table.numbers(names.index(name), blanks=True) for name in wanted})


def _curve(columns: Mapping[str, np.ndarray], absolute: bool) -> tuple[np.ndarray, np.ndarray]:
    """Rising light and signal; if ``absolute``, scaled to the photon flux at the brightest level that has one."""
    rows = np.flatnonzero((columns["suns"] > 0) & (columns[SIGNAL_CURVE.column] > 0))
    rows = rows[np.unique(columns["suns"][rows], return_index=True)[1]]
    signal = columns[SIGNAL_CURVE.column][rows]
    if absolute and (known := np.flatnonzero(columns[_FLUX_COLUMN][rows] > 0)).size:
        signal = signal / signal[known[-1]] * columns[_FLUX_COLUMN][rows][known[-1]]
    return columns["suns"][rows], signal


def compare_with_reference(measurement: Measurement, reference: Reference, findings: Findings) -> None:
    kt = thermal_voltage(measurement.temperature.mean())
    both = ({**findings.curves, "suns": measurement.suns}, reference.columns)
    # Not by the splitting, which would call the wider gap the better sample.
    absolute = all(np.isfinite(columns.get(_FLUX_COLUMN, np.nan)).any() for columns in both)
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
    weaker, widening = "sample" if gap > 0 else "reference", slope * np.sign(gap)
    if abs(slope) < max(_SMALLEST_TREND, 2 * error):
        trend, meaning = "parallel", "The two have the same diode factor, which points to the bulk lifetime."
    elif widening > 0:
        trend, meaning = (
            "diverge",
            f"That points to surface recombination in the {weaker}, the weaker of the two.",
        )
    else:
        trend, meaning = "converge", f"That points to lower doping in the {weaker}, the weaker of the two."
    findings.results["reference_trend"] = Figure(
        trend, "Intensity curves of sample and reference", headline=True
    )
    findings.results["reference_deficit_V"] = Figure(
        kt * gap, "Mean voltage loss beyond the reference's", "V"
    )
    findings.results["reference_odf_difference"] = Figure(
        -slope, "Diode factor above the reference's", "1", error
    )
    top = max(own[1].max(), other[1].max())
    series = [Series("Sample", own[0], own[1] / top), Series(reference.name, other[0], other[1] / top)]
    caption = f"As the light rises, the curves {'stay parallel' if trend == 'parallel' else trend}. {meaning}"
    findings.charts.append(
        Chart(
            "Against the reference",
            "Light (suns)",
            "Luminescence, relative",
            series,
            True,
            True,
            caption=caption,
        )
    )
