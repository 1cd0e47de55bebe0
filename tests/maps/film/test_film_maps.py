"""Doping and the back surface, with the lifetime as a number and as an image."""

import numpy as np
import pytest
import tifffile
from absorber_builders import ONE_SUN, axis, edge, emission, kt, write_cubes
from builders import codes, run

from lumimage.errors import InputError
from lumimage.model.flags import Flag

KT, GAP = kt(296), 1.02
DOPING = np.array([[5e15, 2e16, 8e16]])
LIFETIME = np.array([[10.0, 30.0, 60.0]])
FILM = f"""
[sample]
temperature_K = 296
[absorber]
thickness_um = 2.09
band_gap_eV = {GAP}
nc_cm3 = 7e17
nv_cm3 = 1.5e19
mobility_cm2_Vs = 100
"""


def film(folder, lifetime=LIFETIME, suns=1.0, plateau=1.0):
    excess = plateau * suns * ONE_SUN * lifetime * 1e-9 / 2.09e-4
    qfls = GAP + KT * np.log(excess * (DOPING + excess) / (7e17 * 1.5e19))
    energy = axis(GAP, 296, 100)
    flux = emission(energy, qfls, 296, plateau * edge(energy, GAP, 0.01))
    return write_cubes(folder, energy, [{"flux": flux, "suns": suns}], FILM)


def analyse(folder, lifetime, maps=None, **settings):
    if np.ndim(lifetime):
        tifffile.imwrite(folder / "tau.tif", np.asarray(lifetime, np.float32))
        lifetime = str(folder / "tau.tif")
    return run(
        folder, maps, absorber__lifetime_ns=lifetime, spectral__excitation_flux_cm2_s=ONE_SUN, **settings
    )


def test_doping_from_one_lifetime(tmp_path):
    results = analyse(
        film(tmp_path, 20.0, plateau=0.7), 20, spectral__absorptance=0.7, absorber__lifetime_sigma_ns=2
    )
    assert results.maps.doping.values[0] == pytest.approx(DOPING, rel=0.01)
    assert results.maps.doping_sigma.values[0] == pytest.approx(0.1 * DOPING, rel=0.02)
    assert results.summary["results"]["doping_cm3"] == pytest.approx(DOPING.mean(), rel=0.01)
    assert not codes(results)


def test_doping_from_a_lifetime_image_with_a_hole(tmp_path):
    maps = analyse(film(tmp_path), LIFETIME * [1, 0, 1], ["doping"]).maps.compute()
    assert maps.doping.values[0] == pytest.approx(DOPING * [1, np.nan, 1], rel=0.01, nan_ok=True)
    assert maps["flags"].values.ravel().tolist() == [0, Flag.NO_FIT, 0]


def test_high_injection_is_warned_of(tmp_path):
    assert "high-injection" in codes(analyse(film(tmp_path, 20.0, suns=300), 20, ["doping"]))


def test_the_back_velocity_of_each_pixel(tmp_path):
    velocity, diffusion = np.array([[1e3, 3e4, np.inf]]), 4 / (100 * KT) * (2.09e-4 / np.pi) ** 2
    lifetime = 1 / (1 / 200 + 1e-9 / (2.09e-4 / velocity + diffusion)) * [1, 1, 0.9]
    settings = {"absorber__bulk_lifetime_ns": 200, "absorber__lifetime_sigma_ns": 0.1}
    maps = analyse(
        film(tmp_path), lifetime, ["back_velocity", "back_velocity_flags"], **settings
    ).maps.compute()
    assert maps.back_velocity.values[0] == pytest.approx([1e3, 3e4, np.nan], rel=1e-4, nan_ok=True)
    assert maps.back_velocity_flags.values[0].tolist() == [0, 0, Flag.NO_FIT]
    surface = 2.09e-4 / velocity[0, :2] + diffusion
    slope = velocity[0, :2] ** 2 / 2.09e-4 * (surface / lifetime[0, :2]) ** 2 * 1e9
    sigma = analyse(tmp_path, lifetime, **settings).maps.back_velocity_sigma.values
    assert sigma[0, :2] == pytest.approx(0.1 * slope, rel=0.01)


def test_two_equal_surfaces(tmp_path):
    # Each half of the film then has one surface, and a d tan(a d) = S d / D for that half.
    phase, half = 0.4, 2.09e-4 / 2
    velocity, surface = phase * np.tan(phase) * 100 * KT / half, 1e9 * (half / phase) ** 2 / (100 * KT)
    settings = {"absorber__bulk_lifetime_ns": 500, "absorber__front_velocity_cm_s": velocity}
    results = analyse(film(tmp_path), 1 / (1 / 500 + 1 / surface), **settings)
    assert results.summary["results"]["back_velocity_cm_s"] == pytest.approx(velocity, rel=1e-4)


def test_the_papers_bulk_lifetime_is_ill_conditioned(tmp_path):
    results = analyse(
        film(tmp_path), 6.0, absorber__back_velocity_cm_s=1e6, absorber__thickness_sigma_um=0.05
    )
    figure = results.findings().results["bulk_lifetime_ns"]
    assert figure.value == pytest.approx(37.3, abs=0.05)
    assert figure.sigma == pytest.approx(9.2, abs=0.2)  # (37.3 / 7.15)² x 6.74 ns/µm x 0.05 µm
    assert "lifetime-ill-conditioned" in codes(results)


def test_inputs_that_do_not_fit(tmp_path):
    folder = film(tmp_path)
    assert "lifetime-inconsistent" in codes(analyse(folder, 50, absorber__bulk_lifetime_ns=20))
    with pytest.raises(InputError, match="Keep one"):
        analyse(folder, 6, absorber__bulk_lifetime_ns=20, absorber__back_velocity_cm_s=1e3)
    with pytest.raises(InputError, match="has the size 2 x 2"):
        analyse(folder, np.ones((2, 2)))
    with pytest.raises(InputError, match="Save it in ns"):
        analyse(folder, LIFETIME * 1e-9)
