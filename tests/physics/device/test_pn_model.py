import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.physics.device.pn_model import PnCell
from lumimage.physics.voltage import corrected_collection, rs_from_vint

PHOTOCURRENT = 32.5


@pytest.mark.parametrize(
    ("vext", "vint_mV", "current", "rs", "derivative", "corrected", "true"),
    [
        (0.0, 604.33, 31.074, 19.448, 0.000, 1.000, 0.966),
        (0.50, 622.39, 30.067, 4.071, 0.446, 0.869, 0.862),
        (0.60, 674.80, 21.029, 3.557, 0.444, 0.465, 0.464),
        (0.75, 718.29, -9.034, 3.510, 0.188, 0.188, 0.188),
    ],
)
def test_reference_table(vext, vint_mV, current, rs, derivative, corrected, true):
    cell, step = PnCell(), 1e-6
    vint, j = cell.solve(vext, PHOTOCURRENT)
    vint_up, j_up = cell.solve(vext + step, PHOTOCURRENT)
    assert 1e3 * vint == pytest.approx(vint_mV, abs=0.006)
    assert j == pytest.approx(current, abs=6e-4)
    assert rs_from_vint(vint, vext, j) == pytest.approx(rs, abs=6e-4)
    assert (vint_up - vint) / step == pytest.approx(derivative, abs=6e-4)
    assert corrected_collection(rs, (j_up - j) / step) == pytest.approx(corrected, abs=1e-3)
    assert (cell.solve(vext, PHOTOCURRENT + step)[1] - j) / step == pytest.approx(true, abs=6e-4)


def test_published_values_of_rau_2020():
    vint_sc, jsc = PnCell().solve(0.0, PHOTOCURRENT)
    assert (round(1e3 * float(vint_sc)), round(float(jsc), 1)) == (604, 31.1)
    assert PnCell().solve(0.709, PHOTOCURRENT)[1] > 0 > PnCell().solve(0.711, PHOTOCURRENT)[1]
    assert np.exp((vint_sc - 0.710) / 0.026) == pytest.approx(0.017, abs=5e-4)


@given(st.floats(-0.5, 1.0), st.floats(0, 100), st.floats(0, 20))
def test_internal_resistance_is_never_negative(vext, photocurrent, r_ext):
    vint, current = PnCell(r_ext=r_ext).solve(vext, photocurrent)
    assert (vint - vext - 1e-3 * current * r_ext) * np.sign(current) >= -1e-9
