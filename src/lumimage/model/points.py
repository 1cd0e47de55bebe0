"""Grouping frames into operating points: which are darks, which are repeats, and which way the current counts."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from lumimage.errors import InputError
from lumimage.model.conditions import SAME_TEMPERATURE_K
from lumimage.model.current_sign import extraction_sign
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.measurement import Measurement, Point
from lumimage.model.meter_limit import with_meter_limits
from lumimage.model.verdicts import EVERY_MAP
from lumimage.settings import Settings

_NO_BIAS_V = 1e-3
_JITTER_V, _JITTER_SUNS = 0.01, 0.1
"""Frames with one point label may differ by 10 mV per cell and 10 % of light; more is taken as a wrong label."""


def measurement_from_frames(
    path: Path,
    frames: Sequence[Frame],
    settings: Settings,
    findings: Findings,
    side_files: Sequence[Path] = (),
) -> Measurement:
    """Check the frames against each other, and group them into operating points."""
    _check_sizes(frames)
    _check_exposures(frames, findings)
    stated = any(_states_conditions(frame) for frame in frames if frame.kind == "signal")
    unit = _current_unit(frames, settings)
    if stated:
        frames = _with_darks_recognised(frames, settings, findings)
    frames = _with_gains(frames, findings)
    groups = _groups(
        [frame for frame in frames if frame.kind == "signal"], stated, settings.frames.series is not None
    )
    points = [_point(group, settings, stated) for group in groups]
    sign = extraction_sign(points, settings, unit, findings)
    measurement = Measurement(
        path=path,
        settings=settings,
        frames=tuple(frames),
        points=tuple(replace(point, current=sign * point.current + 0.0) for point in points),
        current_unit=unit,
        findings=findings,
        side_files=tuple(dict.fromkeys(side_files)),
    )
    return with_meter_limits(measurement, findings)


def _with_gains(frames: Sequence[Frame], findings: Findings) -> Sequence[Frame]:
    """Settle what an empty gain or filter stands for, and give every frame the base gain."""
    for field, name, neutral in (("gain", "gain", 1), ("filter_OD", "filter's optical density", 0)):
        if all(getattr(frame, field) is None for frame in frames):
            continue
        used = {getattr(frame, field) for frame in frames if frame.kind == "signal"}
        others = {getattr(frame, field) for frame in frames if frame.kind != "signal"}
        empty = f"A frame that states none counts as {neutral}."
        if len(used) == 1 and others == {None}:
            frames = [replace(frame, **{field: next(iter(used))}) for frame in frames]
            empty = "The calibration frames state none, and are taken to share that of the signal frames."
        findings.assume(f"The stated {name} is divided out, after the dark. {empty}")
    signals = [frame for frame in frames if frame.kind == "signal"] or frames
    if (base := min((frame.gain or 1.0 for frame in signals), default=1.0)) == 1:
        return frames
    findings.assume(
        f"The camera's electrons per count and its read noise are taken to hold at a gain of {base:.4g}."
    )
    return [replace(frame, base_gain=base) for frame in frames]


def _check_sizes(frames: Sequence[Frame]) -> None:
    signals = [frame for frame in frames if frame.kind == "signal"]
    images = [frame for frame in frames if len(frame.source.shape) == 2]
    spectral = bool(signals) and len(signals[0].source.shape) == 3
    compared = signals if spectral else [*signals, *(f for f in frames if signals or f in images)]
    shapes = [frame.source.shape for frame in compared]
    usual = max(dict.fromkeys(shapes), key=shapes.count, default=())
    for frame in compared:
        # A plain camera's rig may come with lamp and laser spectra.
        if frame.source.shape != usual and not (frame.kind in ("lamp", "laser") and frame not in images):
            size, expected = (" x ".join(map(str, shape)) for shape in (frame.source.shape, usual))
            raise InputError(
                f"{frame.label} has the size {size}, but {compared[shapes.index(usual)].label} has {expected}. "
                "All frames need the same size: remove it, or retake it with the same binning and region."
            )


def _check_exposures(frames: Sequence[Frame], findings: Findings) -> None:
    raw = [frame for frame in frames if frame.source.unit is None]
    lacking = [frame for frame in raw if frame.exposure_s is None]
    if lacking and len(lacking) < len(raw):
        cause = lacking[0].source.notes.get("no-exposure", "Fill in exposure_s for every frame.")
        raise InputError(f"{lacking[0].label} has no exposure time, but other frames have one. {cause}")
    if len(lacking) > 1:
        findings.warn(
            "no-exposure",
            "No exposure times are given, so all frames are taken to have the same. "
            "If they do not, the maps are wrong: add an exposure_s column.",
            doubts=EVERY_MAP,
            cure="Add an exposure_s column to the frame table.",
        )
    if lacking:
        findings.assume("With no exposure time given, counts per frame stand in for counts per second.")


def _states_conditions(frame: Frame) -> bool:
    return (frame.voltage_V, frame.current_A, frame.current_mA_cm2, frame.suns) != (None,) * 4


def _current_unit(frames: Sequence[Frame], settings: Settings) -> str:
    only_amperes = [
        f for f in frames if f.kind == "signal" and f.current_A is not None and f.current_mA_cm2 is None
    ]
    if not only_amperes or settings.sample.area_cm2:
        return "mA/cm²"
    if any(frame.current_mA_cm2 is not None for frame in frames):
        raise InputError(
            f"{only_amperes[0].label} gives a current, but other frames give a current density. "
            "Set sample.area_cm2 so that the two can be compared."
        )
    return "A"


def _logged_current(frame: Frame, settings: Settings) -> float:
    if frame.current_mA_cm2 is not None:
        return frame.current_mA_cm2
    if frame.current_A is None:
        return np.nan
    area = settings.sample.area_cm2
    return frame.current_A * 1e3 / area if area else frame.current_A


def _with_darks_recognised(frames: Sequence[Frame], settings: Settings, findings: Findings) -> list[Frame]:
    currents = np.nan_to_num([abs(_logged_current(frame, settings)) for frame in frames])
    result = []
    for frame, current in zip(frames, currents, strict=True):
        unlit = frame.kind == "signal" and not frame.suns and frame.source.unit is None
        unbiased = current == 0 if frame.voltage_V is None else abs(frame.voltage_V) < _NO_BIAS_V
        if unlit and unbiased and current > 0.05 * currents.max() and _is_large(current, frame, settings):
            raise InputError(
                f"{frame.label} carries a current at 0 V, so the cell was lit, but it has no light level. "
                "Add a suns column to the frame table, with a value for each lit frame."
            )
        result.append(replace(frame, kind="dark") if unlit and unbiased else frame)
    if changed := [new for new, old in zip(result, frames, strict=True) if new is not old]:
        findings.assume(
            f"{len(changed)} frame(s) with no bias and no light, the first being {changed[0].label}, "
            "are used as dark frames."
        )
    return result


def _is_large(current: float, frame: Frame, settings: Settings) -> bool:
    """Whether a current is more than a source meter's zero error."""
    per_area = frame.current_mA_cm2 is not None or settings.sample.area_cm2
    return bool(current > (0.01 if per_area else 1e-6))


