"""Which further frames lower the noise of ``rs_local`` most. Nothing here touches an instrument.

Each pixel's fit is linear, ``Vt ln S - V = c + Rs I_photo - Rs I_diode``, so its noise is known before it is made.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lumimage.acquisition.progress import Reading


@dataclass(frozen=True)
class Visit:
    """The frames of one operating point, as a typical pixel saw them."""

    point: int
    set_V: float | None
    """This is None at open circuit."""
    reading: Reading
    photocurrent_A: float
    diode_A: float
    rate: float
    """This is the luminescence, in counts per second."""
    weight: float
    """This is the squared signal-to-noise ratio of all its frames together."""
    exposure_s: float
    """A further frame would get this exposure."""
    frame_weight: float
    """It would add this much to ``weight``."""
    frame_s: float
    """It would take this long, with its readout."""


class RsNoise:
    """The noise that a typical pixel's ``rs_local`` has after some visits, and would have with further frames."""

    def __init__(self, visits: Sequence[Visit], thermal_voltage: float) -> None:
        self.visits = [one for one in visits if one.diode_A > 0 and one.rate > 0 and one.weight > 0]
        light, diode, rate, weight, volts = np.array(
            [(v.photocurrent_A, v.diode_A, v.rate, v.weight, v.reading.volts) for v in self.visits]
        ).T
        # Currents count in units of the highest, which keeps the equations well scaled for a cell of any size.
        light, diode = light / diode.max(), diode / diode.max()
        self._terms = np.column_stack([np.ones(diode.size), *([light] if light.any() else []), -diode])
        root, drop = np.sqrt(weight), thermal_voltage * np.log(rate) - volts
        self._drop_V = abs(float(np.linalg.lstsq(self._terms * root[:, None], drop * root)[0][1]))
        ideality = max(float(np.polyfit(np.log(diode), np.log(rate), 1, w=root)[0]), 1.0)
        # Noise in the signal moves both sides of the equation.
        self._weights = weight / (thermal_voltage + self._drop_V * diode / ideality) ** 2
        self._per_frame = self._weights * [one.frame_weight for one in self.visits] / weight

    def percent(self, added: np.ndarray | int = 0) -> float:
        """Give the relative noise in percent, with so many frames added to each visit."""
        return 100 * float(np.sqrt(abs(self._covariance(added)[1, 1]))) / max(self._drop_V, 1e-12)

    def _covariance(self, added: np.ndarray | int) -> np.ndarray:
        weights = self._weights + added * self._per_frame
        return np.linalg.pinv((self._terms.T * weights) @ self._terms, hermitian=True)

    def best_frames(
        self, goal_percent: float, seconds: float, move_s: float, most: int
    ) -> list[tuple[Visit, int]]:
        """Choose frames one by one, each for the most gain per second, until the goal or the time is reached.

        ``move_s`` is the time that it takes to go to another point, and to let the cell settle there.
        """
        added, costs = np.zeros(len(self.visits), int), np.array([one.frame_s for one in self.visits])
        while added.sum() < most and self.percent(added) > goal_percent:
            # One more frame changes the normal equations by rank one, so its gain has a closed form.
            levers, single = self._terms @ self._covariance(added), self._per_frame
            gains = levers[:, 1] ** 2 * single / (1 + single * (levers * self._terms).sum(axis=1))
            moves = move_s * (added == 0)
            # A move is paid once, and then serves several frames.
            merit = np.where(costs + moves <= seconds, gains / (costs + 4 * moves / most), 0)
            if merit.max() <= 0:
                break
            best = int(merit.argmax())
            seconds -= costs[best] + moves[best]
            added[best] += 1
        chosen = [(visit, int(count)) for visit, count in zip(self.visits, added, strict=True) if count]
        return sorted(chosen, key=lambda one: (one[0].reading.suns, one[0].reading.volts))
