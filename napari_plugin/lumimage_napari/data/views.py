"""What to put on the canvas after opening or analysing. These functions read pixels."""

import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import xarray as xr

import lumimage
from lumimage import InputError, Measurement
from lumimage.compute.execution import Progress
from lumimage.report.essentials import main_maps
from lumimage_napari.data.planes import (
    RAW,
    LayerPicture,
    best_point,
    conditions_of,
    map_pictures,
    raw_pictures,
)
from lumimage_napari.data.session import Opened, Request, run_analysis, turn
from lumimage_napari.data.stacks import file_conditions, loose_frames

Place = tuple[str | None, int | None]
"""A place is a map's name and an operating point, where -1 is the newest point and None the most telling."""

_FIRST_LAYERS = 3
"""napari takes tenths of a second to add or remove a layer, so other maps get theirs when first shown."""
_PREVIEWS = ("vint", "signal")
"""These maps need only one operating point for each image, so they can be computed as the slider moves."""
_ANALYSES = threading.Semaphore(2)
"""Each analysis uses every core, but allowing two at once lets a small measurement pass a large one."""


@dataclass(frozen=True)
class View:
    """A view holds the pictures to put on the canvas, with the first image read already."""

    opened: Opened
    pictures: Mapping[str, LayerPicture] = field(default_factory=dict)
    conditions: xr.Dataset = field(default_factory=xr.Dataset)
    shown: str | None = None
    point: int = 0
    pinned: bool = False
    """This is true once the user has chosen the point."""
    maps: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def points(self) -> int:
        return self.conditions.sizes.get("point", 0)

    @property
    def first(self) -> list[str]:
        """Name the pictures that get a layer at once, led by the one that is shown."""
        more = main_maps(self.maps)[:_FIRST_LAYERS] if self.opened.run else []
        return [self.shown, *more] if self.shown else []

    def at(self, place: Place | None) -> "View":
        """Copy the view, moved to that map and operating point if it has them."""
        shown, point = place or (None, None)
        point = (
            point % self.points if point is not None and point < self.points and self.points else self.point
        )
        shown = shown if shown in self.pictures else self.shown
        return replace(self, shown=shown, point=point, pinned=self.pinned or point != self.point)


NOTHING = View(Opened(Request(Path()), {}))


def view_of(opened: Opened, preview: xr.Dataset | None = None, keep: Place | None = None) -> View:
    """Make the view of what was opened. ``keep`` is the map and point to stay on, if they still exist."""
    measurement = opened.run.measurement if opened.run else opened.measurement
    raw = {}
    if measurement and measurement.points:
        raw = raw_pictures([point.frames[0] for point in measurement.points], measurement.pixel_size_um)
    if opened.run:
        maps = conditions = opened.run.results.maps
    elif measurement and raw:
        maps, conditions = xr.Dataset() if preview is None else preview, conditions_of(measurement)
    else:
        return _loose_view(opened)
    pictures = map_pictures(maps, opened.run) | raw
    view = View(opened, pictures, conditions, next(iter([*main_maps(maps), *pictures])), maps=maps).at(keep)
    picture = pictures[view.shown or ""]
    if keep and keep[1] is not None and keep[1] < view.points:
        view = replace(view, pinned=True)
    else:
        view = replace(view, point=best_point(conditions, picture.planes))
    for name in view.first:
        _ = pictures[name].unit
    picture.data.plane(view.point)
    return view


def _loose_view(opened: Opened) -> View:
    if frames := loose_frames(opened.request):
        pictures = raw_pictures(frames, None)
        with suppress(InputError):
            pictures[RAW].planes.plane(middle := len(frames) // 2)
            return View(opened, pictures, file_conditions(frames), RAW, middle)
    return View(opened)


def previewed(opened: Opened, keep: Place | None, progress: Progress) -> View:
    assert opened.measurement is not None
    maps = lumimage.analyze(opened.measurement).maps
    progress(0.0)
    return view_of(opened, maps[[name for name in (*_PREVIEWS, "flags") if name in maps]], keep)


def analysed(
    name: str,
    request: Request,
    measurement: Measurement | None,
    left_out: frozenset[str],
    keep: Place | None,
    progress: Progress,
) -> View:
    with turn(_ANALYSES, progress):
        measurement = measurement or request.open()
        run = run_analysis(name, request, measurement, left_out, progress)
    return view_of(Opened(request, request.values(), measurement, run=run), keep=keep)
