"""A light's table: the setting that gives each level in suns."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from lumimage.errors import InputError

LIGHT_TOLERANCE = 0.01
"""A light may miss its level by this share, which moves the voltage at open circuit by 0.26 mV."""


def check_table(suns: Sequence[float], settings: Sequence[float | str], key: str) -> None:
    """Raise ``ValueError`` unless the levels rise from above 0, and each has one setting."""
    if not suns or len(suns) != len(settings):
        raise ValueError(
            f"suns has {len(suns)} entries and {key} has {len(settings)}. Give one of {key} for each level"
        )
    if any(low >= high for low, high in pairwise([0.0, *suns])):
        raise ValueError("suns must be above 0 and rise. Sort the table, and leave out the light that is off")
    numbers = [one for one in settings if not isinstance(one, str)]
    steps = np.diff(numbers)
    if not (np.all(steps > 0) or np.all(steps < 0)):
        raise ValueError(f"{key} must rise or fall steadily with suns. Correct the table")


def setting_for(level: float, suns: Sequence[float], settings: Sequence[float | str]) -> float | str:
    """Return the setting for a level: a row of the table, or a straight line between two rows of numbers.

    Nothing is extrapolated, since a laser has a threshold and an LED is not linear.

    Examples
    --------
    >>> setting_for(0.75, [0.5, 1.0], [0.25, 0.75])
    0.5
    """
    for row, setting in zip(suns, settings, strict=True):
        if np.isclose(row, level, rtol=1e-6, atol=0):
            return setting
    if not suns[0] < level < suns[-1] or any(isinstance(one, str) for one in settings):
        raise InputError(
            f"[light] has no setting for {level:g} suns; its table has {', '.join(f'{one:g}' for one in suns)}. "
            "Add that level to the table, or set suns and dim_suns under [plan] to levels that it has."
        )
    return float(np.interp(level, suns, np.array(settings, float)))
