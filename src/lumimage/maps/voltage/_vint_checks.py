"""The checks behind the verdict on the internal voltage."""

import numpy as np

from lumimage.calibration.voltage_offset import Offset
from lumimage.maps.voltage._vint_errors import OFFSET, mismatches
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import negligible_current
from lumimage.physics.uncertainty import NOISE, Estimate

VINT = ("vint",)
_TOLERANCE_V = 1.5e-3
"""Vint may miss by this much beyond 3 sigma of noise: 6 % of the signal, for shutters, lamps and meters."""
_SMALL_DROP_V = 5e-4  # An offset that is off by less (2 % of the signal) counts as sound.
_CAUSES = "the camera is not linear, or the background, temperature or offset is wrong"
_CURE = "Take dark frames, and flats at several exposures, in a linear raw format; and log the cell's temperature."
_OPEN_CIRCUIT = "Take a well exposed frame at open circuit under dim light, for the voltage offset."


def check_voltages(measurement: Measurement, vint: Estimate, offset: Offset, findings: Findings) -> None:
    tolerance = _TOLERANCE_V + 3 * vint.budget.get(NOISE, np.zeros_like(vint.value))
    _check_against_terminal(measurement, vint.value, tolerance, findings)
    _check_offset(offset, float(np.nanmax(vint.budget.get(OFFSET, 0))), findings)
    _check_open_circuits(measurement, vint.value, offset, findings)
    if measurement.settings.sample.tandem:
        reason = "The terminal voltage of a tandem is that of two junctions, which one signal cannot follow."
        findings.check("tandem", "biased", reason, VINT, "Use qfls_top and qfls_bottom in place of vint.")


def _check_against_terminal(
    measurement: Measurement, vint: np.ndarray, tolerance: np.ndarray, findings: Findings
) -> None:
    current, suns = measurement.current, measurement.suns
    excess = vint - measurement.cell_voltage
    flowing = ~negligible_current(current, suns, measurement.current_unit)
    injected = ((current < 0) & flowing) | ((suns == 0) & (measurement.voltage > 0))
    for code, wrong, side, load in (
        ("vint-exceeds-terminal", injected & (excess > tolerance), "above", "injection"),
        ("vint-below-terminal", (current > 0) & flowing & (excess < -tolerance), "below", "extraction"),
    ):
        if wrong.any():
            leads = ", or the lead resistance is too high" if measurement.lead_drop.any() else ""
            message = (
                f"At {wrong.sum()} point(s), Vint is up to {1e3 * abs(excess[wrong]).max():.1f} mV {side} the "
                f"terminal voltage under {load}. That cannot be: {_CAUSES}{leads}."
            )
            findings.warn(code, message, VINT, _CURE)


def _check_offset(offset: Offset, error: float, findings: Findings) -> None:
    if offset.reference is None:
        reason = (
            "The voltage offset comes from an earlier measurement, and the optics may have changed since."
        )
        findings.check(OFFSET, "unchecked", reason, VINT, _OPEN_CIRCUIT)
    elif offset.reference.exact:
        findings.check(OFFSET, "sound", "Open circuit sets the voltage offset.", VINT, _OPEN_CIRCUIT)
    else:
        reason = f"The voltage offset was set under current, which leaves all voltages some {1e3 * error:.2g} mV off."
        cure = f"{_OPEN_CIRCUIT[:-1]}; or a dark frame at a far lower current."
        findings.check(OFFSET, "biased" if error > _SMALL_DROP_V else "sound", reason, VINT, cure)


def _check_open_circuits(
    measurement: Measurement, vint: np.ndarray, offset: Offset, findings: Findings
) -> None:
    found = mismatches(measurement, offset.reference, vint)
    if (worst := max(found, key=lambda one: abs(one.volts), default=None)) is None:
        return
    if abs(worst.volts) > _TOLERANCE_V:
        message = (
            f"Vint is {1e3 * abs(worst.volts):.1f} mV {'above' if worst.volts > 0 else 'below'} the terminal voltage "
            f"at {worst.place.description}, where the two should be equal. The cell has changed or is very uneven, "
            f"{_CAUSES}."
        )
        findings.warn("open-circuits-disagree", message, VINT, _CURE)
    else:
        reason = f"Vint meets the terminal voltage within {1e3 * abs(worst.volts):.1f} mV at the other open circuits."
        findings.check("open-circuits-disagree", "sound", reason, VINT)
