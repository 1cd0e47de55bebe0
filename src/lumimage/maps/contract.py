"""What an analysis declares, what it is given, and what it hands on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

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
    centred: bool = False
    """Whether the values are changes, whose colours are symmetric about 0."""

    @property
    def attributes(self) -> dict[str, Any]:
        """As the map carries them in the results."""
        scale = "log" if self.log else "centred" if self.centred else "linear"
        return {"long_name": self.long_name, "units": self.units, "colormap": self.colormap, "scale": scale}


def with_sigma(
    name: str, long_name: str, units: str, colormap: str, log: bool = False, keep_capital: bool = False
) -> tuple[MapInfo, MapInfo]:
    """Describe a map and the map of its noise. ``keep_capital`` is for a name or acronym as the first word."""
    noun = long_name if keep_capital else long_name[0].lower() + long_name[1:]
    sigma = MapInfo(f"{name}_sigma", f"Uncertainty of the {noun}", units, "cividis", log)
    return MapInfo(name, long_name, units, colormap, log), sigma


@dataclass(frozen=True)
class Output:
    """What an analysis makes. One that others build on returns a subclass, with a field for each hand-off."""

    maps: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """Lazy float32, (point, y, x) or (y, x), chunked like the signal. A map that the analysis declares
    but leaves out needs its reason in ``findings.skipped``."""
    reductions: Mapping[str, Any] = field(default_factory=dict)
    """Small Dask collections, computed in the one pass that writes the maps."""
    finish: Callable[[Mapping[str, Any], Findings], None] | None = None
    """Gets the computed reductions, and adds curves, figures, checks, charts and warnings. It runs after the
    ``finish`` of every analysis that this one asked for."""
    probe: Callable[[int, np.ndarray], list[Chart]] | None = None
    """Charts that the maps alone cannot give (a spectrum with its fit), for a point and a (y, x) region."""


Made = TypeVar("Made", bound=Output, covariant=True)
Shared = TypeVar("Shared")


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

    @property
    def asked(self) -> frozenset[str]:
        """The maps that the user named; empty when all that the data supports are wanted."""

    def need(self, analysis: "Analysis[Made]") -> Made:
        """The output of an analysis that this one declares, built once; Unsupported if it cannot be.

        This analysis's maps then count as made from the other's, and inherit their checks.
        """

    def use(self, analysis: "Analysis[Made]") -> Made | None:
        """As ``need``, but None if it cannot be built, and no checks are inherited."""

    def once(self, make: Callable[[Measurement, Findings], Shared]) -> Shared:
        """``make(measurement, findings)``, called once in a run however many analyses ask."""


@dataclass(frozen=True, eq=False)
class Analysis(Generic[Made]):
    """The one place where an analysis says what it needs and what it makes."""

    name: str
    maps: tuple[MapInfo, ...]
    missing: Callable[[Measurement], str | None]
    """From tables and settings alone: None, or a sentence on which frames or settings would allow it."""
    build: Callable[[Context], Made]
    """Computes no map. Raises Unsupported if the pixels show that it cannot be done after all."""
    order: int = 100
    """Its place in the report."""
    needs: "tuple[Analysis[Output], ...]" = ()
    """Analyses that it cannot do without. What they lack is then its own reason too."""
    may_use: "tuple[Analysis[Output], ...]" = ()
    """Analyses that it draws on for some data only, or can do without."""
