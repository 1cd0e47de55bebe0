"""From one raw frame to its preview. It calibrates anew only when a frame changes the calibration."""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.calibration.camera.camera import Corrected, Exposure
from lumimage.calibration.camera.saturation import saturated_pixels
from lumimage.errors import InputError
from lumimage.live.calibrating import Calibration, Survey
from lumimage.live.exposure import Advice, advise
from lumimage.live.preview import Preview
from lumimage.model.findings import Notice
from lumimage.model.flags import Flag
from lumimage.model.frames import Frame
from lumimage.model.source import ArraySource
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.voltage import vint_from_signal
from lumimage.settings import Settings

_WORTH_COMPILING = 1 << 20
"""Pixels. Smaller frames take a few milliseconds anyway."""
_BRIGHTER = 4.0
"""A frame this much brighter than any before it shows the sample's outline better."""
_SURVEY_GROWTH = 1.01
"""A survey goes through all frames, so a long recording has one each time that it has grown by this much."""


def _is_dark(conditions: dict[str, Any]) -> bool:
    if conditions["kind"] != "signal" or conditions.get("suns"):
        return conditions["kind"] == "dark"
    if "voltage_V" in conditions:
        return bool(abs(conditions["voltage_V"]) < 1e-3)
    return "suns" in conditions and not (conditions.get("current_A") or conditions.get("current_mA_cm2"))


@cache
def _compiled_pass() -> Callable[..., tuple[Corrected, np.ndarray] | None] | None:
    try:
        from lumimage.calibration.camera.fused import correct_to_vint
    except ImportError:
        warnings.warn("Live previews of large frames are faster with Numba: pip install numba.", stacklevel=2)
        return None
    return correct_to_vint


def _maps(calibration: Calibration, exposure: Exposure, kelvin: float) -> tuple[Corrected, np.ndarray | None]:
    camera, offset = calibration.camera, calibration.offset
    if offset is None:
        return camera.correct_repeats([exposure], [exposure.seconds]), None
    vt, volts = thermal_voltage(kelvin), offset.at(kelvin)
    compiled = _compiled_pass() if exposure.raw.size >= _WORTH_COMPILING else None
    if compiled and (both := compiled(camera, exposure, vt, volts)):
        return both
    corrected = camera.correct_repeats([exposure], [exposure.seconds])
    return corrected, vint_from_signal(corrected.rate, vt, volts, corrected.flags)


