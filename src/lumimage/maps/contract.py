"""What an analysis declares, what it is given, and what it hands back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.model.findings import Chart, Findings
from lumimage.model.measurement import Measurement


@dataclass(frozen=True)
class MapInfo:
    name: str
    long_name: str
    units: str
    colormap: str = "viridis"
    """A name that both Matplotlib and napari know."""
    log: bool = False
    """Whether the values span decades."""


@dataclass(frozen=True)
class Output:
    maps: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """Lazy float32, (point, y, x) or (y, x), chunked like the signal. A map that the analysis declares
    but leaves out needs its reason in ``findings.skipped``."""
    reductions: Mapping[str, Any] = field(default_factory=dict)
    """Small Dask collections, computed in the one pass that writes the maps."""
    finish: Callable[[Mapping[str, Any], Findings], None] | None = None
    """Gets the computed reductions, and adds curves, figures, charts and warnings. It sees the findings
    of every analysis that this one required."""
    probe: Callable[[int, np.ndarray], list[Chart]] | None = None
    """Charts that the maps alone cannot give (a spectrum with its fit), for a point and a (y, x) region."""
    shared: Mapping[str, Any] = field(default_factory=dict)
    """For analyses that require this one."""


class Context(Protocol):
    """An analysis's view of the run."""

    @property
    def measurement(self) -> Measurement: ...

    @property
    def findings(self) -> Findings:
        """Where this analysis records what it knows already. Dropped if it raises Unsupported."""

    @property
    def signal(self) -> Signal:
        """The corrected signal; for spectral data, summed over the bands."""

    def require(self, analysis: str) -> Output:
        """Another analysis's output, built once. Raises Unsupported if the data does not allow it."""

    def once(self, make: Callable[[Measurement, Findings], Any]) -> Any:
        """``make(measurement, findings)``, called once in a run however many analyses ask."""


@dataclass(frozen=True)
class Analysis:
    """The one place where an analysis says what it needs and what it makes."""

    name: str
    maps: tuple[MapInfo, ...]
    missing: Callable[[Measurement], str | None]
    """From tables and settings alone: None, or a sentence on which frames or settings would allow it."""
    build: Callable[[Context], Output]
    """Computes no map. Raises Unsupported if the pixels show that it cannot be done after all."""
    order: int = 100
    """Its place in the report."""
    requires: tuple[str, ...] = ()
    """Analyses that it cannot do without. What they lack is then its own reason too."""
