"""Whether the counts follow the light and the exposure, as far as the flat frames can tell."""

import numpy as np

from lumimage.calibration.camera.linearity import FLICKER, Linearity, true_exposure
from lumimage.calibration.rig.readings import TOLERANCE, Readings
from lumimage.model.corrections import record_correction
from lumimage.model.findings import Findings
from lumimage.model.verdicts import EVERY_MAP

NONLINEAR = "camera-nonlinear"
_TONE_CURVE = 0.2
"""By this share a camera's JPEG tone curve is taken to differ from sRGB."""
_LONGEST_USUAL_DELAY_S = 1e-3
_TAKE_A_SERIES = (
    "Take flat frames of one steady lamp at five or more exposures, from the shortest that you use to nearly the "
    "camera's full range."
)


def is_tested(found: Linearity | None) -> bool:
    return found is not None and found.trusted and len(found.exposures) >= 3


def check_response(readings: Readings, found: Linearity | None, findings: Findings) -> None:
    if found is None or not is_tested(found):
        findings.check(NONLINEAR, "unchecked", _why_unchecked(readings, found), cure=_TAKE_A_SERIES)
        _assume_typical(readings, found, findings)
        return
    counts = readings.mean.clip(min=1e-30) * [true_exposure(t, found.delay_s) for t in readings.seconds]
    _report_corrections(readings, found, counts, findings)
    unseen = np.hypot(found.misfit, FLICKER) * readings.mean
    readings.leave(findings, f"{NONLINEAR}/bend", unseen * (counts / found.highest).clip(max=2))
    readings.leave(findings, f"{NONLINEAR}/shutter", unseen * found.exposures[0] / readings.seconds)
    if lacking := _not_covered(readings, found, counts):
        _assume_typical(readings, None, findings)
        reason = f"The flat frames do not test the camera at {lacking}."
        findings.check(NONLINEAR, "unchecked", reason, cure=_TAKE_A_SERIES)
    else:
        reason = (
            f"Flats at {len(found.exposures)} exposures give the camera's linearity and shutter delay to "
            f"{100 * np.hypot(found.misfit, FLICKER):.1f} %."
        )
        findings.check(NONLINEAR, "sound", reason, cure=_TAKE_A_SERIES)


def _assume_typical(readings: Readings, found: Linearity | None, findings: Findings) -> None:
    """A camera that nobody tested is not perfect, so the uncertainties take a typical one."""
    measurement, seconds = readings.measurement, readings.seconds
    errors, counts = measurement.settings.uncertainty, readings.mean * seconds
    bend = max(errors.linearity, min(found.misfit, _TONE_CURVE) if found else 0.0)
    if measurement.points[0].frames[0].source.linearized and "linearity" not in errors.model_fields_set:
        bend = _TONE_CURVE
    delay = min(errors.linearity * seconds.min(), _LONGEST_USUAL_DELAY_S)
    readings.leave(
        findings, f"{NONLINEAR}/bend", bend * readings.mean * counts / np.nanmax(counts, initial=0)
    )
    readings.leave(findings, f"{NONLINEAR}/shutter", readings.mean * delay / seconds)
    findings.assume(
        f"Where no flats test the camera, the uncertainties allow {100 * bend:.2g} % of non-linearity and a shutter "
        f"delay of {1e3 * delay:.2g} ms (uncertainty.linearity)."
    )


def _why_unchecked(readings: Readings, found: Linearity | None) -> str:
    if readings.measurement.points[0].frames[0].source.linearized:
        return "The pictures' tone curve is assumed to be sRGB. A camera's own curve differs, by several mV in Vint."
    if found and not found.trusted:
        return "The flats at different exposures disagree, so the camera's linearity is unknown."
    return "The camera's linearity and shutter are untested: that needs darks, and flats at three or more exposures."


def _not_covered(readings: Readings, found: Linearity, counts: np.ndarray) -> str:
    counts, seconds = counts[readings.visible], readings.seconds[readings.visible]
    if counts.max(initial=0) > 1.2 * found.straighten(found.highest):
        return f"more than {found.highest:.0f} counts, and the signal reaches {counts.max():.0f}"
    if found.lowest > max(0.1 * found.highest, 2 * counts.min(initial=np.inf)):
        return f"less than {found.lowest:.0f} counts, and the signal falls to {counts.min():.0f}"
    if seconds.size and np.ptp(seconds) and seconds.min() < found.exposures[0] / 4:
        return f"exposures under {found.exposures[0]:g} s, and the signal's shortest is {seconds.min():g} s"
    return ""


def _report_corrections(readings: Readings, found: Linearity, counts: np.ndarray, findings: Findings) -> None:
    """Only differences between points count, since the voltage offset takes up what all points share."""
    bend = np.log(found.straighten(counts) / counts)
    late = np.log([true_exposure(t, found.delay_s) / t for t in readings.seconds])
    for key, applies, title, fault, error in (
        (
            "linearity",
            found.bend,
            "Linearity",
            f"The camera's response bends by {found.departure:.1%}",
            -bend,
        ),
        ("shutter", found.delay_s, "Shutter delay", f"The shutter adds {1e3 * found.delay_s:.3g} ms", late),
    ):
        if not applies or not readings.visible.any():
            continue
        size = float(np.ptp(error[readings.visible]))
        effect = f"by up to {readings.millivolts(size)} between points{readings.as_resistance(size)}"
        if getattr(readings.measurement.settings.corrections, key):
            record_correction(findings, title, f"{fault}. Vint moves {effect}.", f"corrections.{key}=false")
            continue
        readings.leave(findings, f"{NONLINEAR}/{key}-off", -readings.mean * np.expm1(-error))
        if size > TOLERANCE:
            cure = f"Set corrections.{key} = true."
            findings.warn(NONLINEAR, f"{fault}, so Vint or QFLS is off {effect}. {cure}", EVERY_MAP, cure)
