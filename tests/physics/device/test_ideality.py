import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from lumimage.physics.device.ideality import fit_ideality

VOLTAGE = np.array([0.66, 0.58, 0.61, 0.64, 0.69])


def cell(ideality, shunt=0.0):
    """Two pixels whose voltages part as the current rises. Returns the arguments of the fit."""
    junction = VOLTAGE[:, None] - np.outer(VOLTAGE - 0.58, [0.1, 0.5])
    currents = [10, 30] * np.exp((junction - 0.64) / (ideality * 0.0257))
    net = [5.0, 1.0] * np.exp(junction / 0.0257)
    return net, np.zeros(5), currents.sum(axis=1) + shunt * VOLTAGE, VOLTAGE, currents[0]


@settings(max_examples=25)
@given(st.floats(0.8, 2.5), st.floats(0, 5))
def test_the_ideality_is_found_beside_a_shunt(ideality, shunt):
    assert fit_ideality(*cell(ideality, shunt)).ideality == pytest.approx(ideality, abs=2e-3)


def test_the_influence_predicts_a_second_fit():
    net, *rest = cell(1.4, shunt=3)
    first = fit_ideality(net, *rest)
    net[4] *= 1.003
    moved = fit_ideality(net, *rest).ideality - first.ideality
    assert moved == pytest.approx(first.influence[4] * 0.003 / 1.4, rel=0.05)


def test_points_of_equal_current_give_none():
    assert (
        fit_ideality(np.ones((3, 2)), np.zeros(3), np.array([30, 31, 32.0]), VOLTAGE[:3], np.ones(2)) is None
    )
