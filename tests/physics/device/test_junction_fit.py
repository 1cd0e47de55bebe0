from dataclasses import replace

import numpy as np
import pytest

from lumimage.physics.device.junction import MODELS, Junction, pn_internal_drop
from lumimage.physics.device.junction_fit import better_model, fit_junction

PAPER = Junction("pn", 2.5e-9, 2.45e-8, 1.3, 3.5, 32.5, 0.026)
PIN = replace(PAPER, model="pin", transport=6.9e9, r_ext=3.26)
VEXT = np.concatenate([[0, 0.2, 0.4], np.arange(0.46, 0.79, 0.04), np.arange(0.62, 0.83, 0.05)])
SUNS = np.repeat([1.0, 0.0], [12, 5])


def test_reference_losses():
    efficiencies = np.array(list(PAPER.max_powers().values())) / 1.06
    assert efficiencies == pytest.approx([14.34, 14.67, 17.20, 17.73], abs=0.006)


def test_pin_model_with_a_shunt_obeys_its_circuit():
    vint, current = replace(PIN, conductance=2.0).solve(VEXT, SUNS)
    junction = VEXT + 1e-3 * current * 3.26
    cell_current = current + 2 * junction
    assert cell_current == pytest.approx(32.5 * SUNS - 2.45e-8 * np.expm1(vint / 0.0338), abs=1e-8)
    assert vint - junction == pytest.approx(1e-3 * cell_current * 6.9e9 * np.exp(-vint / 0.026), abs=1e-8)


def test_internal_drop_from_the_short_circuit_signal():
    vint, current = PAPER.solve([0, 0.55, 0.75], 1)
    signal = np.exp(vint / 0.026)
    drop = pn_internal_drop(signal[1:], signal[0] * current[1:] / current[0], 0.026)
    assert drop == pytest.approx(vint[1:] - [0.55, 0.75] - 3.5e-3 * current[1:], abs=1e-7)


def measured(truth, seed, shift=0.0):
    rng, vext = np.random.default_rng(seed), VEXT + shift * (VEXT > 0)
    vint, current = truth.solve(vext, SUNS)
    return vext, rng.normal(vint, 2e-4), rng.normal(current, 0.002 * (abs(current) + 6)), SUNS, 0.026


@pytest.mark.parametrize(
    ("truth", "shift"),
    [
        (PAPER, 0),
        (PIN, 0),
        (replace(PAPER, conductance=2.0, r_ext=0.8), 0),
        (Junction("pn", 1e-16, 3e-11, 1.6, 6.0, 22.0, 0.026), 0.42),
    ],
)
def test_fit_names_the_model_and_its_errors_cover(truth, shift):
    fits = {model: fit_junction(model, *measured(truth, 0, shift)) for model in MODELS}
    assert better_model(fits) == (truth.model, True)
    fit = fits[truth.model]
    for name, sigma in fit.sigma.items():
        assert abs(getattr(fit.junction, name) - getattr(truth, name)) < 3.5 * sigma, name
    assert fit.sigma["ideality"] < 0.02
    assert fit.sigma["r_ext"] < 0.03 * truth.r_ext


def test_dark_curves_alone_are_not_fitted():
    assert fit_junction("pn", *(np.asarray(c)[12:] for c in measured(PAPER, 0)[:4]), 0.026) is None
