"""Figures and curves from electrical files alone. A run and ``lumimage iv`` both use them."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.electrical.recorder import FigureRecorder
from lumimage.electrical.resistance import from_suns_voc, from_two_curves, jsc_and_voc
from lumimage.errors import InputError
from lumimage.io.curves.jv import (
    CURRENT,
    DENSITY,
    NO_CHOICES,
    SUNS,
    CurveChoices,
    LightCurve,
    VocSeries,
    read_light_jv,
    read_voc_series,
)
from lumimage.model.findings import Chart, Findings, Series, Table
from lumimage.physics.constants import ONE_SUN_MW_CM2, thermal_voltage
from lumimage.physics.device import jv
from lumimage.physics.uncertainty import NOISE, Estimate, propagate
from lumimage.settings.uncertainty import Uncertainty

PSEUDO_TABLE = "pseudo_jv"
_LARGEST_FALL_V = 0.05
"""A Voc that falls by this much as the light rises belongs to another curve, and is not noise."""
_ROOM_K = 300.0


def cross_check(
    files: Mapping[str, Path],
    area_cm2: float | None = None,
    jsc_mA_cm2: float | None = None,
    temperature_K: float = 298.15,
    cells_in_series: int = 1,
    choices: CurveChoices = NO_CHOICES,
    errors: Uncertainty | None = None,
) -> Findings:
    """Analyse electrical files, given by their keys in ``[electrical]``. Voltages come back per cell."""
    findings, jsc = Findings(), {DENSITY: jsc_mA_cm2 or np.nan, SUNS: 1.0, CURRENT: np.nan}
    figures, curve = FigureRecorder(findings, errors or Uncertainty()), None
    curves: list[LightCurve] = []

    def light_curve(role: str, chosen: CurveChoices) -> LightCurve:
        read = read_light_jv(files[role], area_cm2, chosen)
        for code, message in read.notes.items():
            findings.warn(code, message)
        curves.append(replace(read, voltage=read.voltage / cells_in_series))
        return curves[-1]

    if "light_jv" in files:
        curve = light_curve("light_jv", choices)
        current = _light_figures(curve, figures)
        jsc |= {CURRENT: current * (curve.area_cm2 or np.nan), SUNS: curve.suns} | {curve.unit: current}
    for role in ("suns_voc", "voc_temperature"):
        if role in files:
            series = read_voc_series(files[role], area_cm2, choices)
            series = replace(series, voc=series.voc / cells_in_series)
            for code, message in series.notes.items():
                findings.warn(code, message)
            for remark in series.remarks:
                findings.assume(remark)
            if role == "suns_voc":
                _suns_voc(series, jsc[series.unit], temperature_K, curve, figures)
            else:
                _against_temperature(series, jsc[series.unit], figures)
    if "second_light_jv" in files:
        if curve is None:
            raise InputError(
                f"{files['second_light_jv']} is a second light JV curve, but there is no first one."
            )
        from_two_curves(
            curve, light_curve("second_light_jv", replace(choices, curve=None)), temperature_K, figures
        )
    if curve:
        drawn = [Series(one.path.name, one.voltage, one.current) for one in curves]
        span = (-0.2 * curve.current.max(), 1.1 * max(one.current.max() for one in curves))
        findings.charts.insert(
            0, Chart("Light JV curve", "Voltage (V)", f"Current ({curve.unit})", drawn, y_range=span)
        )
    return findings


def _light_figures(curve: LightCurve, figures: FigureRecorder) -> float:
    findings, volts = figures.findings, figures.volts
    (jsc, voc), best = jsc_and_voc(curve), jv.max_power(curve.voltage, curve.current)
    per_area, amps = curve.unit == DENSITY, figures.current_scale(curve.unit)
    figures.put("voc_V", volts(voc), "Voc", "V")
    short = propagate(np.multiply, jsc, amps)
    figures.put("jsc_mA_cm2" if per_area else "isc_mA", short, "Short-circuit current", curve.unit)
    if best:
        figures.put("vmp_V", best.voltage, "Voltage at maximum power", "V")
        fill = propagate(
            lambda vmp, open_: 100 * vmp * best.current / (open_ * jsc), volts(best.voltage), volts(voc)
        )
        figures.put("ff_percent", fill, "Fill factor", "%")
    else:
        findings.warn(
            "jv-incomplete", f"{curve.path.name} has too few points around maximum power: use finer steps."
        )
    if best and per_area:
        suns = Estimate.of(curve.suns).with_shift("light", figures.errors.light * curve.suns)
        efficiency = propagate(
            lambda vmp, scale, light: 100 * vmp * best.current * scale / (ONE_SUN_MW_CM2 * light),
            volts(best.voltage),
            amps,
            suns,
        )
        figures.put("efficiency_percent", efficiency, f"Efficiency at {curve.suns:g} sun", "%")
    if not per_area:
        findings.warn(
            "no-area", f"{curve.path.name} states no area, so there are no results per area. Give the area."
        )
    return jsc


def _suns_voc(
    series: VocSeries, full: float, temperature: float, curve: LightCurve | None, figures: FigureRecorder
) -> None:
    """Record what a Suns-Voc curve gives. ``full`` is the light of the JV curve, in the series' unit."""
    findings = figures.findings
    # Less than a factor of 1.6 in light moves Voc by only half of kT/q.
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
    label = "Ideality in the brightest light of the Suns-Voc curve"
    figures.put("ideality", figures.ideality(ideality, sigma, temperature), label)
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
    if curve is None and np.isfinite(voc := float(pseudo.pseudo_voltage(0.0))):
        figures.put("voc_V", figures.volts(voc), "Voc at one sun, from the Suns-Voc curve", "V")
    figures.put("pseudo_ff_percent", 100 * fill_factor, "Pseudo fill factor", "%")
    order = np.argsort(series.light)
    columns = {"pseudo_voltage_V": series.voc[order], "current_over_jsc": 1 - pseudo.suns[order]}
    findings.tables[PSEUDO_TABLE] = Table("Pseudo JV curve from Suns-Voc", columns)
    if curve:
        from_suns_voc(pseudo, curve, figures)


