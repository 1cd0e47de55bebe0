"""What the shape of a mean spectrum's tail says about the splitting that was fitted to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lumimage.maps._absorber import curve_of, with_plateau_error
from lumimage.maps.spectral._mean.spectrum import Spectrum
from lumimage.maps.spectral._tail import TailFitter
from lumimage.model.findings import Findings
from lumimage.physics.absorber.absorption import film_deficit
from lumimage.physics.absorber.planck import TailFit, absorptance_from_flux
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import Estimate
from lumimage.settings import Settings

RISING = "absorptance-rising"
_EXCESS = "light-above-edge"
_MISMATCH = "fit-temperature-mismatch"
_CURE = "Measure the absorptance 1 - R - T above the gap, and name the file in spectral.absorptance."
_TEMPERATURE_SHARE = 0.05  # This error in temperature moves a freely fitted QFLS by some 25 meV.
_MATTERS_EV, _UNCHECKED_EV = 0.003, 0.005
"""A deficit warns if surely over 3 meV, and is unchecked if it may be 5."""
_UNKNOWN_RISE = 0.25
"""A tail too noisy to tell is allowed this slope of ``ln A`` times ``E - Eg``: half that of a thin film."""
_FURTHER_KT = 3.0  # The slope is taken again in a window this much higher.
_FAINTEST_EXCESS, _FAINTEST_RISE = 0.02, 1e-3
"""Light above the window counts from these shares of the peak: if it is level, and if it rises again."""


class _AbsorptanceSlope(NamedTuple):
    """The slope of ``ln A`` in 1/eV, ``above`` the gap in eV, where the fitted QFLS has ``gained`` that many eV."""

    gained: float
    slope: float
    error: float
    above: float
    kelvin: float

    def deficit(self, sigmas: float) -> float:
        return self.gained + film_deficit(self.slope + sigmas * self.error, self.above, self.kelvin)

    @property
    def rms_deficit(self) -> float:
        """The root mean square of the deficit, over the error of the slope."""
        return float(np.hypot(self.deficit(-1), self.deficit(1)) / np.sqrt(2))


@dataclass(frozen=True)
class TailDiagnosis:
    """A mean spectrum's tail fits at a fixed and a free temperature, and what their difference means."""

    tail: TailFitter
    spectrum: Spectrum

    @cached_property
    def fit(self) -> TailFit:
        return self.tail.fit_spectrum(self.spectrum)

    @cached_property
    def fixed(self) -> TailFit:
        return self.tail.fit_unbounded(self.spectrum, free=False)

    @cached_property
    def free(self) -> TailFit:
        return self.tail.fit_unbounded(self.spectrum, free=True)

    @property
    def raised_by(self) -> float:
        """The eV by which the fit was raised to the bound that an absorptance of 1 sets."""
        return 0.0 if self.tail.free else float(np.fmax(self.fit.qfls - self.fixed.qfls, 0))

    def _refit(self, field: str, free: bool, window: tuple[float, float] | None = None) -> Estimate:
        one, window = self.spectrum, window or self.tail.window_of(self.spectrum)
        return one.estimate(
            lambda flux, kelvin: getattr(self.tail.fit(kelvin, flux, one.sigma, window, free), field)
        )

    @cached_property
    def temperature(self) -> Estimate:
        """The temperature from the tail's slope, with every error but the noise."""
        return self._refit("temperature", free=True)

    def _rise_in(self, window: tuple[float, float]) -> _AbsorptanceSlope:
        one, kelvin = self.spectrum, self.spectrum.temperature_K
        kt = thermal_voltage(kelvin)
        fixed, free = (self.tail.fit(kelvin, one.flux, one.sigma, window, free) for free in (False, True))
        errors = [
            free.temperature_sigma,
            self._refit("temperature", True, window).uncertainty,
            one.kelvin.uncertainty,
        ]
        # The fit is best known about 1.3 kT into its window, and the gap lies some 0.2 kT below the peak.
        above = window[0] + 1.5 * kt - float(one.edge.energy)
        slope, error = (1 - kelvin / free.temperature) / kt, np.linalg.norm(errors) / (kelvin * kt)
        return _AbsorptanceSlope(
            max(float(fixed.qfls - self.fixed.qfls), 0), float(slope), float(error), above, kelvin
        )

    @cached_property
    def rise(self) -> _AbsorptanceSlope:
        """The absorptance's slope in the fit's window, or further out if that leaves a smaller deficit.

        A graded edge has ended further out, and a thin film's has not.
        """
        start, end = self.tail.window_of(self.spectrum)
        further = _FURTHER_KT * thermal_voltage(self.spectrum.temperature_K)
        near, far = self._rise_in((start, end)), self._rise_in((start + further, end + further))
        known = [one for one in (near, far) if one.error * one.above < _UNKNOWN_RISE]
        unknown = near._replace(gained=0.0, slope=0.0, error=_UNKNOWN_RISE / near.above)
        return min(known, key=lambda one: one.rms_deficit, default=unknown)

    def deficit(self, sigmas: float) -> float:
        """How far the fit reads low, in eV, with the absorptance's slope that many standard deviations higher."""
        return self.rise.deficit(sigmas)

    def splitting(self, settings: Settings) -> Estimate:
        """Return the QFLS with every error but the noise."""
        refit, kt = self._refit("qfls", self.tail.free), thermal_voltage(self.spectrum.temperature_K)
        estimate = self.spectrum.on_axis(Estimate(np.asarray(self.fit.qfls, float), refit.shifts))
        short = np.nan_to_num(
            max(self.fixed.qfls - self.fit.qfls, -self.rise.rms_deficit / 2) + self.rise.rms_deficit
        )
        # Where the absorptance rises, the bound lifts the fit towards the truth.
        stray = 0.0 if self.deficit(-2) > self.raised_by else self.raised_by
        return with_plateau_error(
            estimate.with_shift(RISING, short).with_shift(_EXCESS, -stray), kt, settings
        )


