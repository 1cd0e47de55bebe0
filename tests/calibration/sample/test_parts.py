"""Simulated cells of independent diodes, with metal, defects and substrates drawn from formulas."""

from dataclasses import dataclass, field

import numpy as np
import pytest
import tifffile
from builders import VT, codes, run, write_folder
from hypothesis import given, settings, strategies as st
from scipy import ndimage, special

import lumimage
from lumimage.calibration.imager import prepare_rig
from lumimage.model.findings import Findings
from lumimage.model.flags import Flag

SHAPE, FINE, VOC, JL = (96, 120), 3, 0.65, 0.035
Y, X = ((np.indices(np.multiply(SHAPE, FINE)).T + 0.5) / FINE - np.divide(SHAPE, 2)).T
RADIUS = np.hypot(X, Y)
WAFER, MESA, PIXEL = (abs(Y) < 36) & (abs(X) < 48), RADIUS < 40, (abs(Y + 10) < 12) & (abs(X - 15) < 14)
CAMERA = "[camera]\ngain_e_per_count = 1.0\nread_noise_e = 3.0\nsaturation_counts = 1e9\n"
# Each point is (volts above open circuit, suns).
LIT, SWEEP, DARK, SINGLE = [(0, 1)], [(0, 1), (-VOC, 1), (0.04, 0)], [(-0.06, 0), (0.04, 0)], [(0.02, 0)]


def turned(degrees):
    place = (X + 1j * Y) * np.exp(1j * np.radians(degrees))
    return place.real, place.imag


def bars(place, pitch, width):
    return abs(place % pitch - pitch / 2) < width / 2


@dataclass
class Scene:
    cell: np.ndarray = field(default_factory=lambda: WAFER)
    metal: np.ndarray | float = 0.0
    """The share of the light that it takes."""
    j0: np.ndarray | float = 1.0
    """As a multiple of the usual one."""
    rs: np.ndarray | float = 1.0
    film: np.ndarray | float = 0.0
    """The glow beside the cell, as a share of the cell's at open circuit."""
    blur: float = 0.5
    leak: float = 0.0

    def seen(self, fine):
        blurred = ndimage.gaussian_filter(fine + 0.0 * X, FINE * self.blur)
        return blurred.reshape(SHAPE[0], FINE, -1, FINE).mean(axis=(1, 3))

    def row(self, above, suns, rng):
        # The diode's current follows from Lambert's W, here as Wright's omega.
        ohms, j0 = self.rs + 0 * X, self.j0 * JL * np.exp(-VOC / VT)
        diode = (
            VT / ohms * special.wrightomega(np.log(j0 * ohms / VT) + (VOC + above + suns * JL * ohms) / VT)
        )
        current = suns * JL - diode
        grain = 1 + 0.04 * np.sin(X / 7) * np.cos(Y / 9)
        own = grain * (diode / self.j0 + 0.01 * current.clip(min=0)) / JL * (1 - self.metal)
        light = self.seen(np.where(self.cell, own, suns * self.film)) + suns * self.leak
        seconds = 1 / np.percentile(light, 99.9)
        image = rng.poisson(2e4 * seconds * light) + rng.normal(100, 3, SHAPE)
        conditions = {
            "voltage_V": VOC + above,
            "current_mA_cm2": 1e3 * current[self.cell].mean(),
            "suns": suns,
        }
        if above == 0 and suns:
            conditions["current_mA_cm2"] = 0.0
        return {"image": image.astype(np.float32), "kind": "signal", "exposure_s": seconds, **conditions}

    def rows(self, points):
        rng = np.random.default_rng(0)
        darks = [rng.normal(100, 3, SHAPE).astype(np.float32) for _ in range(4)]
        rows = [
            {"image": one, "kind": "dark", "exposure_s": 1e3 if n % 2 else 0.1} for n, one in enumerate(darks)
        ]
        return rows + [self.row(*point, rng) for point in points]

    def write(self, folder, points=SWEEP):
        return write_folder(folder, self.rows(points), CAMERA)

    def flags(self, folder, points=SWEEP, **sample):
        overrides = {f"sample.{key}": value for key, value in sample.items()}
        measurement = lumimage.open(self.write(folder, points), overrides=overrides)
        return prepare_rig(measurement, Findings())[0].camera.flags

    def within(self, pixels=3):
        return ndimage.binary_erosion(self.seen(self.cell) > 0.5, iterations=pixels)


