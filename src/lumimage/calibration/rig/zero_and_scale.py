"""What is left in doubt of a clamped or missing dark level, and of the gains and filters that were divided out."""

import numpy as np

from lumimage.calibration.camera.black_level import BlackLevel
from lumimage.calibration.camera.clamp import Clamp
from lumimage.calibration.camera.linearity import Linearity
from lumimage.calibration.rig.backgrounds import ADD_DARKS, NO_DARK
from lumimage.calibration.rig.readings import Readings
from lumimage.model.findings import Findings
from lumimage.model.verdicts import EVERY_MAP

CLAMPED = "black-clamped"
RAISE_BLACK = "Raise the camera's black level (its offset) until no pixel of a dark frame reads 0."
_GAIN_ERROR, _DENSITY_ERROR = 0.01, 0.03
"""A stated gain in dB and a filter's optical density are assumed to be off by these shares."""
_MOST_OFFSET = 0.99  # An offset takes no more of the dimmest point, so that its logarithm stays finite.
_SHARE_OF_BOUND = 1 / np.sqrt(
    3
)  # This is the root mean square of a value that may lie anywhere up to a bound.


def check_zero_and_scale(readings: Readings, linearity: Linearity | None, findings: Findings) -> None:
    """Put the black level, the gains and the filters into the budget and the verdicts."""
    frames = [point.frames for point in readings.measurement.points]
    if clamp := readings.background.clamp:
        _report_clamp(readings, clamp, findings)
    if black := readings.background.black:
        _report_black(readings, black, findings)
    gain = np.array([np.mean([one.amplification for one in own]) for own in frames])
    density = np.array([np.mean([one.filter_OD or 0.0 for one in own]) for own in frames])
    readings.leave(findings, "stated-gain", _GAIN_ERROR * np.log(gain) * readings.mean)
    readings.leave(
        findings, "stated-filter", _DENSITY_ERROR * np.log(10) * (density - density.min()) * readings.mean
    )
    if linearity and linearity.bend and np.ptp(gain):
        # The bend may lie before the amplifier, where the counts are fewer.
        counts = (readings.mean / readings.per_count).clip(min=1)
        error = readings.mean * (gain * linearity.linearise(counts / gain) / linearity.linearise(counts) - 1)
        readings.leave(findings, "camera-nonlinear/gain", error / 2)
        if readings.matters(error):
            reason = "The camera's response bends, and the flats show that at one gain only."
            findings.check("camera-nonlinear", "unchecked", reason, cure="Keep the camera's gain fixed.")


def _report_clamp(readings: Readings, clamp: Clamp, findings: Findings) -> None:
    error = clamp.error * readings.per_count
    readings.leave(findings, CLAMPED, -error)
    left = readings.largest(np.log1p(readings.share(error)))
    if clamp.measured:
        message = (
            f"The camera cuts its counts off at 0. The unlit pixels' zeros and tail give a hidden level of "
            f"{clamp.level:.1f} ± {clamp.error:.1f} counts and a noise of {clamp.sigma:.1f}, which are corrected for. "
            f"That leaves Vint or QFLS uncertain by {left}."
        )
    else:
        message = (
            "The dark frames read 0 throughout, so the camera cuts an unknown number of counts off every signal: "
            f"about {-clamp.level:.0f}, which are added back, or more. As many again move Vint or QFLS by {left}."
        )
    doubted = readings.matters(error) or not clamp.measured
    findings.warn(CLAMPED, f"{message} {RAISE_BLACK}", cure=RAISE_BLACK, doubts=EVERY_MAP if doubted else ())


def _report_black(readings: Readings, black: BlackLevel, findings: Findings) -> None:
    error = black.error * readings.per_count
    if black.origin == "unknown":
        share = np.nan_to_num(error / readings.mean).clip(min=0)
        share *= min(1, _MOST_OFFSET / share.max()) if share.any() else 1
        # The bound is scaled in the logarithm, since voltages follow that.
        error = readings.mean * (1 - (1 - share) ** _SHARE_OF_BOUND)
    if not black.clamp:
        readings.leave(findings, f"{NO_DARK}/offset", error)
    if black.origin != "stated" and readings.matters(error):
        reason = (
            f"With no dark frame, the camera's offset may be anything up to {black.error:.4g} counts."
            if black.origin == "unknown"
            else f"With no dark frame, the camera's offset is inferred, and uncertain by {black.error:.2g} counts."
        )
        findings.check(NO_DARK, "unchecked", reason, cure=ADD_DARKS)
