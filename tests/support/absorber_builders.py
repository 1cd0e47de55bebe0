"""Calibrated spectra and intensity series from textbook formulas, with none of lumimage's own physics."""

import numpy as np
from builders import write_folder
from format_builders import envi
from scipy.constants import c, e, h, k

PREFACTOR = 2 * np.pi * e**3 / (h**3 * c**2) * 1e-4
HC = h * c / e * 1e9
ONE_SUN = 2.5e17


def kt(kelvin):
    return k * kelvin / e


def edge(energy, gap, width):
    return np.exp(-np.logaddexp(0, (gap - energy) / width))


def emission(energy, qfls, kelvin, absorptance):
    """Photons/(s cm² eV), with the bands last."""
    return absorptance * PREFACTOR * energy**2 / np.expm1((energy - np.asarray(qfls)[..., None]) / kt(kelvin))


def axis(gap, kelvin, bands):
    return np.linspace(gap - 7 * kt(kelvin), gap + 12 * kt(kelvin), bands)


def noisy(flux, counts, seed=0):
    """Shot and read noise, with ``counts`` at the highest band. Returns the flux and its estimated error."""
    rng, scale = np.random.default_rng(seed), flux.max() / counts
    seen = rng.poisson(flux / scale) + rng.normal(0, 3, flux.shape)
    return seen * scale, np.sqrt(np.maximum(seen, 0) + 9) * scale


def covered(values, truth, sigma):
    """The share of errors within one sigma: 0.68 if the sigma is right."""
    return np.mean(abs(values - truth) < sigma)


def write_cubes(folder, energy, rows, settings=""):
    """Each row holds table columns, and (y, x, band) photons/(s cm² eV) under "flux". Written per nm, as ENVI."""
    folder.mkdir(parents=True, exist_ok=True)
    columns = [key for key in rows[0] if key != "flux"]
    lines = [",".join(["file", *columns])]
    for number, row in enumerate(rows):
        envi(folder / f"{number}.hdr", row["flux"] * energy**2 / HC, "bip", "<f4", HC / energy)
        lines.append(",".join([f"{number}.hdr", *(str(row[key]) for key in columns)]))
    (folder / "frames.csv").write_text("\n".join(lines), encoding="utf-8")
    text = f'{settings}\n[spectral]\nunit = "photons/(s cm2 nm)"\n'
    (folder / "lumimage.toml").write_text(text, encoding="utf-8")
    return folder


def write_series(folder, suns, signal, seed=None):
    """Images of a bare absorber with ``signal(suns)`` counts per second, each exposed to about 20000 counts."""
    rng, rows = np.random.default_rng(seed), []
    for light in suns:
        rate = signal(light) * np.ones((6, 50))
        seconds = 2e4 / np.median(rate)
        counts = rate * seconds if seed is None else rng.poisson(rate * seconds)
        rows.append({"image": counts.astype(np.float32), "suns": light, "exposure_s": seconds})
    camera = "gain_e_per_count = 1.0\nread_noise_e = 0.1\nsaturation_counts = 1e6"
    return write_folder(folder, rows, f'[sample]\nmask = "none"\n[camera]\n{camera}\n')


def green_fill_factor(voc, ideality, kelvin=298.15):
    """Green's closed form, good to 1e-4 above ten thermal voltages."""
    v = voc / (ideality * kt(kelvin))
    return (v - np.log(v + 0.72)) / (v + 1)


def coefficient(energy, gap, urbach=0.012):
    """In 1/cm: the root of a direct gap, which an Urbach tail joins smoothly."""
    join = urbach / 2
    above = 5e4 * np.sqrt(np.maximum(energy - gap, join))
    return above * np.exp(np.minimum(energy - gap - join, 0) / urbach)


def film(energy, gap, thickness_um, urbach=0.012):
    return -np.expm1(-coefficient(energy, gap, urbach) * thickness_um * 1e-4)


def write_spectra(folder, energy, flux, settings="", kelvin=298.15, **columns):
    """One (y, x, band) cube or one spectrum, at one sun. ``settings`` goes on in the [sample] section."""
    flux = flux if flux.ndim == 3 else flux[None, None]
    text = f'[sample]\ntemperature_K = {kelvin}\nmask = "none"\n{settings}\n'
    return write_cubes(folder, energy, [{"flux": flux, "suns": 1, **columns}], text)


def beam(shape, width=0.35, centre=(0.5, 0.5)):
    """A Gaussian of height 1; its width and centre are shares of the sides."""
    y, x = (
        (np.arange(size) / (size - 1) - middle) / width for size, middle in zip(shape, centre, strict=True)
    )
    return np.exp(-(y[:, None] ** 2 + x**2) / 2)
