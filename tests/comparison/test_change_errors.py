"""The error bars of changes, against closed forms and simulated noise."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from lumimage.calibration.registration.filters import noise_from_scatter
from lumimage.calibration.registration.warp import Warp, translation
from lumimage.comparison.change import Planes, Scaling, _widened, changed
from lumimage.comparison.key_figures import _difference
from lumimage.comparison.overlay import Overlay, _shared_structure, _with_misfit
from lumimage.comparison.resampling import Resampler, _kernel, blurred_variance
from lumimage.model.findings import KeyFigure

SHAPE = (200, 200)
BOX = np.s_[0:200, 0:200]
EVERYWHERE = np.ones(SHAPE, bool)
UNMOVED = (Resampler(None),) * 2, (EVERYWHERE,) * 2
NOISE = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)
Y, X = np.indices(SHAPE, np.float32)


@pytest.mark.parametrize(("shift", "blur"), [(None, 0.3), ((0.5, 0.2), 0), ((0.3, 0.5), 0.4)])
def test_the_variance_of_resampled_noise(shift, blur):
    warp = shift and Warp(translation(*shift))
    placed = Resampler(warp, blur).placed(np.s_[10:190, 10:190], EVERYWHERE)
    stated = placed.variance(np.full(SHAPE, 9, np.float32)[placed.source])
    assert np.median(stated) == pytest.approx(placed.values(3 * NOISE[placed.source]).var(), rel=0.04)


def test_the_variance_of_one_noisy_pixel_spreads_with_the_squared_weights():
    placed, spike = Resampler(None, 2.0).placed(BOX, EVERYWHERE), ((X == 99) & (Y == 99)).astype(np.float32)
    np.testing.assert_allclose(placed.variance(spike), placed.values(spike) ** 2, atol=1e-7)
    kernel = _kernel(2.0)
    assert kernel @ (np.arange(kernel.size) - kernel.size // 2) ** 2 == pytest.approx(2, rel=1e-3)


def test_noise_is_told_from_slopes_and_lines():
    assert noise_from_scatter(3 * NOISE + X * Y / 10 + 50 * (X % 7 == 0)) == pytest.approx(3, rel=0.03)


def test_a_sigma_is_widened_to_the_scatter_but_never_narrowed():
    for stated, expected in ((0.5, 2), (3, 3)):
        assert _widened(np.full(SHAPE, stated), 2 * NOISE + 5, X).mean() == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(("steps", "misfit"), [(None, 1e-6), ((0.025, 0.03), 1e-4)])
def test_the_noise_of_both_sides_and_the_misfit_add_in_squares(steps, misfit):
    overlay = Overlay(*UNMOVED, BOX)
    laid = SimpleNamespace(overlay=SimpleNamespace(placed=overlay.placed, error_variance=lambda *_: misfit))
    sides = [
        Planes(np.zeros(SHAPE, "u1"), mean + 0.01 * NOISE, np.full(SHAPE, sigma, "f4"))
        for mean, sigma in ((0.6, 3e-4), (0.5, 4e-4))
    ]
    made = changed(Scaling(steps, False), laid, *sides)
    first, second, sigma = made["before"], made["after"], made["change_sigma"]
    # The misfit is a variance of the light, relative to its level at the map's mean.
    per_light = 0.025 * 0.03 / np.exp((first - 0.6) / 0.025 + (second - 0.5) / 0.03) if steps else 0.6 * 0.5
    np.testing.assert_allclose(sigma**2 - 5e-4**2, misfit * per_light, rtol=0.01)


def test_a_misplacement_gives_the_squared_slope_times_its_variance():
    ramp = 3 * X
    variance = Overlay(*UNMOVED, BOX, (0.04, 0, 0), even=0.5).error_variance(ramp, ramp)
    assert variance[100, 100] == pytest.approx(1.5 * 0.04 * 9)
    assert list(_shared_structure(X**2, 2 * X**2, 1))[1][100, 100] == pytest.approx(2 * 4)


def test_the_misfit_of_a_simulated_misplacement_is_found():
    """Each pixel is misplaced by 0.3 pixels rms, on a pattern that fills half of the picture."""
    pattern = [2 + 0.8 * np.sin(x / 4) * np.clip(Y / 50 - 2, 0, 1) for x in (X, X + 0.3 * NOISE)]
    pattern[1] *= 1 + 0.005 * NOISE.T[::-1]
    pictures = [SimpleNamespace(brightness=one, level=1.0, sample=np.ones(SHAPE, bool)) for one in pattern]
    overlay, misfit, noise = _with_misfit(Overlay(*UNMOVED, BOX), *pictures, most_noise=1e-5)
    assert misfit + noise == pytest.approx(np.log(pattern[1] / pattern[0]).var(), rel=0.15)
    assert overlay.even == pytest.approx((noise - 1e-5) / misfit)
    stated = overlay.error_variance(*pattern).mean() / (1 + overlay.even)
    assert stated == pytest.approx(1.3 * ((pattern[1] - pattern[0]).var() - 0.01**2), rel=0.15)


def test_only_common_errors_cancel_in_the_change_of_a_key_figure():
    assert _difference(KeyFigure(1.0, "", sigma=3), KeyFigure(2.0, "", sigma=4), []).sigma == pytest.approx(5)
    before = KeyFigure(1.0, "", shifts={"area": 5, "light": 3})
    after = KeyFigure(2.0, "", shifts={"area": 7, "light": 4})
    assert _difference(before, after, ["area"]).shifts == pytest.approx({"area": 2, "light": 5})


def test_the_error_of_a_sharp_feature_spreads_over_its_reach():
    spike = ((X == 99) & (Y == 99)).astype(np.float32)
    widths = [np.count_nonzero(one[99] > 1e-6) for one in _shared_structure(spike, spike, 3)]
    assert widths == [3 + 6, 3 + 6, 5 + 6]


def test_the_variance_of_blurred_noise():
    assert blurred_variance(3, 1.5) == pytest.approx(gaussian_filter(3 * NOISE, 1.5**0.5).var(), rel=0.05)


def test_only_the_fine_part_of_a_change_counts_as_error():
    """With a reach of 2, the background is a mean over 23 pixels, which passes a known share of a wave."""
    wave = np.exp(0.01 * np.cos(2 * np.pi * X / 40))
    pictures = [SimpleNamespace(brightness=one, level=1.0, sample=X >= 0) for one in (np.ones_like(X), wave)]
    noise = _with_misfit(Overlay(*UNMOVED, BOX, reach=2), *pictures)[2]
    assert noise == pytest.approx(0.01**2 / 2 * (1 - np.sinc(23 / 40)) ** 2, rel=0.1)
