"""Where the units of spectra rest on a guess, or a setting overrules the file."""

from collections.abc import Sequence

import numpy as np

from lumimage.io.curves.spectral_units import SURELY_NM, flux_factor, stated_axis_unit
from lumimage.model.findings import Findings
from lumimage.model.frames import Frame
from lumimage.model.source import Source
from lumimage.model.verdicts import EVERY_MAP
from lumimage.settings import Settings

_USUAL_START_NM = (300.0, 1000.0)
_USUAL_END_NM = 1750.0
"""Silicon and InGaAs spectrometers cover such ranges. Raman spectra mostly start lower or end higher."""
_SILICON_ONLY_NM, _INGAAS_ONLY_NM = 600.0, 1250.0  # Neither detector spans both of these.
_AXIS_CURE = 'Set spectral.axis: "nm", or "raman" with spectral.laser_wavelength_nm.'
_ANY_NM = np.array([800.0])


def report_spectral_units(frames: Sequence[Frame], settings: Settings, findings: Findings) -> None:
    """Report guessed and overruled spectral units, naming the first file of each case."""
    signals = list(dict.fromkeys(frame.source for frame in frames if frame.kind == "signal"))
    axes = [source for source in dict.fromkeys(frame.source for frame in frames) if source.axis is not None]
    bare = [source for source in axes if not stated_axis_unit(source, settings)]
    if bare:
        _report_bare_axis(min(bare, key=_is_usual), findings)
    changed = [s for s in axes if s.axis_unit not in (None, "1/cm", stated_axis_unit(s, settings))]
    for source in changed[:1]:
        _overruled(source, source.axis_unit, "spectral.axis", settings.spectral.axis, findings)
    if unit := settings.spectral.unit:
        for source in [source for source in signals if _differ(source.unit, unit)][:1]:
            _overruled(source, source.unit, "spectral.unit", unit, findings)


def _is_usual(source: Source) -> bool:
    assert source.axis is not None
    first, last = source.axis[0], source.axis[-1]
    spans_two_detectors = first < _SILICON_ONLY_NM and last > _INGAAS_ONLY_NM
    in_range = _USUAL_START_NM[0] <= first < _USUAL_START_NM[1] and first <= last <= _USUAL_END_NM
    return bool(in_range and not spans_two_detectors)


def _report_bare_axis(source: Source, findings: Findings) -> None:
    assert source.axis is not None
    if source.axis.min() <= SURELY_NM:
        return  # The analysis refuses it.
    taken = (
        f"{source.path.name} states no unit for its axis, which runs from {source.axis[0]:g} to "
        f"{source.axis[-1]:g}. It is taken as nm."
    )
    findings.assume(taken)
    if not _is_usual(source):
        cause = f"{taken} It could as well be a Raman shift or pixel numbers, and then every energy is wrong."
        findings.warn("axis-assumed", f"{cause} {_AXIS_CURE}", doubts=EVERY_MAP, cure=_AXIS_CURE)


def _differ(own: str | None, chosen: str) -> bool:
    first, second = flux_factor(own or "", _ANY_NM), flux_factor(chosen, _ANY_NM)
    return first is not None and second is not None and not np.allclose(first, second, atol=0)


def _overruled(source: Source, own: str | None, key: str, chosen: str | None, findings: Findings) -> None:
    findings.warn(
        "unit-overruled",
        f"{source.path.name} states {own!r}, but {key} is {chosen!r}, and the setting is used. "
        "Remove the setting if the file is right.",
    )
