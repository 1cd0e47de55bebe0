import numpy as np
import pytest
import tifffile
from builders import glow, run, write_folder
from hypothesis import given, settings, strategies as st
from scipy.ndimage import gaussian_filter, rotate

from lumimage import InputError
from lumimage.calibration.sample.mask import sample_mask


def rectangle(shape=(120, 160), margin=20):
    inside = np.zeros(shape, bool)
    inside[margin:-margin, margin:-margin] = True
    return inside


def noisy(image, seed=0):
    return np.random.default_rng(seed).normal(image, 5).astype(np.float32)


@pytest.mark.parametrize("shape", [(120, 160), (901, 1203)])
def test_shunts_busbars_and_a_dark_edge_stay_inside(shape):
    inside = rectangle(shape, 23)
    image = 5000.0 * inside
    image[50:60, 50:62] = image[:, 80:82] = image[:40, 100:120] = 0
    mask = sample_mask(noisy(image), 5)
    assert mask[50:60, 50:62].all()
    assert mask[28:-28, 80:82].all()
    assert mask[28:40, 100:120].all()
    assert not mask[~inside].any()
    assert mask[inside].mean() > 0.999


def test_the_dim_end_of_a_resistive_cell_stays_inside():
    assert np.array_equal(sample_mask(noisy(rectangle() * np.geomspace(30_000, 600, 160)), 5), rectangle())


@settings(max_examples=15)
@given(st.integers(0, 999), st.floats(0.05, 0.7), st.floats(1, 12))
def test_a_sample_that_fills_the_picture_is_kept_whole(seed, contrast, grain):
    pattern = gaussian_filter(np.random.default_rng(seed).normal(size=(96, 96)), grain)
    assert sample_mask(noisy(3000 * np.exp(contrast * pattern / pattern.std())), 5).all()


def test_a_blurred_edge_with_a_halo_is_cut_at_half_height():
    image = 5000 * (gaussian_filter(1.0 * rectangle(), 1.5) + 0.08 * gaussian_filter(1.0 * rectangle(), 15))
    assert (sample_mask(noisy(image), 5) != rectangle()).mean() < 0.01


def test_a_round_wafer_and_separate_cells_keep_their_shape():
    rows, columns = np.indices((120, 200))
    discs = (np.hypot(rows - 60, columns - 50) < 35) | (np.hypot(rows - 50, columns - 150) < 20)
    assert (sample_mask(noisy(4000.0 * discs), 5) != discs).mean() < 0.003


@pytest.mark.parametrize("angle", [0, 4])
def test_a_dark_corner_cell_of_a_module_stays_inside(angle):
    whole = 1.0 * rectangle()
    lit = whole.copy()
    lit[20:40, 20:40] = 0
    whole, lit = (rotate(image, angle, reshape=False, order=1) for image in (whole, lit))
    assert (sample_mask(noisy(4000 * lit), 5, is_module=True) != (whole > 0.5)).mean() < 0.01


def test_a_mask_file_is_used_and_checked(tmp_path):
    write_folder(tmp_path, [{"image": glow(0.6, (120, 160)), "suns": 1}])
    tifffile.imwrite(tmp_path / "mask.tif", rectangle().astype(np.uint8))
    assert np.array_equal(run(tmp_path, sample__mask="mask.tif").maps["flags"].values[0] == 0, rectangle())
    tifffile.imwrite(tmp_path / "mask.tif", np.ones((8, 8), np.uint8))
    with pytest.raises(InputError, match=r"mask\.tif has the size 8 x 8"):
        run(tmp_path, sample__mask="mask.tif")


def in_a_glow(inside, strength, seed=0, grain=0.15, blur=0.6):
    """An 8-bit picture with no dark frame: a grainy cell, its glow, and the camera's offset."""
    rng = np.random.default_rng(seed)
    cell = 60 * inside * np.exp(grain * rng.normal(size=inside.shape))
    glow = 60 * strength * gaussian_filter(1.0 * inside, 18)
    return np.round(gaussian_filter(cell, blur) + glow + rng.normal(3, 0.5, inside.shape)).astype(np.float32)


BLACK = {
    "none": np.s_[:0],
    "strip": np.s_[:, -6:],
    "wide strip": np.s_[:14],
    "frame": ~rectangle(margin=4),
    "corners": np.hypot(*(np.indices((120, 160)) - np.array([60, 80])[:, None, None])) > 86,
}


@settings(max_examples=40)
@given(st.sampled_from(list(BLACK)), st.floats(0, 0.5), st.floats(0, 0.3), st.floats(0, 1.5), st.booleans())
def test_a_glow_is_no_sample_whatever_is_blacker(black, strength, grain, blur, is_module):
    inside = rectangle(margin=24)
    image = in_a_glow(inside, strength, grain=grain, blur=blur)
    image[BLACK[black]] = 0
    if not (is_module and black in ("frame", "corners") and strength < 0.1):
        assert (sample_mask(image, 0.3, is_module, 0.5) != inside).mean() < 0.03


def test_a_cracked_off_piece_and_a_dim_neighbour_are_no_glow():
    inside = rectangle()
    image = 5000.0 * inside
    image[:, 90:] *= 0.08
    assert (sample_mask(noisy(image), 5) != inside).mean() < 0.01
    image[:, 80:96], inside[:, 80:96] = 0, False
    assert (sample_mask(noisy(image), 5) != inside).mean() < 0.01


def test_a_ring_of_weak_cells_is_no_glow():
    image = 500.0 * rectangle(margin=10) + 4500.0 * rectangle(margin=30)
    assert (sample_mask(noisy(image), 5, is_module=True) != rectangle(margin=10)).mean() < 0.01


def test_a_cell_that_is_bright_only_near_its_contact_is_kept_whole():
    distance = np.hypot(*(np.indices((120, 160)) - np.array([60, 80])[:, None, None]))
    image = rectangle() * (300 + 20_000 * np.exp(-distance / 12))
    assert (sample_mask(noisy(image), 5) != rectangle()).mean() < 0.01


def test_a_hot_spot_does_not_turn_its_cell_into_a_glow():
    inside = rectangle(margin=4)
    image = 1000.0 * inside
    image[50:66, 70:86] = 20_000
    assert (sample_mask(noisy(image), 5) != inside).mean() < 0.01


@pytest.mark.parametrize("leak", [0.1, 0.3, 0.6])
def test_leaked_light_all_round_is_no_sample_but_a_dimmer_half_is(leak):
    assert (sample_mask(noisy(5000 * (rectangle() + leak)), 5) != rectangle()).mean() < 0.01
    assert sample_mask(noisy(np.where(np.indices((120, 160))[1] < 80, 5000, 1500 + 1000 * leak)), 5).all()


def test_a_steep_slope_does_not_cut_a_cell_in_two():
    image = np.zeros((32, 28))
    # Electroluminescence of a resistive film that is contacted along one edge.
    image[4:28, 4:24] = np.cos(np.linspace(0, 1.43, 24))[:, np.newaxis] ** -2 / 50
    np.testing.assert_array_equal(sample_mask(1000 * image, noise=1), image > 0)


def test_a_faint_patch_on_one_side_is_not_the_sample():
    image = np.zeros((64, 80))
    image[10:54, :14] = 15
    image[10:54, 14:66] = 1000
    np.testing.assert_array_equal(sample_mask(image, noise=1), image > 100)
