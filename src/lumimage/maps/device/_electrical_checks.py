"""Figures and curves from electrical files alone. A run and ``lumimage iv`` both use them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.io.curves.jv import (
    CURRENT,
    DENSITY,
    SUNS,
    LightCurve,
    VocSeries,
    read_light_jv,
    read_voc_series,
)
from lumimage.model.findings import Chart, Figure, Findings, Series, Table
from lumimage.physics.constants import ONE_SUN_MW_CM2
from lumimage.physics.device import jv

RS_TABLE, PSEUDO_TABLE = "rs_pseudo_voltage", "pseudo_jv"
_RS_RANGE = (0.15, 0.97)
"""As shares of Jsc. Beyond them, small errors of voltage or current swamp the resistance."""
_SAME_VOC_V = 0.002
_LARGEST_FALL_V = 0.05
_ROOM_K = 300.0


def cross_check(
    files: Mapping[str, Path],
    area_cm2: float | None = None,
    jsc_mA_cm2: float | None = None,
    temperature_K: float = 298.15,
    cells_in_series: int = 1,
) -> Findings:
    """``files`` has any of "light_jv", "suns_voc" and "voc_temperature". Voltages come back per cell."""
    findings, curve, jsc = Findings(), None, {DENSITY: jsc_mA_cm2 or np.nan, SUNS: 1.0, CURRENT: np.nan}
    if "light_jv" in files:
        curve = read_light_jv(files["light_jv"], area_cm2)
        curve = replace(curve, voltage=curve.voltage / cells_in_series)
        current = _light_figures(curve, findings)
        jsc |= {CURRENT: current * (curve.area_cm2 or np.nan), SUNS: curve.suns} | {curve.unit: current}
    for role in ("suns_voc", "voc_temperature"):
        if role in files:
            series = read_voc_series(files[role], area_cm2)
            series = replace(series, voc=series.voc / cells_in_series)
            if role == "suns_voc":
                _suns_voc(series, jsc[series.unit], temperature_K, curve, findings)
            else:
                _against_temperature(series, jsc[series.unit], findings)
    return findings


def _put(
    findings: Findings, key: str, value: float, label: str, unit: str = "", sigma: float = np.nan
) -> None:
    if np.isfinite(value):
        findings.results[key] = Figure(
            float(value), label, unit, float(sigma) if np.isfinite(sigma) else None
        )


def _light_figures(curve: LightCurve, findings: Findings) -> float:
    jsc = jv.short_circuit_current(curve.voltage, curve.current)
    voc, best = (
        jv.open_circuit_voltage(curve.voltage, curve.current, jsc),
        jv.max_power(curve.voltage, curve.current),
    )
    per_area = curve.unit == DENSITY
    _put(findings, "voc_V", voc, "Voc", "V")
    _put(findings, "jsc_mA_cm2" if per_area else "isc_mA", jsc, "Short-circuit current", curve.unit)
    if best:
        _put(findings, "vmp_V", best.voltage, "Voltage at maximum power", "V")
        _put(findings, "ff_percent", 100 * best.power / (voc * jsc), "Fill factor", "%")
    else:
        findings.warn(
            "jv-incomplete", f"{curve.path.name} has too few points around maximum power: use finer steps."
        )
    if best and per_area:
        efficiency = 100 * best.power / (ONE_SUN_MW_CM2 * curve.suns)
        _put(findings, "efficiency_percent", efficiency, f"Efficiency at {curve.suns:g} sun", "%")
    steps = np.diff(curve.voltage)
    if min(steps[steps > 0].sum(), -steps[steps < 0].sum()) > 0.3 * np.ptp(curve.voltage):
        findings.warn(
            "jv-several-sweeps",
            f"{curve.path.name} holds more than one sweep, and they are merged. With hysteresis, give one at a time.",
        )
    if not per_area:
        findings.warn(
            "no-area", f"{curve.path.name} states no area, so there are no results per area. Give the area."
        )
    return jsc


def _suns_voc(
    series: VocSeries, full: float, temperature: float, curve: LightCurve | None, findings: Findings
) -> None:
    """``full`` is the light of the JV curve, in the series' unit."""
    if np.ptp(np.log(series.light)) < 0.5:
        raise InputError(f"{series.path}: the light hardly varies. Give Voc against suns, Isc or Jsc.")
    if series.temperature_K is not None:
        if np.ptp(series.temperature_K) > 5:
            raise InputError(
                f"{series.path}: it holds several temperatures. Give it as Voc against temperature."
            )
        temperature = float(series.temperature_K.mean())
    rising = series.voc[np.argsort(series.light)]
    if np.max(np.maximum.accumulate(rising) - rising) > _LARGEST_FALL_V:
        raise InputError(
            f"{series.path}: Voc does not rise with the light, so this is not one Suns-Voc curve. If it holds several "
            "temperatures, name their column 'Temperature (K)'."
        )
    top = series.light >= min(series.light.max() / 4, np.unique(series.light)[-2])
    ideality, sigma = jv.ideality_from_voc(series.light[top], series.voc[top], temperature)
    _put(findings, "ideality", ideality, "Ideality in the brightest light of the Suns-Voc curve", "", sigma)
    pseudo = jv.SunsVoc(series.light / full, series.voc)
    fill_factor = pseudo.fill_factor() if np.isfinite(full) else np.nan
    if np.isnan(fill_factor):
        needs = (
            "light from 0.02 to 1 sun"
            if np.isfinite(full)
            else "the cell's area and its Jsc or light JV curve"
        )
        findings.warn("jv-incomplete", f"{series.path.name} gives no pseudo fill factor: that needs {needs}.")
    if np.isnan(full):
        return
    _put(findings, "pseudo_ff_percent", 100 * fill_factor, "Pseudo fill factor", "%")
    order = np.argsort(series.light)
    columns = {"pseudo_voltage_V": series.voc[order], "current_over_jsc": 1 - pseudo.suns[order]}
    findings.tables[PSEUDO_TABLE] = Table("Pseudo JV curve from Suns-Voc", columns)
    if curve:
        _series_resistance(pseudo, curve, findings)


