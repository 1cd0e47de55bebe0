"""Photographing one operating point: its exposure, a signal that has settled, and the readings that go with it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lumimage.acquisition.exposure import Exposer, Picture
from lumimage.acquisition.progress import Reading
from lumimage.acquisition.station import WATCH_READINGS, Settled, Station
from lumimage.errors import InputError

_LONGEST = 40.0
"""A dim point gets the first point's exposure, or up to this multiple of it if it would be noisy."""
_GOOD_WEIGHT = 40.0**2  # At this squared signal-to-noise ratio, a pixel's Vint has a noise of 0.6 mV.
_IDEALITY = 1.5  # Until two points tell, the signal is taken to rise with this power of the diode's current.
_LEAST_DIODE = 0.02  # Under this share of the first point's, the diode's current does not predict the signal.
_TOO_SHORT = 2.5  # A picture is taken again if its exposure should have been this many times as long.
_STEADY = 0.002  # Two pictures within this share differ by 0.05 mV.
_MOST_WAITS = 10  # The wait between two pictures doubles at most so often.
_MOST_RETAKES = 2  # A cell that moves during every picture is recorded as it is.
_DARKS_REACH = 2.0  # The darks' straight line is trusted to this multiple of their longest exposure.


class Taken(NamedTuple):
    """These fields of a ``Visit`` come from the camera."""

    rate: float
    weight: float
    exposure_s: float
    frame_weight: float
    frame_s: float


