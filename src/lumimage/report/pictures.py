"""The report's pictures, as PNG data for one self-contained page."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy
from PIL import Image

from lumimage.findings import Chart
from lumimage.report.charts import draw_chart
from lumimage.report.views import colour_limits

_DPI = 130
_PANEL_INCHES = (3.45, 2.9)
_LONGEST_SIDE = 512
NO_VALUE = "#c9d1d9"


def reduced(image: np.ndarray) -> np.ndarray:
    """Every n-th pixel, so that each one shown is a real value."""
    step = -(-max(image.shape) // _LONGEST_SIDE)
    return image[::step, ::step].copy()


def _png(figure: Figure) -> str:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    data = io.BytesIO()
    Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(data, "png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()


def chart_picture(chart: Chart) -> str:
    figure = Figure(figsize=(5.2, 3.6), dpi=_DPI)
    draw_chart(figure.add_axes((0.15, 0.145, 0.825, 0.8)), chart)
    return _png(figure)


def map_picture(
    image: np.ndarray, attributes: Mapping[str, Any], width_um: float | None, width_px: int
) -> str:
    """One image with its colour bar and scale bar. The widths are those of the picture before reducing."""
    figure = Figure(figsize=(_PANEL_INCHES[0] + 1.05, _height(image) + 0.5), dpi=_DPI)
    draw_map(figure, image, attributes, width_um, width_px)
    return _png(figure)


def _height(image: np.ndarray) -> float:
    return float(np.clip(_PANEL_INCHES[0] * image.shape[0] / image.shape[1], 1.6, _PANEL_INCHES[1]))


def draw_map(
    figure: Figure, image: np.ndarray, attributes: Mapping[str, Any], width_um: float | None, width_px: int
) -> None:
    log = attributes.get("scale") == "log"
    low, high = colour_limits(image, log) or (1, 2)
    total_width, total_height = figure.get_size_inches()
    bottom, height, width = 0.3 / total_height, 1 - 0.5 / total_height, 1 - 1.05 / total_width
    axes = figure.add_axes((0, bottom, width, height), anchor="E")
    axes.set_axis_off()
    colours = colormaps[attributes.get("colormap", "viridis")].with_extremes(bad=NO_VALUE)
    norm = LogNorm(low, high) if log and high > 10 * low else Normalize(low, high)
    shown = axes.imshow(image, cmap=colours, norm=norm, interpolation="nearest")
    bar = figure.colorbar(
        shown, cax=figure.add_axes((width + 0.08 / total_width, bottom, 0.14 / total_width, height))
    )
    units = attributes["units"]
    bar.set_label(attributes["name"] + ("" if units in ("", "1") else f" ({units})"), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if not isinstance(norm, LogNorm):
        bar.locator = MaxNLocator(5)
        bar.ax.ticklabel_format(useOffset=False, scilimits=(-3, 4))
        bar.ax.yaxis.get_offset_text().set(fontsize=8, ha="left")
    _draw_scale_bar(figure, axes, width_um, width_px)


def _draw_scale_bar(figure: Figure, axes: Axes, width_um: float | None, width_px: int) -> None:
    width = width_um or width_px
    decade = 10 ** np.floor(np.log10(max(width / 3, 0 if width_um else 1)))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= width / 3)
    units: Sequence[tuple[float, str]] = ((1e4, "cm"), (1e3, "mm"), (1, "µm")) if width_um else ((1, "px"),)
    size, unit = next(((size, unit) for size, unit in units if length >= size), units[-1])
    share = length / width
    place = offset_copy(axes.transAxes, figure, y=-9, units="points")
    axes.plot(
        [0, share], [0, 0], color="black", linewidth=3, transform=place, clip_on=False, solid_capstyle="butt"
    )
    axes.text(share + 0.02, 0, f"{length / size:g} {unit}", transform=place, va="center", fontsize=9)