def _series_resistance(pseudo: jv.SunsVoc, curve: LightCurve, findings: Findings) -> None:
    jsc, best = (
        jv.short_circuit_current(curve.voltage, curve.current),
        jv.max_power(curve.voltage, curve.current),
    )
    key, unit = ("rs_ohm_cm2", "Ω cm²") if curve.unit == DENSITY else ("rs_ohm", "Ω")
    if best:
        rs = 1e3 * float(pseudo.series_resistance(best.voltage, best.current, jsc))
        _put(findings, key, rs, "Rs at maximum power, from Suns-Voc and light JV", unit)
    share = curve.current / jsc
    chosen = np.flatnonzero((share > _RS_RANGE[0]) & (share < _RS_RANGE[1]))
    chosen = chosen[np.argsort(curve.voltage[chosen])]
    resistance = 1e3 * pseudo.series_resistance(curve.voltage[chosen], curve.current[chosen], jsc)
    known = np.isfinite(resistance)
    columns = {"pseudo_voltage_V": pseudo.pseudo_voltage(share[chosen])[known], key: resistance[known]}
    findings.tables[RS_TABLE] = Table("Series resistance from Suns-Voc and light JV", columns)
    gap = float(pseudo.pseudo_voltage(0.0)) - jv.open_circuit_voltage(curve.voltage, curve.current, jsc)
    if abs(gap) > _SAME_VOC_V:
        findings.warn(
            "electrical-mismatch",
            f"Voc from Suns-Voc differs by {1e3 * gap:+.1f} mV from that of the light curve, which shifts Rs by "
            f"about {1e3 * gap / jsc:+.2g} {unit}. Measure both at the same temperature, and check the light level.",
        )


def _against_temperature(series: VocSeries, full: float, findings: Findings) -> None:
    if (
        series.temperature_K is None
        or len(groups := jv.temperature_groups(series.temperature_K, series.light)) < 3
    ):
        raise InputError(
            f"{series.path}: the activation energy needs Voc at three or more temperatures, in a column such as "
            "'Temperature (K)'."
        )
    temperature = np.array([series.temperature_K[group].mean() for group in groups])
    columns = {
        "temperature_K": temperature,
        "voc_V": np.array([series.voc[group].mean() for group in groups]),
    }
    where = ""
    if jv.light_varies(series.light):
        brightest = float(np.median([series.light[group].max() for group in groups]))
        light = min(full, brightest) if np.isfinite(full) else brightest
        columns |= _at_each_temperature(series, groups, temperature, light, findings)
        where = f" at {light:.3g} {series.unit}"
    known = np.isfinite(columns["voc_V"])
    if known.sum() < 3:
        raise InputError(
            f"{series.path}: fewer than three temperatures have a Voc{where}. Use the same light at each."
        )
    temperature, voc = temperature[known], columns["voc_V"][known]
    found = jv.activation_energy(temperature, voc)
    span = temperature[found.used]
    label = f"Activation energy, from {span.min():.0f} to {span.max():.0f} K{where}"
    _put(findings, "activation_energy_eV", found.energy_eV, label, "eV", found.sigma_eV)
    findings.tables["voc_temperature"] = Table(f"Voc against temperature{where}", columns)
    line = np.array([0, temperature.max()])
    fitted = Series("fit of the warm part", line, found.energy_eV + found.slope_V_K * line, "dashed")
    caption = "An activation energy below the band gap points to recombination at an interface."
    shown = [Series("measured", temperature, voc, "points"), fitted]
    findings.charts.append(
        Chart("Voc against temperature", "Temperature (K)", "Voc (V)", shown, caption=caption)
    )


def _at_each_temperature(
    series: VocSeries, groups: list[np.ndarray], temperature: np.ndarray, light: float, findings: Findings
) -> dict[str, np.ndarray]:
    voc = [jv.SunsVoc(series.light[group] / light, series.voc[group]).pseudo_voltage(0.0) for group in groups]
    fits = [
        jv.ideality_from_voc(series.light[g], series.voc[g], t)
        for g, t in zip(groups, temperature, strict=True)
    ]
    room = int(abs(temperature - _ROOM_K).argmin())
    if "ideality" not in findings.results:
        _put(findings, "ideality", fits[room][0], f"Ideality at {temperature[room]:.0f} K", "", fits[room][1])
    return {"voc_V": np.array(voc), "ideality": np.array(fits)[:, 0]}
