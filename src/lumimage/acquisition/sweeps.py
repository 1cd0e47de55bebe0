"""The measurement itself: going from point to point, and photographing each once it has settled."""

import math
from collections.abc import Sequence

import numpy as np

from lumimage.acquisition import planner
from lumimage.acquisition.contact import check_contact
from lumimage.acquisition.exposure import Exposer
from lumimage.acquisition.gain import RsNoise, Visit
from lumimage.acquisition.photographer import Photographer
from lumimage.acquisition.progress import Acquired
from lumimage.acquisition.station import Settled, Station
from lumimage.model.sweeps import level_name
from lumimage.physics.constants import thermal_voltage

_SETTLED_SHARE = 0.003
"""A current is wanted to this share of the diode's, which is 0.1 mV of Vint."""
_LEAST_DIODE = 0.2  # Near short circuit, that share refers to this much of the photocurrent.
_NEAR_ENOUGH, _MOST_TRIES = (
    1.35,
    6,
)  # A point may miss its current by this factor, since what is measured counts.
_NO_CURRENT = 1e-3  # A sought open circuit may carry this share of the photocurrent.
_SMALL_SHUNT = 0.005  # A shunt that takes less of the photocurrent at Voc is not worth a nearly dark frame.
_LEAST_STEP_V = 2e-3  # Closer points say nothing new.
_BRIGHT_SHARE, _BRIGHT_FRAMES = 0.5, 8
"""``rs_local`` rests on bright frames with and without light, so points above this share get so many frames."""
_FEWEST_VISITS = 5  # Fewer points do not tell the noise of a fit with three unknowns.
_ROUND_FRAMES, _MOST_PICTURES = 48, 2000
"""Further frames are chosen so many at a time. A noise that is out of reach must not fill the disk."""


