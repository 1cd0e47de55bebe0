"""Whether the counts follow the light and the exposure, as far as the flat frames can tell."""

import numpy as np

from lumimage.calibration.camera.flat_series import is_tested
from lumimage.calibration.camera.linearity import FLICKER, Linearity
from lumimage.calibration.rig.readings import TOLERANCE, Readings
from lumimage.model.corrections import record_correction
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.verdicts import EVERY_MAP

NONLINEAR = "camera-nonlinear"
_TONE_CURVE = 0.2
"""A camera's JPEG tone curve is assumed to differ from sRGB by this share."""
_LONGEST_USUAL_DELAY_S = 1e-3  # An untested shutter is assumed to be no further off.
_TAKE_A_SERIES = (
    "Take {} frames of one steady lamp at five or more exposures, from the shortest that you use to nearly the "
    "camera's full range."
)


def check_response(readings: Readings, found: Linearity | None, findings: Findings) -> None:
    """Judge the linearity and the shutter, and record what is left of their errors."""
    cure = _TAKE_A_SERIES.format("lamp or flat" if readings.measurement.is_spectral else "flat")
    if found is None or not is_tested(found):
        findings.check(NONLINEAR, "unchecked", _why_unchecked(readings, found), cure=cure)
        _assume_typical(readings, found, findings)
        return
    own = readings.peak.clip(min=1e-30) * [found.exposed(t) for t in readings.seconds]
    used = np.hstack([np.array([own, readings.seconds])[:, readings.visible], readings.compared])
    _report_corrections(readings, found, own, used, findings)
    unseen = np.hypot(found.misfit, FLICKER) * readings.mean
    readings.leave(findings, f"{NONLINEAR}/bend", unseen * (own / found.highest).clip(max=2))
    readings.leave(findings, f"{NONLINEAR}/shutter", unseen * found.exposures[0] / readings.seconds)
    if lacking := _not_covered(found, *used):
        _assume_typical(readings, None, findings)
        reason = f"The series of exposures does not test the camera at {lacking}."
        findings.check(NONLINEAR, "unchecked", reason, cure=cure)
    else:
        reason = (
            f"Frames at {len(found.exposures)} exposures give the camera's linearity and shutter delay to "
            f"{100 * np.hypot(found.misfit, FLICKER):.1f} %."
        )
        findings.check(NONLINEAR, "sound", reason, cure=cure)


def _typical_errors(
    measurement: Measurement, found: Linearity | None, shortest_s: float
) -> tuple[float, float]:
    """Give the non-linearity and the shutter delay that are assumed of a camera that nobody tested."""
    errors = measurement.settings.uncertainty
    bend = max(errors.linearity, min(found.misfit, _TONE_CURVE) if found else 0.0)
    if measurement.points[0].frames[0].source.linearized and "linearity" not in errors.model_fields_set:
        bend = _TONE_CURVE
    return bend, min(errors.linearity * shortest_s, _LONGEST_USUAL_DELAY_S)


def band_errors(
    measurement: Measurement,
    found: Linearity | None,
    counts: np.ndarray,
    reference: np.ndarray,
    seconds: np.ndarray,
) -> dict[str, np.ndarray]:
    """Give the relative shift of each band of a spectrum, for one standard deviation of the response's errors.

    A spectrum spans decades of ``counts``, so the bend is taken as an error of gamma. It cancels where the counts
    equal the ``reference`` counts, at which the calibration was taken.
    """
    gamma, delay = _typical_errors(measurement, found, seconds.min())
    # Under one count, a band is all noise.
    counts = np.fmax(counts, min(1.0, 1e-4 * np.nanmax(counts, initial=1e-30)))
    bend = gamma * np.log(reference / counts)
    if found and is_tested(found):
        unseen, span = np.hypot(found.misfit, FLICKER), max(np.log(found.highest / found.lowest), 1)
        untested = np.log(counts.clip(found.lowest / 2, 1.2 * found.highest) / counts)
        bend = unseen / span * np.log(reference / counts) + max(gamma, found.departure / span) * untested
        delay = min(unseen * found.exposures[0], _LONGEST_USUAL_DELAY_S)
        if not (corrections := measurement.settings.corrections).linearity:
            bend += np.log(found.linearise(counts) / counts * reference / found.linearise(reference))
        delay = delay if corrections.shutter else np.hypot(delay, found.delay_s)
    return {f"{NONLINEAR}/bend": np.nan_to_num(bend), f"{NONLINEAR}/shutter": -delay / seconds}


def _assume_typical(readings: Readings, found: Linearity | None, findings: Findings) -> None:
    """Put a typical camera's non-linearity and shutter delay into the uncertainties, where no flats test them."""
    seconds, counts = readings.seconds, readings.peak * readings.seconds
    bend, delay = _typical_errors(readings.measurement, found, seconds.min())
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
    if readings.measurement.settings.spectral.unit or readings.measurement.points[0].frames[0].source.unit:
        return (
            "The spectra are calibrated already, so their detector's linearity and shutter cannot be tested."
        )
    if found and not found.trusted:
        return "The flats at different exposures disagree, so the camera's linearity is unknown."
    return "The camera's linearity and shutter are untested: that needs darks, and flats at three or more exposures."


def _not_covered(found: Linearity, counts: np.ndarray, seconds: np.ndarray) -> str:
    """Name the counts or exposures that lie too far beyond those of the flats, if any."""
    if counts.max(initial=0) > 1.2 * found.linearise(found.highest):
        return f"more than {found.highest:.0f} counts, and the signal reaches {counts.max():.0f}"
    if found.lowest > max(0.1 * found.highest, 2 * counts.min(initial=np.inf)):
        return f"less than {found.lowest:.0f} counts, and the signal falls to {counts.min():.0f}"
    if seconds.size and np.ptp(seconds) and seconds.min() < found.exposures[0] / 4:
        return f"exposures under {found.exposures[0]:g} s, and the signal's shortest is {seconds.min():g} s"
    return ""


def _report_corrections(
    readings: Readings, found: Linearity, own: np.ndarray, used: np.ndarray, findings: Findings
) -> None:
    """Report how far each correction moves the counts against each other; a calibration takes up the rest.

    ``own`` are the counts of each point. ``used`` has a row of all counts that the maps rest on, and one of exposures.
    """
    bend = (np.log(one / found.linearise(one)) for one in (used[0], own))
    late = (np.log([found.exposed(t) / t for t in one]) for one in (used[1], readings.seconds))
    for key, applies, title, fault, (compared, error) in (
        ("linearity", found.bend, "Linearity", f"The camera's response bends by {found.departure:.1%}", bend),
        ("shutter", found.delay_s, "Shutter delay", f"The shutter adds {1e3 * found.delay_s:.3g} ms", late),
    ):
        if not applies or not readings.visible.any():
            continue
        size, among = float(np.ptp(compared)), "bands" if readings.measurement.is_spectral else "points"
        effect = f"by up to {readings.millivolts(size)} between {among}{readings.as_resistance(size)}"
        if getattr(readings.measurement.settings.corrections, key):
            record_correction(findings, title, f"{fault}. Vint moves {effect}.", f"corrections.{key}=false")
            continue
        readings.leave(findings, f"{NONLINEAR}/{key}-off", -readings.mean * np.expm1(-error))
        if size > TOLERANCE:
            cure = f"Set corrections.{key} = true."
            findings.warn(NONLINEAR, f"{fault}, so Vint or QFLS is off {effect}. {cure}", EVERY_MAP, cure)
