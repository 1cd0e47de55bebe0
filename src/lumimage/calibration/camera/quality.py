"""Signal-to-noise, saturation and drift of each frame, and the warnings that follow from them."""

from collections.abc import Sequence

import numpy as np

from lumimage.calibration.camera.camera import Camera, Corrected
from lumimage.calibration.camera.noise import Noise
from lumimage.model.findings import Findings, Table
from lumimage.model.measurement import Measurement

QUALITY_COLUMNS = (
    "mean_counts_s",
    "saturated_share",
    "drift_y_px",
    "drift_x_px",
    "signal_to_noise",
    "hit_share",
)
_DRIFT_PIXELS = 0.75
_DISAGREEMENT = 0.05


def frame_quality(point: Corrected, camera: Camera) -> np.ndarray:
    """A row of ``QUALITY_COLUMNS`` per frame. Signal-to-noise is that of an average pixel of the point."""
    counts = np.array(point.mean * point.seconds)
    ratio = counts / np.sqrt(Noise(point.floor, camera.gain or 1.0)(counts))
    common = np.tile([ratio, point.rejected / point.rate.size], (len(point.frames), 1))
    shifts = np.full((len(point.frames), 2), np.nan) if point.shifts is None else point.shifts
    return np.hstack([point.frames, shifts, common])


def listed(names: Sequence[object], most: int = 4) -> str:
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def report_quality(measurement: Measurement, quality: np.ndarray, findings: Findings) -> None:
    frames = [frame for point in measurement.points for frame in point.frames]
    points = np.repeat(
        np.arange(len(measurement.points)), [len(point.frames) for point in measurement.points]
    )
    names = np.array([f.source.path.name + (f" page {f.page}" if f.source.pages > 1 else "") for f in frames])
    values = dict(zip(QUALITY_COLUMNS, quality.T, strict=True))
    hits = values.pop("hit_share")
    seconds = np.array([frame.seconds for frame in frames])
    # One of several repeats has the point's ratio times the root of its share of the time.
    values["signal_to_noise"] = values["signal_to_noise"] * np.sqrt(
        seconds / np.bincount(points, seconds)[points]
    )
    columns = {
        "file": [frame.source.path.name for frame in frames],
        "page": [frame.page for frame in frames],
        "point": points,
        "exposure_s": [frame.exposure_s for frame in frames],
        **values,
    }
    for extra in dict.fromkeys(key for frame in frames for key in frame.extra):
        columns[f"{extra} (table)" if extra in columns else extra] = [
            frame.extra.get(extra, "") for frame in frames
        ]
    findings.tables["frames"] = Table("Frames: signal-to-noise, saturation and drift", columns)
    if (clipped := values["saturated_share"] > 0).any():
        findings.warn(
            "saturated",
            f"Up to {100 * values['saturated_share'].max():.2g} % of the sample is saturated in "
            f"{listed(names[clipped].tolist())}. Those pixels have no value, so averages there read low. "
            "Shorten the exposure.",
        )
    _warn_of_drift(
        measurement, np.column_stack([values["drift_y_px"], values["drift_x_px"]]), names, findings
    )
    usable = (values["saturated_share"] < 0.01) & (values["signal_to_noise"] > 3)
    rates = [values["mean_counts_s"][(points == point) & usable] for point in range(len(measurement.points))]
    differing = [
        i for i, rate in enumerate(rates) if rate.size > 1 and np.ptp(rate) > _DISAGREEMENT * rate.mean()
    ]
    if unsteady := sorted({*differing, *points[hits > 0.02].tolist()}):
        findings.warn(
            "repeats-disagree",
            f"The repeats of point(s) {listed(unsteady)} differ by more than noise and cosmic rays explain, yet were "
            "averaged. If the sample or its conditions changed, separate them with a point column.",
        )


def _warn_of_drift(
    measurement: Measurement, shifts: np.ndarray, names: np.ndarray, findings: Findings
) -> None:
    if measurement.settings.corrections.register_drift:
        if (lost := np.isnan(shifts[:, 0])).any():
            findings.warn(
                "registration-failed",
                f"{listed(names[lost].tolist())} share too little fine structure with the reference frame, and were "
                "left unshifted.",
            )
    elif (distance := np.hypot(*np.nan_to_num(shifts).T)).max() > _DRIFT_PIXELS:
        findings.warn(
            "drift",
            f"The sample moved by up to {distance.max():.1f} pixels ({names[distance.argmax()]}), which spoils maps "
            "that compare frames. Set corrections.register_drift = true.",
        )
