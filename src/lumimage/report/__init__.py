"""``report.html``: one self-contained page on a run."""

from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from lumimage.model.findings import Findings, Table
from lumimage.model.map_names import parent_map
from lumimage.report import trust
from lumimage.report.charts import legend_entries
from lumimage.report.numbers import figure_text, table_cell
from lumimage.report.views import NO_VALUE

PlaneReader = Callable[[xr.DataArray, int | None], np.ndarray]

_MOST_ROWS = 200


@cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("lumimage.report", "templates")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.globals["legend_entries"] = legend_entries
    return environment


def render(template: str, **content: Any) -> str:
    """Fill a template of this package. All text is escaped."""
    return _templates().get_template(template).render(**content)


def write_page(path: Path, template: str, findings: Findings, **content: Any) -> None:
    """Write the page of a run or a comparison, with the charts and the verdicts that both show."""
    from lumimage.report.pictures import chart_picture

    content["charts"] = [(chart, chart_picture(chart)) for chart in findings.charts if chart.series]
    content["skipped"] = skipped_by_reason(findings.skipped)
    page = render(
        template, findings=findings, figure_text=figure_text, trust=trust, no_value=NO_VALUE, **content
    )
    path.write_text(page, encoding="utf-8", errors="replace")


def write_report(
    path: Path, maps: xr.Dataset, plane: PlaneReader, findings: Findings, origin: Mapping[str, Any]
) -> None:
    from lumimage.report.map_panels import map_panels
    from lumimage.report.module_grid import cell_columns, module_grid

    panels = list(map_panels(maps, plane))
    tables = [table_view(name, table, panels) for name, table in findings.tables.items()]
    settings = {
        f"{section}.{key}": value
        for section, table in origin["settings"].items()
        if isinstance(table, dict)
        for key, value in table.items()
        if value is not None
    }
    about = {"name": maps.attrs["name"], "sizes": maps.sizes, "settings": settings, "origin": origin}
    module = module_grid(cell_columns(findings, "vint_relative_V"), "vint_relative_V")
    write_page(path, "report.html", findings, maps=panels, tables=tables, module=module, **about)


def skipped_by_reason(skipped: Mapping[str, str]) -> dict[str, list[str]]:
    """Each reason with its maps. An uncertainty or flag map goes unsaid where its own map is skipped."""
    grouped: dict[str, list[str]] = {}
    for name, reason in skipped.items():
        if parent_map(name) == name or parent_map(name) not in skipped:
            grouped.setdefault(reason, []).append(name)
    return grouped


def _marked_panel(table: Table, panels: list[dict[str, Any]]) -> dict[str, Any] | None:
    """The table's map, or any other if that was not asked for, with each row's place in percent."""
    pictured = sorted((one for one in panels if one["picture"]), key=lambda one: one["name"] != table.on_map)
    if not table.on_map or not pictured:
        return None
    top, left = (
        100 * (np.asarray(table.columns[axis], float) + 0.5 - part.start) / (part.stop - part.start)
        for axis, part in zip("yx", pictured[0]["box"], strict=True)
    )
    return {**pictured[0], "marks": list(zip(top.round(2), left.round(2), strict=True))}


def table_view(name: str, table: Table, panels: list[dict[str, Any]]) -> dict[str, Any]:
    rows = list(zip(*table.columns.values(), strict=True))
    return {
        "name": name,
        "title": table.title,
        "panel": _marked_panel(table, panels),
        "leads": bool(table.on_map) or name == "corrections",
        "header": list(table.columns),
        "rows": [[table_cell(value) for value in row] for row in rows[:_MOST_ROWS]],
        "more": max(0, len(rows) - _MOST_ROWS),
    }
