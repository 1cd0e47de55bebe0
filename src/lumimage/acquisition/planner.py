"""Where to put the operating points. Nothing here touches an instrument.

Points are placed by the current that recombines in the diode, since the luminescence is a power of it:

    I_diode = I + I_photo - G V        V = a + b ln(I_diode) + R I
"""

from dataclasses import dataclass, field

import numpy as np

from lumimage.acquisition.options import Limits, Plan
from lumimage.acquisition.progress import Reading

OPEN_CIRCUIT = 1.0
LIT_SWEEP = (0.04, 0.08, 0.15, 0.27, 0.45, 0.7, 1.45, 2.0)
DIM_SWEEP = (0.2, 0.5, OPEN_CIRCUIT, 2.2)
"""These are the diode's currents, as shares of that at open circuit under the same light."""
DARK_SWEEP = (0.06, 0.14, 0.3, 0.55, 1.0)
DARK_SERIES = (*np.geomspace(0.004, 0.25, 8).round(4).tolist(), 0.4, 0.55, 0.75, 1.0)
"""These are shares of the highest dark current: the first after lit sweeps, and the second where there is no light."""
SHUNT_POINT = 0.5
"""At this share of Voc the diode is still off, so the current shows the shunt."""
HIGHEST_DARK = 1.6
"""The dark sweep ends at this many photocurrents, which about matches the lit one and heats no more than the light."""
USUAL_PICTURES = 110
"""With no goal for noise or time, frames are added up to this count. A few more pictures end the measurement."""
_DARK_A_CM2 = 0.06  # This is that current for a good silicon cell, and serves where there is no light.
_HEADROOM = 0.8  # Points aim at no more than this share of the current's limit, since they may overshoot.
_DIM_SHARE = 0.3  # This is far from both one sun and the dark, and within the range of most lamps.
_LEAST_DIODE = 0.01  # A smaller share of the photocurrent is lost in the errors of the currents that give it.
_VOC_PER_SLOPE, _VOC_PER_DROP = 22.0, 15.0
"""A typical cell's Voc is so many times ``b``, and so many times ``R I_photo``. Readings soon overrule both."""
_MODEL_ERROR = 0.02  # One diode and a resistor describe a cell to about this share of ``b``.


def dim_level(plan: Plan, suns: float) -> float:
    """Give the second light level, if the first has become ``suns``."""
    return round(suns * (_DIM_SHARE if plan.dim_suns is None else plan.dim_suns / plan.suns), 6)


def highest_current(limits: Limits, photocurrent_A: float, area_cm2: float | None) -> float:
    """Give the highest injected current that a point aims at."""
    wanted = HIGHEST_DARK * photocurrent_A or _DARK_A_CM2 * (area_cm2 or np.inf)
    return min(wanted, _HEADROOM * limits.max_current_A)


@dataclass
class Curve:
    """What the readings so far say about the cell."""

    photocurrents: dict[float, float] = field(default_factory=lambda: {0.0: 0.0})
    """This gives the short-circuit current, in A and positive, at each light level."""
    shunt_S: float = 0.0
    readings: list[Reading] = field(default_factory=list)

    def diode_current(self, reading: Reading) -> float:
        return reading.amperes + self.photocurrents[reading.suns] - self.shunt_S * reading.volts

    def terminal_current(self, diode_A: float, volts: float, suns: float) -> float:
        return diode_A - self.photocurrents[suns] + self.shunt_S * volts

    def voltage_for(self, diode_A: float, suns: float) -> float:
        """Predict the voltage that drives this current through the diode, from the reading that is most alike."""
        scale = max(self.photocurrents.values()) or max(map(self.diode_current, self.readings))
        known = [one for one in self.readings if self.diode_current(one) > _LEAST_DIODE * scale]
        volts, amperes, lights = np.array(known).T
        logs = np.log([self.diode_current(one) / diode_A for one in known])
        distance = abs(logs) + (lights != suns)
        near = int(distance.argmin())
        typical = volts[near] / np.array([_VOC_PER_SLOPE, _VOC_PER_DROP * scale])
        weights = 1 / (_MODEL_ERROR * typical[0] * (1 + distance) ** 2)
        terms = np.column_stack([logs - logs[near], amperes - amperes[near]]) * typical
        # Both slopes are fitted as multiples of the typical ones, towards which two more equations pull them.
        design = np.vstack([terms * weights[:, None], np.eye(2)])
        factors = np.linalg.lstsq(design, np.append((volts - volts[near]) * weights, [1, 1]))[0]
        slope, resistance = typical * factors.clip([0.3, 0], None)
        step_A = self.terminal_current(diode_A, volts[near], suns) - amperes[near]
        return float(
            volts[near] + (resistance * step_A - slope * logs[near]) / max(1 - resistance * self.shunt_S, 0.5)
        )


def describe(limits: Limits, plan: Plan) -> list[str]:
    """Say, step by step, what a measurement will do. The voltages and exposures follow from the cell."""

    def shares(values: tuple[float, ...]) -> str:
        return ", ".join(f"{100 * share:.3g}" for share in values) + " %"

    dim, most = dim_level(plan, plan.suns) if plan.suns else 0, f"{_HEADROOM * limits.max_current_A:g} A"
    first = f"open circuit under {plan.suns:g} sun" if plan.suns else "a high dark current"
    steps = [
        "Check that the cell is neither reversed, shorted nor uncontacted.",
        f"At {first}, find the camera's range and an exposure from {plan.min_exposure_s:g} to "
        f"{plan.max_exposure_s:g} s. Take darks.",
        "Test the camera's linearity and shutter there, at several exposures.",
    ]
    steps += [
        f"Sweep under {suns:g} sun: short circuit, and where {shares(sweep)} of the photocurrent recombines."
        for suns, sweep in ((plan.suns, LIT_SWEEP), (dim, DIM_SWEEP))
        if suns
    ]
    top = f"{HIGHEST_DARK:g} photocurrents" if plan.suns else f"{1e3 * _DARK_A_CM2:g} mA/cm²"
    steps.append(
        f"Sweep in the dark: {shares(DARK_SWEEP if plan.suns else DARK_SERIES)} of {top}, or of {most} if less."
    )
    goals = [f"rs_local has a noise of {plan.rs_noise_percent} %"] * bool(plan.rs_noise_percent)
    goals += [f"{plan.duration_s} s have passed"] * bool(plan.duration_s)
    until = " or ".join(goals) or f"there are {USUAL_PICTURES} pictures"
    steps.append(f"Add the frames that gain most, until {until}.")
    return [*steps, "Take the first point again. Open the circuit, and switch the light off."]
