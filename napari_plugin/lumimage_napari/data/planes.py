"""Maps and frames as lazy arrays, with all that their layers need."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage import Measurement
from lumimage.model.flags import Flag
from lumimage.model.frames import Frame
from lumimage.model.map_names import family_of
from lumimage.model.sweeps import best_power_point
from lumimage.model.verdicts import Verdict
from lumimage.regions.charts import quantity
from lumimage.report.essentials import VERDICT_WORDS
from lumimage.report.views import colour_limits, condition_texts, point_label, telling_points
from lumimage_napari.data.session import SavedRun
from lumimage_napari.data.units import Unit, fitting_unit, thinned

Limits = tuple[float, float]

RAW, PARTS = "raw", "parts"
_NO_VALUE = "#46525e"
_BLOCK_VALUES = 16_000_000
_PARTS = {"outside": _NO_VALUE, "contacted": "#2fa86b", "shaded": "#f0e442", "only glowing": "#cc79a7"}
PARTS_LEGEND = "Green: contacted. Yellow: shaded. Pink: glows without contact."
_UNIT_POINTS = 4
"""So many telling points choose a map's unit: at one alone, such as open circuit, a map may all but vanish."""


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
class LayerPicture:
    """A map or frame stack for one layer. ``planes`` and colour limits are in ``units``, the layer in ``unit``."""

    name: str
    long_name: str
    units: str
    planes: Planes
    pixel_size_um: float | None
    colormap: str = "gray"
    scale: str = "linear"
    """The colour scale is "linear", "log", or "centred" on zero."""
    verdict: Verdict | None = None
    typical: Callable[[], np.ndarray] | None = None
    """This function gives the image whose values choose the displayed unit. Without it, ``units`` is shown."""

    @cached_property
    def unit(self) -> Unit:
        return fitting_unit(self.units, self.typical()) if self.typical else Unit(self.units)

    @cached_property
    def data(self) -> Planes:
        """Return the planes in the displayed unit, as the layer holds them."""
        planes, factor = self.planes, np.float32(self.unit.factor)
        return (
            planes if factor == 1 else Planes(planes.shape, planes.dtype, lambda i: planes.plane(i) * factor)
        )

    @property
    def label(self) -> str:
        return quantity(self.name, self.unit.text)

    @property
    def family(self) -> str:
        """Pictures of one family share their unit and their colours."""
        return family_of(self.name)

    def judged(self, title: str) -> str:
        """Add the verdict to a title on the canvas, unless there is nothing to warn of."""
        verdict = self.verdict.verdict if self.verdict else "sound"
        return title if verdict == "sound" else f"{title}: {VERDICT_WORDS[verdict]}"

    def reading(self, point: int, pixel: tuple[int, ...]) -> str:
        """Word one pixel's value with its unit."""
        value = self.data.plane(point)[pixel]
        if self.name == PARTS:
            return list(_PARTS)[value]
        if self.name.endswith("flags"):
            return (
                ", ".join(str(flag.name).lower().replace("_", " ") for flag in Flag(int(value))) or "no flag"
            )
        unit = "" if self.unit.text == "1" else self.unit.text
        return (
            f"{format(value, '#.4g').removesuffix('.')} {unit}".strip() if np.isfinite(value) else "no value"
        )

    def limits(self, point: int) -> Limits | None:
        """Return colour limits that fit the image at one operating point, or None if it has no value."""
        image = self.planes.plane(point)
        if self.name == PARTS:
            return 0, len(_PARTS) - 1
        if image.dtype == np.uint8:
            return 0, max(int(image.max()), 1)
        limits = colour_limits(image, self.scale == "log") or colour_limits(image)
        if limits and self.scale == "centred":
            reach = max(map(abs, limits))
            # Between 5 and 10 times a power of ten, napari's colour bar would label nothing but the zero.
            decade = 10.0 ** math.ceil(math.log10(reach))
            reach = 1.01 * decade if reach >= decade / 2 else reach
            return -reach, reach
        return limits

    def colours(self, limits: Limits | None) -> dict[str, Any]:
        """Convert colour limits into the layer's contrast limits and gamma."""
        low, high = (end * self.unit.factor for end in limits) if limits else (0, 1)
        # napari has no logarithmic colours; this gamma at least puts the geometric mean in the middle.
        decades = self.scale == "log" and 0 < 10 * low < high
        gamma = math.log(0.5) / math.log((math.sqrt(low * high) - low) / (high - low)) if decades else 1.0
        return {"contrast_limits": (low, high), "gamma": max(gamma, 0.2)}

    def layer_options(self, point: int | None) -> dict[str, Any]:
        """Give the arguments of napari's ``add_image``. If ``point`` is None, the layer is hidden."""
        return {
            "name": self.label,
            "colormap": _with_gaps(self.colormap),
            "visible": point is not None,
            "rgb": False,
            "multiscale": False,
            **placement(self.pixel_size_um, self.planes.ndim),
            **self.colours(None if point is None else self.limits(point)),
        }


