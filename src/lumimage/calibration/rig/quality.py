"""Signal-to-noise, saturation and drift of each frame, and the warnings that follow from them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lumimage.calibration.camera.beside import BESIDE_COLUMNS
from lumimage.calibration.camera.camera import Camera, Corrected
from lumimage.calibration.camera.noise import Noise
from lumimage.calibration.registration.drift import DRIFT_PIXELS
from lumimage.model.corrections import record_correction
from lumimage.model.findings import Findings, Table
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import EVERY_MAP

QUALITY_COLUMNS = (
    "mean_counts_s",
    "saturated_share",
    *BESIDE_COLUMNS,
    "drift_y_px",
    "drift_x_px",
    "signal_to_noise",
    "hit_share",
    "point_mean",
)
_DISAGREEMENT = 0.05  # Repeats that differ by this share differ by 1.3 mV.
_FEW_SATURATED = 0.01  # Losing this share of the pixels moves the mean by about 0.3 mV.


def frame_quality(point: Corrected, camera: Camera) -> np.ndarray:
    """Give a row of ``QUALITY_COLUMNS`` per frame. The signal-to-noise is that of the point's average pixel."""
    counts = np.array(point.mean * point.seconds)
    ratio = counts / np.sqrt(Noise(point.floor, camera.gain or 1.0)(counts))
    common = np.tile([ratio, point.rejected / point.rate.size, point.mean], (len(point.frames), 1))
    shifts = np.full((len(point.frames), 2), np.nan) if point.shifts is None else point.shifts
    return np.hstack([point.frames, shifts, common])


def listed(names: Sequence[object], most: int = 4) -> str:
    return ", ".join(map(str, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def report_quality(measurement: Measurement, quality: np.ndarray, findings: Findings) -> None:
    frames = [frame for point in measurement.points for frame in point.frames]
    points = np.array([i for i, point in enumerate(measurement.points) for _ in point.frames])
    names = np.array([f.source.path.name + (f" page {f.page}" if f.source.pages > 1 else "") for f in frames])
    values = dict(zip(QUALITY_COLUMNS, quality.T, strict=True))
    seconds = np.array([frame.seconds for frame in frames])
    # One of several repeats has the point's ratio times the root of its share of the time.
    share = seconds / np.bincount(points, seconds)[points]
    values["signal_to_noise"] = values["signal_to_noise"] * np.sqrt(share)
    findings.tables["frames"] = _table(frames, points, values)
    check_saturation(measurement, values["saturated_share"], points, names, findings)
    if len(frames) > 1:
        shifts = np.column_stack([values["drift_y_px"], values["drift_x_px"]])
        _check_drift(measurement, shifts, names, findings)
    _check_repeats(values, points, findings)


def _table(frames: Sequence[Frame], points: np.ndarray, values: Mapping[str, np.ndarray]) -> Table:
    shown = ("mean_counts_s", "saturated_share", "drift_y_px", "drift_x_px", "signal_to_noise")
    columns: dict[str, Any] = {
        "file": [frame.source.path.name for frame in frames],
        "page": [frame.page for frame in frames],
        "point": points,
        "exposure_s": [frame.exposure_s for frame in frames],
        **{name: values[name] for name in shown},
        "beside_counts_s": values["near"],
    }
    for field in ("gain", "filter_OD"):
        if any(stated := [getattr(frame, field) for frame in frames]):
            columns[field] = stated
    for extra in dict.fromkeys(key for frame in frames for key in frame.extra):
        title = f"{extra} (table)" if extra in columns else extra
        columns[title] = [frame.extra.get(extra, "") for frame in frames]
    return Table("Frames: signal-to-noise, saturation, drift, and the light beside the sample", columns)


def check_saturation(
    measurement: Measurement, shares: np.ndarray, points: np.ndarray, names: np.ndarray, findings: Findings
) -> None:
    cure = "Shorten the exposure."
    # Among repeats, a shorter exposure fills in.
    lost = np.minimum.reduceat(shares, np.flatnonzero(np.diff(points, prepend=-1))).max()
    if (clipped := shares > 0).any():
        findings.warn(
            "saturated",
            f"Up to {100 * shares.max():.3g} % of the sample is saturated in {listed(names[clipped].tolist())}. "
            f"Those pixels have no value, so averages there read low. {cure}",
            EVERY_MAP if lost > _FEW_SATURATED else (),
            cure,
        )
    if lost > _FEW_SATURATED:
        return
    stated = measurement.settings.camera.saturation_counts
    if stated or all(frame.source.saturation for frame in measurement.frames_of("signal")):
        findings.check(
            "saturated", "sound", "No more than 1 % of the sample is saturated at any point.", cure=cure
        )
    else:
        reason = (
            "The files state no full scale, so saturation shows only where many pixels share the top value."
        )
        findings.check("saturated", "unchecked", reason, cure="Set camera.saturation_counts.")


def _check_repeats(values: Mapping[str, np.ndarray], points: np.ndarray, findings: Findings) -> None:
    usable = (values["saturated_share"] < _FEW_SATURATED) & (values["signal_to_noise"] > 3)
    rates = [values["mean_counts_s"][(points == point) & usable] for point in range(points[-1] + 1)]
    differing = [
        i for i, rate in enumerate(rates) if rate.size > 1 and np.ptp(rate) > _DISAGREEMENT * rate.mean()
    ]
    if unsteady := sorted({*differing, *points[values["hit_share"] > 0.02].tolist()}):
        steadily = any(rates[i].size > 2 and len(set(np.diff(rates[i]) > 0)) == 1 for i in differing)
        cure = (
            'They drift steadily in one direction. To follow the change, set frames.series = "time".'
            if steadily
            else "If the sample or its conditions changed, separate them with a point column."
        )
        findings.warn(
            "repeats-disagree",
            f"The repeats of point(s) {listed(unsteady)} differ by more than noise and cosmic rays explain, yet were "
            f"averaged. {cure}",
            EVERY_MAP,
            cure,
        )


def _check_drift(measurement: Measurement, shifts: np.ndarray, names: np.ndarray, findings: Findings) -> None:
    distance, lost = np.hypot(*np.nan_to_num(shifts).T), np.isnan(shifts).all(axis=1)
    cure = "Set corrections.register_drift = true."
    if measurement.settings.corrections.register_drift:
        effect = f"The sample's middle moves by up to {distance.max():.1f} pixels."
        record_correction(findings, "Drift", effect, "corrections.register_drift=false")
        if lost.any():
            message = (
                f"{listed(names[lost].tolist())} share too little fine structure with the reference frame, and were "
                "left unshifted."
            )
            findings.warn(
                "registration-failed", message, cure="Expose those frames for longer.", doubts=EVERY_MAP
            )
        else:
            findings.check("drift", "sound", "Each frame is shifted back onto the reference frame.")
    elif distance.max() > DRIFT_PIXELS:
        findings.warn(
            "drift",
            f"The sample moved by up to {distance.max():.1f} pixels ({names[distance.argmax()]}), which spoils maps "
            f"that compare frames. {cure}",
            EVERY_MAP,
            cure,
        )
    elif np.count_nonzero(~lost) > lost.size / 2:
        findings.check(
            "drift", "sound", f"The sample moved by no more than {max(distance.max(), 0.25):.2g} pixels."
        )
    else:
        reason = "Too few frames show a sharp edge to tell whether the sample moved."
        findings.check("drift", "unchecked", reason, cure=cure)
