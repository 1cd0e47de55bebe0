import numpy as np
import pytest
from builders import VT, codes, run, write_folder
from hypothesis import given, strategies as st

from lumimage.physics.series import Fading

SHAPE = (30, 40)
LIFETIME = np.where(np.arange(40) < 30, np.linspace(1000, 3000, 40), 1e9) * np.ones(SHAPE)
SETTINGS = '[sample]\nmask = "none"\n[frames]\nseries = "time"\n[camera]\ngain_e_per_count = 1.0\nread_noise_e = 0.0\n'
MAPS = ["vint_change", "vint_change_sigma", "t80", "t80_sigma", "t80_flags"]


def fading(folder, times, columns=lambda n: {"suns": 1}, **settings):
    rng = np.random.default_rng(0)
    rows = [
        {"image": rng.poisson(2e4 * np.exp(-t / LIFETIME)).astype(np.float32), "time_s": 50 + t, **columns(n)}
        for n, t in enumerate(times)
    ]
    return run(write_folder(folder, rows, SETTINGS), MAPS, **settings)


def test_an_exponential_decay(tmp_path):
    times = np.arange(0, 900, 75)
    results = fading(tmp_path, times, camera__offset_counts=0)
    maps = results.maps.compute()
    miss = (maps["vint_change"] + VT * times[:, None, None] / LIFETIME)[1:] / maps["vint_change_sigma"][1:]
    assert float(miss.std()) == pytest.approx(1, abs=0.06) and not maps["vint_change"][0].any()
    t80, sigma = maps["t80"].values, maps["t80_sigma"].values
    miss = ((t80 + LIFETIME * np.log(0.8)) / sigma)[:, :30]
    assert abs(miss.mean()) < 0.15 and 0.6 < np.mean(abs(miss) < 1) < 0.76
    assert np.isnan(t80[:, 30:]).all() and maps["t80_flags"].values[:, 30:].all()
    fine = np.arange(900.0)
    mean = np.exp(-fine[:, None] / LIFETIME[0]).mean(axis=1)
    figure = results.findings().results["t80_s"]
    assert abs(figure.value - np.interp(-0.8, -mean, fine)) < 3 * figure.uncertainty < 15
    assert results.summary["results"]["t80_share"] == 0.75
    assert not codes(results) & {"t80-unresolved", "conditions-drift", "series-temperature-drift"}


def test_the_order_of_the_rows_and_the_chunks_do_not_matter(tmp_path):
    times = [400, 0, 800, 200]
    whole, banded = fading(tmp_path, times), fading(tmp_path, times, compute__chunk_rows=7)
    np.testing.assert_array_equal(whole.maps["t80"], banded.maps["t80"])
    assert np.nanmedian(whole.maps["t80"] / LIFETIME) == pytest.approx(-np.log(0.8), rel=0.01)


def test_each_bias_is_compared_with_its_own_start(tmp_path):
    results = fading(tmp_path, [0, 300, 600, 900], lambda n: {"suns": 1, "voltage_V": 0.6 * (n % 2)})
    change = results.curves["vint_change_V"].values
    assert change[:2].tolist() == [0, 0] and change[2] < -0.005


@pytest.mark.parametrize(
    ("code", "times", "columns"),
    [
        ("t80-unresolved", [0, 600, 700], lambda n: {"suns": 1}),
        ("series-temperature-drift", [0, 100, 200], lambda n: {"suns": 1, "temperature_K": 298 + 2 * n}),
        ("conditions-drift", [0, 100, 200], lambda n: {"suns": 1, "voltage_V": 0.6 - 0.01 * n}),
    ],
)
def test_what_spoils_t80_is_warned_of(tmp_path, code, times, columns):
    results = fading(tmp_path, times, columns)
    assert code in codes(results) and results.findings().verdicts["t80"].verdict == "biased"


def test_a_steady_sample_has_no_t80(tmp_path):
    results = fading(tmp_path, [0, 5, 10])
    assert results.summary["results"]["t80_s"] is None and np.isnan(results.maps["t80"]).all()


def t80_of(times, signals, variance=0.0):
    noise = np.full(signals.shape[1:], variance)
    fading = Fading.at_start(signals[0], 0 * noise)
    for time, signal in zip(times[1:], signals[1:], strict=True):
        fading = fading.after(time, signal, noise)
    return fading.t80()


@given(st.lists(st.floats(0.1, 50), min_size=1, max_size=8), st.floats(0.05, 0.99))
def test_any_times_give_the_t80_of_an_exponential(steps, share):
    times = np.cumsum([0, *steps])
    signals = 0.8 ** (times / (share * times[-1]))
    assert t80_of(times, signals[:, None])[0] == pytest.approx(share * times[-1])


def test_many_noisy_frames_do_not_make_it_early():
    times = np.arange(600.0)
    signals = (
        1
        - times[:, None] / 1500
        + np.random.default_rng(0).normal(0, 0.02, (600, 400)) * (times[:, None] > 0)
    )
    t80, sigma = t80_of(times, signals, 0.02**2)
    assert t80.mean() == pytest.approx(300, abs=1) and np.median(sigma) == pytest.approx(t80.std(), rel=0.35)


def test_a_recovery_keeps_the_first_fall_and_one_dim_frame_is_none():
    signals = np.array([[1, 0.64, 0.6, 1, 1], [1, 0.5, 1, 1, 1], [1, np.nan, 0.64, 0.6, 0.5]]).T
    np.testing.assert_allclose(t80_of(np.arange(5.0), signals)[0], [0.5, np.nan, 1])
