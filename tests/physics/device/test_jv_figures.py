import numpy as np
import pytest

from lumimage.physics.constants import thermal_voltage
from lumimage.physics.device import jv

VT = thermal_voltage(298.15)
J0, JSC, RS = 1e-10, 40.0, 0.8e-3
JUNCTION = np.arange(0.03, 0.705, 0.005)
CURRENT = JSC - J0 * np.expm1(JUNCTION / VT)
VOLTAGE = JUNCTION - RS * CURRENT


def suns_voc(lowest=0.003, highest=1.2):
    suns = np.geomspace(lowest, highest, 15)
    return jv.SunsVoc(suns, VT * np.log1p(suns * JSC / J0))


def test_light_curve_figures():
    assert jv.short_circuit_current(VOLTAGE, CURRENT) == pytest.approx(JSC)
    assert jv.open_circuit_voltage(VOLTAGE, CURRENT, JSC) == pytest.approx(VT * np.log(JSC / J0), abs=2e-5)
    assert jv.max_power(VOLTAGE[:100], CURRENT[:100]) is None


@pytest.mark.parametrize("highest", [0.9, 1.2])
def test_pseudo_fill_factor_is_greens_and_rs_is_recovered(highest):
    u, curve = np.log(JSC / J0), suns_voc(highest=highest)
    assert curve.fill_factor() == pytest.approx((u - np.log(u + 0.72)) / (u + 1), abs=2e-4)
    best = jv.max_power(VOLTAGE, CURRENT)
    assert curve.series_resistance(best.voltage, best.current, JSC) == pytest.approx(RS, rel=2e-3)


@pytest.mark.parametrize("span", [(0.2, 1.2), (0.003, 0.5)])
def test_a_short_series_gives_no_pseudo_fill_factor(span):
    assert np.isnan(suns_voc(*span).fill_factor())


def test_activation_energy_leaves_out_the_cold_plateau():
    temperature = np.arange(100.0, 330, 10)
    found = jv.activation_energy(temperature, np.minimum(1.15 - 1.6e-3 * temperature, 0.86))
    assert found.energy_eV == pytest.approx(1.15, abs=0.002)
    assert temperature[found.used].min() >= 180


def test_ideality():
    light = np.geomspace(1, 40, 5)
    assert jv.ideality_from_voc(light, 0.5 + 1.5 * VT * np.log(light), 298.15)[0] == pytest.approx(1.5)
