"""The measurement itself: going from point to point, and photographing each once it has settled."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lumimage.acquisition import planner
from lumimage.acquisition.contact import AT_LIMIT, check_contact
from lumimage.acquisition.exposure import Exposer
from lumimage.acquisition.gain import RsNoise, Visit
from lumimage.acquisition.photographer import Photographer, Taken
from lumimage.acquisition.progress import Acquired, Reading
from lumimage.acquisition.station import Settled, Station
from lumimage.errors import InputError
from lumimage.io.folder import open as open_measurement
from lumimage.model.sweeps import level_name
from lumimage.physics.constants import thermal_voltage
from lumimage.pipeline import analyze

_SETTLED_SHARE = 0.003
"""A current is wanted to this share of the diode's, which is 0.1 mV of Vint."""
_LEAST_DIODE = 0.2  # Near short circuit, that share refers to this much of the photocurrent.
_NEAR_ENOUGH, _MOST_TRIES = (
    1.35,
    6,
)  # A point may miss its current by this factor, since what is measured counts.
_NO_CURRENT = 1e-3  # A sought open circuit may carry this share of the photocurrent.
_SMALL_SHUNT = 0.005  # A shunt that takes less of the photocurrent at Voc is not worth a nearly dark frame.
_LARGEST_SHUNT = 0.8  # What seems to take more than this share is a curve of another shape.
_LEAST_STEP_V = 2e-3  # Closer points say nothing new.
_LEAST_RISE = 1.1  # Nor does a point whose diode current is under this multiple of the last one's.
_WRONG_LIGHT = 0.2  # A light that misses its level by more than this share has not been dimmed as asked.
_LEAST_FITTED = 0.02  # Points under this share of the highest diode current hardly enter rs_local.
_FEWEST_VISITS = 5  # Fewer points do not tell the noise of a fit with three unknowns.
_MARGIN = (
    0.97  # A round aims at this share of the goal, and is the last if it leaves more than this of the noise.
)
_MOST_PICTURES = 2000  # A noise that is out of reach must not fill the disk.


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
        self._visits: dict[int, Visit] = {}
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
        self._sweep(0.0, shares, self._most_A - shunted)
        noise_percent = self._refine(first)
        station.step = "The first point again"
        self._photograph(self._go(suns, first.set_V, first.diode_A), 2)
        self._rest()
        self._camera.cover_with_darks()
        return Acquired(
            station.folder,
            station.pictures,
            station.elapsed_s,
            voc_V=first.reading.volts if suns else None,
            isc_A=self._curve.photocurrents[suns] if suns else None,
            rs_noise_percent=noise_percent,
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
        settled = self._go(suns, set_V, diode_A)
        taken, reading = self._camera.test_linearity(settled, self._curve.diode_current(settled.reading))
        self._curve.readings[-1] = reading
        return self._visited(0, reading, taken)

    def _lit_sweep(self, first: Visit) -> None:
        suns, curve, voc = self._contact.suns, self._curve, first.reading.volts
        self._station.step = f"Sweep under {level_name(suns)}"
        short = self._short_circuit(suns, watch=True)
        at_short = self._photograph(short)
        below, photocurrent = self._go(suns, planner.SHUNT_POINT * voc, 0.0), curve.photocurrents[suns]
        step_V, step_A = np.subtract(below.reading[:2], short.reading[:2]).tolist()
        shunt_S = min(step_A / max(step_V, _LEAST_STEP_V), _LARGEST_SHUNT * photocurrent / voc)
        at_half = self._photograph(below) if shunt_S * voc > _SMALL_SHUNT * photocurrent else None
        # Behind a large resistance it is the diode that takes this current, and then the cell glows.
        if at_half and at_half.rate - (at_short.rate if at_short else 0) < _SMALL_SHUNT * first.rate:
            curve.shunt_S = shunt_S
        self._sweep(suns, planner.LIT_SWEEP, curve.diode_current(first.reading), below.reading)

    def _dim_sweep(self, first: Visit) -> None:
        curve, bright = self._curve, self._contact.suns
        if not 0 < (suns := planner.dim_level(self._plan, bright)) < bright:
            return
        self._station.step = f"Sweep under {level_name(suns)}"
        curve.photocurrents[suns] = curve.photocurrents[bright] * suns / bright
        short = self._short_circuit(suns)
        ratio = curve.photocurrents[suns] / curve.photocurrents[bright] * bright / suns
        if abs(ratio - 1) > _WRONG_LIGHT:
            curve.readings.remove(short.reading)
            self._station.note(
                f"At {level_name(suns)} the photocurrent was {ratio:.2g} times what it should be, so that level "
                "was left out. Calibrate the light, or set dim_suns = 0 if it cannot be dimmed."
            )
            return
        self._photograph(short)
        diode_A = curve.photocurrents[suns] - curve.shunt_S * first.reading.volts
        self._sweep(suns, planner.DIM_SWEEP, max(diode_A, _LEAST_DIODE * curve.photocurrents[suns]))

    def _sweep(
        self, suns: float, shares: Sequence[float], scale_A: float, start: Reading | None = None
    ) -> None:
        """Photograph the points at these shares of a diode current, by rising voltage, as far as the limits allow."""
        last_V, last_A = (start.volts, self._curve.diode_current(start)) if start else (0.0, 0.0)
        for share in shares:
            if suns and share == planner.OPEN_CIRCUIT:
                settled = self._open_circuit(suns)
            else:
                diode_A = min(share * scale_A, self._most_A - self._curve.terminal_current(0.0, last_V, suns))
                if (
                    diode_A <= _LEAST_RISE * last_A
                    or last_V + _LEAST_STEP_V > self._station.limits.max_voltage_V
                ):
                    continue
                settled = self._seek(diode_A, suns, last_V + _LEAST_STEP_V)
            last_V = settled.reading.volts if self._set_V is None else self._set_V
            last_A = self._curve.diode_current(settled.reading)
            self._photograph(settled)

    def _refine(self, first: Visit) -> float | None:
        """Add frames until the stated noise or time, or else the usual number. Give the noise, if that was the goal."""
        station, goal, duration = self._station, self._plan.rs_noise_percent, self._plan.duration_s
        station.step = "Adding the frames that gain most"
        if duration and station.elapsed_s > duration:
            station.note(f"The frames that every measurement needs took over duration_s, {duration:g} s.")
        if not goal:
            while self._add_frames(first, 0.0, _MOST_PICTURES if duration else planner.USUAL_PICTURES):
                pass
            if station.pictures >= _MOST_PICTURES:
                station.note(f"The measurement ended before duration_s, at {station.pictures} pictures.")
            return None
        # The forecast knows only the frames' own noise, so the analysis itself says when the goal is met.
        before, found = math.inf, self._analysed_noise()
        while found and goal < found < before and (noise := self._noise()):
            aim, before = _MARGIN * noise.percent() * goal / found, _MARGIN * found
            if self._add_frames(first, aim, _MOST_PICTURES):
                found = self._analysed_noise()
        if found and found > goal:
            station.note(
                f"The noise of rs_local came down to {found:.2g} %, not to {goal:g} %. Either the time or the "
                "number of pictures ran out, or more frames no longer helped."
            )
        return found

    def _add_frames(self, first: Visit, aim_percent: float, most_pictures: int) -> bool:
        """Take one round of the frames that gain most, and tell whether there were any."""
        station, pictures, noise = self._station, self._station.pictures, self._noise()
        if noise is None:
            return False
        move_s = float(np.median(self._moves_s))
        end_s = (self._plan.duration_s or math.inf) - move_s - 2 * first.frame_s
        # The glow at short circuit is subtracted from all the other frames, so a bright one needs frames too.
        short = next((one for one in self._visits.values() if one.set_V == 0 and one.reading.suns), None)
        share = math.sqrt(max(short.rate, 0) / first.rate) / 2 if short else 0.0
        # A round at most triples the pictures, so that the next can correct its forecast.
        size = math.ceil(min(2 * pictures, most_pictures - pictures) / (1 + share))
        chosen = noise.best_frames(aim_percent, (end_s - station.elapsed_s) / (1 + share), move_s, size)
        seconds = sum(visit.frame_s * count for visit, count in chosen)
        if short and (frames := int(share * seconds / short.frame_s)):
            chosen.append((short, frames))
        for visit, wanted in chosen:
            settled = self._go(visit.reading.suns, visit.set_V, visit.diode_A)
            if (frames := int(min(wanted, (end_s - station.elapsed_s) / visit.frame_s))) > 0:
                self._photograph(settled, frames, visit)
        return station.pictures > pictures

    def _analysed_noise(self) -> float | None:
        """Analyse the frames so far, and give the median relative noise of ``rs_local`` in percent."""
        self._rig.open_circuit()
        try:
            maps = analyze(open_measurement(self._station.folder), ["rs_local", "rs_local_sigma"]).maps
        except InputError as reason:
            self._station.note(f"No frame was added for rs_noise_percent. {reason}")
            return None
        shares = (maps["rs_local_sigma"] / maps["rs_local"]).values
        # With no value at all, the noise is as large as the resistance.
        return 100 * float(np.nanmedian(shares)) if np.isfinite(shares).any() else 100.0

    def _noise(self) -> RsNoise | None:
        # The shunt was not known yet when the first points were taken.
        visits = [
            replace(one, diode_A=self._curve.diode_current(one.reading)) for one in self._visits.values()
        ]
        least_A = _LEAST_FITTED * max(one.diode_A for one in visits)
        usable = [one for one in visits if one.diode_A > least_A and one.weight > 0]
        sample = self._station.settings.sample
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
            is_held = settled.reading.amperes > AT_LIMIT * self._station.limits.max_current_A
            if (found > _NEAR_ENOUGH * diode_A or is_held) and volts > lowest_V + 1e-4:
                high = volts
            elif found < diode_A / _NEAR_ENOUGH and volts < most_V - 1e-4:
                low = volts
            else:
                break
        return settled

    def _photograph(self, settled: Settled, frames: int = 1, before: Visit | None = None) -> Visit | None:
        """Record frames of the present point. They join those of a visit ``before``, if the readings are the same."""
        seconds = before.exposure_s if before else None
        # The first point's frames test the camera, so none is added to them.
        if before and not (before.point and settled.agrees_with(np.array([before.reading[:2]]))):
            before = None
        point = before.point if before else len(self._visits)
        diode_A = self._curve.diode_current(settled.reading)
        taken = self._camera.photograph(settled, diode_A, frames, point, seconds)
        if taken and before:
            taken = taken._replace(weight=taken.weight + before.weight)
        return self._visited(point, settled.reading, taken) if taken else None

    def _visited(self, point: int, reading: Reading, taken: Taken) -> Visit:
        currents = self._curve.photocurrents[reading.suns], self._curve.diode_current(reading)
        self._visits[point] = Visit(point, self._set_V, reading, *currents, **taken._asdict())
        return self._visits[point]
