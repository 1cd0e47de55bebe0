"""The selectivity of each pixel, and the efficiency that it would reach at its best concentration."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.compute.lazy import Lazy, plane, step
from lumimage.electrical.plane import plane_chart
from lumimage.errors import Unsupported
from lumimage.maps._planes import map_planes
from lumimage.maps.contract import Analysis, Context, Output, with_sigma
from lumimage.maps.device.local_diode import ANALYSIS as LOCAL_DIODES, LocalDiodes
from lumimage.model.findings import Findings, KeyFigure, Series
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device.selectivity import best_concentration, best_efficiency, selectivity
from lumimage.physics.uncertainty import Estimate, propagate

_LEAST_LOG_SELECTIVITY = 10.0
"""The formula for the fill factor fails below this value of ln Σ."""
_PIXELS_DRAWN = 1500
_NAMES = ("selectivity", "best_efficiency", "best_concentration")
_HIGH_CONCENTRATION = 10.0
"""One diode is assumed to hold up to this many times the brightest light that was measured."""


def _values(jsc: float, v: float, rs: np.ndarray, j0: np.ndarray) -> list[np.ndarray]:
    selective = selectivity(j0, rs, v)
    log = np.log(selective)
    efficiency = np.where(log > _LEAST_LOG_SELECTIVITY, 100 * best_efficiency(log, jsc, v), np.nan)
    return [selective, efficiency, np.where(np.isnan(efficiency), np.nan, best_concentration(rs, jsc, v))]


def _maps(
    jsc: float,
    vt: float,
    ideality: float,
    rs: np.ndarray,
    j0: np.ndarray,
    rs_sigma: np.ndarray | None = None,
    log_product_sigma: np.ndarray | None = None,
) -> list[np.ndarray]:
    """Return the three maps, followed by their sigmas if those of ``rs`` and of ``ln(rs j0)`` are given."""
    values = _values(jsc, v := vt * ideality, rs, j0)
    if rs_sigma is None or log_product_sigma is None:
        return values
    slope = 100 * (best_efficiency(np.log(values[0]) + 1, jsc, v) - values[1] / 100)
    return [*values, values[0] * log_product_sigma, slope * log_product_sigma, values[2] * rs_sigma / rs]


def _noise(diode: LocalDiodes) -> dict[str, Lazy]:
    if "j0_sigma" not in diode.maps or diode.product_noise is None:
        return {}
    sigmas = {"rs_sigma": diode.maps["rs_local_sigma"], "log_product_sigma": diode.product_noise}
    return {name: plane(sigma, diode.rs) for name, sigma in sigmas.items()}


def _figures(jsc: float, ideality: float, kelvin: float, rs: float, j0: float) -> list[Any]:
    selective, *others = _values(1e-3 * jsc, ideality * thermal_voltage(kelvin), np.array(rs), np.array(j0))
    return [np.log10(selective), *others]


def _finish(
    measurement: Measurement, diode: LocalDiodes, values: Mapping[str, Any], findings: Findings
) -> None:
    means = [findings.results.get(key) for key in ("rs_local_ohm_cm2", "j0_A_cm2", "diode_ideality")]
    rs, j0, ideality = (figure.estimate if figure else Estimate.of(np.nan) for figure in means)
    if not rs.value * j0.value > 0:
        return
    inputs, jsc = Inputs.of(measurement), Estimate.of(diode.jsc_mA_cm2)
    if shorts := [one for one in Illumination(measurement).shorts if measurement.current_density[one] > 0]:
        jsc = propagate(np.divide, inputs.current_density[shorts[-1]], inputs.suns[shorts[-1]])
        jsc = propagate(np.multiply, jsc, diode.jsc_mA_cm2 / jsc.value)
    found = propagate(_figures, jsc, ideality, inputs.reference_temperature, rs, j0)
    findings.results["log10_selectivity"] = KeyFigure.of(
        found[0], "Selectivity log10 Σ of the mean Rs and J0"
    )
    if not np.isfinite(found.value[1]):
        return
    findings.results["best_concentration"] = KeyFigure.of(found[2], "Best concentration", "suns")
    findings.results["best_efficiency_percent"] = KeyFigure.of(
        found[1], "Efficiency at the best concentration", "%"
    )
    _check_reach(float(found.value[2]), float(np.nanmax(measurement.suns)), findings)
    drawn = (values["rs"] > 0) & (values["j0"] > 0)
    cells = [
        Series("pixels", values["rs"][drawn], values["j0"][drawn], "points", 0),
        Series("mean", [float(rs.value)], [float(j0.value)], "points", 4),
    ]
    findings.charts.append(
        plane_chart(1e-3 * diode.jsc_mA_cm2, float(ideality.value) * diode.thermal_voltage, cells)
    )


def _check_reach(best: float, brightest: float, findings: Findings) -> None:
    maps, cure = ("best_efficiency", "best_concentration"), f"Take frames near {best:.2g} suns."
    if best > _HIGH_CONCENTRATION * max(brightest, 0.1):
        reason = f"The best concentration, {best:.2g} suns, is far above the light of the frames, where one diode held."
        findings.check("concentration", "unchecked", reason, maps, cure)
    else:
        findings.check(
            "concentration", "sound", "The best concentration is near the light of the frames.", maps, cure
        )


def _build(context: Context) -> Output:
    diode, findings = context.need(LOCAL_DIODES), context.findings
    if diode.j0 is None:
        raise Unsupported("Needs j0: three or more frames under forward bias at two or more light levels.")
    rs, j0, jsc, noise = diode.rs, diode.j0, 1e-3 * diode.jsc_mA_cm2, _noise(diode)
    names = [*_NAMES, *(f"{name}_sigma" for name in _NAMES if noise)]
    inputs = {"ideality": diode.ideality, "rs": plane(rs, rs), "j0": plane(j0, rs), **noise}
    only = step(_maps, jsc=jsc, vt=diode.thermal_voltage, **inputs)
    made = map_planes("selectivity", only, [np.float32] * len(names), rs)
    maps = {
        name: one for name, one in zip(names, made, strict=True) if jsc > 0 or name.startswith("selectivity")
    }
    for name in {info.name for info in ANALYSIS.maps} - set(maps):
        findings.skipped[name] = (
            "Needs the photocurrent: a lit frame at 0 V, or diode.jsc_mA_cm2."
            if name.removesuffix("_sigma") not in maps
            else "Needs rs_local_sigma and j0_sigma."
        )
    if jsc > 0:
        findings.assume(
            f"best_efficiency is that of a single diode with each pixel's rs_local and j0, and {1e3 * jsc:.4g} mA/cm² "
            "per sun. Heating, Auger recombination and a second diode are left out."
        )
    stride = int(np.ceil(np.sqrt(np.count_nonzero(context.signal.mask) / _PIXELS_DRAWN)))
    sample = {"rs": rs.data[::stride, ::stride], "j0": j0.data[::stride, ::stride]}
    return Output(maps, sample, partial(_finish, context.measurement, diode))


ANALYSIS = Analysis(
    name="selectivity",
    subject="Efficiency",
    maps=(
        *with_sigma("selectivity", "Selectivity", "1", "viridis", log=True),
        *with_sigma("best_efficiency", "Efficiency at the best concentration", "%", "viridis"),
        *with_sigma("best_concentration", "Best concentration", "suns", "plasma"),
    ),
    missing=lambda _: None,
    build=_build,
    order=44,
    needs=(LOCAL_DIODES,),
)
