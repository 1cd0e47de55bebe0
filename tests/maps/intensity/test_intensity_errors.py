"""The error bars of intensity series, against closed forms and simulated noise."""

from types import SimpleNamespace

import numpy as np
import pytest
from absorber_builders import write_series
from builders import VT, run
from scipy.stats import linregress

from lumimage.maps._reference import Reference
from lumimage.maps.intensity import _trend, implied_jv, levels as light_levels, odf
from lumimage.maps.intensity._implied_curve import report_implied_curve
from lumimage.model.findings import Findings
from lumimage.physics.absorber.intensity import implied_fill_factor
from lumimage.physics.uncertainty import Estimate
from lumimage.settings import Settings


@pytest.mark.parametrize("common", [0, 0.005])
@pytest.mark.parametrize("suns", [(0.01, 0.1, 1), (0.1, 0.3, 1), (0.02, 0.3, 2)], ids=str)
def test_the_implied_curves_sigmas_match_simulated_noise(suns, common):
    """The maximum power point lies near 0.05 suns: between two levels, or below all of them."""
    rng, suns, shape = np.random.default_rng(0), np.array(suns, float), (100, 200)
    true = 1e4 * suns[:, None, None] ** 1.3 * np.ones(shape)
    sigma = true * np.array([0.01, 0.02, 0.015])[:, None, None]
    anchor = {"offset": 0.4 + rng.normal(0, common, shape), "sigma": common, "flags": np.zeros(shape, "u1")}
    fill, fill_sigma, _, efficiency, efficiency_sigma = implied_jv._pixels(
        suns, VT, lambda _: 35.0, rng.normal(true, sigma), sigma**2, anchor
    )
    assert np.median(fill_sigma) == pytest.approx(fill.std(), rel=0.02)
    assert np.median(efficiency_sigma) == pytest.approx(efficiency.std(), rel=0.02)


def test_the_error_of_an_extrapolated_fill_factor():
    suns, findings = np.array([0.1, 0.3, 1]), Findings()
    voltage = 0.7 + VT * np.log(suns)
    report_implied_curve(Estimate.of(suns), Estimate.of(voltage), Estimate.of(np.nan), findings)
    extrapolated = VT * np.log(0.1 / implied_fill_factor(suns, voltage)[1])
    assert findings.results["implied_fill_factor"].shifts["model"] == pytest.approx(0.2 * extrapolated / 0.7)


def test_the_variance_of_a_level_and_of_a_local_slope():
    assert light_levels._variance((0.25, 0.75), [16.0, 32.0]) == pytest.approx(1 + 18)
    assert odf._slope_sigma(np.array([-3.0, 2.0]), [10.0, 20.0], [1.0, 16.0]) == pytest.approx(0.5)


def test_the_error_of_a_lasers_light_grows_with_each_decade(monkeypatch):
    monkeypatch.setattr(light_levels, "light_unit", lambda _: "mW/cm²")
    settings, levels = Settings(), [SimpleNamespace(suns=one) for one in (0.5, 5, 50)]
    light = light_levels.level_light(SimpleNamespace(settings=settings), levels)
    per_decade = settings.uncertainty.light_per_decade
    assert light.shifts["light/ratio"] / light.value == pytest.approx(per_decade * np.array([-2, -1, 0]))


def test_the_diode_factor_has_the_standard_error_of_its_slope(tmp_path):
    suns = np.geomspace(0.01, 2, 5)
    signal = suns**1.2 * (1 + 5e-4 * np.array([1, -2, 2, -1, 0.5]))
    results = run(write_series(tmp_path, suns, dict(zip(suns, signal, strict=True)).get), ["odf"])
    expected = linregress(np.log(suns), np.log(signal)).stderr
    assert results.findings().results["odf"].sigma == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize("absolute", [True, False])
def test_the_deficit_has_the_error_of_two_lamps_and_of_the_calibration(absolute):
    suns, settings = np.array([0.1, 0.3, 1]), Settings()
    columns = {"suns": suns, "open_circuit_signal": suns, "photon_flux_cm2_s": suns if absolute else np.nan}
    measurement = SimpleNamespace(suns=suns, temperature=np.array([298.15]), settings=settings)
    findings, errors = Findings(curves=columns), settings.uncertainty
    _trend.compare_with_reference(measurement, Reference("other", columns, {}), findings)
    expected = {"light": VT * np.hypot(errors.light, errors.light)}
    expected |= {"calibration": VT * errors.flux} if absolute else {}
    assert findings.results["reference_deficit_V"].shifts == pytest.approx(expected, rel=1e-4)
