"""The camera's variance formulas, against frames drawn at random. Each pixel is one trial."""

from types import SimpleNamespace

import numpy as np
import pytest
from builders import codes, run, write_folder

import lumimage
from lumimage.calibration.camera.dark import Darks
from lumimage.calibration.camera.noise import Noise, floor_from_neighbours, floor_from_pair, gain_from_pair
from lumimage.calibration.spectral.background import Backgrounds
from lumimage.calibration.spectral.stack import Shot, Stack
from lumimage.model.flags import Flag
from lumimage.steps import average_frames, flat_factor

SHAPE = (160, 200)
GAIN, READ_E, OFFSET = 2.5, 10.0, 300.0
STATED = {"camera__gain_e_per_count": GAIN, "camera__read_noise_e": READ_E}
LEFT = np.arange(SHAPE[1]) < SHAPE[1] // 2


class Rig:
    """A simulated camera. Rates are in counts per second, and the leak is that at one sun."""

    def __init__(self, dark_current=0.0, leak=0.0, vignetting=0.0, read_e=READ_E, whole=False):
        self.rng, self.rows = np.random.default_rng(0), []
        self.dark_current, self.leak, self.read_e, self.whole = dark_current, leak, read_e, whole
        self.sensitivity = np.ones(SHAPE) + vignetting * np.linspace(-1, 1, SHAPE[1])

    def take(self, kind, rate, seconds, count=1, suns=None):
        light = (rate + self.leak * (suns or 0)) * self.sensitivity + self.dark_current
        for _ in range(count):
            electrons = self.rng.poisson(GAIN * light * seconds) + self.rng.normal(0, self.read_e, SHAPE)
            counts = OFFSET + electrons / GAIN
            image = counts.round().astype("u2") if self.whole else counts.astype("f4")
            self.rows.append({"image": image, "kind": kind, "exposure_s": seconds, "suns": suns})
        return self

    def run(self, folder, **settings):
        maps = ["signal", "signal_sigma", "flags"]
        return run(write_folder(folder, self.rows), maps, sample__mask="none", **settings)


def assert_sigma_holds(results, rate, tolerance=0.02):
    """In each half of the picture, chance moves the ratio of scatter to sigma by 0.6 %."""
    signal, sigma = (results.maps[name].values[0] for name in ("signal", "signal_sigma"))
    assert np.isfinite(signal + sigma).mean() > 0.99
    for half in (LEFT, ~LEFT):
        ratio = np.sqrt(np.nanmean((signal - rate)[:, half] ** 2) / np.nanmean(sigma[:, half] ** 2))
        assert ratio == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize("rate", [100.0, 2e4])
@pytest.mark.parametrize(("darks", "repeats"), [(1, 1), (3, 1), (2, 5)])
def test_shot_and_read_noise_and_a_dark_that_repeats_share(tmp_path, rate, darks, repeats):
    rig = Rig().take("dark", 0, 0.4, darks).take("signal", rate, 0.4, repeats, suns=1)
    assert_sigma_holds(rig.run(tmp_path, **STATED), rate)


@pytest.mark.parametrize("seconds", [0.5, 1.5, 6.0])
@pytest.mark.parametrize("darks", [(1, 1, 1), (6, 1, 2)])
def test_a_dark_that_is_fitted_to_other_exposures(tmp_path, seconds, darks):
    rig = Rig(dark_current=10)
    for exposure, count in zip((0.5, 2.0, 3.0), darks, strict=True):
        rig.take("dark", 0, exposure, count)
    assert_sigma_holds(
        rig.take("signal", 120 / seconds, seconds, suns=1).run(tmp_path, **STATED), 120 / seconds
    )


@pytest.mark.parametrize("darks", [1, 2])
@pytest.mark.parametrize("whole", [False, True])
def test_read_noise_that_is_measured_in_the_darks(tmp_path, darks, whole):
    rig = Rig(whole=whole).take("dark", 0, 0.4, darks).take("signal", 100, 0.4, suns=1)
    assert_sigma_holds(rig.run(tmp_path, camera__gain_e_per_count=GAIN), 100)


def variance_without_shot_noise(results, seconds=1.0):
    sigma, counts = (seconds * results.maps[name] for name in ("signal_sigma", "signal"))
    return np.nanmedian(sigma**2 - counts / GAIN)


