"""A module drawn as a grid, with a coloured tile for each row of the table ``cells``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from lumimage.model.findings import Findings

_LEAST_RANGE_MV = 10.0  # Cells of a sound module differ by a few millivolts, which must not look alarming.
_SHOWN_LOSS = 0.005  # A smaller share rounds to 0 %.
_WHOLE_CELL = 0.9  # If less of a cell was compared, what is missing can move its mean by millivolts.
_DARK_COLOUR = 0.6  # Tiles beyond this share of the range are dark, and need white text.


def cell_columns(findings: Findings, value: str) -> dict[str, np.ndarray] | None:
    """Give the table of cells at the point with the lowest ``value``. None unless that can be drawn as a grid."""
    table = findings.tables.get("cells")
    if table is None or not {"cell", "row", "column", value} <= set(table.columns):
        return None
    # A stored table has None for NaN.
    columns = {
        name: np.array([np.nan if v is None else v for v in one]) for name, one in table.columns.items()
    }
    if not np.isfinite(columns[value]).any():
        return None
    points = columns.get("point", np.zeros(columns[value].size))
    shown = points == points[np.nanargmin(columns[value])]
    return {name: values[shown] for name, values in columns.items()}


def module_grid(columns: Mapping[str, np.ndarray] | None, value: str) -> dict[str, Any] | None:
    """Describe the tiles for the macro ``module_grid`` in module.html. ``value`` names a column in volts."""
    if columns is None:
        return None
    millivolts = 1e3 * columns[value]
    # One dead cell must not take all the colour from the others.
    reach = float(np.ceil(max(_LEAST_RANGE_MV, np.nanpercentile(abs(millivolts), 95))))
    colours, lost = colormaps["RdBu"], columns.get("lost_share", np.zeros(millivolts.size))
    compared = columns.get("compared_share", np.ones(millivolts.size))
    tiles = [
        {
            "cell": int(cell),
            "place": f"{int(row)} / {int(column)}",
            "text": f"{round(size, 1) + 0:+.1f}".replace("-", "−") if np.isfinite(size) else "no value",
            "lost": f"{100 * share:.0f} % lost" if share >= _SHOWN_LOSS else "",
            "colour": to_hex(colours(0.5 + 0.45 * np.clip(size / reach, -1, 1)))
            if np.isfinite(size)
            else None,
            "partial": "*" if seen < _WHOLE_CELL else "",
            "is_dark": abs(size) > _DARK_COLOUR * reach,
        }
        for cell, row, column, size, share, seen in zip(
            columns["cell"], columns["row"], columns["column"], millivolts, lost, compared, strict=True
        )
    ]
    gradient = ", ".join(to_hex(colours(share)) for share in np.linspace(0.05, 0.95, 11))
    return {
        "tiles": tiles,
        "columns": int(columns["column"].max()),
        "reach": f"{reach:g}",
        "gradient": gradient,
    }
