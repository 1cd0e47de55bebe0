"""What to put on the canvas after opening or analysing. These functions read pixels, and touch no Qt."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import xarray as xr

import lumimage
from lumimage import Measurement
from lumimage.compute.execution import Progress
from lumimage_napari.data.planes import Picture, best_point, conditions_of, map_pictures, raw_pictures
from lumimage_napari.data.session import Opened, Request, run_analysis

_PREVIEWS = ("vint", "signal")
"""Each of their images needs one operating point only, so they can be computed as the slider moves."""


@dataclass(frozen=True)
class View:
    """What to put on the canvas, with its first image read already."""

    opened: Opened
    pictures: Mapping[str, Picture] = field(default_factory=dict)
    conditions: xr.Dataset = field(default_factory=xr.Dataset)
    shown: str | None = None
    point: int = 0


def view_of(
    opened: Opened, preview: xr.Dataset | None = None, keep: tuple[str | None, int] | None = None
) -> View:
    """``keep`` is the map and the point to stay on, if they still exist; -1 is the newest point."""
    if run := opened.run:
        pictures = map_pictures(run.results.maps, run) | raw_pictures(run.measurement)
        conditions = run.results.maps
    elif opened.measurement and opened.measurement.points:
        pictures = ({} if preview is None else map_pictures(preview)) | raw_pictures(opened.measurement)
        conditions = conditions_of(opened.measurement)
    else:
        return View(opened)
    shown = keep[0] if keep and keep[0] and keep[0] in pictures else next(iter(pictures))
    count = conditions.sizes["point"]
    point = keep[1] % count if keep and keep[1] < count else best_point(conditions, pictures[shown])
    pictures[shown].planes.plane(point)
    return View(opened, pictures, conditions, shown, point)


def previewed(opened: Opened, keep: Any, progress: Progress) -> View:
    assert opened.measurement is not None
    maps = lumimage.analyze(opened.measurement).maps
    progress(0.0)
    return view_of(opened, maps[[name for name in (*_PREVIEWS, "flags") if name in maps]], keep)


def analysed(
    request: Request, measurement: Measurement | None, left_out: frozenset[str], keep: Any, progress: Progress
) -> View:
    measurement = measurement or request.open()
    run = run_analysis(measurement, left_out, progress)
    return view_of(Opened(request, request.values(), measurement, run=run), keep=keep)
