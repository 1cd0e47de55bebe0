"""Raw frames of simulated rigs, from textbook formulas and none of lumimage's own physics."""

import csv

import numpy as np
import tomli_w
from absorber_builders import HC, edge, emission, kt
from builders import write_folder
from format_builders import envi

GAP, KELVIN, LAMP_KELVIN = 1.15, 298.15, 3000.0
LASER_NM, LASER_FLUX, REFLECTANCE = 808.0, 2e14, 0.9
SHAPE = (10, 12)
QFLS = 0.70 + np.linspace(0, 0.02, SHAPE[1]) + np.linspace(0, 0.005, SHAPE[0])[:, None]
WAVELENGTH = np.arange(780.0, 1400.0, 4.0)
VIGNETTE = 1 - 0.3 * np.linspace(-1, 1, SHAPE[1]) ** 2 * np.ones((SHAPE[0], 1))
BIAS, DARK_CURRENT = 200.0, 5.0
LASER = {"laser_wavelength_nm": LASER_NM, "laser_flux_cm2_s": LASER_FLUX, "reflectance": REFLECTANCE}


def response(wavelength):
    """Counts per photon, on any scale. It falls tenfold across the emission."""
    return 0.02 + np.exp(-(((wavelength - 850) / 220) ** 2))


def sample_light(wavelength, qfls=QFLS):
    """Photons/(s cm² nm)."""
    energy = HC / wavelength
    return emission(energy, qfls, KELVIN, edge(energy, GAP, 0.010)) * energy**2 / HC


def total_flux(qfls=QFLS):
    fine = np.arange(700.0, 1600.0, 0.25)
    return np.trapezoid(sample_light(fine, qfls), fine)


def lamp_watts(wavelength):
    return (wavelength / 1000) ** -5 / np.expm1(HC / wavelength / kt(LAMP_KELVIN))


def lamp_light(wavelength):
    return 1e13 * lamp_watts(wavelength) * wavelength / 1000


def laser_light(wavelength):
    return (
        LASER_FLUX
        * REFLECTANCE
        * np.exp(-0.5 * ((wavelength - LASER_NM) / 5) ** 2)
        / (5 * np.sqrt(2 * np.pi))
    )


def exposed(kind, rate, rng, **columns):
    """Two table rows: a frame exposed to 30000 counts, and its dark. The gain is 1 e/count."""
    seconds = float(f"{3e4 / rate.max():.3g}")

    def image(light):
        counts = (light + DARK_CURRENT) * seconds
        if rng is None:
            return (counts + BIAS).astype(np.float32)
        return np.rint(rng.poisson(counts) + rng.normal(BIAS, 3, counts.shape)).astype(np.uint16)

    return [
        {"image": image(rate), "kind": kind, "exposure_s": seconds, **columns},
        {"image": image(0 * rate), "kind": "dark", "exposure_s": seconds},
    ]


def write_curve(path, header, wavelength, values):
    np.savetxt(
        path,
        np.column_stack([wavelength, values]),
        delimiter=",",
        header=header,
        comments="",
        encoding="utf-8",
    )


def settings_text(spectral, **sample):
    camera = {"gain_e_per_count": 1.0, "read_noise_e": 3.0}
    spectral = {key: value for key, value in spectral.items() if value is not None}
    return tomli_w.dumps({"sample": {"mask": "none", **sample}, "camera": camera, "spectral": spectral})


def write_certificate(folder, first=700, last=1500):
    grid = np.arange(first, last + 1, 5.0)
    write_curve(folder / "lamp.csv", "Wavelength (nm),Irradiance (W/m2/nm)", grid, lamp_watts(grid))


def spectral_rows(kinds, wavelength=WAVELENGTH, seed=None, pixels=np.s_[:, :]):
    rng, lights = (
        None if seed is None else np.random.default_rng(seed),
        {
            "signal": sample_light,
            "lamp": lamp_light,
            "laser": laser_light,
        },
    )
    seen = 1e-8 * VIGNETTE[..., None] * response(wavelength) * abs(np.gradient(wavelength))
    return [
        row
        for kind in kinds
        for row in exposed(kind, (seen * lights[kind](wavelength))[pixels], rng, suns=int(kind == "signal"))
    ]


def write_spectral_rig(
    folder,
    kinds=("signal", "lamp", "laser"),
    wavelength=WAVELENGTH,
    unit="nm",
    form="cube",
    spectral=(),
    **options,
):
    """``form`` is "cube" (ENVI) or "filters" (one TIFF for each band)."""
    rows = spectral_rows(kinds, wavelength, **options)
    known = ({"lamp_spectrum": "lamp.csv"} if "lamp" in kinds else {}) | (LASER if "laser" in kinds else {})
    text = settings_text(known | dict(spectral))
    if form == "filters":
        bands = [
            row | {"image": row["image"][..., band], "wavelength_nm": nm}
            for row in rows
            for band, nm in enumerate(wavelength[: 1 if row["kind"] == "dark" else None])
        ]
        write_folder(folder, bands, text)
    else:
        folder.mkdir(parents=True)
        axis = {"nm": wavelength, "um": wavelength / 1000, "eV": HC / wavelength}[unit]
        with (folder / "frames.csv").open("w", newline="", encoding="utf-8") as file:
            table = csv.DictWriter(file, ["file", "kind", "exposure_s", "suns"], extrasaction="ignore")
            table.writeheader()
            for number, row in enumerate(rows):
                envi(folder / f"{number}.hdr", row["image"], "bip", row["image"].dtype.str, axis, unit)
                table.writerow(row | {"file": f"{number}.hdr"})
        (folder / "lumimage.toml").write_text(text, encoding="utf-8")
    write_certificate(folder)
    return folder


def write_plain_rig(folder, kinds=("signal", "flat", "laser"), seed=0, beam=1.0, spectral=(), **signal):
    """A camera with no spectral axis. ``beam`` is the laser's flux over the picture, as a share of its highest."""
    rng, fine = None if seed is None else np.random.default_rng(seed), np.arange(700.0, 1600.0, 2.0)
    rates = {
        "signal": np.trapezoid(sample_light(fine) * response(fine), fine),
        "flat": 1e13,
        "laser": beam * LASER_FLUX * REFLECTANCE * response(LASER_NM),
    }
    rows = [
        row
        for kind in kinds
        for row in exposed(
            kind, 1e-9 * VIGNETTE * rates[kind], rng, **({"suns": 1, **signal} if kind == "signal" else {})
        )
    ]
    known = {"emission_spectrum": "emission.csv"} if "signal" in kinds else {}
    known |= {"camera_response": "qe.csv", **LASER} if "laser" in kinds else {}
    write_folder(folder, rows, settings_text(known | dict(spectral)))
    write_curve(folder / "qe.csv", "Wavelength (nm),QE (%)", fine, 60 * response(fine))
    write_curve(
        folder / "emission.csv", "Wavelength (nm),Photons per nm", fine, 1e-9 * sample_light(fine, qfls=0.6)
    )
    return folder
