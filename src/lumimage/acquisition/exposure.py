"""Finding the camera's range and noise, and exposures that use the range without clipping."""

from dataclasses import dataclass

import numpy as np

from lumimage.acquisition.station import Station
from lumimage.calibration.camera.noise import ROUNDING_VARIANCE, floor_from_pair, gain_from_pair
from lumimage.errors import InputError
from lumimage.physics.clipping import clip_level
from lumimage.physics.robust import robust_sigma

_FILL = 0.7  # The brightest parts aim at this share of the range, which leaves room for a wrong guess.
_CLIPPED = 0.92  # Above this share of the range, noise clips single pixels.
_FIRST_TRIAL_S = 0.01  # This is longer than a shutter's delay, so the counts follow the exposure.
_STALLED = 1.1  # If twice the exposure or more gives under this many times the counts, the pixels are full.
_VISIBLE = 10.0  # A picture shows something if its peak is this many times the dark's noise.
_SERIES = (0.0, 0.8, 0.35, 1.0, 0.6, 0.9)
"""A test of linearity takes these places, in mixed order, on a logarithmic scale of exposures."""
_SERIES_RANGE = (
    0.025,
    1.2,
)  # That scale spans these multiples of the usual exposure: 2 % to 85 % of the range.


def _top(image: np.ndarray) -> float:
    """Give the highest level that four pixels reach together, which no hot pixel or cosmic ray does."""
    rows = np.fmin(image[1:], image[:-1]) if len(image) > 1 else image
    return float(np.nanmax(np.fmin(rows[:, 1:], rows[:, :-1]) if rows.shape[1] > 1 else rows))


@dataclass(frozen=True, eq=False)
class Picture:
    raw: np.ndarray
    seconds: float
    peak: float
    """The brightest parts have so many counts above the background."""
    typical: float
    """The sample's pixels have so many on average."""
    is_clipped: bool


