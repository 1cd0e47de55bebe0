import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.model.findings import KeyFigure
from lumimage.physics.uncertainty import Estimate, propagate


def test_a_quotient_against_random_draws():
    drop = Estimate.of(0.05).with_shift("offset", 0.001)
    current = Estimate.of(0.03).with_shift("area", 0.0006).with_shift("noise", 0.0003)
    draws = np.random.default_rng(0).standard_normal((3, 100_000))
    drawn = (0.05 + 0.001 * draws[0]) / (0.03 + 0.0006 * draws[1] + 0.0003 * draws[2])
    figure = KeyFigure.of(propagate(np.divide, drop, current), "Rs")
    assert figure.uncertainty == pytest.approx(drawn.std(), rel=0.02)
    assert figure.sigma == pytest.approx(0.01 * 5 / 3, rel=0.02)
    assert figure.shifts["area"] < 0 < figure.shifts["offset"]


@given(st.integers(1, 30), st.floats(1e-3, 10), st.floats(1e-3, 10))
def test_scatter_averages_down_and_a_common_error_does_not(count, scatter, common):
    curve = Estimate.of(np.arange(count)).with_scatter("noise", scatter).with_shift("offset", common)
    budget = propagate(np.mean, curve).budget
    assert (budget["noise"], budget["offset"]) == pytest.approx((scatter / np.sqrt(count), common))


def test_a_shift_out_of_range_is_mirrored_and_an_unknown_one_stays_unknown():
    assert propagate(np.sqrt, Estimate.of(1.0).with_shift("area", -3)).uncertainty == pytest.approx(1)
    assert np.isnan(propagate(np.sqrt, Estimate.of(1.0).with_shift("model", np.nan)).uncertainty)
