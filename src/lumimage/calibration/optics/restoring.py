"""A camera that also undoes scatter, lens distortion and drift, frame by frame, before repeats are averaged."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from lumimage.calibration.camera.camera import Camera, Corrected, Exposure
from lumimage.calibration.camera.noise import Noise
from lumimage.calibration.optics.halo import Halo
from lumimage.calibration.optics.lens import Lens
from lumimage.calibration.optics.psf import Deconvolution
from lumimage.calibration.registration.drift import Reference
from lumimage.model.flags import Flag

_CLIPPED = 1e30  # A restored frame marks its saturated pixels with a count above this.


@dataclass(frozen=True, eq=False, kw_only=True)
class RestoringCamera(Camera):
    """This camera's own ``factor`` and ``flags`` move with the sample, while those of ``sensor`` stay in place."""

    sensor: Camera
    deconvolution: Deconvolution | Halo | None = None
    lens: Lens | None = None
    reference: Reference | None = None

    @classmethod
    def around(
        cls, sensor: Camera, deconvolution: Deconvolution | Halo | None, lens: Lens | None = None
    ) -> "RestoringCamera":
        flat_variance = np.where(
            sensor.unusable, np.float32(0), np.float32(sensor.flat_variance * _noise_gain(deconvolution))
        )
        camera = cls(
            background=sensor.background,
            factor=np.broadcast_to(np.float32(1), sensor.factor.shape),
            flags=np.zeros_like(sensor.flags),
            read_variance=sensor.read_variance,
            dark_current=sensor.dark_current,
            gain=sensor.gain,
            saturation=sensor.saturation,
            flat_variance=flat_variance,
            delay_s=sensor.delay_s,
            sensor=sensor,
            deconvolution=deconvolution,
            lens=lens,
        )
        if lens is None:
            return camera
        moved = lens.undistorted(flat_variance, smooth=True)
        # Undoing a pincushion leaves corners that the sensor never saw.
        return cast(
            RestoringCamera,
            replace(camera, flat_variance=np.nan_to_num(moved)).without(np.isnan(moved), Flag.OUTSIDE),
        )

    def background_terms(self, seconds: float) -> tuple[None, None]:
        return None, None

    def restored(self, raw: np.ndarray) -> np.ndarray:
        return raw

    def floor_of(self, exposures: Sequence[Exposure], suns: float = 0.0) -> float:
        return self.sensor.floor_of(exposures, suns)

    def clipped(self, exposure: Exposure) -> np.ndarray | None:
        clipped = exposure.raw >= _CLIPPED
        return clipped if clipped.any() else None

    def leak_variance(self, suns: float, seconds: float) -> float:
        return self.sensor.leak_variance(suns, seconds)

    def _noise(self, floor: float) -> Noise:
        amplified = _noise_gain(self.deconvolution)
        return Noise(floor * amplified, self.gain and self.gain / amplified)

    def correct_repeats(self, exposures: Iterable[Exposure], seconds: Sequence[float]) -> Corrected:
        shifts: list[tuple[float, float]] = []
        corrected = super().correct_repeats(self._restored(exposures, shifts), seconds)
        return corrected if self.reference is None else replace(corrected, shifts=np.array(shifts))

    def _restored(
        self, exposures: Iterable[Exposure], shifts: list[tuple[float, float]]
    ) -> Iterator[Exposure]:
        for exposure in exposures:
            corrected = self.sensor.correct(exposure)
            counts = corrected.rate * corrected.seconds
            clipped = corrected.flags & Flag.SATURATED.value != 0
            del corrected
            if self.deconvolution:
                counts = self.deconvolution(counts)
            if self.lens:
                counts = self.lens.undistorted(counts)
                if clipped.any():
                    clipped = self.lens.undistorted(clipped.astype(np.float32), smooth=True) > 0
            if self.reference:
                counts, clipped, shift = self.reference.restored(counts, clipped)
                shifts.append(shift)
            np.copyto(counts, 2 * _CLIPPED, where=clipped)
            yield replace(exposure, raw=counts, saturation=None, amplification=1.0)

    @cached_property
    def _whole_sensor(self) -> Camera:
        if not (self.lens or self.sensor.factor.strides[0]):
            return self.sensor
        factor = np.where(self.sensor.unusable, np.float32(1), self.sensor.factor)
        return replace(
            self.sensor, factor=self.lens.undistorted(factor, smooth=True) if self.lens else factor
        )

    def variance(self, corrected: Corrected, rows: slice = slice(None)) -> np.ndarray:
        return self._whole_sensor.variance(corrected, rows) * _noise_gain(self.deconvolution)


def _noise_gain(deconvolution: Deconvolution | Halo | None) -> float:
    return deconvolution.noise_gain if deconvolution else 1.0
