"""A simulated bare absorber, and the lamp, laser and detector that its scenes share."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lumimage.io.tables.csv_writer import write_csv
from lumimage.physics.absorber.planck import planck_flux
from lumimage.physics.absorber.planck_fit import sigmoid_absorptance
from lumimage.physics.absorber.radiometry import energy_from_wavelength
from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.camera import spot, texture

TEMPERATURE_K = 296.0
LASER_NM = 850.0
REFLECTANCE = 0.98


@dataclass(frozen=True)
class Film:
    """A film as (y, x) maps. Energies are in eV, and the splitting is that at one sun."""

    gap: np.ndarray
    edge_width: np.ndarray
    qfls: np.ndarray
    odf: np.ndarray

    @classmethod
    def make(cls, shape: tuple[int, int], seed: int, gap_spread: float) -> "Film":
        """Make a film like Cu(In,Ga)Se₂, with grain and one poor spot."""
        rng, flaw = np.random.default_rng(seed), spot(shape, 0.62, 0.3, 0.07)
        gap = 1.15 + gap_spread * (np.linspace(-1, 1, shape[1]) + 0.3 * texture(rng, shape, shape[1] / 10))
        edge_width = 0.014 + 0.15 * gap_spread * (2 * flaw + 0.3 * texture(rng, shape, shape[1] / 8))
        qfls = 0.74 + 0.6 * (gap - 1.15) + 0.003 * texture(rng, shape, shape[1] / 25) - 0.025 * flaw
        return cls(gap, edge_width, qfls, 1.2 + 0.03 * texture(rng, shape, shape[1] / 9) + 0.15 * flaw)

    def splitting(self, suns: float) -> np.ndarray:
        return self.qfls + self.odf * thermal_voltage(TEMPERATURE_K) * np.log(suns)

    def flux(self, energy: np.ndarray, rows: int | slice, suns: float = 1.0) -> np.ndarray:
        """Return the emission of those rows in photons/(s cm² eV), with the bands last."""
        edge = sigmoid_absorptance(energy, self.gap[rows][..., None], self.edge_width[rows][..., None])
        return planck_flux(energy, self.splitting(suns)[rows][..., None], TEMPERATURE_K, edge)


def detector_response(wavelength_nm: np.ndarray | float) -> np.ndarray:
    """Return the relative counts per photon of an InGaAs sensor that reaches into the visible."""
    return (0.25 + 0.6 / (1 + np.exp((940 - wavelength_nm) / 40))) * (1 + 0.03 * np.sin(wavelength_nm / 17))


def write_curve(path: Path, wavelength_nm: np.ndarray, header: str, values: np.ndarray) -> str:
    write_csv(path, {"Wavelength (nm)": wavelength_nm, header: [float(f"{value:.6g}") for value in values]})
    return path.name


def per_nm(per_eV: np.ndarray, wavelength_nm: np.ndarray) -> np.ndarray:
    return per_eV * energy_from_wavelength(wavelength_nm) / wavelength_nm
