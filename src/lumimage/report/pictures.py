"""Charts and maps as Matplotlib figures."""

import threading
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy
from PIL import Image

from lumimage.model.findings import Chart
from lumimage.report.charts import draw_chart
from lumimage.report.map_panels import colour_scale, png_address
from lumimage.report.views import NO_VALUE, scale_bar


class _Spare(threading.local):
    """Axes to draw on again, since making their ticks takes half the time of a chart."""

    def __init__(self) -> None:
        self.axes: dict[tuple[bool, bool], Axes] = {}


_SPARE = _Spare()


def _blank_axes(kind: tuple[bool, bool] | None) -> Axes:
    if kind and (axes := _SPARE.axes.pop(kind, None)):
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
    """Its two scales, for a chart that leaves nothing but lines on its axes."""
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
    """As the address of a PNG, for a self-contained page, which draws the legend itself."""
    axes = _blank_axes(kind := _kind(chart))
    draw_chart(axes, chart, legend=False)
    canvas = cast(FigureCanvasAgg, axes.figure.canvas)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    if kind:
        _SPARE.axes[kind] = axes
    return png_address(picture)


def draw_map(
    figure: Figure, image: np.ndarray, attributes: Mapping[str, Any], width_um: float | None, width_px: int
) -> None:
    """Fill a figure with one image, its colour bar and its scale bar."""
    total_width, total_height = figure.get_size_inches()
    bottom, height, width = 0.3 / total_height, 1 - 0.5 / total_height, 1 - 1.05 / total_width
    axes = figure.add_axes((0, bottom, width, height), anchor="E")
    axes.set_axis_off()
    colours = colormaps[attributes.get("colormap", "viridis")].with_extremes(bad=NO_VALUE)
    norm = colour_scale(image, attributes.get("scale", "linear"))
    shown = axes.imshow(image, cmap=colours, norm=norm, interpolation="nearest")
    bar = figure.colorbar(
        shown, cax=figure.add_axes((width + 0.08 / total_width, bottom, 0.14 / total_width, height))
    )
    units = attributes["units"]
    bar.set_label(attributes["name"] + ("" if units in ("", "1") else f" ({units})"), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if not isinstance(norm, LogNorm):
        bar.ax.ticklabel_format(useOffset=False, scilimits=(-3, 4))
        bar.ax.yaxis.get_offset_text().set(fontsize=8, ha="left")
    share, length = scale_bar(width_px, width_um and width_um / width_px)
    place = offset_copy(axes.transAxes, figure, y=-9, units="points")
    axes.plot(
        [0, share], [0, 0], color="black", linewidth=3, transform=place, clip_on=False, solid_capstyle="butt"
    )
    axes.text(share + 0.02, 0, length, transform=place, va="center", fontsize=9)
