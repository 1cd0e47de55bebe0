"""The content of a figure's panels, gathered from the results."""

import difflib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np

from lumimage.comparison.sources import planes
from lumimage.errors import InputError
from lumimage.figures.points import are_alike, asked_points, likely_points
from lumimage.figures.scales import ColourScale, colour_scale
from lumimage.figures.spec import FigureSpec
from lumimage.model.findings import Chart
from lumimage.model.flags import Flag
from lumimage.model.map_names import family_of
from lumimage.model.quantities import SIDES
from lumimage.report.curve_charts import curve_chart
from lumimage.report.essentials import main_maps
from lumimage.report.views import point_label
from lumimage.results import Results

MOST_PANELS = 52
_TRIES = 12


@dataclass(frozen=True, eq=False)
class MapPanel:
    name: str
    sample: str
    results: Results
    point: int | None
    image: np.ndarray
    """The image is cropped to the sample."""
    title: str
    scale: ColourScale = field(default_factory=ColourScale)
    unmatched: bool = False
    """Whether the samples are shown under different conditions, though nobody asked for that."""

    @property
    def conditions(self) -> str:
        return "" if self.point is None else point_label(self.results.maps, self.point)


@dataclass(frozen=True, eq=False)
class CurvePanel:
    name: str
    chart: Chart


Panel = MapPanel | CurvePanel


def offered_maps(results: Results) -> list[str]:
    """Name the maps that can be drawn, the main ones first."""
    maps = results.maps
    names = dict.fromkeys([*main_maps(maps), *map(str, maps.data_vars)])
    return [name for name in names if maps[name].dtype.kind == "f" and maps.sizes["y"] * maps.sizes["x"] > 1]


def offered_curves(results: Results) -> list[str]:
    """The columns of ``curves.csv``, and then the titles of the charts."""
    findings = results.findings()
    columns = [name for name, values in findings.curves.items() if np.isfinite(values).sum() > 1]
    return [*columns, *(chart.title for chart in findings.charts if chart.series)]


def _refusal(sample: str, kind: str, name: str, offered: list[str], why: str = "") -> InputError:
    nearest = difflib.get_close_matches(name, offered, n=1)
    hint = why or (f"Did you mean {nearest[0]}?" if nearest else "")
    return InputError(
        f"{sample} has no {kind} {name!r}. {hint} It has: {'; '.join(offered) or 'none'}.".replace("  ", " ")
    )


def _cropped(results: Results, name: str, point: int | None) -> np.ndarray:
    """Crop a map to the sample's outline, so that all maps of one sample are cropped alike."""
    image, flags = planes(results, point or 0, name, "flags")
    inside = np.isfinite(image)
    if name != "straightened":
        inside |= flags & Flag.OUTSIDE.value == 0
    if not inside.any():
        return image
    rows, columns = (np.flatnonzero(inside.any(axis=axis)) for axis in (1, 0))
    return image[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].copy()


def _default_points(samples: Sequence[Results], names: Sequence[str]) -> list[int]:
    """Choose the most telling point of each sample at which all maps, or else most, have values."""
    names = [name for name in names if samples[0].maps[name].ndim == 3]
    resistance = any(samples[0].maps[name].units.startswith("Ω") for name in names)
    best, most = [0] * len(samples), -1
    for points in islice(likely_points(samples, not resistance), _TRIES if names else 0):
        images = (
            image for one, point in zip(samples, points, strict=True) for image in planes(one, point, *names)
        )
        if (count := sum(bool(np.isfinite(image).any()) for image in images)) > most:
            best, most = points, count
        if count == len(samples) * len(names):
            break
    return best


def _differing(labels: Sequence[str]) -> list[str]:
    """Shorten each list of conditions to the first part that tells it from the others."""
    parts = [label.split(", ") for label in labels]
    return [
        next((part for part in own if not all(part in other for other in parts)), own[0]) for own in parts
    ]


