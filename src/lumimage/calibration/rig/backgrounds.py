"""Naming the light beside the sample.

From point to point, stray light stays, leak follows the light level, and scatter follows the sample's brightness.
"""

import numpy as np

from lumimage.calibration.rig.attribution import Cause, Share, attribute
from lumimage.calibration.rig.readings import TOLERANCE, Readings
from lumimage.model.findings import Findings
from lumimage.model.verdicts import EVERY_MAP, Outcome

LEAK, STRAY, SCATTER, NO_DARK = "light-leak", "stray-light", "light-scatter", "no-dark"
_NAMES = {LEAK: "leaked excitation light", STRAY: "stray light", SCATTER: "far-reaching scatter"}
NO_MARGIN = "No dark margin is seen beside the sample"
LEAVE_A_MARGIN = (
    "Leave a dark margin round the sample, a tenth of the picture wide, and do not set sample.mask to none."
)
ADD_DARKS = "Add frames with no bias and no light (kind = dark), at the shortest and the longest exposure."
_ADD_A_BLANK = (
    "Add a blank frame (kind = blank, with its suns): the light on, on a stand-in that does not glow."
)
_RETAKE_DARKS = "Retake the dark frames just before the sweep, with the room and the enclosure as during it."
_TELL_APART = "Add a point at short circuit, and a dim one without light, which tell leak from stray light."
_ROUGHNESS = 0.01
"""The share of a glow that the three simple laws may miss."""
_TONE_ROUGHNESS = 0.15  # A camera's tone curve strays from sRGB by about this share in the shadows.
_MOST_SATURATED = 0.05  # With more of the sample clipped, its mean no longer tells the scatter.
_MOST_SHARE = 0.9  # A larger share of the signal is reported as possibly all of it.
_DIMMEST_HOLDS = 300  # By default, a background is then assumed to be under 1 % of the dimmest point.
_SHINIER, _SHINIEST = 5, 20
"""How many times as much of the excitation a sample may reflect as a black stage: typically, and at most."""


def share_out(readings: Readings, descattered: bool) -> dict[str, Share] | None:
    """Give the counts per second that each cause adds beside the sample; None if nothing can be seen there."""
    near, far, near_sigma, far_sigma = readings.beside
    usable = np.isfinite(near + far + readings.mean)
    if not (usable & readings.visible).any():
        return None
    if (whole := usable & (readings.saturated < _MOST_SATURATED)).any():
        usable = whole
    least = np.where(usable, np.hypot(0.1 * readings.floor, 1e-6 * readings.mean), np.nan)
    is_photograph = readings.measurement.points[0].frames[0].source.linearized
    near_sigma, far_sigma = (
        np.sqrt(sigma**2 + least**2 + ((_TONE_ROUGHNESS if is_photograph else _ROUGHNESS) * level) ** 2)
        for level, sigma in ((near, near_sigma), (far, far_sigma))
    )
    scatter = [Cause(SCATTER, readings.mean.clip(min=0), descattered)]
    if readings.has_substrate:
        # A substrate stays at open circuit, so the light that is scattered from it follows the light level.
        scatter.insert(0, Cause(SCATTER, np.nan_to_num(readings.measurement.suns), descattered))
    *others, offset = _other_causes(readings)
    # Where the points cannot tell, a glow that falls with distance is taken as scatter, and an even one is not.
    is_tail = readings.has_substrate and np.sum((near - far)[usable]) > np.sum(far[usable])
    likeliest = [*scatter, *others] if is_tail else [*others, *scatter]
    even = attribute(far, far_sigma, [*likeliest, offset])
    signed = [Cause(cause.name, cause.pattern) for cause in others]
    falling = attribute(near - far, np.hypot(near_sigma, far_sigma), [*scatter, *signed])
    # Light that follows no law, as when a door opens during one frame, is stray light too.
    explained = np.sum([share.found for share in even.values()], axis=0)
    left = np.where(abs(far - explained) > 5 * far_sigma + 0.25 * abs(explained), far - explained, 0)
    even[offset.name] += Share(left, np.zeros(left.size))
    return {name: share + falling[name] if name in falling else share for name, share in even.items()}


def _other_causes(readings: Readings) -> list[Cause]:
    """List the causes other than scatter, likeliest first. The last is a shift of the camera's offset."""
    suns, steady = np.nan_to_num(readings.measurement.suns, nan=1.0), np.ones(readings.mean.size)
    leak = Cause(LEAK, suns, signed=readings.leak is not None)
    if not readings.background.groups:
        offset = Cause(NO_DARK, readings.per_count)
        return [offset, leak, Cause(NO_DARK, steady), offset]
    # Stray light in the blanks is subtracted as if it were leak.
    in_blanks = [Cause(STRAY, 1 - suns / readings.leak.suns)] if readings.leak else []
    return [leak, *in_blanks, Cause(STRAY, steady), Cause(STRAY, readings.per_count)]


