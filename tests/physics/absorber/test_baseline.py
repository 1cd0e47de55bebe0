import numpy as np
import pytest
from absorber_builders import edge, emission, kt
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

from lumimage.physics.absorber.baseline import find_baseline

PEAK = 1e4


def counts(kelvin=300, reach=16, bands=300, level=0.0, noise=2.0, width=0.5):
    energy = np.linspace(1.4 - 8 * kt(kelvin), 1.4 + reach * kt(kelvin), bands)
    flux = emission(energy, 1.4 - 15 * kt(kelvin), kelvin, edge(energy, 1.4, width * kt(kelvin)))
    light = PEAK * flux / flux.max()
    sigma = noise * np.sqrt(1 + light / 10)
    return energy, light + level + np.random.default_rng(bands).normal(0, sigma), sigma, kelvin


@pytest.mark.parametrize("level", [-200, -20, 20, 200, 5000])
@pytest.mark.parametrize(
    ("kelvin", "reach", "bands"), [(300, 12, 80), (300, 30, 1300), (100, 16, 200), (350, 11, 300)]
)
@pytest.mark.parametrize("noise", [0.01, 2])
def test_a_level_of_either_sign_is_found(level, kelvin, reach, bands, noise):
    found = find_baseline(*counts(kelvin, reach, bands, level, noise))
    assert found.seen
    assert found.level == pytest.approx(level, abs=3)


@pytest.mark.parametrize("noise", [0.001, 2, 100])
@pytest.mark.parametrize("width", [0.3, 0.95])
def test_no_level_is_invented(noise, width):
    found = find_baseline(*counts(noise=noise, width=width))
    assert (found.seen, found.level) == (True, 0)


@pytest.mark.parametrize("level", [-30, 0, 60])
@pytest.mark.parametrize("reach", [3, 5.5])
def test_a_short_range_removes_nothing_and_covers_the_level(level, reach):
    found = find_baseline(*counts(reach=reach, level=level))
    assert (found.seen, found.level) == (False, 0)
    assert abs(level) <= 2 * found.sigma <= 0.05 * PEAK


def test_noise_that_is_cut_off_at_zero_is_no_level():
    energy, values, sigma, _ = counts(reach=30, noise=20)
    assert find_baseline(energy, values.clip(0), np.where(values > 0, sigma, 0)).level == 0


def test_a_broad_band_that_the_range_cuts_is_no_level():
    energy = np.linspace(1.0, 1.3, 300)
    assert find_baseline(energy, PEAK * np.exp(-(((energy - 1.14) / 0.2) ** 2)), np.ones(300), 80).level == 0


@given(arrays(float, st.integers(2, 40), elements=st.floats(-1e9, 1e9) | st.just(np.nan)))
def test_any_numbers_give_a_finite_level(values):
    found = find_baseline(np.linspace(1, 1.6, values.size), values, np.ones(values.size))
    assert np.isfinite([found.level, found.sigma]).all()
