import numpy as np
import pytest
import tifffile
from builders import VT, codes, run, write_folder
from scipy import ndimage

import lumimage
from lumimage.calibration.sample.grid import CellGrid
from lumimage.calibration.sample.neighbours import middle_module
from lumimage.calibration.sample.outline import project, square_to_corners
from lumimage.model.findings import Findings
from lumimage.settings import Settings

SHAPE, ROWS, COLUMNS = (200, 300), 4, 6
UPRIGHT = [(60, 40), (240, 40), (240, 160), (60, 160)]
ASKEW = [(52, 36), (246, 48), (238, 158), (58, 170)]
SETTINGS = "[sample]\ncells_in_series = 24\n"
LEVELS = np.exp(np.random.default_rng(0).normal(0, 0.15, ROWS * COLUMNS))


def picture(corners, levels=LEVELS, neighbours=(), seed=0, apart=0.05):
    """With the middle module's own area. Each cell has a dark spot at a place of its own."""
    y, x = (np.mgrid[: 2 * SHAPE[0], : 2 * SHAPE[1]] - 0.5) / 2
    whole = project(np.linalg.inv(square_to_corners(np.array(corners, float))), x, y)
    spots, light = np.random.default_rng(1).uniform(0.25, 0.75, (2, levels.size)), 0
    for right, down in ((0, 0), *neighbours):
        u, v = (whole[0] - right * (1 + apart)) * COLUMNS, (whole[1] - down * (1 + 1.5 * apart)) * ROWS
        inside = (u > 0) & (u < COLUMNS) & (v > 0) & (v < ROWS)
        cell = np.where(inside, v.astype(int) * COLUMNS + u.astype(int), 0)
        gaps = (np.maximum(abs(u % 1 - 0.5), abs(v % 1 - 0.5)) > 0.47) * 0.85
        spot = 0.6 * np.exp(-((u % 1 - spots[0, cell]) ** 2 + (v % 1 - spots[1, cell]) ** 2) / 0.01)
        light = light + inside * levels[cell] * (1 - gaps) * (1 - spot) * (1.3 if right or down else 1)
    light = ndimage.gaussian_filter(light, 1.2).reshape(SHAPE[0], 2, -1, 2).mean(axis=(1, 3))
    own = np.all([abs(one[::2, ::2] - 0.5) < 0.5 for one in whole], axis=0)
    return np.random.default_rng(seed).poisson(5000 * light).astype(np.float32), own


def measured(folder, corners, levels=LEVELS, maps=("vint", "cell", "signal", "straightened"), **more):
    volts = 24 * (0.6 + VT * np.log(levels).mean())
    rows = [{"image": np.zeros(SHAPE, np.float32), "kind": "dark"}]
    rows.append({"image": picture(corners, levels, **more)[0], "voltage_V": volts, "current_A": 1})
    return run(write_folder(folder, rows, SETTINGS), maps)


@pytest.mark.parametrize("apart", [0.025, 0.1])
@pytest.mark.parametrize("neighbours", [[(1, 0)], [(-1, 0), (1, 0), (0, -1), (1, -1), (-1, -1)]])
def test_the_middle_module_is_picked(neighbours, apart):
    image, own = picture(ASKEW, neighbours=neighbours, apart=apart)
    mask = middle_module(image, np.ones(SHAPE, bool), Settings(sample={"cells_in_series": 24}), Findings())
    assert (mask & own).sum() / (mask | own).sum() > 0.96


def test_a_lone_module_keeps_its_mask_even_if_its_halves_stand_apart():
    image, own = picture(UPRIGHT)
    image[:, 147:153] = 0
    for count in (12, 24):
        assert middle_module(image, own, Settings(sample={"cells_in_series": count}), Findings()) is own


