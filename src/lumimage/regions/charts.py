"""Charts of regions. Which ones there are follows from the maps and the operating points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lumimage.model.conditions import Conditions, tracks
from lumimage.model.findings import Chart, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import level_name, light_levels, open_circuits, sweeps
from lumimage.regions.inspector import Inspector, main_maps
from lumimage.regions.shapes import WHOLE_SAMPLE, Line, Region
from lumimage.report.views import colour_limits, point_label
from lumimage.results import Results

HISTOGRAM, PROFILE, SPECTRUM = "Histogram", "Line profile", "Spectrum and fits"
_GREY = 7
_SAME_VOLTAGE_V = 2e-3  # Within this, the luminescence differs by under 8 %.
_LOG_AXIS_RATIO = 30  # Values that span more than this factor get a logarithmic axis.


@dataclass(frozen=True)
class Selection:
    """A selection is what the user looks at: a map, an operating point, and what was drawn on it."""

    map: str
    point: int
    regions: Sequence[Region] = (WHOLE_SAMPLE,)
    lines: Sequence[Line] = ()


Plot = Callable[[Inspector, Selection], list[Chart]]


def offered_plots(inspector: Inspector) -> dict[str, Plot]:
    """Return the plots that suit these results by their titles, the most useful first."""
    maps, conditions = inspector.maps, inspector.conditions
    per_point = [name for name in main_maps(inspector.results) if maps[name].ndim == 3]
    plots: dict[str, Plot] = {}
    if (kind := maps.attrs.get("series")) and maps.sizes["point"] > 1:
        plots |= {f"{maps[name].long_name} against {kind}": partial(along_series, name) for name in per_point}
    swept = not plots or any(sweep.size > 2 for sweep in sweeps(conditions))
    if swept and np.isfinite(conditions.voltage).sum() > 1:
        if "vint" in maps and np.isfinite(conditions.current).any():
            plots["J(Vint) beside J(Vext)"] = current_voltage
        plots |= {
            f"{maps[name].long_name} against voltage": partial(against_voltage, name) for name in per_point
        }
    if sum(conditions.suns[level[0]] > 0 for level in light_levels(conditions.suns)) > 1:
        plots |= {f"{maps[name].long_name} against light": partial(against_light, name) for name in per_point}
    return {**plots, HISTOGRAM: histogram, PROFILE: profile}


def quantity(name: str, units: str) -> str:
    return name if units in ("", "1") else f"{name} ({units})"


def _sweep(conditions: Measurement, point: int) -> tuple[np.ndarray, str]:
    """Return the sweep that holds the point and its light level, or all points if no sweep holds it."""
    found = next((sweep for sweep in sweeps(conditions) if point in sweep and sweep.size > 1), None)
    if found is None:
        return np.argsort(conditions.cell_voltage, kind="stable"), "all points"
    return found, level_name(conditions.suns[point])


def _light_series(conditions: Measurement, point: int) -> tuple[np.ndarray, str]:
    """Choose lit points that differ in light alone: those at this voltage, or else at open circuit, or else all."""
    voltage, lit = conditions.voltage, conditions.suns > 0
    opened = [found.points[0] for found in open_circuits(conditions) if len(found.points) == 1]
    same = np.flatnonzero(lit & (abs(voltage - voltage[point]) < _SAME_VOLTAGE_V))
    chosen, where = np.flatnonzero(lit), "all lit points"
    if np.unique(conditions.suns[same]).size > 1 and point not in opened:
        chosen, where = same, f"{voltage[point]:.3g} V"
    elif len(opened) > 1:
        chosen, where = np.array(opened), "open circuit"
    return chosen[np.argsort(conditions.suns[chosen], kind="stable")], where


def current_voltage(inspector: Inspector, selection: Selection) -> list[Chart]:
    conditions = inspector.conditions
    points, light = _sweep(conditions, selection.point)
    current = conditions.current[points]
    series = [Series("J(Vext)", conditions.cell_voltage[points], current, "dashed", _GREY)]
    series += [
        Series(
            f"J(Vint), {region.name}", inspector.curve(region, "vint", points), current, colour=region.colour
        )
        for region in selection.regions
    ]
    label = "Current (A)" if conditions.current_unit == "A" else "Current density (mA/cm²)"
    caption = "J is the terminal current. A region's Vint is that of its mean signal."
    return [
        Chart(f"Current against voltage, {light}", "Voltage per cell (V)", label, series, caption=caption)
    ]


def _curves(
    name: str, inspector: Inspector, selection: Selection, points: np.ndarray, x: np.ndarray
) -> Chart:
    array = inspector.maps[name]
    series = [
        Series(region.name, x[points], inspector.curve(region, name, points), colour=region.colour)
        for region in selection.regions
    ]
    values = np.concatenate([one.y for one in series])
    values = values[np.isfinite(values)]
    log = bool(values.size and values.min() > 0 and values.max() > _LOG_AXIS_RATIO * values.min())
    caption = f"Each value: {inspector.method(name)}."
    return Chart(array.long_name, "", quantity(name, array.units), series, log_y=log, caption=caption)


def against_voltage(name: str, inspector: Inspector, selection: Selection) -> list[Chart]:
    points, light = _sweep(inspector.conditions, selection.point)
    chart = _curves(name, inspector, selection, points, inspector.conditions.cell_voltage)
    return [replace(chart, title=f"{chart.title}, {light}", x_label="Terminal voltage Vext (V)")]


def against_light(name: str, inspector: Inspector, selection: Selection) -> list[Chart]:
    points, where = _light_series(inspector.conditions, selection.point)
    chart = _curves(name, inspector, selection, points, inspector.conditions.suns)
    return [replace(chart, title=f"{chart.title}, {where}", x_label="Illumination (suns)", log_x=True)]


def along_series(name: str, inspector: Inspector, selection: Selection) -> list[Chart]:
    """Plot a map's averages against time or temperature, at the bias and light of the point that is shown."""
    axis = inspector.maps[inspector.maps.attrs["series"]]
    found = tracks(Conditions.of(inspector.conditions))
    points = np.array(next(track.points for track in found if selection.point in track.points))
    chart = _curves(name, inspector, selection, points[np.argsort(axis.values[points])], axis.values)
    return [replace(chart, x_label=quantity(axis.long_name, axis.units))]


