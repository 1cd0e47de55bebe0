"""Curves along the voltage sweeps of a measurement."""

import numpy as np

from lumimage.model.findings import Series
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, sweeps

VEXT = "Terminal voltage Vext (V)"
VINT = "Internal voltage Vint (V)"
_MOST_SWEEPS = 6  # More curves would make a chart unreadable.


def sweep_series(
    measurement: Measurement, x: np.ndarray, y: np.ndarray, name: str = "", dashed: bool = False
) -> list[Series]:
    """Make one curve per sweep. A sweep has the same colour in every chart."""
    found = sweeps(measurement)[::-1]
    if all(sweep.size == 1 for sweep in found) and len(found) > 1:
        found = [np.concatenate(found)]
    longest = sorted(range(len(found)), key=lambda number: -found[number].size)[:_MOST_SWEEPS]
    series = []
    for colour, number in enumerate(sorted(longest)):
        suns = measurement.suns[found[number]]
        light = level_name(suns[0]) if np.ptp(suns) <= 0.05 * suns[0] else "all light levels"
        shown = found[number][np.isfinite(x[found[number]]) & np.isfinite(y[found[number]])]
        if shown.size:
            label = f"{name}, {light}" if name else light
            series.append(Series(label, x[shown], y[shown], "dashed" if dashed else "line+points", colour))
    return series
