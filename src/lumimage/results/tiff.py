"""Maps as TIFF files for ImageJ."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import xarray as xr

from lumimage.report.views import point_label


def write_tiffs(
    folder: Path, maps: xr.Dataset, plane: Callable[[xr.DataArray, int | None], np.ndarray]
) -> None:
    """One float32 file per map, with a page per operating point, written one page at a time."""
    folder.mkdir(exist_ok=True)
    size = maps.attrs.get("pixel_size_um")
    for name, array in maps.data_vars.items():
        points: Any = range(array.shape[0]) if array.ndim == 3 else [None]
        metadata: dict[str, Any] = {
            "axes": "TYX"[-array.ndim :],
            "Info": f"{array.long_name} ({array.units})",
        }
        if array.ndim == 3:
            metadata["Labels"] = [point_label(maps, point) for point in points]
        with warnings.catch_warnings():
            # Past 4 GB tifffile writes the single directory entry that ImageJ itself writes, and says so.
            warnings.filterwarnings("ignore", ".*truncating ImageJ file")
            tifffile.imwrite(
                folder / f"{name}.tif",
                (plane(array, point).astype(np.float32, copy=False) for point in points),
                shape=array.shape,
                dtype=np.float32,
                imagej=True,
                resolution=(1 / size, 1 / size) if size else None,
                metadata=metadata | ({"unit": "um"} if size else {}),
            )