class Previewer:
    """Not for several threads."""

    def __init__(self, folder: Path, settings: Settings, frames: Sequence[Frame]) -> None:
        """``frames`` is the recording, which may grow at any time."""
        self._folder, self._settings, self._frames = folder, settings, frames
        self._surveyed = 0
        self._state: tuple[Survey, Calibration] | None = None
        self._basis: Any = None
        self._brightest = 0.0
        self._first_mean: float | None = None
        self._clips_at: float | None = None
        """Learnt from a saturated frame: a 12-bit camera delivers 16-bit frames."""

    def preview(self, raw: np.ndarray, conditions: dict[str, Any], number: int | None) -> Preview:
        limit = float(np.iinfo(raw.dtype).max) if raw.dtype.kind in "iu" else None
        exposure = Exposure(raw, conditions["exposure_s"], limit, conditions.get("suns") or 0.0)
        if _is_dark(conditions):
            return Preview(number)
        with np.errstate(all="ignore"):
            if conditions["kind"] != "signal":
                return self._without_maps(exposure, number)
            try:
                return self._with_maps(exposure, conditions, number)
            except InputError as error:
                self._state = None
                return self._without_maps(exposure, number, Notice("no-preview", str(error)))

    def _without_maps(self, exposure: Exposure, number: int | None, *notices: Notice) -> Preview:
        stated = self._settings.camera.saturation_counts
        clipped = saturated_pixels(exposure.raw, stated or exposure.saturation, bool(stated))
        advice = self._advice(exposure, 0.0 if clipped is None else float(clipped.mean()), None)
        return Preview(number, advice.saturated, advice.too_dim, advice.exposure_s, notices)

    def _advice(self, exposure: Exposure, clipped_share: float, calibration: Calibration | None) -> Advice:
        camera = calibration.camera if calibration else None
        stated = camera.saturation if camera else self._settings.camera.saturation_counts
        advice = advise(exposure, stated or self._clips_at or exposure.saturation, clipped_share, camera)
        if advice.saturated:
            self._clips_at = float(np.nanmax(exposure.raw))
        return advice

    def _with_maps(self, exposure: Exposure, conditions: dict[str, Any], number: int | None) -> Preview:
        survey, calibration, fresh = self._calibrated(exposure)
        kelvin = conditions.get("temperature_K", survey.measurement.settings.sample.temperature_K)
        vt = thermal_voltage(kelvin)
        corrected, vint = _maps(calibration, exposure, kelvin)
        provisional = survey.measurement.points[0].frames[0].row is None
        if not fresh and (number is not None or provisional) and self._outshines(corrected):
            (survey, calibration), fresh = self._calibrate(self._survey(exposure)), True
            corrected, vint = _maps(calibration, exposure, kelvin)
        if fresh:
            self._brightest = float(np.fmax(self._brightest, corrected.mean))
        flags = corrected.flags
        if calibration.offset and (per_pixel := calibration.offset.per_pixel) is not None:
            flags = flags | ((flags == 0) & np.isnan(per_pixel)) * np.uint8(Flag.NO_FIT)
        if self._first_mean is None and corrected.mean > 0:
            self._first_mean = corrected.mean
        advice = self._advice(exposure, float(corrected.frames[0, 1]), calibration)
        assumed = conditions.get("voltage_V") == calibration.assumed_voltage
        return Preview(
            number,
            advice.saturated,
            advice.too_dim,
            advice.exposure_s,
            calibration.warnings,
            signal=corrected.rate,
            flags=flags,
            vint=vint,
            _scale=(vt, -vt * np.log(self._first_mean or np.nan)),
            _load=None if assumed else survey.load(conditions),
        )

    def _calibrated(self, exposure: Exposure) -> tuple[Survey, Calibration, bool]:
        """Also says whether the calibration is a new one."""
        before = self._state and self._state[1]
        survey, calibration = self._current(exposure)
        if exposure.raw.shape != calibration.camera.flags.shape:
            survey, calibration = self._calibrate(self._survey(exposure))
        return survey, calibration, calibration is not before

    def _outshines(self, corrected: Corrected) -> bool:
        least = max(_BRIGHTER * self._brightest, np.sqrt(corrected.floor) / corrected.seconds)
        return self._settings.sample.mask == "auto" and bool(corrected.mean > least)

    def _current(self, exposure: Exposure) -> tuple[Survey, Calibration]:
        if self._state is None:
            return self._calibrate(self._survey(exposure))
        new = self._frames[self._surveyed :]
        if len(new) < max(1, int(self._surveyed * (_SURVEY_GROWTH - 1))) and all(
            frame.kind == "signal" for frame in new
        ):
            return self._state
        survey, calibration = self._survey(exposure), self._state[1]
        if self._basis_of(survey, calibration) != self._basis:
            return self._calibrate(survey)
        self._state = survey, calibration
        return self._state

    def _survey(self, exposure: Exposure) -> Survey:
        frames = list(self._frames)
        self._surveyed = len(frames)
        if any(frame.kind == "signal" for frame in frames):
            survey = Survey.of(self._folder, frames, self._settings)
            if survey.measurement.points:
                return survey
        # Until a signal frame is recorded, this one gives the mask. It has no voltage, so it sets no offset.
        raw = exposure.raw
        source = ArraySource(
            path=Path("the previewed frame"),
            pages=1,
            shape=raw.shape,
            dtype=raw.dtype,
            saturation=exposure.saturation,
            data=raw[np.newaxis].copy(),
        )
        frame = Frame(source=source, exposure_s=exposure.seconds, suns=1.0)
        return Survey.of(self._folder, [*frames, frame], self._settings)

    @staticmethod
    def _basis_of(survey: Survey, calibration: Calibration) -> Any:
        measurement, background = survey.measurement, calibration.camera.background
        # The camera keeps the averaged darks only of exposures that it was told of.
        matched = {
            background.match(seconds)
            for seconds in {frame.seconds for frame in measurement.frames_of("signal")}
        }
        first = measurement.points[0].frames[0].row
        return survey.basis(calibration.candidates), first, min(len(matched - {None}), 3)

    def _calibrate(self, survey: Survey) -> tuple[Survey, Calibration]:
        calibration = Calibration.of(survey.measurement)
        self._state, self._basis = (survey, calibration), self._basis_of(survey, calibration)
        return self._state
