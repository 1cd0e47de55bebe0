"""Which analyses there are: those of this package, and those that plug-ins add."""

import pkgutil
import re
from dataclasses import dataclass, field
from functools import cache
from importlib import import_module

import lumimage.maps
from lumimage._entry_points import ANALYSES, Plugin, load_plugins
from lumimage.maps.contract import Analysis

# The results hold these beside the maps.
_RESERVED = {"flags", "point", "y", "x", "voltage", "current_density", "suns", "time", "temperature"}


@dataclass
class Catalogue:
    analyses: dict[str, Analysis]
    """The analyses run and are reported in this order. Those of plug-ins come last."""
    plugins: dict[Analysis, Plugin] = field(default_factory=dict)
    failures: list[str] = field(default_factory=list)
    """There is one message for each plug-in that could not be added."""

    def register(self, plugin: Plugin, analysis: Analysis) -> None:
        from matplotlib import colormaps

        if not isinstance(analysis, Analysis):
            raise TypeError("its entry point must name a lumimage.plugin.Analysis")
        if analysis.name in self.analyses:
            raise ValueError(f"the analysis name {analysis.name} is taken")
        taken = _RESERVED | {info.name for other in self.analyses.values() for info in other.maps}
        # Map names become file names, in which Windows ignores the case.
        for info in analysis.maps:
            if not re.fullmatch(r"[a-z][a-z0-9_]*", info.name):
                raise ValueError(f"the map name {info.name!r} must be lower-case letters, digits and _")
            if info.name in taken:
                raise ValueError(f"the map name {info.name} is taken")
            if info.colormap not in colormaps:
                raise ValueError(f"there is no colour map {info.colormap!r}")
        self.analyses[analysis.name], self.plugins[analysis] = analysis, plugin


@cache
def catalogue() -> Catalogue:
    """Collect each ``ANALYSIS`` that a module of ``lumimage.maps`` defines, then those of the plug-ins."""
    names = (entry.name for entry in pkgutil.walk_packages(lumimage.maps.__path__, "lumimage.maps."))
    modules = (import_module(name) for name in names if "._" not in name)
    own = [module.ANALYSIS for module in modules if hasattr(module, "ANALYSIS")]
    found = Catalogue({one.name: one for one in sorted(own, key=lambda one: (one.order, one.name))})
    found.failures = load_plugins(ANALYSES, found.register)
    return found
