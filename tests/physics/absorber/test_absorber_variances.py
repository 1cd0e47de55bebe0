"""Each stated error against the scatter of simulated repeats, or against a closed form."""

import statistics

import numpy as np
import pytest
from absorber_builders import edge, emission, kt
from scipy.optimize import curve_fit
from scipy.stats import linregress

from lumimage.physics.absorber.absorption import fit_urbach, urbach_from_coefficient
from lumimage.physics.absorber.bands import band_between
from lumimage.physics.absorber.baseline import find_baseline
from lumimage.physics.absorber.bins import binned
from lumimage.physics.absorber.decay import fit_decay, one_over_e_estimate, one_over_e_time
from lumimage.physics.absorber.intensity import gap_trend, odf_from_sums, power_law_sums
from lumimage.physics.absorber.peak import find_peak, integrate_spectra, peak_width
from lumimage.physics.absorber.planck import fit_tail
from lumimage.physics.absorber.planck_fit import fit_planck
from lumimage.physics.absorber.recombination import propagated_error
from lumimage.physics.absorber.spectra import scatter, variance_scale

KT = kt(300)


def repeats(clean, sigma, count=20000):
    return np.random.default_rng(1).normal(clean, sigma, (count, len(clean)))


def assert_scatter(values, sigmas, rel=0.03, model_error=0.0):
    """The mean stated variance is that of the values, with any model error added."""
    expected = np.hypot(np.std(values), model_error)
    assert np.sqrt(np.mean(np.square(sigmas))) == pytest.approx(expected, rel=rel)


def tail(channels, qfls=1.1):
    energy = np.linspace(1.5, 1.6, channels)
    return energy, emission(energy, qfls, 300, 1)


def assert_tail(energy, flux, sigma, free, rel=0.03):
    fit = fit_tail(energy, flux, 300, sigma, fit_range=(1.49, 1.61), free_temperature=free)
    assert_scatter(fit.qfls, fit.qfls_sigma, rel)
    if free:
        assert_scatter(fit.temperature, fit.temperature_sigma, rel)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("qfls", [1.1, 1.47])
@pytest.mark.parametrize("power", [0, 1])
def test_the_tail_fit_under_constant_and_proportional_noise(free, qfls, power):
    energy, flux = tail(30, qfls)
    sigma = 0.003 * flux[0] * (flux / flux[0]) ** power
    assert_tail(energy, repeats(flux, sigma), sigma, free)


def test_near_degeneracy_the_covariance_of_level_and_slope_counts():
    # Under shot noise that covariance is 0, and far above the QFLS the slope's error swamps it.
    energy, flux = tail(30, 1.48)
    sigma = flux[0] * np.where(energy > 1.58, 1e-3, 1e-5)
    assert_tail(energy, repeats(flux, sigma), sigma, free=True, rel=0.05)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("stated", [None, 0.01])
def test_few_channels_give_the_tail_its_errors_if_the_noise_is_unknown_or_understated(free, stated):
    energy, flux = tail(5)
    sigma = 0.003 * np.sqrt(flux * flux[0])
    assert_tail(energy, repeats(flux, sigma), stated and stated * sigma, free)


def test_variances_are_rescaled_from_five_sigmas_of_chi_square_on():
    assert variance_scale(np.array([0.5, 1.99, 2.01]), 50).tolist() == [1, 1, 2.01]


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("stated", [None, 0.01, 1])
def test_the_full_fit(free, stated):
    energy = np.linspace(1.44, 1.62, 9)
    flux = emission(energy, 1.2, 300, edge(energy, 1.5, 0.012))
    sigma = np.full(9, 0.002 * flux.max())
    noisy, known = repeats(flux, sigma, 6000), stated and stated * sigma
    fit = fit_planck(energy, noisy, 300, known, start=(1.2, 1.5, 0.012), free_temperature=free)
    for name in ("qfls", "gap", "width", "temperature")[: 3 + free]:
        assert_scatter(getattr(fit, name), getattr(fit, f"{name}_sigma"))


@pytest.mark.parametrize("noise", [1e-3, 0.015, 0.1])
def test_the_urbach_energy_of_the_absorptance(noise):
    energy = np.linspace(1.3, 1.6, 60)
    flux = emission(energy, 1.1, 300, np.minimum(np.exp((energy - 1.5) / 0.012), 1))
    urbach, error = fit_urbach(energy, repeats(flux, noise * flux, 6000), 300, noise * flux, 1.1, 1.5)
    assert_scatter(urbach, error, 0.05, model_error=0.006 * 0.012)


