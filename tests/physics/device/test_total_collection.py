import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.physics.device.collection import (
    collection_from_ratio,
    light_weights,
)
from lumimage.physics.device.pn_model import PnCell


@given(st.lists(st.integers(0, 50), min_size=2, max_size=8, unique=True))
def test_light_weights_average_a_line_exactly(levels):
    suns = np.sort(levels) / 10
    assert light_weights(suns) @ (3 - 2 * suns) == pytest.approx(3 - suns[-1])


def test_the_mean_derivative_is_the_collected_share():
    cell = PnCell(j_b=1e6, j0=2e-10, ideality=1, r_ext=1.5, thermal_voltage=0.0257)
    suns = np.linspace(0, 1, 11)
    slope = (cell.solve(0.6301, 40 * suns)[0] - cell.solve(0.6299, 40 * suns)[0]) / 2e-4
    collected = (cell.solve(0.63, 40)[1] - cell.solve(0.63, 0)[1]) / 40
    assert light_weights(suns) @ slope == pytest.approx(collected, abs=1e-3)


def test_the_papers_ratio_gives_its_short_circuit_current():
    assert 32.5 * collection_from_ratio(0.017, 1.0, 1.3) == pytest.approx(31.1, abs=0.05)
