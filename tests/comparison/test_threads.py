import dask
import numpy as np
import pytest
from scipy import ndimage

from lumimage.calibration.registration.warp import Warp
from lumimage.comparison.resampling import Resampler
from lumimage.comparison.threads import at_once, in_bands


@pytest.mark.parametrize("threads", [1, 3])
def test_bands_give_what_the_whole_image_gives(threads):
    image = np.random.default_rng(0).random((300, 2000), np.float32)
    with dask.config.set(num_workers=threads):
        (found,) = in_bands(lambda one, gain: [gain * ndimage.maximum_filter(one, 7)], image, 2.0, reach=3)
    np.testing.assert_array_equal(found, 2 * ndimage.maximum_filter(image, 7))


def test_threads_keep_the_callers_error_state_and_pass_on_errors():
    with dask.config.set(num_workers=2):
        with np.errstate(divide="ignore"):
            assert at_once(np.log, [0.0, 1.0]) == [-np.inf, 0]
        with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
            at_once(np.log, [1.0, 0.0])


def test_a_picture_of_many_bands_is_moved_as_by_scipys_splines():
    image = np.random.default_rng(0).random((400, 1000), np.float32)
    warp = Warp(np.array([[1, 0.02, 3.3], [-0.02, 1, 5.7], [0, 0, 1]]))
    placed = Resampler(warp, rim=1).placed(np.s_[0:400, 0:1000], np.ones(image.shape, bool))
    found = placed.values(image[placed.source])
    x, y = warp.places(np.arange(1000.0), np.arange(400.0))
    within = ndimage.binary_erosion((x > 12) & (x < 987) & (y > 12) & (y < 387))
    np.testing.assert_allclose(found[within], ndimage.map_coordinates(image, [y, x])[within], atol=5e-4)
    assert np.isnan(found[(y < 0) | (x > 999)]).all()
