"""The JV curve and the maps of a measurement that is still being taken. Nothing here touches Qt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from lumimage.acquisition.progress import Progress, Reading
from lumimage.maps.voltage import rs, vint
from lumimage.model.findings import Chart, Series
from lumimage.model.sweeps import level_name
from lumimage_napari.data.planes import RAW, LayerPicture, Planes
from lumimage_napari.data.session import Opened
from lumimage_napari.data.views import View

_MOST_PIXELS = 500_000
"""A point's maps are thinned to about what a screen shows, since those of all points stay in memory."""
_MAPS = {
    spec.name: spec for module in (vint, rs) for spec in module.ANALYSIS.maps if spec.name in ("vint", "rs")
}


@dataclass(frozen=True, eq=False)
class Point:
    """The first frame of one operating point, and those of its maps that can be made so far."""

    reading: Reading
    images: dict[str, np.ndarray]


def previewed(news: Progress) -> Point:
    assert news.reading is not None and news.picture is not None
    step = math.ceil(math.sqrt(news.picture.size / _MOST_PIXELS))
    images = {name: getattr(news.preview, name, None) for name in _MAPS} | {RAW: news.picture}
    kept = {
        name: image[::step, ::step].astype(np.float32) for name, image in images.items() if image is not None
    }
    return Point(news.reading, kept)


def picture_view(opened: Opened, counts: np.ndarray) -> View:
    planes = Planes(counts.shape, np.float32, lambda _: counts.astype(np.float32))
    picture = LayerPicture(RAW, "Live picture", "counts", planes, None)
    return View(opened, {RAW: picture}, _conditions([], None), RAW)


def points_view(opened: Opened, points: Sequence[Point], area_cm2: float | None) -> View:
    """Make the view of all points so far, on the newest."""
    points, shape = tuple(points), points[0].images[RAW].shape

    def plane(name: str, point: int) -> np.ndarray:
        return points[point].images.get(name, np.full(shape, np.nan, np.float32))

    def planes(name: str) -> Planes:
        return Planes((len(points), *shape), np.float32, partial(plane, name))

    pictures = {
        name: LayerPicture(name, f"{spec.long_name}, preview", spec.units, planes(name), None, spec.colormap)
        for name, spec in _MAPS.items()
        if any(name in point.images for point in points)
    }
    pictures[RAW] = LayerPicture(RAW, "Raw frames", "counts", planes(RAW), None)
    conditions = _conditions([point.reading for point in points], area_cm2)
    return View(opened, pictures, conditions, next(iter(pictures)), len(points) - 1)


def jv_chart(readings: Sequence[Reading], area_cm2: float | None) -> Chart:
    """Chart the settled readings at each light level. As in the results, extracted current is positive."""
    series = []
    for suns in dict.fromkeys(one.suns for one in readings):
        volts, amperes, _ = np.transpose(sorted(one for one in readings if one.suns == suns))
        series.append(Series(level_name(suns), volts, -1e3 * amperes / (area_cm2 or 1)))
    return Chart("JV curve so far", "Voltage (V)", "J (mA/cm²)" if area_cm2 else "Current (mA)", series)


def _conditions(readings: Sequence[Reading], area_cm2: float | None) -> xr.Dataset:
    volts, amperes, suns = np.array(readings or [Reading(np.nan, np.nan, np.nan)]).T
    columns = {"voltage": volts, "current_density": -1e3 * amperes / (area_cm2 or np.nan), "suns": suns}
    return xr.Dataset(coords={name: ("point", values) for name, values in columns.items()})
