"""The small picture of a sample in the overview of a batch."""

from pathlib import Path

import xarray as xr

from lumimage.report.essentials import main_maps
from lumimage.report.views import NO_VALUE, colour_limits, point_label, telling_points
from lumimage.results.store import MAPS_NAME, MapStore

_THUMBNAIL_SIDE = 128


def thumbnail(folder: Path, maps: xr.Dataset) -> dict[str, str] | None:
    """Draw a small captioned picture of the main map saved in ``folder``, or return None if none has values."""
    from matplotlib import colormaps
    from PIL import Image

    from lumimage.report.map_panels import png_address

    names = [name for name in main_maps(maps) if maps[name].dtype.kind == "f"]
    if not names or maps.sizes["y"] * maps.sizes["x"] == 1:
        return None
    array, step = maps[names[0]], -(-max(maps.sizes["y"], maps.sizes["x"]) // _THUMBNAIL_SIDE)
    for point in telling_points(maps)[:3]:
        image = MapStore(folder / MAPS_NAME).plane(array, point if array.ndim == 3 else None)[::step, ::step]
        if limits := colour_limits(image):
            low, high = limits
            colours = colormaps[array.attrs["colormap"]].with_extremes(bad=NO_VALUE)
            picture = Image.fromarray(colours((image - low) / (high - low), bytes=True)).convert("RGB")
            return {
                "address": png_address(picture.quantize()),
                "what": f"{array.name}: {low:.4g} to {high:.4g} {'' if array.units == '1' else array.units}",
                "where": point_label(maps, point) if array.ndim == 3 else "",
            }
    return None
