"""Each variance formula of the device physics, against numerical derivatives, a closed form or a Monte Carlo."""

from dataclasses import replace

import numpy as np
import pytest
from first_order import first_order_sigma
from scipy.optimize import curve_fit
from scipy.stats import linregress

from lumimage.physics.device import junction_fit, jv
from lumimage.physics.device.junction import Junction
from lumimage.physics.device.junction_fit import fit_junction
from lumimage.physics.device.local_diode import Bias, DiodeFit, biases_from_terminals
from lumimage.physics.device.rs_split import Load, Pixels, Split

VT, RS = 0.0257, 1.7
JUNCTION = np.array([0.61, 0.635, 0.655, 0.672, 0.615, 0.648, 0.606, 0.63, 0.66])
LIGHT = np.array([40, 40, 40, 40, 20, 20, 4, 0, 0.0])
NOISE = 1e-3 * np.array([2, 1, 1.5, 0.7, 3, 1, 2, 1.2, 0.8])


def diode(dark=False, second=False, ideality=1.3, typical_rs=RS, junction=JUNCTION):
    """Return a function that fits net signals, and the clean ones. Voltages count from 0.64 V."""
    light = LIGHT * (not dark)
    first = 20 * np.exp((junction - 0.64) / (ideality * VT))
    other = 6 * second * np.exp((junction - 0.64) / (2 * VT))
    vext, clean = junction - 0.64 - 1e-3 * RS * (light - first - other), 3 * np.exp((junction - 0.64) / VT)
    drops = 1e-3 * typical_rs * (first / ideality + other / 2)
    fit = DiodeFit(VT, ideality, second, dark, typical_rs=typical_rs)

    def fitted(net):
        net = net.reshape(len(clean), -1)
        state = fit.start(net.shape[1]).astype(float)
        for i, image in enumerate(net):
            fit.add(Bias(vext[i], light[i], drops[i]), state, image, (NOISE[i] * clean[i]) ** 2)
        maps = dict(zip(fit.names, fit.finish(state), strict=True))
        return maps | {"product": np.log(maps["rs_local"] * maps["j0"])}

    return fitted, clean


@pytest.mark.parametrize(("dark", "second"), [(False, False), (False, True), (True, False)])
def test_sigmas_of_the_diode_fit(dark, second):
    fitted, clean = diode(dark, second)
    for name in ("rs_local", "j0", "product", *["j02"] * second):
        expected = first_order_sigma(lambda net, name=name: fitted(net)[name], clean, (NOISE * clean) ** 2)
        assert fitted(clean)[f"{name}_sigma"] == pytest.approx(expected, rel=1e-4), name


@pytest.mark.parametrize(
    ("dark", "second", "typical_rs"), [(False, False, 0.5), (False, True, 4), (True, False, 0)]
)
def test_a_pixel_unlike_the_typical_one_has_its_own_noise(dark, second, typical_rs):
    # The correction is made at the mean drop, so it is exact only for points of similar drop.
    fitted, clean = diode(dark, second, typical_rs=typical_rs, junction=0.64 + (JUNCTION - 0.64) / 4)
    expected = first_order_sigma(lambda net: fitted(net)["rs_local"], clean, (NOISE * clean) ** 2)
    assert fitted(clean)["rs_local_sigma"] == pytest.approx(expected, rel=0.05)


def test_noise_alone_leaves_no_misfit_and_more_noise_widens_the_sigmas():
    fitted, clean = diode()
    draws = NOISE[:, None] * np.random.default_rng(0).standard_normal((9, 4000))
    plain, wide = (fitted(clean[:, None] * (1 + factor * draws)) for factor in (1, 10))
    drops = 1e-3 * RS * 20 * np.exp((JUNCTION - 0.64) / (1.3 * VT)) / 1.3
    square = (9 - 3) / np.sum((NOISE * (VT + drops)) ** -2.0)
    assert np.mean(plain["diode_residual"] ** 2) == pytest.approx(square, rel=0.04)
    assert np.mean(plain["misfit"]) == pytest.approx(0, abs=0.04 * square)
    assert np.mean(wide["misfit"]) == pytest.approx(99 * square, rel=0.04)
    for name in ("rs_local", "j0", "product"):
        assert np.sqrt(np.mean(wide[f"{name}_sigma"] ** 2)) == pytest.approx(np.std(wide[name]), rel=0.04)


