"""The maps of the report.

Each is a bare PNG; the page draws its colour bar and scale bar. That takes a tenth of a figure's time.
"""

import base64
import io
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize, to_hex
from matplotlib.ticker import LogLocator, MaxNLocator
from PIL import Image

from lumimage.model.flags import Flag
from lumimage.report.essentials import opening_point
from lumimage.report.views import NO_VALUE, colour_limits, point_label, scale_bar, telling_points
from lumimage.report.windows import Box, PlaneReader, Window

_LONGEST_SIDE = 512
_FOLDED_SIDE = 256  # A folded map is shown about this wide, and a run can have sixty of them.
_LETTERS_ALONG_BAR = 32  # So many fit under the narrowest colour bar.
_PARTS = {"contacted": "#0072b2", "shaded": "#1f2328", "only glowing": "#e69f00"}


def png_address(picture: Image.Image) -> str:
    data = io.BytesIO()
    picture.save(data, "png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(data.getvalue()).decode()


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
        "median": f"{np.median(known):.4g} {unit}" if known.size else "no value",
        "uncertainty": name.endswith("_sigma"),
        "scale_bar": {"percent": round(100 * share, 2), "text": length},
        # A lone spectrum has one pixel, and nothing to picture.
        "picture": image.size > 1 and map_picture(image, like.colormap, scale),
    }


@dataclass(frozen=True)
class Pictures:
    """Makes the panels of one run, each cropped to the sample."""

    maps: xr.Dataset
    plane: PlaneReader

    @cached_property
    def _survey(self) -> Window:
        return Window.survey(self.maps)

    @cached_property
    def _flags(self) -> np.ndarray:
        return self._survey.read(self.plane, self.maps["flags"], opening_point(self.maps))

    def window(self, name: str, side: int = _LONGEST_SIDE) -> Window:
        """Crop to the sample, or to the map's own values if they lie elsewhere, as in a straightened module."""
        known = np.isfinite(self._survey.read(self.plane, self.maps[name], opening_point(self.maps)))
        on_sample = (self._flags & Flag.OUTSIDE) == 0
        return self._survey.around(known if (known & ~on_sample).any() else on_sample).thinned(side)

    def main_panel(self, name: str) -> dict[str, Any]:
        """Picture a map at the point that the report opens on."""
        window = self.window(name)
        return self._panel(name, window, window.read(self.plane, self.maps[name], opening_point(self.maps)))

    def telling_panel(self, name: str, side: int = _FOLDED_SIDE) -> dict[str, Any] | None:
        """Picture a map at the most telling point at which it has values, or return None if it has none."""
        array, window = self.maps[name], self.window(name, side)
        # Near open circuit, a resistance shows little but differences of voltage over a small current.
        telling = telling_points(self.maps, open_circuit=not array.units.startswith("Ω"))
        for point in dict.fromkeys([*telling, *range(array.shape[0])]) if array.ndim == 3 else [0]:
            if np.isfinite(image := window.read(self.plane, array, point)).any():
                where = point_label(self.maps, point) if array.ndim == 3 else ""
                return self._panel(name, window, image) | {"where": where}
        return None

    def _panel(self, name: str, window: Window, image: np.ndarray) -> dict[str, Any]:
        array = self.maps[name]
        scale = colour_scale(image, array.scale)
        return map_panel(self.maps, name, array.long_name, image, scale, window.box) | {"window": window}

    def parts(self) -> dict[str, Any] | None:
        """Picture which parts are contacted, shaded and only glowing, or return None if all is of the first kind."""
        seen = ((self._flags & Flag.OUTSIDE) == 0) | ((self._flags & Flag.UNCONTACTED) > 0)
        window = self._survey.around(seen).thinned(_LONGEST_SIDE)
        flags = window.read(self.plane, self.maps["flags"], opening_point(self.maps))
        order = (Flag.UNCONTACTED, Flag.OUTSIDE, Flag.SHADED)
        kinds = np.select([(flags & flag) > 0 for flag in order], [2, 3, 1], 0).astype(np.uint8)
        counts = np.bincount(kinds.ravel(), minlength=4)[:3]
        if not counts[1:].any():
            return None
        picture = Image.fromarray(kinds)
        picture.putpalette(b"".join(bytes.fromhex(colour[1:]) for colour in (*_PARTS.values(), NO_VALUE)))
        names = list(_PARTS)
        if not np.isfinite(self.maps["voltage"].values).any():
            names[0] = "in view"
        shares = zip(names, _PARTS.values(), 100 * counts / counts.sum(), strict=True)
        legend = [(name, colour, f"{share:.3g} %") for name, colour, share in shares if share]
        return {"address": png_address(picture), "aspect": _aspect(kinds), "legend": legend}


@cache
def palette(colormap: str) -> bytes:
    """Give 255 colours and then that of no value, as red, green and blue."""
    colours = colormaps[colormap].resampled(255)(np.arange(255), bytes=True)
    return colours[:, :3].tobytes() + bytes.fromhex(NO_VALUE[1:])


@cache
def _gradient(colormap: str) -> str:
    return ", ".join(map(to_hex, colormaps[colormap](np.linspace(0, 1, 17))))


def _aspect(image: np.ndarray) -> float:
    return round(float(np.clip(image.shape[1] / image.shape[0], 0.25, 4)), 4)


def map_picture(image: np.ndarray, colormap: str, scale: Normalize) -> dict[str, Any]:
    """The ``picture`` of a panel, for the macro ``panel`` in parts.html."""
    shares = np.ma.filled(scale(np.nan_to_num(image).astype(float)), 0)
    indices = np.where(np.isfinite(image), (255 * shares).clip(0, 254), 255).astype(np.uint8)
    picture = Image.fromarray(indices)
    picture.putpalette(palette(colormap))
    return {
        "address": png_address(picture),
        "aspect": _aspect(image),
        "gradient": _gradient(colormap),
        "ticks": ticks(scale) if np.isfinite(image).any() else [],
    }


def ticks(scale: Normalize) -> list[tuple[float, str]]:
    """Give each tick's place along the colour bar in percent, with its text."""
    low, high = float(scale.vmin or 0), float(scale.vmax or 0)
    locator = (
        LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5), numticks=9)
        if isinstance(scale, LogNorm)
        else MaxNLocator(4)
    )
    values = [float(value) for value in locator.tick_values(low, high) if low <= value <= high]
    # Rounding takes off the tail that stepping in binary leaves, as in 0.30000000000000004 and 1e-17.
    texts = [f"{0 if abs(v) < 1e-9 * (high - low) and low <= 0 else v:.7g}" for v in values]
    every = max(-(-sum(len(text) + 2 for text in texts) // _LETTERS_ALONG_BAR), 1)
    return [(round(100 * float(scale(v)), 2), text) for v, text in zip(values, texts, strict=True)][::every]
