"""The values behind the report's slider and its readout, packed small enough to travel in the page."""

import base64
import zlib
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize

from lumimage.model.sweeps import best_power_point, light_levels
from lumimage.report.essentials import opening_point
from lumimage.report.map_panels import Pictures, colour_scale, palette, ticks
from lumimage.report.views import point_label, telling_points

_MOST_POINTS = 40
_MOST_VALUES = 2_000_000
"""All points of all main maps share this many values, which take under 3 MB of the page."""
_CODES_PER_UNIT = 1000
"""A value is stored as this many times asinh((value - centre) / width). That resolves 1/2000 of the colour bar,
and 0.1 % of any value far beyond it. ``slider.js`` undoes it."""
_NO_VALUE = -(1 << 15)


def slider_points(maps: xr.Dataset) -> list[int]:
    """Order the operating points by the series, or by light and then voltage. Of very many, keep an even choice."""
    if (series := maps.attrs.get("series")) in maps.coords:
        order = np.argsort(maps[series].values, kind="stable")
    else:
        suns = np.nan_to_num(maps["suns"].values)
        # A logged light level jitters, which must not shuffle its sweep.
        for level in light_levels(maps["suns"].values):
            suns[level] = suns[level[0]]
        order = np.lexsort((np.nan_to_num(maps["voltage"].values), suns))
    if order.size <= _MOST_POINTS:
        return order.tolist()
    telling = telling_points(maps)[:4]
    even = order[np.linspace(0, order.size - 1, _MOST_POINTS - len(telling)).round().astype(int)]
    return order[np.isin(order, [*telling, *even])].tolist()


def slider_data(pictures: Pictures, names: list[str]) -> dict[str, Any]:
    """Gather what ``slider.js`` needs to show these maps at each point."""
    maps, opening = pictures.maps, opening_point(pictures.maps)
    moving = sum(maps[name].ndim == 3 for name in names)
    points = slider_points(maps) if moving else [opening]
    best = best_power_point(*(maps[name].values for name in ("voltage", "current_density", "suns")))
    share = _MOST_VALUES / (len(points) * max(moving, 1))
    return {
        "labels": [point_label(maps, one) + " (maximum power)" * (one == best) for one in points],
        "start": points.index(opening),
        "codes_per_unit": _CODES_PER_UNIT,
        "maps": {name: _map_data(pictures, name, points, opening, share) for name in names},
    }


def _map_data(
    pictures: Pictures, name: str, points: list[int], opening: int, pixels: float
) -> dict[str, Any]:
    array, fine = pictures.maps[name], pictures.window(name)
    frames = []
    for point in points if array.ndim == 3 else [opening]:
        window = (
            fine if point == opening else max(fine, fine.thinned(np.inf, pixels), key=lambda one: one.step)
        )
        image = window.read(pictures.plane, array, point)
        frames.append({"step": window.step, **packed(image, colour_scale(image, array.scale))})
    unit = "" if array.units == "1" else array.units
    colours = list(palette(array.colormap))
    return {"top": fine.top, "left": fine.left, "unit": unit, "palette": colours, "frames": frames}


def packed(image: np.ndarray, scale: Normalize) -> dict[str, Any]:
    """Pack an image as 16-bit codes, with the numbers that turn them into values and colours."""
    low, high, log = float(scale.vmin or 0), float(scale.vmax or 0), isinstance(scale, LogNorm)
    centre, width = (0.0, low) if log else ((low + high) / 2, (high - low) / 2)
    codes = np.rint(_CODES_PER_UNIT * np.arcsinh((image.astype(float) - centre) / width))
    known = np.isfinite(image)
    codes = np.where(known, codes.clip(_NO_VALUE + 1, -_NO_VALUE - 1), _NO_VALUE).astype("<i2")
    # The high bytes vary slowly, and so compress well once they stand apart from the noisy low ones.
    apart = codes.ravel().view(np.uint8).reshape(-1, 2).T.tobytes()
    return {
        "shape": image.shape,
        "codes": base64.b64encode(zlib.compress(apart, 1)).decode(),
        **{"low": low, "high": high, "log": log, "centre": centre, "width": width},
        "ticks": ticks(scale) if known.any() else [],
        "median": f"{np.median(image[known]):.4g}" if known.any() else "",
    }
