"""The choice of a method for the local resistance, and of the operating points that it uses."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.errors import Unsupported
from lumimage.model.sweeps import OpenCircuit, open_circuits

_NEEDS = {
    "fit": "three or more frames under forward bias at two or more light levels (dark is one)",
    "equal-luminescence": "frames of about equal brightness at two clearly different light levels",
    "two-image": "a dim frame at open circuit and a frame under load",
    "dark-sweep": "two or more dark frames at clearly different currents",
}
_MOST_PARTNERS = 6  # Each frame that the first is compared with must be in memory at once.


@dataclass(frozen=True)
class Plan:
    method: str
    points: tuple[int, ...]
    """A method that compares one image with others has that image first."""
    open_circuit: OpenCircuit | None = None
    degenerate: bool = False
    """The points are enough in number, but do not tell the unknowns apart."""


def choose_plan(light: Illumination) -> Plan:
    """Choose the method of the settings, or the best possible. Unsupported says what would allow one."""
    settings = light.measurement.settings.diode
    methods = list(_NEEDS) if settings.method == "auto" else [settings.method]
    plans = [plan for method in methods if (plan := _PLANNERS[method](light))]
    if plans:
        return min(plans, key=lambda plan: plan.degenerate)
    if light.measurement.current_unit == "A":
        raise Unsupported("Needs the cell's area to turn current into current density: set sample.area_cm2.")
    if np.isnan(light.j_light[light.biased]).any():
        raise Unsupported("Needs the photocurrent: a lit frame at 0 V with its current, or diode.jsc_mA_cm2.")
    raise Unsupported(f"Needs {'; or '.join(_NEEDS[method] for method in methods)}, with their currents.")


def _usable_levels(light: Illumination) -> list[np.ndarray]:
    return [level for level in light.levels if np.isfinite(light.j_light[level]).all()]


def _fit(light: Illumination) -> Plan | None:
    levels = _usable_levels(light)
    if len(levels) < 2 or sum(level.size for level in levels) < 3:
        return None
    points = np.sort(np.concatenate(levels))
    photocurrent, current = light.j_light[points], light.measurement.current_density[points]
    # The term Rs JL needs photocurrents that differ by a tenth or more.
    degenerate = np.ptp(photocurrent) < 0.1 * photocurrent.max()
    if np.isfinite(current).all():
        # All at open circuit, say: then the signal follows the light alone, and says nothing of Rs.
        unexplained = current - np.polyval(np.polyfit(photocurrent, current, 1), photocurrent)
        degenerate |= np.ptp(unexplained) < 0.02 * photocurrent.max()
    return Plan("fit", tuple(points.tolist()), degenerate=bool(degenerate))


def _equal_luminescence(light: Illumination) -> Plan | None:
    """Equal recombination currents, which the terminals show, mean equal luminescence."""
    j_rec, candidates = light.j_light - light.measurement.current_density, []
    for own, other in permutations(_usable_levels(light), 2):
        step = abs(light.j_light[own[0]] - light.j_light[other[0]])
        scale = max(light.j_light[own[0]], light.j_light[other[0]])
        # Under 2 % of JL, a recombination current is lost in the errors of the two currents that give it.
        other = other[j_rec[other] > 0.02 * scale]
        for point in own[j_rec[own] > 0.02 * scale] if other.size and step > 0.3 * scale else ():
            distance = np.log(j_rec[other] / j_rec[point])
            margin = min(-distance.min(), distance.max(), 1.0)
            nearest = other[np.argsort(abs(distance), kind="stable")[:_MOST_PARTNERS]]
            partners = nearest[np.argsort(light.measurement.cell_voltage[nearest], kind="stable")]
            if margin > -0.45:  # The point lies at most a factor of 1.6 beyond the other sweep.
                merit = step * (1.3 + margin)  # The error of Rs falls with the step, and inside the sweep.
                candidates.append((merit, -j_rec[point], (int(point), *partners.tolist())))
    return Plan("equal-luminescence", max(candidates)[2]) if candidates else None


def _two_image(light: Illumination) -> Plan | None:
    current, oc = light.measurement.current_density, open_circuits(light.measurement)
    with np.errstate(all="ignore"):
        share = current / light.j_light
    # The less of the current recombines, the less it matters that one J0 stands for all pixels.
    loaded = np.flatnonzero(light.biased & (abs(share) > 0.2) & (share < 0.97))
    if not (oc and loaded.size):
        return None
    load = min(loaded.tolist(), key=lambda point: (abs(share[point] - 0.8), -abs(current[point])))
    return Plan("two-image", (load, *oc[0].points), oc[0])


def _dark_sweep(light: Illumination) -> Plan | None:
    current = light.measurement.current_density
    points = np.flatnonzero(light.biased & (light.measurement.suns == 0) & (current < 0))
    if points.size < 2 or current[points].min() > 1.2 * current[points].max():
        return None
    return Plan("dark-sweep", tuple(points.tolist()))


_PLANNERS: dict[str, Callable[[Illumination], Plan | None]] = {
    "fit": _fit,
    "equal-luminescence": _equal_luminescence,
    "two-image": _two_image,
    "dark-sweep": _dark_sweep,
}


def allows(light: Illumination, method: str) -> bool:
    """Say whether the frames allow a method."""
    return _PLANNERS[method](light) is not None
