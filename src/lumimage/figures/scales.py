"""The colour scale that the panels of one map share, and the ticks of its bar."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import LogLocator, MaxNLocator

from lumimage.errors import InputError
from lumimage.report.views import colour_limits

_EVEN = ("viridis", "plasma", "inferno", "magma", "cividis", "gray")
"""Colour maps whose lightness rises evenly."""
_DIVERGING = "RdBu"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN_POWERS = range(-2, 4)


@dataclass(frozen=True, eq=False)
class ColourScale:
    title: str = ""
    unit: str = ""
    """The stored values, ``low`` and ``high`` are in this unit."""
    colormap: str = "viridis"
    low: float = 0.0
    high: float = 1.0
    log: bool = False
    beyond: tuple[bool, bool] = (False, False)
    """Whether some values lie below the scale, and above it."""

    @property
    def norm(self) -> Normalize:
        return (LogNorm if self.log else Normalize)(self.low, self.high)

    @property
    def shown_unit(self) -> tuple[float, str]:
        """What the numbers on the bar count: its size in the stored unit, and its text."""
        largest, unit = max(abs(self.low), abs(self.high)), "" if self.unit == "1" else self.unit
        if unit in ("V", "eV") and largest < 0.1:
            return 1e-3, f"m{unit}"
        power = math.floor(math.log10(largest))
        if power in _PLAIN_POWERS or self._spans_decades:
            return 1.0, unit
        power = 3 if power in (4, 5) else power
        return 10.0**power, f"{_power_text(power)} {unit}".strip()

    @property
    def _spans_decades(self) -> bool:
        return self.log and self.high > 200 * self.low

    @property
    def label(self) -> str:
        unit = self.shown_unit[1]
        return f"{self.title} ({unit})" if unit else self.title

    def ticks(self, room: float, width_of: Callable[[str], float]) -> list[tuple[float, str]]:
        """Choose as many round values as fit on a bar of length ``room``, with their texts."""
        size, best = self.shown_unit[0], []
        low, high = self.low / size, self.high / size
        locators = (
            [
                LogLocator(subs=subs, numticks=count)
                for subs, count in (((1, 2, 5), 30), ((1, 3), 30), ((1,), 30), ((1,), 4))
            ]
            if self.log
            else [MaxNLocator(count, steps=[1, 2, 5, 10], min_n_ticks=2) for count in range(7, 0, -1)]
        )
        for locator in locators[2 * self._spans_decades :]:
            slack = 1e-9 * (low if self.log else high - low)
            values = [
                float(one)
                for one in locator.tick_values(low, high)
                if low - slack <= one <= high * (1 + 1e-9 * np.sign(high))
            ]
            best = list(zip((size * one for one in values), self._texts(values), strict=True))
            needed = max((width_of(f"{text}00") for _, text in best), default=0)
            if (np.diff([room * float(self.norm(value)) for value, _ in best]) >= needed).all():
                break
        return best

    def _texts(self, values: list[float]) -> list[str]:
        if self._spans_decades:
            return [_power_text(round(math.log10(value))) for value in values]
        if self.log or len(values) < 2:
            return [f"{value:g}" for value in values]
        decimals = max(0, -math.floor(math.log10(values[1] - values[0]) + 1e-6))
        return [f"{round(value, decimals) + 0:.{decimals}f}".replace("-", "−") for value in values]


def _power_text(power: int) -> str:
    return "10" + str(power).translate(_SUPERSCRIPTS)


def colour_scale(
    like: xr.DataArray, images: Sequence[np.ndarray], limits: tuple[float, float] | None
) -> ColourScale:
    """Choose one scale for all images. Without ``limits``, it omits the extreme 0.5 % at each end of each."""
    log, centred = like.scale == "log", like.scale == "centred"
    own = [ends for image in images if (ends := colour_limits(image, log, centred))]
    if not own:
        log, own = False, [ends for image in images if (ends := colour_limits(image))]
    if centred and (
        changed := [ends for ends, image in zip(own, images, strict=False) if np.nan_to_num(image).any()]
    ):
        own = changed  # The start of a series is 0 everywhere.
    least, most = (
        float(pick.reduce([pick.reduce(one, axis=None) for one in images])) for pick in (np.fmin, np.fmax)
    )
    low, high = limits or (min(ends[0] for ends in own), max(ends[1] for ends in own))
    if centred:
        low, high = -max(abs(low), abs(high)), max(abs(low), abs(high))
    if limits and (low > most or high < least or high - low > 200 * max(abs(least), abs(most))):
        raise InputError(
            f"The limits {limits[0]:g} and {limits[1]:g} do not suit {like.name}, which runs from {least:.4g} to "
            f"{most:.4g}. Give them in its own unit, {like.units or 1}."
        )
    title = like.long_name.removesuffix(", before").removesuffix(", after")
    colormap = _DIVERGING if centred else like.colormap if like.colormap in _EVEN else _EVEN[0]
    return ColourScale(
        title, like.units, colormap, low, high, log and high > 10 * low > 0, (least < low, most > high)
    )
