"""``report.html``: one self-contained page on a run."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lumimage.model.findings import Findings, Table
from lumimage.report.views import NO_VALUE, figure_text

PlaneReader = Callable[[xr.DataArray, int | None], np.ndarray]

_MOST_ROWS = 200


def render(template: str, **content: Any) -> str:
    """Fill a template of this package. All text is escaped."""
    import jinja2

    loader = jinja2.PackageLoader("lumimage.report", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template(template).render(**content)


def write_report(
    path: Path, maps: xr.Dataset, plane: PlaneReader, findings: Findings, origin: Mapping[str, Any]
) -> None:
    from lumimage.report.map_panels import map_panels
    from lumimage.report.pictures import chart_picture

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
        maps=list(map_panels(maps, plane)),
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
