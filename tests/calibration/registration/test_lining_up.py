"""Simulated samples that repeat, crack and bend, against the warps with which they were drawn."""

import numpy as np
import pytest
from damaged_samples import COLUMNS, ORIGIN, PITCH, ROWS, module, noisy, wafer
from scipy.special import expit

from lumimage.calibration.registration.alignment import aligned, orientation
from lumimage.calibration.registration.drift import Reference, edge_profiles, profile_shift
from lumimage.calibration.registration.filters import extended
from lumimage.calibration.registration.picture import Picture
from lumimage.calibration.sample.cells import find_cells
from lumimage.calibration.sample.grid import CellGrid
from lumimage.calibration.sample.mask import sample_mask

DEAD = [(0, 0, 1), (1, 2, 0.5), (3, 5, 1), (2, 3, 0.3)]
INSIDE = np.s_[ORIGIN + 3 : ORIGIN + ROWS * PITCH - 3, ORIGIN + 3 : ORIGIN + COLUMNS * PITCH - 3]


def picture(light, seed=0, is_module=False):
    image = noisy(light, seed).astype(np.float32)
    return Picture(image, sample_mask(image, 5, is_module, 0.5))


def restored(light):
    first = picture(module(), is_module=True)
    frame = noisy(light, 1).astype(np.float32)
    moved, _, shift = Reference.of(first.brightness, first.sample).restored(
        frame, np.zeros(frame.shape, bool)
    )
    return frame, moved, shift


@pytest.mark.parametrize("seed", range(3))
def test_a_cracked_cell_that_was_cut_out_differently_is_lined_up(seed):
    rng = np.random.default_rng(seed)
    scale, shift, turn = rng.uniform(0.93, 1.1, 2), rng.uniform(-6, 6, 2), rng.uniform(-3, 3)
    alignment = aligned(picture(wafer()), picture(wafer(scale, shift, turn, cracked=True), 1))
    steps = np.array([-80.0, -40, 40, 80])
    true = (steps * scale[1] + 1j * steps[:, None] * scale[0]) * np.exp(1j * np.radians(turn))
    x, y = alignment.warp.places(100 + steps, 100 + steps)
    assert abs(x - 100 - shift[1] + 1j * (y - 100 - shift[0]) - true).max() < 1


def test_one_broken_finger_tells_which_way_round_a_cell_lies():
    turn, mirrored = orientation(aligned(picture(wafer()), picture(wafer()[::-1, ::-1], 1)).warp, 100, 100)
    assert abs(turn) == pytest.approx(180, abs=0.1) and not mirrored


def test_the_mask_follows_the_edge_round_a_dim_side():
    y, x = np.indices((200, 200)) - 100
    light = wafer() * np.exp((x + y) / 160)
    assert picture(light).sample[(abs(x) < 82) & (abs(y) < 82) & (abs(x) + abs(y) < 148)].all()


@pytest.mark.parametrize("shift", [(3, -2), (0, 26), (-24, 0)])
def test_drift_is_not_fooled_by_the_pitch_of_the_cells(shift):
    light = module(shift, dead=DEAD)
    assert restored(light)[2] == pytest.approx(shift, abs=0.1)
    assert profile_shift(noisy(light), edge_profiles(noisy(module()))) == pytest.approx(shift, abs=0.3)


def test_the_drift_of_a_sample_that_bends_is_that_of_its_further_half():
    def sample(top, bottom):
        y, x = np.ogrid[:1200, :200]
        return noisy(0.01 + expit((y - top) / 2) * expit((bottom - y) / 2) * (abs(x - 100) < 60))

    assert profile_shift(sample(306, 902), edge_profiles(sample(300, 900))) == pytest.approx((6, 0), abs=0.3)


@pytest.mark.parametrize("inset", [2, 4, 6])
def test_a_cell_that_glows_without_its_substrate_has_not_moved(inset):
    substrate, cell = np.full((2, 56, 72), 0.01)
    substrate[5:51, 6:66] = 1
    cell[14:34, 6 + inset : 36] = np.exp(-np.arange(30 - inset) / 25)
    reference = edge_profiles(noisy(substrate))
    assert not abs(profile_shift(noisy(cell), reference)[1]) > 0.5
    assert profile_shift(noisy(np.roll(substrate, inset, 1)), reference)[1] == pytest.approx(inset, abs=0.1)


def test_a_module_that_bends_is_followed_cell_by_cell():
    frame, moved, _ = restored(module((2, -1), sag=3, dead=DEAD))
    straight = 8000 * module(dead=DEAD)
    assert np.percentile(abs(moved - straight)[INSIDE], 95) < 0.1 * 8000
    assert np.percentile(abs(np.roll(frame, (-4, 1), (0, 1)) - straight)[INSIDE], 95) > 0.2 * 8000


def test_a_frame_that_has_only_cracked_is_left_as_it_is():
    frame, moved, shift = restored(module(dead=DEAD))
    assert np.array_equal(frame, moved) and shift == pytest.approx((0, 0), abs=0.05)


@pytest.mark.parametrize("light", [np.full((260, 340), 0.3), np.zeros((260, 340))], ids=["noise", "black"])
def test_a_frame_without_the_sample_is_not_moved(light):
    frame, moved, shift = restored(light)
    assert np.array_equal(frame, moved) and np.isnan(shift).all()


def test_the_cells_of_a_bent_module_are_cut_out_alike():
    bent = picture(module(sag=3), is_module=True)
    grid = CellGrid.from_labels(find_cells(bent.brightness, bent.sample, ROWS * COLUMNS).labels)

    def scatter(grid):
        tiles = grid.straightened(bent.brightness, (PITCH, PITCH)).reshape(ROWS, PITCH, COLUMNS, PITCH)
        return np.nanstd(tiles[:, 4:-4, :, 4:-4], axis=(0, 2)).mean()

    assert scatter(grid.followed(bent.brightness)) < 0.5 * scatter(grid)


def test_a_gap_is_filled_from_its_edge_and_then_with_the_mean():
    image = np.full((3, 30), np.nan, np.float32)
    image[:, 0], image[:, -1] = 2, 6
    assert extended(image)[1, [0, 1, 5, 15, 24, 29]].tolist() == [2, 2, 2, 4, 6, 6]
