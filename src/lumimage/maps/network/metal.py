"""The metal that the network is built on. It is made without the fit, so that it can be checked and mended first."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lumimage.compute.lazy import labelled, plane
from lumimage.errors import Unsupported
from lumimage.maps._cell import CELL
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.network._plan import NOT_ASKED, frames_missing

if TYPE_CHECKING:
    from lumimage.maps.network._survey import MetalSurvey


@dataclass(frozen=True, kw_only=True)
class Metal(Output):
    survey: "MetalSurvey"


def _build(context: Context) -> Metal:
    if not (
        context.measurement.settings.network.fit or any(name.startswith("network_") for name in context.asked)
    ):
        raise Unsupported(NOT_ASKED)
    from lumimage.maps.network._survey import survey

    signal, cell = context.signal, context.need(CELL).survey
    with np.errstate(all="ignore"):
        found = survey(cell, signal, context.findings)
    shown = np.where(signal.mask | (found.metal > 0), found.metal, np.float32("nan"))
    return Metal({"network_metal": labelled(plane(shown, signal.rate)[0])}, survey=found)


ANALYSIS = Analysis(
    name="metal",
    subject="Network",
    maps=(MapInfo("network_metal", "Metal (1), and where the terminal feeds it (2)", "1", "inferno"),),
    missing=frames_missing,
    build=_build,
    order=51,
    needs=(CELL,),
)
