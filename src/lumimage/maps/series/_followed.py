"""The analyses of a time series share its tracks, and the sample's signal over that at the start."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lumimage.calibration.signal import Signal
from lumimage.compute.lazy import at, reduce_points, step
from lumimage.maps._planes import sample_box
from lumimage.maps.contract import Context
from lumimage.model.conditions import Conditions, Track, tracks
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.uncertainty import Estimate


class PointImages(NamedTuple):
    """These images of one operating point are an input of a lazy step."""

    rate: Any
    variance: Any
    flags: Any


def frame(signal: Signal, point: int) -> PointImages:
    """Give a point's images. A variance that is not known is 0, since no sigma is then shown."""
    variance = at(signal.variance, point) if signal.noise_known else np.float32(0)
    return PointImages(at(signal.rate, point), variance, at(signal.flags, point))


def sigma_if_known(context: Context, name: str, sigma: Any) -> dict[str, Any]:
    """Return the map ``<name>_sigma``. If the camera's noise is unknown, record that and return no map."""
    if context.signal.noise_known:
        return {f"{name}_sigma": sigma}
    context.findings.skipped[f"{name}_sigma"] = "Needs the camera's gain: set camera.gain_e_per_count."
    return {}


def time_tracks(measurement: Measurement) -> list[Track]:
    """List the tracks of two or more points. The main one is first: long, at open circuit, and near one sun."""
    conditions = Conditions.of(measurement)
    found = [track for track in tracks(conditions) if len(track.points) > 1]
    longest = max((len(track.points) for track in found), default=0)

    def rank(track: Track) -> tuple[Any, ...]:
        start = conditions[track.points[0]]
        light = abs(np.log(start.suns)) if start.suns > 0 else np.inf
        return 2 * len(track.points) <= longest, not start.open_circuit, light, -np.nan_to_num(start.voltage)

    return sorted(found, key=rank)


def missing_for_time(measurement: Measurement) -> str | None:
    if measurement.settings.frames.series != "time":
        return 'Needs a time series: set frames.series = "time".'
    if not np.isfinite(measurement.time).all():
        return "Needs the time of every frame: add a time_s column to the frame table."
    return None if time_tracks(measurement) else "Needs two or more frames under the same conditions."


def _sums(columns: slice, now: PointImages, start: PointImages) -> np.ndarray:
    planes = [one[:, columns] if np.ndim(one) else one for one in (*now[:2], *start[:2])]
    both = np.isfinite(planes[0] + planes[2])
    # Each row is summed as a whole, so that the sum does not depend on the chunks.
    sums = (np.where(both, one, 0).sum(axis=1, dtype=float) if np.ndim(one) else 0.0 for one in planes)
    return np.column_stack(np.broadcast_arrays(*sums))


def _ratio(rows: np.ndarray) -> list[float]:
    now, variance, start, start_variance = rows.sum(axis=0)
    return [now / start, np.sqrt(variance) / abs(now), np.sqrt(start_variance) / abs(start)]


def mean_ratios(signal: Signal, starts: Sequence[int]) -> Any:
    """Compute lazily each point's mean signal over that at its start, and the relative noise of both.

    Only pixels with a value in both frames count, so that a saturated patch does not pass for a change.
    """
    sums = partial(step, _sums, columns=sample_box(signal)[1])
    steps = [sums(now=frame(signal, i), start=frame(signal, start)) for i, start in enumerate(starts)]
    return reduce_points("mean-ratio", steps, _ratio, (3,))


def with_rig_errors(
    ratio: np.ndarray, mean: np.ndarray, starts: Sequence[int], findings: Findings
) -> Estimate:
    """Give the ratio the rig's residual errors, which cancel as far as they scale with the signal."""
    estimate = Estimate.of(ratio)
    for source, shift in findings.signal_shifts.items():
        factor = 1 + shift / mean
        moved = ratio * (factor / factor[list(starts)] - 1)
        estimate = estimate.with_shift(source, np.where(np.isfinite(moved), moved, 0))
    return estimate
