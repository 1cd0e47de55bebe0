"""Each variance formula of the voltage and device maps, against numerical derivatives or a closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
from first_order import first_order_sigma

from lumimage.calibration.cell.offset_routes import Correction
from lumimage.calibration.cell.survey import Survey
from lumimage.maps import _mean_signal
from lumimage.maps._planes import Frame
from lumimage.maps.device import (
    _diode_figures,
    _diode_pairs,
    _junction_figures,
    collection_estimate,
    total_collection,
)
from lumimage.maps.device._diode_plan import Plan
from lumimage.maps.device._net_signal import Net, net_variance
from lumimage.maps.voltage import _vint_curves, _vint_errors, collection, rs, signal, vint
from lumimage.model.findings import Findings
from lumimage.physics.cell.model import Cell, Terminals
from lumimage.physics.device.local_diode import Bias
from lumimage.physics.uncertainty import MODEL, NOISE, Estimate
from lumimage.physics.voltage import rs_from_vint

VT, IDEALITY = 0.0257, np.full((1, 1), 1.3)
RATES, VARIANCES = np.array([900.0, 700.0, 1500.0, 400.0]), np.array([30.0, 8.0, 50.0, 40.0])
SCALES = (1.2, 0.5, 0.6)
# The lamp moves the background of each frame by 1 %.
NET_VARIANCES = VARIANCES + np.append((0.01 * RATES[3] * np.array(SCALES)) ** 2, 0)


def frames(rates):
    return [Frame(*np.reshape(pair, (2, 1, 1))) for pair in zip(rates, VARIANCES, strict=True)]


def nets(rates):
    """Three points that all subtract the fourth, as their short circuit."""
    *own, short = frames(rates)
    return [Net(one, short, 3, scale, True) for one, scale in zip(own, SCALES, strict=True)]


def test_signal_and_rs():
    expected = first_order_sigma(np.prod, [900, 1], [30, 1e-4])
    assert signal._sigma(900, 30, 1e-4) == pytest.approx(expected)
    expected = first_order_sigma(lambda v: rs_from_vint(v[0], 0.6, -20), [0.65], [1e-6])
    assert rs._sigma(-20, 1e-3) == pytest.approx(expected)


@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_vint_of_a_frame_with_a_share_in_the_offset(share):
    weights = np.array([share, 1 - share])
    common = np.sum((weights * VT / RATES[:2]) ** 2 * VARIANCES[:2])
    expected = first_order_sigma(
        lambda s: VT * (np.log(s[0]) - weights @ np.log(s)), RATES[:2], VARIANCES[:2]
    )
    stated = vint._sigma(VT, share, np.ones((1, 1)), frames(RATES)[0], common)
    assert stated == pytest.approx(expected, abs=1e-9)


def test_the_flat_field_is_common_to_all_voltages():
    flat = SimpleNamespace(flat_variance=1e-4, mask=np.ones((1, 1)))
    offset = SimpleNamespace(per_pixel_variance=None, temperature_K=300)
    assert np.sqrt(vint._common_variance(flat, offset)) == pytest.approx(0.025852 * 0.01, rel=1e-4)


def test_the_mean_signal():
    rows = _mean_signal._row_variances(np.array([[1, np.nan], [2, 3]]), np.array([[4.0, 100], [5, 9]]))
    assert _mean_signal._variance_of_mean(rows) == pytest.approx((4 + 5 + 9) / 9)
    stated = SimpleNamespace(settings=SimpleNamespace(uncertainty=SimpleNamespace(repeatability=0.01)))
    mean = _mean_signal.mean_signal({"mean_signal": [200.0], "mean_variance": [9.0]}, Findings(), stated)
    assert mean.budget == pytest.approx({NOISE: 3, "repeatability": 2})


def test_differential_collection():
    weights = np.array([-0.7, 0.2, 0.5])
    expected = first_order_sigma(lambda s: weights @ np.log(s[:3]), RATES, VARIANCES)
    assert collection._sigma(weights, frames(RATES)[:3], np.ones((1, 1))) == pytest.approx(expected)


@pytest.mark.parametrize("point", [0, 1])
@pytest.mark.parametrize("constant", [0, 0.6])
def test_collection_estimate(point, constant):
    oc, shares = SimpleNamespace(points=(1, 2), weights=(0.3, 0.7)), collection_estimate.Shares(0.95, 0.9)

    def each(rates):
        return [net._replace(constant=constant) for net in nets(rates)]

    def estimate(rates):
        own = [each(rates)[p] for p in (point, 1, 2)]
        return collection_estimate._estimate(oc.weights, IDEALITY, shares, own, [0, 0, 0])

    stated = collection_estimate._sigma(
        point, oc, dict(enumerate(each(RATES))), IDEALITY, shares, estimate(RATES)
    )
    assert stated == pytest.approx(first_order_sigma(estimate, RATES, VARIANCES), rel=1e-4)


def test_a_wrong_ideality_moves_the_collection_as_its_misfit_says():
    loss = np.linspace(0.01, 1, 1000)
    misfit = np.max(abs(loss**1.001 - loss))
    assert collection_estimate._model_error(0.05, misfit) == pytest.approx(0.05**1.001 - 0.05, rel=0.005)


def test_the_net_signal_and_that_of_a_typical_pixel():
    expected = [
        first_order_sigma(lambda s, i=i: nets(s)[i].read()[0], RATES, NET_VARIANCES).item() for i in range(3)
    ]
    assert [np.sqrt(net.read()[1].item()) for net in nets(RATES)] == pytest.approx(expected)
    light = np.array([40.0, 20.0, 5.0, 40.0])
    j_rec = np.array([10.0, 8.0, 25.0, 0.0])
    voltage = VT * np.log(j_rec + 1e-9) - 2e-3 * (light - j_rec)
    terminals = Terminals(
        voltage, light - j_rec, light / 40, light, np.ones(4), VT, np.full(4, 3), np.append(SCALES, 1)
    )
    survey = Survey(
        SimpleNamespace(terminals=terminals), None, None, 0, SimpleNamespace(cell=Cell(following=0))
    )
    mean = Estimate.of(RATES).with_scatter(NOISE, np.sqrt(VARIANCES / 50))
    assert np.sqrt(net_variance(survey, mean, 50)[:3]) == pytest.approx(expected)
    in_volts = (VT + 2e-3 * j_rec[:3]) * np.array(expected) / survey.cell.net(terminals, RATES)[:3]
    assert _diode_figures._weights(Plan("fit", (0, 1, 2)), survey, mean, 50) == pytest.approx(
        1 / in_volts, rel=1e-4
    )


def test_total_collection_counts_a_shared_short_circuit_once():
    weights = [-0.7, 0.2, 0.5]
    expected = first_order_sigma(
        lambda s: total_collection._collection([net.read()[0] for net in nets(s)], weights),
        RATES,
        NET_VARIANCES,
    )
    read = [net._replace(own=net.own._replace(rate=net.read()[0])) for net in nets(RATES)]
    assert total_collection._sigma(read, weights) == pytest.approx(expected)


def test_two_images():
    def found(rates):
        ratio, _, noise = _diode_pairs._ratio(nets(rates)[0], nets(rates)[1:], (0.3, 0.7), 1.3)
        load = {"voc": 0.62, "vext": 0.55, "j_light": 38, "current": 28, "thermal_voltage": VT}
        return _diode_pairs._two_image_rs(np.full((1, 1), 0.6), 1.3, noise, 1.1, True, ratio=ratio, **load)

    assert found(RATES)[1] == pytest.approx(first_order_sigma(lambda s: found(s)[0], RATES, NET_VARIANCES))


@pytest.mark.parametrize("partners", [1, 2])
def test_equal_luminescence(partners):
    biases, rates = [Bias(0.58, 30), Bias(0.63, -8), Bias(0.68, -8)], RATES + np.array([120, 0, 0, 0])

    def found(rates):
        count = 1 + partners
        return _diode_pairs._equal_rs(nets(rates)[:count], biases[:count], VT, 12, 1.3, 1.1)

    expected = first_order_sigma(lambda s: found(s)[0], rates, NET_VARIANCES)
    if partners == 1:
        # The pixel's own recombination current may differ by 30 % from the mean.
        def of_current(j_rec):
            return _diode_pairs._equal_rs(nets(rates)[:2], biases[:2], VT, j_rec[0], 1.3, 1.1)[0]

        expected = np.hypot(expected, first_order_sigma(of_current, [12], [(0.3 * 12) ** 2]))
    assert found(rates)[1] == pytest.approx(expected)


@pytest.mark.parametrize(("chi_square", "noise"), [(3, 1), (40, 0.25)])
def test_scatter_beyond_the_nominal_errors_is_misfit(chi_square, noise):
    fit = SimpleNamespace(covariance=np.array([[4.0]]), dof=10, chi_square=chi_square)
    budget = _junction_figures._with_scatter_about(fit, Estimate.of([1.0, VT])).budget
    assert [budget[NOISE][0] ** 2, budget[MODEL][0] ** 2] == pytest.approx([4 * noise, 4 - 4 * noise])


def test_the_error_of_a_linear_voc_is_the_bend_of_an_ideal_diode():
    vext = 0.7 + np.array([-0.0006, 0.0004])
    current = np.expm1((vext - 0.7) / 0.025852)
    weights = np.array([current[1], -current[0]]) / np.ptp(current)
    linear, measurement = weights @ vext, SimpleNamespace(temperature=[300, 300])
    for voc, error in ((linear, 0.7 - linear), (0.7, (0.7 - linear) / 3)):
        oc = SimpleNamespace(points=(0, 1), weights=weights, voltage=voc)
        assert _vint_curves._voc(measurement, oc, Estimate.of(vext)).uncertainty == pytest.approx(
            error, rel=0.01
        )


@pytest.mark.parametrize(
    ("exact", "mismatch", "drop"), [(False, 0, 3e-3), (True, 0, 1e-3), (True, 5e-3, 4e-3)]
)
def test_the_error_of_the_offset(monkeypatch, exact, mismatch, drop):
    other = _vint_errors.OpenCircuitMismatch(mismatch, 1.0, SimpleNamespace(points=(0,), weights=(1.0,)))
    monkeypatch.setattr(_vint_errors, "mismatches", lambda *_: [other])
    monkeypatch.setattr(_vint_errors, "_drop_at_zero_current", lambda *_: -1e-3)
    monkeypatch.setattr(_vint_errors, "_neglected_drop", lambda *_: 3e-3)
    offset = SimpleNamespace(
        reference=SimpleNamespace(exact=exact),
        spread=0.01,
        unlit=2e-3,
        temperature_K=300,
        correction=Correction(shadows=1e-3),
    )
    # Other sources explain 3 mV of a mismatch, so 5 mV leave 4 mV.
    curve = Estimate.of([0.7]).with_shift("temperature", 3e-3)
    voltages = np.random.default_rng(0).normal(0, 0.01, 50_000)
    of_logarithm = 0.025852 * np.log(np.mean(np.exp(voltages / 0.025852))) - voltages.mean()
    stated = _vint_errors._offset_error(None, offset, curve, Estimate.of([0.7]))
    assert stated == pytest.approx(np.linalg.norm([of_logarithm, 0.08 * 0.01, 2e-3, 1e-3, drop]), rel=0.01)
