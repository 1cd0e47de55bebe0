"""What data files say about their own frames, set against what the frame table says."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from lumimage.io.frames.columns import CONDITIONS
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.source import DOUBTS
from lumimage.model.verdicts import EVERY_MAP

_RELATIVE_TOLERANCE = 0.02  # A table and a header that differ by less are assumed to differ only by rounding.
_ABSOLUTE_TOLERANCE = {"voltage_V": 1e-3, "suns": 5e-3, "current_A": 1e-6, "current_mA_cm2": 1e-2}
_MOST_NOTES_OF_A_KIND = 3  # More are summed up in one, so that they do not bury the other warnings.


def with_header_conditions(frames: Sequence[Frame], findings: Findings) -> list[Frame]:
    """Add the conditions that only the frames' files state, and pass on the files' warnings."""
    disagreements: dict[str, list[str]] = {}
    result = []
    for frame in frames:
        header = frame.header
        stated = {
            field: float(header[field]) for field in CONDITIONS if math.isfinite(header.get(field, math.nan))
        }
        for field, value in stated.items():
            given = getattr(frame, field)
            if given is not None and not math.isclose(
                given, value, rel_tol=_RELATIVE_TOLERANCE, abs_tol=_ABSOLUTE_TOLERANCE.get(field, 0)
            ):
                disagreements.setdefault(field, []).append(
                    f"{frame.label} is given {field} = {given:g}, but the file itself says {value:g}."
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
    """Warn if ISO or aperture change between frames. The aperture does not matter to a dark frame."""
    for key, name, kinds in (("iso", "ISO ", ("signal", "dark")), ("f_number", "f/", ("signal",))):
        by_value = {f.header[key]: f for f in reversed(frames) if f.kind in kinds and key in f.header}
        if len(by_value) > 1:
            first, second = (
                f"{frame.label} has {name}{value:g}" for value, frame in list(by_value.items())[:2]
            )
            cure = "Retake the frames with ISO and aperture fixed."
            message = f"{first} but {second}, so their counts cannot be compared. {cure}"
            findings.warn("camera-setting-changed", message, biases=EVERY_MAP, cure=cure)


def _pass_on_notes(frames: Sequence[Frame], findings: Findings) -> None:
    notes: dict[str, dict[str, None]] = {}
    untimed = {frame.source for frame in frames if frame.exposure_s is None}
    for source in dict.fromkeys(frame.source for frame in frames):
        for code, message in source.notes.items():
            if code != "exposure-unread" or source in untimed:
                notes.setdefault(code, {})[message] = None
    for code, messages in notes.items():
        first, *others = messages
        many = len(messages) > _MOST_NOTES_OF_A_KIND
        for message in [f"{first} The like holds for {len(others)} more files."] if many else messages:
            doubted = EVERY_MAP if code in DOUBTS else ()
            findings.warn(code, message, doubts=doubted, cure=DOUBTS.get(code, ""))