def test_noise_leaves_no_misfit_in_a_pixel_unlike_the_typical_one():
    fitted, clean = diode(typical_rs=0.3, junction=0.64 + (JUNCTION - 0.64) / 4)
    maps = fitted(clean[:, None] * np.random.default_rng(0).normal(1, NOISE[:, None], (9, 4000)))
    assert abs(np.mean(maps["misfit"])) < 0.15 * np.mean(maps["diode_residual"] ** 2)


def test_the_terminals_give_the_drop_that_amplifies_noise():
    j_rec = 20 * np.exp((JUNCTION - 0.64) / (1.3 * VT))
    biases, rs = biases_from_terminals(JUNCTION - 1e-3 * RS * (LIGHT - j_rec), LIGHT, LIGHT - j_rec, 1.3)
    assert rs == pytest.approx(RS)
    assert [bias.drop for bias in biases] == pytest.approx(1e-3 * RS * j_rec / 1.3)


def test_errors_of_a_line_are_scipys():
    kelvin = np.linspace(255, 300, 7)
    voc = np.random.default_rng(0).normal(1.1 - 0.0016 * kelvin, 5e-4)
    assert jv.activation_energy(kelvin, voc).sigma_eV == pytest.approx(
        linregress(kelvin, voc).intercept_stderr
    )
    light = np.geomspace(0.01, 1, 7)
    line = linregress(0.025852 * np.log(light), voc)
    assert jv.ideality_from_voc(light, voc, 300) == pytest.approx((line.slope, line.stderr), rel=1e-4)


PN = Junction("pn", 2.5e-9, 2.45e-8, 1.3, 3.5, 32.5, 0.026, 2.0)
PIN = replace(PN, model="pin", transport=6.9e9)


@pytest.mark.parametrize("truth", [PN, PIN])
def test_errors_of_the_junction_fit_are_those_of_curve_fit(truth):
    vext = np.array([0, 0.3, 0.5, 0.55, 0.6, 0.66, 0.72, 0.77, 0.64, 0.72, 0.8])
    suns, rng = np.repeat([1.0, 0.0], [8, 3]), np.random.default_rng(0)
    vint, current = truth.solve(vext, suns)
    vint, current = rng.normal(vint, 2e-4), rng.normal(current, 0.03)
    fit = fit_junction(truth.model, vext, vint, current, suns, 0.026)
    best = {name: getattr(fit.junction, name) for name in fit.sigma}

    def curves(_, *factors):
        changed = {name: value * factor for (name, value), factor in zip(best.items(), factors, strict=True)}
        return np.concatenate(replace(fit.junction, **changed).solve(vext, suns))

    errors = np.append(np.full(11, 5e-4), 0.005 * (abs(current) + 0.2 * current.max()))
    covariance = curve_fit(curves, None, np.append(vint, current), np.ones(6), errors)[1]
    relative = [fit.sigma[name] / value for name, value in best.items()]
    assert relative == pytest.approx(np.sqrt(np.diag(covariance)), rel=2e-3)
    assert np.sqrt(fit.covariance[2, 2]) == pytest.approx(fit.sigma["ideality"], rel=2e-3)
    moved = fit.refit(fit.predict(vext, suns, 0.026, 1.0), vint, 1.001 * current)
    again = fit_junction(truth.model, vext, vint, 1.001 * current, suns, 0.026).junction
    assert moved[3] - fit.unknowns[3] == pytest.approx(again.r_ext - fit.junction.r_ext, rel=0.03)
    fitted_vint, fitted_current = fit.junction.solve(vext, suns)
    assert fit.vint_rms == pytest.approx(np.sqrt(np.mean((fitted_vint - vint) ** 2)))
    assert fit.current_rms == pytest.approx(np.sqrt(np.mean((fitted_current - current) ** 2)) / current.max())


def test_an_unknown_that_the_curves_leave_open_gets_the_range_of_all_cells():
    problem = junction_fit._Problem("pn", 30.0, 0.7, np.ones(4, bool), np.ones(4, bool), np.ones(4))
    jacobian, residuals = np.eye(8, 6) * [0, 1, 1, 1, 1, 1], np.repeat([0.0, 1.0], [6, 2])
    fit = junction_fit._solution(problem, np.ones(6), residuals, jacobian, 0.026, 30.0)
    assert np.sqrt(fit.covariance[0, 0]) == pytest.approx(0.3)