def has(flags, flag):
    return flags & flag.value != 0


def assert_shadows_found(scene, flags):
    loss, inner, shaded = scene.seen(scene.metal), scene.within(), has(flags, Flag.SHADED)
    # What stays in the mean must move the offset by under 0.15 mV, and most bare pixels must keep their value.
    assert loss[inner & ~shaded].mean() < 0.006
    assert shaded[inner & (loss < 0.002)].mean() < 0.06


METALS = {
    "grid": (WAFER, 0.97 * (bars(X, 40, 3) | bars(Y, 14, 1))),
    "faint fingers": (WAFER, 0.5 * bars(Y, 12, 0.67)),
    "wide bars": (WAFER, 1.0 * bars(X, 44, 9)),
    "slanted bars": (WAFER, 0.97 * bars(turned(25)[0], 24, 2.5)),
    "ring on a mesa": (MESA, 0.97 * (abs(RADIUS - 24) < 2)),
    "curved wires": (WAFER, 0.97 * bars(Y + 6 * np.sin(X / 14), 30, 3)),
}


@pytest.mark.parametrize("points", [SWEEP, DARK, SINGLE], ids=["sweep", "dark", "single"])
@pytest.mark.parametrize("name", METALS)
def test_metal_is_shaded_with_its_flanks(tmp_path, name, points):
    scene = Scene(*METALS[name])
    assert_shadows_found(scene, scene.flags(tmp_path, points))


@pytest.mark.parametrize(
    ("cell", "wide"), [(WAFER, bars(X, 44, 7)), (MESA, abs(RADIUS - 32) < 2)], ids=["bars", "ring"]
)
def test_fingers_are_left_out_beside_wide_metal_too(tmp_path, cell, wide):
    scene = Scene(cell, np.maximum(0.97 * wide, 0.5 * bars(Y - 0.5, 7, 0.9)))
    flags = scene.flags(tmp_path, SWEEP)
    assert scene.seen(scene.metal)[scene.within() & ~has(flags, Flag.SHADED)].mean() < 0.015


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-90, 90), st.floats(1.5, 4), st.floats(0.2, 1.2))
def test_a_cell_may_lie_any_way_round(tmp_path_factory, degrees, width, blur):
    x, y = turned(degrees)
    scene = Scene((abs(x) < 34) & (abs(y) < 30), 0.95 * bars(x, 34, width), blur=blur)
    assert_shadows_found(scene, scene.flags(tmp_path_factory.mktemp("turned"), SINGLE))


def test_a_probe_is_told_from_a_dead_area_by_the_light(tmp_path):
    wedge = (X > 10) & (abs(Y - 5) < (X - 5) / 5)
    probed, broken = Scene(metal=0.98 * wedge), Scene(rs=np.where(wedge, 1e4, 1))
    assert_shadows_found(probed, probed.flags(tmp_path / "probe"))
    for n, points in enumerate((SWEEP, DARK, SINGLE)):
        assert not has(broken.flags(tmp_path / str(n), points), Flag.SHADED)[broken.within()].any()


DEFECTS = {
    "cluster": {"j0": 1 + 30 * np.exp(-((RADIUS / 5) ** 2))},
    "sharp spot": {"j0": np.where(RADIUS < 5, 20, 1)},
    "straight scratch": {"j0": np.where(abs(X - 9) < 1, 5, 1)},
    "streaks": {"j0": np.where(bars(X, 20, 2), 3, 1)},
    "slanted crack": {"j0": np.where(abs(turned(40)[0]) < 0.7, 10, 1)},
    "resistive stripe": {"rs": np.where(abs(Y) < 2, 8, 1)},
    "troughs between fingers": {"rs": 0.3 + 2 * (1 - (Y % 12 / 6 - 1) ** 2)},
    "dead island": {"rs": np.where((abs(X) < 15) & (abs(Y) < 10), 1e4, 1)},
    "resistive far side": {"rs": 0.3 + ((X + 50) / 12) ** 4},
}


