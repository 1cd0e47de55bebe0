"""Electrical measurements of the same cell, laid beside the luminescence result."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.maps._sweep_charts import sweep_series
from lumimage.maps.contract import Analysis, Context, Output
from lumimage.maps.voltage.rs import ANALYSIS as RESISTANCE, Resistance
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES, Voltages
from lumimage.model.findings import Chart, Findings, Series
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import open_circuits

_VOLTAGE = "Pseudo-voltage or Vint (V)"
_SAME_VOC_V = 0.01
_ROLES = ("light_jv", "second_light_jv", "suns_voc", "voc_temperature")


@dataclass(frozen=True, kw_only=True)
class ElectricalCurves(Output):
    findings: Findings
    """These findings come from the electrical files alone."""


def _files(measurement: Measurement) -> dict[str, Path]:
    return {role: Path(name) for role in _ROLES if (name := getattr(measurement.settings.electrical, role))}


def _missing(measurement: Measurement) -> str | None:
    return None if _files(measurement) else "Needs electrical.light_jv, suns_voc or voc_temperature."


def _finish(
    measurement: Measurement,
    electrical: Findings,
    imaged: tuple[Voltages | None, Resistance | None],
    _: Mapping[str, Any],
    findings: Findings,
) -> None:
    from lumimage.electrical.curves import PSEUDO_TABLE
    from lumimage.electrical.resistance import rs_series

    unknown = np.full(measurement.suns.size, np.nan)
    vint, rs = (findings.curve(output.curve) if output else unknown for output in imaged)
    if own := rs_series(electrical):
        values = np.concatenate([one.y for one in own])
        series = [*own, *sweep_series(measurement, vint, rs, "luminescence")]
        typical = max(np.max(values), np.nanmedian(rs) if np.isfinite(rs).any() else 0)
        title, span = (
            "Series resistance: electrical and from luminescence",
            (min(0, np.min(values)), 2 * typical),
        )
        findings.charts.append(Chart(title, _VOLTAGE, "Rs (Ω cm²)", series, y_range=span))
    if (table := electrical.tables.get(PSEUDO_TABLE)) and (jsc := electrical.results.get("jsc_mA_cm2")):
        current = np.asarray(table.columns["current_over_jsc"]) * np.asarray(jsc.value, float)
        one_sun = np.where(abs(measurement.suns - 1) < 0.1, vint, np.nan)
        series = [Series("Suns-Voc", table.columns["pseudo_voltage_V"], current, "line", 7)]
        series += sweep_series(measurement, one_sun, measurement.current_density, "J(Vint)")
        findings.charts.append(Chart("Curves free of series resistance", _VOLTAGE, "J (mA/cm²)", series))


def _compare_voc(measurement: Measurement, electrical: Findings, findings: Findings) -> None:
    opened = [found.voltage for found in open_circuits(measurement) if abs(found.suns - 1) < 0.05]
    voc = electrical.results["voc_V"].value if "voc_V" in electrical.results else None
    if opened and isinstance(voc, float) and abs(voc - opened[0]) > _SAME_VOC_V:
        findings.warn(
            "electrical-mismatch",
            f"The electrical Voc is {1e3 * voc:.0f} mV, but the frames at one sun have {1e3 * opened[0]:.0f} mV. "
            "Check that it is the same cell, at the same temperature and light.",
        )


def _build(context: Context) -> ElectricalCurves:
    from lumimage.electrical.curves import cross_check
    from lumimage.io.curves.jv import CurveChoices

    measurement, settings = context.measurement, context.measurement.settings
    imaged = context.use(VOLTAGES), context.use(RESISTANCE)
    sample = settings.sample
    electrical = cross_check(
        _files(measurement),
        sample.area_cm2,
        settings.diode.jsc_mA_cm2,
        sample.temperature_K,
        sample.cells_in_series,
        CurveChoices(settings.electrical.units, settings.electrical.curve, sheet=settings.electrical.sheet),
        settings.uncertainty,
    )
    figures = {
        f"electrical_{key}": replace(figure, label=f"{figure.label} (electrical)")
        for key, figure in electrical.results.items()
    }
    context.findings.absorb(replace(electrical, results=figures))
    _compare_voc(measurement, electrical, context.findings)
    return ElectricalCurves(finish=partial(_finish, measurement, electrical, imaged), findings=electrical)


ANALYSIS = Analysis(
    name="electrical",
    maps=(),
    missing=_missing,
    build=_build,
    order=48,
    may_use=(VOLTAGES, RESISTANCE),
)
