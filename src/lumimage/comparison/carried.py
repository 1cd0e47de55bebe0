"""A comparison takes over the warnings and the checks of its two sides."""

from collections.abc import Sequence

from lumimage.comparison.key_figures import same_rig
from lumimage.comparison.sides import Sides
from lumimage.model.findings import Findings
from lumimage.model.verdicts import verdict_from_checks

_IN_COUNTS = ("signal", "relative_flux")


def _with_side(text: str, side: int, other: Sequence[str]) -> str:
    return f"{'Both' if text in other else ('Before', 'After')[side]}: {text}"


def carry_over(sides: Sides, compared: Sequence[str], findings: Findings) -> None:
    """Copy both sides' warnings and checks, since a change is no sounder than the two maps that it comes from."""
    both = [one.findings() for one in sides.both]
    for side, (own, other) in enumerate(zip(both, both[::-1], strict=True)):
        for notice in own.warnings:
            findings.warn(
                notice.code, _with_side(notice.message, side, [one.message for one in other.warnings])
            )
        judged = {name: own.verdicts[name] for name in compared if name in own.verdicts}
        for check in own.checks:
            if maps := tuple(name for name, verdict in judged.items() if check.reason in verdict.reasons):
                reason = _with_side(check.reason, side, [one.reason for one in other.checks])
                findings.check(check.name, check.outcome, reason, maps, check.cure)
        known = {check.reason for check in own.checks}
        if bare := tuple(
            name for name in compared if name not in judged or not known & {*judged[name].reasons}
        ):
            reason = f"{sides.names[side]} records no check of these maps."
            findings.check(
                "no-checks", "unchecked", reason, bare, "Analyse results of an earlier release again."
            )


def check_maps(sides: Sides, compared: Sequence[str], findings: Findings) -> None:
    counts = tuple(name for name in compared if name in _IN_COUNTS)
    if counts and same_rig(sides):
        reason = "Counts compare only if the lens, the aperture and the distance stayed the same."
        findings.check("same-optics", "unchecked", reason, counts)
    elif counts:
        findings.check("same-optics", "biased", "The cameras differ, so their counts do not compare.", counts)
    if guessed := tuple(name for name in compared if not sides.share(f"{name}_sigma")):
        reason = "These maps have no sigma of their own, so their noise is taken from how neighbouring pixels scatter."
        findings.check("noise-from-scatter", "unchecked", reason, guessed)


def give_verdicts(sources: dict[str, str], findings: Findings) -> None:
    """Give each map of changes the verdict of the map that ``sources`` names for it."""
    findings.verdicts = {
        name: verdict_from_checks(findings.checks, {source}) for name, source in sources.items()
    }
