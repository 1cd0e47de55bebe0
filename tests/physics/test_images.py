import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.stats import median_abs_deviation
from skimage.measure import block_reduce

from lumimage.physics.images import bin_mean, fill_nearest
from lumimage.physics.robust import robust_sigma


@given(st.integers(1, 20), st.integers(1, 20), st.integers(1, 7), st.integers(1, 7))
@pytest.mark.filterwarnings("ignore:Mean of empty slice")
def test_binning_agrees_with_scikit_image(height, width, rows, columns):
    random = np.random.default_rng(height * width)
    image = np.where(random.random((height, width)) < 0.3, np.nan, random.random((height, width)))
    expected = block_reduce(image, (rows, columns), np.nanmean, cval=np.nan)
    np.testing.assert_allclose(bin_mean(image, (rows, columns)), expected)


def test_a_gap_takes_the_nearest_value():
    assert fill_nearest(np.array([[1, np.nan, np.nan, 4.0]])).tolist() == [[1, 1, 4, 4]]
    assert np.isnan(fill_nearest(np.full((2, 2), np.nan))).all()


@pytest.mark.parametrize("axis", [None, 0, 1])
@pytest.mark.parametrize("gap", [0.0, np.nan])
def test_the_robust_scatter_agrees_with_scipy(axis, gap):
    values = np.random.default_rng(0).normal(size=(9, 12))
    values[2, 3] = gap
    expected = median_abs_deviation(values, axis=axis, scale="normal", nan_policy="omit")
    np.testing.assert_allclose(robust_sigma(values, axis), expected)


def test_no_values_have_no_scatter():
    assert np.isnan(robust_sigma([])) and np.isnan(robust_sigma([np.nan]))
