"""Turns one raw frame into its preview. It calibrates anew only when a frame changes the calibration."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from lumimage.calibration.camera.camera import Corrected, Exposure
from lumimage.calibration.camera.saturation import saturated_pixels
from lumimage.errors import InputError
from lumimage.live.calibrating import LiveCalibration, RecordingState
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
"""Frames with fewer pixels take a few milliseconds anyway, and skip the compiled pass."""
_BRIGHTER = 4.0
"""A frame this much brighter than any before it shows the sample's outline better."""
_REREAD_GROWTH = 1.01
"""Reading the conditions goes through all frames, so it is repeated only once they have grown by this factor."""


def _is_dark(conditions: dict[str, Any]) -> bool:
    if conditions["kind"] != "signal" or conditions.get("suns"):
        return conditions["kind"] == "dark"
    if "voltage_V" in conditions:
        return bool(abs(conditions["voltage_V"]) < 1e-3)  # Below 1 mV, an unlit cell emits nothing.
    return "suns" in conditions and not (conditions.get("current_A") or conditions.get("current_mA_cm2"))


def _with_gain(exposure: Exposure, conditions: dict[str, Any], recording: RecordingState) -> Exposure:
    """Give the exposure its gain and filter, relative to the recording's base gain."""
    first = recording.measurement.points[0].frames[0]
    own = replace(first, gain=conditions.get("gain"), filter_OD=conditions.get("filter_OD"))
    return replace(exposure, amplification=own.amplification, transmission=own.transmission)


@cache
def _compiled_pass() -> Callable[..., tuple[Corrected, np.ndarray] | None] | None:
    try:
        from lumimage.calibration.camera.fused import correct_to_vint
    except ImportError:
        warnings.warn("Live previews of large frames are faster with Numba: pip install numba.", stacklevel=2)
        return None
    return correct_to_vint


def _maps(
    calibration: LiveCalibration, exposure: Exposure, kelvin: float
) -> tuple[Corrected, np.ndarray | None]:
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
    """Makes the previews of one recording, and keeps its calibration up to date. It is not thread-safe."""

    def __init__(self, folder: Path, settings: Settings, frames: Sequence[Frame]) -> None:
        """``frames`` is the recording, which may grow at any time."""
        self._folder, self._settings, self._frames = folder, settings, frames
        self._frames_read = 0
        self._state: tuple[RecordingState, LiveCalibration] | None = None
        self._fingerprint: Any = None
        self._brightest = 0.0
        self._first_mean: float | None = None
        self._clips_at: float | None = None
        """The clipping level is learnt from a saturated frame, since a 12-bit camera delivers 16-bit frames."""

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
        return Preview(number, warnings=notices, **advice._asdict())

    def _advice(
        self, exposure: Exposure, clipped_fraction: float, calibration: LiveCalibration | None
    ) -> Advice:
        camera = calibration.camera if calibration else None
        stated = camera.saturation if camera else self._settings.camera.saturation_counts
        advice = advise(exposure, stated or self._clips_at or exposure.saturation, clipped_fraction, camera)
        if advice.saturated:
            self._clips_at = float(np.nanmax(exposure.raw))
        return advice

    def _with_maps(self, exposure: Exposure, conditions: dict[str, Any], number: int | None) -> Preview:
        recording, calibration, fresh = self._calibrated(exposure)
        exposure = _with_gain(exposure, conditions, recording)
        kelvin = conditions.get("temperature_K", recording.measurement.settings.sample.temperature_K)
        vt = thermal_voltage(kelvin)
        corrected, vint = _maps(calibration, exposure, kelvin)
        provisional = recording.measurement.points[0].frames[0].row is None
        if not fresh and (number is not None or provisional) and self._gives_better_mask(corrected):
            (recording, calibration), fresh = self._calibrate(self._read_conditions(exposure)), True
            exposure = _with_gain(exposure, conditions, recording)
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
            **advice._asdict(),
            warnings=calibration.warnings,
            signal=corrected.rate,
            flags=flags,
            vint=vint,
            _scale=(vt, -vt * np.log(self._first_mean or np.nan)),
            _bias=None if assumed else recording.bias_for_rs(conditions),
        )

    def _calibrated(self, exposure: Exposure) -> tuple[RecordingState, LiveCalibration, bool]:
        """Return the recording's state and its calibration, and whether that calibration is a new one."""
        before = self._state and self._state[1]
        recording, calibration = self._current(exposure)
        if exposure.raw.shape != calibration.camera.flags.shape:
            recording, calibration = self._calibrate(self._read_conditions(exposure))
        return recording, calibration, calibration is not before

    def _gives_better_mask(self, corrected: Corrected) -> bool:
        least = max(_BRIGHTER * self._brightest, np.sqrt(corrected.floor) / corrected.seconds)
        return self._settings.sample.mask == "auto" and bool(corrected.mean > least)

    def _current(self, exposure: Exposure) -> tuple[RecordingState, LiveCalibration]:
        if self._state is None:
            return self._calibrate(self._read_conditions(exposure))
        new = self._frames[self._frames_read :]
        only_signals = all(frame.kind == "signal" for frame in new)
        if only_signals and len(new) < max(1, int(self._frames_read * (_REREAD_GROWTH - 1))):
            return self._state
        recording, calibration = self._read_conditions(exposure), self._state[1]
        if self._fingerprint_of(recording, calibration) != self._fingerprint:
            return self._calibrate(recording)
        self._state = recording, calibration
        return self._state

    def _read_conditions(self, exposure: Exposure) -> RecordingState:
        frames = list(self._frames)
        self._frames_read = len(frames)
        if any(frame.kind == "signal" for frame in frames):
            recording = RecordingState.of(self._folder, frames, self._settings)
            if recording.measurement.points:
                return recording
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
        return RecordingState.of(self._folder, [*frames, frame], self._settings)

    @staticmethod
    def _fingerprint_of(recording: RecordingState, calibration: LiveCalibration) -> Any:
        measurement, background = recording.measurement, calibration.camera.background
        # The camera keeps the averaged darks only of exposures that it was told of.
        matched = {
            background.match(seconds)
            for seconds in {frame.seconds for frame in measurement.frames_of("signal")}
        }
        first = measurement.points[0].frames[0]
        return (
            recording.fingerprint(calibration.candidates),
            first.row,
            first.base_gain,
            min(len(matched - {None}), 3),
        )

    def _calibrate(self, recording: RecordingState) -> tuple[RecordingState, LiveCalibration]:
        calibration = LiveCalibration.of(recording.measurement)
        self._fingerprint = self._fingerprint_of(recording, calibration)
        self._state = recording, calibration
        return self._state
