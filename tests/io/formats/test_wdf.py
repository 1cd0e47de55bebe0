import pickle

import format_builders as write
import numpy as np
import pytest
from builders import run
from format_builders import exposures, opened, pages

from lumimage.errors import InputError

AXIS = np.linspace(900.0, 700.0, 8)
MAP = np.arange(3 * 4 * 8.0).reshape(3, 4, 8)
ORDERS = {
    0: [(x, y) for y in range(3) for x in range(4)],
    2: [(x, y) for x in range(4) for y in range(3)],
    4: [(x if y % 2 == 0 else 3 - x, y) for y in range(3) for x in range(4)],
}


@pytest.mark.parametrize(("unit", "laser_nm"), [(1, 532.0), (1, 633.0), (3, 532.0), (4, 532.0)])
def test_the_peak_has_its_energy_on_each_kind_of_axis(tmp_path, unit, laser_nm):
    nm = np.linspace(850, 710, 281)
    axis = {1: 1e7 / laser_nm - 1e7 / nm, 3: nm, 4: 1239.842 / nm}[unit]
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-(((1239.842 / nm - 1.6) / 0.03) ** 2)))
    write.wdf(tmp_path / "a.wdf", [counts], axis, unit, laser_nm)
    assert run(tmp_path / "a.wdf").maps["peak_energy"].values.item() == pytest.approx(1.6, abs=2e-3)


@pytest.mark.parametrize("logged", [True, False])
@pytest.mark.parametrize("flags", ORDERS)
def test_a_map_in_each_order_of_scanning(tmp_path, flags, logged):
    places = 5.0 * np.array(ORDERS[flags]) + np.random.default_rng(0).normal([-300, 80], 0.1, (12, 2))
    spectra = [MAP[y, x] for x, y in ORDERS[flags]]
    write.wdf(tmp_path / "a.wdf", spectra, AXIS, 3, grid=(flags, 4, 3), places=places if logged else None)
    source = pickle.loads(pickle.dumps(opened(tmp_path / "a.wdf")))
    np.testing.assert_array_equal(source.read(0), MAP)
    np.testing.assert_array_equal(source.read(0, slice(1, 3)), MAP[1:3])
    assert (source.pixel_size_um, exposures(source), dict(source.notes)) == (5, [0.5], {})


def test_a_series_has_a_page_and_a_time_for_each_spectrum(tmp_path):
    write.wdf(tmp_path / "a.wdf", MAP[0], AXIS, 3)
    source = opened(tmp_path / "a.wdf")
    np.testing.assert_array_equal(pages(source)[:, 0, 0], MAP[0])
    assert np.diff([page["time_s"] for page in source.header]) == pytest.approx(2)


def test_spectra_that_are_saturated_or_were_never_taken_have_no_value(tmp_path):
    flags = [0, 1, 4, *[0] * 7]
    write.wdf(tmp_path / "a.wdf", MAP.reshape(12, 8)[:10], AXIS, 3, grid=(0, 4, 3), flags=flags, planned=12)
    source = opened(tmp_path / "a.wdf")
    assert np.flatnonzero(np.isnan(source.read(0)[..., 0])).tolist() == [1, 10, 11]
    assert set(source.notes) == {"incomplete-scan", "saturated"}


def test_positions_that_miss_the_grid_are_refused(tmp_path):
    write.wdf(tmp_path / "a.wdf", MAP.reshape(12, 8), AXIS, 3, grid=(0, 4, 3), places=np.array(ORDERS[0]))
    with pytest.raises(InputError, match="grid"):
        opened(tmp_path / "a.wdf")


@pytest.mark.parametrize("places", [None, [(10, 20)] * 4, [(0, 0), (5, 0), (0, 0), (5, 0)]])
def test_a_depth_scan_without_a_map_block_is_refused(tmp_path, places):
    depths = [4, 4, -2, -2] if places and len(set(places)) > 1 else [4, 2, 0, -2]
    write.wdf(tmp_path / "a.wdf", MAP[0], AXIS, places=places, depths=depths)
    with pytest.raises(InputError, match=r"a\.wdf: this is a depth scan, from z = -2 to 4 µm"):
        opened(tmp_path / "a.wdf")


@pytest.mark.parametrize(
    ("places", "depths", "notes"),
    [
        (None, [7, 7.1, 7, 6.9], set()),
        ([(5 * x, 0) for x in range(4)], [0, 2, 4, 6], set()),
        (None, [0, 3, 1, 2], {"focus-changed"}),
    ],
)
def test_a_still_stage_or_a_focus_that_follows_the_surface_is_no_depth_scan(tmp_path, places, depths, notes):
    write.wdf(tmp_path / "a.wdf", MAP[0], AXIS, places=places, depths=depths)
    source = opened(tmp_path / "a.wdf")
    assert (source.pages, set(source.notes)) == (4, notes)
