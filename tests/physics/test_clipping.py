import format_builders as write
import numpy as np
import pytest
from builders import VT, codes, run, write_folder
from hypothesis import given, settings, strategies as st

from lumimage.calibration.camera.saturation import saturated_pixels

RAMP = np.linspace(0.3, 1.0, 64) * np.linspace(0.8, 1.0, 48)[:, None]


def exposed(top, seed=0, shift=0):
    return np.random.default_rng(seed).poisson(top * RAMP) << shift


@given(st.integers(200, 65_000), st.floats(1.1, 3), st.sampled_from(["u2", "i4", "f4"]), st.booleans())
def test_a_pile_up_is_found_at_any_level(level, over, kind, stated):
    frame = exposed(level * over * 1.1).clip(max=level).astype(kind)
    np.testing.assert_array_equal(saturated_pixels(frame, 65535, stated), frame == level)


@settings(max_examples=150)
@given(st.floats(-0.5, 3.5), st.integers(0, 999), st.sampled_from([0, 4]), st.booleans(), st.integers(1, 3))
def test_an_honest_frame_has_no_pile_up(decades, seed, shift, is_even, enlarged):
    counts = np.random.default_rng(seed).poisson(10**decades * (np.ones_like(RAMP) if is_even else RAMP))
    frame = ((counts + 2000 * (not shift)) << shift).repeat(enlarged, 0).repeat(enlarged, 1)
    assert saturated_pixels(frame.astype("u2"), 65535, True) is None


def test_a_plateau_without_noise_is_no_pile_up():
    rows, columns = np.indices((48, 64))
    dip = 3000 - 2000 * np.exp(-((rows - 20) ** 2 + (columns - 30) ** 2) / 18)
    for frame in (dip, dip.round().astype("u2"), np.full((9, 9), 3000, "u2"), 3000 * (columns % 3 > 0)):
        assert saturated_pixels(frame, 65535) is None


def test_a_sample_that_is_clipped_all_over_is_found_beside_its_noisy_surroundings():
    frame = np.random.default_rng(0).poisson(100, (48, 64))
    frame[8:-8, 8:-8] = 4094
    np.testing.assert_array_equal(saturated_pixels(frame, 65535), frame == 4094)


@pytest.mark.parametrize("stray", [4095, 60_000, 65535])
def test_a_few_pixels_above_the_pile_do_not_hide_it(stray):
    frame = exposed(6000).clip(max=4094).astype("u2")
    frame[0, :14] = stray
    np.testing.assert_array_equal(saturated_pixels(frame, 65535), frame >= 4094)


def test_a_clipped_spectrum_with_gaps():
    spectrum = (
        np.random.default_rng(0).normal(9000 * np.exp(-(np.linspace(-4, 4, 300) ** 2)), 20).clip(max=7000)
    )
    spectrum[:3] = np.nan
    np.testing.assert_array_equal(saturated_pixels(spectrum[None], None)[0], spectrum == 7000)
    assert saturated_pixels(np.full((4, 4), np.nan), None) is None


@pytest.mark.parametrize(("level", "warned"), [(4000, True), (65408, False)])
def test_clipped_pixels_have_no_voltage(tmp_path, level, warned):
    frame = exposed(5000).clip(max=level).astype("u2")
    write_folder(tmp_path, [{"image": frame, "suns": 1}])
    results = run(tmp_path, ["vint"], voltage__offset=0.4, sample__mask="none")
    np.testing.assert_array_equal(np.isnan(results.maps["vint"].values[0]), frame == level)
    assert ("saturated" in codes(results)) == warned


@pytest.mark.parametrize("top", [200, 2000, 5000])
@pytest.mark.parametrize(("bits", "shift"), [(12, 4), (12, 2), (10, 6), (12, 0)])
def test_bits_shifted_to_the_top_clip_there(tmp_path, bits, shift, top):
    counts = exposed(top).clip(max=2**bits - 1)
    write.micro_manager_tiff(tmp_path / "a.tif", (counts << shift).astype("u2")[None], bits=bits)
    vint = run(tmp_path / "a.tif", ["vint"], voltage__offset=0.4, sample__mask="none").maps["vint"].values[0]
    expected = np.where(counts == 2**bits - 1, np.nan, 0.4 + VT * np.log((counts << shift) / 0.01))
    known = np.isfinite(vint) | (top > 200)
    np.testing.assert_allclose(vint[known], expected[known], atol=1e-6)
    assert known.mean() > 0.5


@pytest.mark.parametrize(
    ("piled", "below", "is_clipped"),
    [
        (5, [1, 1, 1, 1], True),
        (4, [1, 1, 1, 1], False),
        (31, [10, 10, 10, 10, 50], True),
        (30, [10, 1, 1, 1], False),
        (30, [1, 1, 1, 10], False),
        (30, [9, 9, 9, 40], False),
    ],
)
def test_a_pile_up_must_outnumber_each_of_the_four_levels_below(piled, below, is_clipped):
    frame = exposed(1000)
    top = np.repeat(3000 - np.arange(len(below) + 1), [piled, *below])
    frame.flat[: top.size] = top
    assert (saturated_pixels(frame, 65535) is not None) == is_clipped
