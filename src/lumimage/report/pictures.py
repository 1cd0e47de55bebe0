"""Charts and maps as Matplotlib figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.transforms import offset_copy
from PIL import Image

from lumimage.model.findings import Chart
from lumimage.report.charts import draw_chart
from lumimage.report.map_panels import colour_scale, png_address
from lumimage.report.views import NO_VALUE, scale_bar


def chart_picture(chart: Chart) -> str:
    """As the address of a PNG, for a self-contained page."""
    figure = Figure(figsize=(4.8, 3.4), dpi=130)
    draw_chart(figure.add_axes((0.165, 0.15, 0.81, 0.795)), chart)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return png_address(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))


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
