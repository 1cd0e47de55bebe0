"""Which sign of the logged current is extraction."""

from collections.abc import Iterator, Sequence

import numpy as np

from lumimage.errors import InputError
from lumimage.model.findings import Findings
from lumimage.model.measurement import Point
from lumimage.model.sweeps import SHORT_CIRCUIT_V, light_levels, negligible_current
from lumimage.settings import Settings

_NAMES = {1: "extracted", -1: "injected"}
_CLEAR_SHARE = 0.05
"""A current or a change below this share of the largest current may be meter noise."""


def extraction_sign(points: Sequence[Point], settings: Settings, unit: str, findings: Findings) -> int:
    """The factor that makes extracted current positive. ``points`` hold currents as logged."""
    logged = [point for point in points if np.isfinite(point.current)]
    if not logged:
        return 1
    voltage = np.array([point.voltage_V for point in logged]) / settings.sample.cells_in_series
    current, suns = np.array([(point.current, point.suns) for point in logged]).T
    if negligible_current(current, suns, unit).all():
        return 1
    votes = dict(_evidence(voltage, current, suns))
    if settings.frames.current_sign != "auto":
        sign = 1 if settings.frames.current_sign == "extracted" else -1
        findings.assume(
            f"Positive current in the table is {_NAMES[sign]} current, as frames.current_sign says."
        )
        if -sign in votes:
            findings.warn(
                "current-sign-doubtful",
                f"frames.current_sign says that {_NAMES[sign]} current is positive, but {votes[-sign]}.",
            )
        return sign
    if len(votes) != 1:
        cause = ", but ".join(votes.values()) or "there is no sweep, dark point or short-circuit point"
        raise InputError(
            f"The sign convention of the current is ambiguous: {cause}. Give all currents their sign in one "
            'convention, and set frames.current_sign to "extracted" or "injected", whichever is positive.'
        )
    ((sign, reason),) = votes.items()
    findings.assume(
        f"Positive current in the table is {_NAMES[sign]} current, since {reason}. "
        "In the results, extracted current is positive."
    )
    return sign


def _evidence(voltage: np.ndarray, current: np.ndarray, suns: np.ndarray) -> Iterator[tuple[int, str]]:
    clear = _CLEAR_SHARE * abs(current).max()
    for level in light_levels(suns):
        swept = level[np.isfinite(voltage[level])]
        swept = swept[np.argsort(voltage[swept], kind="stable")]
        if suns[level[0]] > 0 and swept.size > 1 and np.ptp(voltage[swept]) > 0.005:
            # Each value is compared with the extremes so far, so that many small steps count as one large one.
            values = current[swept]
            fall = (np.maximum.accumulate(values) - values).max()
            rise = (values - np.minimum.accumulate(values)).max()
            # A sweep with hysteresis zigzags when sorted; its end is then not where it turns.
            turned = values[-1] - values.min() if fall > rise else values.max() - values[-1]
            if max(fall, rise) > clear:
                sign = 1 if fall > rise else -1
                yield sign, f"under light it {'falls' if sign > 0 else 'rises'} as the voltage rises"
                if turned > 3 * clear:
                    yield -sign, "it turns back at the highest voltages, as if logged without its sign"
    for volts, amount, light in zip(voltage, current, suns, strict=True):
        sign, word = (1, "positive") if amount > 0 else (-1, "negative")
        if abs(amount) > clear and light > 0 and volts < SHORT_CIRCUIT_V:
            yield sign, f"it is {word} at short circuit"
        elif abs(amount) > clear and light == 0 and not volts <= 0:
            yield -sign, f"it is {word} under forward bias in the dark"