def test_read_noise_that_is_measured_beside_the_sample(tmp_path):
    rig = Rig().take("signal", np.where(LEFT, 1e4, 0), 1.0, suns=1)
    found = variance_without_shot_noise(rig.run(tmp_path, camera__gain_e_per_count=GAIN))
    assert found == pytest.approx((READ_E / GAIN) ** 2, rel=0.08)


def test_rounding_adds_a_twelfth_of_a_count_squared(tmp_path):
    results = Rig(whole=True).take("signal", 100, 1.0, suns=1).run(tmp_path, **STATED)
    assert variance_without_shot_noise(results) == pytest.approx((READ_E / GAIN) ** 2 + 1 / 12, abs=1e-3)


@pytest.mark.parametrize(("rate", "flats"), [(400.0, 4), (2e4, 4), (2e5, 1)])
def test_a_flat_scales_the_noise_and_adds_its_own(tmp_path, rate, flats):
    rig = Rig(vignetting=0.4).take("dark", 0, 0.2, 2).take("flat", 1e5, 0.2, flats)
    assert_sigma_holds(rig.take("signal", rate, 0.2, suns=1).run(tmp_path, **STATED), rate)


@pytest.mark.parametrize(("suns", "blanks", "repeats"), [(0.3, 4, 1), (3.0, 1, 1), (1.5, 2, 3)])
def test_a_leak_adds_its_shot_noise_and_that_of_the_blanks(tmp_path, suns, blanks, repeats):
    rig = Rig(leak=4000, vignetting=0.4).take("dark", 0, 2.0, 2).take("dark", 0, 0.5, 2)
    rig.take("flat", 6e4, 0.5, 2).take("blank", 0, 0.5, blanks, suns=2).take(
        "signal", 3000, 2.0, repeats, suns
    )
    assert_sigma_holds(rig.run(tmp_path, **STATED), 3000)


def test_a_pixel_that_is_clipped_in_one_repeat_rests_on_the_others(tmp_path):
    rig = Rig().take("dark", 0, 0.4, 2).take("signal", 2e4, 0.4, 3, suns=1)
    rig.rows[-1]["image"][:, LEFT] = 6e4
    assert_sigma_holds(rig.run(tmp_path, **STATED, camera__saturation_counts=6e4), 2e4)


@pytest.mark.parametrize("rate", [1e3, 2e4])
def test_the_gain_from_two_flats(tmp_path, rate):
    rig = Rig(read_e=40).take("dark", 0, 1.0, 2).take("flat", rate, 1.0, 2).take("signal", 500, 1.0, suns=1)
    assert rig.run(tmp_path).summary["results"]["gain_e_per_count"] == pytest.approx(GAIN, rel=0.04)


@pytest.mark.parametrize("repeats", [1, 3])
@pytest.mark.parametrize("leak", [0.0, 60.0])
def test_a_pixel_is_below_the_noise_up_to_three_sigma(tmp_path, repeats, leak):
    rig = Rig(leak=leak).take("dark", 0, 0.5, 2).take("blank", 0, 0.5, 9 * (leak > 0), suns=1)
    maps = rig.take("signal", np.linspace(1, 150, SHAPE[1]), 0.5, repeats, 2).run(tmp_path, **STATED).maps
    sigmas, below = (maps["signal"] / maps["signal_sigma"]).values, maps["flags"].values & Flag.BELOW_NOISE
    # The limit takes the leak of a typical pixel, and the sigma that of each pixel.
    assert sigmas[below == 0].min() == pytest.approx(3, rel=0.05 if leak else 0.002)


def test_a_live_frame_is_below_the_noise_up_to_three_sigma(tmp_path):
    """A frame of this size takes the compiled pass, where Numba is installed."""
    raw = np.tile(np.arange(1024, dtype="u2") % 500, (1024, 1))
    settings = {"voltage.offset": 0.4, "sample.mask": "none"}
    settings |= {"camera.gain_e_per_count": 0.25, "camera.read_noise_e": 5.0}
    with lumimage.Live(tmp_path / "cell", overrides=settings) as live:
        live.push(raw, exposure_s=0.1, suns=1)
        vint = live.preview(raw, exposure_s=0.1, suns=1).vint
    np.testing.assert_array_equal(np.isnan(vint), raw <= 3 * np.sqrt(raw / 0.25 + 20**2))


