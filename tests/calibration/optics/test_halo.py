"""Against kernels and shapes that are written out here."""

import numpy as np
import pytest
from scipy.signal import fftconvolve

from lumimage.steps import fit_scatter

KERNELS = {
    "lorentzian": lambda r: 1 / (1 + (r / 3) ** 2),
    "two gaussians": lambda r: np.exp(-((r / 4) ** 2)) + 0.03 * np.exp(-((r / 20) ** 2)),
    "cone": lambda r: (1 - r / 14).clip(min=0),
}


def scene(kernel, share=0.25, zoom=1):
    """A triangle with a dark spot."""
    y, x = np.indices((60 * zoom, 70 * zoom)) / zoom
    inside = (y < 50) & (abs(x - 35) < 0.65 * (y - 8))
    true = 30_000 * inside * (1 - 0.7 * np.exp(-((y - 38) ** 2 + (x - 30) ** 2) / 20))
    spread = kernel(np.hypot(*np.ogrid[-60 * zoom : 60 * zoom + 1, -70 * zoom : 70 * zoom + 1]) / zoom)
    return true, (1 - share) * true + share * fftconvolve(true, spread / spread.sum(), "same"), inside


def unevenness(image, true, inside):
    return np.ptp(np.nanpercentile(image[inside] / true[inside], [1, 99]))


@pytest.mark.parametrize("background", [0, 300])
@pytest.mark.parametrize("name", KERNELS)
def test_any_falling_kernel_is_undone(name, background):
    true, seen, inside = scene(KERNELS[name])
    noisy = np.random.default_rng(0).poisson(seen.clip(min=0) + background).astype(float)
    noisy[3, 5], noisy[40, 40] = 50_000, np.nan
    restored = fit_scatter(noisy, inside, even_background=bool(background))(seen)
    assert unevenness(restored, true, inside) < 0.1 * unevenness(seen, true, inside)


def test_a_picture_that_is_binned_for_its_halo():
    true, seen, inside = scene(KERNELS["two gaussians"], zoom=8)
    restored = fit_scatter(seen, inside)(seen)
    assert unevenness(restored, true, inside) < 0.01
    assert restored.sum() == pytest.approx(true.sum(), rel=0.01)


def test_no_scatter_is_found_in_noise_and_a_nan_spoils_no_other_pixel():
    true, _, inside = scene(KERNELS["cone"])
    noisy = true + np.random.default_rng(0).normal(0, 5, true.shape)
    noisy[30, 35] = np.nan
    halo = fit_scatter(noisy, inside)
    assert halo.share < 0.002
    np.testing.assert_array_equal(np.isnan(halo(noisy)), np.isnan(noisy))


def test_a_sample_that_fills_the_picture_is_refused():
    with pytest.raises(ValueError, match="margin"):
        fit_scatter(np.ones((20, 20)), np.ones((20, 20), bool))
