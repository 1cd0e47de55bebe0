"""Laser spots, illumination frames and blanks, on the raw frames of simulated rigs."""

import csv

import numpy as np
import pytest
import tifffile
from absorber_builders import ONE_SUN, beam, green_fill_factor, kt, write_series
from builders import codes, run
from format_builders import envi
from rig_builders import (
    KELVIN,
    LASER,
    SHAPE,
    VIGNETTE,
    WAVELENGTH,
    exposed,
    lamp_light,
    laser_light,
    response,
    sample_light,
    settings_text,
    total_flux,
    write_certificate,
)

from lumimage.errors import InputError

KT, QFLS = kt(KELVIN), 0.72
SPOT = beam(SHAPE, 0.3, (5 / 9, 5 / 11))
ERE = total_flux(QFLS) / ONE_SUN
FILM = {
    f"absorber__{key}": value
    for key, value in (("lifetime_ns", 30), ("thickness_um", 2), ("nc_cm3", 7e17), ("nv_cm3", 1.5e19))
}


def write_rig(folder, light=1.0, laser=1.0, leak=0.0, more=(), **sample):
    """An even film whose luminescence follows ``light``. ``more`` holds (kind, photons, suns)."""
    light, laser = (np.broadcast_to(one, SHAPE)[..., None] for one in (light, laser))
    frames = [
        ("signal", light * sample_light(WAVELENGTH, QFLS) + leak, 1),
        ("lamp", lamp_light(WAVELENGTH), None),
        ("laser", laser * laser_light(WAVELENGTH), None),
        *more,
    ]
    seen, rng = 1e-8 * VIGNETTE[..., None] * response(WAVELENGTH), np.random.default_rng(0)
    rows = [row for kind, photons, suns in frames for row in exposed(kind, seen * photons, rng, suns=suns)]
    folder.mkdir(exist_ok=True)
    with (folder / "frames.csv").open("w", newline="", encoding="utf-8") as file:
        table = csv.DictWriter(file, ["file", "kind", "exposure_s", "suns"], extrasaction="ignore")
        table.writeheader()
        for number, row in enumerate(rows):
            envi(folder / f"{number}.hdr", row["image"], "bip", row["image"].dtype.str, WAVELENGTH)
            table.writerow(row | {"file": f"{number}.hdr"})
    spectral = {"lamp_spectrum": "lamp.csv", "excitation_flux_cm2_s": ONE_SUN, **LASER}
    (folder / "lumimage.toml").write_text(settings_text(spectral, **sample), encoding="utf-8")
    write_certificate(folder)
    return folder


def test_under_a_laser_spot_each_pixel_has_its_own_light_and_the_figures_the_centres(tmp_path):
    even = run(write_rig(tmp_path / "even"), **FILM)
    results = run(
        write_rig(tmp_path / "spot", SPOT, SPOT, illumination="laser"), compute__chunk_rows=3, **FILM
    )
    maps, figures = results.maps.compute().isel(point=0), results.summary["results"]
    assert maps.ere.values == pytest.approx(ERE, rel=0.1)
    assert maps.qfls.values == pytest.approx(QFLS + KT * np.log(SPOT), abs=0.004)
    assert maps.loss_nonradiative.values == pytest.approx(
        even.summary["results"]["loss_nonradiative_V"], abs=0.003
    )
    assert maps.doping.values == pytest.approx(even.summary["results"]["doping_cm3"], rel=0.25)
    for key, limit in (("ere", 0.02), ("qfls_eV", 0.001), ("voc_rad_V", 0.001), ("doping_cm3", 0.04)):
        assert figures[key] == pytest.approx(even.summary["results"][key], rel=limit)
    assert not codes(results) | codes(even)
    for found in (results.findings(), even.findings()):
        assert {check.outcome for check in found.checks if check.name == "uneven-light"} == {"sound"}