def _against_temperature(series: VocSeries, full: float, figures: FigureRecorder) -> None:
    findings = figures.findings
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
        columns |= _at_each_temperature(series, groups, temperature, light, figures)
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
    energy = figures.volts(found.energy_eV).with_shift(NOISE, np.nan_to_num(found.sigma_eV))
    energy = energy.with_shift("temperature", -found.slope_V_K * figures.errors.temperature_K)
    # Each power of T in the prefactor of J0 moves the intercept by kT.
    figures.put("activation_energy_eV", energy.with_shift("model", thermal_voltage(span.mean())), label, "eV")
    findings.tables["voc_temperature"] = Table(f"Voc against temperature{where}", columns)
    line = np.array([0, temperature.max()])
    fitted = Series("fit of the warm part", line, found.energy_eV + found.slope_V_K * line, "dashed")
    caption = "An activation energy below the band gap points to recombination at an interface."
    shown = [Series("measured", temperature, voc, "points"), fitted]
    findings.charts.append(
        Chart("Voc against temperature", "Temperature (K)", "Voc (V)", shown, caption=caption)
    )


def _at_each_temperature(
    series: VocSeries,
    groups: list[np.ndarray],
    temperature: np.ndarray,
    light: float,
    figures: FigureRecorder,
) -> dict[str, np.ndarray]:
    voc = [jv.SunsVoc(series.light[group] / light, series.voc[group]).pseudo_voltage(0.0) for group in groups]
    fits = [
        jv.ideality_from_voc(series.light[g], series.voc[g], t)
        for g, t in zip(groups, temperature, strict=True)
    ]
    room = int(abs(temperature - _ROOM_K).argmin())
    if "ideality" not in figures.findings.results:
        ideality = figures.ideality(*fits[room], temperature[room])
        figures.put("ideality", ideality, f"Ideality at {temperature[room]:.0f} K")
    return {"voc_V": np.array(voc), "ideality": np.array(fits)[:, 0]}
