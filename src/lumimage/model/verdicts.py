"""Whether a map can be trusted: the checks of a run, and the verdict that they add up to."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Literal

Outcome = Literal["sound", "unchecked", "biased"]
_WORST_FIRST: tuple[Outcome, ...] = ("biased", "unchecked", "sound")
EVERY_MAP = ("*",)
UNUSUAL_INPUT, PROCESSED_PICTURE = "unusual-input", "processed-picture"
ROOT_CAUSES = (UNUSUAL_INPUT, PROCESSED_PICTURE)
"""These checks are named before all others, since most other failures may only follow from them."""
UNTESTABLE = "untestable"
"""This check is always sound. Its reason says what a sound verdict still takes on trust."""
# A check of the calibration names the quantity that it tests. Each stands for the maps that rest on it directly.
VOLTAGE_OFFSET = ("vint",)
SPECTRAL_RESPONSE = ("peak_energy", "peak_width")
PIXEL_SENSITIVITY = ("signal", "j0", "photon_flux")
ABSOLUTE_SCALE = (
    *("photon_flux", "photon_flux_top", "photon_flux_bottom"),
    *("qfls", "qfls_top", "qfls_bottom", "tandem_implied_voc", "planck_qfls"),
)


@dataclass(frozen=True)
class Check:
    """One thing that could make maps wrong, and what the data said about it."""

    name: str
    """The code of its warning, and the name of its share in a budget."""
    outcome: Outcome
    """The outcome is ``unchecked`` if the data could not tell."""
    reason: str
    maps: tuple[str, ...] = EVERY_MAP
    """The maps that it concerns directly. Maps that are made from them inherit it."""
    cure: str = ""
    """The frame or setting that would settle it, as an instruction."""


@dataclass(frozen=True)
class Verdict:
    verdict: Outcome
    reasons: tuple[str, ...]
    """The reasons, an unusual input first and then the worst. A sound map lists the checks that it passed."""


def verdict_from_checks(checks: Iterable[Check], maps: Collection[str]) -> Verdict:
    """Give the worst outcome among the checks on ``maps``: one map, and those that it is made from."""
    own = [check for check in checks if check.maps == EVERY_MAP or any(name in maps for name in check.maps)]
    own.sort(key=lambda check: _WORST_FIRST.index(check.outcome))
    if not own:
        return Verdict("unchecked", ("No check applies to this map.",))
    worst = own[0].outcome
    own.sort(key=lambda check: check.name != UNUSUAL_INPUT)
    reasons = (check.reason for check in own if worst == "sound" or check.outcome != "sound")
    return Verdict(worst, tuple(dict.fromkeys(reasons)))