def _where(inspector: Inspector, selection: Selection) -> str:
    array = inspector.maps[selection.map]
    return point_label(inspector.maps, selection.point) if array.ndim == 3 else array.long_name


def histogram(inspector: Inspector, selection: Selection) -> list[Chart]:
    array = inspector.maps[selection.map]
    regions = [region for region in selection.regions if region.kind != "pixel"] or [WHOLE_SAMPLE]
    found = {region: inspector.values(region, selection.map, selection.point) for region in regions}
    found = {region: values[np.isfinite(values)] for region, values in found.items()}
    limits = [ends for values in found.values() if (ends := colour_limits(values))]
    series, log = [], False
    if limits:
        low, high = np.min(limits), np.max(limits)
        log = array.attrs.get("scale") == "log" and 0 < 10 * low < high
        bins = int(np.clip(max(values.size for values in found.values()) ** 0.5, 5, 60))
        edges = (np.geomspace if log else np.linspace)(low, high, bins + 1)
        for region, values in found.items():
            shares = 100 * np.histogram(values, edges)[0] / max(values.size, 1)
            series.append(Series(region.name, edges.repeat(2)[1:-1], shares.repeat(2), "line", region.colour))
    caption = "The lowest and highest 0.5 % of the pixels may lie beyond the axis."
    label = quantity(selection.map, array.units)
    return [
        Chart(_where(inspector, selection), label, "Pixels (%)", series, log_x=bool(log), caption=caption)
    ]


def profile(inspector: Inspector, selection: Selection) -> list[Chart]:
    size = inspector.maps.attrs.get("pixel_size_um")
    image, series = inspector.values(WHOLE_SAMPLE, selection.map, selection.point), []
    for line in selection.lines:
        distance, values = line.profile(image)
        series.append(Series(line.name, distance * (size / 1e3 if size else 1), values, "line", line.colour))
    axes = (
        f"Distance ({'mm' if size else 'pixels'})",
        quantity(selection.map, inspector.maps[selection.map].units),
    )
    caption = "" if series else "Draw a line on the map."
    return [Chart(_where(inspector, selection), *axes, series, caption=caption)]


def probed(results: Results, selection: Selection) -> list[Chart]:
    """Return the charts that the analyses draw from the frames themselves, with the newest region first."""
    shape = (results.maps.sizes["y"], results.maps.sizes["x"])
    masks = {region.name: region.mask(shape) for region in reversed(selection.regions)}
    return [
        replace(chart, title=f"{name}: {chart.title}")
        for name, mask in masks.items()
        if mask.any()
        for chart in results.probe(selection.point, mask)
    ]


def chart_table(chart: Chart) -> Table:
    """Return the numbers behind a chart, with a row for each point."""
    rows = [(one.label, x, y) for one in chart.series for x, y in zip(one.x, one.y, strict=True)]
    headers = ("series", chart.x_label or "x", chart.y_label or "y")
    return Table(chart.title, {header: [row[i] for row in rows] for i, header in enumerate(headers)})