@cache
def _with_gaps(name: str) -> Any:
    """Make a colour map that sets NaN apart, which on napari's black canvas would look like a low value."""
    from matplotlib import colormaps
    from napari.utils import Colormap

    if name == PARTS:
        return Colormap(list(_PARTS.values()), name=PARTS, interpolation="zero")
    return Colormap(colormaps[name](np.linspace(0, 1, 256)), name=f"{name}*", nan_color=_NO_VALUE)


def placement(pixel_size_um: float | None, ndim: int = 2) -> dict[str, Any]:
    size, unit = (pixel_size_um, "um") if pixel_size_um else (1.0, "pixel")
    return {"scale": (1.0, size, size)[-ndim:], "units": ("pixel", unit, unit)[-ndim:]}


def map_pictures(maps: xr.Dataset, run: SavedRun | None = None) -> dict[str, LayerPicture]:
    """Make a picture of each map. They keep ``run`` alive, since its scratch folder is deleted with it."""
    verdicts, leaders = run.results.findings().verdicts if run else {}, dict[str, Planes]()

    def typical(planes: Planes) -> np.ndarray:
        # A preview computes each image that it reads.
        points = telling_points(maps)[:_UNIT_POINTS] if run else [best_point(maps, planes)]
        return np.concatenate([thinned(planes.plane(point)) for point in points])

    def picture(name: str, array: xr.DataArray) -> LayerPicture:
        def read(point: int) -> np.ndarray:
            if run:
                return run.store.plane(array, point if array.ndim == 3 else None)
            return np.asarray(array.data[point] if array.ndim == 3 else array.data)

        planes = Planes(array.shape, array.dtype, read)
        leader = leaders.setdefault(family_of(name), planes)
        return LayerPicture(
            name,
            array.long_name,
            array.units,
            planes,
            maps.attrs.get("pixel_size_um"),
            "turbo" if array.dtype == np.uint8 else array.attrs.get("colormap", "viridis"),
            array.attrs.get("scale", "linear"),
            verdicts.get(name),
            partial(typical, leader) if array.dtype.kind == "f" else None,
        )

    pictures = {str(name): picture(str(name), array) for name, array in maps.data_vars.items()}
    if (flags := pictures.get("flags")) and np.isfinite(maps["voltage"].values).any():
        planes = Planes(flags.planes.shape, np.uint8, lambda point: _parts(flags.planes.plane(point)))
        title = "Contacted, shaded and glowing parts"
        pictures[PARTS] = LayerPicture(PARTS, title, "", planes, flags.pixel_size_um, PARTS)
    return pictures


def _parts(flags: np.ndarray) -> np.ndarray:
    """Number each pixel by its place in ``_PARTS``."""
    kinds = [flags & flag.value != 0 for flag in (Flag.UNCONTACTED, Flag.SHADED, Flag.OUTSIDE)]
    return np.select(kinds, [3, 2, 0], 1).astype(np.uint8)


def raw_pictures(frames: Sequence[Frame], pixel_size_um: float | None) -> dict[str, LayerPicture]:
    """Make a picture of the frames as recorded. A cube is summed over its bands."""
    source = frames[0].source
    planes = Planes((len(frames), *source.shape[:2]), np.float32, lambda i: _image(frames[i]))
    title = "Raw frames" if len(source.shape) == 2 else "Raw spectra, summed"
    units = "counts" if source.unit is None else "arb. units"
    return {RAW: LayerPicture(RAW, title, units, planes, pixel_size_um)}


def _image(frame: Frame) -> np.ndarray:
    shape = frame.source.shape
    if len(shape) == 2:
        return frame.read().astype(np.float32)
    step = max(1, _BLOCK_VALUES // math.prod(shape[1:])) if frame.source.partial_reads else shape[0]
    blocks = (frame.read(slice(top, top + step)) for top in range(0, shape[0], step))
    return np.concatenate([np.nansum(block, axis=-1, dtype=np.float32) for block in blocks])


def conditions_of(measurement: Measurement) -> xr.Dataset:
    """Give the coordinates that the measurement's maps will have, without computing any."""
    series = measurement.settings.frames.series
    names = ("voltage", "current_density", "suns", *([series] if series else []))
    coordinates = {name: ("point", getattr(measurement, name)) for name in names}
    return xr.Dataset(coords=coordinates, attrs={"series": series})


def point_text(conditions: xr.Dataset, point: int) -> str:
    """Label an operating point by its conditions, or by its file's name while those are unknown."""
    if "file" in conditions.coords:
        return str(conditions["file"].values[point])
    best = best_power_point(*(conditions[name].values for name in ("voltage", "current_density", "suns")))
    return point_label(conditions, point) + ", maximum power" * (
        point == best and not conditions.attrs.get("series")
    )


def slider_text(conditions: xr.Dataset, point: int) -> str:
    """Label a point briefly: napari gives this a fifth of the slider's width. The title has the rest."""
    texts = {} if "file" in conditions.coords else condition_texts(conditions, point)
    texts.pop("current_density", None)
    return ", ".join([*texts.values()][:2]) or point_text(conditions, point)


def best_point(conditions: xr.Dataset, planes: Planes) -> int:
    """Choose the operating point to show first: the first of a few preferred ones that has values."""
    points = telling_points(conditions, open_circuit=False)
    return next((point for point in points[:4] if np.isfinite(planes.plane(point)).any()), points[0])
