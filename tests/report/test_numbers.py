import re

import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.model.findings import KeyFigure
from lumimage.report.numbers import error_text, figure_text


def with_error(value, unit, error):
    return KeyFigure(value, "", unit, shifts={"area": error})


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (KeyFigure(0.70988, "", "V"), "709.9 mV"),
        (KeyFigure(0.017, "", "fraction"), "1.7 %"),
        (KeyFigure(3.4841, "", "Ω cm²", 0.0077), "3.484 ± 0.008 Ω cm² (noise only)"),
        (KeyFigure(0.6317, "", "Ω cm²", 0.0014, shifts={"area": -0.04}), "0.63 ± 0.04 Ω cm²"),
        (with_error(0.66994, "V", 0.00123), "669.9 ± 1.2 mV"),
        (with_error(37.31, "ns", 12.4), "37 ± 12 ns"),
        (with_error(2641.0, "ns", 420), "2600 ± 400 ns"),
        (with_error(2.513e-9, "mA/cm²", 2.1e-10), "(2.51 ± 0.21)e-9 mA/cm²"),
        (with_error(-0.001, "K", 0.996), "0.0 ± 1.0 K"),
        (with_error(0.60412, "V", np.nan), "604 mV (uncertainty unknown)"),
        (KeyFigure(np.nan, "", "V"), "no value"),
        (KeyFigure(72, ""), "72"),
    ],
)
def test_figures_in_words(figure, text):
    assert figure_text(figure) == text


def test_errors_in_words():
    texts = [error_text(*pair) for pair in ((3.2e-4, "V"), (0.0, "1"), (2e15, "cm⁻³"), (np.nan, "V"))]
    assert texts == ["0.3 mV", "0", "2.0e15 cm⁻³", "of unknown size"]


@given(st.floats(-9, 9), st.floats(-6, 1), st.integers(-25, 25))
def test_rounding_loses_little_beside_the_uncertainty(digits, log_error, power):
    value, error = digits * 10.0**power, 10.0 ** (log_error + power)
    shown, spread, exponent = re.match(
        r"\(?(\S+) ± ([\d.]+)\)?(\S*)", figure_text(with_error(value, "", error))
    ).groups()
    assert abs(float(shown + exponent) - value) <= 0.17 * error
    assert float(spread + exponent) == pytest.approx(error, rel=0.17, abs=0)
    assert len(spread.replace(".", "").strip("0")) <= 2
