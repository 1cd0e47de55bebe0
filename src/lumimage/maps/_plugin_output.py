"""Checks that a plug-in's analysis keeps to what it declared, and replaces no other result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.maps.contract import Analysis, Context, Output
from lumimage.model.findings import Findings


def _entries(findings: Findings) -> dict[str, Any]:
    kinds: dict[str, Mapping[str, Any]] = {
        "result": findings.results,
        "curve": findings.curves,
        "table": findings.tables,
    }
    return {f"{kind} {name}": value for kind, entries in kinds.items() for name, value in entries.items()}


def _refuse(replaced: list[str]) -> None:
    if replaced:
        raise ValueError(f"it would replace the {replaced[0]}")


def _finish(finish: Callable[..., None], values: Mapping[str, Any], findings: Findings) -> None:
    before = _entries(findings)
    finish(values, findings)
    after = _entries(findings)
    _refuse([name for name, value in before.items() if after.get(name) is not value])


def _like(name: str, array: xr.DataArray, signal: xr.DataArray) -> xr.DataArray:
    """Give a map the type, the order of axes and the chunks that all maps have."""
    dims = signal.dims if "point" in array.dims else signal.dims[1:]
    if dict(array.sizes) != {dim: signal.sizes[dim] for dim in dims}:
        raise ValueError(f"its map {name} has the sizes {dict(array.sizes)}, not {dict(signal.sizes)}")
    return array.transpose(*dims).astype(np.float32).chunk({dim: signal.chunksizes[dim] for dim in dims})


def checked_output(analysis: Analysis, context: Context, others: Findings) -> Output:
    """Build a plug-in's analysis. ``others`` holds what the run has found so far."""
    output = analysis.build(context)
    if undeclared := set(output.maps) - {info.name for info in analysis.maps}:
        raise ValueError(f"it makes the map {min(undeclared)} without declaring it")
    _refuse([name for name in _entries(context.findings) if name in _entries(others)])
    maps = {name: _like(name, array, context.signal.rate) for name, array in output.maps.items()}
    return replace(output, maps=maps, finish=partial(_finish, output.finish) if output.finish else None)
