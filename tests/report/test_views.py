import numpy as np
import pytest

from lumimage.report.views import colour_limits, scale_bar


def test_colour_limits_ignore_nan_and_a_hot_pixel_at_any_scale():
    values = np.linspace(1e-13, 2e-13, 10_000, dtype=np.float32)
    values[:3] = np.nan, 1.0, np.inf
    assert colour_limits(values) == pytest.approx((1e-13, 2e-13), rel=0.01, abs=0)
    assert colour_limits(np.full(5, np.nan)) is None
    assert colour_limits(np.linspace(-1, 3, 1001), centred=True) == pytest.approx((-2.98, 2.98))
    low, high = colour_limits(np.full(5, 1e-13))
    assert 0 < low < 1e-13 < high < 2e-13


def test_scale_bars():
    assert scale_bar(100, 124) == (pytest.approx(2000 / 12_400), "2 mm")
    assert scale_bar(64, None) == (20 / 64, "20 px")