@pytest.mark.parametrize(
    ("name", "points"),
    [(name, SWEEP) for name in DEFECTS]
    + [(name, DARK) for name in DEFECTS if name != "resistive far side"]
    + [(name, SINGLE) for name in ("cluster", "sharp spot", "slanted crack", "troughs between fingers")],
)
def test_defects_stay_in_the_maps(tmp_path, name, points):
    scene = Scene(**DEFECTS[name])
    assert not scene.flags(tmp_path, points)[scene.within()].any()


def test_the_mottled_dark_cell_of_a_real_module_is_no_shadow(shared):
    signal = run(shared / "measured/formats/ELLoweff_undist.tiff", ["signal"]).maps["signal"].values[0]
    assert np.isfinite(signal[275:305, 95:130]).mean() > 0.95


def test_fingers_that_touch_every_pixel_stay_in(tmp_path):
    scene = Scene(metal=bars(Y, 7 / 3, 0.34) * 0.9)
    assert has(scene.flags(tmp_path), Flag.SHADED)[scene.within()].mean() < 0.05


def test_metal_moves_no_voltage_unless_it_is_kept(tmp_path):
    scene = Scene(*METALS["grid"])
    folder, bare = scene.write(tmp_path), scene.within() & (scene.seen(scene.metal) < 0.002)
    results, kept = run(folder, ["vint"]), run(folder, ["vint"], sample__find_shadows=False)
    vint, flags = (results.maps[name].values[0] for name in ("vint", "flags"))
    assert (
        np.nanmean(vint[bare]) == pytest.approx(VOC, abs=3e-4)
        and np.isnan(vint[has(flags, Flag.SHADED)]).all()
    )
    assert kept.maps["vint"].values[0][bare].mean() > VOC + 3e-3
    share = has(flags, Flag.SHADED).sum() / (~has(flags, Flag.OUTSIDE)).sum()
    assert results.summary["results"]["shaded_share"] == pytest.approx(share)
    assert any("4.tif" in one and "same factor in 5.tif" in one for one in results.findings().assumptions)


SUBSTRATES = {
    "bright film": Scene(PIXEL, film=0.8 * WAFER, blur=0),
    "blurred": Scene(PIXEL, film=1.5 * WAFER, blur=0.9),
    "dim film": Scene(PIXEL, film=0.1 * WAFER),
    "film beyond the picture": Scene(PIXEL, film=0.3),
    "other pixels only": Scene(PIXEL, film=1.0 * (PIXEL[::-1, ::-1] & (X < -6))),
    "strip along one side": Scene(WAFER & (X < 30), film=1.0 * WAFER),
    "mesa": Scene(RADIUS < 20, film=1.0 * WAFER),
    "one stripe of several": Scene(WAFER & (abs(X) < 10), film=1.0 * WAFER),
}


@pytest.mark.parametrize("name", SUBSTRATES)
def test_only_what_follows_the_voltage_is_the_cell(tmp_path, name):
    scene = SUBSTRATES[name]
    results = run(scene.write(tmp_path), ["vint"])
    flags, on_cell = results.maps["flags"].values[0], scene.seen(scene.cell)
    assert not flags[scene.within(4)].any() and has(flags, Flag.OUTSIDE)[on_cell < 0.3].all()
    assert has(flags, Flag.UNCONTACTED)[(on_cell < 0.01) & (scene.seen(scene.film) > 0.07)].mean() > 0.97
    assert results.summary["results"]["vint_sc_V"] == pytest.approx(VOC + VT * np.log(0.01), abs=1e-3)
    assert not codes(results) & {"light-leak", "stray-light", "light-scatter", "uncontacted-in-mask"}


def test_a_frame_in_the_dark_shows_the_cell_too(tmp_path):
    scene = SUBSTRATES["bright film"]
    flags = scene.flags(tmp_path, [(0, 1), (0.04, 0)])
    assert ((flags == 0) == (scene.seen(PIXEL) > 0.5)).all()


