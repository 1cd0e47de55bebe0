"""A conducting sheet with its metal and its diodes, fitted to all operating points together."""

from functools import partial

from lumimage.maps._cell import CELL
from lumimage.maps._lens import check_lens
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.network._plan import frames_missing
from lumimage.maps.network.metal import ANALYSIS as METAL
from lumimage.model.measurement import Measurement


def _missing(measurement: Measurement) -> str | None:
    no_size = "Needs the size of a pixel on the sample: set sample.pixel_size_um."
    return frames_missing(measurement) or (None if measurement.pixel_size_um else no_size)


def _build(context: Context) -> Output:
    survey, measurement = context.need(METAL).survey, context.measurement

    from lumimage.maps.network._findings import finish
    from lumimage.maps.network._graph import network_graph
    from lumimage.maps.network._job import job_for

    job = job_for(context.need(CELL).survey, context.signal, survey, context.findings)
    check_lens(measurement, context.signal, context.findings)
    maps, summary = network_graph(job, context.signal)
    return Output(maps, {"network": summary, "mean": context.signal.mean}, partial(finish, measurement, job))


ANALYSIS = Analysis(
    name="network",
    subject="Network",
    maps=(
        *with_sigma(
            "network_j0", "Saturation current density of the network", "A/cm²", "inferno", log=True, main=1
        ),
        *with_sigma(
            "network_loss", "Power lost at the maximum power point", "mW/cm²", "magma", log=True, main=1
        ),
        *with_sigma("network_current", "Local current density of the network", "mA/cm²", "viridis"),
        MapInfo("network_residual", "Misfit of the network", "V", "cividis"),
    ),
    missing=_missing,
    expected=lambda measurement: measurement.settings.network.fit,
    build=_build,
    order=50,
    needs=(METAL, CELL),
)
