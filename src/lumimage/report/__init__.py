"""``report.html``: one self-contained page on a run."""

from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xarray as xr

from lumimage.model.findings import Findings, Table
from lumimage.model.map_names import parent_map
from lumimage.report import essentials, trust
from lumimage.report.charts import legend_entries
from lumimage.report.numbers import figure_text, table_cell
from lumimage.report.views import NO_VALUE
from lumimage.report.windows import PlaneReader

if TYPE_CHECKING:
    from lumimage.report.map_panels import Pictures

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
    wording = {"figure_text": figure_text, "trust": trust, "essentials": essentials}
    page = render(template, findings=findings, no_value=NO_VALUE, **wording, **content)
    path.write_text(page, encoding="utf-8", errors="replace")


def write_report(
    path: Path, maps: xr.Dataset, plane: PlaneReader, findings: Findings, origin: Mapping[str, Any]
) -> None:
    from lumimage.report.map_panels import Pictures
    from lumimage.report.module_grid import cell_columns, module_grid

    pictures = Pictures(maps, plane)
    tables = [table_view(name, table) for name, table in findings.tables.items()]
    settings = {
        f"{section}.{key}": value
        for section, table in origin["settings"].items()
        if isinstance(table, dict)
        for key, value in table.items()
        if value is not None
    }
    about = {"name": maps.attrs["name"], "sizes": maps.sizes, "settings": settings, "origin": origin}
    module = module_grid(cell_columns(findings, "vint_relative_V"), "vint_relative_V")
    places = [_place_list(pictures, table) for table in findings.tables.values() if table.on_map]
    shown = {**_first_screen(pictures, findings), **_folded_maps(pictures), "parts": pictures.parts()}
    write_page(path, "report.html", findings, tables=tables, places=places, module=module, **shown, **about)


def _pictured(maps: xr.Dataset, names: Iterable[str]) -> list[str]:
    return [name for name in names if maps[name].dtype.kind == "f"]


def _first_screen(pictures: "Pictures", findings: Findings) -> dict[str, Any]:
    from lumimage.report.slider import slider_data

    maps = pictures.maps
    main = _pictured(maps, essentials.main_maps(maps))
    panels = [pictures.main_panel(name) for name in main]
    return {
        "main": panels,
        "slider": slider_data(pictures, [panel["name"] for panel in panels if panel["picture"]]),
        "missing": skipped_by_reason(essentials.missing_main_maps(maps, findings.skipped)),
        # The known errors of the other maps follow those of the main ones.
        "problems": list(
            dict.fromkeys(
                essentials.problems(findings, main) + essentials.problems(findings, list(findings.verdicts))
            )
        ),
    }


def _folded_maps(pictures: "Pictures") -> dict[str, Any]:
    def panels(names: Iterable[str]) -> list[dict[str, Any]]:
        return list(filter(None, map(pictures.telling_panel, _pictured(pictures.maps, names))))

    listed = essentials.listed_maps(pictures.maps)
    subjects = {subject: panels(names) for subject, names in essentials.other_maps(pictures.maps).items()}
    return {"subjects": subjects, "noise": panels(str(name) for name in pictures.maps if name not in listed)}


def _place_list(pictures: "Pictures", table: Table) -> dict[str, Any]:
    """Word a table's places, and number them on its map, or on the first main map if that was not asked for."""
    maps, places = pictures.maps, essentials.places_of(table)[:_MOST_ROWS]
    names = _pictured(maps, [str(table.on_map)] if table.on_map in maps else essentials.main_maps(maps))
    panel = pictures.telling_panel(names[0], side=512) if names else None
    if panel:
        panel["marks"] = [panel["window"].percent(place.y, place.x) for place in places]
    return {"title": table.title, "panel": panel, "sentences": [place.sentence for place in places]}


def skipped_by_reason(skipped: Mapping[str, str]) -> dict[str, list[str]]:
    """Each reason with its maps. An uncertainty or flag map goes unsaid where its own map is skipped."""
    grouped: dict[str, list[str]] = {}
    for name, reason in skipped.items():
        if parent_map(name) == name or parent_map(name) not in skipped:
            grouped.setdefault(reason, []).append(name)
    return grouped


def table_view(name: str, table: Table) -> dict[str, Any]:
    rows = list(zip(*table.columns.values(), strict=True))
    return {
        "name": name,
        "title": table.title,
        "leads": name == "corrections",
        "header": list(table.columns),
        "rows": [[table_cell(value) for value in row] for row in rows[:_MOST_ROWS]],
        "more": max(0, len(rows) - _MOST_ROWS),
    }
