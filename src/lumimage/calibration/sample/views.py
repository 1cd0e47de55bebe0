"""The few frames that show what the sample is made of: a bright one, and some in quite other states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lumimage.calibration.camera.camera import Camera, Corrected, Exposure
from lumimage.calibration.rig.scatter import dim_partner
from lumimage.model.flags import Flag
from lumimage.model.measurement import Measurement

_OTHER_STATE_V = 0.02  # A change of voltage that doubles the light also changes the contrast of a defect.


@dataclass(frozen=True, eq=False)
class View:
    """The first frame of a point, corrected."""

    point: int
    first: Exposure
    corrected: Corrected

    @classmethod
    def of(
        cls, measurement: Measurement, camera: Camera, candidates: Sequence[int], keep: bool = True
    ) -> "View":
        """Correct the first candidate point in which over 0.5 % of the pixels show light, or else the last."""
        for point in candidates:
            first = Exposure.read(measurement.points[point].frames[0], keep)
            corrected = camera.correct_repeats([first], [first.seconds])
            if np.count_nonzero(corrected.flags == 0) > 0.005 * corrected.flags.size:
                break
        return cls(point, first, corrected)

    @cached_property
    def image(self) -> np.ndarray:
        """The frame with its clipped pixels at the top of the range, so that they count as bright."""
        rate, flags = self.corrected.rate, self.corrected.flags
        if not self.corrected.frames[0, 1] > 0:
            return rate
        top = np.nanmax(rate, initial=self.first.raw.max() / self.first.seconds)
        image = rate.copy()
        np.copyto(image, top, where=flags & Flag.SATURATED.value != 0)
        return image

    @property
    def noise(self) -> float:
        return np.sqrt(self.corrected.floor) / self.corrected.seconds


@dataclass(frozen=True, eq=False)
class Views:
    """A bright view, and the others that it can be compared with. Each is read when it is first asked for."""

    measurement: Measurement
    camera: Camera
    bright: View

    def _read(self, point: int | None) -> View | None:
        return None if point is None else View.of(self.measurement, self.camera, [point], keep=False)

    @property
    def is_lit(self) -> bool:
        return bool(self.measurement.suns[self.bright.point] > 0)

    @property
    def black_is_known(self) -> bool:
        """Whether the camera's background is subtracted. If not, it fills the shadows of a dim frame."""
        return bool(self.camera.background.groups)

    @cached_property
    def extracting(self) -> View | None:
        """The point nearest to short circuit, under the bright view's light."""
        return self._read(dim_partner(self.measurement, self.bright.point) if self.is_lit else None)

    @cached_property
    def driven(self) -> View | None:
        """The point that is driven hardest in the dark, or else in the light; for a dark bright view, a gentler one."""
        return self._read(driven_partner(self.measurement, self.bright.point))

    def label(self, view: View) -> str:
        return self.measurement.points[view.point].frames[0].label


def driven_partner(measurement: Measurement, point: int) -> int | None:
    """Find a point whose injected current differs much from that of the bright ``point``."""
    voltage, injected, dark = measurement.cell_voltage, -measurement.current, measurement.suns == 0
    if measurement.suns[point] > 0:
        for group in (dark & ((injected > 0) | (voltage > 0.1)), voltage > voltage[point] + _OTHER_STATE_V):
            if (found := np.flatnonzero(group)).size:
                return int(found[np.lexsort(np.nan_to_num([voltage[found], injected[found]]))[-1]])
        return None
    with np.errstate(divide="ignore", invalid="ignore"):
        drop = np.log(injected[point] / injected)
    drop = np.where(np.isnan(injected), (voltage[point] - voltage) / _OTHER_STATE_V * np.log(2), drop)
    # A tenth of the current changes the contrast of a defect, and still gives light.
    found = np.flatnonzero((drop > np.log(2)) & np.isfinite(drop))
    return int(found[abs(drop[found] - np.log(10)).argmin()]) if found.size else None
