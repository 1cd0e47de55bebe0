"""A simulated hyperspectral measurement, with its lamp and laser cubes."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from lumimage.physics.absorber.radiometry import black_body_flux, energy_from_wavelength, photons_from_watts
from lumimage.simulation.absorber import (
    LASER_NM,
    REFLECTANCE,
    TEMPERATURE_K,
    Film,
    detector_response,
    per_nm,
    write_curve,
)
from lumimage.simulation.camera import FULL_SCALE, SimulatedCamera
from lumimage.simulation.scene import Recording, Scene

WAVELENGTH_NM = np.arange(820.0, 1300.0, 4.0)
_LASER_FLUX, _LASER_WIDTH_NM = 5e14, 4.0
_LAMP_K, _LAMP_SHARE = 3000.0, 2e-7
_COUNTS_PER_PHOTON = 1e-8
"""The counts per second for one photon/(s cm² nm)."""


def _lamp(wavelength_nm: np.ndarray) -> np.ndarray:
    return _LAMP_SHARE * black_body_flux(wavelength_nm, _LAMP_K)


def _add_cube(
    recording: Recording,
    height: int,
    name: str,
    light: Callable[[int], np.ndarray],
    seconds: float,
    **row: object,
) -> None:
    """A push-broom camera: one sensor, of bands by columns, takes the rows in turn."""
    camera = recording.camera
    response = _COUNTS_PER_PHOTON * detector_response(WAVELENGTH_NM)
    with (recording.folder / f"{name}.raw").open("wb") as file:
        for y in range(height):
            rate = np.broadcast_to(light(y) * response, camera.shape[::-1]).T
            file.write(camera.expose(rate, seconds).astype("<u2").tobytes())
    header = (
        f"ENVI\ndescription = {{Simulated data}}\nsamples = {camera.shape[1]}\nlines = {height}\n"
        f"bands = {WAVELENGTH_NM.size}\nheader offset = 0\ndata type = 12\ninterleave = bil\nbyte order = 0\n"
        f"wavelength units = Nanometers\nwavelength = {{{', '.join(f'{nm:g}' for nm in WAVELENGTH_NM)}}}\n"
    )
    (recording.folder / f"{name}.hdr").write_text(header, encoding="utf-8", newline="\n")
    recording.rows.append({"file": f"{name}.hdr", "exposure_s": seconds, **row})


def _write(folder: Path, shape: tuple[int, int], seed: int) -> None:
    film, energy = Film.make(shape, seed, gap_spread=0.008), energy_from_wavelength(WAVELENGTH_NM)
    recording = Recording(folder, SimulatedCamera((WAVELENGTH_NM.size, shape[1]), seed + 1))
    line = np.exp(-0.5 * ((WAVELENGTH_NM - LASER_NM) / _LASER_WIDTH_NM) ** 2) / (
        _LASER_WIDTH_NM * np.sqrt(2 * np.pi)
    )
    lights: dict[str, Callable[[int], np.ndarray]] = {
        "signal": lambda y: per_nm(film.flux(energy, y), WAVELENGTH_NM),
        "lamp": lambda _: REFLECTANCE * _lamp(WAVELENGTH_NM),
        "laser": lambda _: REFLECTANCE * _LASER_FLUX * line,
    }
    for kind, light in lights.items():
        brightest = max((light(y) * detector_response(WAVELENGTH_NM)).max() for y in range(shape[0]))
        seconds = float(f"{0.6 * FULL_SCALE / (_COUNTS_PER_PHOTON * brightest):.3g}")
        _add_cube(recording, shape[0], kind, light, seconds, kind=kind, suns=1 if kind == "signal" else None)
        _add_cube(recording, shape[0], f"dark_{kind}", lambda _: 0 * line, seconds, kind="dark")
    certified = np.arange(700.0, 1501.0, 10.0)
    watts = 1e4 * _lamp(certified) / photons_from_watts(1.0, certified)
    spectral = {
        "lamp_spectrum": write_curve(folder / "lamp.csv", certified, "Irradiance (W/m2/nm)", watts),
        "laser_wavelength_nm": LASER_NM,
        "laser_flux_cm2_s": _LASER_FLUX,
        "reflectance": REFLECTANCE,
    }
    sample = {"temperature_K": TEMPERATURE_K, "pixel_size_um": 50.0}
    recording.finish({"sample": sample, "spectral": spectral, "absorber": {"voc_V": 0.71}}, _truth(film))


def _truth(film: Film) -> dict[str, np.ndarray]:
    energy, flux, peak = np.arange(0.9, 1.6, 2e-4), np.empty_like(film.gap), np.empty_like(film.gap)
    for y in range(len(flux)):
        spectra = film.flux(energy, y)
        flux[y], peak[y] = np.trapezoid(spectra, energy), energy[spectra.argmax(axis=-1)]
    maps = {"qfls": film.qfls, "photon_flux": flux, "peak_energy": peak, "urbach_energy": film.edge_width}
    return {name: values[np.newaxis] for name, values in maps.items()}


SCENE = Scene(
    name="absorber_cube",
    description="A simulated hyperspectral cube of a bare absorber with a gap gradient, and its lamp and laser cubes.",
    shape=(24, 32),
    write=_write,
)
