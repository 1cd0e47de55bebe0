import tracemalloc

import numpy as np
import pytest
from builders import VT, run, write_folder
from hypothesis import given, strategies as st

from lumimage.model.findings import KeyFigure
from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import Estimate, linearised, propagate
from lumimage.physics.voltage import voltage_at_temperature


def test_a_quotient_against_random_draws():
    drop = Estimate.of(0.05).with_shift("offset", 0.001)
    current = Estimate.of(0.03).with_shift("area", 0.0006).with_shift("noise", 0.0003)
    draws = np.random.default_rng(0).standard_normal((3, 100_000))
    drawn = (0.05 + 0.001 * draws[0]) / (0.03 + 0.0006 * draws[1] + 0.0003 * draws[2])
    figure = KeyFigure.of(propagate(np.divide, drop, current), "Rs")
    assert figure.uncertainty == pytest.approx(drawn.std(), rel=0.02)
    assert figure.sigma == pytest.approx(0.01 * 5 / 3, rel=0.02)
    assert figure.shifts["area"] < 0 < figure.shifts["offset"]


@given(st.integers(1, 30), st.floats(1e-3, 10), st.floats(1e-3, 10))
def test_scatter_averages_down_and_a_common_error_does_not(count, scatter, common):
    curve = Estimate.of(np.arange(count)).with_scatter("noise", scatter).with_shift("offset", common)
    budget = propagate(np.mean, curve).budget
    assert (budget["noise"], budget["offset"]) == pytest.approx((scatter / np.sqrt(count), common))


def test_a_shift_out_of_range_is_mirrored_and_an_unknown_one_stays_unknown():
    assert propagate(np.sqrt, Estimate.of(1.0).with_shift("area", -3)).uncertainty == pytest.approx(1)
    assert np.isnan(propagate(np.sqrt, Estimate.of(1.0).with_shift("model", np.nan)).uncertainty)


def test_correlated_errors_of_very_different_sizes():
    covariance = np.array([[1e-20, -0.9e-6, 0], [-0.9e-6, 1e8, 0], [0, 0, 0]])
    found = Estimate.of(np.zeros(3)).with_covariance("fit", covariance)
    assert propagate(np.dot, [1e10, 1e-4, 1], found).uncertainty == pytest.approx(np.sqrt(2 - 1.8))


def test_a_tangent_gives_the_first_order_shift():
    estimate = Estimate.of([2.0, 0.5]).with_shift("area", [0.2, 0])
    tangent = linearised(lambda x: [x[0] ** 2, x[0] * x[1]], estimate.value)
    np.testing.assert_allclose(propagate(tangent, estimate).shifts["area"], [0.8, 0.1], rtol=1e-5)


@given(st.floats(0.3, 1.0), st.floats(200, 400), st.floats(200, 400), st.floats(1, 2))
def test_a_voltage_at_another_temperature_emits_the_same(voltage, first, second, gap):
    def log_emission(volts, kelvin):
        return np.log(kelvin) + (volts - gap) / thermal_voltage(kelvin)

    moved = voltage_at_temperature(voltage, first, second, gap)
    assert log_emission(moved, second) == pytest.approx(log_emission(voltage, first), abs=1e-9)


@pytest.mark.parametrize("size", [2, 64, 65, 129, 2000])
def test_any_weighted_sum_of_a_curve_has_its_exact_uncertainty(size):
    rng = np.random.default_rng(size)
    sigma, x = rng.uniform(0.5, 2, size), np.arange(size)
    differences = np.array([(x == i) - 1.0 * (x == 0) for i in (1, min(64, size - 1), size - 1)])
    line = np.linalg.pinv(np.column_stack([x, x**0]))
    weights = np.vstack([differences, np.full(size, 1 / size), line, rng.normal(size=size)])
    curve = Estimate.of(rng.normal(size=size)).with_scatter("noise", sigma)
    np.testing.assert_allclose(curve.uncertainty, sigma)
    found = propagate(np.dot, weights, curve)
    np.testing.assert_allclose(found.uncertainty, np.linalg.norm(weights * sigma, axis=1), rtol=1e-6)


