"""Several bands, and what is not a band, on spectra from textbook formulas."""

import numpy as np
import pytest
from absorber_builders import edge, emission, kt, noisy

from lumimage.physics.absorber.bands import band_between, find_edge
from lumimage.physics.absorber.peak import find_peak
from lumimage.physics.absorber.planck import fit_tail


def grid(gap, kelvin, below=0.5, bands=300):
    return np.linspace(gap - below, gap + 13 * kt(kelvin), bands)


def many(flux, counts, copies=40):
    return noisy(np.tile(flux, (copies, 1)), counts)


def bump(energy, centre, width):
    return np.exp(-0.5 * ((energy - centre) / width) ** 2)


@pytest.mark.parametrize(
    ("gap", "kelvin", "width"), [(1.2, 300, 0.015), (1.85, 300, 0.012), (2.3, 200, 0.007)]
)
@pytest.mark.parametrize("spacing", [0.06, 0.1, 0.15, 0.25])
@pytest.mark.parametrize("share", [1e-4, 3e-3, 0.03, 0.1, 0.3])
def test_a_second_phase_does_not_move_the_splitting(gap, kelvin, width, spacing, share):
    spacing, energy, qfls = spacing * kelvin / 300, grid(gap, kelvin), gap - 0.6
    absorptance = (1 - share) * edge(energy, gap, width) + share * edge(energy, gap - spacing, width)
    flux = emission(energy, qfls, kelvin, absorptance)
    brighter = flux.max() / flux[energy > gap].max()
    flux, sigma = many(flux, 5000 * brighter, copies=10)
    if brighter < 1000:
        assert fit_tail(energy, flux, kelvin, sigma).qfls == pytest.approx(qfls, abs=0.003)
    if spacing * 300 / kelvin > 0.2 and share < 0.2 and brighter < 1000:
        assert (find_edge(energy, flux, sigma, kelvin).bands == 2).all()


@pytest.mark.parametrize("height", [0.05, 3, 100])
@pytest.mark.parametrize(("below", "width"), [(0.2, 0.025), (0.3, 0.05), (0.45, 0.08)])
def test_a_defect_band_is_measured_and_passed_over(height, below, width):
    energy = grid(1.5, 300, below=0.8)
    own = emission(energy, 0.6, 300, edge(energy, 1.5, 0.012))
    defect = height * own.max() * bump(energy, 1.5 - below, width)
    flux, sigma = many(own + defect, 2e4 * max(height, 1), copies=10)
    found = find_edge(energy, flux, sigma, 300)
    peak, _, share, _ = band_between(energy, flux, sigma, 300, found.next_valley, found.valley)
    assert fit_tail(energy, flux, 300, sigma).qfls == pytest.approx(0.6, abs=0.001)
    assert found.energy == pytest.approx(energy[own.argmax()], abs=0.004)
    assert peak == pytest.approx(1.5 - below, abs=0.01)
    assert share == pytest.approx(defect.sum() / (own + defect).sum(), abs=0.015)
    assert share + found.share == pytest.approx(1)


def test_three_bands_are_counted_from_the_top():
    energy = grid(1.8, 300, below=0.9)
    own = emission(energy, 0.8, 300, edge(energy, 1.8, 0.01))
    flux, sigma = many(own + own.max() * (0.3 * bump(energy, 1.55, 0.03) + 8 * bump(energy, 1.2, 0.05)), 5e4)
    found = find_edge(energy, flux, sigma, 300)
    assert (found.bands == 3).all()
    assert band_between(energy, flux, sigma, 300, found.next_valley, found.valley)[0] == pytest.approx(
        1.55, abs=0.005
    )


@pytest.mark.parametrize("counts", [30, 300, 3e4, 1e7])
@pytest.mark.parametrize("width", [0.006, 0.014, 0.02])
@pytest.mark.parametrize(("depth", "period"), [(0, 1), (0.15, 0.03), (0.3, 0.06), (0.3, 0.12), (0.25, 0.2)])
def test_noise_and_fringes_are_no_bands(counts, width, depth, period):
    energy, phase = grid(1.15, 300), np.linspace(0, 6, 40)[:, None]
    fringes = (1 + depth * np.cos(2 * np.pi * energy / period + phase)) / (1 + depth)
    flux, sigma = noisy(emission(energy, 0.5, 300, edge(energy, 1.15, width) * fringes), counts)
    assert not (find_edge(energy, flux, sigma, 300).bands > 1).any()


@pytest.mark.parametrize("height", [0.01, 1, 300])
@pytest.mark.parametrize("width", [0.001, 0.004, 0.008])
@pytest.mark.parametrize("place", [1.3, 1.9])
def test_a_laser_line_is_no_band(height, width, place):
    energy = np.linspace(1.22, 2.1, 500)
    own = emission(energy, 1.0, 300, edge(energy, 1.6, 0.01))
    flux, sigma = many(own + height * own.max() * bump(energy, place, width), 1e4 * max(height, 1), copies=5)
    found = find_edge(energy, flux, sigma, 300)
    assert (found.bands == 1).all()
    assert fit_tail(energy, flux, 300, sigma).qfls == pytest.approx(1.0, abs=0.001)


def test_a_faint_broad_glow_above_the_edge_is_no_edge():
    energy = np.linspace(1.3, 2.6, 500)
    own = emission(energy, 1.0, 300, edge(energy, 1.6, 0.01))
    flux, sigma = many(own + 0.003 * own.max() * bump(energy, 2.25, 0.15), 1e6, copies=5)
    assert fit_tail(energy, flux, 300, sigma).qfls == pytest.approx(1.0, abs=0.001)


def test_understated_noise_makes_no_bands():
    energy = np.linspace(1.0, 2.2, 600)
    flux, sigma = many(emission(energy, 0.8, 300, edge(energy, 1.2, 0.012)), 500, copies=200)
    assert (find_edge(energy, flux, sigma / 4, 300).bands == 1).all()


def test_a_tail_that_falls_too_fast_is_held_at_the_bound():
    energy = grid(1.4, 300, below=0.2)
    flux = emission(energy, 1.0, 300, edge(energy, 1.4, 0.004) * edge(-energy, -1.5, 0.015))
    assert fit_tail(energy, flux, 300, fit_range=(1.47, 1.55)).qfls < 0.992
    assert fit_tail(energy, flux, 300).qfls == pytest.approx(0.999, abs=0.001)


@pytest.mark.parametrize("offset", [0, 1, 3, 50])
@pytest.mark.parametrize("bands", [40, 1000])
def test_noise_on_any_offset_has_no_peak(offset, bands):
    energy = np.linspace(1.2, 2.0, bands)
    flux = np.random.default_rng(1).normal(offset, 1, (300, bands)) * energy**-2
    for sigma in (np.broadcast_to(energy**-2, flux.shape), None):
        assert np.isfinite(find_peak(energy, flux, sigma).energy).mean() <= (0 if sigma is not None else 0.01)
