"""The checks behind the verdicts on the local diode's maps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lumimage.calibration.cell.offset_routes import SHORT_CIRCUIT_GLOW
from lumimage.calibration.cell.survey import Survey
from lumimage.maps._closure import VOLTAGE_MISFIT, Closure
from lumimage.maps._conditions import single_cell_missing
from lumimage.maps.device._diode_plan import Plan, allows
from lumimage.maps.network._plan import frames_missing
from lumimage.model.findings import Findings
from lumimage.model.measurement import Measurement
from lumimage.physics.cell.currents import COLLECTION, SECOND_DIODE, UNLIT
from lumimage.physics.cell.fit import one_diode
from lumimage.physics.uncertainty import Estimate

DIODE_MAPS = ("rs_local", "j0", "j02")
PATCH = 1.25
"""A pixel whose J0 is this many times the mean draws current from its neighbours."""
_MISFIT, _PIN = "diode-model-misfit", "pin-junction"
_IDEALITY_TOLERANCE = 0.05  # A measured ideality may differ by this share from one that the settings state.
_SMALL_RESIDUAL_V = 5e-4  # A smaller misfit is under 2 % of the signal.
_JOINED_MISFIT_V = 2e-4
"""Currents between pixels smooth J0, so no patch shows. Where they move Rs by 5 %, the fits miss by more."""
_SMALL_CURRENT_MISFIT = 0.015  # Rs is a drop over a current, so it is off by about as much as the current.
_FEW_FAILURES = 0.1  # The fit may fail in this share of the pixels, as under fingers, without a warning.
_FEW_PATCHES = 0.002  # Noise alone puts up to 0.13 % of the pixels 3 sigma above a limit.
_SMALL_INTERNAL = 0.5  # An internal resistance of this share of Rs takes up to a third of a pixel's contrast.
_SMALL_ERROR = 0.025  # Twice this is the 5 % within which a sound map must lie.
_STRAIGHT = 1.5  # Independent diodes leave the drops on a straight line, within this many times their errors.


def _network_cure(measurement: Measurement) -> str:
    """Point to the network fit, which allows for currents between pixels, if these frames allow it."""
    if single_cell_missing(measurement):
        return ""
    if frames_missing(measurement):
        return (
            "Take a lit sweep of the unchanged cell with its currents, to allow for currents between pixels."
        )
    use = "Use" if measurement.settings.network.fit else "Set network.fit = true, and use"
    return f"{use} network_j0: it allows for currents between pixels."


def _causes(measurement: Measurement) -> dict[str, tuple[str, str]]:
    """Name each loss that the local diodes leave out, and give its cure."""
    return {
        SECOND_DIODE: ("a second diode", "Set diode.second_diode = true."),
        COLLECTION: ("a photocurrent that falls with the voltage", "Use rs in place of rs_local."),
        UNLIT: ("currents between the pixels", _network_cure(measurement)),
    }


def _lawless_cure(survey: Survey) -> str:
    if allows(survey.light, "equal-luminescence"):
        return 'Try diode.method = "equal-luminescence", which needs no diode law.'
    return "Take sweeps at two light levels, from which rs_local follows without a diode law."


def _current_misfit(
    survey: Survey, laws: Closure | None, second_diode: bool
) -> tuple[float, tuple[str, str] | None]:
    """Find by what rms share the diodes miss the measured currents beyond their errors, and the likeliest cause."""
    if not (laws and (law := laws.currents) and (fit := one_diode(law, survey.cell))) or fit.linear.dof < 1:
        return np.nan, None
    fit = (second_diode and law.simplest_fit([*fit.losses, SECOND_DIODE])) or fit
    scale = np.maximum(abs(law.lost), laws.sample.terminals.jsc[law.points] / 2)
    beyond = np.maximum(abs(fit.misfit) - 2 * law.sigma, 0) / np.maximum(scale, law.sigma)
    better = law.simplest_fit()
    explained = better and better.linear.chi_square < fit.linear.chi_square / 4
    causes = _causes(survey.light.measurement)
    left_out = [name for name in causes if better and explained and name in better.losses.keys() - fit.losses]
    return float(np.sqrt(np.mean(beyond**2))), causes[left_out[0]] if left_out else None


def check_diode_law(
    survey: Survey,
    laws: Closure | None,
    used: float,
    found: Estimate,
    values: Mapping[str, Any],
    findings: Findings,
) -> None:
    """Check that the fitted diodes give each pixel's voltages, and add up to the measured currents."""
    seen, reasons, (missed, cause) = float(found.value), [], _current_misfit(survey, laws, "j02" in values)
    stated = survey.light.measurement.settings.diode.ideality != "auto"
    if stated and abs(seen / used - 1) > _IDEALITY_TOLERANCE and "j02" not in values:
        reasons.append(f"the luminescence follows the current with an ideality of {seen:.2f}, not {used:g}")
        cause = "the ideality that is set", 'Set diode.ideality = "auto".'
    if missed > _SMALL_CURRENT_MISFIT:
        reasons.append(f"the diodes miss the measured currents by {missed:.1%} rms")
    # A misfit counts once it is half of the squared residual, and so outweighs the noise.
    if values.get("misfit", 0) > max(_SMALL_RESIDUAL_V, 0.7 * values.get("diode_residual", 0)) ** 2:
        reasons.append(f"the fit misses by {1e3 * np.sqrt(values['misfit']):.1f} mV beyond the noise")
    elif "misfit" not in values and values.get("diode_residual", 0) > 2 * _SMALL_RESIDUAL_V:
        reasons.append(f"the fit misses by {1e3 * values['diode_residual']:.1f} mV, unless that is noise")
    if reasons:
        if wrong := [
            one for one in findings.checks if one.name == VOLTAGE_MISFIT and one.outcome == "biased"
        ]:
            cause = "the same as that of the wrong voltages", wrong[0].cure
        why, cure = (
            (f" The likeliest cause is {cause[0]}.", cause[1]) if cause else ("", _lawless_cure(survey))
        )
        message = (
            f"The cell is not the diode that rs_local and j0 assume: {', and '.join(reasons)}.{why} {cure}"
        )
        findings.warn(_MISFIT, message, DIODE_MAPS, cure)
    elif np.isfinite(missed + values.get("diode_residual", np.nan)):
        findings.check(
            _MISFIT, "sound", f"A diode of ideality {used:.3g} fits the pixels and the current.", DIODE_MAPS
        )
    else:
        reason = (
            f"The frames are too few or too alike to test the diode law, with its ideality of {used:.3g}."
        )
        cure = (
            "Take five or more frames under forward bias, with their currents, at two or more light levels."
        )
        findings.check(_MISFIT, "unchecked", reason, DIODE_MAPS, cure)


