"""What a simulated module or cell has lost, from two pictures without voltages."""

import shutil

import numpy as np
import pytest
from builders import VT, codes, run
from damaged_samples import COLUMNS, MODULE, ORIGIN, PITCH, ROWS, module, noisy, picture_folder, wafer
from PIL import Image

import lumimage
from lumimage.calibration.registration.picture import Picture
from lumimage.calibration.registration.warp import Warp
from lumimage.calibration.sample.cells import Cells
from lumimage.comparison.fingerprint import shared_pattern
from lumimage.model.flags import Flag

DEAD = [(0, 0, 1), (1, 2, 0.5), (2, 4, 0.25)]


@pytest.fixture(scope="module")
def loaded(tmp_path_factory):
    """The module bends and cracks, and its second picture has 20 % less light."""
    root, lights = tmp_path_factory.mktemp("load"), (module(), 0.8 * module((4, -3), sag=3, dead=DEAD))
    return lumimage.compare(*(picture_folder(root / str(n), one, n, MODULE) for n, one in enumerate(lights)))


def test_each_cell_has_its_change_and_its_lost_share(loaded):
    table, lost = loaded.findings().tables["cells"].columns, np.zeros((ROWS, COLUMNS))
    for row, column, share in DEAD:
        lost[row, column] = share
    np.testing.assert_allclose(table["lost_share"], lost.ravel(), atol=0.04)
    left = np.exp(table["vint_change_V"] / VT)
    np.testing.assert_allclose(left, 0.8 * (1 - 0.98 * lost.ravel()), atol=0.025)
    np.testing.assert_allclose(table["y"], ORIGIN + PITCH * (table["row"] - 0.5), atol=2)
    np.testing.assert_allclose(table["x"], ORIGIN + PITCH * (table["column"] - 0.5), atol=2)
    figures = loaded.summary["results"]
    assert figures["worst_cell"] == 1
    assert figures["vint_change_V"] == pytest.approx(VT * np.log(0.8 * (1 - 0.98 * lost.mean())), abs=3e-4)


def test_the_busbars_of_whole_cells_show_no_change(loaded):
    top = ORIGIN + 3 * PITCH
    change = loaded.maps["vint_change"].values[0, top + 5 : top + 35, ORIGIN + 85 : ORIGIN + 115]
    # A busbar that lay one pixel off would show some 15 mV.
    assert abs(change.mean(axis=1) - VT * np.log(0.8)).max() < 2.5e-3


def test_the_same_design_is_not_taken_for_proof_of_the_same_sample(loaded):
    assert "aligned-by-outline" in codes(loaded) and "samples-differ" not in codes(loaded)
    assert "alignment-unsure" not in codes(loaded)


def sorted_cells(seed):
    """Each cell has a brightness of its own, and all modules have the same vignetting and a dim string."""
    levels = np.exp(0.08 * np.random.default_rng(seed).normal(size=(6, 10)))
    levels[2:4] *= 0.8
    y, x = np.indices((6 * 24, 10 * 24))
    cells = np.kron(levels, np.pad(np.ones((22, 22)), 1)) * np.exp(-((y - 50) ** 2 + (x - 90) ** 2) / 300**2)
    return np.pad(cells, 20) + 0.002


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_bright_and_dim_cells_tell_one_module_from_another(seed):
    first, second = noisy(sorted_cells(0), 5).astype("f4"), noisy(0.8 * sorted_cells(seed), 6).astype("f4")
    second[20:44, 20:68] *= 0.02
    sample = np.pad(np.ones((6 * 24, 10 * 24), bool), 20)
    cells = Cells(np.kron(np.arange(1, 61).reshape(6, 10), np.ones((24, 24), int)), 6, 10)
    pattern = shared_pattern(Picture(first, sample), Picture(second, sample), Warp(), cells)
    assert (pattern is not None) == (seed == 0)


def test_a_cracked_cell_that_is_cut_off_is_said_to_be_unsure(tmp_path):
    lights = wafer(), wafer(cracked=True)[::-1, 100:]
    results = lumimage.compare(*(picture_folder(tmp_path / str(n), one, n) for n, one in enumerate(lights)))
    assert "alignment-unsure" in codes(results)


def test_a_dead_corner_stays_in_the_maps_and_the_sums(tmp_path):
    y, x = np.indices((200, 200)) - 100
    new, corner = wafer() - 0.029, x - y > 70
    cracked = np.where(corner, 0.001, new)
    folders = [picture_folder(tmp_path / str(n), one, n) for n, one in enumerate((new, cracked))]
    saved = [run(one, ["signal"]).save(tmp_path / f"{one.name}-results") for one in folders]
    assert lumimage.load(saved[1]).maps["flags"].values[0, 45, 160] & Flag.OUTSIDE
    results = lumimage.compare(*saved, maps=["vint"])
    assert not results.maps["flags"].values[0, 45, 160] & Flag.OUTSIDE
    figures, cell = results.summary["results"], new > 0.1
    assert figures["vint_change_V"] == pytest.approx(VT * np.log(cracked.sum() / new.sum()), abs=3e-4)
    assert figures["lost_share"] == pytest.approx(corner[cell].mean(), abs=0.015)
    assert "dark-part-left-out" not in codes(results)
    shutil.rmtree(folders[1])
    assert "dark-part-left-out" in codes(lumimage.compare(*saved))


@pytest.mark.parametrize(
    ("first", "second", "outcome"),
    [
        ({}, {}, None),
        ({"current_A": 1.0, "suns": 0}, {}, None),
        ({"suns": 1}, {"suns": 1}, "unchecked"),
        ({"suns": 1, "temperature_K": 300}, {"suns": 1, "temperature_K": 300}, "sound"),
    ],
)
def test_conditions_that_are_not_stated_are_not_called_equal(tmp_path, first, second, outcome):
    sides = (picture_folder(tmp_path / str(n), wafer(), n, **one) for n, one in enumerate((first, second)))
    results = lumimage.compare(*sides, align="none")
    checks = {one.name: one.outcome for one in results.findings().checks}
    assert checks.get("conditions-differ") == outcome and "vint_change" in results.maps
    assert ("conditions-unknown" in codes(results)) == (outcome is None)


@pytest.mark.parametrize(("brighter", "least", "most"), [(1.015, 0.002, 0.08), (1.4, 0.8, 1)])
def test_jpeg_blocks_and_an_unsteady_current_are_no_change(tmp_path, brighter, least, most):
    for n, light in enumerate((wafer(), brighter * wafer(shift=(1.3, 2.6)))):
        (tmp_path / str(n)).mkdir()
        grey = 255 * (noisy(light, n, 600) / 1200) ** (1 / 2.2)
        Image.fromarray(grey.round().astype(np.uint8)).save(tmp_path / str(n) / "cell.jpg", quality=60)
    assert (
        least <= lumimage.compare(tmp_path / "0", tmp_path / "1").summary["results"]["changed_share"] <= most
    )
