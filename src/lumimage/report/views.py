"""Choices that the report, the terminal and napari share: what to show, and how to word it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from lumimage.model.quantities import time_unit
from lumimage.model.sweeps import best_power_point, level_name, light_levels

NO_VALUE = "#c9d1d9"
"""The colour of pixels with no value."""
_CONDITIONS = ("voltage", "current_density", "suns")
_SAMPLE_PIXELS = 200_000


def _time_text(seconds: float) -> str:
    size, unit = time_unit(seconds)
    return f"{seconds / size:.4g} {unit}"


def condition_texts(maps: xr.Dataset, point: int) -> dict[str, str]:
    """Word each known condition of an operating point, under the name of its coordinate."""
    wordings: dict[str, Callable[[float], str]] = {
        **({"temperature": "{:.4g} K".format} if maps.attrs.get("series") == "temperature" else {}),
        "time": _time_text,
        "voltage": "{:.4g} V".format,
        "current_density": "{:.3g} mA/cm²".format,
        "suns": level_name,
    }
    values = {name: float(maps[name].values[point]) for name in wordings if name in maps}
    return {name: wordings[name](value) for name, value in values.items() if math.isfinite(value)}


def point_label(maps: xr.Dataset, point: int) -> str:
    """Describe an operating point, such as ``0.62 V, 17.8 mA/cm², 1 sun``."""
    return ", ".join(condition_texts(maps, point).values()) or f"point {point}"


def telling_points(maps: xr.Dataset, open_circuit: bool = True) -> list[int]:
    """Points to show, most telling first: maximum power, open circuit, the extremes, then some others."""
    voltage, current, suns = (maps[name].values for name in _CONDITIONS)
    if (series := maps.attrs.get("series")) in maps.coords:
        order = np.argsort(maps[series].values, kind="stable")
        return list(dict.fromkeys(int(point) for point in (order[-1], order[0], order[order.size // 2])))
    chosen: list[Any] = [best_power_point(voltage, current, suns)]
    levels = light_levels(suns)
    if levels and np.isfinite(voltage).any():
        main = min(levels, key=lambda level: abs(np.log(suns[level[0]] or 1e-9)))
        by_voltage = main[np.argsort(voltage[main])]
        if open_circuit and suns[main[0]] > 0 and np.isfinite(current[main]).any():
            chosen.append(main[np.nanargmin(abs(current[main]))])
        chosen += [by_voltage[0], by_voltage[-1]] if suns[main[0]] > 0 else [by_voltage[-1], by_voltage[0]]
        chosen += [by_voltage[by_voltage.size // 2]]
    elif levels:
        chosen += [np.nanargmin(abs(suns - 1)), levels[0][0], levels[-1][0]]
    chosen += list(np.linspace(0, suns.size - 1, 12).round())
    return list(dict.fromkeys(int(point) for point in chosen if point is not None))


def colour_limits(values: np.ndarray, log: bool = False, centred: bool = False) -> tuple[float, float] | None:
    """The 0.5th and 99.5th percentile, kept apart or made symmetric about 0; None if there is no value to show."""
    flat = np.asarray(values).ravel()
    for sample in (flat[:: max(1, flat.size // _SAMPLE_PIXELS) | 1], flat):
        if (shown := sample[np.isfinite(sample) & ((sample > 0) | (not log))]).size:
            low, high = map(float, np.percentile(shown, [0.5, 99.5], method="nearest"))
            if centred:
                return -(reach := max(-low, high) or 1.0), reach
            margin = 0.0 if high - low > 1e-5 * abs(high) else 0.01 * abs(high) or 1.0
            return low - margin, high + margin
    return None


def scale_bar(width_px: int, pixel_size_um: float | None) -> tuple[float, str]:
    """A round length of up to a third of a picture: its share of the width, and its text."""
    width = width_px * (pixel_size_um or 1)
    decade = 10.0 ** math.floor(math.log10(max(width / 3, 0 if pixel_size_um else 1)))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= width / 3)
    units = ((1e4, "cm"), (1e3, "mm"), (1.0, "µm")) if pixel_size_um else ((1.0, "px"),)
    size, unit = next(((size, unit) for size, unit in units if length >= size), units[-1])
    return length / width, f"{length / size:g} {unit}"
