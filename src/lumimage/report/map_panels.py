"""The maps of the report.

Each is a bare PNG; the page draws its colour bar and scale bar. That takes a tenth of a figure's time.
"""

import base64
import io
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize, to_hex
from matplotlib.ticker import LogLocator, MaxNLocator
from PIL import Image

from lumimage.model.flags import Flag
from lumimage.report.views import NO_VALUE, colour_limits, point_label, scale_bar, telling_points

_LONGEST_SIDE = 512
_SHOWN_THRICE = ("vint", "rs", "collection", "qfls")
_MARGIN = 0.02  # So much of the surroundings shows that the picture holds the whole sample.

Box = tuple[slice, slice]


def png_address(picture: Image.Image) -> str:
    data = io.BytesIO()
    picture.save(data, "png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()


def box_around(pixels: np.ndarray) -> Box:
    """Give the rows and columns that hold these pixels and a narrow margin; all of them if there is none."""
    if not pixels.any():
        return slice(0, pixels.shape[0]), slice(0, pixels.shape[1])
    y, x = (np.flatnonzero(pixels.any(axis=axis)) for axis in (1, 0))
    margin = int(np.ceil(_MARGIN * max(np.ptp(y), np.ptp(x), 1)))
    rows, columns = (
        slice(max(0, int(at[0]) - margin), min(size, int(at[-1]) + 1 + margin))
        for at, size in zip((y, x), pixels.shape, strict=True)
    )
    return rows, columns


def reduced(image: np.ndarray, longest_side: int = _LONGEST_SIDE) -> np.ndarray:
    """Every n-th pixel, so that each one shown is a real value."""
    step = -(-max(image.shape) // longest_side)
    return image[::step, ::step].copy()


def colour_scale(image: np.ndarray, scale: str) -> Normalize:
    """Choose the colour limits of an image. ``scale`` is the map's attribute of that name."""
    low, high = colour_limits(image, scale == "log", scale == "centred") or (1, 2)
    return LogNorm(low, high) if scale == "log" and high > 10 * low else Normalize(low, high)


def map_panel(
    maps: xr.Dataset, name: str, title: str, image: np.ndarray, scale: Normalize, box: Box
) -> dict[str, Any]:
    """Describe the image of a map's ``box`` for the macro ``panel`` in parts.html."""
    like = maps[name]
    share, length = scale_bar(box[1].stop - box[1].start, maps.attrs.get("pixel_size_um"))
    unit, known = "" if like.units == "1" else like.units, image[np.isfinite(image)]
    return {
        "name": name,
        "title": title,
        "unit": unit,
        "where": "",
        "box": box,
        "median": f"{np.median(known):.4g} {unit}" if known.size else "no value",
        "uncertainty": name.endswith("_sigma"),
        "scale_bar": {"percent": round(100 * share, 2), "text": length},
        # A lone spectrum has one pixel, and nothing to picture.
        "picture": image.size > 1 and map_picture(image, like.colormap, scale),
    }


def map_panels(
    maps: xr.Dataset, plane: Callable[[xr.DataArray, int | None], np.ndarray]
) -> Iterator[dict[str, Any]]:
    on_sample = plane(maps["flags"], 0) & Flag.OUTSIDE.value == 0
    for name, array in maps.data_vars.items():
        for point, image, box in (
            _images_to_show(maps, array, plane, on_sample) if array.dtype.kind == "f" else ()
        ):
            panel = map_panel(maps, str(name), array.long_name, image, colour_scale(image, array.scale), box)
            yield panel | {"where": "" if point is None else point_label(maps, point)}


def _images_to_show(
    maps: xr.Dataset,
    array: xr.DataArray,
    plane: Callable[[xr.DataArray, int | None], np.ndarray],
    on_sample: np.ndarray,
) -> list[tuple[int | None, np.ndarray, Box]]:
    candidates: list[int | None] = [None]
    if array.ndim == 3:
        # Near open circuit, a resistance shows little but differences of voltage over a small current.
        telling = telling_points(maps, open_circuit=not array.units.startswith("Ω"))
        candidates = list(dict.fromkeys([*telling, *range(array.shape[0])]))
    shown: list[tuple[int | None, np.ndarray, Box]] = []
    for point in candidates:
        known = np.isfinite(whole := plane(array, point))
        # A straightened module does not lie where the sample does.
        box = box_around(known if (known & ~on_sample).any() else on_sample)
        if np.isfinite(image := reduced(whole[box])).any():
            shown.append((point, image, box))
        if len(shown) == (3 if array.name in _SHOWN_THRICE else 1):
            break
    voltage, suns = np.nan_to_num(maps["voltage"].values), np.nan_to_num(maps["suns"].values)
    return sorted(shown, key=lambda entry: (suns[entry[0] or 0], voltage[entry[0] or 0]))


def map_picture(image: np.ndarray, colormap: str, scale: Normalize) -> dict[str, Any]:
    """The ``picture`` of a panel, for the macro ``panel`` in parts.html."""
    colours = colormaps[colormap].resampled(255)
    shares = np.ma.filled(scale(np.nan_to_num(image).astype(float)), 0)
    indices = np.where(np.isfinite(image), (255 * shares).clip(0, 254), 255).astype(np.uint8)
    picture = Image.fromarray(indices)
    picture.putpalette(colours(np.arange(255), bytes=True)[:, :3].tobytes() + bytes.fromhex(NO_VALUE[1:]))
    return {
        "address": png_address(picture),
        "aspect": round(float(np.clip(image.shape[1] / image.shape[0], 0.25, 4)), 4),
        "gradient": ", ".join(to_hex(colours(share)) for share in np.linspace(0, 1, 17)),
        "ticks": _ticks(scale),
    }


def _ticks(scale: Normalize) -> list[tuple[float, str]]:
    """Each tick's height in percent, with its text."""
    low, high = float(scale.vmin or 0), float(scale.vmax or 0)
    locator = (
        LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5), numticks=9)
        if isinstance(scale, LogNorm)
        else MaxNLocator(5)
    )
    values = [float(value) for value in locator.tick_values(low, high) if low <= value <= high]
    # Rounding takes off the tail that stepping in binary leaves, as in 0.30000000000000004 and 1e-17.
    return [
        (round(100 * float(scale(v)), 2), f"{0 if abs(v) < 1e-9 * (high - low) and low <= 0 else v:.7g}")
        for v in values
    ]
