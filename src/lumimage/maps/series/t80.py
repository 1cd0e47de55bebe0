"""The time in which the signal of each pixel falls to 80 % of its start."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from lumimage.compute.lazy import at, fold_points, plane, reduce_points, step
from lumimage.maps._absorber import plane_flags
from lumimage.maps._planes import map_planes, sample_box
from lumimage.maps.contract import Analysis, Context, MapInfo, Output, with_sigma
from lumimage.maps.series._followed import PointImages, frame, missing_for_time, sigma_if_known
from lumimage.maps.series.vint_change import ANALYSIS as CHANGES, Changes
from lumimage.model.findings import Findings, KeyFigure
from lumimage.physics.series import T80_LEVEL, Fading
from lumimage.physics.uncertainty import NOISE, Estimate, propagate

_MOST_UNRESOLVED = 0.1  # This share of the faded pixels may fade before the second frame without a warning.


def _add(state: Fading | None, seconds: float, now: PointImages) -> Fading:
    if state is None:
        return Fading.at_start(np.where(now.flags == 0, now.rate, np.nan), now.variance)
    return state.after(seconds, now.rate, now.variance if np.ndim(now.variance) else None)


def _planes(state: Fading) -> list[np.ndarray]:
    return [*state.t80(), state.start]


def _flags(t80: np.ndarray, start: np.ndarray) -> list[np.ndarray]:
    return [plane_flags(t80, start)]


def _counts(second_time: float, t80: np.ndarray, start: np.ndarray) -> np.ndarray:
    counted = np.isfinite(start), np.isfinite(t80), t80 < second_time
    return np.array([[np.count_nonzero(one) for one in counted]])


def _curve_t80(seconds: np.ndarray, ratio: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    fading = Fading.at_start(ratio[0], np.square(noise[0]))
    for row in zip(seconds[1:], ratio[1:], np.square(noise[1:]), strict=True):
        fading = fading.after(*row)
    return fading.t80()


def _interpolation_error(seconds: np.ndarray, ratio: np.ndarray, t80: float) -> float:
    """Return how far ``t80`` would move if the decay between two frames were linear, and not exponential."""
    late = int(np.clip(np.searchsorted(seconds, t80), 1, seconds.size - 1))
    around = [late, late - 1]
    return float(np.interp(T80_LEVEL, ratio[around], seconds[around]) - t80) * (ratio[late] < ratio[late - 1])


def _finish(seconds: np.ndarray, changes: Changes, values: Mapping[str, Any], findings: Findings) -> None:
    ratio = findings.estimate(changes.ratio)[list(changes.main.points)]
    # The curve's noise holds that of the start and of the frame, about half each.
    noise = np.full(seconds.size, np.nan_to_num(ratio.budget.get(NOISE, np.zeros(2))[1]) / np.sqrt(2))
    time, sigma = _curve_t80(seconds, ratio.value, noise)
    label = "Time until the mean signal has fallen to 80 %"
    if np.isfinite(time):
        steady = Estimate(ratio.value, {name: one for name, one in ratio.shifts.items() if name != NOISE})
        estimate = propagate(lambda one: _curve_t80(seconds, one, noise)[0], steady).with_shift(NOISE, sigma)
        estimate = estimate.with_shift("model", _interpolation_error(seconds, ratio.value, float(time)))
        findings.results["t80_s"] = KeyFigure.of(estimate, label, "s", headline=True)
    else:
        findings.results["t80_s"] = KeyFigure(
            None, f"{label}: not within {seconds[-1]:.4g} s", "s", headline=True
        )
    judged, fallen, at_once = values["counts"][0]
    findings.results["t80_share"] = KeyFigure(
        float(fallen / judged), "Share of the sample that fell to 80 %", "fraction"
    )
    if at_once > _MOST_UNRESOLVED * fallen:
        findings.warn(
            "t80-unresolved",
            f"{at_once / fallen:.0%} of the pixels with a t80 fell that far before the second frame, at "
            f"{seconds[1]:.4g} s. Their t80 rests on an exponential decay that was not seen.",
            biases=("t80",),
            cure="Take frames more often at the start of the series.",
        )
    else:
        findings.check("t80-unresolved", "sound", "The frames follow the fall to 80 %.", ("t80",))


def _build(context: Context) -> Output:
    changes, signal = context.need(CHANGES), context.signal
    points = list(changes.main.points)
    seconds = context.measurement.time[points] - context.measurement.time[points[0]]
    steps = [step(_add, seconds=time, now=frame(signal, i)) for time, i in zip(seconds, points, strict=True)]
    t80, sigma, start = fold_points(
        "t80", steps, _planes, [np.float32] * 3, signal.rate, within=sample_box(signal)
    )
    flagging = step(_flags, t80=plane(t80, signal.rate), start=at(signal.flags, points[0]))
    (flags,) = map_planes("t80-flags", flagging, [np.uint8], signal.rate)
    context.findings.assume(
        f"t80 counts from point {points[0]}, along the {len(points)} frames under its conditions. It is the time in "
        "which the luminescence, not the efficiency, falls to 80 %."
    )
    counting = step(
        _counts, second_time=seconds[1], t80=plane(t80, signal.rate), start=plane(start, signal.rate)
    )
    return Output(
        {"t80": t80, "t80_flags": flags} | sigma_if_known(context, "t80", sigma),
        {"counts": reduce_points("t80-counts", [counting], partial(np.sum, axis=0), (3,))},
        partial(_finish, seconds, changes),
    )


ANALYSIS = Analysis(
    name="t80",
    subject="Time and temperature",
    maps=(
        *with_sigma("t80", "Time to 80 % of the signal", "s", "viridis", main=1),
        MapInfo("t80_flags", "Why a pixel has no t80", "", "tab10"),
    ),
    missing=missing_for_time,
    build=_build,
    order=6,
    needs=(CHANGES,),
)
