"""``report.html``: one self-contained page on a run."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lumimage.findings import Findings, Table
from lumimage.report.views import figure_text, point_label, telling_points

PlaneReader = Callable[[xr.DataArray, int | None], np.ndarray]

_MOST_ROWS = 200
_SHOWN_THRICE = ("vint", "rs", "collection", "qfls")


def render(template: str, **content: Any) -> str:
    """Fill a template of this package. All text is escaped."""
    import jinja2

    loader = jinja2.PackageLoader("lumimage.report", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template(template).render(**content)


def write_report(
    path: Path, maps: xr.Dataset, plane: PlaneReader, findings: Findings, origin: Mapping[str, Any]
) -> None:
    from lumimage.report.pictures import NO_VALUE, chart_picture

    figures = [(figure.label, figure_text(figure), figure.headline) for figure in findings.results.values()]
    settings = {
        f"{section}.{key}": value
        for section, table in origin["settings"].items()
        if isinstance(table, dict)
        for key, value in table.items()
        if value is not None
    }
    page = render(
        "report.html",
        name=maps.attrs["name"],
        sizes=maps.sizes,
        figures=figures,
        findings=findings,
        maps=list(_map_panels(maps, plane)),
        no_value=NO_VALUE,
        charts=[(chart, chart_picture(chart)) for chart in findings.charts if chart.series],
        tables=[_table(name, table) for name, table in findings.tables.items()],
        skipped=skipped_by_reason(findings.skipped),
        settings=settings,
        origin=origin,
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def skipped_by_reason(skipped: Mapping[str, str]) -> dict[str, list[str]]:
    """Each reason with its maps. An uncertainty or flag map goes unsaid where its own map is skipped."""
    grouped: dict[str, list[str]] = {}
    for name, reason in skipped.items():
        if not (name.endswith(("_sigma", "_flags")) and name.rpartition("_")[0] in skipped):
            grouped.setdefault(reason, []).append(name)
    return grouped


def _map_panels(maps: xr.Dataset, plane: PlaneReader) -> Iterator[dict[str, Any]]:
    from lumimage.report.pictures import map_picture, reduced

    size, width = maps.attrs.get("pixel_size_um"), maps.sizes["x"]
    for name, array in maps.data_vars.items():
        if array.dtype == np.uint8:
            continue
        images = _images_to_show(maps, array, lambda point, array=array: reduced(plane(array, point)))  # type: ignore[misc]
        for point, image in images:
            values = image[np.isfinite(image)]
            yield {
                "title": array.long_name,
                "where": "" if point is None else point_label(maps, point),
                "median": f"{np.median(values):.4g} {'' if array.units == '1' else array.units}",
                "uncertainty": str(name).endswith("_sigma"),
                # A lone spectrum has one pixel, and nothing to picture.
                "picture": image.size > 1
                and map_picture(image, {**array.attrs, "name": name}, size and size * width, width),
            }


def _images_to_show(
    maps: xr.Dataset, array: xr.DataArray, read: Callable[[int | None], np.ndarray]
) -> list[tuple[int | None, np.ndarray]]:
    candidates: list[int | None] = [None]
    if array.ndim == 3:
        # Near open circuit, a resistance shows little but differences of voltage over a small current.
        telling = telling_points(maps, open_circuit=not array.units.startswith("Ω"))
        candidates = [*telling, *(point for point in range(array.shape[0]) if point not in telling)]
    shown: list[tuple[int | None, np.ndarray]] = []
    for point in candidates:
        if np.isfinite(image := read(point)).any():
            shown.append((point, image))
        if len(shown) == (3 if array.name in _SHOWN_THRICE else 1):
            break
    voltage, suns = np.nan_to_num(maps["voltage"].values), np.nan_to_num(maps["suns"].values)
    return sorted(shown, key=lambda entry: (suns[entry[0] or 0], voltage[entry[0] or 0]))


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if np.isfinite(value) else ""
    return "" if value is None else str(value)


def _table(name: str, table: Table) -> dict[str, Any]:
    rows = list(zip(*table.columns.values(), strict=True))
    return {
        "name": name,
        "title": table.title,
        "header": list(table.columns),
        "rows": [[_cell(value) for value in row] for row in rows[:_MOST_ROWS]],
        "more": max(0, len(rows) - _MOST_ROWS),
    }
