"""Everything that a plug-in needs to add an analysis or a file reader. See the manual's page on plug-ins."""

from lumimage.compute.lazy import at, map_points, sample_mean, step
from lumimage.errors import Unsupported
from lumimage.io.formats.plugins import Reader
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.inputs import Inputs
from lumimage.model.source import Source
from lumimage.physics.uncertainty import propagate
from lumimage.settings import Settings

__all__ = [
    "VOLTAGES",
    "Analysis",
    "Context",
    "Findings",
    "Inputs",
    "KeyFigure",
    "MapInfo",
    "Output",
    "Reader",
    "Settings",
    "Source",
    "Unsupported",
    "at",
    "map_points",
    "propagate",
    "sample_mean",
    "step",
]
