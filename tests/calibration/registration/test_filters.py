import numpy as np
import pytest
from scipy import ndimage

from lumimage.calibration.registration.filters import blurred, filtered, interpolated

SHAPES = [(1, 1), (3, 40), (33, 16), (150, 2000)]


@pytest.mark.parametrize("shape", SHAPES)
def test_filters_are_those_of_scipy(shape):
    rng = np.random.default_rng(0)
    image, weights = rng.random(shape, np.float32), rng.normal(size=7)
    expected = ndimage.correlate(image, np.outer(weights, weights), mode="nearest")
    np.testing.assert_allclose(filtered(image, weights), expected, atol=1e-5)
    for sigma in (0, 0.6, 9):
        expected = ndimage.gaussian_filter(image, sigma, mode="nearest")
        np.testing.assert_allclose(blurred(image, sigma), expected, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_interpolation_is_that_of_scipy_also_beyond_the_edge(shape):
    rng = np.random.default_rng(0)
    images = rng.random((2, *shape), np.float32)
    places = np.array([rng.uniform(-2, size + 2, (400, 400)) for size in shape], np.float32)
    expected = [ndimage.map_coordinates(one, places, order=1, mode="nearest") for one in images]
    np.testing.assert_allclose(interpolated(images, places), expected, atol=1e-6)
