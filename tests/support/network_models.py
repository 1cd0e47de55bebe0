"""Small networks for tests of the fit's parts, which need no run of the fit."""

from dataclasses import replace

import numpy as np
from network_builders import VT

from lumimage.physics.network.circuit import DCBias, solve
from lumimage.physics.network.fit import NetworkFit
from lumimage.physics.network.grid import grid_for
from lumimage.physics.network.layout import lay_out
from lumimage.physics.network.metal import MetalViews
from lumimage.physics.network.observations import observe
from lumimage.physics.network.parameters import (
    LOWER,
    PRIOR_MEAN,
    PRIOR_SIGMA,
    UPPER,
    VALUE,
    Global,
    NetworkModel,
)

BIAS = DCBias(np.array([0.6, 0.66, 0.7]), np.array([0.03, 0.01, 0]), np.full(3, VT), np.array([0, 0.1, 0]))
PIVOT = 0.65 / VT


def model_of(metal, fed, pixel_cm, **values):
    cell = np.ones_like(metal)
    views = MetalViews(*[np.where(metal, 0.7, 1.0)] * 3)
    layout = lay_out(grid_for(cell, metal, 10_000), pixel_cm, views, cell, metal, fed)
    own = {
        "SHEET": 50,
        "CONTACT": 0.01,
        "FINGER": 1,
        "BUSBAR": 1,
        "BUSBAR_CONTACT": 1,
        "LOG_J": -4.5,
        "INVERSE_N": 0.8,
        "LIGHT": 1,
    } | values
    global_table = np.zeros((len(Global), 5))
    global_table[:, VALUE], global_table[:, [LOWER, UPPER, PRIOR_SIGMA]] = (
        [own.get(one.name, 0) for one in Global],
        (-9, np.inf, 1),
    )
    return NetworkModel(
        layout, PIVOT, global_table, (), np.zeros(0), np.zeros((0, 3)), np.zeros(metal.size + metal.sum())
    )


def small_model(vertical=0.2):
    """Make a network of 12 x 14 nodes that has every kind of element."""
    metal, fed = np.zeros((12, 14), bool), np.zeros((12, 14), bool)
    metal[[3, 9]], fed[[3, 9], 0] = True, True
    plain = model_of(
        metal,
        fed,
        0.03,
        SERIES=0.3,
        VERTICAL=vertical,
        LEAK=1e-4,
        SHADE=0.8,
        RIM=0.3,
        BLUR=0.1,
        HIDDEN=0.05,
        SECOND_DIODE=1e-3,
    )
    fields = np.random.default_rng(0).normal(0, 0.3, plain.fields.size)
    shunts = np.array([[1e-3, 6.3, 7.6]])
    return replace(plain, cuts=(np.array([5]),), breaks=np.array([0.6]), shunts=shunts, fields=fields)


def exact_fit(vertical=0.2):
    """Make a fit whose data are exactly what its model predicts, with a stated noise of 0.4 %."""
    model = small_model(vertical)
    table = model.global_table.copy()
    table[:, PRIOR_MEAN], table[:, PRIOR_SIGMA] = table[:, VALUE], 0.3 * abs(table[:, VALUE])
    model = replace(model, global_table=table, fields=0 * model.fields)
    circuit = model.circuit()
    inner = DCBias(
        np.array([0.6, 0.64, 0.68, 0.66, 0.69]),
        np.array([0.03, 0.03, 0.03, 0, 0]),
        np.full(5, VT),
        np.zeros(5),
    )
    state = solve(circuit, inner)
    current, emission = circuit.current(inner, state), inner.log_emission(state[:, model.parts[0]])
    bias, signal = replace(inner, voltage=inner.voltage - circuit.series * current), np.exp(emission)
    observed = observe(
        bias, current, circuit.area.sum(), np.array([signal, (0.004 * signal) ** 2]), np.zeros((2, 5, 1))
    )
    return NetworkFit(observed, np.arange(5), model, state, coarse=False)
