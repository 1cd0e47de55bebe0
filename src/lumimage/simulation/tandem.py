"""A simulated, calibrated cube of a perovskite-silicon tandem, on a baseline."""

from pathlib import Path

import numpy as np

from lumimage.physics.absorber.planck import planck_flux
from lumimage.physics.absorber.planck_fit import sigmoid_absorptance
from lumimage.physics.absorber.radiometry import energy_from_wavelength
from lumimage.simulation.absorber import TEMPERATURE_K, per_nm
from lumimage.simulation.camera import spot, texture
from lumimage.simulation.scene import Scene, write_settings_and_truth

_WAVELENGTH_NM = np.arange(560.0, 1360.0, 5.0)
_PEAK_COUNTS, _READ_NOISE, _BASELINE = 2e4, 3.0, -40.0


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    rng, energy = np.random.default_rng(seed), energy_from_wavelength(_WAVELENGTH_NM)
    top_gap = 1.68 + 0.006 * np.linspace(-1, 1, shape[1]) + np.zeros(shape)
    top = 1.23 + 0.004 * texture(rng, shape, shape[1] / 15) - 0.04 * spot(shape, 0.35, 0.7, 0.08)
    bottom = 0.70 + 0.001 * texture(rng, shape, shape[1] / 6) - 0.02 * spot(shape, 0.7, 0.25, 0.06)

    def light(y: int) -> np.ndarray:
        upper = sigmoid_absorptance(energy, top_gap[y, :, None], 0.013)
        lower = sigmoid_absorptance(energy, 1.13, 0.012) * (1 - upper)
        # Far below its gap the top cell emits nothing, though the formula has a pole at its splitting.
        own = planck_flux(energy, top[y, :, None], TEMPERATURE_K, upper) * (energy > top.max() + 0.05)
        return per_nm(
            np.nan_to_num(own) + planck_flux(energy, bottom[y, :, None], TEMPERATURE_K, lower), _WAVELENGTH_NM
        )

    per_count = light(0).max() / _PEAK_COUNTS
    cube = np.empty((energy.size, *shape), np.float32)
    for y in range(shape[0]):
        counts = rng.poisson(light(y) / per_count)
        cube[:, y] = (rng.normal(_BASELINE, _READ_NOISE, counts.shape) + counts).T * per_count
    np.savez(folder / "spectra.npz", data=cube, wavelength_nm=_WAVELENGTH_NM)
    (folder / "frames.csv").write_text("file,suns\nspectra.npz,1\n", encoding="utf-8", newline="\n")
    settings = {
        "sample": {"temperature_K": TEMPERATURE_K, "pixel_size_um": 200.0, "mask": "none", "tandem": True},
        "spectral": {"unit": "photons/(s cm2 nm)"},
    }
    write_settings_and_truth(folder, settings, {"qfls_top": top[None], "qfls_bottom": bottom[None]})


SCENE = Scene(
    name="tandem",
    description="A simulated, calibrated hyperspectral cube of a perovskite-silicon tandem, with two flaws.",
    shape=(20, 24),
    write=_write,
)
