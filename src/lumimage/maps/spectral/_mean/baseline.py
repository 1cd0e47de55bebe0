"""What the results say of the baseline."""

from collections.abc import Sequence

import numpy as np

from lumimage.calibration.spectral import Cube
from lumimage.calibration.spectral.needs import ABSOLUTE_MAPS
from lumimage.maps.spectral._mean.spectrum import BASELINE, Spectrum
from lumimage.model.corrections import record_correction
from lumimage.model.findings import Findings, KeyFigure
from lumimage.physics.absorber.planck import tail_window
from lumimage.physics.constants import thermal_voltage

_MAPS = (*ABSOLUTE_MAPS, "fit_temperature", "urbach_energy", "relative_flux", "odf", "odf_local")
_MATTERS_EV = 0.001  # A baseline that moves the QFLS by less passes the check.
_WIDER = (
    "Record a wider range, to 0.35 eV above the peak at room temperature, and keep the noise around 0 there."
)


def _qfls_shift(spectrum: Spectrum, baseline: np.ndarray) -> float:
    """How far that baseline moves the tail, in eV. The spectrum's scale does not matter."""
    energy, kelvin = spectrum.energy, spectrum.temperature_K
    window = tail_window(energy, spectrum.flux, spectrum.sigma, kelvin, spectrum.edge)
    weights = (energy >= window[0]) & (energy <= window[1]) & np.isfinite(spectrum.flux)
    with np.errstate(all="ignore"):
        ratio = baseline[weights].sum() / spectrum.flux[weights].sum()
    return float(thermal_voltage(kelvin) * np.log1p(max(ratio, -0.9)))


def report_baseline(cube: Cube, spectra: Sequence[Spectrum], main: int, findings: Findings) -> None:
    backgrounds, spectrum = cube.rig.backgrounds, spectra[main]
    every = [backgrounds.at(point) for point in range(len(spectra))]
    if backgrounds.removes and any(one.baseline.level or one.each_pixel for one in every):
        findings.add_curve("baseline", [one.baseline.level for one in every])
        level, sigma, unit = *every[main].baseline[:2], every[main].unit
        findings.results["baseline"] = KeyFigure(level, "Baseline of the spectra, removed", unit, sigma)
        each = ", each spectrum its own" if every[main].each_pixel else ""
        findings.assume(
            f"A baseline of {level:.3g} {unit} is found in the bands without emission, and removed{each}."
        )
        effect = -_qfls_shift(spectrum, spectrum.removed)
        moves = f"; the QFLS moves by {1e3 * effect:+.1f} meV" if np.isfinite(effect) else ""
        record_correction(
            findings, "Baseline", f"{level:.3g} {unit} removed{moves}", "spectral.baseline=none"
        )
    doubts = np.nan_to_num([_qfls_shift(one, one.light.shifts[BASELINE]) for one in spectra])
    worst = int(doubts.argmax())
    if doubts[worst] < _MATTERS_EV:
        seen = all(one.baseline.seen for one in every)
        reason = (
            "Bands without emission show the baseline."
            if seen
            else "The tail's end leaves no room for a baseline."
        )
        return findings.check(BASELINE, "sound", reason, _MAPS, _WIDER)
    found, size = every[worst].baseline, f"{1e3 * doubts[worst]:.1f} meV in the QFLS"
    where = f" at point {worst}" if len(spectra) > 1 else ""
    if found.level and not backgrounds.removes:
        message = f"The spectra stand on a baseline of {found.level:.3g} {every[worst].unit}{where}, which is {size}."
        cure = (
            "Retake the dark frames with the signal."
            if cube.rig.signals[0].is_filter_series
            else 'Set spectral.baseline = "auto".'
        )
        return findings.warn(BASELINE, f"{message} It is not removed. {cure}", _MAPS, cure)
    if found.seen:
        message = (
            f"The baseline{where} is noisy or uneven, which is worth {size}. That is in the uncertainty."
        )
        return findings.check(
            BASELINE, "unchecked", message, _MAPS, "Take dark or blank frames right after the signal."
        )
    message = (
        f"No band{where} is free of emission and of values that the instrument set to 0, so the baseline is unknown. "
        f"The end of the tail allows one worth {size}, which is in the uncertainty. {_WIDER}"
    )
    return findings.warn(BASELINE, message, cure=_WIDER, doubts=_MAPS)
