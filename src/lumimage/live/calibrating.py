"""The camera, mask and voltage offset that the frames so far give, found by the code of an ordinary run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.calibration.camera.camera import Camera
from lumimage.calibration.imager import bright_points, prepare_rig
from lumimage.calibration.images import signal_of
from lumimage.calibration.rig.scatter import dim_partner
from lumimage.calibration.sample.views import driven_partner
from lumimage.calibration.signal import Signal
from lumimage.calibration.voltage_offset import Offset, find_offset, module_cells
from lumimage.calibration.voltage_references import open_circuit_references, references
from lumimage.errors import InputError, Unsupported
from lumimage.io.folder import calibrated_measurement
from lumimage.model.findings import Findings, Notice
from lumimage.model.frames import Frame
from lumimage.model.inputs import expected_band_gap
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import enough_current, negligible_current, open_circuits
from lumimage.settings import Settings

_MOST_REPEATS = 8
"""The offset uses at most this many repeats of a point, so that a long hold is not read again and again."""


@dataclass(frozen=True)
class RecordingState:
    """The recording so far, as the conditions of its frames describe it. No pixel is read for this."""

    measurement: Measurement
    sign: int | None
    """This sign makes extracted current positive. It is None until the frames or the settings tell."""

    @classmethod
    def of(cls, folder: Path, frames: Sequence[Frame], settings: Settings) -> "RecordingState":
        try:
            measurement = calibrated_measurement(folder, frames, settings, Findings())
            sign = _sign(measurement)
        except InputError:
            # The first points of a sweep may leave the sign open. Any other fault is raised again here.
            guess = settings.frames.model_copy(update={"current_sign": "extracted"})
            guessed = settings.model_copy(update={"frames": guess})
            measurement, sign = calibrated_measurement(folder, frames, guessed, Findings()), None
            measurement.findings.warnings.clear()
        points = tuple(replace(point, frames=point.frames[:_MOST_REPEATS]) for point in measurement.points)
        return cls(replace(measurement, points=points), sign)

    def fingerprint(self, candidates: int | None) -> Any:
        """Give a value that changes whenever the calibration would, if so many references for the offset are tried."""
        measurement = self.measurement

        def rows(*points: int) -> list[int | None]:
            return [frame.row for point in points for frame in measurement.points[point].frames]

        bright = bright_points(measurement)[0]
        at_open_circuit = any(bright in found.points for found in open_circuits(measurement))
        searched = isinstance(measurement.settings.voltage.offset, str) and _has_offset_point(measurement)
        return (
            sum(frame.kind != "signal" for frame in measurement.frames),
            rows(bright) if at_open_circuit else None,
            [rows(*found.points) for found in islice(references(measurement), candidates)]
            if searched
            else [],
            # The first frames in another state show what is contacted or shaded, and the scatter.
            [partner(measurement, bright) is not None for partner in (dim_partner, driven_partner)],
            _thermal_fingerprint(measurement) if np.ptp(measurement.temperature) > 0 else None,
        )

    def bias_for_rs(self, conditions: dict[str, Any]) -> tuple[float, float] | None:
        """Return a frame's voltage per cell and extracted current density, if that is large enough to divide by."""
        sample = self.measurement.settings.sample
        current = conditions.get("current_mA_cm2")
        if "current_A" in conditions and sample.area_cm2:
            current = conditions["current_A"] * 1e3 / sample.area_cm2
        if current is None or self.sign is None or "voltage_V" not in conditions:
            return None
        largest = np.nanmax(abs(self.measurement.current_density), initial=0)
        usable = enough_current(np.array(current), np.array(conditions.get("suns", 0)), largest)
        extracted = self.sign * current
        drop = float(self.measurement.drop_in_leads(extracted))
        return (conditions["voltage_V"] / sample.cells_in_series + drop, extracted) if usable else None


def _thermal_fingerprint(measurement: Measurement) -> Any:
    """Collect what moves the voltage offset from one temperature to another."""
    gap = round(float(expected_band_gap(measurement)[0].value), 2)
    points = [one.points for one in open_circuit_references(measurement)]
    return measurement.reference_temperature, gap, points


def _sign(measurement: Measurement) -> int | None:
    if (stated := measurement.settings.frames.current_sign) != "auto":
        return 1 if stated == "extracted" else -1
    current = np.nan_to_num(measurement.current)
    if not current.any() or negligible_current(current, measurement.suns, measurement.current_unit).all():
        return None
    point = measurement.points[int(abs(current).argmax())]
    logged = sum(frame.current_mA_cm2 or frame.current_A or 0 for frame in point.frames)
    return 1 if logged * point.current > 0 else -1


def _has_offset_point(measurement: Measurement) -> bool:
    """Say whether the operating point that the settings name for the offset has been recorded yet."""
    return (measurement.settings.voltage.offset_point or 0) < len(measurement.points)


@dataclass(frozen=True)
class LiveCalibration:
    camera: Camera
    offset: Offset | None
    warnings: tuple[Notice, ...]
    candidates: int | None
    """It took this many candidate references to find a good offset, or None if there was none."""
    assumed_voltage: float | None
    """This is the terminal voltage of a point under current that set the offset, where Rs is 0 by assumption."""

    @classmethod
    def of(cls, measurement: Measurement) -> "LiveCalibration":
        findings = Findings()
        imager, rig = prepare_rig(measurement, findings)
        # Single frames are not checked, so no margin is looked at.
        imager = replace(imager, camera=replace(imager.camera, beside=None))
        offset = _offset(measurement, signal_of(measurement, imager, rig), findings)
        reference, candidates, assumed = offset.reference if offset else None, None, None
        if reference and all(notice.code != "offset-uncertain" for notice in findings.warnings):
            candidates = list(references(measurement)).index(reference) + 1
        if reference and not reference.exact:
            assumed = float(measurement.voltage[reference.points[0]])
        warnings = (*measurement.findings.warnings, *findings.warnings)
        return cls(imager.camera, offset, warnings, candidates, assumed)


def _offset(measurement: Measurement, signal: Signal, findings: Findings) -> Offset | None:
    settings, cells = measurement.settings, None
    if isinstance(settings.voltage.offset, str):
        if not _has_offset_point(measurement) or not next(references(measurement), None):
            return None
        cells = module_cells(measurement, signal.whole.image, signal.whole.mask, findings)
    try:
        return find_offset(measurement, signal, cells, findings)
    except Unsupported as reason:
        findings.warn("no-offset", str(reason))
        return None
