"""The majority carriers against the light, and what their rise adds to the diode factor (Wang et al. 2022).

With a constant lifetime, ``odf = 1 + dln p/dln G`` (their equation 7). The density ``p`` rises by the carriers
that the light itself makes, and by the defects that it turns into acceptors.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.maps.contract import Analysis, Context, Output
from lumimage.maps.film.doping import ANALYSIS as DOPING, Doping
from lumimage.maps.intensity.levels import (
    LEAST_RANGE,
    intensity_levels,
    level_light,
    light_unit,
    missing_for_series,
)
from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.model.measurement import Measurement
from lumimage.physics.absorber.intensity import split_odf
from lumimage.physics.uncertainty import propagate

_CLEAR_OF_ONE = 3
"""The diode factor must exceed 1 by this many sigmas for a share of the excess to mean anything."""


def _finish(measurement: Measurement, doping: Doping, _: Mapping[str, Any], findings: Findings) -> None:
    density = findings.curve(doping.curve)
    levels = [level for level in intensity_levels(measurement) if density[level.resting[0]] > 0]
    if len(levels) < 2 or levels[-1].suns < LEAST_RANGE * levels[0].suns:
        return
    points, light = [level.resting[0] for level in levels], level_light(measurement, levels)
    holes, excess = (findings.estimate(curve)[points] for curve in (doping.curve, doping.excess_curve))
    parts = propagate(split_odf, light, holes, excess)
    findings.results["odf_metastable"] = KeyFigure.of(parts[0], "Diode factor from metastable defects", "1")
    findings.results["odf_injection"] = KeyFigure.of(
        parts[1], "Diode factor from the light's own carriers", "1"
    )
    if (total := propagate(np.sum, parts)).value > _CLEAR_OF_ONE * total.uncertainty:
        share = propagate(lambda parts: parts[0] / parts.sum(), parts)
        label = "Share of the diode factor above 1 that metastable defects explain"
        findings.results["odf_metastable_share"] = KeyFigure.of(share, label, "fraction")
    findings.assume(
        "The hole density takes the lifetime as the same at every light level. One that rises with the light, as "
        "when traps fill, looks like metastable defects."
    )
    unit = light_unit(measurement)
    columns = {
        "suns" if unit == "suns" else "light_mW_cm2": light.value,
        "hole_density_cm3": holes.value,
        "hole_density_uncertainty_cm3": holes.uncertainty,
        "excess_carriers_cm3": excess.value,
    }
    findings.tables["hole_density"] = Table("Majority carriers against the light", columns)
    series = [
        Series("Holes", light.value, holes.value),
        Series("Made by the light", light.value, excess.value),
    ]
    caption = (
        f"The diode factor is 1, plus {parts.value[0]:.3f} from metastable defects, plus {parts.value[1]:.3f} from "
        "the light's own carriers. In an n-type absorber, read electrons for holes."
    )
    axes = f"Light ({unit})", "Density (cm⁻³)"
    findings.charts.append(
        Chart("Hole density against light", *axes, series, log_x=True, log_y=True, caption=caption)
    )


def _build(context: Context) -> Output:
    return Output(finish=partial(_finish, context.measurement, context.need(DOPING)))


ANALYSIS = Analysis(
    name="hole_density", maps=(), missing=missing_for_series, build=_build, order=325, needs=(DOPING,)
)
