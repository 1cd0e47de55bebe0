"""Luminescence images of solar cells to physics.

measurement = lumimage.open("my_cell")
results = lumimage.analyze(measurement)
results.save("results")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lumimage._moved import keep_old_homes as _keep_old_homes
from lumimage._version import __version__
from lumimage.errors import Cancelled, InputError, LumimageError

if TYPE_CHECKING:
    from lumimage.acquisition.session import acquire
    from lumimage.comparison import compare
    from lumimage.comparison.cells import cut_cells
    from lumimage.figures import FigureSpec, figure
    from lumimage.io.folder import open
    from lumimage.live.mda import MDAHandler
    from lumimage.live.session import Live
    from lumimage.model.measurement import Measurement
    from lumimage.pipeline import analyze
    from lumimage.results import Results, load

_keep_old_homes()

# Loaded on first use, so that `lumimage --help` does not wait for NumPy and Dask.
_HOMES = {
    "open": "lumimage.io.folder",
    "Measurement": "lumimage.model.measurement",
    "analyze": "lumimage.pipeline",
    "Results": "lumimage.results",
    "load": "lumimage.results",
    "compare": "lumimage.comparison",
    "cut_cells": "lumimage.comparison.cells",
    "figure": "lumimage.figures",
    "FigureSpec": "lumimage.figures",
    "acquire": "lumimage.acquisition.session",
    "Live": "lumimage.live.session",
    "MDAHandler": "lumimage.live.mda",
}

__all__ = [
    "Cancelled",
    "FigureSpec",
    "InputError",
    "Live",
    "LumimageError",
    "MDAHandler",
    "Measurement",
    "Results",
    "__version__",
    "acquire",
    "analyze",
    "compare",
    "cut_cells",
    "figure",
    "load",
    "open",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lumimage' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
