import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.special import lambertw

from lumimage.physics.device.selectivity import (
    ContactedAbsorber,
    diode_efficiency,
    ideal_fill_factor,
    j0_for_efficiency,
    selectivity,
)


def cell(j_absorber_fA):
    return ContactedAbsorber(0.042, 0.02568, j_absorber_fA * 1e-15, 3e-15, 500e-15, 0.01, 0.001, 0.001)


@pytest.mark.parametrize(
    ("j_absorber", "one_sun", "suns", "there", "exact"),
    [(1, 27.61, 7.09, 28.03, 27.95), (100, 24.18, 34.7, 26.55, 26.47)],
)
def test_reference_table(j_absorber, one_sun, suns, there, exact):
    best, plain = cell(j_absorber).concentrated(), cell(j_absorber).at_one_sun()
    assert 100 * plain.efficiency == pytest.approx(one_sun, abs=0.006)
    assert best.concentration == pytest.approx(suns, rel=2e-3)
    assert 100 * best.efficiency == pytest.approx(there, abs=0.006)
    lumped = cell(j_absorber).lumped(best.f_electron, best.f_hole)
    assert 100 * diode_efficiency(*lumped, 0.042, 0.02568, suns) == pytest.approx(exact, abs=0.006)
    for design in (best, plain):
        assert design.f_electron / design.f_hole == pytest.approx(12.9, abs=0.02)


def test_numeric_optimum_differs_as_the_paper_says():
    analytic, numeric = cell(100).concentrated(), cell(100).numeric(True)
    assert numeric.f_hole == pytest.approx(analytic.f_hole, rel=2e-3)
    assert abs(numeric.concentration / analytic.concentration - 1) == pytest.approx(0.04, abs=0.01)
    assert analytic.efficiency - numeric.efficiency == pytest.approx(0.0008, abs=1e-4)
    assert cell(100).at_one_sun().efficiency - cell(100).numeric(False).efficiency == pytest.approx(
        0, abs=1e-3
    )


def test_exact_diode_against_the_lambert_solution():
    w = lambertw(np.e * (1 + 0.04 / 1e-13)).real
    power = 0.0257 * (w - 1) * (0.04 + 1e-13) * (1 - 1 / w)
    assert diode_efficiency(1e-13, 0, 0.04, 0.0257) == pytest.approx(power / 0.1, rel=1e-8)
    u = np.log(0.04 / 1e-13)
    assert ideal_fill_factor(u) == pytest.approx(power / (0.04 * 0.0257 * u), abs=2e-4)


@given(st.floats(-1, 3), st.floats(-3, 3), st.floats(-3, 3))
def test_no_contact_areas_beat_the_best_selectivity(log_absorber, log_electron, log_hole):
    device = cell(10**log_absorber)
    best, design = device.selectivities()["cell"], device.concentrated()
    assert selectivity(*device.lumped(design.f_electron, design.f_hole), device.v) == pytest.approx(best)
    assert selectivity(*device.lumped(10**log_electron, 10**log_hole), device.v) <= best * (1 + 1e-12)


@given(st.floats(0.08, 0.3), st.floats(0.01, 5))
def test_lines_of_equal_efficiency_invert_the_diode(efficiency, rho):
    j0 = float(j0_for_efficiency(efficiency, rho, 0.04348, 0.02568))
    assert diode_efficiency(j0, rho, 0.04348, 0.02568) == pytest.approx(efficiency, abs=2e-5)


def test_the_least_selectivity_for_an_efficiency_lies_at_the_best_resistance():
    rho = np.geomspace(0.05, 5, 400)
    needed = selectivity(j0_for_efficiency(0.26, rho, 0.04348, 0.02568), rho, 0.02568)
    assert rho[needed.argmin()] == pytest.approx(0.02568 / 0.04348, rel=0.05)
    # Brendel's equation 16, which he finds to lie within about 0.1 % of these lines.
    assert 2.46895 * np.log10(needed.min()) - 4.40715 == pytest.approx(26, abs=0.1)
