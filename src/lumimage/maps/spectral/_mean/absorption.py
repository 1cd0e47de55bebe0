"""A film's absorption coefficient, from the absorptance that its emission implies."""

from typing import NamedTuple

import numpy as np

from lumimage.maps.spectral._mean.spectrum import Spectrum
from lumimage.maps.spectral._mean.tail_errors import RISING, TailDiagnosis
from lumimage.maps.spectral._tail import TailFitter
from lumimage.model.findings import Chart, Findings, KeyFigure, Series, Table
from lumimage.physics.absorber.absorption import absorption_coefficient, urbach_from_coefficient
from lumimage.physics.absorber.planck import absorptance_from_flux
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import NOISE, Estimate, propagate
from lumimage.settings import Settings

_USUAL_THICKNESS = 0.05  # A thickness with no stated error is assumed good to this share.
_MATTERS = 0.1  # The chart's caption tells of a correction above this share.


class _Coefficient(NamedTuple):
    energy: np.ndarray
    alpha: Estimate  # The unit is 1/cm.
    sigma: np.ndarray
    shortfall: float
    """The share by which a film that is not opaque in the tail's window is taken to absorb less."""


def _coefficient(settings: Settings, tail: TailFitter, one: Spectrum) -> _Coefficient | None:
    film, window = settings.absorber, tail.window_of(one)
    if (
        not film.thickness_um
        or film.reflectance is None
        or np.isnan(tail.fit_unbounded(one, free=False).qfls)
    ):
        return None
    bands = one.visible[one.energy[one.visible] < window[1]]

    def absorptance(flux: np.ndarray, kelvin: float) -> np.ndarray:
        qfls = tail.fit(kelvin, flux, one.sigma, window, free=False).qfls
        return absorptance_from_flux(one.energy[bands], flux[bands], qfls, kelvin)

    shortfall = -np.expm1(-TailDiagnosis(tail, one).deficit(0) / thermal_voltage(one.temperature_K))
    taken = propagate(np.multiply, one.estimate(absorptance), 1 - shortfall)
    taken = taken.with_shift(RISING, -shortfall * taken.value).with_shift(
        NOISE, taken.value * one.sigma[bands] / one.flux[bands]
    )
    error = film.thickness_sigma_um or _USUAL_THICKNESS * film.thickness_um
    alpha = propagate(
        absorption_coefficient,
        taken,
        Estimate.of(film.thickness_um).with_shift("thickness", error),
        film.reflectance,
    )
    known = np.isfinite(alpha.value + alpha.uncertainty)
    shared = Estimate(
        alpha.value, {source: shift for source, shift in alpha.shifts.items() if source != NOISE}
    )
    return _Coefficient(
        one.energy[bands][known], shared[known], abs(alpha.shifts[NOISE][known]), float(shortfall)
    )


def absorption_charts(settings: Settings, tail: TailFitter, spectrum: Spectrum) -> list[Chart]:
    if not (found := _coefficient(settings, tail, spectrum)):
        return []
    caption = (
        f"The film is not opaque where the tail is fitted, so the absorptance is taken {found.shortfall:.0%} lower. "
        "Give its measured absorptance as spectral.absorptance."
    ) * (found.shortfall > _MATTERS)
    series = [Series("From the emission", found.energy, found.alpha.value, "points")]
    return [
        Chart("Absorption coefficient", "Photon energy (eV)", "α (1/cm)", series, log_y=True, caption=caption)
    ]


def report_absorption(settings: Settings, tail: TailFitter, spectrum: Spectrum, findings: Findings) -> None:
    if not (found := _coefficient(settings, tail, spectrum)):
        return
    columns = {
        "energy_eV": found.energy,
        "alpha_per_cm": found.alpha.value,
        "alpha_sigma_per_cm": found.sigma,
        "alpha_uncertainty_per_cm": np.hypot(found.alpha.uncertainty, found.sigma),
    }
    findings.tables["absorption_coefficient"] = Table(
        "Absorption coefficient from the mean spectrum", columns
    )
    findings.charts += absorption_charts(settings, tail, spectrum)
    findings.assume("The absorption coefficient takes the light to cross the film once, with no fringes.")
    # Above a second band, and below the bend into the edge.
    own = found.energy > np.nan_to_num(spectrum.edge.valley + 2 * thermal_voltage(spectrum.temperature_K))
    own &= found.energy < spectrum.edge.lower_half
    fit = propagate(
        urbach_from_coefficient, found.energy[own], found.alpha[own], (found.sigma / found.alpha.value)[own]
    )
    if np.isfinite(fit.value).all():
        urbach = fit[0].with_shift(NOISE, fit.value[1])
        findings.results["urbach_energy_alpha_eV"] = KeyFigure.of(
            urbach, "Urbach energy of the absorption coefficient", "eV"
        )
