import numpy as np
import pytest
from scipy.optimize import nnls

from lumimage.physics.robust import non_negative_fit, quantile, robust_sigma


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@pytest.mark.parametrize("axis", [None, 0, 1, -1])
@pytest.mark.parametrize("missing", [0, 0.3, 0.95, 1])
def test_quantiles_and_scatter_are_those_of_numpy(axis, missing):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((6, 7, 4)) < missing, np.nan, rng.normal(size=(6, 7, 4)))
    for share in (0, 0.2, 0.5, 1):
        np.testing.assert_allclose(quantile(values, share, axis), np.nanquantile(values, share, axis))
    deviation = np.nanmedian(abs(values - np.nanmedian(values, axis, keepdims=True)), axis)
    np.testing.assert_allclose(robust_sigma(values, axis), 1.482602 * deviation, rtol=1e-6)


def test_no_values_have_no_scatter_and_infinite_ones_are_left_out():
    assert np.isnan(robust_sigma([]))
    assert robust_sigma([1, 2, 3, np.inf, -np.inf, np.inf]) == pytest.approx(1.482602)


@pytest.mark.parametrize("seed", range(10))
def test_the_short_fit_is_that_of_all_equations_even_with_empty_rows_and_unequal_scales(seed):
    rng = np.random.default_rng(seed)
    terms = rng.random((6, 500)) * 10.0 ** rng.integers(-6, 6, (6, 1))
    terms[seed % 6] = 0
    wanted = rng.normal(size=6) / (terms.max(axis=1) + 1e-30) @ terms + rng.random(500)
    found = non_negative_fit(np.vstack([terms, wanted]))
    np.testing.assert_allclose(found, nnls(terms.T, wanted)[0], rtol=1e-6, atol=1e-12)
