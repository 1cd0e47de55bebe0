"""Lamp certificates, and the two curves that a plain camera needs."""

import re
from pathlib import Path

from lumimage.io.calibration_file import stored_curve
from lumimage.io.curves.spectral_curve import SpectralCurve, read_curve
from lumimage.io.curves.spectral_units import flux_factor, to_photons_per_nm
from lumimage.model.findings import Findings
from lumimage.settings.spectral import Spectral

_SPECTRUM_NAMES = ("irradiance", "spectral irradiance", "radiance", "spectral radiance", "flux", "intensity")
_POWER_WORDS = re.compile(r"radiance|power|watt|\b[mµu]?w\b")
_RESPONSE_NAMES = ("response", "qe", "quantum efficiency", "responsivity", "sensitivity")


def read_lamp(path: Path, findings: Findings, spectral: Spectral | None = None) -> SpectralCurve:
    """Read a lamp's spectrum as photons per nm, on any scale. Values with no unit are taken as power."""
    return stored_curve(path, "lamp_spectrum") or _photon_spectrum(
        path, findings, spectral, usually_power=True
    )


def read_emission(path: Path, findings: Findings, spectral: Spectral | None = None) -> SpectralCurve:
    """Read a sample's emission spectrum as photons per nm, on any scale."""
    return _photon_spectrum(path, findings, spectral, usually_power=False)


def _photon_spectrum(
    path: Path, findings: Findings, spectral: Spectral | None, usually_power: bool
) -> SpectralCurve:
    found = read_curve(path, *_SPECTRUM_NAMES, spectral=spectral, findings=findings)
    wavelength, values = found.curve.wavelength, found.curve.values
    factor = flux_factor(found.header.unit or "", wavelength, any_area=True)
    if factor is None:
        text = found.header.text.lower()
        is_power = "photon" not in text and (usually_power or bool(_POWER_WORDS.search(text)))
        factor = to_photons_per_nm(wavelength, is_power, found.on_energy_axis)
        findings.assume(
            f"{path.name} states no spectral unit that lumimage knows, so its values are taken as "
            f"{'watts' if is_power else 'photons'} per {'eV' if found.on_energy_axis else 'nm'}."
        )
    photons = values / values.max() * (factor / factor.max())
    return SpectralCurve(wavelength, photons / photons.max())


def read_camera_response(
    path: Path, findings: Findings | None = None, spectral: Spectral | None = None
) -> SpectralCurve:
    """Read a camera's response as counts per photon, on any scale. A responsivity in A/W is converted."""
    if stored := stored_curve(path, "camera_response"):
        return stored
    found = read_curve(path, *_RESPONSE_NAMES, spectral=spectral, findings=findings)
    wavelength, values = found.curve.wavelength, found.curve.values.clip(min=0)
    if found.header.is_in("A/W", "V/W", "counts/J"):
        values = values / wavelength
    return SpectralCurve(wavelength, values / values.max())
