"""What can be trusted and what to measure next, as the report, the terminal and napari word it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

from lumimage.model.findings import Findings, KeyFigure
from lumimage.model.map_names import parent_map
from lumimage.model.verdicts import ROOT_CAUSES, Outcome
from lumimage.physics.constants import thermal_voltage
from lumimage.report.numbers import error_text

MEANINGS: dict[Outcome, str] = {
    "sound": "passed every check",
    "unchecked": "may be right, but a check could not be made",
    "biased": "has a known error",
}
_CURES = {
    "noise": "Expose for longer, or repeat each frame.",
    "temperature": "Measure the sample's temperature, and give its error as uncertainty.temperature_K.",
    "area": "Measure the cell's area more closely, and give its error as uncertainty.area.",
    "light": "Calibrate the light level with a reference cell, and give its error as uncertainty.light.",
    "calibration": "Calibrate the photon flux more closely, and give its error as uncertainty.flux.",
    "meters": "Calibrate the source meter, and give its errors as uncertainty.voltage_V and uncertainty.current.",
    "repeatability": "Steady the lamp and the shutter, and give their scatter as uncertainty.repeatability.",
    "offset": "Take a bright frame at open circuit under dim light, for the voltage offset.",
}
_LEAST_SHARE, _LEAST_GAIN = 0.1, 0.005
"""Unless a check calls for it, a step must remove this share of a figure's uncertainty, and of the figure."""
_THERMAL_VOLTAGE = thermal_voltage(298.15)
_MODEL_ERROR = "model"
"""A source whose meaning differs from figure to figure, so that no one cure ends it."""


@dataclass(frozen=True)
class NextStep:
    action: str
    gain: str


def _main_maps(findings: Findings) -> list[str]:
    return [name for name in findings.verdicts if parent_map(name) == name]


def maps_by_verdict(findings: Findings) -> dict[Outcome, list[str]]:
    """Group the maps by verdict, best first. Uncertainty and flag maps are left out, since they share one."""
    names = _main_maps(findings)
    grouped = {kind: [name for name in names if findings.verdicts[name].verdict == kind] for kind in MEANINGS}
    return {kind: maps for kind, maps in grouped.items() if maps}


def maps_with_reason(findings: Findings, reason: str) -> list[str]:
    return [name for name in _main_maps(findings) if reason in findings.verdicts[name].reasons]


def maps_text(findings: Findings, names: list[str], most: int = 5) -> str:
    """List maps in words, such as ``vint, rs`` or ``all maps``."""
    if len(names) > 1 and len(names) == len(_main_maps(findings)):
        return "all maps"
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def budget_text(figure: KeyFigure, most: int = 99) -> str:
    """List the shares of an uncertainty, such as ``temperature 1.2 mV, noise 0.05 mV``, largest first."""
    shares = list(figure.budget.items())[:most]
    return ", ".join(f"{source} {error_text(share, figure.unit)}" for source, share in shares)


def _without(figure: KeyFigure, sources: Iterable[str]) -> float:
    return math.hypot(*(share for source, share in figure.budget.items() if source not in sources))


def _error_scale(figure: KeyFigure) -> float:
    """Give the size that an error is relative to. A voltage is a logarithm, in which kT/q is a factor of e."""
    size = _THERMAL_VOLTAGE if figure.unit in ("V", "eV") else abs(float(figure.estimate.value))
    return max(size, figure.uncertainty or 0)


def _narrowing(figures: list[KeyFigure], sources: set[str]) -> tuple[float, str]:
    """Sum the relative uncertainty that the figures lose without these sources, and word the largest loss."""
    gains = []
    for figure in figures:
        before, after = figure.uncertainty or 0, _without(figure, sources)
        if before - after > max(_LEAST_SHARE * before, _LEAST_GAIN * _error_scale(figure)):
            now, then = (error_text(size, figure.unit) for size in (before, after))
            words = f"from ± {now} to as little as ± {then}" if after else f"narrows its ± {now}"
            gains.append(
                ((before - after) / _error_scale(figure), f"{figure.label}: {words.removesuffix('.')}.")
            )
    return sum(gain for gain, _ in gains), max(gains, default=(0.0, ""))[1]


def next_steps(findings: Findings) -> list[NextStep]:
    """Rank the steps: root causes, cures of known errors, what narrows the key figures most, then other checks."""
    figures = [one for one in findings.results.values() if one.headline and (one.uncertainty or 0) > 0]
    failed = [check for check in findings.checks if check.outcome != "sound"]
    cures = {**_CURES, **{check.name: check.cure for check in findings.checks if check.cure}}
    checks = [replace(check, cure=check.cure or cures.get(check.name, "")) for check in failed]
    ranked = []
    for action in dict.fromkeys(filter(None, [*(check.cure for check in checks), *cures.values()])):
        own = [check for check in checks if check.cure == action]
        sources = {name for name, cure in cures.items() if cure == action} | {check.name for check in own}
        gain, words = _narrowing(figures, sources - {_MODEL_ERROR})
        biased = [check for check in own if check.outcome == "biased"]
        maps = list(
            dict.fromkeys(name for one in biased or own for name in maps_with_reason(findings, one.reason))
        )
        if maps:
            verb = "Removes a known error from" if biased else "Settles a check on"
            words = f"{verb} {maps_text(findings, maps)}. {words}".strip()
        if words:
            roots = [any(check.name == name for check in own) for name in ROOT_CAUSES]
            ranked.append(((roots, bool(biased and maps), gain, len(maps)), NextStep(action, words)))
    return [step for _, step in sorted(ranked, key=lambda pair: pair[0], reverse=True)]