class Sweeps:
    """One measurement of one cell."""

    def __init__(self, station: Station) -> None:
        self._station, self._rig, self._plan = station, station.rig, station.plan
        self._contact = contact = check_contact(station)
        self._curve = planner.Curve(readings=list(contact.dark_curve))
        self._curve.photocurrents[contact.suns] = contact.photocurrent_A
        self._most_A = planner.highest_current(
            station.limits, contact.photocurrent_A, station.settings.sample.area_cm2
        )
        if not contact.suns and contact.dark_curve[-1].amperes < station.limits.max_current_A / 4:
            self._most_A = min(self._most_A, contact.dark_curve[-1].amperes)
        self._set_V: float | None = None
        self._visits: list[Visit] = []
        self._moves_s: list[float] = []
        self._rest()
        self._camera = Photographer(station, Exposer(station))

    def run(self) -> Acquired:
        station, suns = self._station, self._contact.suns
        first = self._first_point()
        if suns:
            self._lit_sweep(first)
            self._dim_sweep(first)
        station.step = "Sweep in the dark"
        shares = planner.DARK_SWEEP if suns else planner.DARK_SERIES
        shunted = min(self._curve.shunt_S * first.reading.volts, self._most_A / 2)
        self._sweep(0.0, shares, self._most_A - shunted, repeats=True)
        self._refine(first)
        station.step = "The first point again"
        self._photograph(self._go(suns, first.set_V, first.diode_A), 2)
        self._rest()
        self._camera.cover_with_darks()
        noise = self._noise()
        return Acquired(
            station.folder,
            station.pictures,
            station.elapsed_s,
            voc_V=first.reading.volts if suns else None,
            isc_A=self._curve.photocurrents[suns] if suns else None,
            rs_noise_percent=noise.percent() if noise else None,
            notes=tuple(station.notes),
        )

    def _first_point(self) -> Visit:
        """Find the exposure at open circuit or at a high dark current, take darks, and test the camera there."""
        station, suns = self._station, self._contact.suns
        station.step = "Finding the exposure"
        diode_A = self._contact.photocurrent_A or self._most_A / 2
        settled = self._open_circuit(suns) if suns else self._seek(diode_A, 0.0, 0.0)
        if suns and settled.reading.volts > station.limits.max_voltage_V:
            station.note(
                f"Voc is {settled.reading.volts:.3f} V, so max_voltage_V cut the sweeps short. Raise it."
            )
        set_V = self._set_V
        self._camera.find_exposure()
        self._rest()
        self._camera.first_darks()
        station.step = "Testing the camera on the cell"
        settled = self._go(suns, set_V, diode_A, watch=True)
        return self._visited(
            settled, *self._camera.test_linearity(settled, self._curve.diode_current(settled.reading))
        )

    def _lit_sweep(self, first: Visit) -> None:
        suns, curve, voc = self._contact.suns, self._curve, first.reading.volts
        self._station.step = f"Sweep under {level_name(suns)}"
        short = self._short_circuit(suns, watch=True)
        self._photograph(short)
        below = self._go(suns, planner.SHUNT_POINT * voc, 0.0)
        step_V, step_A = np.subtract(below.reading[:2], short.reading[:2]).tolist()
        # A shunt that seems to take nearly all of the photocurrent is a curve of another shape.
        curve.shunt_S = min(
            max(step_A / max(step_V, _LEAST_STEP_V), 0.0), 0.8 * curve.photocurrents[suns] / voc
        )
        if curve.shunt_S * voc > _SMALL_SHUNT * curve.photocurrents[suns]:
            self._photograph(below)
        self._sweep(suns, planner.LIT_SWEEP, curve.diode_current(first.reading), True, below.reading.volts)

    def _dim_sweep(self, first: Visit) -> None:
        suns, curve, bright = (
            planner.dim_level(self._plan, self._contact.suns),
            self._curve,
            self._contact.suns,
        )
        if not 0 < suns < bright:
            return
        self._station.step = f"Sweep under {level_name(suns)}"
        curve.photocurrents[suns] = curve.photocurrents[bright] * suns / bright
        short = self._short_circuit(suns)
        ratio = curve.photocurrents[suns] / curve.photocurrents[bright] * bright / suns
        if abs(ratio - 1) > 0.2:
            curve.readings.remove(short.reading)
            self._station.note(
                f"At {level_name(suns)} the photocurrent was {ratio:.2g} times what it should be, so that level "
                "was left out. Calibrate the light, or set dim_suns = 0 if it cannot be dimmed."
            )
            return
        self._photograph(short)
        diode_A = curve.photocurrents[suns] - curve.shunt_S * first.reading.volts
        self._sweep(suns, planner.DIM_SWEEP, max(diode_A, _LEAST_DIODE * curve.photocurrents[suns]), False)

    def _sweep(
        self, suns: float, shares: Sequence[float], scale_A: float, repeats: bool, last_V: float = 0.0
    ) -> None:
        """Photograph the points at these shares of a diode current, by rising voltage, as far as the limits allow."""
        for share in shares:
            if suns and share == planner.OPEN_CIRCUIT:
                settled = self._open_circuit(suns)
            else:
                room_A = self._most_A - self._curve.terminal_current(0.0, last_V, suns)
                diode_A = min(share * scale_A, room_A)
                lowest_V = last_V + _LEAST_STEP_V
                if diode_A <= 0 or lowest_V > self._station.limits.max_voltage_V:
                    continue
                settled = self._seek(diode_A, suns, lowest_V)
            last_V = settled.reading.volts if self._set_V is None else self._set_V
            in_time = self._station.elapsed_s < (self._plan.duration_s or math.inf)
            self._photograph(settled, _BRIGHT_FRAMES if repeats and share > _BRIGHT_SHARE and in_time else 1)

    def _refine(self, first: Visit) -> None:
        """Add the frames that gain most, until the stated noise or time is reached."""
        station, goal, duration = self._station, self._plan.rs_noise_percent, self._plan.duration_s
        station.step = "Adding the frames that gain most"
        if duration and station.elapsed_s > duration:
            station.note(
                f"The frames that every measurement needs took longer than duration_s, {duration:g} s."
            )
        while (goal or duration) and (noise := self._noise()) and station.pictures < _MOST_PICTURES:
            move_s, pictures = float(np.median(self._moves_s)), station.pictures
            left_s = (duration or math.inf) - station.elapsed_s - move_s - 2 * first.frame_s
            for visit, frames in noise.best_frames(goal or 0.0, left_s, move_s, _ROUND_FRAMES):
                self._photograph(self._go(visit.reading.suns, visit.set_V, visit.diode_A), frames)
            if station.pictures == pictures:
                break
        if goal and not ((noise := self._noise()) and noise.percent() <= goal):
            station.note(f"The noise of rs_local did not reach {goal:g} % in {station.pictures} pictures.")
        elif not goal and station.pictures >= _MOST_PICTURES:
            station.note(f"The measurement ended before duration_s, at {station.pictures} pictures.")

    def _noise(self) -> RsNoise | None:
        sample = self._station.settings.sample
        least_A = planner.LIT_SWEEP[0] * max(one.diode_A for one in self._visits)
        usable = [one for one in self._visits if one.diode_A > least_A and one.weight > 0]
        volts = sample.cells_in_series * thermal_voltage(sample.temperature_K)
        return RsNoise(usable, volts) if len(usable) >= _FEWEST_VISITS else None

    def _rest(self) -> None:
        """Leave the cell unlit and short-circuited, so that not even stored charge makes it glow."""
        self._rig.set_light(0.0)
        self._rig.set_voltage(0.0)

    def _go(self, suns: float, volts: float | None, diode_A: float, watch: bool = False) -> Settled:
        """Set the light and the voltage, or open circuit for None, and wait. ``diode_A`` is the expected current."""
        start = self._station.elapsed_s
        self._rig.set_light(suns)
        if volts is None:
            self._rig.open_circuit()
        else:
            self._rig.set_voltage(volts)
        scale_A = max(diode_A, _LEAST_DIODE * (self._contact.photocurrent_A or self._most_A / 10))
        self._set_V, settled = volts, self._station.settle(_SETTLED_SHARE * scale_A, watch)
        self._curve.readings.append(settled.reading)
        self._moves_s.append(self._station.elapsed_s - start)
        return settled

    def _short_circuit(self, suns: float, watch: bool = False) -> Settled:
        settled = self._go(suns, 0.0, 0.0, watch)
        self._curve.photocurrents[suns] = (
            self._curve.shunt_S * settled.reading.volts - settled.reading.amperes
        )
        return settled

    def _open_circuit(self, suns: float) -> Settled:
        photocurrent = self._curve.photocurrents[suns]
        if self._contact.reads_voc:
            return self._go(suns, None, photocurrent)
        for _ in range(2 * _MOST_TRIES):
            volts = self._curve.voltage_for(photocurrent - self._curve.shunt_S * (self._set_V or 0.0), suns)
            settled = self._go(suns, volts, photocurrent)
            if abs(settled.reading.amperes) < _NO_CURRENT * photocurrent:
                break
        return settled

    def _seek(self, diode_A: float, suns: float, lowest_V: float) -> Settled:
        """Find a voltage at which about this current recombines. Each miss narrows the range."""
        low, high, most_V = lowest_V, math.inf, self._station.limits.max_voltage_V
        for attempt in range(_MOST_TRIES):
            volts = self._curve.voltage_for(diode_A, suns)
            if attempt and not low < volts < high:
                volts = (low + high) / 2 if math.isfinite(high) else low + 10 * _LEAST_STEP_V * attempt
            volts = round(min(max(volts, low), most_V), 4)
            settled = self._go(suns, volts, diode_A)
            found = self._curve.diode_current(settled.reading)
            is_held = settled.reading.amperes > 0.97 * self._station.limits.max_current_A
            if (found > _NEAR_ENOUGH * diode_A or is_held) and volts > lowest_V + 1e-4:
                high = volts
            elif found < diode_A / _NEAR_ENOUGH and volts < most_V - 1e-4:
                low = volts
            else:
                break
        return settled

    def _photograph(self, settled: Settled, frames: int = 1) -> None:
        taken = self._camera.photograph(settled, self._curve.diode_current(settled.reading), frames)
        if taken:
            self._visited(settled, *taken)

    def _visited(self, settled: Settled, rate: float, weight: float, frames: int, frame_s: float) -> Visit:
        reading = settled.reading
        currents = self._curve.photocurrents[reading.suns], self._curve.diode_current(reading)
        self._visits.append(Visit(self._set_V, reading, *currents, rate, weight, frames, frame_s))
        return self._visits[-1]