@pytest.mark.parametrize("level", [0.0, 40.0, 1e4])
@pytest.mark.parametrize("others", [1, 3])
def test_a_cosmic_ray_stands_five_sigma_above_the_other_frames_and_any_flicker(level, others):
    variance = (level / GAIN + (READ_E / GAIN) ** 2 + 1 / 12) * (1 + 1 / others)
    excess = np.sqrt(25 * variance + (0.05 * level) ** 2) * np.array([[0.999, 1.001]])
    mean = average_frames([level + excess, *[np.full((1, 2), level)] * others], GAIN, READ_E)
    np.testing.assert_allclose(mean, [[level + excess[0, 0] / (others + 1), level]], rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("seconds", [0.2, 5.0])
def test_a_cosmic_ray_is_left_out_at_any_exposure(tmp_path, seconds):
    rig = Rig().take("dark", 0, seconds, 2).take("signal", 1e3, seconds, 2, suns=1)
    rig.rows[-1]["image"][:, LEFT] += 2000
    assert_sigma_holds(rig.run(tmp_path, **STATED), 1e3, 0.1)


def test_the_line_through_the_darks_weights_each_by_its_frames(tmp_path):
    rig, exposures, counts = Rig(), np.array([1.0, 1.5, 4.0]), np.array([8, 8, 1])
    for seconds, count in zip(exposures, counts, strict=True):
        rig.take("dark", 0, seconds, count)
    covariance = np.polyfit(exposures, np.zeros(3), 1, w=np.sqrt(counts), cov="unscaled")[1]
    found = variance_without_shot_noise(rig.take("signal", 200, 6.0, suns=1).run(tmp_path, **STATED), 6.0)
    assert found == pytest.approx((READ_E / GAIN) ** 2 * (1 + [6, 1] @ covariance @ [6, 1]), rel=0.03)


def test_dead_pixels_do_not_count_in_the_mean_of_a_flat():
    flat = np.full((20, 20), 900.0)
    flat[::5, ::5] = 0
    np.testing.assert_allclose(flat_factor(flat), np.where(flat > 0, 1, np.nan))


def test_read_noise_is_measured_apart_from_patterns_drift_and_hits():
    rng = np.random.default_rng(0)
    first, second = rng.normal(0, 4, (2, *SHAPE))
    first[::20, ::20] += 200
    pattern, gradient = rng.normal(300, 20, SHAPE), 2.0 * np.indices(SHAPE)[0]
    assert floor_from_pair(first + pattern + 100, second + pattern) == pytest.approx(16, rel=0.03)
    assert floor_from_neighbours(first + gradient) == pytest.approx(16, rel=0.03)


@pytest.mark.parametrize(
    ("level", "sigma", "is_unlit"), [(0, 30, True), (0, 45, False), (90, 3, True), (120, 3, False)]
)
def test_a_part_that_is_bright_or_rough_is_not_taken_for_read_noise(level, sigma, is_unlit):
    image = np.where(LEFT, 1000, np.random.default_rng(0).normal(level, sigma, SHAPE))
    expected = sigma**2 if is_unlit else np.nan
    assert floor_from_neighbours(image, darkest_only=True) == pytest.approx(expected, rel=0.1, nan_ok=True)


def pair(level, floor, flicker=1.0, gain=GAIN):
    mean = np.multiply.outer([flicker, 1], np.ones(SHAPE) * level)
    return *np.random.default_rng(0).normal(mean, np.sqrt(floor + mean / gain)), floor


@pytest.mark.parametrize(
    ("level", "floor", "flicker", "is_found"),
    [
        (1e4, 16, 0.7, False),
        (1e4, 16, 1.3, False),
        (1e3, 1000, 1, True),
        (1e3, 2000, 1, False),
        (20, 16, 1, False),
        (31, 16, 1, True),
    ],
)
def test_the_gain_needs_a_steady_lamp_and_shot_noise_that_shows(level, floor, flicker, is_found):
    assert (gain_from_pair(*pair(level, floor, flicker)) is not None) == is_found


def test_the_gain_comes_from_the_bright_pixels():
    """The dim half would give another gain, as it does where the floor is known badly."""
    assert gain_from_pair(*pair(np.where(LEFT, 1e4, 2e3), 16, gain=np.where(LEFT, GAIN, 1))) == pytest.approx(
        GAIN, rel=0.04
    )
    level = np.where(np.arange(SHAPE[1]) < 4, 1e4, 4e3)
    assert gain_from_pair(*pair(level, 16, gain=np.where(level > 5e3, 3, GAIN))) == pytest.approx(
        GAIN, rel=0.04
    )


def test_repeats_of_unequal_exposure_are_no_flicker(tmp_path):
    def warnings(name, rate, seconds):
        rig = Rig().take("dark", 0, 0.5, 2).take("dark", 0, 2.0, 2).take("signal", 5e3, 0.5, suns=1)
        return codes(rig.take("signal", rate, seconds, suns=1).run(tmp_path / name, **STATED))

    assert warnings("longer", 5e3, 2.0) == warnings("equal", 5e3, 0.5) < warnings("dimmer", 3e3, 0.5)


@pytest.mark.parametrize("flicker", [0.85, 1.15])
@pytest.mark.parametrize(("level", "floor"), [(1e4, 16), (1e3, 800)])
def test_the_gain_does_not_follow_the_flicker(level, floor, flicker):
    assert gain_from_pair(*pair(level, floor, flicker)) == pytest.approx(GAIN, rel=0.04)


def test_the_shot_noise_of_a_leak_rests_on_the_repeats_that_are_not_clipped(tmp_path):
    rig = Rig(leak=2e4).take("dark", 0, 0.5, 2).take("blank", 0, 0.5, 9, suns=1)
    for row in rig.take("signal", 2e3, 0.5, 3, suns=1).rows[-2:]:
        row["image"][:, LEFT] = 6e4
    assert_sigma_holds(rig.run(tmp_path, **STATED, camera__saturation_counts=6e4), 2e3)


def test_the_darks_of_bracketed_exposures_are_independent(tmp_path):
    rig, exposures = Rig(), (0.5, 0.7, 1.0, 1.4)
    for seconds in exposures:
        rig.take("dark", 0, seconds)
    for seconds in exposures:
        rig.take("signal", 20, seconds, suns=1)
    assert_sigma_holds(rig.run(tmp_path, **STATED), 20)


@pytest.mark.parametrize(("suns", "repeats"), [(1.0, 1), (1.0, 4), (0.5, 2), (3.0, 1)])
def test_a_dark_that_blank_and_signal_share_cancels(tmp_path, suns, repeats):
    rig = Rig(leak=10).take("dark", 0, 1.0).take("blank", 0, 1.0, 4, suns=1)
    assert_sigma_holds(rig.take("signal", 90, 1.0, repeats, suns).run(tmp_path, **STATED), 90)


@pytest.mark.parametrize("has_blanks", [False, True])
def test_each_dark_of_a_cube_counts_once(has_blanks):
    rng, wavelength = np.random.default_rng(0), np.linspace(900, 800, 20)

    def frame(seconds):
        raw = rng.normal(0, 10, (40, 40, 20)).astype("f4")
        plain = {"averaged": 1, "amplification": 1, "transmission": 1}
        return SimpleNamespace(read=lambda rows: raw[rows], source=raw.view(Raw), seconds=seconds, **plain)

    def stack(exposures):
        shots = tuple(Shot(frame(t), ((darks[t], 1.0),), slice(None), None) for t in exposures)
        return Stack((shots,), wavelength, slice(None), Noise(100.0, 1e9))

    darks = {seconds: Darks((frame(seconds),), None, 100.0) for seconds in (1.0, 2.0)}
    blank = ((stack([1.0] * 4), 0.5), (stack([1.0, 2.0]), 0.5)) if has_blanks else ()
    spectra = Backgrounds([stack([1.0, 1.0, 2.0])], np.ones(1), np.full(1, 300.0), blank, False, False)
    counts = spectra.counts(0, slice(None))
    assert counts.rate.var() == pytest.approx(counts.variance.mean(), rel=0.03)


class Raw(np.ndarray):
    """An array that stands in for a file with no stated full scale."""

    saturation = None
