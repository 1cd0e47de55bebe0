"""A simulated intensity series of a bare absorber, through an absolutely calibrated plain camera."""

from pathlib import Path

import numpy as np

from lumimage.physics.absorber.radiometry import energy_from_wavelength, photons_from_watts
from lumimage.physics.constants import thermal_voltage
from lumimage.simulation.absorber import (
    LASER_NM,
    REFLECTANCE,
    TEMPERATURE_K,
    Film,
    detector_response,
    per_nm,
    write_curve,
)
from lumimage.simulation.camera import SimulatedCamera, spot
from lumimage.simulation.scene import Recording, Scene

SUNS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0)
_FIELD_UM = 6400.0
_LASER_MW, _BEAM_RADIUS = 0.01, 0.09
_COUNTS_PER_PHOTON = 1e-9
"""The camera reads this many counts per second for one photon/(s cm²)."""


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    film = Film.make(shape, seed, gap_spread=0.0)
    recording = Recording(folder, SimulatedCamera(shape, seed + 1))
    wavelength = np.arange(800.0, 1401.0, 2.0)
    spectrum = per_nm(film.flux(energy_from_wavelength(wavelength), 0)[0], wavelength)
    response = detector_response(wavelength)
    seen = _COUNTS_PER_PHOTON * np.trapezoid(spectrum * response, wavelength)
    inside = np.zeros(shape, bool)
    inside[shape[0] // 10 : -(shape[0] // 10), shape[1] // 10 : -(shape[1] // 10)] = True
    recording.add_darks_and_flats()
    width = _BEAM_RADIUS * min(shape) / shape[1]
    beam_cm2 = 2 * np.pi * (width * _FIELD_UM * 1e-4) ** 2
    laser = photons_from_watts(1e-3 * _LASER_MW, LASER_NM) / beam_cm2 * spot(shape, 0.5, 0.5, width)
    recording.add("laser", REFLECTANCE * _COUNTS_PER_PHOTON * detector_response(LASER_NM) * laser)
    for suns in SUNS:
        brighter = np.exp((film.splitting(suns) - film.qfls[0, 0]) / thermal_voltage(TEMPERATURE_K))
        recording.add("signal", inside * seen * brighter, suns=suns)
    spectral = {
        "laser_wavelength_nm": LASER_NM,
        "laser_power_mW": _LASER_MW,
        "reflectance": REFLECTANCE,
        "camera_response": write_curve(folder / "response.csv", wavelength, "Response", response),
        "emission_spectrum": write_curve(
            folder / "emission.csv", wavelength, "Photons per nm", spectrum / spectrum.max()
        ),
    }
    sample = {"temperature_K": TEMPERATURE_K, "pixel_size_um": _FIELD_UM / shape[1]}
    truth = {"odf": film.odf, "implied_voc": np.array([film.splitting(suns) for suns in SUNS])}
    recording.finish(
        {"sample": sample, "spectral": spectral},
        {name: np.where(inside, values, np.nan) for name, values in truth.items()},
    )


SCENE = Scene(
    name="intensity_series",
    description="A simulated bare absorber from 0.01 to 2 suns, through a plain camera calibrated on a laser spot.",
    shape=(72, 96),
    write=_write,
)
