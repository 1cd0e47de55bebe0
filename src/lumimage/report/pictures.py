"""The charts of the report, as pictures."""

import threading
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter
from PIL import Image

from lumimage.model.findings import Chart
from lumimage.report.charts import draw_chart
from lumimage.report.map_panels import png_address


class _ReusableAxes(threading.local):
    """Axes to draw on again, since making their ticks takes half the time of a chart."""

    def __init__(self) -> None:
        self.axes: dict[tuple[bool, bool], Axes] = {}


_REUSABLE = _ReusableAxes()
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class _PlainText(LogFormatter):
    """Labels a logarithmic axis without typesetting, which would take as long as four charts."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        if not super().__call__(x, pos):
            return ""
        if 1e-3 <= x < 1e4:
            return f"{x:g}"
        digits, power = f"{x:e}".split("e")
        return f"{float(digits):g}×10".removeprefix("1×") + str(int(power)).translate(_RAISED)


def _blank_axes(kind: tuple[bool, bool] | None) -> Axes:
    if kind and (axes := _REUSABLE.axes.pop(kind, None)):
        for line in list(axes.lines):
            line.remove()
        axes.relim()
        axes.autoscale()
        return axes
    axes = Figure(figsize=(4.8, 3.4), dpi=130).add_axes((0.165, 0.15, 0.81, 0.795))
    # Labels and the empty title at fixed places spare Matplotlib measuring every tick three times.
    axes.xaxis.set_label_coords(0.5, -0.11)
    axes.yaxis.set_label_coords(-0.15, 0.5)
    axes.set_title("", y=1)
    FigureCanvasAgg(axes.figure)  # type: ignore[arg-type]
    return axes


def _kind(chart: Chart) -> tuple[bool, bool] | None:
    """Say whether x and y are logarithmic, or return None if the chart's axes cannot be reused."""
    x, y = ([np.asarray(getattr(series, name)) for series in chart.series] for name in "xy")
    if any(series.style == "bars" for series in chart.series) or any(
        one.dtype.kind not in "fiu" for one in x + y
    ):
        return None
    drawable = (
        np.isfinite(a + b) & ((a > 0) | (not chart.log_x)) & ((b > 0) | (not chart.log_y))
        for a, b in zip(x, y, strict=True)
    )
    return (chart.log_x, chart.log_y) if any(points.any() for points in drawable) else None


def chart_picture(chart: Chart) -> str:
    """Draw a chart as the data URL of a PNG, without its legend, which the page draws itself."""
    axes = _blank_axes(kind := _kind(chart))
    draw_chart(axes, chart, legend=False)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "log":
            axis.set_major_formatter(_PlainText())
            axis.set_minor_formatter(_PlainText())
    canvas = cast(FigureCanvasAgg, axes.figure.canvas)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    if kind:
        _REUSABLE.axes[kind] = axes
    return png_address(picture)
