import numpy as np
import pytest
from hypothesis import given, strategies as st

from lumimage.physics.network.grid import grid_for, rotate, tilt_of
from lumimage.physics.network.initial_guess import suspected_breaks
from lumimage.physics.network.layout import lay_out
from lumimage.physics.network.metal import MetalViews, find_metal, strongest_inflow

ROWS, COLUMNS = np.mgrid[:60, :80]
CELL = np.ones(ROWS.shape, bool)
FINGERS = ROWS % 10 == 5


def views_of(swing, brightness=1.0, noise=0.003):
    open_circuit = np.broadcast_to(brightness, swing.shape) * np.random.default_rng(0).normal(
        1, noise, (3, *swing.shape)
    )
    return MetalViews(open_circuit[0] * np.exp(swing), open_circuit[1], open_circuit[2])


def parabolas(rows):
    return 0.04 * ((rows - 5) % 10 - 5) ** 2


@pytest.mark.parametrize("passed", [1, 0.7, 0])
def test_fingers_are_found_whatever_their_shadow(passed):
    assert (find_metal(views_of(parabolas(ROWS), np.where(FINGERS, passed, 1)), CELL) == FINGERS).all()


@pytest.mark.parametrize("passed", [1, 0.7, 0])
def test_a_finger_goes_on_beyond_its_break(passed):
    dead = (abs(ROWS - 25) <= 10) / (1 + np.exp(-(COLUMNS - 40.5) * 1.0))
    swing = (1 - dead) * parabolas(ROWS) + dead * (0.04 * (ROWS - 25) ** 2 - 3) - 0.003 * COLUMNS
    views = views_of(swing, np.where(FINGERS, passed, 1))
    assert find_metal(views, CELL)[FINGERS].all()
    layout = lay_out(grid_for(CELL, FINGERS, 10_000), 0.02, views, CELL, FINGERS)
    row, column = np.unravel_index(layout.metal_branches.first[suspected_breaks(layout)[0][0]], CELL.shape)
    assert row == 25 and abs(column - 40) <= 1
    assert np.argwhere(layout.fed).tolist() == [[row, 0] for row in range(5, 60, 10)]


def test_dust_and_a_hair_are_no_metal():
    dust = np.hypot(ROWS - 20, COLUMNS - 30) < 2.5
    hair = abs(ROWS - 0.7 * COLUMNS) < 0.7
    assert (
        find_metal(views_of(parabolas(ROWS), np.where(dust, 0.02, np.where(hair, 0.6, 1))), CELL) == FINGERS
    ).all()


def test_noise_alone_shows_no_metal():
    assert not find_metal(views_of(0.0 * ROWS), CELL).any()


@pytest.mark.parametrize("degrees", [0, 3, -7])
def test_a_tilt_is_found_and_places_are_given_in_the_picture(degrees):
    angle = np.radians(degrees)
    swing = parabolas((ROWS - 29.5) * np.cos(angle) + (COLUMNS - 39.5) * np.sin(angle) + 29.5)
    tilt = tilt_of(strongest_inflow(views_of(swing)))
    assert np.degrees(tilt) == pytest.approx(-degrees, abs=0.4)
    grid, picture = grid_for(CELL, FINGERS, 10_000, tilt), np.exp(-np.hypot(ROWS - 20, COLUMNS - 55))
    binned = grid.mean(rotate(picture, tilt))
    assert grid.place(*np.unravel_index(np.nanargmax(binned), grid.shape)) == pytest.approx(
        (20, 55), abs=0.75
    )
    assert np.unravel_index(np.nanargmax(grid.paint(binned)), picture.shape) == pytest.approx((20, 55), abs=1)


@given(st.integers(50, 300), st.integers(8, 60), st.integers(1, 4), st.integers(400, 20_000))
def test_bins_cover_the_cell_and_never_straddle_a_line(side, pitch, width, nodes):
    cell, metal = np.zeros((2, side + 9, side + 5), bool)
    cell[4:-5, 3:-2] = True
    metal[np.arange(side + 9) % pitch < width] = True
    grid = grid_for(cell, metal & cell, nodes)
    assert grid.total(cell).sum() == grid.pixels.sum() == side**2
    assert set(np.unique(grid.total(metal) / grid.pixels)) <= {0, 1}
    assert (grid.rows.spacing > 0).all()
