"""What data files say about their own frames, set against what the frame table says."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lumimage.io.frames.columns import CONDITIONS
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.source import CAMERA_SETTINGS, DOUBTS, EXPOSURE_NOTES, ROUNDING, exposure_range
from lumimage.model.verdicts import EVERY_MAP

_ABSOLUTE_TOLERANCE = {"voltage_V": 1e-3, "suns": 5e-3, "current_A": 1e-6, "current_mA_cm2": 1e-2}
_MOST_NOTES_OF_A_KIND = 3  # More are summed up in one, so that they do not bury the other warnings.
_CURES = {
    "gain": "Give each frame's gain in the frame table, as gain (a factor) or gain_dB, or retake them at one gain.",
    "offset": "Retake the frames at one offset. If only the darks differ, drop them and set camera.offset_counts.",
    "aperture": "Retake the frames with the aperture fixed.",
}


def with_header_conditions(frames: Sequence[Frame], findings: Findings) -> list[Frame]:
    """Add the conditions that only the frames' files state, and pass on the files' warnings."""
    disagreements: dict[str, list[str]] = {}
    result = []
    for frame in frames:
        header = frame.header
        stated = {
            field: float(header[field]) for field in CONDITIONS if math.isfinite(header.get(field, math.nan))
        }
        allowed = {field: (value, value) for field, value in stated.items()}
        for field, (least, most) in (allowed | {"exposure_s": exposure_range(header)}).items():
            if (given := getattr(frame, field)) is None or math.isnan(least):
                continue
            nearest = min(max(given, least), most)
            if not math.isclose(given, nearest, rel_tol=ROUNDING, abs_tol=_ABSOLUTE_TOLERANCE.get(field, 0)):
                bound = "" if least == most else "at least " if given < least else "at most "
                disagreements.setdefault(field, []).append(
                    f"{frame.label} is given {field} = {given:g}, but the file itself says {bound}{nearest:g}."
                )
        if frame.current_A is not None:
            stated.pop("current_mA_cm2", None)  # It would outrank the table's current.
        lacking: dict[str, Any] = {
            field: value for field, value in stated.items() if getattr(frame, field) is None
        }
        result.append(replace(frame, **lacking))
    for first, *others in disagreements.values():
        more = f" {len(others)} more frame(s) disagree too." if others else ""
        cure = "The given value is used: check which is right."
        findings.warn("header-mismatch", f"{first}{more} {cure}", doubts=EVERY_MAP, cure=cure)
    _pass_on_notes(frames, findings)
    _check_camera_settings(frames, findings)
    return result


def _check_camera_settings(frames: Sequence[Frame], findings: Findings) -> None:
    """Warn if the gain, the offset or the aperture changes between frames in a way that is not accounted for."""
    changes: dict[str, str] = {}
    for key, setting in CAMERA_SETTINGS.items():
        stating = [frame for frame in frames if key in frame.header and frame.source.unit is None]
        for group in _compared(stating, setting.changes):
            low, high = (pick(group, key=lambda frame: frame.header[key]) for pick in (min, max))
            if not math.isclose(low.header[key], high.header[key], rel_tol=setting.rounding):
                first, second = (
                    f"{f.label} has {setting.wording.format(f.header[key])}" for f in (low, high)
                )
                changes.setdefault(
                    setting.changes, f"{first} but {second}, so their counts cannot be compared."
                )
    for changed, message in changes.items():
        cure = _CURES[changed]
        if changed == "gain" and any(frame.gain for frame in frames):
            cure = "The frame table gives both the same gain: correct it."
        findings.warn("camera-setting-changed", f"{message} {cure}", biases=EVERY_MAP, cure=cure)


def _compared(frames: Sequence[Frame], changed: str) -> list[list[Frame]]:
    """Group the frames that must share a setting. A gain that the table gives is divided out, with its own darks."""
    signals = [frame for frame in frames if frame.kind == "signal"]
    darks = [frame for frame in frames if frame.kind == "dark"]
    if changed == "aperture":
        return [signals] if signals else []
    one_gain = len({frame.gain for frame in signals}) == 1 and not any(frame.gain for frame in darks)
    groups: dict[float, list[Frame]] = {}
    for frame in (*signals, *darks):
        groups.setdefault(1.0 if one_gain else frame.gain or 1.0, []).append(frame)
    return list(groups.values())


def _pass_on_notes(frames: Sequence[Frame], findings: Findings) -> None:
    notes: dict[str, dict[str, None]] = {}
    untimed = {frame.source for frame in frames if frame.exposure_s is None and frame.source.unit is None}
    for source in dict.fromkeys(frame.source for frame in frames):
        for code, message in source.notes.items():
            if code not in EXPOSURE_NOTES or source in untimed:
                notes.setdefault(code, {})[message] = None
    for code, messages in notes.items():
        first, *others = messages
        many = len(messages) > _MOST_NOTES_OF_A_KIND
        for message in [f"{first} The like holds for {len(others)} more files."] if many else messages:
            doubted = EVERY_MAP if code in DOUBTS else ()
            findings.warn(code, message, doubts=doubted, cure=DOUBTS.get(code, ""))