def test_a_long_curve_keeps_its_correlations_in_little_memory():
    size = 2000
    tracemalloc.start()
    curve = Estimate.of(np.ones(size)).with_scatter("noise", 0.1).with_shift("offset", 1.0)
    change = propagate(lambda values: values - values[0], curve)[1:]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * size**2 / 5
    np.testing.assert_allclose(change.uncertainty, 0.1 * np.sqrt(2))
    assert propagate(np.mean, change).uncertainty == pytest.approx(0.1 * np.sqrt(1 + 1 / (size - 1)))


@pytest.mark.parametrize("frames", [64, 65])
def test_the_change_over_a_warming_series_has_the_noise_of_both_ends(tmp_path, frames):
    image = np.full((8, 8), 2e4, np.float32)
    rows = [
        {"image": image, "suns": 1, "time_s": n, "temperature_K": float(kelvin)}
        for n, kelvin in enumerate(np.linspace(297.15, 299.15, frames))
    ]
    settings = '[sample]\nmask = "none"\n[frames]\nseries = "time"\n[camera]\ngain_e_per_count = 1.0\n'
    results = run(write_folder(tmp_path, rows, settings), ["vint_change"], voltage__offset=0.4)
    budget = results.findings().results["vint_change_V"].budget
    assert budget["noise"] == pytest.approx(VT * np.sqrt(2 / image.sum()), rel=0.01)
    assert budget["repeatability"] == pytest.approx(VT * 0.002 * np.sqrt(2), rel=0.01)


def test_scatter_of_a_table_and_of_a_number():
    sigma = np.array([[1.0, 0, 2], [0, np.nan, 3]])
    table = Estimate.of(np.ones((2, 3))).with_scatter("noise", sigma)
    np.testing.assert_array_equal(table.uncertainty, sigma)
    assert len(table.shifts) == 4 and list(table[0, 2].shifts) == ["noise/2"]
    assert propagate(np.sum, table[:, 2]).uncertainty == pytest.approx(np.sqrt(13))
    assert Estimate.of(5.0).with_scatter("noise", 2).uncertainty == 2


def test_one_source_adds_with_its_sign_and_two_add_in_squares():
    value = Estimate.of(1.0).with_shift("a", 5).with_shift("a", -2).with_shift("b", -4)
    assert (value.shifts["a"], value.budget["b"], value.uncertainty) == (3, 4, 5)
    assert propagate(np.subtract, value, Estimate.of(7.0).with_shift("a", 3)).budget == {"a": 0, "b": 4}


@given(st.integers(0, 999), st.integers(1, 5))
def test_the_parts_of_a_covariance_give_it_back(seed, rank):
    root = np.random.default_rng(seed).normal(size=(4, rank))
    parts = np.array([*Estimate.of(np.zeros(4)).with_covariance("fit", root @ root.T).shifts.values()])
    np.testing.assert_allclose(parts.T @ parts, root @ root.T, atol=1e-9)


def test_a_mirrored_shift_keeps_its_sign_and_a_missing_value_has_none():
    found = propagate(np.sqrt, Estimate.of([1.0, -1.0, 4.0]).with_shift("area", [-3, 5, 5]))
    np.testing.assert_array_equal(found.shifts["area"], [-1, 0, 1])


def test_only_rounding_is_dropped():
    value = Estimate.of(1e6).with_shift("rounding", 1e-8).with_shift("small", 1e-4)
    assert propagate(np.negative, value).shifts == pytest.approx({"rounding": 0, "small": -1e-4}, rel=1e-4)


def test_an_expansion_about_zero_and_about_a_large_value():
    at = np.array([0.0, -1e9])
    expansion = linearised(lambda x: np.exp(x[0]) + (x[1] / 1e9) ** 2, at)
    assert expansion(at + np.array([0.1, 2e8])) == pytest.approx(2 + 0.1 - 0.4, rel=1e-5)
