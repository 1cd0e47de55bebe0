"""Where each panel goes, in millimetres from the top left, so that text keeps its size at any width."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby, pairwise

from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path

from lumimage.errors import InputError
from lumimage.figures.panels import CurvePanel, MapPanel, Panel
from lumimage.figures.spec import FigureSpec

MM_PER_POINT = 25.4 / 72
BAR_MM = 2.0
_GLUE = "\N{NO-BREAK SPACE}"
_GAP_MM, _EDGE_MM = 3.0, 0.6
_NARROWEST_MAP, _NARROWEST_CURVE, _BEST_WIDTH = 3.3, 5.4, 6.0
"""These widths are in mm for each point of the font's size."""
_TALLEST_MAP_MM, _PAGE_MM = 110.0, 230.0
_JOURNAL_FONTS = ("Arial", "Helvetica", "Liberation Sans")


@cache
def font_families() -> list[str]:
    """List the first journal font that is installed, then Matplotlib's own for the signs that it may lack."""
    installed = {font.name for font in fontManager.ttflist}
    return [*[name for name in _JOURNAL_FONTS if name in installed][:1], "DejaVu Sans"]


@dataclass(frozen=True)
class Lettering:
    """Measures and wraps text whose ``size`` is in points."""

    size: float

    @property
    def line(self) -> float:
        return 1.25 * self.size * MM_PER_POINT

    @property
    def letter_width(self) -> float:
        return 1.4 * self.line

    def width(self, text: str) -> float:
        font = FontProperties(family=font_families(), size=self.size)
        return 1.03 * MM_PER_POINT * text_to_path.get_text_width_height_descent(text, font, False)[0]

    def wrapped(self, text: str, room: float) -> list[str]:
        """Break a text into lines at spaces, or else after a hyphen, an underscore or a slash, or else anywhere."""
        # A unit in brackets stays on one line.
        lines, text = [], re.sub(r"\(.{1,16}\)$", lambda unit: unit[0].replace(" ", _GLUE), text)
        while text:
            end = len(text)
            while end > 1 and self.width(text[:end]) > room:
                end -= 1
            if end < len(text):
                end = (
                    text.rfind(" ", 0, end + 1) + 1
                    or max(text.rfind(one, 0, end) for one in "-_/") + 1
                    or end
                )
            lines.append(text[:end].rstrip(" ").replace(_GLUE, " "))
            text = text[end:].lstrip(" ")
        return lines

    def legend(self, labels: Sequence[str], room: float) -> tuple[list[str], int, float]:
        """The labels with their line breaks, the number of columns, and the height. One curve needs none."""
        if len(labels) < 2:
            return [], 1, 0.0
        key = 2.8 * self.size * MM_PER_POINT
        lines = [self.wrapped(label, room - key) for label in labels]
        columns = max(1, int(room / (max(self.width(line) for own in lines for line in own) + key)))
        height = max(
            sum(map(len, lines[start : start + math.ceil(len(lines) / columns)]))
            for start in range(len(lines))
        )
        return ["\n".join(own) for own in lines], columns, height * self.line + 1


@dataclass(frozen=True)
class Box:
    left: float
    top: float
    width: float
    height: float


@dataclass(frozen=True, eq=False)
class Place:
    panel: Panel
    heading: Box
    title: list[str]
    body: Box
    """The image, or the chart with its axis labels."""


@dataclass(frozen=True, eq=False)
class Bar:
    """A colour bar beneath the panels of one row that share it."""

    panel: MapPanel
    box: Box
    label: list[str]


@dataclass(frozen=True)
class PageLayout:
    places: list[Place]
    bars: list[Bar]
    height: float


def _cell_width(spec: FigureSpec, columns: int) -> float:
    return (spec.width_mm - 2 * _EDGE_MM + _GAP_MM) / columns - _GAP_MM


def _aspect(panel: MapPanel) -> float:
    return panel.image.shape[0] / panel.image.shape[1]


def _rows(panels: Sequence[Panel], spec: FigureSpec, columns: int) -> list[tuple[Sequence[Panel], int]]:
    """Each row's panels, and its number of columns. Curves get rows of their own unless they fill the maps' grid."""
    groups = [(list(panels), columns)]
    if _cell_width(spec, columns) < _NARROWEST_CURVE * spec.font_pt or (
        len(panels) % columns and not spec.columns
    ):
        maps, curves = ([one for one in panels if isinstance(one, kind)] for kind in (MapPanel, CurvePanel))
        fitting = max(1, int((spec.width_mm + _GAP_MM) / (_NARROWEST_CURVE * spec.font_pt + _GAP_MM)))
        groups = [(list(maps), columns), (list(curves), _evenly(len(curves), fitting))]
    return [
        (some[start : start + count], count) for some, count in groups for start in range(0, len(some), count)
    ]


