"""The change of the internal voltage since the start of a time series. It needs no voltage offset."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from lumimage.compute.lazy import at, map_points, step
from lumimage.maps._planes import sample_box
from lumimage.maps.contract import Analysis, Context, MapInfo, Output
from lumimage.maps.series._followed import (
    PointImages,
    frame,
    mean_ratios,
    missing_for_time,
    sigma_if_known,
    time_tracks,
    with_rig_errors,
)
from lumimage.maps.voltage.vint import ANALYSIS as VOLTAGES
from lumimage.model.conditions import Track
from lumimage.model.findings import Curve, Findings, KeyFigure
from lumimage.model.flags import Flag
from lumimage.model.inputs import Inputs
from lumimage.model.measurement import Measurement
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.series import vint_change_from_ratio
from lumimage.physics.uncertainty import NOISE, propagate

_RATIO = Curve("relative_signal")
_STEADY_K = 0.5  # At 1 to 2 mV per kelvin, a smaller drift stays below 1 mV.


@dataclass(frozen=True, kw_only=True)
class Changes(Output):
    main: Track
    ratio: Curve = _RATIO
    """This curve is the sample's mean signal over that at the start."""


def _change(vt: float, now: PointImages, start: PointImages) -> Any:
    return vint_change_from_ratio(np.where(now.flags | start.flags, np.nan, now.rate / start.rate), vt)


def _difference(now: np.ndarray, start: np.ndarray) -> np.ndarray:
    return now - start


def _sigma(vt: float, change: np.ndarray, frames: list[PointImages]) -> np.ndarray:
    return vt * np.sqrt(sum(one.variance / np.square(one.rate) for one in frames)) + 0 * change


def _no_start(change: np.ndarray, flags: np.ndarray) -> np.ndarray:
    return (np.isnan(change) & (flags == 0)) * np.uint8(Flag.NO_FIT)


def _maps(context: Context, vint: xr.DataArray | None, starts: list[int]) -> dict[str, Any]:
    signal, rate = context.signal, context.signal.rate
    vt = [float(thermal_voltage(kelvin)) for kelvin in context.measurement.temperature]
    steps = [
        step(_change, vt=vt[i], now=frame(signal, i), start=frame(signal, start))
        if vint is None
        else step(_difference, now=at(vint, i), start=at(vint, start))
        for i, start in enumerate(starts)
    ]
    box = sample_box(signal)
    change, sigmas, flags = map_points("vint-change", steps, rate, within=box), [], []
    for i, start in enumerate(starts):
        # The start is compared with itself, without any noise.
        frames = [frame(signal, i), frame(signal, start)]
        sigmas.append(step(_sigma, vt=vt[i] * (i != start), change=at(change, i), frames=frames))
        flags.append(step(_no_start, change=at(change, i), flags=at(signal.flags, i)))
    maps = {"vint_change": change, "flags": map_points("no-start", flags, rate, np.uint8)}
    return maps | sigma_if_known(context, "vint_change", map_points("change-sigma", sigmas, rate, within=box))


def _finish(
    measurement: Measurement,
    starts: list[int],
    main: Track,
    vint: Curve | None,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    ratio, noise, start_noise = values["ratios"].T
    later = np.arange(len(starts)) != starts
    relative = with_rig_errors(ratio, values["mean"], starts, findings)
    relative = relative.with_shift(NOISE, later * ratio * np.hypot(noise, start_noise))
    if vint:
        change = propagate(lambda volts: volts - volts[starts], findings.estimate(vint))
    else:
        change = propagate(
            lambda one, kelvin: thermal_voltage(kelvin) * vint_change_from_ratio(one, 1.0),
            relative,
            Inputs.of(measurement).temperature,
        )
    findings.add_curve(_RATIO, relative)
    findings.add_curve("vint_change_V", change)
    last, where = main.points[-1], f"from point {main.points[0]} to point {main.points[-1]}"
    if np.isfinite(change.value[last]):
        findings.results["vint_change_V"] = KeyFigure.of(change[last], f"Change of Vint {where}", "V", True)
    findings.results["relative_signal"] = KeyFigure.of(relative[last], "Signal left at the end", "fraction")


def _describe(measurement: Measurement, found: list[Track], findings: Findings) -> None:
    findings.assume(
        "vint_change compares each frame with the first one under the same light and voltage or current. "
        "It takes the optics, the lamp and the shape of the spectrum as steady."
    )
    if (measurement.suns != 0).any():
        reason = "A lamp that drifts cannot be told from a sample that changes."
        cure = "Follow a stable reference sample for as long, to see how steady the rig is."
        findings.check("lamp-drift", "unchecked", reason, ("vint_change",), cure)
    if not all(track.held for track in found):
        findings.warn(
            "conditions-drift",
            "The light, or both the voltage and the current, drift during the series. Each frame is compared with "
            "the first at its light level, so vint_change and t80 include the moving operating point.",
            biases=("t80",),
            cure="Keep the light steady, and hold and log either the voltage or the current.",
        )


def _build(context: Context) -> Changes:
    measurement, signal, findings = context.measurement, context.signal, context.findings
    found = time_tracks(measurement)
    first = {point: track.points[0] for track in found for point in track.points}
    starts = [first.get(point, point) for point in range(len(measurement.points))]
    swing = float(abs(measurement.temperature - measurement.temperature[starts]).max())
    voltages = context.use(VOLTAGES) if swing > _STEADY_K else None
    if voltages:
        context.need(VOLTAGES)
        findings.assume(
            "Since the temperature moves, vint_change is the difference of vint, which allows for that."
        )
    elif swing > _STEADY_K:
        findings.warn(
            "series-temperature-drift",
            f"The temperature moves by {swing:.1f} K during the series. That changes the signal even at a steady "
            "voltage, so vint_change is off by some 1 to 2 mV per kelvin.",
            biases=("vint_change",),
            cure="Hold the sample's temperature steady.",
        )
    _describe(measurement, found, findings)
    return Changes(
        maps=_maps(context, voltages.vint if voltages else None, starts),
        reductions={"ratios": mean_ratios(signal, starts), "mean": signal.mean},
        finish=partial(_finish, measurement, starts, found[0], voltages.curve if voltages else None),
        main=found[0],
    )


ANALYSIS = Analysis(
    name="vint_change",
    subject="Time and temperature",
    maps=(
        MapInfo("vint_change", "Change of the internal voltage", "V", "RdBu", centred=True, main=1),
        MapInfo("vint_change_sigma", "Uncertainty of the change of the internal voltage", "V", "cividis"),
    ),
    missing=missing_for_time,
    expected=lambda measurement: measurement.settings.frames.series == "time",
    build=_build,
    order=5,
    may_use=(VOLTAGES,),
)
