import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.physics.constants import thermal_voltage
from lumimage.physics.uncertainty import Estimate, linearised, propagate
from lumimage.physics.voltage import voltage_at_temperature


@pytest.mark.parametrize(("size", "tolerance"), [(40, 1e-9), (5000, 0.25)])
def test_scatter_averages_down_in_a_bounded_number_of_parts(size, tolerance):
    curve = Estimate.of(np.zeros(size)).with_scatter("noise", 2.0)
    assert len(curve.shifts) <= 64
    np.testing.assert_allclose(curve.uncertainty, 2)
    assert propagate(np.mean, curve).uncertainty == pytest.approx(2 / np.sqrt(size), rel=tolerance)


def test_correlated_errors_of_very_different_sizes():
    covariance = np.array([[1e-20, -0.9e-6, 0], [-0.9e-6, 1e8, 0], [0, 0, 0]])
    found = Estimate.of(np.zeros(3)).with_covariance("fit", covariance)
    assert propagate(np.dot, [1e10, 1e-4, 1], found).uncertainty == pytest.approx(np.sqrt(2 - 1.8))


def test_a_tangent_gives_the_first_order_shift():
    estimate = Estimate.of([2.0, 0.5]).with_shift("area", [0.2, 0])
    tangent = linearised(lambda x: [x[0] ** 2, x[0] * x[1]], estimate.value)
    np.testing.assert_allclose(propagate(tangent, estimate).shifts["area"], [0.8, 0.1], rtol=1e-5)


@given(st.floats(0.3, 1.0), st.floats(200, 400), st.floats(200, 400), st.floats(1, 2))
def test_a_voltage_at_another_temperature_emits_the_same(voltage, first, second, gap):
    def log_emission(volts, kelvin):
        return np.log(kelvin) + (volts - gap) / thermal_voltage(kelvin)

    moved = voltage_at_temperature(voltage, first, second, gap)
    assert log_emission(moved, second) == pytest.approx(log_emission(voltage, first), abs=1e-9)
