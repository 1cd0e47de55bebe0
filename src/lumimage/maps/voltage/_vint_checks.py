"""The checks behind the verdict on the internal voltage."""

from collections.abc import Mapping

import numpy as np

from lumimage.calibration.cell.offset_routes import SHORT_CIRCUIT_GLOW, SHUNTED
from lumimage.calibration.cell.survey import Survey
from lumimage.calibration.voltage_offset import Offset
from lumimage.maps._suspects import open_causes
from lumimage.maps.voltage._vint_errors import OFFSET, error_of_route, mismatches
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.model.sweeps import negligible_current
from lumimage.model.verdicts import UNTESTABLE
from lumimage.physics.cell.model import EDGE_SHARE_SIGMA
from lumimage.physics.uncertainty import NOISE, Estimate

VINT = ("vint",)
_TOLERANCE_V = 1.5e-3
"""Vint may miss by this much beyond 3 sigma of noise: 6 % of the signal, for shutters, lamps and meters."""
_SMALL_DROP_V = 5e-4  # An offset that is off by less (2 % of the signal) counts as sound.
_OPEN_CIRCUIT = "Take a well exposed frame at open circuit under dim light, for the voltage offset."
_MOST_UNCONTACTED = 1 / 3
"""If more of the light has no contact, Vint is no longer taken to describe the cell: it lies 10 mV off in the dark."""
_DARK_SWEEP = "Add a sweep in the dark, from a low current upwards."
OFFSET_ERRORS = {
    OFFSET: ("Current flows between the parts of an uneven or shaded cell at open circuit", _DARK_SWEEP),
    SHORT_CIRCUIT_GLOW: (
        "The frames do not show whether short-circuit luminescence follows the current",
        _DARK_SWEEP,
    ),
    SHUNTED: ("The currents leave room for a shunt", "Add lit frames at 0 V, and at two thirds of Voc."),
}
"""Each source of error of an offset from open circuit has a cause and a cure."""


def check_voltages(
    survey: Survey, vint: Estimate, excess: np.ndarray, offset: Offset, findings: Findings
) -> None:
    """Check the curve ``vint``. ``excess`` is the ``Vint - Vext`` that the model expects at each open circuit."""
    measurement = survey.light.measurement
    tolerance = _TOLERANCE_V + 3 * vint.budget.get(NOISE, np.zeros_like(vint.value))
    _check_against_terminal(
        measurement, vint.value, tolerance + np.maximum(abs(excess), abs(offset.correction.lift)), findings
    )
    _check_offset(offset, float(np.nanmax(vint.budget.get(OFFSET, 0))), findings)
    if offset.reference and offset.reference.exact:
        _check_open_circuit_errors(survey, offset, findings)
    _check_constant_glow(survey, findings)
    if not offset.correction.extrapolated:
        _check_open_circuits(measurement, vint.value - excess, offset, findings)
    reason = "No frame can test that Vint equals Voc at open circuit: a loss at the contacts would not show."
    findings.check(UNTESTABLE, "sound", reason, VINT)
    if measurement.settings.sample.tandem:
        reason = "The terminal voltage of a tandem is that of two junctions, which one signal cannot follow."
        cure = "Take spectra, which tell the two cells apart."
        if measurement.is_spectral:
            cure = "Use qfls_top and qfls_bottom in place of vint."
        findings.check("tandem", "biased", reason, VINT, cure)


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
            causes, cure = open_causes(findings)
            message = (
                f"At {wrong.sum()} point(s), Vint is up to {1e3 * abs(excess[wrong]).max():.1f} mV {side} the "
                f"terminal voltage under {load}. That cannot be: {causes}{leads}."
            )
            findings.warn(code, message, VINT, cure)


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


def offset_bound(errors: Mapping[str, float]) -> float:
    """Give the most by which those errors of the offset, in V, are likely to move it."""
    # The shunt's error is no scatter: it may well be all of its drop.
    others = np.linalg.norm([error for name, error in errors.items() if name != SHUNTED])
    return float(errors.get(SHUNTED, 0) / EDGE_SHARE_SIGMA + 2 * others)


def _check_open_circuit_errors(survey: Survey, offset: Offset, findings: Findings) -> None:
    errors = {OFFSET: error_of_route(offset), **offset.correction.errors}
    total, source = float(np.linalg.norm(list(errors.values()))), max(errors, key=errors.__getitem__)
    if offset_bound(errors) <= 2 * _SMALL_DROP_V:
        return
    moved: tuple[str, ...] = VINT
    # J0 rests on the same extrapolation to no current as the offset of a cell with unlit diodes does.
    if source != OFFSET or survey.cell.unlit:
        moved += ("j0", "j02", *["rs_local"] * (source == SHORT_CIRCUIT_GLOW))
    if survey.cell.shunt and errors.get(SHUNTED, 0) > _SMALL_DROP_V:
        unit = "mS" if survey.light.measurement.current_unit == "A" else "mS/cm²"
        cure = (
            "Isolate the cell's edge, or set voltage.offset from a cell of the same kind that has no shunt."
        )
        message = (
            f"A shunt of {survey.cell.shunt:.2g} {unit} draws current at open circuit. If it lies at the edge, all "
            f"voltages are up to {1e3 * errors[SHUNTED] / EDGE_SHARE_SIGMA:.1f} mV higher than shown, and J0 is "
            "lower. The frames cannot tell where it lies."
        )
        findings.warn(SHUNTED, message, cure=cure, doubts=(*VINT, "j0", "j02"))
        if source == SHUNTED:
            return
    cause, cure = OFFSET_ERRORS[source]
    reason = f"{cause}, which leaves the voltage offset uncertain by {1e3 * total:.1f} mV."
    findings.check(source, "unchecked", reason, moved, cure)


def _check_constant_glow(survey: Survey, findings: Findings) -> None:
    if (share := survey.cell.uncontacted) > _MOST_UNCONTACTED:
        cure = "Take blank frames to rule out leaked light, and draw a sample.mask if part of the area has no contact."
        message = (
            f"{share:.0%} of the signal near open circuit does not follow the voltage. Vint keeps it, so it is a "
            f"mean over the cell and over what has no contact. {cure}"
        )
        findings.warn("constant-glow", message, cure=cure, doubts=VINT)


def _check_open_circuits(
    measurement: Measurement, vint: np.ndarray, offset: Offset, findings: Findings
) -> None:
    found = mismatches(measurement, offset.reference, vint)
    if (worst := max(found, key=lambda one: abs(one.volts), default=None)) is None:
        return
    if _TOLERANCE_V < abs(worst.volts) < offset.correction.load_per_sun * worst.suns:
        reason = (
            f"Vint misses the model by {1e3 * abs(worst.volts):.1f} mV at {worst.place.description}. The current that "
            "flows to the shaded parts there may explain that, but so may a wrong signal."
        )
        findings.check("open-circuits-disagree", "unchecked", reason, VINT, "Use thinner probes.")
    elif abs(worst.volts) > _TOLERANCE_V:
        causes, cure = open_causes(findings)
        message = (
            f"Vint is {1e3 * abs(worst.volts):.1f} mV {'above' if worst.volts > 0 else 'below'} the terminal voltage "
            f"at {worst.place.description}, where the two should be equal. The cell has changed or is very uneven, "
            f"or {causes}."
        )
        findings.warn("open-circuits-disagree", message, VINT, cure)
    else:
        reason = f"Vint meets the terminal voltage within {1e3 * abs(worst.volts):.1f} mV at the other open circuits."
        findings.check("open-circuits-disagree", "sound", reason, VINT)
