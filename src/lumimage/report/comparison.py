"""The page of a comparison: each map before, after, and their difference."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize

from lumimage.model.findings import Findings, KeyFigure
from lumimage.report import PlaneReader, table_view, write_page
from lumimage.report.map_panels import colour_scale, map_panel
from lumimage.report.views import point_label, telling_points
from lumimage.report.windows import Box
from lumimage.report.worst_cells import labelled_in_millivolts, module_lead, window_of_values

_PANEL_PX = 512
_MARKS = {
    ("yes", "yes"): "beyond its uncertainty",
    ("", "yes"): "beyond its uncertainty",
    ("yes", ""): "beyond noise",
    ("yes", "no"): "within its uncertainty, though beyond noise",
}
"""The keys say whether a change exceeds twice its noise, and twice its total uncertainty."""


def _shown_point(maps: xr.Dataset, name: str, findings: Findings) -> Sequence[int | None]:
    """The most telling point at which the map has values; none if there is no such point."""
    table = findings.tables["maps"].columns
    known = [point for own, point in zip(table["map"], table["point"], strict=True) if own == name]
    if maps[f"{name}_change"].ndim == 2:
        return [None] * len(known)
    telling = telling_points(maps, open_circuit=not maps[f"{name}_change"].units.startswith("Ω"))
    return [int(point) for point in (*telling, *known) if point in known][:1]


def _change_of(maps: xr.Dataset, name: str) -> str:
    """Name the map that shows a change. Where there is no vint, the signal's change is shown as a voltage."""
    as_voltage = name == "signal" and "vint_change" in maps and "vint_before" not in maps
    return "vint_change" if as_voltage else f"{name}_change"


def _panels(maps: xr.Dataset, name: str, images: list[np.ndarray], box: Box) -> Iterator[dict[str, Any]]:
    before, after, change, sigma = images
    changed = _change_of(maps, name)
    shared = colour_scale(np.stack([before, after]), maps[f"{name}_before"].scale)
    yield map_panel(maps, f"{name}_before", "Before", before, shared, box)
    yield map_panel(maps, f"{name}_after", "After", after, shared, box)
    if maps[changed].units == "V":
        maps, change, sigma = labelled_in_millivolts(maps, changed), 1e3 * change, 1e3 * sigma
    yield (panel := map_panel(maps, changed, "Change", change, colour_scale(change, "centred"), box))
    sigma_text = f"sigma {np.nanmedian(sigma):.2g} {panel['unit']}" if np.isfinite(sigma).any() else ""
    marked = np.where(abs(change) > 2 * sigma, np.sign(change), 0 * change * sigma)
    if marked.size > 1 and np.isfinite(marked).any():
        panel = map_panel(maps, changed, "Beyond two sigma", marked, Normalize(-1.3, 1.3), box)
        panel["picture"]["ticks"] = [(11.5, "fell"), (50, "no change"), (88.5, "rose")]
        share = np.nanmean(abs(marked))
        yield panel | {"name": "", "unit": "", "median": sigma_text, "where": f"{share:.0%} of the pixels"}


def _map_rows(maps: xr.Dataset, plane: PlaneReader, findings: Findings) -> Iterator[dict[str, Any]]:
    for name in (str(one).removesuffix("_before") for one in maps.data_vars if str(one).endswith("_before")):
        changed = _change_of(maps, name)
        parts = f"{name}_before", f"{name}_after", changed, f"{changed}_sigma"
        for point in _shown_point(maps, name, findings):
            box = window_of_values(plane, [maps[part] for part in parts[:2]], point).thinned(_PANEL_PX).box
            images = [plane(maps[part], point, box) for part in parts]
            yield {
                "title": maps[f"{name}_before"].long_name.removesuffix(", before"),
                "where": "" if point is None else point_label(maps, point),
                "panels": list(_panels(maps, name, images, box)),
            }


def figure_rows(findings: Findings) -> list[tuple[KeyFigure, KeyFigure, KeyFigure | None, str]]:
    """Each key figure before and after, its change, and how far that stands out. Headline figures come first."""
    table, results, rows = findings.tables["figures"].columns, findings.results, []
    for key, noise, total in zip(
        table["figure"], table["beyond_noise"], table["beyond_uncertainty"], strict=True
    ):
        mark = _MARKS.get((noise, total), "")
        rows.append((results[f"{key}_before"], results[f"{key}_after"], results.get(f"{key}_change"), mark))
    return sorted(rows, key=lambda row: not (row[2] and row[2].headline))


def write_comparison(
    path: Path, maps: xr.Dataset, plane: PlaneReader, findings: Findings, origin: Mapping[str, Any]
) -> None:
    tables = [table_view(name, one) for name, one in findings.tables.items() if name != "figures"]
    rows = {"figure_rows": figure_rows(findings), "maps": list(_map_rows(maps, plane, findings))}
    about = {"attributes": maps.attrs, "origin": origin, "module": module_lead(maps, plane, findings)}
    write_page(path, "comparison.html", findings, **about, tables=tables, **rows)