def check_backgrounds(readings: Readings, shares: dict[str, Share] | None, findings: Findings) -> None:
    measurement = readings.measurement
    if (measurement.suns == 0).all():
        findings.check(LEAK, "sound", "No frame is lit, so no excitation light can leak.")
    elif shares is not None:
        _judge(readings, LEAK, shares, _leak_cure(readings), findings)
        beside = shares[LEAK].found
        if not readings.leak and readings.matters(_SHINIEST * beside) and not readings.matters(beside):
            reason = "A little excitation light reaches the camera from beside the sample, which may reflect far more."
            findings.check(LEAK, "unchecked", reason, cure=_leak_cure(readings))
            readings.leave(findings, f"{LEAK}/on-sample", _SHINIER * beside)
    elif readings.leak:
        leak = readings.leak.typical_rate * np.nan_to_num(measurement.suns)
        readings.leave(findings, LEAK, measurement.settings.uncertainty.light * leak)
        findings.check(LEAK, "sound", "Leaked excitation light is subtracted, with blank frames.")
    else:
        reason = f"{NO_MARGIN}, so the check for leaked excitation light could not be made."
        findings.check(LEAK, "unchecked", reason, cure=_leak_cure(readings))
        _assume_typical(readings, LEAK, findings)
    if shares is None:
        _assume_typical(readings, STRAY if readings.background.groups else NO_DARK, findings)
    elif not readings.background.groups:
        readings.leave(findings, NO_DARK, shares[NO_DARK].error)
    if not readings.background.groups:
        outcome, reason = _without_darks(readings, shares[NO_DARK] if shares else None)
        return findings.check(NO_DARK, outcome, reason, cure=ADD_DARKS)
    if shares is not None or readings.background.covers(readings.seconds.tolist()):
        findings.check(NO_DARK, "sound", "The camera's background is subtracted, with dark frames.")
    else:
        reason = "The dark frames do not cover the signal's exposures, and no dark margin tests them."
        findings.check("dark-exposure-mismatch", "unchecked", reason, cure=ADD_DARKS)
    if shares is None:
        reason = f"{NO_MARGIN}, so the check for stray light could not be made."
        return findings.check(STRAY, "unchecked", reason, cure=LEAVE_A_MARGIN)
    return _judge(readings, STRAY, shares, _RETAKE_DARKS, findings)


def _assume_typical(readings: Readings, name: str, findings: Findings) -> None:
    """Put the background of a well-shielded rig into the uncertainties, where no margin shows the real one."""
    share, suns = readings.measurement.settings.uncertainty.background, readings.measurement.suns
    level = share * np.nanmax(readings.mean, initial=0)
    # A series over many decades is taken in good darkness, so its dimmest point bounds a steady background.
    steady = min(level, _DIMMEST_HOLDS * share * readings.mean[readings.visible].min(initial=np.inf))
    readings.leave(
        findings, name, level * np.nan_to_num(suns / suns.max(), nan=1) if name == LEAK else steady
    )
    findings.assume(
        f"With no dark margin to show them, the uncertainties allow for backgrounds of up to {100 * share:g} % of "
        "the brightest point's signal (uncertainty.background). A poor filter or enclosure gives far more."
    )


def _leak_cure(readings: Readings) -> str:
    if readings.leak:
        return "Retake the blank frames with the light, the filter and the stage as they are for the sample."
    measurement = readings.measurement
    switched_off = measurement.frames_of("blank") and not measurement.settings.corrections.leak
    return "Set corrections.leak = true, to subtract the blank frames." if switched_off else _ADD_A_BLANK


def _effect(readings: Readings, glow: np.ndarray) -> str:
    share = readings.share(glow)
    point = int(abs(share).argmax())
    size = readings.millivolts(np.log1p(-min(share[point], _MOST_SHARE)))
    amount = f"It is {100 * abs(share[point]):.0f} % of the sample's signal at {readings.place(point)}"
    if share[point] > _MOST_SHARE:
        return f"{amount}, so all of that signal may be false, and Vint or QFLS there may be {size} or more too high."
    direction = "high" if share[point] > 0 else "low"
    return f"{amount}, which makes Vint or QFLS there about {size} too {direction}."


def _judge(readings: Readings, name: str, shares: dict[str, Share], cure: str, findings: Findings) -> None:
    share, what = shares[name], _NAMES[name]
    readings.leave(findings, name, share.error)
    if readings.matters(share.found):
        seen = {
            LEAK: "A background beside the sample follows the light level: excitation light reaches the camera.",
            STRAY: "The background beside the sample differs from that in the dark frames: stray light, or "
            "a camera whose dark level has drifted.",
        }[name]
        half = abs(readings.share(share.found)).max() / 2
        alike = [
            _NAMES[other]
            for other in _NAMES
            if other != name and other in shares and readings.share(shares[other].doubt).max() > half
        ]
        unsure = f" With these points, {' or '.join(alike)} would look the same." if alike else ""
        findings.warn(name, f"{seen} {_effect(readings, share.found)}{unsure} {cure}", EVERY_MAP, cure)
    elif readings.matters(share.error):
        reason = f"These points cannot tell whether the light beside the sample holds {what}."
        findings.check(name, "unchecked", reason, cure=cure if name == LEAK else _TELL_APART)
    else:
        size = readings.millivolts(max(abs(readings.share(share.error)).max(), TOLERANCE / 50))
        findings.check(name, "sound", f"Beside the sample, {what} amounts to {size} at most.", cure=cure)


def _without_darks(readings: Readings, share: Share | None) -> tuple[Outcome, str]:
    """Judge the camera's own background and any stray light together, from the margin alone."""
    what = "background" if readings.background.offset is None else "background beyond its offset"
    if share is None:
        return "unchecked", f"There is no dark frame and no dark margin, so the camera's {what} is unknown."
    start = f"With no dark frame, the camera's {what}"
    if readings.matters(share.found):
        return "biased", f"{start} stays in the signal. {_effect(readings, share.found)}"
    if readings.matters(share.error):
        return "unchecked", f"{start} cannot be told from the light beside the sample."
    return "sound", "There is no dark frame, but the margin shows no background that matters."
