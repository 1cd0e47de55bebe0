"""A cell against a second picture of itself: the mapping is found, and noise is all that is left."""

import numpy as np
import pytest
from builders import run
from change_builders import Cell, Mount, photograph

import lumimage
from lumimage.model.flags import Flag

REMOUNTED = Mount(3.3, 1.04, (2.4, -3.7))
FINGERED = Cell(fingers=0.9)


def compared(folder, cell, first, second, later=None, **options):
    sides = [
        run(photograph(folder / str(n), one, mount, n), ["vint", "vint_sigma", "signal"])
        for n, (one, mount) in enumerate(((cell, first), (later or cell, second)))
    ]
    return lumimage.compare(*sides, maps=["vint"], **options)


def own_codes(results):
    return {one.code for one in results.warnings if not one.message.startswith(("Before", "After", "Both"))}


def change_and_sigma(results):
    maps = results.maps[["vint_change", "vint_change_sigma"]].compute()
    return maps["vint_change"].values[0], maps["vint_change_sigma"].values[0]


@pytest.mark.parametrize(
    ("cell", "first", "second"),
    [
        (Cell(), Mount(), REMOUNTED),
        (FINGERED, Mount(), REMOUNTED),
        (FINGERED, Mount(), Mount(-2, 1, (1.5, 0.5), blur=1.3)),
        (FINGERED, Mount(), Mount(93, 1.5, (3, 2), 0.6, (160, 130))),
        (FINGERED, Mount(), Mount(2, mirror=-1)),
        (Cell(round=True), Mount(), Mount(47, 1.1, (2, 3))),
        (Cell(half=(300, 300)), Mount(), Mount(8, 1.1, (5, -7))),
    ],
    ids=["plain", "fingers", "out of focus", "other camera", "mirrored", "round", "no edge in view"],
)
def test_a_remounted_cell_differs_from_itself_by_noise_alone(tmp_path, cell, first, second):
    results = compared(tmp_path, cell, first, second)
    change, sigma = change_and_sigma(results)
    known, (x, y) = np.isfinite(change), first.places()
    beyond = abs(change) > 2 * sigma
    assert 0.025 < beyond[known].mean() < 0.07
    at_fingers = abs((y + 0.3) % 7.3 - 3.65) < 1.2
    at_edge = known & ~np.all([np.roll(known, step, axis) for step in (-2, 2) for axis in (0, 1)], axis=0)
    assert beyond[known & at_fingers].mean() < 0.09 and beyond[at_edge].mean() < 0.09
    # A sigma made large would pass the above too.
    assert np.percentile(abs(change[known]), 99) < 1e-3
    bare = results.maps["flags"].values[0] & Flag.SHADED.value == 0
    assert known.sum() > 0.7 * (bare & (cell.light(x, y) > 0)).sum()
    figures = results.summary["results"]
    assert figures["rotation_deg"] == pytest.approx(second.turn, abs=0.05)
    assert figures["scale"] == pytest.approx(second.zoom, rel=1e-3)
    assert not own_codes(results)


def test_fingers_narrower_than_a_pixel_leave_no_moire(tmp_path):
    change, sigma = change_and_sigma(
        compared(tmp_path, FINGERED, Mount(blur=0.15), Mount(3.3, 1.04, blur=0.15))
    )
    assert np.nanpercentile(abs(change), 99) < 1.2e-3
    assert np.mean(abs(change) > 2 * sigma, where=np.isfinite(change)) < 0.08


def test_black_fingers_count_as_dark_and_not_as_missing(tmp_path):
    black, points = Cell(fingers=1, finger_width=1.8), ((0.0, 1.0), (0.05, 1.0))
    mounts = Mount(blur=0.01), Mount(3.3, 1.04, (2.4, -3.7), blur=0.5)
    sides = [run(photograph(tmp_path / str(n), black, one, n, points=points)) for n, one in enumerate(mounts)]
    assert (sides[0].maps["flags"][0] & Flag.BELOW_NOISE.value != 0).sum() > 300
    maps = lumimage.compare(*sides, maps=["vint", "rs"]).maps.isel(point=1).compute()
    for name in ("vint", "rs"):
        misses = (maps[f"{name}_change"] / maps[f"{name}_change_sigma"]).values
        assert np.mean(abs(misses[np.isfinite(misses)]) > 2) < 0.08
    assert abs(maps["vint_change"].median()) < 2e-4 and (maps["flags"] == 0).equals(
        maps["vint_change"].notnull()
    )


def test_a_real_change_is_kept_and_marked(tmp_path):
    damaged = Cell(fingers=0.9, damage=-0.02)
    change, sigma = change_and_sigma(compared(tmp_path, FINGERED, Mount(), REMOUNTED, damaged))
    loss = damaged.loss(*Mount().places())
    assert np.nanmedian(abs(change - loss)) < 4e-4
    assert np.nanmean(change[loss < -0.015]) == pytest.approx(loss[loss < -0.015].mean(), rel=0.04)
    assert np.mean((change < -2 * sigma)[(loss < -0.004) & np.isfinite(change)]) > 0.95


def test_a_grain_that_has_grown_stronger_is_not_taken_for_focus(tmp_path):
    results = compared(tmp_path, Cell(), Mount(), REMOUNTED, Cell(grain=0.18))
    assert not any("blurred" in sentence for sentence in results.findings().assumptions)
    assert np.nanstd(change_and_sigma(results)[0]) == pytest.approx(0.06 * 0.0257, rel=0.2)


@pytest.mark.parametrize("fingers", [0, 0.9])
def test_another_cell_of_the_same_design_is_noticed(tmp_path, fingers):
    results = compared(tmp_path, Cell(fingers=fingers), Mount(), REMOUNTED, Cell(seed=5, fingers=fingers))
    assert own_codes(results) == {"samples-differ"} and list(results.maps) == ["flags"]
    assert "voc_V_change" in results.summary["results"] and "vint_change" in results.skipped


def test_a_faint_grain_still_tells_that_the_cell_was_turned_round(tmp_path):
    results = compared(tmp_path, Cell(grain=0.015, fingers=0.9), Mount(), Mount(177))
    assert results.summary["results"]["rotation_deg"] == pytest.approx(177, abs=0.1)


def test_the_outline_serves_on_request_or_when_there_is_no_grain(tmp_path):
    blank = compared(tmp_path / "a", Cell(grain=0), Mount(), REMOUNTED)
    forced = compared(tmp_path / "b", Cell(), Mount(), REMOUNTED, Cell(seed=5), align="force")
    for results in (blank, forced):
        assert own_codes(results) == {"aligned-by-outline"}
        assert results.summary["results"]["rotation_deg"] == pytest.approx(3.3, abs=0.4)
        assert results.findings().verdicts["vint_change"].verdict != "sound"
