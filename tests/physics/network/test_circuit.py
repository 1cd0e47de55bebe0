from dataclasses import replace

import numpy as np
import pytest
from network_builders import STRIP, VT, strip_voltage

from lumimage.physics.network import power
from lumimage.physics.network.circuit import Drive, solve
from lumimage.physics.network.grid import grid_for
from lumimage.physics.network.layout import lay_out
from lumimage.physics.network.metal import Views
from lumimage.physics.network.model import LOWER, UPPER, VALUE, WIDTH, Model, Whole
from lumimage.physics.network.observations import Weights, observe
from lumimage.physics.network.tangent import Tangent

DRIVE = Drive(np.array([0.6, 0.66, 0.7]), np.array([0.03, 0.01, 0]), np.full(3, VT), np.array([0, 0.1, 0]))
PIVOT = 0.65 / VT


def model_of(metal, fed, pixel_cm, **values):
    cell = np.ones_like(metal)
    views = Views(*[np.where(metal, 0.7, 1.0)] * 3)
    layout = lay_out(grid_for(cell, metal, 10_000), pixel_cm, views, cell, metal, fed)
    own = {
        "SHEET": 50,
        "CONTACT": 0.01,
        "FINGER": 1,
        "BUSBAR": 1,
        "BUSBAR_CONTACT": 1,
        "LEVEL": -4.5,
        "SLOPE": 0.8,
        "LIGHT": 1,
    } | values
    whole = np.zeros((len(Whole), 5))
    whole[:, VALUE], whole[:, [LOWER, UPPER, WIDTH]] = (
        [own.get(one.name, 0) for one in Whole],
        (-9, np.inf, 1),
    )
    return Model(layout, PIVOT, whole, (), np.zeros(0), np.zeros((0, 3)), np.zeros(metal.size + metal.sum()))


@pytest.fixture(scope="module")
def model():
    """With every kind of element."""
    metal, fed = np.zeros((12, 14), bool), np.zeros((12, 14), bool)
    metal[[3, 9]], fed[[3, 9], 0] = True, True
    plain = model_of(
        metal,
        fed,
        0.03,
        SERIES=0.3,
        VERTICAL=0.2,
        LEAK=1e-4,
        SHADE=0.8,
        RIM=0.3,
        BLUR=0.1,
        HIDDEN=0.05,
        SECOND=1e-3,
    )
    fields = np.random.default_rng(0).normal(0, 0.3, plain.fields.size)
    shunts = np.array([[1e-3, 6.3, 7.6]])
    return replace(plain, cuts=(np.array([5]),), breaks=np.array([0.6]), shunts=shunts, fields=fields)


def test_a_strip_converges_on_its_closed_form():
    errors, length = [], STRIP["shape"][0] * STRIP["pixel_cm"]
    for rows in (24, 48):
        metal = np.zeros((rows, 3), bool)
        metal[-1] = True
        level = np.log(STRIP["j0"]) + PIVOT / STRIP["ideality"]
        own = {"SHEET": STRIP["sheet"], "CONTACT": 1e-7, "LEVEL": level, "SLOPE": 1 / STRIP["ideality"]}
        circuit = model_of(metal, metal, length / rows, **own).circuit()
        exact, current = strip_voltage((np.arange(rows) + 0.5) * length / rows, 0.7)
        drive = Drive(exact[-1:], np.zeros(1), np.array([VT]), np.zeros(1))
        state = solve(circuit, drive)
        errors.append(abs(state[0, : 3 * rows : 3] - exact).max())
        assert circuit.current(drive, state)[0] / circuit.area.sum() == pytest.approx(-current, rel=0.01)
    assert errors[0] < 2e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)


def test_the_losses_and_the_output_add_up_to_what_the_light_gives(model):
    circuit = model.circuit()
    best = power.maximum_power(circuit, power.operate(circuit, DRIVE[0], 0.3))
    given = np.sum(circuit.area * circuit.light * 0.03 * best.state[0, : circuit.area.size])
    lost = sum(part.sum() for part in power.losses(circuit, model.layout, best).values())
    assert best.power + lost == pytest.approx(given, rel=1e-6)
    assert np.prod(power.jv_curve(circuit, best), axis=1).max() == best.power
    assert all(
        power.operate(circuit, DRIVE[0], best.drive.voltage[0] + step).power < best.power
        for step in (-1e-3, 1e-3)
    )


@pytest.fixture(scope="module")
def tangent(model):
    signal = np.random.default_rng(1).uniform(1e3, 2e3, (3, model.parts[0].stop))
    observed = observe(
        DRIVE, np.array([3e-3, 0, -5e-3]), 0.15, (signal, signal / 50), (0 * signal, 0 * signal)
    )
    observed = replace(observed, steepness=signal / 1e5)
    state = solve(model.circuit(), observed.drive_of(model.circuit()))
    return Tangent(model, state, Weights(observed, np.log(signal)), 0.1)


def difference(tangent, values, fields):
    def residual(sign):
        model = tangent.model
        moved = model.with_values(model.unknowns()[:, VALUE] + sign * values, model.fields + sign * fields)
        drive = tangent.observed.drive_of(moved.circuit())
        return tangent.residual(moved, solve(moved.circuit(), drive, tangent.state))

    return (residual(1) - residual(-1)) / 2


def test_derivatives_match_solving_again(tangent):
    model = tangent.model
    direction = np.random.default_rng(2).normal(0, 1e-3, model.fields.size)
    pairs = [(tangent.of_fields(direction), difference(tangent, 0, direction))]
    for index, step in enumerate(np.diag(1e-3 * abs(model.unknowns()[:, VALUE]))):
        pairs.append((step.sum() * tangent.of_unknown(model, index), difference(tangent, step, 0)))
    for ours, theirs in pairs:
        assert np.linalg.norm(ours - theirs) <= 2e-3 * np.linalg.norm(theirs) + 1e-5


def test_the_gradient_is_the_transpose(tangent):
    first, second = np.random.default_rng(3).normal(0, 1, (2, tangent.model.fields.size))
    residual = tangent.of_fields(second)
    assert tangent.gradients(residual)[0] @ first == pytest.approx(
        residual @ tangent.of_fields(first), rel=1e-6
    )


def test_the_optical_constant_does_not_count(tangent):
    weights, rng = tangent.weights, np.random.default_rng(4)
    misfit, optics = rng.normal(0, 0.01, weights.weight.shape), rng.normal(0, 3, weights.weight.shape[1])
    assert weights.whiten(misfit + optics, np.zeros(3)) == pytest.approx(
        weights.whiten(misfit, np.zeros(3)), abs=1e-6
    )