def test_the_urbach_energy_of_the_absorption_coefficient():
    energy, noise = np.linspace(1.0, 1.1, 6), np.geomspace(0.1, 0.005, 6)
    alpha = np.exp(repeats(energy / 0.015, noise, 1)[0])
    (urbach, _), covariance = curve_fit(
        lambda x, urbach, offset: x / urbach + offset,
        energy,
        np.log(alpha),
        (0.015, 0),
        np.hypot(noise, 0.01),
    )
    expected = urbach, np.sqrt(covariance[0, 0])
    assert urbach_from_coefficient(energy, alpha, noise) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("noise", "stated"), [(1e-4, True), (0.04, True), (0.03, False)])
def test_the_peak(noise, stated):
    energy = np.linspace(1.3, 1.7, 61)
    flux = 50 * np.exp(-np.log(2) * ((energy - 1.5) / 0.03) ** 2)
    sigma = noise * (np.full(61, 50.0) if stated else flux)
    peak = find_peak(energy, repeats(flux, sigma, 6000), sigma if stated else None)
    assert_scatter(peak.energy, peak.sigma, 0.06, model_error=0.01 * 0.03)


def test_the_width_is_corrected_for_the_smoothing():
    # A running mean of width w adds w² to the squared width of a Lorentzian.
    energy = np.linspace(1.3, 1.7, 801)
    flux = 1 / (1 + ((energy - 1.5) / 0.015) ** 2)
    assert peak_width(energy, find_peak(energy, flux), 300) == pytest.approx(0.03, rel=0.01)


def test_the_integral_and_the_share_of_a_band():
    energy = np.geomspace(1.2, 1.8, 60)
    flux = 70 * np.exp(-(((energy - 1.4) / 0.04) ** 2)) + 30 * np.exp(-(((energy - 1.6) / 0.04) ** 2))
    sigma = 0.1 * np.sqrt(flux + 1)
    noisy = repeats(flux, sigma, 6000)
    assert_scatter(*integrate_spectra(energy, noisy, sigma))
    assert_scatter(*band_between(energy, noisy, sigma, 300, 1.5, np.inf)[2:])


def test_the_error_of_a_bin_and_the_noise_from_differences():
    energy, sigma = np.linspace(1.3, 1.4, 400), np.full(400, 2.0)
    noisy = repeats(np.full(400, 50.0), sigma, 3000)
    bins = binned(energy, noisy, sigma, KT)
    assert_scatter((bins.value * bins.scale)[:, 2], (bins.error * bins.scale)[:, 2])
    assert scatter(noisy).mean() == pytest.approx(1.5 * 2, rel=0.02)


@pytest.mark.parametrize("ripple", [0, 1.5])
def test_the_baseline_has_the_noise_of_its_medians_and_their_excess_scatter(ripple):
    energy = np.linspace(1.2, 1.2 + 20 * KT, 1000)
    steps = np.repeat([0, 1e5, 0, 0, 0, 0, 0, 0, 0, 0], 100) + ripple * np.repeat([0, 0] + [1, -1] * 4, 100)
    found = find_baseline(energy, 500 + steps, np.full(1000, 4.0), 300)
    median = np.sqrt(np.pi / 2) * 4 / np.sqrt(100)
    excess = max(ripple**2 * 8 / 9 - median**2, 0)
    assert found.sigma == pytest.approx(np.sqrt(median**2 / 9 + excess), rel=0.01)


def test_a_level_that_is_too_small_to_remove_joins_the_error():
    values = 0.3 + np.repeat([0, 1e5, 0, 0, 0, 0, 0, 0, 0, 0], 100)
    found = find_baseline(np.linspace(1.2, 1.2 + 20 * KT, 1000), values, np.full(1000, 4.0), 300)
    assert found[:2] == pytest.approx((0, np.hypot(0.3, np.sqrt(np.pi / 2) * 4 / 30)), rel=0.01)


@pytest.mark.parametrize(
    ("span_kt", "level", "left", "model_error"),
    [(8, 100, 15, 15 / 4), (8, 5, 40, np.hypot(5, 40 / 8)), (14, 3, 30, 3)],
    ids=["removed", "unseen", "negligible"],
)
def test_the_baseline_under_a_tail_that_has_not_ended(span_kt, level, left, model_error):
    # The last 2 kT hold 100 channels, and ``left`` of emission at their middle.
    x = np.linspace(0, span_kt, 50 * span_kt)
    found = find_baseline(1.2 + x * KT, level + left * np.exp(span_kt - 1 - x), np.full(x.size, 10.0), 300)
    noise = 1.5 * np.sqrt(np.pi / 2) * 10 / np.sqrt(100)
    assert found.sigma == pytest.approx(np.hypot(noise, model_error), rel=0.025)