def _groups(signals: Sequence[Frame], stated: bool, is_series: bool) -> list[list[Frame]]:
    groups: list[list[Frame]] = []
    labelled: dict[str, list[Frame]] = {}
    previous = None
    for frame in signals:
        if frame.point is not None:
            if frame.point not in labelled:
                groups.append(labelled.setdefault(frame.point, []))
            labelled[frame.point].append(frame)
        elif (
            previous is not None
            and previous.point is None
            and _is_repeat(groups[-1][0], frame, stated)
            and (not is_series or _is_new_band(groups[-1], frame))
        ):
            groups[-1].append(frame)
        else:
            groups.append([frame])
        previous = frame
    return groups


def _is_new_band(group: Sequence[Frame], frame: Frame) -> bool:
    """Tell whether the group lacks this band. A filter wheel that comes round starts the next point."""
    return frame.wavelength_nm is not None and all(one.wavelength_nm != frame.wavelength_nm for one in group)


def _is_repeat(first: Frame, frame: Frame, stated: bool) -> bool:
    if not stated:
        # Nothing says that the conditions were the same, unless the frames are bands of one spectrum.
        return first.wavelength_nm is not None and frame.wavelength_nm is not None
    if (first.voltage_V, first.suns or 0) != (frame.voltage_V, frame.suns or 0):
        return False
    same_current = (first.current_A, first.current_mA_cm2) == (frame.current_A, frame.current_mA_cm2)
    warming = frame.temperature_K - first.temperature_K if first.temperature_K and frame.temperature_K else 0
    return (first.voltage_V is not None or same_current) and abs(warming) <= SAME_TEMPERATURE_K


def _point(group: list[Frame], settings: Settings, stated: bool) -> Point:
    voltages = [frame.voltage_V for frame in group if frame.voltage_V is not None]
    suns = [frame.suns or 0.0 for frame in group]
    if (
        np.ptp(suns) > _JITTER_SUNS * max(suns)
        or np.ptp(voltages or [0]) > _JITTER_V * settings.sample.cells_in_series
    ):
        raise InputError(
            f"The frames with point = {group[0].point}, from {group[0].label} on, differ in voltage or light by "
            "more than jitter, so they cannot be averaged. Give each operating point its own number."
        )
    return Point(
        frames=tuple(group),
        voltage_V=_mean(voltages),
        current=_mean([_logged_current(frame, settings) for frame in group]),
        suns=_mean(suns) if stated else np.nan,
        temperature_K=_mean([frame.temperature_K or settings.sample.temperature_K for frame in group]),
        time_s=_mean([frame.time_s for frame in group if frame.time_s is not None]),
    )


def _mean(values: Sequence[float]) -> float:
    known = [value for value in values if np.isfinite(value)]
    # Averaging differences returns equal values exactly.
    return known[0] + float(np.mean(np.subtract(known, known[0]))) if known else np.nan
