"""The external quantum efficiency of a cell."""

from pathlib import Path

from lumimage.io.curves.spectral_curve import CurveFile, SpectralCurve, read_curve
from lumimage.io.units import conversion
from lumimage.model.findings import Findings
from lumimage.physics.absorber.radiometry import energy_from_wavelength
from lumimage.settings.spectral import Spectral

_NAMES = ("eqe", "external quantum efficiency", "ipce", "quantum efficiency", "qe")
_RESPONSE_NAMES = ("sr", "spectral response", "spectral responsivity", "responsivity")
_OTHER_QUANTITIES = ("iqe", "internal quantum efficiency", "reflectance", "reflection", "r", "absorbance")
_SCALES = {"percent": 0.01, "fraction": 1.0}
_HIGHEST = 1.1
"""Noise is assumed to lift an EQE no higher than this. More means that the unit is wrong."""
_SURELY_FRACTION, _SURELY_PERCENT = (0.1, 1.0), 5.0
"""An EQE with no unit that peaks in the first range is a fraction, and above the second in percent."""


def read_eqe(
    path: Path, findings: Findings, unit: str | None = None, spectral: Spectral | None = None
) -> SpectralCurve:
    """Read an external quantum efficiency as a fraction, keeping its noise around 0.

    ``unit`` is the setting ``absorber.eqe_unit``.
    """
    found = read_curve(path, *_NAMES, *_RESPONSE_NAMES, spectral=spectral, findings=findings)
    (wavelength, values), header = (found.curve.wavelength, found.curve.values), found.header
    if header.is_named(*_OTHER_QUANTITIES):
        raise found.table.error(
            f"{header.text!r} is not the external quantum efficiency. Export that, headed 'EQE'."
        )
    if response := conversion(header.unit or "", "A/W"):
        values = values * response[0] * energy_from_wavelength(wavelength)
    elif header.is_named(*_RESPONSE_NAMES):
        raise found.table.error(f"{header.text!r} needs its unit. State it in the header, as in 'SR (A/W)'.")
    else:
        values = values * _SCALES[unit or _unit_of(found, findings)]
    if values.max() > _HIGHEST:
        raise found.table.error(
            f"the EQE reaches {values.max():.0%}, but cannot exceed 100 %. Check its unit, and absorber.eqe_unit."
        )
    return SpectralCurve(wavelength, values)


def _unit_of(found: CurveFile, findings: Findings) -> str:
    top, says_percent = found.curve.values.max(), "%" in found.header.text or found.header.unit == "percent"
    # Exports that head fractions with "%" are commoner than cells that collect under 1 %.
    if says_percent and top > _HIGHEST:
        return "percent"
    if top > _SURELY_PERCENT or (not says_percent and _SURELY_FRACTION[0] <= top <= _SURELY_FRACTION[1]):
        unit = "percent" if top > _SURELY_PERCENT else "fraction"
        findings.assume(
            f"The EQE in {found.table.path.name} reaches {top:.3g}, so its unit is taken as {unit}."
        )
        return unit
    raise found.table.error(
        f"the EQE reaches {top:g}{' under a header in %' if says_percent else ''}. Is that in percent, or a fraction? "
        'Set absorber.eqe_unit = "percent" or "fraction".'
    )
