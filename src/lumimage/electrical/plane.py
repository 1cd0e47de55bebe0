"""Brendel's plane of resistance against saturation current."""

from collections.abc import Sequence

import numpy as np

from lumimage.model.findings import Chart, Series
from lumimage.physics.device.selectivity import diode_efficiency, j0_for_efficiency

_GUIDE = 7


def plane_chart(jsc: float, v: float, cells: Sequence[Series]) -> Chart:
    """Chart cells by resistance in Ω cm² and saturation current in A/cm². ``jsc`` is in A/cm²."""
    rho, j0 = (np.concatenate([np.asarray(getattr(one, axis), float) for one in cells]) for axis in "xy")
    best, typical = v / jsc, float(np.median(j0))
    (low, high), (lowest, highest) = np.percentile(rho, [1, 99]), np.percentile(j0, [1, 99])
    across = np.geomspace(min(low, best) / 10, max(high, best) * 10, 80)
    span = (min(lowest / 2, typical / 30), max(highest * 2, typical * 30))
    steps = np.array([2, 1, 0, -1, -2])
    percent = np.round(100 * diode_efficiency(typical, float(np.median(rho)), jsc, v)) + steps
    percent = percent[percent > 0]
    decades = np.round(np.log10(v / (typical * np.median(rho)))) + steps[1:-1]
    series = []
    for i, one in enumerate(percent):
        line = np.maximum(j0_for_efficiency(one / 100, across, jsc, v), 1e-60)
        series.append(Series(_once(i, f"{percent[-1]:g} to {percent[0]:g} %"), across, line, "line", 1))
    for i, one in enumerate(decades):
        label = _once(i, f"log10 Σ = {decades[-1]:g} to {decades[0]:g}")
        series.append(Series(label, across, v / (10**one * across), "dashed", 5))
    series.append(Series(f"v/Jsc = {best:.2g} Ω cm²", [best, best], span, "line", _GUIDE))
    caption = (
        "Solid lines: equal efficiency at one sun, 1 % apart, rising downwards. Dashed lines: equal selectivity, a "
        "decade apart. Changing the contact areas moves a cell along a dashed line, and it is best at v/Jsc."
    )
    title, labels = "Resistance against saturation current", ("Rs (Ω cm²)", "J0 (A/cm²)")
    return Chart(title, *labels, [*series, *cells], log_x=True, log_y=True, y_range=span, caption=caption)


def _once(number: int, label: str) -> str:
    """Keep all labels but the first out of the legend, by a leading underscore."""
    return f"_{label}" if number else label
