"""The figures, the table and the chart of the sample's implied current-voltage curve."""

import numpy as np

from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.physics.absorber.intensity import implied_fill_factor, voltage_at
from lumimage.physics.constants import ONE_SUN_MW_CM2
from lumimage.physics.uncertainty import MODEL, Estimate, propagate

BRIGHTEST = 0.5
"""The series must reach this many suns, so that Voc is extrapolated over at most a factor of two in light."""
_MAPS = ("implied_fill_factor", "implied_efficiency")
_EXTRAPOLATED = "implied-jv-extrapolated"
_SLOPE_ERROR = 0.2
"""The slope that extrapolates the curve below its dimmest level is assumed to be known to this share."""


def _fill_factor(suns: np.ndarray, voltage: np.ndarray) -> np.ndarray:
    return implied_fill_factor(suns, voltage)[0]


def _efficiency(fill_factor: float, suns: np.ndarray, voltage: np.ndarray, current: float) -> np.ndarray:
    return fill_factor * voltage_at(1.0, suns, voltage) * current / ONE_SUN_MW_CM2


def report_implied_curve(light: Estimate, splitting: Estimate, current: Estimate, findings: Findings) -> None:
    """Report the curve of ``splitting`` (V) against ``light`` (suns). ``current`` is JL in mA/cm², or NaN."""
    suns, voltage = light.value, splitting.value
    reaches = suns.size > 1 and suns[-1] >= BRIGHTEST
    mpp_suns = float(implied_fill_factor(suns, voltage)[1]) if reaches else np.nan
    if np.isnan(mpp_suns):
        findings.warn(
            "no-implied-jv",
            "The usable light levels do not reach from the maximum power point, near 0.04 suns, to one sun.",
        )
        return
    _check_reach(mpp_suns, suns[0], findings)
    continued = max(voltage[0] - voltage_at(mpp_suns, suns, voltage), 0) / voltage_at(1.0, suns, voltage)
    fill_factor = propagate(_fill_factor, light, splitting).with_shift(
        f"{MODEL}/continued", _SLOPE_ERROR * continued
    )
    findings.results["implied_fill_factor"] = KeyFigure.of(
        fill_factor, "Implied fill factor", "fraction", True
    )
    if np.isfinite(current.value):
        efficiency = propagate(_efficiency, fill_factor, light, splitting, current)
        findings.results["implied_efficiency"] = KeyFigure.of(
            efficiency, "Implied efficiency", "fraction", True
        )
    columns = {"suns": suns, "voltage_V": voltage, "current_density_mA_cm2": current.value * (1 - suns)}
    findings.tables["implied_jv"] = Table("Implied current-voltage curve", columns)
    findings.charts.append(_chart(suns, voltage, mpp_suns, float(current.value)))


def _check_reach(mpp_suns: float, dimmest: float, findings: Findings) -> None:
    # Extrapolating by a factor of 1.5 in light moves the voltage by only 0.4 n kT.
    if mpp_suns >= dimmest / 1.5:
        findings.check(_EXTRAPOLATED, "sound", "The light levels reach the maximum power point.", _MAPS)
        return
    doubt = (
        f"The maximum power point lies at {mpp_suns:.2g} suns, below the dimmest level of {dimmest:.2g}. The curve is "
        "continued there with its last slope, so a shunt would go unseen. Add dimmer levels."
    )
    findings.warn(_EXTRAPOLATED, doubt, doubts=_MAPS, cure="Add light levels down to 0.02 suns.")


def _chart(suns: np.ndarray, voltage: np.ndarray, mpp_suns: float, current: float) -> Chart:
    scale, label = (current, "Current density (mA/cm²)") if np.isfinite(current) else (1.0, "J / JL")
    fine = np.geomspace(min(suns[0], mpp_suns), 1, 60)
    line = Series(
        "Between the levels", [voltage_at(one, suns, voltage) for one in fine], scale * (1 - fine), "line", 0
    )
    points = Series("Light levels", voltage[suns <= 1], scale * (1 - suns[suns <= 1]), "points", 0)
    return Chart("Implied current-voltage curve", "Implied voltage (V)", label, [line, points])
