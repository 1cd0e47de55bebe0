"""The tail fit as the settings ask for it, for pixels and for mean spectra alike."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumimage.calibration.spectral.axis import span
from lumimage.calibration.spectral.plain_camera import absorptance_at
from lumimage.errors import InputError
from lumimage.maps._excitation import optics
from lumimage.maps.spectral._mean.spectrum import Spectrum
from lumimage.model.findings import Chart, Series
from lumimage.physics.absorber.bands import Edge
from lumimage.physics.absorber.planck import (
    TailFit,
    absorptance_from_flux,
    fit_tail,
    held_at_bound,
    planck_flux,
    tail_window,
)
from lumimage.physics.absorber.radiometry import energy_from_wavelength
from lumimage.settings import Settings


@dataclass(frozen=True, eq=False)
class TailFitter:
    energy: np.ndarray
    absorptance: np.ndarray  # There is one value per channel, which is NaN where it is not known.
    fit_range: tuple[float, float] | None
    free: bool  # True if the temperature is fitted too.

    @classmethod
    def from_settings(cls, settings: Settings, energy: np.ndarray) -> "TailFitter":
        spectral = optics(settings)
        absorptance = np.broadcast_to(absorptance_at(energy, spectral), energy.shape)
        low, high = spectral.fit_range_eV or (0, np.inf)
        inside, free = (energy >= low) & (energy <= high), spectral.fit_temperature == "free"
        if spectral.fit_range_eV and inside.sum() < 2 + free:
            raise InputError(
                f"spectral.fit_range_eV = [{low:g}, {high:g}] holds {inside.sum()} band(s) of the spectra, which run "
                f"from {energy[0]:.3f} to {energy[-1]:.3f} eV. Choose a wider range above the peak."
            )
        if not (absorptance[inside] > 0).any():
            raise InputError(
                f"{Path(str(spectral.absorptance)).name} has no absorptance at "
                f"{span(energy_from_wavelength(energy[inside]))}, where the fit needs it. Extend the file."
            )
        return cls(energy, absorptance, spectral.fit_range_eV, free)

    def window(self, kelvin: float, flux: np.ndarray, sigma: np.ndarray, edge: Edge) -> tuple:
        return self.fit_range or tail_window(self.energy, flux, sigma, kelvin, edge)

    def fit(self, kelvin: float, flux: np.ndarray, sigma: np.ndarray, window: tuple, free: bool) -> TailFit:
        return fit_tail(
            self.energy,
            flux,
            kelvin,
            sigma,
            fit_range=window,
            absorptance=self.absorptance,
            free_temperature=free,
        )

    def _held(self, kelvin: float, flux: np.ndarray, sigma: np.ndarray, window: tuple, edge: Edge) -> TailFit:
        fit = self.fit(kelvin, flux, sigma, window, self.free)
        return fit if self.free else held_at_bound(fit, edge.bound)

    def fit_pixels(
        self, kelvin: float, flux: np.ndarray, sigma: np.ndarray, /, **fields: np.ndarray
    ) -> list[np.ndarray]:
        """Return the fields of ``TailFit`` and the window's start, given the spectra and their ``Edge``."""
        window = self.window(kelvin, flux, sigma, edge := Edge(**fields))
        return [*self._held(kelvin, flux, sigma, window, edge), np.broadcast_to(window[0], len(flux))]

    def window_of(self, spectrum: Spectrum) -> tuple[float, float]:
        start, end = self.window(spectrum.temperature_K, spectrum.flux, spectrum.sigma, spectrum.edge)
        return float(start), float(min(end, self.energy[-1]))

    def fit_spectrum(self, one: Spectrum) -> TailFit:
        """Fit a mean spectrum as a pixel is fitted, so that the QFLS is never below its lower bound."""
        return self._held(one.temperature_K, one.flux, one.sigma, self.window_of(one), one.edge)

    def fit_unbounded(self, one: Spectrum, free: bool) -> TailFit:
        return self.fit(one.temperature_K, one.flux, one.sigma, self.window_of(one), free)

    def chart(self, spectrum: Spectrum, title: str) -> Chart:
        fit, (start, end) = self.fit_spectrum(spectrum), self.window_of(spectrum)
        series, caption = spectrum.band_series(spectrum.visible, "points"), "The tail gives no fit."
        if np.isfinite(fit.qfls):
            inside = (self.energy >= start) & (self.energy <= end) & (spectrum.sigma > 0)
            start, end = self.energy[inside][[0, -1]]
            line = planck_flux(self.energy, fit.qfls, fit.temperature, self.absorptance)[inside]
            low, high = np.nanmin(line) / 3, 3 * np.nanmax(line)
            frame = [start, end, end, start, start], [low, low, high, high, low]
            series += [
                Series("Tail fit", self.energy[inside], line, "line", 3),
                Series("Fit window", *frame, "dashed", 3),
            ]
            caption = (
                f"QFLS {fit.qfls:.4f} eV at {fit.temperature:.1f} K, fitted from {start:.3f} to {end:.3f} eV."
            )
        series += spectrum.baseline_series(log=True)
        return Chart(title, "Photon energy (eV)", "Photons/(s cm² eV)", series, log_y=True, caption=caption)

    def absorptance_of(self, spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the energies up to the end of the fit's window, the absorptance there, and its error."""
        fit, bands = self.fit_spectrum(spectrum), spectrum.visible
        bands = bands[self.energy[bands] <= self.window_of(spectrum)[1]]
        both = np.stack([spectrum.flux[bands], spectrum.sigma[bands]])
        values, sigma = absorptance_from_flux(self.energy[bands], both, fit.qfls, fit.temperature)
        return self.energy[bands], values, sigma