class Exposer:
    """Takes pictures, and learns the camera from them. It must be made while the camera sees nothing."""

    def __init__(self, station: Station) -> None:
        self._station, self._plan = station, station.plan
        dark = station.snap(self.allowed(_FIRST_TRIAL_S))
        station.show_trial(dark)
        self._background, self._dark_rate = dark.astype(np.float32), 0.0
        self._black = float(np.nanmedian(dark))
        self._floor = max(robust_sigma(np.diff(self._background).ravel()) ** 2 / 2, 1e-12)
        self._floor += ROUNDING_VARIANCE * (dark.dtype.kind != "f")
        self._full = station.settings.camera.saturation_counts or np.inf
        self._gain = station.settings.camera.gain_e_per_count or 1.0
        self._sample = np.ones(dark.shape, bool)
        self.target = np.inf
        """Exposures aim at so many counts in the brightest parts."""

    def allowed(self, seconds: float) -> float:
        wanted = min(max(float(f"{seconds:.3g}"), self._plan.min_exposure_s), self._plan.max_exposure_s)
        return self._station.nearest_exposure(wanted)

    def take(self, seconds: float) -> Picture:
        raw = self._station.snap(seconds := self.allowed(seconds))
        net = self._net(raw, seconds)
        is_clipped = _top(raw) - self._black >= _CLIPPED * (self._full - self._black)
        return Picture(raw, seconds, _top(net), float(np.nanmean(net[self._sample])), is_clipped)

    def trial(self, seconds: float) -> Picture:
        picture = self.take(seconds)
        self._station.show_trial(picture.raw)
        return picture

    def shows_light(self, picture: Picture) -> bool:
        return picture.peak > _VISIBLE * np.sqrt(self._floor)

    def better(self, picture: Picture) -> float:
        """Give the exposure that would have brought this picture to the target. After clipping it is a guess."""
        factor = 0.25 if picture.is_clipped else min(self.target / max(picture.peak, 1e-30), 1e3)
        return self.allowed(picture.seconds * factor)

    def search(self) -> Picture:
        """Find the camera's range by overexposing, and return a well exposed trial of what it sees."""
        picture = self._overexposed()
        self.target = _FILL * (self._full - self._black) if np.isfinite(self._full) else np.inf
        while picture.is_clipped or self.is_far_off(picture):
            if picture.is_clipped and picture.seconds <= self._plan.min_exposure_s:
                raise InputError(
                    f"The picture is clipped even at {picture.seconds:g} s. Close the aperture, or lower the "
                    "camera's gain or min_exposure_s."
                )
            before, picture = picture, self.trial(self.better(picture))
            if not (before.is_clipped or picture.is_clipped):
                break
        if self.shows_light(picture):
            self._sample = self._net(picture.raw, picture.seconds) > picture.peak / 3
        return picture

    def stay_within_series(self, first: Picture) -> None:
        """Aim no higher than the series that begins with this picture tests the camera. A dim cell stops short."""
        self.target = min(self.target, first.peak * max(self.series(first.seconds)) / first.seconds)

    def series(self, seconds: float) -> list[float]:
        """List the exposures that test linearity and shutter. The usual one opens and ends it, to show a drift."""
        low, high = (self.allowed(seconds * share) for share in _SERIES_RANGE)
        others = (self.allowed(low * (high / low) ** place) for place in _SERIES)
        return [seconds, seconds, *dict.fromkeys(one for one in others if one != seconds), seconds]

    def darks(self, seconds: float, count: int = 2) -> None:
        """Record dark frames, and learn the dark current and the noise from them."""
        raws: list[np.ndarray] = []
        for _ in range(count):
            raws = [*raws[-1:], self._station.snap(seconds)]
            self._station.record(raws[-1], kind="dark", exposure_s=seconds)
        if seconds > _FIRST_TRIAL_S:
            self._dark_rate = float(np.nanmedian(raws[-1] - self._background)) / seconds
        elif len(raws) > 1:
            self._floor = float(np.fmax(floor_from_pair(*raws), 1e-12))

    def learn_gain(self, first: Picture, second: Picture) -> None:
        one, other = self._net(first.raw, first.seconds), self._net(second.raw, second.seconds)
        self._gain = gain_from_pair(one, other, self._floor) or self._gain

    def weight(self, counts: float, seconds: float) -> float:
        """Give the squared signal-to-noise ratio of a pixel with so many counts. The darks add half their noise."""
        counts, dark = max(counts, 0.0), max(self._dark_rate, 0.0) * seconds
        return counts**2 / (counts / self._gain + 1.5 * (self._floor + dark / self._gain))

    def noise_of_mean(self, picture: Picture) -> float:
        """Give the relative noise of ``picture.typical``."""
        return (max(self.weight(picture.typical, picture.seconds), 1e-12) * self._sample.sum()) ** -0.5

    def _net(self, raw: np.ndarray, seconds: float) -> np.ndarray:
        return raw - self._background - np.float32(self._dark_rate * seconds)

    def is_far_off(self, picture: Picture) -> bool:
        return abs(np.log(self.better(picture) / picture.seconds)) > 0.2

    def _overexposed(self) -> Picture:
        """Lengthen the exposure until the camera's range shows, and return the last trial that was not clipped."""
        before, picture = None, self.trial(_FIRST_TRIAL_S)
        while not np.isfinite(self._full) or picture.peak < 0.1 * (self._full - self._black):
            if not np.isfinite(self._full) and (full := self._range_shown(before, picture)):
                self._full = full
                self._station.overrides["camera.saturation_counts"] = full
                unclipped = before and _top(before.raw) - self._black < _CLIPPED * (full - self._black)
                if before and unclipped and self.shows_light(before):
                    return before
                return Picture(picture.raw, picture.seconds, picture.peak, picture.typical, True)
            if picture.seconds >= self._plan.max_exposure_s:
                break
            before, picture = picture, self.trial(picture.seconds * (3 if self.shows_light(picture) else 10))
        return picture

    def _range_shown(self, before: Picture | None, picture: Picture) -> float | None:
        """Give the counts at which this picture is clipped, or None if it is not."""
        raw, top = picture.raw, _top(picture.raw)
        level = clip_level(raw, float(np.iinfo(raw.dtype).max) if raw.dtype.kind in "iu" else None)
        if level is not None and top >= level and self.shows_light(picture):
            return level
        longer = before and self.shows_light(before) and picture.seconds >= 2 * before.seconds
        if before and longer and picture.peak < _STALLED * before.peak:
            # Where each pixel fills at a level of its own, the response bends well before that.
            return top if top == _top(before.raw) else self._black + 0.9 * (top - self._black)
        return None