@pytest.mark.parametrize("film", [0.0, 0.8])
def test_leaked_light_is_still_named_and_is_no_substrate(tmp_path, film):
    scene = Scene(PIXEL, film=film * WAFER, leak=0.03, blur=0)
    results = run(scene.write(tmp_path, [*SWEEP, (-0.02, 0.5), (-VOC, 0.5)]), ["vint"])
    assert "light-leak" in codes(results)
    assert not has(results.maps["flags"].values[0], Flag.UNCONTACTED)[scene.seen(WAFER) == 0].any()


def test_scatter_from_a_substrate_is_named_as_such_and_can_be_undone(tmp_path):
    rows = Scene(PIXEL, film=0.8 * WAFER).rows([*SWEEP, (-0.02, 0.5), (-VOC, 0.5)])
    for row in rows[4:]:
        row["image"] += 0.05 * (
            ndimage.gaussian_filter(row["image"] - 100, 10, mode="constant") + 100 - row["image"]
        )
    folder = write_folder(tmp_path, rows, CAMERA)
    assert codes(run(folder, ["vint"])) & {"light-scatter", "light-leak"} == {"light-scatter"}
    undone = run(folder, ["vint"], corrections__psf="edge").summary["results"]
    assert undone["vint_sc_V"] == pytest.approx(VOC + VT * np.log(0.01), abs=1e-3)


def test_the_scribes_of_a_module_are_shaded_and_still_part_its_cells(tmp_path):
    levels = np.exp(0.3 * np.sin(X // 16 * 5))
    rows = Scene(metal=0.9 * bars(X + 8, 16, 2), j0=1 / levels).rows(LIT)
    rows[-1]["voltage_V"] *= 6
    results = run(write_folder(tmp_path, rows, CAMERA), ["cell"], sample__cells_in_series=6)
    assert results.summary["results"]["cells"] == 6 and "cells-not-found" not in codes(results)
    assert has(results.maps["flags"].values[0], Flag.SHADED)[20:76, 27:29].all()


def test_a_piece_that_broke_off_stays_in_and_is_named(tmp_path):
    scene = Scene(rs=np.where(X + Y > 50, 1e5, 1))
    results = run(scene.write(tmp_path), ["vint"])
    assert (
        "uncontacted-in-mask" in codes(results) and not results.maps["flags"].values[0][scene.within()].any()
    )


@pytest.mark.parametrize("drawn", [PIXEL, WAFER], ids=["on the cell", "too large"])
def test_a_drawn_mask_sets_the_outline_and_keeps_the_rest(tmp_path, drawn):
    scene = Scene(PIXEL, 0.97 * (abs(X - 15) < 1), film=0.8 * WAFER, blur=0)
    tifffile.imwrite(tmp_path / "mask.tif", (scene.seen(drawn) > 0.5).astype(np.uint8))
    results = run(scene.write(tmp_path / "cell"), ["vint"], sample__mask=str(tmp_path / "mask.tif"))
    flags = results.maps["flags"].values[0]
    assert (has(flags, Flag.OUTSIDE) == (scene.seen(drawn) < 0.5)).all() and "light-leak" not in codes(
        results
    )
    assert ("uncontacted-in-mask" in codes(results)) == (drawn is WAFER)
    assert drawn is WAFER or has(flags, Flag.SHADED).sum() == 48


def test_live_use_finds_the_cell_once_a_frame_shows_it(tmp_path):
    scene = Scene(PIXEL, 0.97 * (abs(X - 15) < 1), film=0.8 * WAFER, blur=0)
    (tmp_path / "camera.toml").write_text(CAMERA, encoding="utf-8")
    with lumimage.Live(tmp_path / "live", settings=tmp_path / "camera.toml") as live:
        previews = [live.push(row.pop("image"), **row) for row in scene.rows([*SWEEP, *LIT])]
    assert not has(previews[4].flags, Flag.UNCONTACTED).any()
    assert (previews[-1].flags & ~np.uint8(Flag.BELOW_NOISE) == scene.flags(tmp_path / "whole")).all()
