"""Brendel's plane of resistance against saturation current."""

from collections.abc import Sequence

import numpy as np

from lumimage.model.findings import Chart, Series
from lumimage.physics.device.selectivity import diode_efficiency, j0_for_efficiency

_GUIDE = 7


def plane_chart(jsc: float, v: float, cells: Sequence[Series]) -> Chart:
    """``cells`` are points of resistance in Ω cm² and saturation current in A/cm². ``jsc`` is in A/cm²."""
    rho, j0 = (np.concatenate([np.asarray(getattr(one, axis), float) for one in cells]) for axis in "xy")
    best, typical = v / jsc, float(np.median(j0))
    (low, high), (lowest, highest) = np.percentile(rho, [1, 99]), np.percentile(j0, [1, 99])
    across = np.geomspace(min(low, best) / 10, max(high, best) * 10, 80)
    span = (min(lowest / 2, typical / 30), max(highest * 2, typical * 30))
    percent = np.round(100 * diode_efficiency(typical, float(np.median(rho)), jsc, v)) + np.array(
        [2, 1, 0, -1, -2]
    )
    percent = percent[percent > 0]
    decades = np.round(np.log10(v / (typical * np.median(rho)))) + np.array([1, 0, -1])
    series = [
        Series(
            _once(i, f"{percent[-1]:g} to {percent[0]:g} %"), across, _j0_line(one, across, jsc, v), "line", 1
        )
        for i, one in enumerate(percent)
    ]
    series += [
        Series(
            _once(i, f"log10 Σ = {decades[-1]:g} to {decades[0]:g}"),
            across,
            v / (10**one * across),
            "dashed",
            5,
        )
        for i, one in enumerate(decades)
    ]
    series.append(Series(f"v/Jsc = {best:.2g} Ω cm²", [best, best], span, "line", _GUIDE))
    caption = (
        "Solid lines: equal efficiency at one sun, 1 % apart, rising downwards. Dashed lines: equal selectivity, a "
        "decade apart. Changing the contact areas moves a cell along a dashed line, and it is best at v/Jsc."
    )
    title, labels = "Resistance against saturation current", ("Rs (Ω cm²)", "J0 (A/cm²)")
    return Chart(title, *labels, [*series, *cells], log_x=True, log_y=True, y_range=span, caption=caption)


def _j0_line(percent: float, rho: np.ndarray, jsc: float, v: float) -> np.ndarray:
    return np.maximum(j0_for_efficiency(percent / 100, rho, jsc, v), 1e-60)


def _once(number: int, label: str) -> str:
    """A label that starts with an underscore stays out of the legend."""
    return f"_{label}" if number else label
