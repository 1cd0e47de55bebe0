from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device import lateral
from lumimage.physics.device.lateral import Sheets, Wafer

VT = thermal_voltage(298.15)
WAFER = Wafer(2.382e15, 180)


def sheets(r_tco, r_si, rho_c):
    return Sheets(r_tco, r_si, rho_c, pitch_um=1850, finger_um=50, rho_metal=0.001)


def finite_differences(model, cells=7400):
    """Rs, and the heat in each part, from a resistor ladder over half a pitch."""
    dx = model.pitch_um * 1e-4 / 2 / cells
    step = sparse.diags([-1.0, 1.0], [0, 1], shape=(cells - 1, cells)) / dx
    under = ((np.arange(cells) + 0.5) * dx < model.finger_um * 1e-4 / 2) / model.rho_metal
    across = sparse.eye(cells) / model.rho_c
    wafer, oxide = step.T @ step / model.r_si, step.T @ step / model.r_tco
    matrix = sparse.bmat([[wafer + across, -across], [-across, oxide + across + sparse.diags(under)]], "csc")
    si, tco = spsolve(matrix, np.repeat([1.0, 0.0], cells)).reshape(2, -1)
    heat = [tco @ oxide @ tco, si @ wafer @ si, np.sum((si - tco) ** 2) / model.rho_c, under @ tco**2]
    return si.mean(), np.array(heat) / cells


@pytest.mark.parametrize(
    ("r_tco", "r_si", "rho_c", "rs"),
    [(100, 111, 0.05, 0.2783), (100, 67, 0.4, 0.6764), (500, 192, 0.4, 1.3487), (500, 30597, 0.04, 1.3999)],
)
def test_reference_table(r_tco, r_si, rho_c, rs):
    assert sheets(r_tco, r_si, rho_c).rs() == pytest.approx(rs, abs=1e-4)


@pytest.mark.parametrize("rho_c", 10.0 ** np.arange(-6, 2))
@pytest.mark.parametrize(("r_tco", "r_si"), [(100, 111), (500, 30597), (300, 20)])
def test_equals_a_resistor_ladder_at_any_contact_resistance(r_tco, r_si, rho_c):
    model = sheets(r_tco, r_si, rho_c)
    rs, heat = finite_differences(model)
    assert model.rs() == pytest.approx(rs, rel=1e-4)
    assert list(model.parts().values()) == pytest.approx(heat, abs=2e-4 * rs)


@pytest.mark.parametrize(
    ("r_tco", "rho_c", "paper", "computed"),
    [(100, 0.4, 0.01, 0.012), (500, 0.4, 0.14, 0.139), (500, 0.05, 0.36, 0.363)],
)
def test_front_against_rear_junction(r_tco, rho_c, paper, computed):
    front, rear = (sheets(r_tco, WAFER.sheet_resistance(0.645, VT, e), rho_c).rs() for e in (False, True))
    assert front - rear == pytest.approx(computed, abs=1e-3)
    assert round(float(front - rear), 2) == paper


def test_sheet_resistances_of_the_paper():
    assert WAFER.sheet_resistance(0, VT, electrons=True) == pytest.approx(111, abs=0.5)
    assert WAFER.sheet_resistance(0.65, VT, electrons=True) == pytest.approx(67, rel=0.03)


def test_low_injection_keeps_its_digits_in_float32():
    excess = lateral.excess_density(np.float32(0.3), 1e16, 1e10, VT)
    assert excess == pytest.approx(1e4 * np.exp(0.3 / VT), rel=1e-4)


def test_simple_terms():
    assert lateral.rs_single_sheet(100, 2000) == pytest.approx(1 / 3)
    assert lateral.rs_fingers(0.5, 1.5, 2000) == pytest.approx(0.075)
    assert lateral.rs_vertical(2 / 0.018, 180) == pytest.approx(2 * 0.018)
    assert lateral.silicon_intrinsic_density(300) == pytest.approx(9.65e9, rel=0.01)


def test_an_insulating_wafer_leaves_the_oxide_alone():
    thin_fingers = Sheets(100, 1e9, 1e-3, 1850, 0.01, 1e-12)
    assert thin_fingers.rs() == pytest.approx(lateral.rs_single_sheet(100, 1850) + 1e-3, rel=1e-3)


@given(st.floats(0, 3.5), st.floats(0, 6), st.floats(-6, 1))
def test_parts_add_up_and_the_contact_resistance_is_recovered(log_tco, log_si, log_rho):
    model = sheets(10**log_tco, 10**log_si, 10**log_rho)
    assert sum(model.parts().values()) == pytest.approx(model.rs(), rel=1e-6)
    assert replace(model, rho_c=1).contact_resistance(model.rs()) == pytest.approx(model.rho_c, rel=1e-4)


def test_no_contact_resistance_explains_too_low_a_value():
    assert np.isnan(sheets(100, 111, 1).contact_resistance(0.1))
