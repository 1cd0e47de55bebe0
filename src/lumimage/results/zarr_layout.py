"""The small files of a Zarr format 2 group, as xarray reads them.

Importing Zarr takes longer than a small analysis, and a test holds these files equal to its own.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

Compressor = Mapping[str, Any] | None
"""The configuration of a numcodecs codec."""


def write_layout(
    path: Path, maps: xr.Dataset, storage: Mapping[str, tuple[tuple[int, ...], Compressor]]
) -> None:
    """The coordinates, and the description of each map with its chunks and compressor, but no map."""
    documents: dict[str, Any] = {".zgroup": {"zarr_format": 2}, ".zattrs": maps.attrs}
    for name, array in maps.variables.items():
        (path / str(name)).mkdir(parents=True)
        stored = array.dtype.newbyteorder("<")
        attributes = {**array.attrs, "_ARRAY_DIMENSIONS": array.dims}
        if name in maps.coords:
            (path / str(name) / (".".join("0" * array.ndim) or "0")).write_bytes(
                array.values.astype(stored).tobytes()
            )
        elif along := sorted(str(key) for key in maps[name].coords if key not in maps.dims):
            attributes["coordinates"] = " ".join(along)
        documents[f"{name}/.zarray"] = _array(
            array.shape, *storage.get(str(name), (array.shape, None)), stored
        )
        documents[f"{name}/.zattrs"] = attributes
    consolidated = {"metadata": documents, "zarr_consolidated_format": 1}
    for name, content in {**documents, ".zmetadata": consolidated}.items():
        (path / name).write_text(json.dumps(content, default=lambda value: value.tolist()), encoding="ascii")


def _array(
    shape: tuple[int, ...], chunks: tuple[int, ...], compressor: Compressor, stored: np.dtype
) -> dict[str, Any]:
    return {
        "zarr_format": 2,
        "shape": shape,
        "chunks": chunks,
        "dtype": stored.str,
        "fill_value": "NaN" if stored.kind == "f" else None,
        "order": "C",
        "filters": None,
        "compressor": compressor,
        "dimension_separator": ".",
    }
