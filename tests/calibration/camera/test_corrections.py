import numpy as np
import pytest
from builders import SHAPE, codes, run, write_folder
from hypothesis import given, strategies as st

from lumimage import InputError
from lumimage.calibration.camera.dark import subtract_dark
from lumimage.calibration.camera.flat import correct_frame, flat_factor
from lumimage.calibration.camera.noise import Noise, floor_from_pair, gain_from_pair
from lumimage.calibration.camera.repeats import average_repeats
from lumimage.model.flags import Flag


def even(value, dtype=np.uint16):
    return np.full(SHAPE, value, dtype)


def signal(image, seconds=1.0):
    return {"image": image, "kind": "signal", "exposure_s": seconds, "suns": 1}


def dark(image, seconds=1.0):
    return {"image": image, "kind": "dark", "exposure_s": seconds}


def flat(image):
    return {"image": image, "kind": "flat", "exposure_s": 1.0}


def corrected(folder, rows, **settings):
    results = run(write_folder(folder, rows), ["signal"], sample__mask="none", **settings)
    return results.maps["signal"].values[0], results.maps["flags"].values[0], results


@given(st.sampled_from([np.uint8, np.uint16, np.int16, np.uint32]))
def test_integers_never_wrap(dtype):
    assert subtract_dark(dtype(99), dtype(100)) == -1
    assert (correct_frame(even(99, dtype), even(100, dtype)) == -1).all()


def test_a_frame_below_its_dark_is_flagged_and_keeps_its_sign_in_the_mean(tmp_path):
    rate, flags, results = corrected(tmp_path, [dark(even(100)), signal(even(99))])
    assert np.isnan(rate).all()
    assert (flags == Flag.BELOW_NOISE).all()
    assert results.curves["signal_counts_s"][0] == -1


def test_matching_darks_are_averaged_and_others_left_out(tmp_path):
    rows = [dark(even(100), 2), dark(even(102), 2), dark(even(900), 9), signal(even(1101), 2)]
    assert corrected(tmp_path, rows)[0] == pytest.approx(500)


def test_offset_and_dark_current_are_fitted_when_no_dark_matches(tmp_path):
    rate, _, results = corrected(tmp_path, [dark(even(110), 1), dark(even(200), 10), signal(even(2140), 4)])
    assert rate == pytest.approx(500)
    assert codes(results) == set()


def test_a_dark_for_each_of_many_exposures(tmp_path):
    rows = [
        row
        for t in range(1, 7)
        for row in (dark(even(100 + t * t), t), {**signal(even(100 + t * t + 500 * t), t), "suns": t})
    ]
    assert run(write_folder(tmp_path, rows), ["signal"]).maps["signal"].values == pytest.approx(500)


def test_missing_and_mismatched_darks_are_warned(tmp_path):
    assert "no-dark" in codes(corrected(tmp_path / "a", [signal(even(500))])[2])
    assert "dark-exposure-mismatch" in codes(
        corrected(tmp_path / "b", [dark(even(9)), signal(even(500), 5)])[2]
    )


@pytest.mark.parametrize("fault", [0, np.nan, np.inf, -5])
def test_a_fault_in_the_flat_spoils_that_pixel_alone(tmp_path, fault):
    sensitivity = np.broadcast_to(np.linspace(0.8, 1.2, SHAPE[1], dtype=np.float32), SHAPE)
    broken = 20_000 * sensitivity
    broken[5, 7] = fault
    rate, flags, _ = corrected(tmp_path, [flat(broken), signal(1000 * sensitivity)])
    assert np.argwhere(np.isnan(rate)).tolist() == np.argwhere(flags & Flag.BAD_PIXEL).tolist() == [[5, 7]]
    assert rate[flags == 0] == pytest.approx(1000, rel=1e-3)
    np.testing.assert_allclose(correct_frame(1000 * sensitivity, 0, flat_factor(broken)), rate, rtol=1e-6)


def test_a_flat_without_light_is_refused(tmp_path):
    with pytest.raises(InputError, match="flat"):
        corrected(tmp_path, [dark(even(100)), flat(even(100)), signal(even(900))])


def test_a_partly_saturated_flat_is_warned(tmp_path):
    image = even(50_000)
    image[:14] = 65535
    rate, _, results = corrected(tmp_path, [flat(image), signal(even(900))])
    assert np.array_equal(np.isnan(rate), image == 65535)
    assert "flat-incomplete" in codes(results)


def test_hot_pixels_are_flagged_but_a_glowing_corner_is_not(tmp_path):
    background = even(100) + (200 * np.exp(-(np.hypot(*np.indices(SHAPE)) ** 2) / 150)).astype(np.uint16)
    background[15, 20] = 4000
    _, flags, _ = corrected(tmp_path, [dark(background), signal(background + 3000)])
    assert np.argwhere(flags).tolist() == [[15, 20]]


@pytest.mark.parametrize(
    ("level", "settings"),
    [(65535, {}), (4095, {}), (16383, {}), (65520, {}), (3000, {"camera__saturation_counts": 3000})],
)
def test_saturation_is_seen_at_every_bit_depth(tmp_path, level, settings):
    image = even(1000)
    image[3:5, 3:6] = level
    rate, flags, results = corrected(tmp_path, [signal(image)], **settings)
    assert np.array_equal(flags == Flag.SATURATED, image == level)
    assert np.array_equal(np.isnan(rate), image == level)
    assert "saturated" in codes(results)
    assert results.curves["signal_counts_s"][0] == 1000


def test_a_16_bit_frame_may_pass_through_4095(tmp_path):
    assert not corrected(tmp_path, [signal(np.arange(3700, 3700 + 768, dtype=np.uint16).reshape(SHAPE))])[
        1
    ].any()


def test_a_short_exposure_fills_in_where_the_long_one_clips(tmp_path):
    light = even(1000, float)
    light[:5] = 20_000
    rate, flags, _ = corrected(
        tmp_path, [signal(np.minimum(light * t, 65535).astype(np.uint16), t) for t in (10, 1)]
    )
    assert rate == pytest.approx(light)
    assert not flags.any()


@given(st.integers(2, 6), st.integers(0, 99))
def test_a_cosmic_ray_is_rejected_and_noise_is_not(count, seed):
    rng = np.random.default_rng(seed)
    frames = rng.poisson(400, (count, *SHAPE)).astype(float)
    clean = frames.mean(axis=0)
    clean[4, 4] = frames[1:, 4, 4].mean()
    frames[0, 4, 4] += 3000
    average = average_repeats(((frame, 1.0) for frame in frames), Noise(1, 1))
    assert average.rejected == 1
    np.testing.assert_allclose(average.rate, clean, rtol=1e-6)


def test_repeats_that_differ_are_warned(tmp_path):
    assert "repeats-disagree" in codes(corrected(tmp_path, [signal(even(1000)), signal(even(1300))])[2])


@given(st.floats(0.5, 12), st.floats(0.97, 1.03))
def test_gain_and_read_noise_come_from_repeats(gain, flicker):
    rng = np.random.default_rng(1)
    scene = rng.uniform(8000, 20_000, (128, 128))
    first, second = (
        rng.poisson(scene * lamp * gain) / gain + rng.normal(0, 3, scene.shape) for lamp in (1, flicker)
    )
    assert gain_from_pair(first, second, 9) == pytest.approx(gain, rel=0.06)
    assert floor_from_pair(*np.round(rng.normal(scene, 3, (2, 128, 128)))) == pytest.approx(9, rel=0.06)