def splitting_curve(tails: Sequence[TailDiagnosis], settings: Settings, name: str) -> Estimate:
    return curve_of([one.splitting(settings) for one in tails], [one.fit.qfls_sigma for one in tails], name)


def check_tails(
    tails: Sequence[TailDiagnosis], main: int, maps: tuple[str, ...], what: str, findings: Findings
) -> None:
    """Check each point's tail, and warn once of each fault. ``what`` opens the messages, as "The tail" does."""
    order = [
        point for point in dict.fromkeys([main, *range(len(tails))]) if np.isfinite(tails[point].fit.qfls)
    ]
    named = [(tails[point], f"{what} of point {point}" if len(tails) > 1 else what) for point in order]
    faults = [
        any(check(one, name, maps, findings) for one, name in named)
        for check in (_warn_of_temperature, _warn_of_rise, _warn_of_bound, _warn_of_excess)
    ]
    if any(faults):
        return
    if not named:
        reason = (
            f"{what} of the mean spectrum is no exponential, so the fits of single pixels are not confirmed."
        )
        findings.check(
            _MISMATCH, "unchecked", reason, maps, "Take a blank frame, and check the mean spectrum."
        )
    elif (deficit := named[0][0].rise.rms_deficit) > _UNCHECKED_EV:
        reason = (
            f"{what} is too uncertain to show a settled absorptance, which may cost {1e3 * deficit:.0f} meV."
        )
        findings.check(RISING, "unchecked", reason, maps, _CURE)
    else:
        reason = f"{what} falls at the sample's temperature: the absorptance has settled."
        findings.check(RISING, "sound", reason, maps, _CURE)


def _warn_of_temperature(one: TailDiagnosis, name: str, maps: tuple[str, ...], findings: Findings) -> bool:
    free, expected = one.free, one.spectrum.temperature_K
    if not abs(free.temperature - expected) > max(_TEMPERATURE_SHARE * expected, 3 * free.temperature_sigma):
        return False
    shift, is_hot = float(free.qfls - one.fixed.qfls), free.temperature > expected
    cause = "the absorptance still rises there" if is_hot else "too much background was subtracted"
    moves = f"moves the QFLS by {shift * 1e3:+.0f} meV, and " if np.isfinite(shift) else ""
    findings.warn(
        _MISMATCH,
        f"{name} falls as if at {free.temperature:.0f} K, but the sample is at {expected:.0f} K. Usually {cause}. "
        f"A free temperature {moves}is the less reliable. "
        "Check spectral.fit_range_eV, spectral.absorptance and the temperature.",
        maps,
        _CURE
        if is_hot
        else "Export the raw counts too, or a range that reaches past the emission, for the baseline.",
    )
    return True


def _warn_of_rise(one: TailDiagnosis, name: str, maps: tuple[str, ...], findings: Findings) -> bool:
    if not one.deficit(-2) > _MATTERS_EV:
        return False
    findings.warn(
        RISING,
        f"{name} falls too slowly, as that of a thin or graded film does whose absorptance still rises. The QFLS is "
        f"then a lower bound, by some {1e3 * one.deficit(0):.0f} meV, which is in its uncertainty. {_CURE}",
        maps,
        _CURE,
    )
    return True


def _warn_of_bound(one: TailDiagnosis, name: str, maps: tuple[str, ...], findings: Findings) -> bool:
    if not one.raised_by > max(_UNCHECKED_EV, one.deficit(-2)):
        return False
    cure = "Take a blank frame, or leave out any stray line on the tail with spectral.range_nm."
    findings.warn(
        _EXCESS,
        f"{name} has more light in one place than its fit allows, which raises the QFLS by "
        f"{1e3 * one.raised_by:.0f} meV. If that light is not the absorber's, the QFLS is too high by as much. {cure}",
        maps,
        cure,
    )
    return True


def _warn_of_excess(one: TailDiagnosis, name: str, maps: tuple[str, ...], findings: Findings) -> bool:
    """Warn of light above the window that needs an absorptance over 10: a cut-off edge, or a background."""
    spectrum, end = one.spectrum, one.tail.window_of(one.spectrum)[1]
    surely = spectrum.flux - 5 * spectrum.sigma
    implied = absorptance_from_flux(spectrum.energy, surely, one.fit.qfls, spectrum.temperature_K)
    beyond, height = spectrum.energy > end, spectrum.edge.height
    lowest = np.fmin.accumulate(np.where(beyond, abs(spectrum.flux) + spectrum.sigma, np.inf))
    rises = (surely > _FAINTEST_RISE * height) & (surely > 5 * lowest)
    excess = beyond & (implied > 10) & (rises | (surely > _FAINTEST_EXCESS * height))
    if excess.sum() < 3:
        return False
    cure = "Record to higher energies; if the light there is not the absorber's, leave it out with spectral.range_nm."
    doubt = (
        f"{name} is followed by more light, from {spectrum.energy[excess][0]:.2f} eV on, than its QFLS allows. If that "
        f"is the absorber's own edge, the QFLS is far too low. {cure}"
    )
    findings.warn(_EXCESS, doubt, cure=cure, doubts=(*maps, "photon_flux"))
    return True