def split(truth, constant=0.0):
    """Return loads, clean signals, and a function that gives one pixel from signals and, last, a common gain."""
    vext, suns = np.array([0.05, 0.45, 0.52, 0.62, 0.7, 0.77, 0.7, 0.8]), np.repeat([1.1, 0.0], [6, 2])
    vint, current = replace(truth, conductance=0).solve(vext, suns * 0.9)
    loads = [Load(v, 1e-3 * j / 0.9, 0.0325 * s, 0.026) for v, j, s in zip(vext, current, suns, strict=True)]

    def pixel(values):
        rate = values[:-1, None]
        vint = 0.026 * np.log(rate * values[-1]) + 0.6
        return (
            Pixels(truth.model == "pin", 1.3, loads[0], np.full(1, 0.9), rate[0], vint[0]),
            rate,
            vint,
        )

    signal = np.exp((vint - 0.6) / 0.026)
    loads = [replace(load, constant=constant * (load.generated > 0)) for load in loads]
    return loads, np.append(signal + (suns > 0) * signal[0] * constant / (1 - constant), 1), pixel


@pytest.mark.parametrize("truth", [PN, PIN])
@pytest.mark.parametrize(("common", "anchored"), [(0, True), (0.02, True), (0, False)])
@pytest.mark.parametrize("constant", [0, 0.4])
def test_sigma_of_the_external_resistance(truth, common, anchored, constant):
    loads, clean, pixel = split(truth, constant)
    variances = np.append(1e-5 * clean[:-1], common**2)

    def fitted(values):
        pixels, rate, vint = pixel(values)
        each = list(zip(loads, rate, vint, variances[:-1], strict=True))
        return pixels.fit(each, variances[0], (0.026 * common) ** 2, anchored=anchored)

    def external(values):
        return fitted(values).external

    with np.errstate(all="ignore"):
        stated = fitted(clean).sigma
        assert external(clean) == pytest.approx(3.5, rel=1e-4)
        assert stated == pytest.approx(first_order_sigma(external, clean, variances), rel=2e-4)


def test_a_frame_is_weighted_by_the_noise_of_its_junction_voltage():
    loads, clean, pixel = split(PN)

    def observed(own):
        pixels, rate, vint = pixel(np.concatenate([clean[:2], own, clean[3:]]))
        return pixels.observe(loads[2], rate[2], vint[2], 1e-5)

    expected = first_order_sigma(lambda own: observed(own).variables[2], clean[2:3], [1e-5])
    assert observed(clean[2:3]).weight == pytest.approx(expected**-2, rel=1e-4)


@pytest.mark.parametrize("truth", [PN, PIN])
@pytest.mark.parametrize("point", [0, 1, 2, 4])
@pytest.mark.parametrize("shared", [0.003, 0.1])
def test_sigma_of_the_internal_resistance(truth, point, shared):
    loads, clean, pixel = split(truth)
    k, values = 2.45e-11 * np.exp(0.6 / 0.0338), np.append(clean, 3.5)
    variances = np.append(1e-5 * clean[:-1], [shared**2, (0.7 * shared) ** 2])

    def fitted(values):
        return Split(values[-1], 0.7 * shared, k, 0.9 * loads[0].generated - k * values[:1] ** (1 / 1.3))

    def internal(values):
        pixels, rate, vint = pixel(values[:-1])
        return pixels.internal(loads[point], rate[point], vint[point], fitted(values))

    with np.errstate(all="ignore"):
        pixels, rate, _ = pixel(clean)
        noise = variances[0], (0.026 * shared) ** 2
        stated = pixels.internal_sigma(
            loads[point], internal(values), rate[point], variances[point], fitted(values), *noise
        )
        # The pn model's formula leaves out how noise moves the two currents, which is a few per cent.
        tolerance = 0.04 if truth.model == "pn" and point > 1 else 1e-3
        assert stated == pytest.approx(first_order_sigma(internal, values, variances), rel=tolerance)
