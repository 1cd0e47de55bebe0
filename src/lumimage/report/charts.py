"""Drawing a ``Chart`` with Matplotlib."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lumimage.model.findings import Chart, Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers tell apart; then grey, for guide lines.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#888888")
_STYLES = {"line": "-", "dashed": "--", "points": "o", "rings": "o", "line+points": "o-"}


def _colours(chart: Chart) -> list[str]:
    numbers = (number if one.colour is None else one.colour for number, one in enumerate(chart.series))
    return [COLOURS[number % len(COLOURS)] for number in numbers]


def legend_entries(chart: Chart) -> list[tuple[Series, str]]:
    """The series that a legend names, each with its colour."""
    named = [
        pair for pair in zip(chart.series, _colours(chart), strict=True) if pair[0].label[:1] not in ("", "_")
    ]
    return named if len(chart.series) > 1 else []


def draw_chart(axes: "Axes", chart: Chart, legend: bool = True) -> None:
    """Draw a chart, except for its title and caption."""
    bars = [series for series in chart.series if series.style == "bars"]
    for series, colour in zip(chart.series, _colours(chart), strict=True):
        if series.style == "bars":
            _draw_bars(axes, series, colour, [id(one) for one in bars].index(id(series)), len(bars))
        else:
            size = 3.5 if len(series.x) < 50 else 2
            x, y = np.asarray(series.x), np.asarray(series.y, float)
            look: dict[str, Any] = (
                {"markersize": 6, "fillstyle": "none"} if series.style == "rings" else {"markersize": size}
            )
            axes.plot(x, y, _STYLES[series.style], color=colour, label=series.label, linewidth=1.3, **look)
    axes.set(xlabel=chart.x_label, ylabel=chart.y_label)
    for wanted, scale, limits in ((chart.log_x, axes.set_xscale, "x1"), (chart.log_y, axes.set_yscale, "y1")):
        if wanted and getattr(axes.dataLim, limits) > 0:
            scale("log")
    if chart.x_range:
        axes.set_xlim(chart.x_range)
    if chart.y_range:
        axes.set_ylim(chart.y_range)
    axes.grid(alpha=0.25, axis="y" if bars else "both")
    axes.set_axisbelow(True)
    if legend and (named := len(legend_entries(chart))):
        axes.legend(fontsize="small", ncols=1 + (named > 6), framealpha=0.7)


def _draw_bars(axes: "Axes", series: Series, colour: str, position: int, count: int) -> None:
    places, width = np.arange(len(series.x)), 0.8 / count
    heights = np.asarray(series.y, float)
    drawn = axes.bar(
        places + (position - (count - 1) / 2) * width, heights, width, color=colour, label=series.label
    )
    if places.size * count <= 12:
        axes.bar_label(drawn, fmt="%.4g", fontsize="small")
        axes.margins(y=0.1)
    step = max(1, places.size // 12)
    axes.set_xticks(places[::step], [str(name) for name in series.x][::step], fontsize="small")