def _panels_of_map(
    name: str, samples: Sequence[Results], labels: Sequence[str], chosen: list[list[int]]
) -> Iterator[MapPanel]:
    side = name.rpartition("_")[2] if samples[0].is_comparison else ""
    for number, (results, label) in enumerate(zip(samples, labels, strict=True)):
        points: list[int | None] = [one[number] for one in chosen] if results.maps[name].ndim == 3 else [None]
        wheres = _differing([point_label(results.maps, point or 0) for point in points])
        for point, where in zip(points, wheres, strict=True):
            parts = [label] * (len(samples) > 1) + [side.capitalize()] * (side in SIDES)
            title = ", ".join(parts + [where] * (len(points) > 1))
            yield MapPanel(name, label, results, point, _cropped(results, name, point), title)


def _map_panels(
    samples: Sequence[Results], labels: Sequence[str], names: list[str], spec: FigureSpec
) -> list[MapPanel]:
    for results, label in zip(samples, labels, strict=True):
        for name in names:
            if name not in offered_maps(results):
                raise _refusal(label, "map", name, offered_maps(results), results.skipped.get(name, ""))
    if (count := len(names) * len(samples) * max(len(spec.points), 1)) > MOST_PANELS:
        raise InputError(
            f"That makes {count} panels. Choose fewer maps, samples or points: at most {MOST_PANELS}."
        )
    chosen = [asked_points(samples, labels, one) for one in spec.points] or [_default_points(samples, names)]
    panels = [panel for name in names for panel in _panels_of_map(name, samples, labels, chosen)]
    scales = {}
    for key in dict.fromkeys(map(family_of, names)):
        own = [panel for panel in panels if family_of(panel.name) == key]
        if not any(np.isfinite(panel.image).any() for panel in own):
            where = f" at {own[0].conditions}. Choose another point with --point" * (own[0].point is not None)
            raise InputError(f"{own[0].name} has no value in any pixel{where}.")
        limits = next(
            (spec.limits[one] for one in (own[0].name, own[-1].name, key) if one in spec.limits), None
        )
        scales[key] = colour_scale(own[0].results.maps[own[0].name], [panel.image for panel in own], limits)
    unmatched = not spec.points and not are_alike(samples, chosen[0])
    return [
        replace(one, scale=scales[family_of(one.name)], unmatched=unmatched and one.point is not None)
        for one in panels
    ]


def _chart(samples: Sequence[Results], labels: Sequence[str], name: str) -> Chart:
    findings = [one.findings() for one in samples]
    if name in findings[0].curves:
        each = zip(labels, samples, findings, strict=True)
        return curve_chart([(label, one.maps, own.curves) for label, one, own in each], name)
    charts = [next(chart for chart in own.charts if chart.title == name and chart.series) for own in findings]
    if len(charts) == 1:
        return charts[0]
    if len({(chart.x_label, chart.y_label) for chart in charts}) > 1:
        raise InputError(
            f"The charts {name!r} have different axes in these results. Draw them one at a time."
        )
    series = [
        replace(one, label="" if n else label, colour=number)
        for number, (label, chart) in enumerate(zip(labels, charts, strict=True))
        for n, one in enumerate(chart.series)
    ]
    return replace(charts[0], series=series, y_range=None)


def _curve_panel(
    samples: Sequence[Results], labels: Sequence[str], name: str, spec: FigureSpec
) -> CurvePanel:
    for results, label in zip(samples, labels, strict=True):
        if name not in offered_curves(results):
            raise _refusal(label, "curve", name, offered_curves(results))
    chart = _chart(samples, labels, name)
    return CurvePanel(name, replace(chart, y_range=spec.limits.get(name, chart.y_range)))


def gathered(samples: Sequence[Results], labels: Sequence[str], spec: FigureSpec) -> list[Panel]:
    """The maps in the order in which they were named, and then the curves. A curve may be named as a map."""
    first, named = samples[0], list(dict.fromkeys(spec.maps))
    also_curves = [name for name in named if name not in first.maps and name in first.findings().curves]
    maps, curves = [name for name in named if name not in also_curves], [*also_curves, *spec.curves]
    if not maps and not curves:
        raise InputError(
            f"Name the maps to draw with --maps. {labels[0]} has: {', '.join(offered_maps(first))}."
        )
    if unused := set(spec.limits) - {*maps, *map(family_of, maps), *curves}:
        raise InputError(
            f"There are limits for {unused.pop()!r}, which is not drawn. Name one of {', '.join(maps + curves)}."
        )
    return [
        *_map_panels(samples, labels, maps, spec),
        *(_curve_panel(samples, labels, one, spec) for one in curves),
    ]