def check_split(survey: Survey, laws: Closure | None, used: float, findings: Findings) -> None:
    """Check that the currents give the first of two diodes the ideality that was ``used`` for it."""
    law = laws and laws.currents
    if law and (one := one_diode(law, survey.cell)):
        fit = law.simplest_fit([*one.losses, SECOND_DIODE]) or one
        if abs(fit.ideality / used - 1) > _IDEALITY_TOLERANCE:
            reason = (
                f"The currents give the first diode an ideality of {fit.ideality:.2f}, not {used:g}. The two diodes "
                "may add up to the right current, but j0 and j02 do not split it as the cell does."
            )
            cure = f"Set diode.ideality = {fit.ideality:.2f}."
            findings.check(_MISFIT, "biased", reason, ("j0", "j02"), cure)


def check_independence(
    measurement: Measurement, laws: Closure | None, values: Mapping[str, Any], findings: Findings
) -> None:
    """Judge the independence of the pixels by the drops, and by the share with a clearly raised J0."""
    misfit = values.get("misfit", np.nan)
    straight = laws and laws.line_scatter < _STRAIGHT and not misfit > _JOINED_MISFIT_V**2
    even = values.get("patches", np.nan) <= _FEW_PATCHES
    # Currents that are too weak to show in the voltages leave Rs right, but still flatten a peak of J0.
    passed = DIODE_MAPS if straight and even else ("rs_local",) if straight and np.isfinite(misfit) else ()
    if passed:
        reason = "The pixels act as independent diodes: no current between them shows in their voltages."
        findings.check("lateral-currents", "sound", reason, passed)
    if doubted := tuple(name for name in DIODE_MAPS if name not in passed):
        reason = (
            "Each pixel is taken as an independent diode. Currents between pixels can make a peak of J0 read"
        )
        cure = _network_cure(measurement)
        findings.check("lateral-currents", "unchecked", f"{reason} several times too low.", doubted, cure)


def check_kind_of_glow(name: str, error: float, findings: Findings) -> None:
    """Doubt a map whose mean has this relative ``error`` from the kind of short-circuit luminescence."""
    if error > _SMALL_ERROR:
        reason = (
            "The frames do not show whether short-circuit luminescence follows the current, which leaves "
            f"{name} uncertain by {error:.0%}. With an ideality near 1, not even a dark sweep tells."
        )
        findings.check(SHORT_CIRCUIT_GLOW, "unchecked", reason, (name,), "Take a sweep in the dark.")


def check_pin(plan: Plan, survey: Survey, findings: Findings) -> None:
    """Doubt the maps of a pin junction whose own resistance is not small beside the one that they show."""
    if not (survey.fit and (cell := survey.cell).pin):
        return
    terminals = survey.light.terminals.take(np.array(survey.points))
    within = cell.internal_resistance(terminals, survey.fit.means)[survey.fit.reference]
    if plan.method != "fit":
        reason = (
            f'The cell is a pin junction, whose own resistance the method "{plan.method}" counts in rs_local.'
        )
        findings.check(_PIN, "biased", reason, DIODE_MAPS, 'Set diode.method = "fit", or use rs_external.')
    elif within > _SMALL_INTERNAL * cell.resistance:
        reason = (
            "The cell is a pin junction whose own resistance is not small even at open circuit. That flattens "
            "the contrast of rs_local and j0, and adds the junction's own pattern."
        )
        findings.check(_PIN, "unchecked", reason, DIODE_MAPS, "Use rs_external.")
    elif cell.unlit:
        reason = "The cell is a pin junction with unlit diodes, whose current follows no established law."
        findings.check(_PIN, "unchecked", reason, DIODE_MAPS, "Light the whole cell.")


def check_failures(plan: Plan, failed: float, findings: Findings) -> None:
    if failed > _FEW_FAILURES:
        cause = "It is too noisy, or the points too alike"
        cure = "expose longer, or vary current and light more."
        if plan.degenerate:
            cause = "The points do not tell resistance from recombination"
            cure = "add frames under load and at other light."
        message = f"rs_local has no value in {failed:.0%} of the sample's pixels. {cause}: {cure}"
        findings.warn("ill-conditioned-fit", message, DIODE_MAPS, cure.capitalize())