def _evenly(count: int, most: int) -> int:
    return math.ceil(count / math.ceil(count / most)) if count else 1


def _images(row: Sequence[Panel], width: float) -> dict[MapPanel, tuple[float, float]]:
    tallest = min(_TALLEST_MAP_MM, 1.6 * width)
    sizes = {one: min(width, tallest / _aspect(one)) for one in row if isinstance(one, MapPanel)}
    # A line scan is stretched to a strip that can be seen.
    return {one: (max(size, 3), max(size * _aspect(one), 3)) for one, size in sizes.items()}


def _laid_out(panels: Sequence[Panel], spec: FigureSpec, columns: int) -> PageLayout:
    text, top, places, bars = Lettering(spec.font_pt), _EDGE_MM, [], []
    rows = _rows(panels, spec, columns)
    for number, (row, count) in enumerate(rows):
        width = _cell_width(spec, count)
        lefts = [_EDGE_MM + n * (width + _GAP_MM) for n in range(len(row))]
        titles = [
            text.wrapped(one.title, width - text.letter_width) if isinstance(one, MapPanel) else []
            for one in row
        ]
        heading = text.line * (max(1, *map(len, titles)) + 0.35) * (len(panels) > 1 or any(titles))
        images = _images(row, width)
        bottom = bar_top = (
            top + heading + max((size[1] + 1.45 * text.line for size in images.values()), default=0)
        )
        following = rows[number + 1][0] if number + 1 < len(rows) else []
        # Whole rows on one scale share the bar beneath the last of them.
        shared = following and len({getattr(one, "scale", one) for one in (*row, *following)}) == 1
        for scale, run in groupby(zip(row, lefts, strict=True), lambda pair: getattr(pair[0], "scale", None)):
            members = list(run)
            if scale and not shared and isinstance(first := members[0][0], MapPanel):
                span = members[-1][1] + width - members[0][1]
                length = min(span, max(images[first][0] + span - width, 8 * spec.font_pt))
                label = text.wrapped(scale.label, length)
                bars.append(
                    Bar(first, Box(members[0][1] + (span - length) / 2, bar_top, length, BAR_MM), label)
                )
                bottom = max(bottom, bar_top + BAR_MM + (1.6 + len(label)) * text.line)
        for chart in (one.chart for one in row if isinstance(one, CurvePanel)):
            legend = text.legend([one.label for one in chart.series if one.label], width)[2]
            bottom = max(bottom, top + heading + legend + min(0.95 * width, 9 * spec.font_pt))
        for panel, left, title in zip(row, lefts, titles, strict=True):
            size = images[panel] if isinstance(panel, MapPanel) else (width, bottom - top - heading)
            body = Box(left + (width - size[0]) / 2, top + heading, *size)
            start = body.left if not title or size[0] > 0.9 * width else left
            places.append(Place(panel, Box(start, top, width, heading), title, body))
        top = bottom + _GAP_MM / 2
    return PageLayout(places, bars, top - _GAP_MM / 2 + _EDGE_MM)


def _cost(panels: Sequence[Panel], spec: FigureSpec, columns: int) -> float:
    """Score a layout by its empty cells, rows that mix parts of maps, odd panel sizes and page overrun."""
    rows = _rows(panels, spec, columns)
    empty = sum(1 - len(row) / count for row, count in rows)
    names = [[one.name for one in row if isinstance(one, MapPanel)] for row, _ in rows]
    torn = sum(
        bool(upper and lower) and upper[-1] == lower[0] and len({*upper, *lower}) > 1
        for upper, lower in pairwise(names)
    )
    size = abs(math.log(_cell_width(spec, columns) / (_BEST_WIDTH * spec.font_pt)))
    return 2 * empty + torn + size + 10 * max(0, _laid_out(panels, spec, columns).height / _PAGE_MM - 1)


def layout(panels: Sequence[Panel], spec: FigureSpec) -> PageLayout:
    most = max(1, int((spec.width_mm - 2 * _EDGE_MM + _GAP_MM) / (_NARROWEST_MAP * spec.font_pt + _GAP_MM)))
    if spec.columns and _cell_width(spec, spec.columns) < 0.75 * _NARROWEST_MAP * spec.font_pt:
        raise InputError(
            f"{spec.columns} columns leave no room for text of {spec.font_pt:g} pt in a width of {spec.width_mm:g} mm. "
            f"Give at most {most} columns, a larger --width or a smaller --font-size."
        )
    choices = [spec.columns] if spec.columns else range(1, min(most, len(panels)) + 1)
    return _laid_out(panels, spec, min(choices, key=lambda columns: _cost(panels, spec, columns)))
