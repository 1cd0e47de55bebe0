import numpy as np
import pytest

from lumimage.physics.series import Fading, intercept_weights

FALL = -np.log(0.8)


def t80_of(times, signals, start_variance, variance):
    fading = Fading.at_start(signals[0], np.full(signals.shape[1], float(start_variance)))
    for time, signal in zip(times[1:], signals[1:], strict=True):
        fading = fading.after(time, signal, np.full(signal.size, float(variance)))
    return fading.t80()


@pytest.mark.parametrize(
    ("step", "start_noise", "noise", "tolerance"),
    [
        (50, 0.5, 0, 0.03),
        (50, 0, 0.2, 0.03),
        (50, 2, 2, 0.05),
        (2, 0, 2, 0.1),
        (2, 2, 2, 0.04),
        (1, 6, 6, 0.04),
    ],
)
def test_the_sigma_of_t80_matches_random_draws(step, start_noise, noise, tolerance):
    rng, times = np.random.default_rng(0), np.arange(0.0, 601, step)
    truth = rng.uniform(200, 300, 6000)
    sigma = np.where(times == 0, start_noise, noise)[:, None]
    signals = rng.normal(200 * 0.8 ** (times[:, None] / truth), sigma)
    t80, stated = t80_of(times, signals, start_noise**2, noise**2)
    assert np.sqrt(np.mean(stated**2)) == pytest.approx(np.std(t80 - truth), rel=tolerance)


@pytest.mark.parametrize(
    ("heights", "fall", "seconds"),
    [
        ([FALL, 0.02, 0.005, 0.005, -0.03, -0.04, -0.9], 0.03, 20 + 10 * 0.015 / 0.035),
        ([FALL, 0.1, 0.1, 0.04, -0.004], 0.024, 10 * 0.024 / 0.044),
    ],
)
def test_the_slope_follows_from_the_time_spent_near_the_level(heights, fall, seconds):
    """The noise of each height is 0.01, so the band reaches from -0.01 to 0.02."""
    _, sigma = t80_of(10.0 * np.arange(len(heights)), 80 * np.exp(heights)[:, None], 4, 0.8**2)
    slope = fall / seconds
    of_frames = min(2 / 3 * 0.01**2, slope * 10 * 0.01 / np.sqrt(np.pi))
    assert sigma == pytest.approx(np.sqrt(0.02**2 + of_frames) / slope)


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_an_exponential_gives_its_own_slope_whatever_the_band(noise):
    times = np.arange(0.0, 3001, 500)
    signals = 100 * np.exp(-times[:, None] / 1000).astype(np.float32)
    _, sigma = t80_of(times, signals, 4, (80 * noise) ** 2)
    assert sigma == pytest.approx(1000 * np.sqrt(0.02**2 + 2 / 3 * noise**2))


@pytest.mark.parametrize(("depth", "is_final"), [(3.05, True), (2.95, False)])
def test_two_frames_three_sigma_below_the_level_settle_the_time(depth, is_final):
    heights = np.array([FALL, -0.01 * depth, -0.01 * depth, FALL])
    t80, _ = t80_of(np.arange(4.0), 80 * np.exp(heights)[:, None], 0, 0.8**2)
    assert np.isfinite(t80) == is_final


@pytest.mark.parametrize(("sigmas", "is_timed"), [(3.05, True), (2.95, False)])
def test_a_fall_to_80_percent_must_be_three_sigma_of_a_ratio(sigmas, is_timed):
    variance = (100 * FALL / sigmas) ** 2 / 2
    found = t80_of([0, 1], np.array([[100.0], [10.0]]), variance, variance)
    assert (np.isfinite(found) == is_timed).all()


def test_the_intercept_has_the_value_and_variance_of_least_squares():
    kelvin, volts = np.array([200.0, 230, 290, 300]), np.array([0.9, 0.83, 0.75, 0.71])
    line, covariance = np.polyfit(kelvin, volts, 1, cov="unscaled")
    weights = intercept_weights(kelvin)
    assert (weights @ volts, weights @ weights) == pytest.approx((line[1], covariance[1, 1]))
