import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.physics.constants import PLANCK_PREFACTOR, thermal_voltage
from lumimage.physics.voltage import (
    collection_from_vint,
    offset_from_signal,
    rs_from_vint,
    vint_from_signal,
    vint_sigma_from_signal,
)


def test_constants():
    assert thermal_voltage(300) == pytest.approx(0.025852, abs=1e-6)
    assert pytest.approx(9.88329e22, rel=1e-5) == PLANCK_PREFACTOR


def test_a_decade_of_signal_is_59_millivolts():
    low, high = vint_from_signal([10, 100], thermal_voltage(298.15), 0.4)
    assert high - low == pytest.approx(0.05916, abs=1e-5)


def test_the_blocked_kernel_equals_the_plain_expression():
    signal = np.random.default_rng(0).lognormal(5, 3, (700, 500)).astype(np.float32)
    before = signal.copy()
    vint = vint_from_signal(signal, 0.0257, 0.4)
    assert vint.dtype == np.float32
    np.testing.assert_allclose(vint, 0.0257 * np.log(signal.astype(float)) + 0.4, atol=2e-7)
    np.testing.assert_array_equal(signal, before)


def test_no_honest_value_is_nan():
    assert np.isnan(vint_from_signal([0, -1, np.nan, np.inf], 0.0257)).all()
    assert np.isnan(vint_sigma_from_signal([0, -1, np.nan], 1, 0.0257)).all()
    assert np.isnan(rs_from_vint([0.6, np.nan], 0.5, [0, 10])).all()


def test_the_offset_averages_before_the_logarithm():
    assert offset_from_signal([1, 199, np.nan], 0.7, 0.025) == pytest.approx(0.7 - 0.025 * np.log(100))


def test_sigma_and_rs_by_hand():
    assert vint_sigma_from_signal(10_000, 10_000, 0.025) == pytest.approx(0.00025)
    assert rs_from_vint(0.65, 0.60, 25) == pytest.approx(2.0)
    assert rs_from_vint(0.70, 0.76, -20) == pytest.approx(3.0)


@given(st.lists(st.floats(0.002, 0.1), min_size=2, max_size=8), st.booleans())
def test_collection_is_exact_for_a_parabola_on_uneven_steps(steps, falling):
    vext = np.cumsum([0.3, *steps])[:: -1 if falling else 1]
    slope = collection_from_vint(0.6 + 0.2 * vext + 0.5 * vext**2, vext)
    np.testing.assert_allclose(slope[1:-1], (0.2 + vext)[1:-1], atol=1e-9)
    np.testing.assert_allclose(slope, np.gradient(0.6 + 0.2 * vext + 0.5 * vext**2, vext), atol=1e-9)


def test_collection_refuses_a_sweep_that_turns():
    with pytest.raises(ValueError, match="rising or all falling"):
        collection_from_vint(np.zeros(3), [0.5, 0.6, 0.5])