class Photographer:
    def __init__(self, station: Station, exposer: Exposer) -> None:
        self._station, self._exposer = station, exposer
        self._first_s = self._longest_s = self._longest_dark_s = 0.0
        self._overhead_s = 0.0
        """A frame takes this much longer than its exposure."""
        self._seen: list[tuple[float, float, float]] = []
        """Each point has left its diode current, and the peak and the typical counts per second."""
        self._signal_lags = False

    def find_exposure(self) -> None:
        picture = self._exposer.search()
        if not self._exposer.shows_light(picture):
            raise InputError(
                f"The camera sees no luminescence in {picture.seconds:g} s. Check the lens cap, the filter and "
                "the aperture, or raise max_exposure_s."
            )
        self._first_s = self._exposer.better(picture)

    def first_darks(self) -> None:
        self._station.step = "Darks"
        self._longest_dark_s = self._exposer.allowed(2 * self._first_s)
        self._exposer.darks(min(self._exposer.series(self._first_s)), 4)
        self._exposer.darks(self._longest_dark_s)

    def cover_with_darks(self) -> None:
        """Take longer darks, if a dim point needed an exposure beyond those so far."""
        if self._longest_s > _DARKS_REACH * self._longest_dark_s:
            self._station.step = "Darks"
            self._exposer.darks(self._longest_s)

    def test_linearity(self, settled: Settled, diode_A: float) -> tuple[Taken, Reading]:
        """Photograph the first point at several exposures, from which the analysis fits the camera's response.

        The first trial follows an ordinary wait, so the next ones show whether such a wait is long enough.
        """
        first = self._unclipped(self._first_s)
        if first is not None:
            first, settled = self._steady(first, settled, watch=True)
        if first is not None and self._exposer.is_far_off(first):
            self._station.show_trial(first.raw)
            first = self._unclipped(self._exposer.better(first))
        if first is None:
            raise InputError("The cell brightened until the shortest exposure clipped. Close the aperture.")
        self._first_s = first.seconds
        self._exposer.stay_within_series(first)
        others = self._exposer.series(first.seconds)[1:]
        return self._record(first, others, settled, diode_A, 0), settled.reading

    def photograph(
        self, settled: Settled, diode_A: float, frames: int, point: int, seconds: float | None = None
    ) -> Taken | None:
        """Record so many frames of the present point, or none if every exposure clips."""
        first = self._unclipped(seconds or self._exposure_for(diode_A))
        for _ in range(_MOST_RETAKES):
            if first is None or settled.agrees_with(self._station.checked_readings(2)):
                break
            self._station.show_trial(first.raw)
            self._station.least_readings *= 2
            settled = self._station.settle(settled.tolerance[1])
            first = self._unclipped(first.seconds)
        if first is not None and self._signal_lags and self._exposer.shows_light(first):
            first, settled = self._steady(first, settled)
        if first is not None:
            fitting = self._within_reason(self._exposer.better(first), first.typical / first.seconds, diode_A)
            if fitting > _TOO_SHORT * first.seconds:
                self._station.show_trial(first.raw)
                first = self._unclipped(fitting)
        if first is None:
            self._station.note("Points that clip at min_exposure_s were left out. Close the aperture.")
            return None
        return self._record(first, [first.seconds] * (frames - 1), settled, diode_A, point)

    def _record(
        self, first: Picture, exposures: Sequence[float], settled: Settled, diode_A: float, point: int
    ) -> Taken:
        """Record a picture and further ones, each with the mean of the readings so far."""
        station, start, picture = self._station, self._station.elapsed_s, first
        kept: list[tuple[float, float, float]] = []
        for seconds in (None, *exposures):
            picture = first if seconds is None else self._exposer.take(seconds)
            if picture.is_clipped:
                station.show_trial(picture.raw)
                continue
            station.record(picture.raw, settled.reading, exposure_s=picture.seconds, point=point)
            if not point and len(kept) == 1 and picture.seconds == first.seconds:
                self._exposer.learn_gain(first, picture)
            kept.append((picture.seconds, picture.peak, picture.typical))
            if exposures:
                settled = _updated(settled, station.checked_readings(1))
        total_s, peak, typical = np.sum(kept, axis=0).tolist()
        self._longest_s = max(self._longest_s, *(one[0] for one in kept))
        self._seen.append((diode_A, peak / total_s, typical / total_s))
        if exposures:
            self._overhead_s = max(station.elapsed_s - start - total_s + first.seconds, 0.0) / len(exposures)
        weight = sum(self._exposer.weight(counts, seconds) for seconds, _, counts in kept)
        # Further frames fill the camera's range, as far as the darks reach, so that few pictures gather much light.
        filling_s = self._exposer.target * total_s / max(peak, 1e-30)
        further_s = self._exposer.allowed(min(filling_s, _DARKS_REACH * self._longest_dark_s))
        gain = self._exposer.weight(typical / total_s * further_s, further_s)
        return Taken(typical / total_s, weight, further_s, gain, further_s + self._overhead_s)

    def _unclipped(self, seconds: float) -> Picture | None:
        while (picture := self._exposer.take(seconds)).is_clipped:
            self._station.show_trial(picture.raw)
            if picture.seconds <= self._station.plan.min_exposure_s:
                return None
            seconds = self._exposer.better(picture)
        return picture

    def _steady(
        self, picture: Picture, settled: Settled, watch: bool = False
    ) -> tuple[Picture | None, Settled]:
        """Take pictures, ever further apart, until the signal stops moving in one direction."""
        station, start, change = self._station, self._station.elapsed_s, 0.0
        count, waited = max(station.least_readings // 2, WATCH_READINGS * watch, 2), 0
        moved = 0.0
        for waits in range(_MOST_WAITS):
            station.show_trial(picture.raw)
            if watch and not waits:
                settled = station.settle(settled.tolerance[1], watch=True)
            else:
                station.wait(count)
            before, later = picture, self._unclipped(picture.seconds)
            if later is None:
                return None, settled
            picture, previous = later, change
            old, new = before.typical / before.seconds, picture.typical / picture.seconds
            change = (new - old) / max(abs(old), abs(new), 1e-30)
            # A change that turns round is the lamp's flicker, which no wait would mend.
            if abs(change) < _STEADY + 4 * self._exposer.noise_of_mean(picture) or change * previous < 0:
                break
            if station.elapsed_s - start > station.plan.max_settling_s:
                station.note("The luminescence still drifted after max_settling_s. Raise it.")
                break
            waited, count, moved = waited + count, 2 * count, moved + change
        if watch and abs(moved) > 2 * _STEADY:
            self._signal_lags, station.least_readings = True, max(station.least_readings, waited)
        return picture, _updated(settled, station.checked_readings(settled.count)) if waits else settled

    def _exposure_for(self, diode_A: float) -> float:
        """Predict the exposure from the points so far, since the signal is a power of the diode's current."""
        least_A = _LEAST_DIODE * self._seen[0][0]
        known = np.log([one for one in self._seen if one[0] >= least_A and min(one) > 0])
        place = np.log(max(diode_A, least_A))
        power = np.polyfit(known[:, 0], known[:, 1], 1)[0] if np.ptp(known[:, 0]) > 0.5 else _IDEALITY
        near = known[::-1][abs(known[::-1, 0] - place).argmin()]
        peak, typical = np.exp(near[1:] + np.clip(power, 0.5, 2.5) * (place - near[0]))
        return self._within_reason(self._exposer.target / peak, typical, diode_A)

    def _within_reason(self, seconds: float, rate: float, diode_A: float) -> float:
        """Shorten the exposure of a dim point, which would take most of the time if it were to fill the range."""
        longest = self._first_s
        if diode_A > _LEAST_DIODE * self._seen[0][0]:
            while (
                longest < _LONGEST * self._first_s
                and self._exposer.weight(rate * longest, longest) < _GOOD_WEIGHT
            ):
                longest *= 1.25
        return self._exposer.allowed(min(seconds, longest))


def _updated(settled: Settled, later: np.ndarray) -> Settled:
    """Average later readings in, or let them stand alone if the cell has moved."""
    count = settled.count * settled.agrees_with(later)
    mean = (count * np.array(settled.reading[:2]) + later.sum(axis=0)) / (count + len(later))
    reading = Reading(float(mean[0]), float(mean[1]), settled.reading.suns)
    return Settled(reading, count + len(later), settled.noise, settled.tolerance)
