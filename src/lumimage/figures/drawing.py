"""Drawing the panels with Matplotlib, without pyplot."""

import string
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullFormatter
from matplotlib.transforms import Bbox

from lumimage.figures.layout import Bar, Box, Lettering, PageLayout, Place, font_families
from lumimage.figures.panels import CurvePanel, MapPanel
from lumimage.figures.scales import ColourScale
from lumimage.figures.spec import FigureSpec
from lumimage.model.findings import Chart
from lumimage.physics.images import bin_mean
from lumimage.report.charts import draw_chart
from lumimage.report.views import NO_VALUE, scale_bar

_MM_PER_INCH = 25.4
_LINE_PT = 0.5


def style(spec: FigureSpec) -> Any:
    """Text stays text in PDF and SVG, and the user's own Matplotlib settings have no say.

    Without hinting, a text is as wide at any resolution.
    """
    from matplotlib.style import context

    sizes = dict.fromkeys(("font.size", "axes.labelsize", "xtick.labelsize", "ytick.labelsize"), spec.font_pt)
    lines = dict.fromkeys(
        ("axes.linewidth", "xtick.major.width", "ytick.major.width", "grid.linewidth"), _LINE_PT
    )
    ticks = {f"{axis}tick.major.{key}": 2 for axis in "xy" for key in ("size", "pad")}
    own = {
        "font.family": font_families(),
        "pdf.fonttype": 42,
        "svg.fonttype": "none",
        "svg.hashsalt": "lumimage",
        "text.hinting": "no_hinting",
    }
    return context(
        ["default", {**sizes, **lines, **ticks, **own, "axes.labelpad": 2, "axes.formatter.useoffset": False}]
    )


