import numpy as np
import pytest
from scipy import ndimage

from lumimage.calibration.sample.cells import find_cells
from lumimage.calibration.sample.outline import project, square_to_corners

UPRIGHT = [(40, 30), (640, 30), (640, 330), (40, 330)]
SKEWED = [(62, 22), (640, 45), (655, 335), (35, 322)]


def module(rows, columns, corners=UPRIGHT, busbars=0, middle=0.0, spread=0.15, dark=(), noise=0.02, gap=0.05):
    """A picture, its mask and its true labels. Busbars are darker than the gaps, as they often are."""
    rng = np.random.default_rng(rows * columns)
    y, x = np.mgrid[:360, :700]
    u, v = project(np.linalg.inv(square_to_corners(np.array(corners, float) - 0.5)), x, y)
    mask = (u > 0) & (u < 1) & (v > 0) & (v < 1)
    in_middle = abs(u - 0.5) < middle / 2
    u, v = (u - middle * (u > 0.5)) / (1 - middle) * columns, v * rows
    labels = np.where(mask, v.astype(int) * columns + u.astype(int) + 1, 0)
    levels = np.exp(rng.normal(0, spread, rows * columns + 2 * columns + 2))
    levels[list(dark)] = 0.005
    image = levels[labels]
    gaps = in_middle | (abs(u % 1 - 0.5) > 0.5 - gap / 2) & (columns > 1)
    gaps |= (abs(v % 1 - 0.5) > 0.5 - gap / 2) & (rows > 1)
    image[gaps] *= 0.4
    image[abs(v * busbars % 1 - 0.5) < 0.012 * busbars] *= 0.2
    image = ndimage.gaussian_filter(image * mask, 0.6) + rng.normal(0, noise, mask.shape)
    image[rng.random(mask.shape) < 0.002] = np.nan
    return (1000 * image).astype(np.float32), mask, np.where(gaps, 0, labels)


@pytest.mark.parametrize(
    ("count", "rows", "columns", "options"),
    [
        (72, 6, 12, {}),
        (72, 6, 12, {"busbars": 3, "corners": SKEWED}),
        (72, 6, 12, {"busbars": 3, "spread": 0}),
        (60, 6, 10, {"busbars": 5, "dark": (1, 14, 15, 60), "noise": 0.15}),
        (36, 4, 9, {"busbars": 2, "corners": SKEWED}),
        (60, 6, 20, {"busbars": 5, "middle": 0.012, "gap": 0.07}),
        (120, 6, 20, {"busbars": 3, "middle": 0.012, "gap": 0.07, "corners": SKEWED}),
        (100, 1, 100, {"gap": 0.2, "spread": 0.05}),
        (37, 37, 1, {"gap": 0.15, "corners": SKEWED, "dark": (9,)}),
        (4, 1, 4, {}),
    ],
)
def test_finds_the_grid(count, rows, columns, options):
    image, mask, truth = module(rows, columns, **options)
    cells = find_cells(image, mask, count)
    assert (cells.rows, cells.columns, cells.labels.dtype.kind) == (rows, columns, "i")
    assert np.mean(cells.labels[truth > 0] == truth[truth > 0]) > 0.85
    both = (truth > 0) & (cells.labels > 0)
    assert np.mean(cells.labels[both] == truth[both]) > 0.98
    assert not cells.labels[~mask].any()


def test_finds_the_outline_itself_when_nothing_is_masked():
    image, mask, truth = module(6, 12, SKEWED)
    cells = find_cells(image, np.ones_like(mask), 72)
    assert np.mean(cells.labels[truth > 0] == truth[truth > 0]) > 0.9


@pytest.mark.parametrize("count", [50, 60, 70, 96])
def test_a_count_that_the_picture_does_not_show_gives_none(count):
    image, mask, _ = module(6, 12, busbars=3)
    assert find_cells(image, mask, count) is None


@pytest.mark.parametrize("noise", [0, 0.02, 0.5])
def test_a_plain_picture_is_divided_only_on_request(noise):
    image, mask, _ = module(1, 1, noise=noise)
    assert find_cells(image, mask, 72) is None
    cells = find_cells(image, mask, 72, rows=6, columns=12)
    assert np.bincount(cells.labels.ravel())[1:] == pytest.approx(2500, rel=0.4)


def test_one_side_given():
    image, mask, _ = module(6, 20, gap=0.07)
    assert find_cells(image, mask, 60, columns=20).rows == 6


@pytest.mark.parametrize("value", [np.nan, 0.0, -1.0, 1.0])
@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (40, 40)])
def test_empty_pictures(value, shape):
    assert find_cells(np.full(shape, value), np.ones(shape, bool), 6) is None


@pytest.mark.parametrize(
    ("rows", "columns", "options"),
    [
        (6, 12, {"busbars": 3, "corners": SKEWED, "spread": 0.04}),
        (6, 10, {"busbars": 5, "dark": (1, 14, 15, 60), "noise": 0.15}),
        (6, 20, {"busbars": 5, "middle": 0.012, "gap": 0.07}),
        (2, 4, {"spread": 0}),
    ],
)
def test_counts_the_cells_itself(rows, columns, options):
    cells = find_cells(*module(rows, columns, **options)[:2], None)
    assert (cells.rows, cells.columns) == (rows, columns)


@pytest.mark.parametrize("fingers", [0, 30, 60, 100])
def test_busbars_and_fingers_are_not_counted_as_cells(fingers):
    image, mask, _ = module(1, 1)
    image[[104, 105, 179, 180, 254, 255]] *= 0.2
    image[:, np.linspace(40, 640, fingers + 1).astype(int)] *= 0.6
    assert find_cells(image, mask, None) is None
