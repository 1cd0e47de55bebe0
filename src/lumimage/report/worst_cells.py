"""The lead of a module's comparison: its grid, its change in one large picture, and its worst cells."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.model.findings import Findings
from lumimage.report import PlaneReader
from lumimage.report.map_panels import colour_scale, map_panel, map_picture, reduced
from lumimage.report.module_grid import cell_columns, module_grid
from lumimage.report.views import point_label
from lumimage.report.windows import Window

_SHOWN_CELLS = 6
_SURVEY_PX = 256
_LARGE_PX, _CELL_PX = 1100, 320  # A crack needs more pixels than the other maps get.
_NOTABLE_LOSS = 0.01  # A smaller lost share is mostly the cell's rim, and says less than its voltage.


def labelled_in_millivolts(maps: xr.Dataset, name: str) -> xr.Dataset:
    """Change a map's unit but not its values, for a panel whose image is scaled already."""
    return maps.assign({name: maps[name].assign_attrs(units="mV")})


def window_of_values(plane: PlaneReader, arrays: Sequence[xr.DataArray], point: int | None) -> Window:
    survey = Window(0, 0, *arrays[0].shape[-2:]).thinned(_SURVEY_PX)
    return survey.around(np.isfinite(np.fmax.reduce([survey.read(plane, one, point) for one in arrays])))


def worst_cells(columns: Mapping[str, np.ndarray]) -> list[int]:
    """Take in turn the rows that lost most voltage and most area, since a cracked cell may keep its mean signal."""
    change, lost = columns["vint_change_V"], columns["lost_share"]
    by_voltage = [row for row in np.argsort(change) if np.isfinite(change[row])]
    by_area = [row for row in np.argsort(-lost) if lost[row] >= _NOTABLE_LOSS]
    turns = sorted([*enumerate(by_voltage), *enumerate(by_area)], key=lambda turn: turn[0])
    return list(dict.fromkeys(int(row) for _, row in turns))[:_SHOWN_CELLS]


def module_lead(maps: xr.Dataset, plane: PlaneReader, findings: Findings) -> dict[str, Any] | None:
    """Describe the lead for comparison.html; None unless the cells of a module were compared."""
    columns = cell_columns(findings, "vint_change_V")
    if columns is None or not (grid := module_grid(columns, "vint_change_V")):
        return None
    point = int(columns["point"][0])
    lead: dict[str, Any] = {"grid": grid, "where": point_label(maps, point), "change": None, "cells": []}
    shown = next((name for name in ("signal", "vint") if f"{name}_before" in maps), None)
    if shown is None or "vint_change" not in maps:
        return lead
    rows, pairs = worst_cells(columns), []
    boxes = [
        np.s_[columns["top"][row] : columns["bottom"][row], columns["left"][row] : columns["right"][row]]
        for row in rows
    ]
    for side in ("before", "after"):
        pairs.append([reduced(plane(maps[f"{shown}_{side}"], point, box), _CELL_PX) for box in boxes])
    change = partial(plane, maps["vint_change"], point)
    sample = window_of_values(plane, [maps["vint_change"]], point).thinned(_LARGE_PX).box
    image = 1e3 * change(sample)
    scale = colour_scale(image, "centred")
    lead["change"] = map_panel(
        labelled_in_millivolts(maps, "vint_change"), "vint_change", "Change of Vint", image, scale, sample
    )
    for row, box, before, after in zip(rows, boxes, *pairs, strict=True):
        shared = colour_scale(np.stack([before, after]), "linear")
        pictures = {
            "before": map_picture(before, maps[f"{shown}_before"].colormap, shared),
            "after": map_picture(after, maps[f"{shown}_before"].colormap, shared),
            "change": map_picture(1e3 * reduced(change(box), _CELL_PX), maps["vint_change"].colormap, scale),
        }
        place = {name: int(columns[name][row]) for name in ("row", "column")}
        lead["cells"].append({**grid["tiles"][row], **place, "pictures": pictures})
    return lead
