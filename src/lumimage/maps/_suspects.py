"""The faults that could make the internal voltage miss the measured one, less those that a check has ruled out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.plausibility import looks_like_celsius
from lumimage.physics.cell.misfit import Explanation, runs_of_points
from lumimage.physics.constants import thermal_voltage

_CAMERA, _BACKGROUND = ("camera-nonlinear",), ("no-dark", "stray-light")
_SECOND_JUNCTION = 1.4
"""No error of temperature or camera makes the voltage rise this much faster than the signal says."""
_SETTLING_SHARES = np.array([0.1, 0.3, 1.0, 100.0])
"""A drift may settle within these shares of the measurement, or go on."""


@dataclass(frozen=True)
class Suspect:
    rows: np.ndarray
    """Each row is a form that the error of Vint may take over the points."""
    describe: Callable[[Explanation], tuple[str, str]]
    """This gives the cause as a clause, and its cure as an instruction."""


def _passed(findings: Findings, names: tuple[str, ...]) -> bool:
    outcomes = [{check.outcome for check in findings.checks if check.name == name} for name in names]
    return all(outcome == {"sound"} for outcome in outcomes)


def open_causes(findings: Findings, *others: tuple[str, str]) -> tuple[str, str]:
    """List the usual causes of a wrong signal that no check has ruled out, and give their cure.

    ``others`` are pairs of a cause and its cure. They take the place of those that spoil Vint alone.
    """
    causes = dict(others) or {
        "the temperature or the voltage offset is wrong": "measure the cell's temperature"
    }
    if not _passed(findings, _BACKGROUND):
        causes = {"the background is wrong": "take dark frames", **causes}
    if not _passed(findings, _CAMERA):
        causes = {
            "the camera is not linear": "take flats at several exposures, in a linear raw format",
            **causes,
        }
    cure = "; ".join(causes.values())
    return ", or ".join(causes), f"{cure[0].upper()}{cure[1:]}."


def _wrong_scale(measurement: Measurement, camera_tested: bool, found: Explanation) -> tuple[str, str]:
    factor = 1 - found.size
    if factor > _SECOND_JUNCTION and looks_like_celsius(kelvin := measurement.reference_temperature, kelvin):
        return f"the temperature of {kelvin:g} K is meant in °C", "Give the temperature as temperature_C."
    if factor > _SECOND_JUNCTION:
        cause = f"several junctions are in series: the voltage rises {factor:.1f} times as fast as the signal says"
        return cause, "Set sample.cells_in_series for a module, or sample.tandem for a tandem."
    cause = f"the cell is at about {factor * measurement.reference_temperature:.0f} K"
    cause += f", not {measurement.reference_temperature:.0f} K"
    if camera_tested:
        return cause, "Measure the temperature at the cell."
    cure = "Measure the temperature at the cell, and take flats at several exposures."
    return f"{cause}, or the camera is not linear", cure


def _stepped(points: np.ndarray, vt: float, found: Explanation) -> tuple[str, str]:
    first, last = points[np.flatnonzero(found.pattern)[[0, -1]]]
    where = f"point {first} is" if first == last else f"points {first} to {last} are"
    cause = f"{where} {np.exp(found.size / vt):.2f} times as bright as the others imply"
    return cause, "Check their voltage, exposure, gain and filter, and state each in the table."


def _fixed(cause: str, cure: str) -> Callable[[Explanation], tuple[str, str]]:
    return lambda _: (cause, cure)


def _unknown_columns(measurement: Measurement, points: np.ndarray) -> Iterator[tuple[str, Suspect]]:
    for name, texts in pd.DataFrame([measurement.points[i].frames[0].extra for i in points]).items():
        numbers = pd.to_numeric(texts, errors="coerce").to_numpy(float)
        if np.isfinite(numbers).all():
            rows = [numbers, *([np.log(numbers)] if (numbers > 0).all() else [])]
        else:
            labels = texts.fillna("").to_numpy()
            rows = [labels == one for one in set(labels)] if len(set(labels)) < len(labels) / 2 else []
        if rows and np.ptp(np.array(rows, float), axis=1).any():
            cause = f"the column {name!r} changes the signal: it varies in step with the misfit"
            cure = "If it is a gain, a filter or a temperature, call it gain, gain_dB, filter_OD or temperature_K."
            yield f"column {name}", Suspect(np.array(rows, float), _fixed(cause, cure))


def suspects(
    measurement: Measurement, points: np.ndarray, signal: np.ndarray, findings: Findings
) -> dict[str, Suspect]:
    """List the suspects at those points of the measurement, whose mean ``signal`` is given."""
    vt, tested = float(thermal_voltage(measurement.reference_temperature)), _passed(findings, _CAMERA)
    seconds = np.array([point.frames[0].seconds for point in measurement.points])
    time = measurement.time if np.ptp(measurement.time) > 0 else np.arange(seconds.size)
    clocks = [(clock[points] - clock.min()) / np.ptp(clock) for clock in (time, np.cumsum(seconds))]
    drifts = np.vstack([np.exp(-clock / _SETTLING_SHARES[:, np.newaxis]) for clock in clocks])
    found = {
        **dict(_unknown_columns(measurement, points)),
        "scale": Suspect(vt * np.log(signal)[np.newaxis], partial(_wrong_scale, measurement, tested)),
        "step": Suspect(runs_of_points(points.size), partial(_stepped, points, vt)),
        "drift": Suspect(
            drifts,
            _fixed(
                "the cell warmed up or changed during the measurement",
                "Hold or log its temperature, and let it settle first.",
            ),
        ),
    }
    if not _passed(findings, _BACKGROUND):
        describe = _fixed(
            "a background is left in the signal", "Take dark frames, and shield the rig from light."
        )
        found["background"] = Suspect(np.array([1 / signal, 1 / (signal * seconds[points])]), describe)
    if not tested:
        describe = _fixed(
            "the shutter is open longer or shorter than stated", "Take flats at several exposures."
        )
        found["shutter"] = Suspect(1 / seconds[np.newaxis, points], describe)
    return found
