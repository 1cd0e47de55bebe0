"""Against Siebentritt et al. 2021, Wang et al. 2022, and solutions by other means."""

import numpy as np
import pytest
from absorber_builders import PREFACTOR, green_fill_factor, kt
from hypothesis import given, strategies as st
from scipy.integrate import quad
from scipy.linalg import eigvalsh_tridiagonal

from lumimage.physics.absorber import recombination as film
from lumimage.physics.absorber.intensity import gap_trend, implied_fill_factor, odf_from_signal
from lumimage.physics.absorber.radiative_limit import (
    current_from_flux,
    qfls_from_flux,
    solar_flux_above,
    voc_sq,
)


@pytest.mark.parametrize(
    ("gap", "jsc", "voc"),
    [(1.00, 48.22, 0.7648), (1.12, 43.81, 0.8766), (1.34, 35.03, 1.0817), (1.60, 25.47, 1.3245)],
)
def test_the_shockley_queisser_table(gap, jsc, voc):
    assert current_from_flux(solar_flux_above(gap)) == pytest.approx(jsc, abs=0.01)
    assert voc_sq(gap, 300) == pytest.approx(voc, abs=1e-4)
    assert voc_sq(gap, 300, solar_flux_above(gap) / 2) == pytest.approx(voc - kt(300) * np.log(2), abs=1e-4)


@given(st.floats(0.6, 2.5), st.floats(80, 400))
def test_the_flux_of_a_step_absorber_gives_its_splitting(gap, kelvin):
    qfls = gap - 10 * kt(kelvin)
    flux, _ = quad(
        lambda energy: PREFACTOR * energy**2 / np.expm1((energy - qfls) / kt(kelvin)), gap, gap + 1
    )
    assert qfls_from_flux(flux, gap, kelvin) == pytest.approx(qfls, abs=1e-5)


def test_lifetimes_are_weighted_by_amplitude():
    assert film.effective_lifetime([3, 1], [2, 18]) == pytest.approx(6)


def test_the_papers_gain_from_a_longer_lifetime():
    assert film.qfls_gain(28.8, 6.0, 296) == pytest.approx(0.040, abs=1e-4)


@pytest.mark.parametrize(("thickness", "bulk"), [(2.09, 37.3), (2.00, 70.8)])
def test_the_papers_bulk_lifetime(thickness, bulk):
    surface = film.one_surface_lifetime(1e6, thickness, 100, 296)
    assert film.remaining_lifetime(6.0, surface) == pytest.approx(bulk, abs=0.05)
    assert film.one_surface_velocity(surface, thickness, 100, 296) == pytest.approx(1e6)


def test_a_graded_contact():
    assert film.graded_velocity(1e6, kt(296) * np.log(1000), 296) == pytest.approx(1e3)


@pytest.mark.parametrize(("front", "back"), [(0, 1e3), (1e3, 1e6), (5e4, 2e4), (1e7, 1e5)])
def test_the_slab_equals_the_slowest_mode_of_a_grid(front, back):
    cells, diffusivity = 400, 50 * kt(300)
    step = 1.5e-4 / cells
    hop = np.full(cells - 1, diffusivity / step**2)
    loss = np.append(hop, 0) + np.append(0, hop)
    loss[[0, -1]] += [velocity / step / (1 + velocity * step / 2 / diffusivity) for velocity in (front, back)]
    lifetime = 1e9 / eigvalsh_tridiagonal(loss, -hop)[0]
    assert film.slab_lifetime(front, back, 1.5, 50, 300) == pytest.approx(lifetime, rel=1e-4)
    assert film.back_velocity(lifetime, front, 1.5, 50, 300) == pytest.approx(back, rel=1e-3)


def test_impossible_lifetimes_have_no_answer():
    assert np.isnan(film.remaining_lifetime(10, 5))
    assert np.isnan(film.one_surface_velocity(0.1, 2, 100, 300))
    assert np.isnan(film.back_velocity(1000, 1e5, 2, 100, 300))


def test_doping_follows_from_mass_action():
    electrons = 2e17 * 20e-9 / 2e-4
    qfls = 1.0 + kt(296) * np.log(electrons * 3e16 / (7e17 * 1.5e19))
    assert film.doping_density(qfls, 1.0, 296, 2e17, 20, 2, (7e17, 1.5e19)) == pytest.approx(
        (3e16, electrons)
    )


@given(st.floats(0.9, 2.1), st.floats(1e-3, 1e9))
def test_a_power_law_gives_its_exponent(odf, scale):
    suns = np.array([0.01, 0.3, 0.5, 1, 4])
    assert odf_from_signal(suns, scale * suns**odf) == pytest.approx(odf)


@given(st.floats(0.6, 1.3), st.floats(1, 2), st.integers(3, 12))
def test_the_implied_fill_factor_is_greens(voc, ideality, levels):
    suns = np.geomspace(0.02, 1.3, levels)
    fill_factor, _ = implied_fill_factor(suns, voc + ideality * kt(298.15) * np.log(suns))
    assert fill_factor == pytest.approx(green_fill_factor(voc, ideality), abs=3e-4)


def test_the_implied_fill_factor_of_two_diodes():
    voltage = np.linspace(0.3, 0.7, 4001)
    suns = 0.7 * np.exp((voltage - 0.7) / kt(300)) + 0.3 * np.exp((voltage - 0.7) / (2 * kt(300)))
    fill_factor, _ = implied_fill_factor(suns[::200], voltage[::200])
    assert fill_factor == pytest.approx(np.max(voltage * (1 - suns)) / 0.7, abs=5e-4)


def test_no_fill_factor_far_from_the_best_power():
    suns = np.array([0.5, 1.0])
    assert np.isnan(implied_fill_factor(suns, 1.0 + 0.026 * np.log(suns))[0])


def test_curves_are_compared_only_where_both_were_measured():
    suns, others = np.geomspace(0.01, 1, 5), np.geomspace(0.1, 10, 4)
    assert gap_trend(suns, suns**1.1, others, others**1.3)[1] == pytest.approx(0.2)
    assert np.isnan(gap_trend(suns, suns, others * 8, others)).all()
