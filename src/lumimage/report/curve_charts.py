"""A column of ``curves.csv`` as a chart, for one sample or several."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from lumimage.model.conditions import Conditions, tracks
from lumimage.model.findings import Chart, Series
from lumimage.model.quantities import axis_label, quantity, time_unit
from lumimage.model.sweeps import level_name, light_levels

Sample = tuple[str, xr.Dataset, Mapping[str, np.ndarray]]
"""A name, the maps with their coordinates, and the curves."""
_STYLES: tuple[Any, ...] = ("line+points", "dashed", "line", "points")
_LABELS = {"temperature": "Temperature (K)", "voltage": "Terminal voltage (V)", "suns": "Illumination (suns)"}


def abscissa(maps: xr.Dataset, column: str = "") -> str:
    """The coordinate that the measurement varied."""
    if maps.attrs.get("series") in maps.coords:
        return maps.attrs["series"]
    levels = light_levels(maps["suns"].values)
    swept = any(
        np.unique(volts[np.isfinite(volts)]).size > 2 for volts in (maps["voltage"].values[i] for i in levels)
    )
    if (swept or len(levels) < 2) and np.isfinite(maps["voltage"].values).sum() > 1 and column != "voltage_V":
        return "voltage"
    return "suns" if len(levels) > 1 else "point"


def _lines(maps: xr.Dataset, along: str) -> list[tuple[str, np.ndarray]]:
    """The points that belong on one line, each with what sets it apart from the others."""
    voltage, current, suns = (maps[name].values for name in ("voltage", "current_density", "suns"))
    if along == "voltage":
        return [(level_name(suns[level[0]]), level) for level in light_levels(suns)[::-1]]
    if along not in ("time", "temperature"):
        return [("", np.arange(suns.size))]
    conditions = Conditions.from_columns(voltage, current, "mA/cm²", suns, np.nan, maps[along].values)
    return [(conditions[one.points[0]].name, np.array(one.points)) for one in tracks(conditions)]


def curve_chart(samples: Sequence[Sample], column: str) -> Chart:
    """Chart a column against what the first sample varied, with a line for each sample and light level or bias."""
    along, series = abscissa(samples[0][1], column), []
    usable = [one for one in samples if along in one[1].coords and column in one[2]]
    size, unit = (
        time_unit(max(float(maps[along].max()) for _, maps, _ in usable)) if along == "time" else (1, "")
    )
    for number, (name, maps, curves) in enumerate(usable):
        x, y = maps[along].values / size, curves[column]
        lines = [(label, points[np.isfinite((x + y)[points])]) for label, points in _lines(maps, along)]
        lines = [
            (label, points[np.argsort(x[points], kind="stable")]) for label, points in lines if points.size
        ]
        for n, (label, points) in enumerate(lines):
            text = ", ".join([name] * (len(samples) > 1 or len(lines) == 1) + [label] * (len(lines) > 1))
            line = Series(text, x[points], y[points])
            series.append(
                replace(line, style=_STYLES[n % len(_STYLES)], colour=number) if len(samples) > 1 else line
            )
    x_label = f"Time ({unit})" if along == "time" else _LABELS.get(along, "Point")
    log_x = along == "suns" and all(np.min(one.x) > 0 for one in series)
    return Chart(quantity(column)[0], x_label, axis_label(column), series, log_x)
