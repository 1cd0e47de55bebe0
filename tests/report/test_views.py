import numpy as np
import pytest

from lumimage.model.findings import Figure
from lumimage.report.views import colour_limits, figure_text, scale_bar


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (Figure(0.70988, "", "V"), "709.9 mV"),
        (Figure(0.017, "", "fraction"), "1.7 %"),
        (Figure(3.4841, "", "Ω cm²", 0.0077), "3.484 ± 0.008 Ω cm²"),
        (Figure(37.31, "", "ns", 12.4), "37 ± 12 ns"),
        (Figure(2.513e-9, "", "mA/cm²", 3.1e-10), "(2.51 ± 0.31)e-9 mA/cm²"),
        (Figure(np.nan, "", "V"), "no value"),
        (Figure(72, ""), "72"),
    ],
)
def test_figures_in_words(figure, text):
    assert figure_text(figure) == text


def test_colour_limits_ignore_nan_and_a_hot_pixel_at_any_scale():
    values = np.linspace(1e-13, 2e-13, 10_000, dtype=np.float32)
    values[:3] = np.nan, 1.0, np.inf
    assert colour_limits(values) == pytest.approx((1e-13, 2e-13), rel=0.01, abs=0)
    assert colour_limits(np.full(5, np.nan)) is None
    low, high = colour_limits(np.full(5, 1e-13))
    assert 0 < low < 1e-13 < high < 2e-13


def test_scale_bars():
    assert scale_bar(100, 124) == (pytest.approx(2000 / 12_400), "2 mm")
    assert scale_bar(64, None) == (20 / 64, "20 px")