def test_a_field_picture_gives_the_voltages_of_its_middle_module(tmp_path):
    results = measured(tmp_path, ASKEW, neighbours=[(-1, 0), (1, 0), (0, 1)])
    assert "cells-not-found" not in codes(results) and np.isnan(results.maps["vint"][0, :, :45]).all()
    found = list(results.findings().tables["cells"].columns.values())[-1]
    np.testing.assert_allclose(found, 0.6 + VT * np.log(LEVELS), atol=7e-4)


def test_two_pictures_of_a_module_compare_cell_by_cell(tmp_path):
    aged = LEVELS * np.where(np.arange(24) == 8, np.exp(-0.012 / VT), 1)
    before, after = measured(tmp_path / "a", UPRIGHT), measured(tmp_path / "b", ASKEW, aged, seed=1)
    expected = VT * np.log(aged / LEVELS)
    first, second = (
        lumimage.cut_cells(one, size=(20, 20))[0, :, 3:-3, 3:-3].values for one in (before, after)
    )
    assert np.percentile(abs(second - first - expected[:, None, None]), 99) < 0.004
    figures = after.summary["results"]
    height, width = figures["cell_height_px"], figures["cell_width_px"]
    straight = after.maps["straightened"].values[0]
    assert np.isnan(straight[ROWS * height :]).all() and np.isnan(straight[:, COLUMNS * width :]).all()
    tile = lumimage.cut_cells(after, "signal").sel(cell=9, point=0)
    np.testing.assert_allclose(straight[height : 2 * height, 2 * width : 3 * width], tile, rtol=1e-4)
    findings = lumimage.compare(before, after).findings()
    np.testing.assert_allclose(findings.tables["cells"].columns["vint_V_change"], expected, atol=5e-4)
    assert findings.results["worst_cell"].value == 9


@pytest.mark.parametrize("shape", [(1, 7), (7, 1), (3, 5)])
def test_the_grid_follows_from_the_cell_numbers(shape):
    labels = np.pad(np.kron(1 + np.arange(np.prod(shape)).reshape(shape), np.pad(np.ones((10, 14)), 1)), 5)
    grid = CellGrid.from_labels(labels)
    assert grid.shape == shape
    centres = grid.straightened(labels, (5, 5))[2::5, 2::5]
    np.testing.assert_allclose(centres.ravel(), 1 + np.arange(np.prod(shape)), rtol=1e-5)


@pytest.mark.parametrize(
    ("conditions", "settings"),
    [({}, ""), ({}, SETTINGS), ({"voltage_V": 14.4, "current_A": 1}, ""), ({"voltage_V": 14.4}, SETTINGS)],
)
def test_one_picture_gives_each_cell_against_the_median_cell(tmp_path, conditions, settings):
    results = run(write_folder(tmp_path / "in", [{"image": picture(ASKEW)[0], **conditions}], settings))
    table = results.findings().tables["cells"].columns
    np.testing.assert_allclose(table["vint_relative_V"], VT * np.log(LEVELS / np.median(LEVELS)), atol=7e-4)
    assert (table["row"][8], table["column"][8]) == (2, 3)
    assert any(name.startswith("vint_V") for name in table) == bool(conditions and settings)
    assert results.summary["results"]["weakest_cell"] == LEVELS.argmin() + 1


@pytest.mark.parametrize("masked", [False, True])
def test_a_cell_without_a_value_is_named(tmp_path, masked):
    folder = write_folder(tmp_path, [{"image": picture(UPRIGHT)[0]}])
    mask = picture(UPRIGHT)[1].astype(np.uint8)
    mask[68:102, 118:152] = not masked
    tifffile.imwrite(folder / "mask.tif", mask)
    results = run(folder, sample__mask="mask.tif")
    assert ("dark-cells" in codes(results)) == masked
    assert np.isnan(results.findings().tables["cells"].columns["vint_relative_V"][8]) == masked


def test_a_stated_single_cell_is_not_taken_for_a_module(tmp_path):
    results = run(write_folder(tmp_path, [{"image": picture(ASKEW)[0]}], "[sample]\ncells_in_series = 1\n"))
    assert "cells" not in results.findings().tables and "Needs a module" in results.skipped["cell"]
