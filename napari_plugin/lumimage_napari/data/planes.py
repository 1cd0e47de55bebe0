"""Maps and frames as lazy arrays, with all that their layers need."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import xarray as xr

from lumimage import Measurement
from lumimage.model.frames import Frame
from lumimage.regions.charts import quantity
from lumimage.report.views import colour_limits, telling_points
from lumimage_napari.data.session import parent_map

RAW = "raw"
_NO_VALUE = "#46525e"
_BLOCK_VALUES = 16_000_000


class Planes:
    """An array that reads one (y, x) image at a time and keeps the last two."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[[int], np.ndarray]) -> None:
        self.shape, self.dtype, self.ndim, self.size = shape, np.dtype(dtype), len(shape), math.prod(shape)
        self._read = lru_cache(2)(read)

    def plane(self, point: int) -> np.ndarray:
        return self._read(min(point, self.shape[0] - 1) if self.ndim == 3 else 0)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        if self.ndim == 2:
            return self.plane(0)[key]
        key = key if isinstance(key, tuple) else (key,)
        if key and key[0] is Ellipsis and len(key) <= self.ndim:
            key = (slice(None), *key)
        first, *rest = [part for part in key if part is not Ellipsis or len(key) <= self.ndim] or [
            slice(None)
        ]
        points = np.arange(self.shape[0])[first]
        if points.ndim == 0:
            return self.plane(int(points))[tuple(rest)]
        return np.array([self.plane(int(point))[tuple(rest)] for point in points], self.dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self[:], dtype)


@dataclass(frozen=True)
class Picture:
    """One layer's worth."""

    name: str
    long_name: str
    units: str
    planes: Planes
    pixel_size_um: float | None
    colormap: str = "gray"
    log: bool = False

    @property
    def label(self) -> str:
        return quantity(self.name, self.units)

    def colours(self, point: int) -> dict[str, Any]:
        """Contrast limits and gamma for one image; nothing if it has no value."""
        image = self.planes.plane(point)
        if image.dtype == np.uint8:
            return {"contrast_limits": (0, max(int(image.max()), 1)), "gamma": 1.0}
        if (limits := colour_limits(image, self.log) or colour_limits(image)) is None:
            return {}
        low, high = limits
        # napari has no logarithmic colours; this gamma at least puts the geometric mean in the middle.
        decades = self.log and 0 < 10 * low < high
        gamma = math.log(0.5) / math.log((math.sqrt(low * high) - low) / (high - low)) if decades else 1.0
        return {"contrast_limits": limits, "gamma": max(gamma, 0.2)}

    def layer_options(self, point: int | None) -> dict[str, Any]:
        """Arguments of ``add_image``. With no point the layer is hidden, and nothing is read."""
        return {
            "name": self.label,
            "colormap": _with_gaps("turbo" if self.planes.dtype == np.uint8 else self.colormap),
            "contrast_limits": (0, 1),
            "visible": point is not None,
            "rgb": False,
            "multiscale": False,
            **placement(self.pixel_size_um, self.planes.ndim),
            **({} if point is None else self.colours(point)),
        }


@cache
def _with_gaps(name: str) -> Any:
    """On napari's black canvas, a pixel with no value would look like the low end of most colour maps."""
    from matplotlib import colormaps
    from napari.utils import Colormap

    return Colormap(colormaps[name](np.linspace(0, 1, 256)), name=f"{name}*", nan_color=_NO_VALUE)


def placement(pixel_size_um: float | None, ndim: int = 2) -> dict[str, Any]:
    size, unit = (pixel_size_um, "um") if pixel_size_um else (1.0, "pixel")
    return {"scale": (1.0, size, size)[-ndim:], "units": ("pixel", unit, unit)[-ndim:]}


def map_pictures(maps: xr.Dataset, owner: object = None) -> dict[str, Picture]:
    """``owner`` is kept for as long as any of them, since its scratch folder goes with it."""

    def picture(array: xr.DataArray) -> Picture:
        def read(point: int, _keep: object = owner) -> np.ndarray:
            return np.asarray(array.data[point] if array.ndim == 3 else array.data)

        return Picture(
            str(array.name),
            array.long_name,
            array.units,
            Planes(array.shape, array.dtype, read),
            maps.attrs.get("pixel_size_um"),
            array.attrs.get("colormap", "viridis"),
            array.attrs.get("scale") == "log",
        )

    return {str(name): picture(array) for name, array in maps.data_vars.items()}


def raw_pictures(measurement: Measurement | None) -> dict[str, Picture]:
    """The first frame of each operating point, as recorded; for a cube, summed over its bands."""
    if measurement is None or not measurement.points:
        return {}
    points = measurement.points
    planes = Planes((len(points), *measurement.shape), np.float32, lambda i: _image(points[i].frames[0]))
    source = points[0].frames[0].source
    title = "Raw frames" if len(source.shape) == 2 else "Raw spectra, summed"
    units = "counts" if source.unit is None else "arb. units"
    return {RAW: Picture(RAW, title, units, planes, measurement.pixel_size_um)}


def _image(frame: Frame) -> np.ndarray:
    shape = frame.source.shape
    if len(shape) == 2:
        return frame.read().astype(np.float32)
    step = max(1, _BLOCK_VALUES // math.prod(shape[1:])) if frame.source.partial_reads else shape[0]
    blocks = (frame.read(slice(top, top + step)) for top in range(0, shape[0], step))
    return np.concatenate([np.nansum(block, axis=-1, dtype=np.float32) for block in blocks])


def conditions_of(measurement: Measurement) -> xr.Dataset:
    """The coordinates that its maps will have."""
    names = ("voltage", "current_density", "suns")
    return xr.Dataset(coords={name: ("point", getattr(measurement, name)) for name in names})


def best_point(conditions: xr.Dataset, picture: Picture) -> int:
    """The most telling point at which the picture has values; a few are tried."""
    points = telling_points(conditions)
    return next((point for point in points[:4] if np.isfinite(picture.planes.plane(point)).any()), points[0])


def listed(pictures: Mapping[str, Picture]) -> list[str]:
    """Those that are neither an uncertainty nor flags."""
    return [name for name in pictures if parent_map(name) == name != "flags"]
