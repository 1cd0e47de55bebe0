import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.physics import regression


def fitted(terms, response, weight, anchored=False):
    """Fit (observation, term) against (observation, pixel)."""
    state = regression.empty_state(terms.shape[1], response.shape[1], float, anchored)
    for row, values, one in zip(terms, response, weight, strict=True):
        regression.add_observation(state, np.full(values.size, one), [*row, values])
    with np.errstate(all="ignore"):
        return regression.solve(state, terms.shape[1])


@given(st.integers(0, 999), st.integers(1, 3), st.booleans())
def test_the_fit_and_its_covariance_are_those_of_the_normal_equations(seed, count, anchored):
    rng = np.random.default_rng(seed)
    terms, response = rng.normal(2, 1, (9, count)), rng.normal(size=(9, 1))
    weight = rng.uniform(0.2, 5, 9) * (np.arange(9) % 5 > 0)
    design = terms if anchored else np.column_stack([terms, np.ones(9)])
    covariance = np.linalg.inv(design.T * weight @ design)
    best = covariance @ (design.T * weight @ response[:, 0])
    fit, (first, second) = fitted(terms, response, weight, anchored), rng.normal(size=(2, count))
    assert np.ravel(fit.slopes) == pytest.approx(best[:count])
    assert fit.intercept == pytest.approx(0 if anchored else best[-1], abs=1e-9)
    assert fit.chi_square == pytest.approx(weight @ (response[:, 0] - design @ best) ** 2)
    assert fit.error_scale(False) == pytest.approx(fit.chi_square / (7 - design.shape[1]))
    assert fit.variance(first) == pytest.approx(first @ covariance[:count, :count] @ first)
    assert fit.covariance(first, second) == pytest.approx(first @ covariance[:count, :count] @ second)
    if not anchored:
        assert fit.variance(list(fit.means[:-1])) + 1 / fit.weight == pytest.approx(covariance[-1, -1])


def test_the_variance_from_the_residuals_matches_random_draws():
    rng = np.random.default_rng(0)
    fit = fitted(rng.normal(size=(5, 2)), rng.normal(0, 3, (5, 40_000)), np.ones(5))
    assert np.mean(fit.variance([1, 0]) * fit.error_scale(False)) == pytest.approx(fit.slopes[0].var(), 0.03)


@pytest.mark.parametrize(("reduced", "scale"), [(0.1, 2), (5.99, 2), (6.01, 6.01)])
def test_known_noise_yields_only_to_a_chi_square_four_sigma_above_it(reduced, scale):
    """With 8 degrees of freedom, the reduced chi-square has a relative sigma of a half."""
    x = np.linspace(-1, 1, 10)[:, None]
    residual = x**2 - np.mean(x**2)
    fit = fitted(x, residual * np.sqrt(8 * reduced / np.sum(residual**2)), np.ones(10))
    assert fit.error_scale(True, 2.0) == pytest.approx(scale)


def test_the_scatter_needs_one_degree_of_freedom():
    x, y = np.array([[0.1], [0.7], [1.3]]), np.array([[0.3], [1.1], [0.3]])
    with np.errstate(all="ignore"):
        for count in (1, 2):
            exact = fitted(x[:count], y[:count], np.ones(count))
            assert np.isnan(exact.error_scale(False)) and exact.error_scale(True) == 1
    assert fitted(x, y, np.ones(3)).error_scale(False) == pytest.approx(2 / 3 * 0.8**2)


def test_independence_is_what_the_correlation_leaves():
    terms = np.random.default_rng(0).normal(size=(20, 2)) @ [[1, 2], [0, 1]]
    expected = 1 - np.corrcoef(terms.T)[0, 1] ** 2
    assert fitted(terms, np.ones((20, 1)), np.ones(20)).independence == pytest.approx(expected)
