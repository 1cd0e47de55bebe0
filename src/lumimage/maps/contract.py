"""What an analysis declares, what it is given, and what it hands on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import xarray as xr

from lumimage.calibration.signal import Signal
from lumimage.model.findings import Chart, Findings
from lumimage.model.measurement import Measurement


@dataclass(frozen=True)
class MapInfo:
    """The name, unit and colours of a map."""

    name: str
    long_name: str
    units: str
    colormap: str = "viridis"
    """Both Matplotlib and napari must know this name."""
    log: bool = False
    """Whether the values span decades."""
    centred: bool = False
    """Whether the values are changes, whose colours are symmetric about 0."""
    main: int = 0
    """A main map has a rank: 1 if it is what the measurement is for, then 2 and 3. A run leads with its best five."""
    subject: str = ""
    """The heading under which the map is listed. By default, it is the subject of its analysis."""

    @property
    def attributes(self) -> dict[str, Any]:
        """The attributes that the map carries in the results."""
        scale = "log" if self.log else "centred" if self.centred else "linear"
        look = {"long_name": self.long_name, "units": self.units, "colormap": self.colormap, "scale": scale}
        return {**look, "main": self.main, "subject": self.subject}


def with_sigma(
    name: str,
    long_name: str,
    units: str,
    colormap: str,
    log: bool = False,
    keep_capital: bool = False,
    main: int = 0,
) -> tuple[MapInfo, MapInfo]:
    """Describe a map and the map of its noise. ``keep_capital`` is for a name or acronym as the first word."""
    noun = long_name if keep_capital else long_name[0].lower() + long_name[1:]
    sigma = MapInfo(f"{name}_sigma", f"Uncertainty of the {noun}", units, "cividis", log)
    return MapInfo(name, long_name, units, colormap, log, main=main), sigma


@dataclass(frozen=True)
class Output:
    """What an analysis makes. One that others build on returns a subclass, with a field for each hand-off."""

    maps: Mapping[str, xr.DataArray] = field(default_factory=dict)
    """The maps are lazy float32, (point, y, x) or (y, x), chunked like the signal. A map that the analysis declares
    but leaves out needs its reason in ``findings.skipped``."""
    reductions: Mapping[str, Any] = field(default_factory=dict)
    """These small Dask collections are computed in the one pass that writes the maps."""
    finish: Callable[[Mapping[str, Any], Findings], None] | None = None
    """This gets the computed reductions, and adds curves, figures, checks, charts and warnings. It runs after the
    ``finish`` of every analysis that this one asked for."""
    probe: Callable[[int, np.ndarray], list[Chart]] | None = None
    """This charts a point and a (y, x) region where the maps alone cannot, such as a spectrum with its fit."""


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
        """Return the output of a declared analysis, or None if it cannot be built. No checks are inherited."""

    def once(self, make: Callable[[Measurement, Findings], Shared]) -> Shared:
        """Return ``make(measurement, findings)``, which is called once in a run however many analyses ask."""


@dataclass(frozen=True, eq=False)
class Analysis(Generic[Made]):
    """The one place where an analysis says what it needs and what it makes."""

    name: str
    maps: tuple[MapInfo, ...]
    missing: Callable[[Measurement], str | None]
    """This says which frames or settings would allow the analysis, or returns None. It reads no pixels."""
    build: Callable[[Context], Made]
    """This sets up lazy maps, and computes none. It raises Unsupported if the pixels rule them out."""
    order: int = 100
    """The built-in analyses are reported in this order. Those of plug-ins follow them."""
    needs: "tuple[Analysis[Output], ...]" = ()
    """It cannot do without these analyses, so what they lack, it lacks too."""
    may_use: "tuple[Analysis[Output], ...]" = ()
    """It draws on these analyses where the data allows them."""
    subject: str = "From plug-ins"
    """The heading under which its maps are listed, such as ``Resistance``."""
    expected: Callable[[Measurement], bool] = lambda _: False
    """This says whether such a measurement is taken for its main maps. If they are missing, the user is told why."""

    def __post_init__(self) -> None:
        maps = tuple(replace(info, subject=info.subject or self.subject) for info in self.maps)
        object.__setattr__(self, "maps", maps)
