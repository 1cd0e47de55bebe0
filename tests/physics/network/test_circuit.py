from dataclasses import replace

import numpy as np
import pytest
from network_builders import STRIP, VT, strip_voltage
from network_models import BIAS, PIVOT, model_of, small_model
from scipy import sparse

from lumimage.physics.network import power
from lumimage.physics.network.circuit import Circuit, DCBias, solve
from lumimage.physics.network.jacobian import Jacobian
from lumimage.physics.network.observations import ShortCircuits, Weights, observe
from lumimage.physics.network.parameters import VALUE


@pytest.fixture(scope="module")
def model():
    return small_model()


def test_a_strip_converges_on_its_closed_form():
    errors, length = [], STRIP["shape"][0] * STRIP["pixel_cm"]
    for rows in (24, 48):
        metal = np.zeros((rows, 3), bool)
        metal[-1] = True
        level = np.log(STRIP["j0"]) + PIVOT / STRIP["ideality"]
        own = {"SHEET": STRIP["sheet"], "CONTACT": 1e-7, "LOG_J": level, "INVERSE_N": 1 / STRIP["ideality"]}
        circuit = model_of(metal, metal, length / rows, **own).circuit()
        exact, current = strip_voltage((np.arange(rows) + 0.5) * length / rows, 0.7)
        bias = DCBias(exact[-1:], np.zeros(1), np.array([VT]), np.zeros(1))
        state = solve(circuit, bias)
        errors.append(abs(state[0, : 3 * rows : 3] - exact).max())
        assert circuit.current(bias, state)[0] / circuit.area.sum() == pytest.approx(-current, rel=0.01)
    assert errors[0] < 2e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)


def test_the_losses_and_the_output_add_up_to_what_the_light_gives(model):
    circuit = model.circuit()
    best = power.maximum_power(circuit, power.operating_point(circuit, BIAS[0], 0.3))
    given = np.sum(circuit.area * circuit.light * 0.03 * best.state[0, : circuit.area.size])
    lost = sum(part.sum() for part in power.losses(circuit, model.layout, best).values())
    assert best.power + lost == pytest.approx(given, rel=1e-6)
    assert np.prod(power.jv_curve(circuit, best), axis=1).max() == best.power
    assert all(
        power.operating_point(circuit, BIAS[0], best.bias.voltage[0] + step).power < best.power
        for step in (-1e-3, 1e-3)
    )


@pytest.fixture(scope="module", params=[0, 3e11], ids=["plain", "glowing"])
def jacobian(model, request):
    model = replace(model, glow=request.param)
    shorts = ShortCircuits(np.array([0.6, 0.1, -0.9]), np.array([0.2, 0.1, 0]), 0.8, np.full(3, 0.03))
    signal = np.random.default_rng(1).uniform(1e3, 2e3, (3, model.parts[0].stop))
    observed = observe(
        BIAS, np.array([3e-3, 0, -5e-3]), 0.15, (signal, signal / 50), (0 * signal, 0 * signal), True, shorts
    )
    observed = replace(observed, blur_response=signal / 1e5)
    state = solve(model.circuit(), observed.bias_of(model.circuit()))
    return Jacobian(model, state, Weights(observed, np.log(signal)), 0.1)


def test_a_glowing_node_is_the_published_pn_cell():
    one = np.ones(1)
    node = Circuit(
        sparse.csr_array((0, 1)), np.zeros(0), 1e6 * one, one, one, np.log(2.45e-11 * one), 0 * one, 1.3
    )
    node = replace(node, vertical=3.5, glow=1 / 2.5e-12)
    for vext, vint, current in ((0, 604.33, 31.074), (0.6, 674.80, 21.029), (0.75, 718.29, -9.034)):
        bias = DCBias(vext * one, 0.0325 * one, 0.026 * one, 0 * one)
        flows = node.flows(bias, solve(node, bias))
        assert 26 * flows.diodes.log_signal.item() == pytest.approx(vint, abs=0.01)
        assert 1e3 * flows.extracted.item() == pytest.approx(current, abs=0.002)


def difference(jacobian, values, fields):
    def residual(sign):
        model = jacobian.model
        moved = replace(
            model.with_values(model.parameters()[:, VALUE] + sign * values),
            fields=model.fields + sign * fields,
        )
        bias = jacobian.observed.bias_of(moved.circuit())
        return jacobian.residual(moved, solve(moved.circuit(), bias, jacobian.state))

    return (residual(1) - residual(-1)) / 2


def test_derivatives_match_solving_again(jacobian):
    model = jacobian.model
    direction = np.random.default_rng(2).normal(0, 1e-3, model.fields.size)
    pairs = [(jacobian.matvec(direction), difference(jacobian, 0, direction))]
    for index, step in enumerate(np.diag(1e-3 * abs(model.parameters()[:, VALUE]))):
        pairs.append((step.sum() * jacobian.column(model, index), difference(jacobian, step, 0)))
    for ours, theirs in pairs:
        assert np.linalg.norm(ours - theirs) <= 2e-3 * np.linalg.norm(theirs) + 1e-5


def test_the_gradient_is_the_transpose(jacobian):
    first, second = np.random.default_rng(3).normal(0, 1, (2, jacobian.model.fields.size))
    residual = jacobian.matvec(second)
    assert jacobian.rmatvec(residual)[0] @ first == pytest.approx(residual @ jacobian.matvec(first), rel=1e-6)


def test_the_optical_constant_does_not_count(jacobian):
    weights, rng = jacobian.weights, np.random.default_rng(4)
    misfit, optics = rng.normal(0, 0.01, weights.weight.shape), rng.normal(0, 3, weights.weight.shape[1])
    assert weights.whiten(misfit + optics, np.zeros(3)) == pytest.approx(
        weights.whiten(misfit, np.zeros(3)), abs=1e-6
    )