def test_the_diode_factor():
    suns, relative = np.array([0.01, 0.03, 0.5, 1]), np.array([0.05, 0.02, 0.01, 0.002])
    signal = 40 * suns**1.3
    noisy = repeats(signal, relative * signal).T
    levels = zip(suns, noisy, (relative * signal) ** 2, strict=True)
    assert_scatter(*odf_from_sums(sum(power_law_sums(*level) for level in levels)))


def test_the_trend_against_a_reference():
    suns, ratio = np.geomspace(0.01, 1, 5), np.array([2.0, 2.3, 2.2, 2.9, 3.0])
    line = linregress(np.log(suns), np.log(ratio))
    assert gap_trend(suns, suns, suns, suns * ratio)[1:] == pytest.approx((line.slope, line.stderr))


def test_independent_errors_add_in_squares():
    assert propagated_error(np.multiply, (2.0, 0.3), (5.0, 0.4)) == pytest.approx(np.hypot(1.5, 0.8))


TIME = np.arange(400.0)


def decay(first, fast, second, slow, background):
    return first * np.exp(-TIME / fast) + second * np.exp(-TIME / slow) + background


def figures(first, fast, second, slow, background):
    return np.array(
        [fast, slow, background, (first * fast + second * slow) / (first + second), first / (first + second)]
    )


def fisher_errors(truth, variance):
    """The Cramér-Rao bounds of ``figures``."""
    steps = np.diag(1e-6 * truth)
    model, figure = (np.array([f(*(truth + step)) - f(*truth) for step in steps]) for f in (decay, figures))
    return np.sqrt(np.diag(figure.T @ np.linalg.inv(model / variance @ model.T) @ figure))


@pytest.mark.parametrize("kind", ["counts", "counts with excess noise", "analogue"])
def test_a_decay_states_the_errors_of_the_fisher_information(kind):
    truth, rng = np.array([3e4, 8, 1e4, 60, 300]), np.random.default_rng(2)
    clean = decay(*truth)
    variance = {"counts": clean, "counts with excess noise": 9 * clean, "analogue": 900 + 4 * clean}[kind]
    data = rng.normal(clean, np.sqrt(variance), (12, TIME.size))
    fits = [fit_decay(TIME, one if kind == "analogue" else one.round(), 2, start=0) for one in data]
    stated = [[*f.lifetime_sigmas, f.background_sigma, f.effective_sigma, f.share_sigmas[0]] for f in fits]
    assert np.mean(stated, axis=0) == pytest.approx(fisher_errors(truth, variance), rel=0.12)
    assert np.mean([f.chi_square for f in fits]) == pytest.approx(9 if "excess" in kind else 1, rel=0.1)


def test_a_short_decay_counts_its_degrees_of_freedom():
    time = TIME[:24]
    counts = np.random.default_rng(3).poisson(1e5 * np.exp(-time / 1.5) + 1e3).astype(float)
    fit = fit_decay(time, counts, 1, start=0)
    expected = np.sum((counts - fit(time)) ** 2 / fit(time)) / (24 - 3)
    assert fit.chi_square == pytest.approx(expected, rel=1e-6)
    # The last two samples share a bin.
    assert fit.chi_square_of_decay == pytest.approx(expected, rel=0.04)


def test_the_simulated_repeats_of_the_one_over_e_time_give_a_sample_deviation(monkeypatch):
    counts, times = (1e5 * np.exp(-TIME / 20) + 100).round(), []

    def recording(*arguments):
        times.append(one_over_e_time(*arguments))
        return times[-1]

    monkeypatch.setattr("lumimage.physics.absorber.decay.one_over_e_time", recording)
    estimate = one_over_e_estimate(TIME, counts, 100, fit_decay(TIME, counts, 1))
    # The first call is for the data, and the next 40 are the repeats.
    assert estimate.budget["noise"] == pytest.approx(statistics.stdev(times[1:41]))


@pytest.mark.parametrize("counted", [True, False])
def test_the_one_over_e_time(counted):
    clean = 1e5 * np.exp(-TIME / 20) + 100
    noisy = repeats(clean, np.sqrt(clean), 1000)
    noisy = noisy.round() if counted else noisy
    stated = [
        one_over_e_estimate(TIME, one, 100, fit_decay(TIME, one, 1)).budget["noise"] for one in noisy[:6]
    ]
    assert_scatter([one_over_e_time(TIME, one, 100) for one in noisy], stated, rel=0.25)
