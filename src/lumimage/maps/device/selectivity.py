"""The selectivity of each pixel, and the efficiency that it would reach at its best concentration."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import plane, sample_mean
from lumimage.errors import Unsupported
from lumimage.maps._planes import lazy_number, map_planes, number
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.device.local_diode import ANALYSIS as LOCAL_DIODES
from lumimage.model.findings import Figure, Findings
from lumimage.physics.device.selectivity import best_concentration, best_efficiency, selectivity

_LEAST_LOG_SELECTIVITY = 10.0
"""Below it, the formula for the fill factor fails."""


def _maps(jsc: float, v: float, rs: np.ndarray, j0: np.ndarray) -> list[np.ndarray]:
    selective = selectivity(j0, rs, v)
    log = np.log(selective)
    efficiency = np.where(log > _LEAST_LOG_SELECTIVITY, 100 * best_efficiency(log, jsc, v), np.nan)
    return [selective, efficiency, np.where(np.isnan(efficiency), np.nan, best_concentration(rs, jsc, v))]


def _blocks(jsc: float, vt: float, rs: np.ndarray, j0: np.ndarray, ideality: np.ndarray) -> list[np.ndarray]:
    return _maps(jsc, vt * number(ideality), rs, j0)


def _finish(jsc: float, vt: float, values: Mapping[str, Any], findings: Findings) -> None:
    rs, j0, v = float(values["rs"]), float(values["j0"]), vt * float(values["ideality"])
    if not rs * j0 > 0:
        return
    selective, efficiency, suns = (float(value) for value in _maps(jsc, v, np.array(rs), np.array(j0)))
    findings.results["log10_selectivity"] = Figure(
        float(np.log10(selective)), "Selectivity S10 of the mean Rs and J0"
    )
    if np.isfinite(efficiency):
        findings.results["best_concentration"] = Figure(suns, "Best concentration", "suns")
        findings.results["best_efficiency_percent"] = Figure(
            efficiency, "Efficiency at the best concentration", "%"
        )


def _build(context: Context) -> Output:
    diode = context.need(LOCAL_DIODES)
    if diode.j0 is None:
        raise Unsupported("Needs j0: three or more frames under forward bias at two or more light levels.")
    rs, j0, jsc = diode.rs, diode.j0, 1e-3 * diode.jsc_mA_cm2
    vt, inputs = diode.thermal_voltage, [plane(rs, rs), plane(j0, rs), lazy_number(diode.ideality, rs)]
    made = map_planes("selectivity", partial(_blocks, jsc, vt), inputs, [np.float32] * 3, rs)
    maps = dict(zip((info.name for info in ANALYSIS.maps), made, strict=True))
    if np.isnan(jsc):
        for name in ("best_efficiency", "best_concentration"):
            del maps[name]
            context.findings.skipped[name] = (
                "Needs the photocurrent: a lit frame at 0 V, or diode.jsc_mA_cm2."
            )
    else:
        context.findings.assume(
            f"best_efficiency is that of a single diode with each pixel's rs_local and j0, and {1e3 * jsc:.4g} mA/cm² "
            "per sun. Heating, Auger recombination and a second diode are left out."
        )
    return Output(
        maps,
        {"rs": sample_mean(rs), "j0": sample_mean(j0), "ideality": diode.ideality},
        partial(_finish, jsc, vt),
    )


ANALYSIS = Analysis(
    name="selectivity",
    maps=(
        MapInfo("selectivity", "Selectivity", "1", "viridis", log=True),
        MapInfo("best_efficiency", "Efficiency at the best concentration", "%", "viridis"),
        MapInfo("best_concentration", "Best concentration", "suns", "plasma"),
    ),
    missing=lambda _: None,
    build=_build,
    order=44,
    needs=(LOCAL_DIODES,),
)
