"""The choice of operating points for the fit, and what may be missing. No picture is read here."""

from dataclasses import dataclass

import numpy as np

from lumimage.calibration.cell.illumination import Illumination
from lumimage.maps._conditions import single_cell_missing
from lumimage.model.measurement import Measurement

FITTED = ("network_j0", "network_current", "network_loss")
"""The maps that the fit's checks concern."""
MIN_POINTS = 4
MAX_POINTS = 24
_MIN_SWING = 0.3
"""The currents must span this share of Jsc, or else too little voltage falls across the sheet."""
_DIM = 0.08
"""A frame with less than this share of the largest recombination current is too noisy to show the metal."""
NOT_ASKED = (
    "Made only on request, since the fit takes a while: set network.fit = true, or name the map in --maps."
)


def usable_points(measurement: Measurement, light: Illumination) -> np.ndarray:
    return np.flatnonzero(light.biased & np.isfinite(measurement.current_density + light.j_light))


def frames_missing(measurement: Measurement) -> str | None:
    """Say what keeps the frames from determining a network, or return None."""
    if reason := single_cell_missing(measurement):
        return reason
    if measurement.settings.frames.series in ("time", "temperature"):
        return "Needs frames of one unchanged cell, not a series against time or temperature."
    if min(measurement.shape) < 16:
        return "Needs pictures of at least 16 x 16 pixels."
    if not np.isfinite(measurement.current_density).any():
        return (
            "Needs the current density of each frame: log the current, and set sample.area_cm2 if it is in A."
        )
    light = Illumination(measurement)
    if not light.jsc_per_sun() > 0:
        return "Needs the photocurrent: a lit frame at 0 V, or diode.jsc_mA_cm2."
    current = measurement.current_density[usable_points(measurement, light)]
    if current.size < MIN_POINTS or np.ptp(current) < _MIN_SWING * light.jsc_per_sun():
        return (
            f"Needs {MIN_POINTS} or more frames under forward bias, whose currents differ by at least "
            f"{_MIN_SWING:.0%} of the short-circuit current. Take a sweep at one sun from maximum power to beyond "
            "open circuit, and one in the dark up to the short-circuit current."
        )
    return None


@dataclass(frozen=True)
class ViewCandidates:
    """Candidates for each of the three views that show the metal, best first."""

    injecting: np.ndarray
    extracting: np.ndarray
    open_circuit: np.ndarray

    @classmethod
    def of(cls, measurement: Measurement, light: Illumination) -> "ViewCandidates":
        points = usable_points(measurement, light)
        lost = (light.j_light - measurement.current_density)[points]
        bright = points[lost >= _DIM * min(lost.max(), light.jsc_per_sun())]
        current = measurement.current_density[bright]
        # Among the points nearest to open circuit, in steps of a tenth of Jsc, the brightest comes first.
        distance = np.round(abs(current) / (0.1 * light.jsc_per_sun()))
        rest = np.lexsort((-measurement.cell_voltage[bright], distance))
        order, half = bright[np.argsort(current)], max(1, min(3, bright.size // 2))
        return cls(order[:half], order[::-1][:half], bright[rest][:3])
