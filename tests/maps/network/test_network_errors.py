"""The error bars of the network's maps and figures, against a Monte Carlo or a closed form. Nothing is fitted."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from network_builders import VT
from network_models import exact_fit

from lumimage.maps.network import _findings, _tasks
from lumimage.physics.network.defects import Defect
from lumimage.physics.network.grid import GridAxis, NodeGrid
from lumimage.physics.network.parameters import VALUE, Global
from lumimage.physics.uncertainty import NOISE, Estimate

NAMES = [Global.LOG_J, Global.INVERSE_N, Global.LIGHT]
SIGMAS = np.array([0.004, 0.002, 0.003])
COVARIANCE = np.array([[1, -0.6, 0.5], [-0.6, 1, -0.2], [0.5, -0.2, 1]]) * np.outer(SIGMAS, SIGMAS)


@pytest.fixture(scope="module")
def job():
    fit = exact_fit()
    bias, layout = fit.observed.bias, fit.model.layout
    job = _tasks.FitJob(
        layout,
        0.03,
        bias,
        bias[0],
        fit.observed.current,
        layout.area.sum(),
        fit.points,
        np.full(5, -1),
        fit.observed.shorts,
        True,
    )
    _tasks.conclude(job, (fit,))
    return job


@pytest.fixture(scope="module")
def result(job):
    """Give the result known errors, and a factor on the light that is not 1."""
    result = job.cache.result
    values = result.model.parameters()[:, VALUE]
    matrix = np.diag((0.1 * values) ** 2)
    matrix[np.ix_(NAMES, NAMES)], values[Global.LIGHT] = COVARIANCE, 1.3
    errors = replace(result.errors, covariance=matrix, j0_draws=np.outer([0.002, -0.002], np.ones(168)))
    misfit = replace(
        result.misfit, beyond_noise=2e-4, pattern=4e-3, current=np.array([3e-5, -3e-5, 3e-5, 1, 1])
    )
    return replace(result, model=result.model.with_values(values), errors=errors, misfit=misfit)


def test_the_variance_of_a_bin_is_that_of_its_mean():
    rng, axis = np.random.default_rng(0), GridAxis(np.arange(0, 301, 3), np.full(99, 3.0))
    variance = rng.uniform(1, 9, (1, 300, 300))
    rate = rng.normal(50, np.sqrt(variance))
    rate[:, ::3] = np.nan
    grid = NodeGrid(axis, axis, (300, 300))
    mean, stated, number = _tasks.bin_frame(grid, np.split(rate, 2, axis=1), np.split(variance, 2, axis=1))
    assert (number == 6).all() and np.mean((mean - 50) ** 2 / stated) == pytest.approx(1, abs=0.04)


def test_a_scaled_short_circuit_brings_its_scaled_noise(job, monkeypatch):
    monkeypatch.setattr(_tasks, "initial_guess", lambda layout, observed, swing: observed)
    monkeypatch.setattr(_tasks, "start_fit", lambda observed, _: observed)
    pictures = [
        np.ones((3, 12, 14)) * np.reshape(one, (3, 1, 1)) for one in [(100, 4, 1)] + [(900, 64, 1)] * 4
    ]
    shorts = replace(job.shorts, share=np.full(5, 3.0), constant=np.full(5, 3.0))
    (observed,) = _tasks.start(
        replace(job, short=np.zeros(5, int), shorts=shorts, cache=_tasks.ResultCache()), *pictures
    )
    assert observed.variance[1, 0] == pytest.approx((8**2 + (3 * 2) ** 2) / 600**2 + 1e-6)


def test_the_sigma_maps_are_the_scatter_of_redrawn_parameters(job, result):
    rng, model, best = np.random.default_rng(1), result.model, result.best
    # Whitened draws have exactly the stated covariance, so that few are needed.
    draws = rng.normal(size=(30, 4))
    draws = np.linalg.qr(draws - draws.mean(axis=0))[0] * np.sqrt(30)
    maps = []
    for *shared, local in draws:
        values = model.parameters()[:, VALUE]
        values[NAMES] += np.linalg.cholesky(COVARIANCE) @ shared
        drawn = replace(model.with_values(values), fields=model.fields + 0.002 * local)
        circuit = drawn.circuit()
        current = _tasks.local_current(job, 1, replace(result, model=drawn))[0]
        maps.append([circuit.log_j0, circuit.flows(best.bias, best.state).recombination[0], current])
    j0, recombination, current = np.std(maps, axis=0)
    j0 *= _tasks.plane_values("network_j0", result)
    assert _tasks.plane_values("network_j0_sigma", result) == pytest.approx(j0, rel=0.01, abs=0)
    diodes = 1e3 * result.losses["diodes"] / model.circuit().area
    share = recombination / np.mean(maps, axis=0)[1]
    assert _tasks.plane_values("network_loss_sigma", result) == pytest.approx(diodes * share, rel=0.01)
    # The first six rows lie clear of the shunt, whose own noise the map leaves out.
    assert _tasks.local_current(job, 1, result)[1, :84] == pytest.approx(current[:84], rel=0.02)


def test_the_maps_that_the_sigmas_belong_to_are_in_milliwatts_and_milliamperes(job, result):
    area, lost = 0.03**2, sum(part.sum() for part in result.losses.values())
    assert _tasks.plane_values("network_loss", result).sum() * area == pytest.approx(1e3 * lost)
    fitted = job.cache.result
    hidden = fitted.model.circuit().hidden_current(job.bias)[0]
    total = _tasks.local_current(job, 0, fitted)[0].sum() * area
    assert total == pytest.approx(1e3 * (job.current[0] + hidden), rel=0.01)


def inputs_of(job):
    return SimpleNamespace(
        cell_voltage=Estimate.of(job.bias.voltage).with_shift("voltage", np.full(5, 1e-3)),
        temperature=Estimate.of(np.full(5, 300.0)).with_shift("temperature", np.full(5, 3.0)),
        current_density=Estimate.of(job.current).with_shift("area", 0.02 * job.current),
        suns=Estimate.of(np.ones(5)).with_shift("lamp", np.full(5, 0.03)),
    )


def test_the_budget_of_a_parameter(job, result):
    size = len(result.errors.covariance)
    errors = replace(
        result.errors, level_sensitivity=np.full((size, 5), 2.0), sandwich_sigma=np.full(size, 1.5)
    )
    faults = {"leak": np.full(5, 0.01)}
    sheet = _findings._parameter(Global.SHEET, job, replace(result, errors=errors), inputs_of(job), faults)
    # The model's ln N is V/Vt, so a higher voltage acts like a darker frame, and a warmer cell like a brighter one.
    levels = {"voltage": -5e-3 / VT, "temperature": job.bias.voltage.sum() / VT / 101, "leak": 0.05}
    assert {name: sheet.shifts[name] for name in levels} == pytest.approx(
        {name: 2 * one for name, one in levels.items()}
    )
    assert sheet.budget[NOISE] == pytest.approx(5)
    assert sheet.budget["network-model"] == pytest.approx(np.sqrt(1.5**2 + 0.75**2 + 1.25**2))


def test_the_budget_of_the_efficiency(job, result):
    best, area = result.best, job.area_cm2
    # The nearest point is off by 20 % in current and in light, and by 10 % in voltage: 30 % in all.
    steps = np.arange(1, 6)
    bias = replace(job.bias, voltage=best.voltage * (1 + 0.1 * steps), light=0.03 * (1 + 0.2 * steps))
    job = replace(job, bias=bias, current=best.current + 0.2 * steps * 0.03 * area)
    efficiency = _findings._efficiency(job, result, inputs_of(job))
    percent = 1e3 * best.power / area
    shares = {"area": 0.02, "lamp": -0.03, "voltage": 1e-3 / best.voltage}
    assert {name: efficiency.shifts[name] / percent for name in shares} == pytest.approx(shares, rel=0.04)
    assert efficiency.budget[NOISE] == pytest.approx(0.004 * 1e3 * result.losses["diodes"].sum() / area)
    assert efficiency.budget["network-model"] == pytest.approx(percent * np.hypot(3e-5 / best.current, 0.003))


def test_derived_figures_keep_the_relative_error_of_their_parameter(job, result):
    figures = _findings._further_figures(job, result)
    for key in ("network_shunt_ohm_cm2", "network_shunt_cost_percent", "network_j02_A_cm2"):
        assert figures[key].sigma / figures[key].value == pytest.approx(0.1)


def test_the_errors_of_a_defects_cost_add_in_quadrature(job, result):
    defect = Defect("shunt", "shunt", (3, 4), 0.03, result.model, 0.08, 600.0)
    efficiency = Estimate.of(20.0).with_shift("lamp", 1.2)
    columns = _findings._defect_table(job, result, [(defect, 1e-4)], efficiency, 1.2).columns
    assert [*columns["size_mm"], *columns["resistance_ohm"]] == pytest.approx([0.3, 500])
    share = columns["cost_uncertainty_percent"] / columns["efficiency_cost_percent"]
    assert share == pytest.approx([np.sqrt(0.08**2 + 0.1**2 + 0.06**2 + 0.05**2)])


def test_a_hidden_area_is_open_by_half_its_size(result):
    measurement = SimpleNamespace(settings=SimpleNamespace(sample=SimpleNamespace(area_cm2=None)))
    factor = _findings._unseen_area(measurement, result, _findings.Findings())
    assert (factor.value, factor.uncertainty) == pytest.approx((1.05, 0.025))
