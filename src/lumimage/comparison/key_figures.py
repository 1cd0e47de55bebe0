"""The change of each key figure and curve. Errors that both sides share cancel in it."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from lumimage.comparison.change import BEYOND_NOISE
from lumimage.comparison.sides import Sides
from lumimage.comparison.sources import settings_of, states_temperature
from lumimage.errors import InputError
from lumimage.model.findings import Findings, KeyFigure, Table
from lumimage.physics.uncertainty import NOISE, Estimate
from lumimage.report.curve_charts import abscissa, curve_chart
from lumimage.results import Results

_OF_SAMPLE = ("area", "model", "band-gap")
_OF_RIG = ("light", "leads")
_CALIBRATION = ("laser_flux_cm2_s", "laser_wavelength_nm", "reflectance", "unit")
_LIGHT = re.compile(r"\b(\d[\d.e+-]*) suns?\b")
_CHARTED = (
    "current_density_mA_cm2",
    "current_A",
    "vint_V",
    "rs_ohm_cm2",
    "qfls_eV",
    "implied_voc_V",
    "vint_change_V",
)


def _rig(results: Results) -> tuple[Any, ...]:
    camera = settings_of(results, "camera")
    sizes = results.maps.sizes
    return sizes["y"], sizes["x"], camera.get("gain_e_per_count"), camera.get("read_noise_e")


def same_rig(sides: Sides) -> bool:
    """Tell whether both sides have the same size of picture and the same camera settings."""
    return _rig(sides.before) == _rig(sides.after)


def common_errors(sides: Sides, same_sample: bool) -> list[str]:
    """List the sources of error that are likely to be the same on both sides."""
    areas = {settings_of(one, "sample").get("area_cm2") for one in sides.both}
    common = [name for name in _OF_SAMPLE if same_sample and (name != "area" or len(areas) == 1)]
    if not same_rig(sides):
        return common
    # A room's temperature, which nobody wrote down, differs from day to day.
    stated = all(map(states_temperature, sides.both))
    first, second = ([settings_of(one, "spectral").get(key) for key in _CALIBRATION] for one in sides.both)
    return [*common, *_OF_RIG, *["temperature"] * stated, *["calibration"] * (first == second)]


def checked_common(names: Collection[str], sides: Sides) -> list[str]:
    known = {*_OF_SAMPLE, *_OF_RIG, "temperature", "calibration", "offset", "meters"}
    if set(names) - known:
        figures = (figure for one in sides.both for figure in one.findings().results.values())
        known |= {source for figure in figures for source in figure.shifts if source != NOISE}
    if unknown := sorted(set(names) - known):
        raise InputError(
            f"{unknown[0]!r} is no error that two measurements can share. Choose among {', '.join(sorted(known))}."
        )
    return list(names)


def _difference(before: KeyFigure, after: KeyFigure, common: Collection[str]) -> KeyFigure:
    label, value = f"{before.label}, change", float(after.value or 0) - float(before.value or 0)
    if not (before.shifts and after.shifts):
        both = before.sigma is not None and after.sigma is not None
        sigma = float(np.hypot(before.sigma or 0, after.sigma or 0)) if both else None
        return KeyFigure(value, label, before.unit, sigma, before.headline)
    change = Estimate.of(value)
    for side, figure, sign in (("before", before, -1), ("after", after, 1)):
        for source, shift in figure.estimate.shifts.items():
            change = change.with_shift(source if source in common else f"{source}/{side}", sign * shift)
    figure = KeyFigure.of(change, label, before.unit, before.headline)
    # Errors that cancel whole leave an uncertainty of 0, and not an unknown one.
    return figure if figure.shifts else replace(figure, shifts={NOISE: 0.0})


def _is_comparable(before: KeyFigure, after: KeyFigure) -> bool:
    """Tell whether both are measured numbers, in one unit and within 2.5 % of one light level."""
    numbers = all(isinstance(one.value, float) and np.isfinite(one.value) for one in (before, after))
    first, second = ([float(suns) for suns in _LIGHT.findall(one.label)][:1] for one in (before, after))
    same_light = not (first and second) or np.isclose(first[0], second[0], rtol=0.025, atol=0)
    return bool(numbers and before.unit == after.unit and same_light)


def _beyond(change: KeyFigure | None, error: float | None) -> str:
    if change is None or error is None or not np.isfinite(error):
        return ""
    return "yes" if abs(float(change.value or 0)) > BEYOND_NOISE * error else "no"


def compare_figures(sides: Sides, common: Collection[str], findings: Findings) -> None:
    first, second = (one.findings().results for one in sides.both)
    rows, cancelled, kept = [], set(), set()
    for key in (key for key in first if key in second):
        before, after = first[key], second[key]
        for side, figure in (("before", before), ("after", after)):
            findings.results[f"{key}_{side}"] = replace(
                figure, label=f"{figure.label}, {side}", headline=False
            )
        change = _difference(before, after, common) if _is_comparable(before, after) else None
        errors = (change.sigma, change.uncertainty) if change else (None, None)
        if change:
            findings.results[f"{key}_change"] = change
            cancelled |= {*before.shifts} & {*after.shifts} & {*common}
            kept |= {*change.shifts} - {*common}
        marks = [_beyond(change, error) for error in errors]
        rows.append((key, before.value, after.value, change and change.value, *errors, before.unit, *marks))
    header = "figure before after change sigma uncertainty unit beyond_noise beyond_uncertainty"
    columns = {name: [row[n] for row in rows] for n, name in enumerate(header.split())}
    findings.tables["figures"] = Table("Key figures before and after", columns)
    findings.results["common_errors"] = KeyFigure(
        ", ".join(sorted(cancelled)) or "none", "Errors that are common to both, and cancel"
    )
    findings.assume(
        f"These errors are taken as common to both, and cancel: {', '.join(sorted(cancelled)) or 'none'}. "
        f"Taken as independent: {', '.join(sorted(kept)) or 'the noise'}. The option --common overrides this."
    )


def compare_curves(sides: Sides, findings: Findings) -> None:
    first, second = (one.findings().curves for one in sides.both)
    partners = np.array([sides.pairs.get(i, -1) for i in range(sides.before.maps.sizes["point"])])
    for column in (column for column in first if column in second):
        after = np.where(partners >= 0, second[column][partners], np.nan)
        if column in sides.before.conditions and np.allclose(after, first[column], equal_nan=True):
            continue
        for side, values in (("before", first[column]), ("after", after), ("change", after - first[column])):
            findings.add_curve(f"{column}_{side}", values)
    samples = [("before", sides.before.maps, first), ("after", sides.after.maps, second)]
    shown = (column for column in _CHARTED if column in first and column in second)
    if abscissa(sides.before.maps) != "point":
        charts = (curve_chart(samples, column) for column in shown)
        findings.charts += [chart for chart in charts if any(len(one.x) > 1 for one in chart.series)]