def letter(number: int) -> str:
    return string.ascii_lowercase[number % 26] * (number // 26 + 1)


class _Sheet:
    """A figure whose positions are in mm from the top left."""

    def __init__(self, spec: FigureSpec, height: float) -> None:
        self.spec, self.size, self.text = spec, np.array([spec.width_mm, height]), Lettering(spec.font_pt)
        self.figure = Figure(figsize=tuple(self.size / _MM_PER_INCH), dpi=200)
        self.canvas = FigureCanvasAgg(self.figure)

    def shares(self, box: Box) -> tuple[float, float, float, float]:
        width, height = self.size
        return box.left / width, 1 - (box.top + box.height) / height, box.width / width, box.height / height

    def write(self, left: float, top: float, lines: Sequence[str], **options: Any) -> None:
        for number, line in enumerate(lines):
            x, y, _, _ = self.shares(Box(left, top + (number + 0.8) * self.text.line, 0, 0))
            self.figure.text(x, y, line, va="baseline", parse_math=False, **options)


def _colours(scale: ColourScale) -> Any:
    return mpl.colormaps[scale.colormap].with_extremes(bad=NO_VALUE)


def _draw_map(sheet: _Sheet, panel: MapPanel, box: Box) -> None:
    axes = sheet.figure.add_axes(sheet.shares(box))
    axes.set_axis_off()
    factor = int(min(panel.image.shape[1] / (box.width / _MM_PER_INCH * sheet.spec.dpi), *panel.image.shape))
    image = bin_mean(panel.image, factor) if factor > 1 else panel.image
    # On a logarithmic scale, a value of 0 or less is low, and not missing.
    image = np.maximum(image.astype(float), panel.scale.low / 2) if panel.scale.log else image.astype(float)
    axes.imshow(image, _colours(panel.scale), panel.scale.norm, aspect="auto", interpolation="none")
    share, length = scale_bar(panel.image.shape[1], panel.results.maps.attrs.get("pixel_size_um"))
    top = box.top + box.height + 0.15 * sheet.text.line
    x, y, width, height = sheet.shares(Box(box.left, top + 0.4 * sheet.text.line, share * box.width, 0.6))
    sheet.figure.add_artist(Rectangle((x, y), width, height, color="black", linewidth=0))
    sheet.write(box.left + share * box.width + 1, top, [length])


def _draw_bar(sheet: _Sheet, bar: Bar) -> None:
    scale, box = bar.panel.scale, bar.box
    extend = (("neither", "max"), ("min", "both"))[scale.beyond[0]][scale.beyond[1]]
    # The numbers at its ends stick out by half their width.
    widths = (sheet.text.width(text) for _, text in scale.ticks(box.width, sheet.text.width))
    inset = max(0.0, max(widths, default=0) / 2 - 0.3)
    tips = np.array(scale.beyond) * min(inset, 1.5)
    length = box.width - 2 * inset
    drawn = sheet.figure.colorbar(
        ScalarMappable(scale.norm, _colours(scale)),
        cax=sheet.figure.add_axes(
            sheet.shares(Box(box.left + inset - tips[0], box.top, length + tips.sum(), box.height))
        ),
        orientation="horizontal",
        extend=extend,
        extendfrac=min(inset, 1.5) / length,
    )
    ticks = scale.ticks(length, sheet.text.width)
    drawn.set_ticks([value for value, _ in ticks], labels=[text for _, text in ticks])
    drawn.minorticks_off()
    sheet.write(
        box.left + box.width / 2, box.top + box.height + 1.5 * sheet.text.line, bar.label, ha="center"
    )


def _legend(sheet: _Sheet, axes: Axes, box: Box) -> float:
    """Draw the legend above the chart, where it hides no data, and return its height in mm."""
    handles, labels = axes.get_legend_handles_labels()
    if own := axes.get_legend():
        own.remove()
    labels, columns, _ = sheet.text.legend(labels, box.width)
    if not labels:
        return 0.0
    left, bottom, width, height = sheet.shares(box)
    legend = sheet.figure.legend(
        handles,
        labels,
        loc="upper right",
        bbox_to_anchor=(left + width, bottom + height),
        ncols=columns,
        frameon=False,
        **dict.fromkeys(("borderpad", "borderaxespad"), 0),
        **{"labelspacing": 0.15, "handlelength": 1.4, "handletextpad": 0.4, "columnspacing": 0.8},
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return legend.get_window_extent().height / sheet.figure.dpi * _MM_PER_INCH + 1


def _draw_curve(sheet: _Sheet, chart: Chart, box: Box) -> None:
    axes = sheet.figure.add_axes(sheet.shares(box))
    draw_chart(axes, chart)
    axes.grid(False)
    axes.tick_params(labelsize=sheet.spec.font_pt, labelfontfamily=font_families(), which="both")
    for line in axes.lines:
        line.set(linewidth=0.8, markersize=2.2)
    for text in axes.texts:
        text.set_fontsize(sheet.spec.font_pt)
        axes.margins(y=0.2)
    legend = _legend(sheet, axes, box)
    room = np.array(sheet.shares(Box(box.left, box.top + legend, box.width, box.height - legend)))
    inner = room.copy()
    # Labels take what room they need, which depends on the ticks, and those on the room that is left.
    for round_ in range(5):
        if round_ in (1, 2):
            _fit_labels(sheet, axes, chart, inner[2:] * sheet.size)
        outer = Bbox.union(
            [axes.bbox, *filter(None, [axes.xaxis.get_tightbbox(), axes.yaxis.get_tightbbox()])]
        )
        outer = outer.transformed(sheet.figure.transFigure.inverted())
        lower = inner[:2] + room[:2] - outer.p0
        upper = inner[:2] + inner[2:] + room[:2] + room[2:] - outer.p1
        inner = np.concatenate([lower, np.maximum(upper - lower, 0.2 * room[2:])])
        axes.set_position(tuple(inner))


def _fit_labels(sheet: _Sheet, axes: Axes, chart: Chart, lengths: np.ndarray) -> None:
    """Wrap the labels, and set as many ticks as fit along axes of those lengths in mm."""
    for axis, label, length in zip(
        (axes.xaxis, axes.yaxis), (chart.x_label, chart.y_label), lengths, strict=True
    ):
        axis.set_label_text("\n".join(sheet.text.wrapped(label, length)), parse_math=False)
        texts = [one.get_text() for one in axis.get_ticklabels()]
        widest = max(map(sheet.text.width, texts), default=0) + sheet.text.line / 2
        if axis.get_scale() == "log":
            axis.set_major_locator(LogLocator(numticks=max(2, int(length / (3 * sheet.text.line)))))
            low, high = axis.get_view_interval()
            if high > 20 * low:
                axis.set_minor_formatter(NullFormatter())
        elif not isinstance(axis.get_major_locator(), FixedLocator):
            fitting = length / (1.3 * widest if axis is axes.xaxis else 1.8 * sheet.text.line)
            axis.set_major_locator(MaxNLocator(int(np.clip(fitting, 2, 6)), steps=[1, 2, 5, 10]))
        elif widest > length / max(len(texts), 1):
            axis.set_tick_params(labelrotation=90)


def _draw_heading(sheet: _Sheet, place: Place, text: str) -> None:
    box = place.heading
    sheet.write(box.left, box.top, [text] * bool(text), weight="bold", size=sheet.spec.font_pt + 1)
    sheet.write(box.left + sheet.text.letter_width * bool(text), box.top, place.title)


def drawn(layout: PageLayout, spec: FigureSpec) -> Figure:
    with style(spec):
        sheet = _Sheet(spec, layout.height)
        for number, place in enumerate(layout.places):
            _draw_heading(sheet, place, letter(number) if len(layout.places) > 1 else "")
            if isinstance(place.panel, CurvePanel):
                _draw_curve(sheet, place.panel.chart, place.body)
            else:
                _draw_map(sheet, place.panel, place.body)
        for bar in layout.bars:
            _draw_bar(sheet, bar)
    return sheet.figure
