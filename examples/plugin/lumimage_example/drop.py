"""The voltage that is lost between the absorber and the terminals."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lumimage import Measurement, plugin


def _drop(vint: np.ndarray, vext: float) -> np.ndarray:
    """The drop is positive where the cell delivers current, and negative where current is injected."""
    return vint - vext


def _missing(measurement: Measurement) -> str | None:
    return None if np.isfinite(measurement.voltage).any() else "Needs voltage_V in the frame table."


def _build(context: plugin.Context) -> plugin.Output:
    voltages = context.need(plugin.VOLTAGES)
    vext = plugin.Inputs.of(context.measurement).cell_voltage
    steps = [
        plugin.step(_drop, vint=plugin.at(voltages.vint, point), vext=volts)
        for point, volts in enumerate(vext.value)
    ]

    def finish(_: Mapping[str, Any], findings: plugin.Findings) -> None:
        drop = plugin.propagate(_drop, findings.estimate(voltages.curve), vext)
        findings.add_curve("drop_V", drop)
        if np.isfinite(drop.value).any():
            largest = drop[int(np.nanargmax(abs(drop.value)))]
            findings.results["largest_drop_V"] = plugin.KeyFigure.of(largest, "Largest drop", "V")

    return plugin.Output({"voltage_drop": plugin.map_points("drop", steps, voltages.vint)}, finish=finish)


ANALYSIS = plugin.Analysis(
    name="drop",
    maps=(plugin.MapInfo("voltage_drop", "Voltage lost on the way to the terminals", "V"),),
    missing=_missing,
    build=_build,
    needs=(plugin.VOLTAGES,),
)
