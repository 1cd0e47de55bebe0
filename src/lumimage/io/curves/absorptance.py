"""Absorptance spectra."""

from pathlib import Path

from lumimage.io.curves.spectral_curve import SpectralCurve, read_curve
from lumimage.model.findings import Findings
from lumimage.settings.spectral import Spectral

_HIGHEST = 1.05
"""Noise is assumed to lift an absorptance no higher than this. More means that the unit is wrong."""
_OTHER_QUANTITIES = (
    *("absorbance", "optical density", "od", "absorption coefficient", "alpha"),
    *("transmittance", "transmission", "t", "%t", "reflectance", "reflection", "reflectivity", "r", "%r"),
)


def read_absorptance(
    path: Path, findings: Findings | None = None, spectral: Spectral | None = None
) -> SpectralCurve:
    """Read an absorptance spectrum, clipped to 0 to 1. The file holds fractions, or percent if it says so."""
    found = read_curve(
        path, "absorptance", "absorptivity", "absorption", "a", "eqe", spectral=spectral, findings=findings
    )
    if found.header.is_named(*_OTHER_QUANTITIES):
        raise found.table.error(
            f"{found.header.text!r} is not the absorptance. Give the absorbed share of the light, 1 - R - T."
        )
    in_percent = "%" in found.header.text or found.header.unit in ("%", "percent")
    values = found.curve.values * (0.01 if in_percent else 1)
    if values.max() > _HIGHEST:
        raise found.table.error(
            f"the absorptance reaches {values.max():g}, but cannot exceed 1. If it is in percent, "
            "say so in a header such as 'Absorptance (%)', or set spectral.curve_units = \"%\"."
        )
    return SpectralCurve(found.curve.wavelength, values.clip(0, 1))