@pytest.mark.parametrize(
    ("light", "verdict"),
    [
        (SPOT, "biased"),
        (beam(SHAPE, 0.5, (0.3, 0.8)), "biased"),
        (np.geomspace(0.2, 1, SHAPE[1]), "unchecked"),
        (1 - 0.8 * beam(SHAPE, 0.15), "unchecked"),
        (np.pad(np.ones((8, 10)), 1, constant_values=0.4), "unchecked"),
    ],
)
def test_only_the_shape_of_a_beam_is_warned_of(tmp_path, light, verdict):
    results = run(write_rig(tmp_path, light), ["ere"])
    assert results.findings().verdicts["ere"].verdict == verdict
    assert ("uneven-light" in codes(results)) == (verdict == "biased")
    assert not codes(run(tmp_path, ["ere"], sample__illumination="even"))


def test_illumination_frames_and_files_make_suns_the_mean(tmp_path):
    light = SPOT / SPOT.mean()
    folder = write_rig(
        tmp_path, light, more=[("illumination", light[..., None] * lamp_light(WAVELENGTH), None)]
    )
    tifffile.imwrite(folder / "light.tif", (100 * light).astype(np.float32))
    for setting in ("auto", str(folder / "light.tif")):
        results = run(folder, ["ere"], sample__illumination=setting)
        assert results.maps.ere.values == pytest.approx(ERE, rel=0.1)
        assert results.curves["ere"][0] == pytest.approx(ERE, rel=0.01)
        assert not codes(results)


def test_blanks_take_a_broad_leak_out_of_the_spectra(tmp_path):
    leak = 0.1 * sample_light(WAVELENGTH, QFLS).max() * np.exp(-(((WAVELENGTH - 950) / 90) ** 2))
    folder = write_rig(tmp_path, leak=leak, more=[("blank", 2 * leak, 2), ("blank", leak / 2, 0.5)])
    results = run(folder, ["qfls"])
    assert results.maps.qfls.values == pytest.approx(QFLS, abs=0.001)
    assert not codes(results)
    assert run(folder, ["qfls"], corrections__leak=False).findings().verdicts["qfls"].verdict != "sound"


def test_frames_that_cannot_serve_are_refused(tmp_path):
    with pytest.raises(InputError, match="no light level"):
        run(write_rig(tmp_path, more=[("blank", lamp_light(WAVELENGTH), None)]))
    write_rig(tmp_path, more=[("illumination", lamp_light(WAVELENGTH), None)])
    envi(tmp_path / "6.hdr", np.full((1, 1, WAVELENGTH.size), 900), "bip", "<u2", WAVELENGTH)
    with pytest.raises(InputError, match="1 x 1"):
        run(tmp_path)


def test_the_implied_curve_of_a_plain_camera_follows_the_local_light(tmp_path):
    light = np.broadcast_to(np.linspace(0.4, 1.6, 50), (6, 50))
    folder = write_series(tmp_path, np.geomspace(0.01, 1, 5), lambda suns: (suns * light) ** 1.4)
    tifffile.imwrite(folder / "light.tif", light.astype(np.float32))
    settings = {
        "absorber__voc_V": 0.9,
        "absorber__jsc_mA_cm2": 30,
        "sample__illumination": str(folder / "light.tif"),
    }
    efficiency = run(folder, ["implied_efficiency"], **settings).maps.implied_efficiency.values
    assert efficiency == pytest.approx(green_fill_factor(0.9, 1.4) * 0.9 * 0.3, abs=5e-4)


@pytest.mark.parametrize(
    "spot",
    [beam(SHAPE, 0.9), beam(SHAPE, 0.45, (0, 0.5))[:, 5:6] * np.ones(SHAPE)],
    ids=["wide", "along an edge"],
)
def test_a_wide_or_off_centre_beam_keeps_the_absolute_scale(tmp_path, spot):
    maps = run(write_rig(tmp_path, spot, spot, illumination="laser"), ["qfls", "ere"]).maps
    assert np.median(maps.qfls.values - KT * np.log(spot)) == pytest.approx(QFLS, abs=7e-4)
    assert np.median(maps.ere.values) == pytest.approx(ERE, rel=0.03)
